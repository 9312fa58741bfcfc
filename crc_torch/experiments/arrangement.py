"""Which examples of the trials share a cluster, a group or a threshold."""

import torch
from torch import Tensor

from ..calibration.risk import exceeds
from ..calibration.solver import RiskTarget
from ..calibration.strata import mean_by, members, numbered
from ..predictors.base import Predictor
from .outcome import LeftOut
from .splits import Pool
from .tables import Tables


class Arrangement:
    """How the examples that have a loss become the rows of the rules.

    Attributes:
        n_clusters: How many are split. With no clusters, each example is one.
        cluster: For each row of the pool, the cluster that it belongs to.
        parts: The rows of each rule: one rule, or one for each of the groups in ``names``.
    """

    def __init__(self, tables: Tables, per_group: bool) -> None:
        self.rows = tables.rows
        if per_group and self.rows.groups is None:
            raise ValueError("per_group needs groups.")
        self._tables, self.counted = tables, ~tables.losses[:, -1].isnan()
        counted = self.counted.nonzero()[:, 0].tolist()
        self.in_group = members(self.rows.groups or ())
        self.present = [name for name, at in self.in_group.items() if self.counted[at].any()]
        self._owner, self.n_clusters = torch.arange(len(counted)), len(counted)
        if self.rows.clusters is not None:
            self._owner, keys = numbered(self.rows.take(counted).clusters or [])
            self.n_clusters = len(keys)
        self.names: list[str] = []
        group = torch.zeros_like(self._owner)
        if per_group:
            group, self.names = numbered(self.rows.take(counted).groups or [])
        pairs, self._row = (group * self.n_clusters + self._owner).unique(return_inverse=True)
        self.cluster, owners = pairs % max(self.n_clusters, 1), pairs // max(self.n_clusters, 1)
        self.parts = [(owners == k).nonzero()[:, 0] for k in range(len(self.names) or 1)]

    def pool(self, predictor: Predictor) -> Pool:
        """Its tables: losses, sizes, true sizes and, for a quantile, which losses exceed α."""
        tables = self._tables
        losses, sizes = self._rows_of(tables.losses), self._rows_of(tables.sizes)
        true = losses[:, 0] if tables.true_sizes is None else self._rows_of(tables.true_sizes)
        found = [losses, sizes, true[:, None].expand_as(losses)]
        if "beta" in predictor.guarantee.terms():
            found.append(exceeds(losses, predictor.alpha).double())
        controlled, weights = (
            None if x is None else self._rows_of(x) for x in (tables.controlled, self.rows.weights)
        )
        return Pool(
            found,
            predictor.guarantee,
            controlled,
            None if weights is None else weights / weights.mean(),
        )

    def mean(self, values: Tensor) -> float:
        """Of one value for each example, as the rules would count it."""
        return self._rows_of(values).nanmean().item()

    def mean_in(self, group: str, values: Tensor) -> tuple[float, int]:
        """The same in one group, and how many rows it has."""
        inside = self._inside(group)
        owners, index = self._owner[inside].unique(return_inverse=True)
        return mean_by(values[self.counted][inside], index, len(owners)).mean().item(), len(owners)

    def left_out(self, pool: Pool, goal: RiskTarget) -> dict[str, LeftOut]:
        """A cluster with any example in the group that is left out does not calibrate."""
        if len(self.present) < 2:
            return {}
        member = torch.ones(len(self.present), self.n_clusters, dtype=torch.bool)
        for row, name in zip(member, self.present, strict=True):
            row[self._owner[self._inside(name)]] = False
        splits, found = pool.run([goal], member), {}
        for name, at, feasible in zip(
            self.present, splits.columns[:, 0], splits.feasible[:, 0], strict=True
        ):
            risk, n = self.mean_in(name, self._tables.losses[:, at])
            found[name] = LeftOut(
                risk, self.mean_in(name, self._tables.sizes[:, at])[0], n, bool(feasible)
            )
        return found

    def _inside(self, group: str) -> Tensor:
        inside = torch.zeros_like(self.counted)
        inside[self.in_group[group]] = True
        return inside[self.counted]

    def _rows_of(self, values: Tensor) -> Tensor:
        if self.rows.clusters is None and not self.names:
            return values[self.counted]
        return mean_by(values[self.counted], self._row, len(self.cluster))
