"""The two ways to keep a pass: every step, or losses on a grid."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce as fold
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tensors import move, on_host
from . import exact
from .curve import Losses
from .exact import Solved
from .grid import Grid, Scale
from .guarantee import Guarantee
from .packed import Packed
from .result import Calibration
from .rows import Rows
from .rule import Goal, RunningTotals, Totals, conformal
from .rules import Rules
from .steps import Steps
from .tally import Reduced, Tally
from .units import Units, members

# Where each test point has its own threshold, that is chosen among this many.
KNOTS = 1024
# Loss tables wait on the device, to spare a sync, until they take this much of it.
_DEVICE_BYTES = 2**25


class _Kept(NamedTuple):
    """One batch: the steps of each view, in the rows at ``places`` among its ``span`` rows."""

    views: list[Packed]
    places: Tensor
    span: int


class ExactTally(Tally):
    """Every step, so that the threshold is the infimum itself."""

    def _reduce(self, views: Sequence[Losses], rows: Rows) -> tuple[Any, Tensor]:
        staircases = [steps for steps in views if isinstance(steps, Steps)]
        shape, places = (len(staircases[0].scores), views[0].classes), staircases[0].occupied()
        packed = [steps.packed(places) for steps in staircases]
        counted = packed[0].total.bool()
        if places is None:
            return _Kept(packed, torch.arange(len(counted)), len(counted)), counted.view(shape)
        places, every = places.cpu(), counted.new_zeros(shape[0] * shape[1])
        every[places] = counted
        return _Kept(packed, places, len(every)), every.view(shape)

    def _lambda(self, grid: Grid, position: int, threshold: float) -> float:
        return self.scale.lambda_of(threshold)

    def _solve(
        self, goal: Goal, groups: Sequence[Units], classes: int, dtype: torch.dtype
    ) -> Iterator[list[Solved]]:
        guarantee, line = self.guarantee, exact.Line(self.scale, dtype, groups[0].ranks)
        views = [
            Packed.join([kept.views[view] for kept in self._kept])
            for view in range(1 + len(guarantee.variants()))
        ]
        starts = accumulate((kept.span for kept in self._kept), initial=0)
        places = [kept.places + start for kept, start in zip(self._kept, starts, strict=False)]
        rules = Rules(torch.cat([torch.empty(0).long(), *places]), groups, classes, self.seen)
        if guarantee.summed:
            found = exact.within_budgets(views[0], rules, guarantee, goal, line)
        else:
            each = zip(rules.units, *(view.split(rules.rows) for view in views), strict=True)
            found = [self._solve_one(own, goal, units, line) for units, *own in each]
        return (found[k : k + classes] for k in range(0, len(found), classes))

    def _solve_one(
        self, views: Sequence[Packed], goal: Goal, units: Units, line: exact.Line
    ) -> Solved:
        def solve(views: Sequence[Packed], grid: Grid) -> Calibration:
            worst = fold(torch.maximum, (view.table(grid) for view in views))
            return self._run_rule(worst, goal, units)

        if self.guarantee.per_example:
            grid = exact.knots(views[0], KNOTS, line)
            return solve(views, grid), grid
        return exact.search(views, solve, line)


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
            if isinstance(batch.kept, dict):
                batch = batch._replace(kept=_merge(sums, batch.kept))
            found.append(batch)
        return found

    def _keep(self, kept: Any) -> None:
        if isinstance(kept, Tensor):
            self._kept.append(kept)
            self._on_device += 0 if kept.is_cpu else kept.nbytes
            if self._on_device > _DEVICE_BYTES:
                self._tables_to_host()
        else:
            _merge(self._sums, kept)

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


def _merge(
    sums: dict[str, RunningTotals], more: dict[str, RunningTotals]
) -> dict[str, RunningTotals]:
    """Add each group's ``more`` to its ``sums``, and return those that started a new one."""
    for name in more.keys() & sums.keys():
        sums[name].add(more[name])
    new = {name: totals for name, totals in more.items() if name not in sums}
    sums.update(new)
    return new


def start(scale: Scale, grid: Grid | None, guarantee: Guarantee, bound: float) -> Tally:
    if grid is None:
        return ExactTally(scale, guarantee, bound)
    return GridTally(scale, guarantee, bound, grid)
