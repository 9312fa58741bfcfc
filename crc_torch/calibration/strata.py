"""Which examples share a threshold, and which count as one.

:class:`SampleInfo` holds the ids as the user gave them, and :class:`Strata` numbers them. Each
group, and each class within it, can be a stratum with a threshold of its own. Within a stratum, the
examples of a cluster enter the rule as one row, which holds their mean loss. That mean is bounded
and monotone as their losses are, so every rule holds for exchangeable clusters.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tensors import move, to_host
from .distributed import Collectives
from .result import Id
from .tables import LossTable, sum_by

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
            kept: The indices of the examples that will be used, if not all. The others, such as a
                sampler's padding, may lack an id.
        """
        columns = {"cluster": self.clusters, "group": self.groups, "name": self.names}
        for kind, ids in columns.items():
            if ids is None:
                continue
            mismatch = f"There are {len(ids)} {kind} ids for {n} examples"
            if len(ids) < n:
                raise ValueError(f"{mismatch}: {self._describe(len(ids))} has none.")
            if len(ids) > n:
                raise ValueError(f"{mismatch}: ids are left over after {self._describe(n - 1)}.")
            if kind == "name" or None not in ids:  # a name, unlike the other ids, may be missing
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


@dataclass(frozen=True)
class Strata:
    """The stratum and the cluster of each of this process's rows.

    Every process numbers the strata and the clusters alike. A cluster with examples in several
    strata has one number in each.

    Attributes:
        size: The number of strata.
        of_row: int64 (rows,), the stratum of each row.
        cluster: int64 (rows,), the cluster of each row, if there are clusters.
        of_cluster: int64 (clusters,), the stratum of each cluster.
        weights: float64 (rows,), for a weighted rule.
    """

    collectives: Collectives
    size: int
    of_row: Tensor
    cluster: Tensor | None = None
    of_cluster: Tensor | None = None
    weights: Tensor | None = None

    @staticmethod
    def of_examples(
        info: SampleInfo, n: int, groups: Sequence[Id] | None, collectives: Collectives
    ) -> "Strata":
        """Make each of the ``groups`` a stratum. The rows are this process's n examples."""
        if groups is None:
            strata = Strata(collectives, 1, torch.zeros(n, dtype=torch.int64))
        else:
            group = _positions(info.groups or [], list(map(str, groups)))
            strata = Strata(collectives, len(groups), group)
        strata = replace(strata, weights=info.weights)
        if info.clusters is None:
            return strata
        names = sorted(set().union(*collectives.gather(set(map(str, info.clusters)))))
        cluster = _positions(info.clusters, names)
        return strata._with_clusters(cluster, len(names))

    def by_class(self, rows: Tensor, classes: int) -> "Strata":
        """Make each class of each group a stratum.

        Args:
            rows: int64, the pair of an example and a class that each new row stands for. Class c of
                example i has the number ``i * classes + c``.
        """
        example = rows // classes
        stratum = self.of_row[example] * classes + rows % classes
        strata = Strata(self.collectives, self.size * classes, stratum)
        if self.cluster is None or self.of_cluster is None:
            return strata
        return strata._with_clusters(self.cluster[example], len(self.of_cluster))

    def to(self, device: torch.device) -> "Strata":
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        moved: dict[str, Any] = {name: move(value, device) for name, value in tensors.items()}
        return replace(self, **moved)

    def table(self, losses: Tensor) -> LossTable:
        """Turn this process's (rows, classes, m) losses into the table of all processes."""
        if self.cluster is not None and self.of_cluster is not None:
            means = mean_by(losses, self.cluster, len(self.of_cluster), self.collectives)
            return LossTable(means, self.of_cluster, self.size)
        gather = self.collectives.gather_rows
        weights = None if self.weights is None else gather(self.weights)
        return LossTable(gather(losses), gather(self.of_row), self.size, weights)

    def row_weights(self, has_loss: Tensor) -> Tensor:
        """Return the weight of each row in the sum of the losses, as float64 (rows,).

        It is 0 for a row without a loss, and otherwise 1. A cluster enters the sum as its mean
        loss, so each of its members weighs 1 / (the members that have a loss).
        """
        weights = has_loss.double()
        if self.cluster is None or self.of_cluster is None:
            return weights
        cluster_sizes = weights.new_zeros(len(self.of_cluster)).index_add_(0, self.cluster, weights)
        cluster_sizes = self.collectives.sum(cluster_sizes)
        return weights / cluster_sizes[self.cluster].clamp_min(1)

    def sum(self, values: Tensor) -> Tensor:
        """Sum float64 (rows, …) ``values`` over each stratum's rows in all processes."""
        return self.collectives.sum(sum_by(values, self.of_row, self.size))

    def _with_clusters(self, cluster: Tensor, n_clusters: int) -> "Strata":
        """Number the pairs of a stratum and a cluster that occur in any process."""
        pair_of_row = self.of_row * n_clusters + cluster
        pairs = pair_of_row.unique()
        if self.collectives.size > 1:
            pairs = torch.cat(self.collectives.gather(pairs)).unique()
        number = torch.searchsorted(pairs, pair_of_row)
        return replace(self, cluster=number, of_cluster=pairs // n_clusters)


def cluster_means(table: Tensor, clusters: Ids) -> Tensor:
    """Replace the rows of a user's (n, m) table by the mean of each cluster."""
    ids = SampleInfo.of(clusters).check(len(table)).clusters or []
    cluster, names = numbered(ids)
    return mean_by(table, move(cluster, table.device), len(names))


def mean_by(
    values: Tensor, index: Tensor, size: int, collectives: Collectives | None = None
) -> Tensor:
    """Average the (rows, …) ``values`` that share an ``index`` and are not NaN, as (size, …).

    The mean is NaN where there is no such value.
    """
    # The sums and the counts share a tensor, so that one all-reduce serves both.
    sums = values.new_zeros(2, size, *values.shape[1:])
    sums[0].index_add_(0, index, values.nan_to_num(0.0))
    sums[1].index_add_(0, index, (~values.isnan()).to(values.dtype))
    if collectives is not None:
        sums = collectives.sum(sums)
    return sums[0] / sums[1]


def numbered(ids: Sequence[Any]) -> tuple[Tensor, list[str]]:
    """Return each id's number, and the distinct ids as text. The ids are sorted as text."""
    names = sorted(set(map(str, ids)))
    return _positions(ids, names), names


def members(ids: Sequence[Any]) -> dict[str, list[int]]:
    """Return the rows that have each id, with the ids sorted as text."""
    rows: dict[str, list[int]] = {}
    for row, key in enumerate(ids):
        rows.setdefault(str(key), []).append(row)
    return dict(sorted(rows.items()))


def _positions(ids: Sequence[Any], names: Sequence[str]) -> Tensor:
    position = {name: i for i, name in enumerate(names)}
    return torch.tensor([position[str(key)] for key in ids], dtype=torch.int64)
