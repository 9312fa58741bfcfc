"""The two ways to keep a pass: every step, or losses on a grid."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce as fold
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors import move, on_host
from . import exact
from .curve import Losses
from .grid import Grid, Scale
from .guarantee import Guarantee
from .packed import Packed
from .result import Calibration
from .rows import Rows
from .rule import Goal, RunningTotals, Totals, conformal
from .steps import Steps
from .tally import Reduced, Solved, Tally
from .units import Units, members

# Where each test point has its own threshold, that is chosen among this many.
KNOTS = 1024
# Loss tables wait on the device, to spare a sync, until they take this much of it.
_DEVICE_BYTES = 2**25


class ExactTally(Tally):
    """Every step, so that the threshold is the infimum itself."""

    def _reduce(self, views: Sequence[Losses], rows: Rows) -> tuple[Any, Tensor]:
        packed = [steps.packed() for steps in views if isinstance(steps, Steps)]
        return packed, packed[0].total.bool().view(-1, views[0].classes)

    def _lambda(self, grid: Grid, position: int, threshold: float) -> float:
        return self.scale.lambda_of(threshold)

    def _solve(
        self, goal: Goal, groups: Sequence[Units], classes: int, dtype: torch.dtype
    ) -> Iterator[list[Solved]]:
        views = [
            Packed.join([kept[view] for kept in self._kept])
            for view in range(1 + len(self.guarantee.variants()))
        ]
        counted = views[0].total.bool().view(self.seen, classes)
        parts = [rows for units in groups for rows in _rows_by_class(counted, units)]
        each = zip(*(view.split(parts) for view in views), strict=True)
        for units in groups:
            yield [self._solve_one(next(each), goal, dtype, units, classes) for _ in range(classes)]

    def _solve_one(
        self, views: Sequence[Packed], goal: Goal, dtype: torch.dtype, units: Units, classes: int
    ) -> Solved:
        steps, ranks = views[0], units.ranks

        def solve(views: Sequence[Packed], grid: Grid) -> Calibration:
            worst = fold(torch.maximum, (view.table(grid) for view in views))
            return self._run_rule(worst, goal, units)

        if self.guarantee.per_example:
            grid = exact.knots(steps, KNOTS, self.scale, dtype, ranks)
            return solve(views, grid), grid
        # Many classes leave each few steps, and a search's rounds would cost more than its table.
        if classes > 1 and (few := exact.among_few(views, self.scale, ranks)) is not None:
            return solve(views, few), few
        if not self.guarantee.additive:
            return exact.search(views, solve, self.scale, dtype)

        counted, weighted = steps.total != 0, steps
        shares = counted.double()
        if units.clusters is not None:  # an example weighs one over the number in its cluster
            sharers = units.sharers(counted)
            shares, weighted = shares / sharers, replace(steps, total=steps.total * sharers)
        n, floors = ranks.sum(
            torch.stack([shares.sum(), steps.floor.nan_to_num() @ shares])
        ).tolist()

        def confirm(some: Packed, grid: Grid) -> Calibration:
            return self._run_rule(replace(some, total=steps.total).table(grid), goal, units)

        budget = max(goal.budget(round(n)) - floors, 0)
        return exact.lowest_lambda(weighted, budget, confirm, self.scale, dtype, ranks)


def _rows_by_class(counted: Tensor, units: Units) -> list[Tensor]:
    """The rows that each class's rule needs, from bool (examples, classes): which have a loss."""
    examples, classes = units.select(torch.arange(len(counted))), counted.shape[1]
    if classes == 1 or units.clusters is not None or units.weights is not None:  # those go by place
        return [examples * classes + c for c in range(classes)]
    at, of = units.select(counted).nonzero().unbind(1)
    rows = (examples[at] * classes + of)[of.argsort(stable=True)]
    return list(rows.split(of.bincount(minlength=classes).tolist()))


class GridTally(Tally):
    """Each example's losses on a grid, O(n · m); or each group's sums, O(m), where those serve."""

    def __init__(self, scale: Scale, guarantee: Guarantee, bound: float, grid: Grid) -> None:
        super().__init__(scale, guarantee, bound)
        self._grid, self._on_device = grid, 0
        self._sums: dict[str, RunningTotals] = {}

    def _reduce(self, views: Sequence[Losses], rows: Rows) -> tuple[Any, Tensor]:
        table = fold(torch.maximum, (self.guarantee.losses(steps, self._grid) for steps in views))
        counted = ~table[..., -1].isnan()
        if not self.guarantee.additive or rows.clusters is not None:
            return table, counted
        groups: dict[str, Any] = members(rows.groups) if rows.groups else {"None": None}
        return {
            name: RunningTotals(
                table if at is None else table[move(torch.tensor(at), table.device)]
            )
            for name, at in groups.items()
        }, counted

    def condensed(self, batches: Iterable[Reduced]) -> list[Reduced]:
        found: list[Reduced] = []
        sums: dict[str, RunningTotals] = {}
        for batch in batches:
            for name in list(batch.kept) if isinstance(batch.kept, dict) else ():
                if sums.setdefault(name, batch.kept[name]) is not batch.kept[name]:
                    sums[name].add(batch.kept.pop(name))
            found.append(batch)
        return found

    def _keep(self, kept: Any) -> None:
        if isinstance(kept, Tensor):
            self._kept.append(kept)
            self._on_device += 0 if kept.is_cpu else kept.nbytes
            if self._on_device > _DEVICE_BYTES:
                self._tables_to_host()
            return
        for name, totals in kept.items():
            if self._sums.setdefault(name, totals) is not totals:
                self._sums[name].add(totals)

    def _to_host(self) -> None:
        super()._to_host()
        self._tables_to_host()
        for totals in self._sums.values():
            totals.move("cpu")

    def _tables_to_host(self) -> None:
        self._kept, self._on_device = on_host(self._kept), 0

    def _solve(
        self, goal: Goal, groups: Sequence[Units], classes: int, dtype: torch.dtype
    ) -> Iterator[list[Solved]]:
        empty = torch.empty(0, classes, len(self._grid)).double()
        table = torch.cat([empty, *self._kept])
        positions = np.arange(len(self._grid), dtype=np.float64)
        for units in groups:
            if not self.guarantee.additive or units.clusters is not None:
                results = [self._run_rule(t, goal, units) for t in units.select(table).unbind(1)]
            else:
                running = self._sums.get(str(units.name))
                gathered = units.ranks.gather([] if running is None else running.totals())
                shares = zip(*filter(None, gathered), strict=True)
                results = [conformal(fold(Totals.plus, s), positions, goal) for s in shares]
            yield [(result, self._grid) for result in results]


def start(scale: Scale, grid: Grid | None, guarantee: Guarantee, bound: float) -> Tally:
    if grid is None:
        return ExactTally(scale, guarantee, bound)
    return GridTally(scale, guarantee, bound, grid)
