"""The unit of the promise: clusters as the rows of a rule, and one rule for each group.

Theorem 1 needs only exchangeable rows. A cluster's mean loss is bounded and monotone as its
examples' losses are, so every rule holds for clusters that are exchangeable.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .ranks import Ranks
from .result import Calibration
from .rows import Id, Ids, Rows
from .rule import Goal, combine


def numbered(ids: Sequence[Any], every: Iterable[str] | None = None) -> tuple[Tensor, list[str]]:
    """Each id's place among the distinct ones, and those. They are sorted, to hide any order."""
    texts = list(map(str, ids))
    keys = sorted(set(texts if every is None else every))
    place = {key: i for i, key in enumerate(keys)}
    return torch.tensor([place[text] for text in texts], dtype=torch.long), keys


def members(ids: Sequence[Any]) -> dict[str, list[int]]:
    """The rows of each id."""
    rows: dict[str, list[int]] = {}
    for row, key in enumerate(ids):
        rows.setdefault(str(key), []).append(row)
    return dict(sorted(rows.items()))


def mean_by(values: Tensor, index: Tensor, size: int, ranks: Ranks | None = None) -> Tensor:
    """(size, …): the mean of the rows of each ``index`` that are not NaN; NaN if all are."""
    sums = values.new_zeros(2, size, *values.shape[1:])
    sums[0].index_add_(0, index, values.nan_to_num(0.0))
    sums[1].index_add_(0, index, (~values.isnan()).to(values.dtype))
    total, count = sums if ranks is None else ranks.sum(sums)
    return total / count


@dataclass(frozen=True)
class Units:
    """This rank's examples of one group, and how they become the rows of a rule.

    Attributes:
        rows: Their places among the rank's examples; None for all of those.
        clusters: Each one's cluster, numbered alike on every rank from 0 to ``size`` − 1.
    """

    ranks: Ranks
    name: Id | None = None
    rows: Tensor | None = None
    weights: Tensor | None = None
    clusters: Tensor | None = None
    size: int = 0

    def select(self, values: Tensor) -> Tensor:
        return values if self.rows is None else values[self.rows]

    def among(self, at: Tensor) -> "Units":
        """For the rows of those of its examples that are at the places ``at``."""
        weights, clusters = (None if x is None else x[at] for x in (self.weights, self.clusters))
        return Units(self.ranks, self.name, None, weights, clusters, self.size)

    def gather(self, table: Tensor) -> tuple[Tensor, Tensor | None]:
        """From these examples' (n, m) losses to the rows of all ranks, with their weights."""
        if self.clusters is None:
            table = self.ranks.rows(table)
        else:
            table = mean_by(table.cpu(), self.clusters, self.size, self.ranks)
        weights = None if self.weights is None else self.ranks.rows(self.weights)
        if not (skipped := np.isnan(table.numpy()[:, -1])).any():
            return table, weights
        counted = torch.from_numpy(~skipped)
        return table[counted], None if weights is None else weights[counted]

    def sharers(self, counted: Tensor) -> Tensor:
        """(n,): how many ``counted`` examples share each one's row of the rule."""
        if self.clusters is None:
            return torch.ones(len(counted), dtype=torch.float64)
        counts = torch.zeros(self.size, dtype=torch.float64)
        counts = self.ranks.sum(counts.index_add_(0, self.clusters, counted.cpu().double()))
        return counts[self.clusters].clamp_min(1)

    def count(self, counted: Tensor) -> int:
        """The rows of the rule on all ranks, from bool (n,): which examples have a loss."""
        return round(self.ranks.sum((counted.cpu() / self.sharers(counted)).sum()).item())


def split(
    rows: Rows, ranks: Ranks, *, clustered: bool, grouped: bool, weighted: bool
) -> list[Units]:
    """One entry for each group that any rank has, or a single one where there are no groups."""
    weights = None
    if weighted:
        weights = torch.empty(0).double() if rows.weights is None else rows.weights
    found = [Units(ranks, weights=weights)]
    if grouped:
        mine = members(rows.groups or ())
        named = {key: (rows.groups or [])[at[0]] for key, at in mine.items()}
        names = {key: name for part in ranks.gather(named) for key, name in part.items()}
        places = {key: torch.tensor(mine.get(key, []), dtype=torch.long) for key in sorted(names)}
        found = [
            Units(ranks, names[key], at, None if weights is None else weights[at])
            for key, at in places.items()
        ]
    if clustered:
        ids = rows.clusters or []
        everyone = ranks.gather(set(map(str, ids)))
        index, keys = numbered(ids, set().union(*everyone))
        found = [replace(units, clusters=units.select(index), size=len(keys)) for units in found]
    return found


def by_cluster(
    solve: Callable[[Tensor, Goal], Calibration], table: Tensor, goal: Goal, clusters: Ids | None
) -> Calibration:
    """``solve`` on a checked table, or on the mean of each cluster's rows in it."""
    if clusters is None:
        return solve(table, goal)
    index, keys = numbered(Rows.of(clusters).check(len(table)).clusters or [])
    goal = replace(goal, cluster=goal.cluster or "cluster")
    return about_clusters(solve(mean_by(table.cpu(), index, len(keys)), goal), goal)


def about_clusters(result: Calibration, goal: Goal) -> Calibration:
    """``result`` with messages that count what its rule counted."""
    if goal.cluster is None:
        return result
    reason, caution = (
        text and text.replace("examples", "clusters") for text in (result.reason, result.caution)
    )
    return replace(result, cluster=goal.cluster, reason=reason, caution=caution)


def of_groups(groups: dict[Id, Calibration]) -> Calibration:
    """One result for all groups, with the most cautious threshold and the risk over all rows."""
    parts = list(groups.values())
    promise = next((part for part in parts if part.feasible), parts[0]).guarantee
    result = combine(parts, "group", "For each group on its own: " + promise, list(groups))
    n = sum(part.n for part in parts)
    return replace(
        result,
        parts=(),
        groups=groups,
        n=n,
        n_skipped=sum(part.n_skipped for part in parts),
        empirical_risk=sum(part.empirical_risk * part.n for part in parts) / n,
        floor=sum(part.floor * part.n for part in parts) / n,
        note=next((f"For group {name}: {p.note}" for name, p in groups.items() if p.note), None),
        details={
            key: value for key, value in result.details.items() if not isinstance(value, list)
        },
    )
