"""What is known of each example besides its loss: its cluster, group, name and weight."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tensors import to_host
from .result import Id

Ids = Tensor | np.ndarray | Sequence[Any]

# The last two are how pandas writes a value that is missing.
_MISSING = ("", "nan", "NaN", "<NA>", "NaT")


class SampleInfo(NamedTuple):
    """Columns with one entry for each example. A column that is not in use is None.

    Attributes:
        first: The position of the first of these examples in the whole data, for error messages.
    """

    weights: Tensor | None = None
    clusters: list[Any] | None = None
    groups: list[Any] | None = None
    names: list[Any] | None = None
    first: int = 0

    @staticmethod
    def of(
        clusters: Ids | None = None,
        groups: Ids | None = None,
        names: Ids | None = None,
        first: int = 0,
    ) -> "SampleInfo":
        """Read a user's ids. A missing one becomes None, which :meth:`check` refuses."""
        return SampleInfo(
            clusters=_read_ids(clusters, "clusters"),
            groups=_read_ids(groups, "groups"),
            names=_read_ids(names, "names"),
            first=first,
        )

    @staticmethod
    def join(parts: Sequence["SampleInfo"]) -> "SampleInfo":
        """Join several batches in order, on the host."""
        for kind in ("clusters", "groups"):
            is_absent = {getattr(part, kind) is None for part in parts}
            if len(is_absent) > 1:
                raise ValueError(f"Some batches have {kind} and others have none.")
        weights = to_host([part.weights for part in parts if part.weights is not None])
        return SampleInfo(
            weights=torch.cat(weights) if weights else None,
            clusters=_concatenate([part.clusters for part in parts]),
            groups=_concatenate([part.groups for part in parts]),
            names=_concatenate([part.names for part in parts]),
        )

    @property
    def has_ids(self) -> bool:
        """Whether the examples have clusters or groups."""
        return self.clusters is not None or self.groups is not None

    def check(self, n: int, kept: Iterable[int] | None = None) -> "SampleInfo":
        """Refuse ids that do not fit n examples, and return this object.

        Args:
            kept: The examples that count, if not all. The others may lack an id.
        """
        columns = {"cluster": self.clusters, "group": self.groups, "name": self.names}
        for kind, ids in columns.items():
            if ids is None:
                continue
            if len(ids) != n:
                problem = "has none" if len(ids) < n else "is the last, and ids are left over"
                example = self._describe(min(len(ids), n - 1))
                raise ValueError(
                    f"There are {len(ids)} {kind} ids for {n} examples: {example} {problem}."
                )
            if kind == "name" or None not in ids:
                continue
            for i in range(n) if kept is None else kept:
                if ids[i] is None:
                    raise ValueError(f"The {kind} id of {self._describe(i)} is missing or NaN.")
        return self

    def take(self, rows: slice | list[int]) -> "SampleInfo":
        """Select some of the examples."""

        def select(values: list[Any] | None) -> list[Any] | None:
            if values is None:
                return None
            return values[rows] if isinstance(rows, slice) else [values[i] for i in rows]

        offset = rows.start if isinstance(rows, slice) else min(rows, default=0)
        return SampleInfo(
            weights=None if self.weights is None else self.weights[rows],
            clusters=select(self.clusters),
            groups=select(self.groups),
            names=select(self.names),
            first=self.first + offset,
        )

    def _describe(self, i: int) -> str:
        example = f"example {self.first + i}"
        if self.names is not None and i < len(self.names):
            example += f" ({self.names[i]})"
        return example


def is_one_id(value: object) -> bool:
    """Say whether ``value`` is a single id, and not one for each example."""
    return isinstance(value, (str, int, float)) or getattr(value, "shape", None) == ()


def _concatenate(columns: Sequence[list[Any] | None]) -> list[Any] | None:
    """Join the batches of a column. It is None unless every batch has it."""
    present = [column for column in columns if column is not None]
    if len(present) < len(columns):
        return None
    return list(chain.from_iterable(present)) or None


def _read_ids(values: Any, kind: str) -> list[Any] | None:
    if values is None:
        return None
    if isinstance(values, (str, bytes, Mapping)) or not hasattr(values, "__iter__"):
        raise ValueError(f"{kind} must hold one id for each example; got {values!r:.60}.")
    if hasattr(values, "tolist"):
        if values.shape[1:] == (1,):
            values = values[:, 0]
        values = values.tolist() if values.shape else [values.item()]
    return [value if type(value) is int else _read_id(value, kind) for value in values]


def _read_id(value: Any, kind: str) -> Id | None:
    if isinstance(value, (Tensor, np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, list):
        raise ValueError(f"{kind} must hold one id for each example; got {value!r:.60} for one.")
    if isinstance(value, float):
        if np.isnan(value):
            return None
        return int(value) if value.is_integer() else value
    if value is None or isinstance(value, int):
        return value
    text = value.decode() if isinstance(value, bytes) else str(value)
    return None if text.strip() in _MISSING else text
