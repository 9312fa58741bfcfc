"""What is known of each example besides its loss."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tensors import on_host

# Ids are compared as text, so that 7 in a tensor and "7" in a file are one patient.
Id = str | int | float
Ids = Tensor | np.ndarray | Sequence[Any]


class Rows(NamedTuple):
    """One entry for each example, in those columns that are in use.

    ``first`` is the place of the first example in its pass, for messages.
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
    ) -> "Rows":
        """From users' ids, with None in the place of each missing one."""
        columns = {"clusters": clusters, "groups": groups, "names": names}
        found = [None if ids is None else _as_ids(ids, kind) for kind, ids in columns.items()]
        return Rows(None, found[0], found[1], found[2], first)

    @property
    def has_ids(self) -> bool:
        return self.clusters is not None or self.groups is not None

    def check(self, n: int, kept: Iterable[int] | None = None) -> "Rows":
        """Name the first of ``n`` examples, or of the ``kept`` ones, that lacks an id."""
        for kind, ids in (("cluster", self.clusters), ("group", self.groups), ("name", self.names)):
            if ids is not None and len(ids) != n:
                lacks = "has none" if len(ids) < n else "is the last, and ids are left over"
                raise ValueError(
                    f"There are {len(ids)} {kind} ids for {n} examples: "
                    f"{self._name(min(len(ids), n - 1))} {lacks}."
                )
            if ids is not None and kind != "name" and None in ids:
                for i in (i for i in (range(n) if kept is None else kept) if ids[i] is None):
                    raise ValueError(f"The {kind} id of {self._name(i)} is missing or NaN.")
        return self

    def take(self, rows: slice | list[int]) -> "Rows":
        def some(values: list[Any] | None) -> list[Any] | None:
            if values is None:
                return None
            return values[rows] if isinstance(rows, slice) else [values[i] for i in rows]

        weights = None if self.weights is None else self.weights[rows]
        first = self.first + (rows.start if isinstance(rows, slice) else min(rows, default=0))
        return Rows(weights, some(self.clusters), some(self.groups), some(self.names), first)

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        """The rows of all ``parts`` in order, on the CPU."""
        for kind in ("clusters", "groups"):
            if len({getattr(part, kind) is None for part in parts}) > 1:
                raise ValueError(f"Some batches have {kind} and others have none.")
        weights = on_host([part.weights for part in parts if part.weights is not None])
        named = all(part.names is not None for part in parts)
        return Rows(
            torch.cat(weights) if weights else None,
            [key for part in parts for key in part.clusters or ()] or None,
            [key for part in parts for key in part.groups or ()] or None,
            [key for part in parts for key in part.names or () if named] or None,
        )

    def _name(self, i: int) -> str:
        known = self.names is not None and i < len(self.names)
        return f"example {self.first + i}" + (f" ({self.names[i]})" if self.names and known else "")


def is_one_id(value: object) -> bool:
    return isinstance(value, (str, int, float)) or getattr(value, "shape", None) == ()


def _as_ids(values: Any, kind: str) -> list[Any]:
    if isinstance(values, (str, bytes, Mapping)) or not hasattr(values, "__iter__"):
        raise ValueError(f"{kind} must hold one id for each example; got {values!r:.60}.")
    if hasattr(values, "tolist"):
        values = values[:, 0] if values.shape[1:] == (1,) else values
        values = values.tolist() if values.shape else [values.item()]
    return [value if type(value) is int else _as_id(value, kind) for value in values]


def _as_id(value: Any, kind: str) -> Id | None:
    if isinstance(value, (Tensor, np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, list):
        raise ValueError(f"{kind} must hold one id for each example; got {value!r:.60} for one.")
    if isinstance(value, float):
        return None if value != value else int(value) if value.is_integer() else value
    if value is None or isinstance(value, int):
        return value
    text = value.decode() if isinstance(value, bytes) else str(value)
    # The last two are how pandas writes what is missing.
    return None if text.strip() in ("", "nan", "NaN", "<NA>", "NaT") else text
