"""What one pass over calibration data leaves behind, and how a threshold is drawn from it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce as fold
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import exact
from .checks import Faults, either
from .curve import Losses
from .grid import Grid, Scale
from .guarantee import Guarantee
from .packed import Packed
from .ranks import Ranks
from .result import Calibration
from .rows import Rows
from .rule import Goal, RunningTotals, Totals, combine, conformal
from .steps import Steps

# Where each test point has its own threshold, that is chosen among this many.
KNOTS = 1024


class Reduced(NamedTuple):
    """One batch, reduced to what its kind of tally keeps."""

    kept: Any
    rows: Rows
    seen: int
    counted: Tensor
    facts: dict[str, Any]
    most: dict[str, int | Tensor]
    faults: dict[str, Tensor]


class Tally(ABC):
    """Batches go through ``reduce``, which changes nothing and may raise, and then ``add``."""

    grid: Grid | None = None

    def __init__(self, scale: Scale, guarantee: Guarantee, bound: float) -> None:
        self.scale, self.guarantee, self.bound = scale, guarantee, bound
        self.facts: dict[str, Any] = {}
        self._most: dict[str, Tensor] = {}
        self._faults = Faults()
        self._kept: list[Any] = []
        self._rows: list[Rows] = []
        self._seen = 0
        self._counted: Tensor | int = 0

    @staticmethod
    def start(scale: Scale, grid: Grid | None, guarantee: Guarantee, bound: float) -> "Tally":
        """The least tally that serves ``guarantee``."""
        if grid is None:
            return ExactTally(scale, guarantee, bound)
        kind = SumTally if guarantee.additive else TableTally
        return kind(scale, guarantee, bound, grid)

    def reduce(
        self,
        views: Sequence[Losses],
        rows: Rows,
        facts: dict[str, Any],
        most: dict[str, int | Tensor],
        faults: dict[str, Tensor],
    ) -> Reduced:
        """``views``: the steps of the same examples, of which each example's worst loss counts."""
        Faults().add(faults)
        kept, counted = self._reduce(views)
        faults = either(faults, *(steps.checks(self.bound) for steps in views))
        Faults().add(faults)
        dtype = str(views[0].dtype).removeprefix("torch.")
        facts = facts | {"dtype": dtype, "thresholds": views[0].classes}
        return Reduced(kept, rows, len(counted), counted.any(1).sum(), facts, most, faults)

    def add(self, batches: Sequence[Reduced]) -> None:
        """Add all of ``batches``, or raise and add none."""
        self.facts = agree([self.facts, *(batch.facts for batch in batches)])
        for batch in batches:
            self._faults.add(batch.faults)
            self._keep(batch.kept)
            for key, value in batch.most.items():
                value = torch.as_tensor(value)
                self._most[key] = torch.maximum(self._most.get(key, value).to(value.device), value)
            self._rows += [] if all(column is None for column in batch.rows) else [batch.rows]
            self._seen += batch.seen
            self._counted = self._counted + batch.counted

    def solve(self, goal: Goal, ranks: Ranks, *, per_class: bool) -> Calibration:
        """The calibration of every rank's examples, with the facts of the data as ``settings``."""
        with ranks.together():
            self._faults.raise_any()
        most = {key: int(value) for key, value in self._most.items()}
        census = ranks.gather((self.facts, self._seen, int(self._counted), most))
        facts = agree([entry[0] for entry in census])
        facts |= dict(sorted(item for entry in census for item in entry[3].items()))
        seen, n = sum(entry[1] for entry in census), sum(entry[2] for entry in census)
        if not seen:
            raise ValueError("There are no examples to calibrate on.")
        if not n:
            raise ValueError(
                f"There are no examples to calibrate on: none of the {seen} has anything to find, "
                "or every loss is NaN. Check the labels, and ignore_index if it is set."
            )
        dtype = getattr(torch, facts["dtype"])
        solved = self._solve(goal, facts.pop("thresholds"), dtype, ranks)
        parts = [replace(self._place(*pair, dtype), n_skipped=seen - pair[0].n) for pair in solved]
        result = parts[0]
        if per_class:
            result = combine(parts, "class", "For each class on its own: " + result.guarantee)
            worst = max(part.empirical_risk for part in parts)
            result = replace(result, n=n, n_skipped=seen - n, empirical_risk=worst)
        return replace(result, settings=facts)

    @abstractmethod
    def _reduce(self, views: Sequence[Losses]) -> tuple[Any, Tensor]:
        """What to keep of a batch, and bool (n, classes): which rows have a loss."""

    @abstractmethod
    def _solve(
        self, goal: Goal, classes: int, dtype: torch.dtype, ranks: Ranks
    ) -> list[tuple[Calibration, Grid]]:
        """For each class, a result whose λ̂ is a position, and the grid that it points into."""

    def _keep(self, kept: Any) -> None:
        self._kept.append(kept)

    def _lambda(self, grid: Grid, position: int, threshold: float) -> float:
        return float(grid.lambdas[position])

    def _run_rule(self, table: Tensor, goal: Goal, ranks: Ranks) -> Calibration:
        """The guarantee on this rank's (n, m) losses and those of the others."""
        table = ranks.rows(table)
        counted = ~table[:, -1].isnan()
        weights = None
        if self.guarantee.per_example:
            mine = Rows.join(self._rows).weights
            weights = ranks.rows(torch.empty(0).double() if mine is None else mine)[counted]
        positions = np.arange(table.shape[1], dtype=np.float64)
        return self.guarantee.solve(table[counted], positions, goal, weights)

    def _place(self, result: Calibration, grid: Grid, dtype: torch.dtype) -> Calibration:
        """Turn positions into λ and thresholds."""
        if result.lambda_hat is None:
            return result
        cuts = torch.from_numpy(grid.thresholds).to(dtype).tolist()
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
        return replace(
            result, lambda_hat=lambda_hat, threshold=cuts[index], details=details, note=note
        )


