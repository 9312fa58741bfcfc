"""What one pass over calibration data leaves behind, and how a threshold is drawn from it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tensors import on_host
from .alignment import Sample
from .checks import Faults, either
from .curve import Losses
from .exact import Solved
from .grid import Grid, Scale
from .guarantee import Guarantee
from .observed import Observed
from .ranks import Ranks
from .result import Calibration, amended
from .rows import Rows
from .rule import Goal, combine
from .units import Units, about_clusters, of_groups, split


class Reduced(NamedTuple):
    """One batch, reduced to what its kind of tally keeps."""

    kept: Any
    rows: Rows
    counted: Tensor  # bool (n, classes): which rows have a loss
    observed: Observed
    faults: dict[str, Tensor]


class Tally(ABC):
    """Batches go through ``reduce``, which changes nothing and may raise, and then ``add``."""

    def __init__(self, scale: Scale, guarantee: Guarantee, bound: float) -> None:
        self.scale, self.guarantee, self.bound = scale, guarantee, bound
        self.seen, self.sample = 0, Sample()
        self._observed, self._faults = Observed.join(), Faults()
        self._kept: list[Any] = []
        self._rows: list[Rows] = []
        self._counted: list[Tensor] = []  # only beside ids, so that a grid's memory stays constant

    def reduce(
        self, views: Sequence[Losses], rows: Rows, observed: Observed, faults: dict[str, Tensor]
    ) -> Reduced:
        """``views``: the steps of the same examples, of which each example's worst loss counts."""
        self.guarantee.check_rows(rows)
        Faults().add(faults)
        kept, counted = self._reduce(views, rows)
        faults = either(faults, *(steps.checks(self.bound) for steps in views))
        Faults().add(faults)
        facts = {
            "dtype": str(views[0].dtype).removeprefix("torch."),
            "thresholds": views[0].classes,
            "having clusters": rows.clusters is not None,
            "having groups": rows.groups is not None,
        }
        own = Observed(facts, {}, {"counted": counted.view(torch.uint8).amax(1).sum()})
        return Reduced(
            kept, rows._replace(names=None), counted, Observed.join([observed, own]), faults
        )

    def condensed(self, batches: Iterable[Reduced]) -> list[Reduced]:
        """``batches`` for one ``add``, in as little memory as they can wait in."""
        return list(batches)

    def add(self, batches: Sequence[Reduced]) -> None:
        """Add all of ``batches``, or raise and add none."""
        self._observed = Observed.join([self._observed, *(batch.observed for batch in batches)])
        for batch in batches:
            self._faults.add(batch.faults)
            self._keep(batch.kept)
            self._rows += [batch.rows] * (batch.rows.has_ids or batch.rows.weights is not None)
            self._counted += [batch.counted] * batch.rows.has_ids
            self.seen += len(batch.counted)

    def solve(self, goal: Goal, ranks: Ranks, *, per_class: bool) -> Calibration:
        """The calibration of every rank's examples, with the facts of the data as ``settings``.

        With ``per_class``, the class that the fact "exempt" names has nothing to find.
        """
        with ranks.together():
            self._to_host()
        census = ranks.gather((self._observed, self.seen))
        facts = Observed.join([observed for observed, _ in census]).plain()
        seen, n = sum(seen for _, seen in census), facts.pop("counted", 0)
        if not seen:
            raise ValueError("There are no examples to calibrate on.")
        if not n:
            raise ValueError(
                f"There are no examples to calibrate on: none of the {seen} has anything to find, "
                "or every loss is NaN. Check the labels, and ignore_index if it is set."
            )
        clustered, grouped = facts.pop("having clusters"), facts.pop("having groups")
        classes, exempt = facts.pop("thresholds"), facts.pop("exempt", None)
        goal = replace(goal, cluster=goal.cluster or "cluster" if clustered else None)
        dtype, weighted = getattr(torch, facts["dtype"]), self.guarantee.per_example
        groups = split(
            Rows.join(self._rows), ranks, clustered=clustered, grouped=grouped, weighted=weighted
        )
        counted = torch.cat([torch.empty(0, classes).bool(), *self._counted])

        results = {}
        for units, solved in zip(groups, self._solve(goal, groups, classes, dtype), strict=True):
            parts = [about_clusters(self._place(*pair, facts["dtype"]), goal) for pair in solved]
            skipped = [seen - part.n for part in parts] + [seen - n]
            if clustered or grouped:
                mine = units.select(counted)
                n = units.count(mine.any(1))
                skipped = ranks.sum((~torch.cat([mine, mine.any(1, True)], 1)).sum(0)).tolist()
            parts = [amended(p, n_skipped=k) for p, k in zip(parts, skipped, strict=False)]
            whole = (
                replace(_of_classes(parts, exempt), n=n, n_skipped=skipped[-1])
                if per_class
                else parts[0]
            )
            results[units.name] = whole
        named = {name: result for name, result in results.items() if name is not None}
        return replace(of_groups(named) if grouped else results[None], settings=facts)

    @abstractmethod
    def _reduce(self, views: Sequence[Losses], rows: Rows) -> tuple[Any, Tensor]:
        """What to keep of a batch, and bool (n, classes): which rows have a loss."""

    @abstractmethod
    def _solve(
        self, goal: Goal, groups: Sequence[Units], classes: int, dtype: torch.dtype
    ) -> Iterator[list[Solved]]:
        """For each group, one result for each class."""

    def _to_host(self) -> None:
        """Raise the faults that waited, and leave nothing on the device."""
        self._faults.raise_any()
        self._faults, self._observed = Faults(), self._observed.cpu()
        self._rows, self._counted = (
            [Rows.join(self._rows)] * bool(self._rows),
            on_host(self._counted),
        )

    def _keep(self, kept: Any) -> None:
        self._kept.append(kept)

    def _lambda(self, grid: Grid, position: int, threshold: float) -> float:
        return float(grid.lambdas[position])

    def _run_rule(self, table: Tensor, goal: Goal, units: Units) -> Calibration:
        """The guarantee on this rank's (n, m) losses of one group, and those of the other ranks."""
        rows, weights = units.gather(table)
        return self.guarantee.solve(rows, np.arange(rows.shape[1], dtype=np.float64), goal, weights)

    def _place(self, result: Calibration, grid: Grid, dtype: str) -> Calibration:
        """Turn positions into λ and thresholds."""
        if result.lambda_hat is None:
            return result
        with np.errstate(over="ignore"):
            cuts = grid.thresholds.astype(dtype).tolist()
        index, details, note = int(result.lambda_hat), result.details, result.note
        if "lambdas" in details:
            positions = [int(position) for position in details["lambdas"]]
            details = details | {
                "lambdas": [self._lambda(grid, i, cuts[i]) for i in positions],
                "thresholds": [cuts[i] for i in positions],
            }
        if result.feasible and cuts[index] == self.scale.bottom and self.guarantee.searchable:
            note = (
                "The sets hold everything: too many true scores tie at the very bottom, or lie "
                "below the grid. A transform that breaks ties, such as smoothing for masks, can "
                "make them far smaller. Choose it without looking at the calibration data."
            )
        lambda_hat = self._lambda(grid, index, cuts[index])
        return amended(
            result, lambda_hat=lambda_hat, threshold=cuts[index], details=details, note=note
        )


def _of_classes(parts: list[Calibration], exempt: int | None) -> Calibration:
    if exempt is not None:
        parts[exempt] = replace(
            parts[exempt], lambda_hat=0.0, threshold=math.inf, feasible=True, reason=None
        )
    promise = next(part.guarantee for k, part in enumerate(parts) if k != exempt)
    result = combine(parts, "class", "For each class on its own: " + promise)
    return replace(result, empirical_risk=max(part.empirical_risk for part in parts))
