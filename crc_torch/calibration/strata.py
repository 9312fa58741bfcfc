"""Which rows share a threshold, and which count as one example.

Each group, and each class within it, can be a stratum with a threshold of its own. Within a
stratum, the examples of a cluster enter the rule as one row, which holds their mean loss. That
mean is bounded and monotone as their losses are, so every rule holds for exchangeable clusters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..tensors import move
from .distributed import Collectives
from .result import Id
from .samples import Ids, SampleInfo
from .summation import sum_by
from .tables import LossTable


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
            rows: int64, the new rows. Class c of example i is ``i * classes + c``.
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
        pair = self.of_row * n_clusters + cluster
        pairs = pair.unique()
        if self.collectives.size > 1:
            pairs = torch.cat(self.collectives.gather(pairs)).unique()
        number = torch.searchsorted(pairs, pair)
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
    sums = values.new_zeros(2, size, *values.shape[1:])
    sums[0].index_add_(0, index, values.nan_to_num(0.0))
    sums[1].index_add_(0, index, (~values.isnan()).to(values.dtype))
    if collectives is not None:
        sums = collectives.sum(sums)
    return sums[0] / sums[1]


def numbered(ids: Sequence[Any]) -> tuple[Tensor, list[str]]:
    """Return each id's number, and the distinct ids as text. They are sorted, to hide any order."""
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