class ExactTally(Tally):
    """Every step, so that the threshold is the infimum itself."""

    def steps(self, view: int = 0) -> Packed:
        return Packed.join([views[view] for views in self._kept])

    def _reduce(self, views: Sequence[Losses]) -> tuple[Any, Tensor]:
        packed = [steps.packed() for steps in views if isinstance(steps, Steps)]
        return packed, (packed[0].total != 0).view(-1, views[0].classes)

    def _lambda(self, grid: Grid, position: int, threshold: float) -> float:
        return self.scale.lambda_of(threshold)

    def _solve(
        self, goal: Goal, classes: int, dtype: torch.dtype, ranks: Ranks
    ) -> list[tuple[Calibration, Grid]]:
        count = len(self._kept[0]) if self._kept else 1
        views = [self.steps(view).by_class(classes) for view in range(count)]
        return [self._solve_one(part, goal, dtype, ranks) for part in zip(*views, strict=True)]

    def _solve_one(
        self, views: Sequence[Packed], goal: Goal, dtype: torch.dtype, ranks: Ranks
    ) -> tuple[Calibration, Grid]:
        def solve(grid: Grid) -> Calibration:
            worst = fold(torch.maximum, (view.table(grid) for view in views))
            return self._run_rule(worst, goal, ranks)

        if self.guarantee.per_example:
            grid = exact.knots(views[0], KNOTS, self.scale, dtype, ranks)
            return solve(grid), grid
        if not self.guarantee.additive:
            return exact.search(solve, self.scale, dtype)

        steps = views[0]
        counted = steps.total != 0
        n, floors = ranks.sum(torch.stack([counted.sum(), steps.floor[counted].sum()])).tolist()

        def confirm(some: Packed, grid: Grid) -> Calibration:
            return self._run_rule(some.table(grid), goal, ranks)

        budget = max(goal.budget(n) - floors, 0)
        return exact.lowest_lambda(steps, budget, confirm, self.scale, dtype, ranks)


class TableTally(Tally):
    """Each example's losses on a grid: O(n · m)."""

    grid: Grid

    def __init__(self, scale: Scale, guarantee: Guarantee, bound: float, grid: Grid) -> None:
        super().__init__(scale, guarantee, bound)
        self.grid = grid

    def _reduce(self, views: Sequence[Losses]) -> tuple[Any, Tensor]:
        table = fold(torch.maximum, (self.guarantee.losses(steps, self.grid) for steps in views))
        return table, ~table[..., -1].isnan()

    def _solve(
        self, goal: Goal, classes: int, dtype: torch.dtype, ranks: Ranks
    ) -> list[tuple[Calibration, Grid]]:
        empty = torch.empty(0, classes, len(self.grid)).double()
        table = torch.cat([empty, *(part.cpu() for part in self._kept)])
        return [(self._run_rule(part, goal, ranks), self.grid) for part in table.unbind(1)]


class SumTally(TableTally):
    """The sum of the losses on a grid: O(m), however much data passes."""

    def _reduce(self, views: Sequence[Losses]) -> tuple[Any, Tensor]:
        table, counted = super()._reduce(views)
        return RunningTotals(table), counted

    def _keep(self, kept: Any) -> None:
        if self._kept:
            self._kept[0].add(kept)
        else:
            self._kept.append(kept)

    def _solve(
        self, goal: Goal, classes: int, dtype: torch.dtype, ranks: Ranks
    ) -> list[tuple[Calibration, Grid]]:
        mine: list[Totals] = self._kept[0].totals() if self._kept else []
        gathered = ranks.gather(mine)
        positions = np.arange(len(self.grid), dtype=np.float64)
        return [
            (conformal(fold(Totals.plus, shares), positions, goal), self.grid)
            for shares in zip(*filter(None, gathered), strict=True)
        ]


def agree(facts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The union of what several batches or ranks found, which must not conflict."""
    union: dict[str, Any] = {}
    for found in facts:
        for key, value in found.items():
            if union.setdefault(key, value) != value:
                raise ValueError(f"The batches differ in {key}: {union[key]}, then {value}.")
    return union
