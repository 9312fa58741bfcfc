"""Thresholds with no grid: the highest score that a rule accepts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .grid import Grid, Scale
from .guarantee import Guarantee
from .keys import from_keys, to_keys, weighted_quantiles
from .packed import PIECE, Packed
from .ranks import Ranks
from .result import Calibration
from .rule import Goal
from .rules import Rules

# A table of this many cells costs less than the rounds of a search.
_CELLS = 2**18
# Long float64 sums drift by less than this share of the budget.
_DRIFT = 1e-10
# A prime, so that a sample follows no column of an image.
STRIDE = 307

# A result whose λ̂ is a position, and the grid that it points into.
Solved = tuple[Calibration, Grid]
# Runs a rule on the worst of some views' losses, at descending thresholds.
Solver = Callable[[Sequence[Packed], Grid], Calibration]


class Line(NamedTuple):
    """Where thresholds lie: on the scores of a ``scale`` and ``dtype`` that some ``ranks`` hold."""

    scale: Scale
    dtype: torch.dtype
    ranks: Ranks

    def quantiles(self, steps: Packed, rule: Tensor, budgets: Tensor) -> Tensor:
        found = weighted_quantiles(steps, rule, budgets, self.dtype, self.ranks)
        return found.clamp_(self.scale.bottom, self.scale.top)


def within_budgets(
    steps: Packed, rules: Rules, guarantee: Guarantee, goal: Goal, line: Line
) -> list[Solved]:
    """All ``rules`` of a ``summed`` guarantee at once.

    Histograms only propose the thresholds. The guarantee confirms them on whole counts.
    """
    bottom, counted = line.scale.bottom, steps.total != 0
    with line.ranks.together():
        guarantee.check_losses(steps.floor.where(counted, 0)[:, None])  # the lowest that there are
    sharers = rules.sharers(counted)  # an example weighs one over the number in its cluster
    shares, weighed = counted / sharers, replace(steps, total=steps.total * sharers)
    sizes, floors = line.ranks.sum(rules.sums(shares, shares * steps.floor.nan_to_num()))
    distinct, which = sizes.round().long().unique(return_inverse=True)
    budgets = sizes.new_tensor([guarantee.budget(goal, n) for n in distinct.tolist()])
    budgets = (budgets[which] - floors).clamp(min=0)
    budgets = (budgets + _DRIFT * (budgets + 1))[:, None]

    attempts = [(weighed, torch.tensor(bottom), torch.tensor(line.scale.top))]
    if sum(line.ranks.gather(steps.size)) > PIECE // 2 * len(budgets):
        # A sample tells roughly where the answers lie, and one cheap pass sheds the rest.
        low, high = _bracket(weighed.sample(STRIDE), rules, budgets, line)
        some = weighed.between(rules.by_row(low), rules.by_row(high), bottom=bottom)
        attempts.insert(0, (some, low, high))
    solved: dict[int, Solved] = {}
    for some, low, high in attempts:
        thresholds = line.quantiles(some, rules.of_row, budgets)[:, 0]
        while pending := [
            k
            for k, is_sure in enumerate(((low <= thresholds) & (thresholds <= high)).tolist())
            if is_sure and k not in solved
        ]:
            table = replace(some, total=steps.total).table_at(rules.by_row(thresholds), bottom)
            totals, values = rules.totals(table), thresholds.tolist()
            for k in pending:
                grid = Grid.at([values[k], bottom])
                result = guarantee.on_totals(totals[k], grid.lambdas, goal)
                if result.lambda_hat == 0 or not result.feasible:
                    solved[k] = result, grid
            if len(solved) == len(budgets):
                return [solved[k] for k in range(len(budgets))]
            # A threshold above its range must wait for the next attempt, and not step into it.
            lower = _next_below(some, rules.of_row, thresholds, line)
            thresholds = lower.where(thresholds <= high, thresholds)
    raise AssertionError("The last attempt covers every threshold.")


def _bracket(sample: Packed, rules: Rules, budgets: Tensor, line: Line) -> tuple[Tensor, Tensor]:
    """For each rule, two thresholds that lie four standard errors to either side of its answer."""
    squares = budgets.new_zeros(2, len(budgets))
    for _, weights, rows in sample.weighted():
        own = rules.of_row.index_select(0, rows)
        squares += torch.stack([own.bincount(x, len(budgets)) for x in (weights, weights.square())])
    total, squared = line.ranks.sum(squares)[..., None]
    # The steps left out are taken to weigh what others do. Their sum is then nearly a Poisson's.
    margin = 4 * (budgets * squared / total).nan_to_num().sqrt()
    ends = torch.cat([budgets - margin, budgets + margin], 1).clamp(min=0)
    low, high = line.quantiles(sample, rules.of_row, ends).unbind(1)
    vague = (2 * margin >= budgets)[:, 0]
    wide = line.quantiles(sample, rules.of_row, 4 * ends[:, 1:])[:, 0] if vague.any() else high
    return low.masked_fill(vague, line.scale.bottom), wide.where(vague, high)


def _next_below(steps: Packed, rule: Tensor, thresholds: Tensor, line: Line) -> Tensor:
    """For each rule, the highest score of a step below its threshold, or else the bottom."""
    tops = torch.full_like(thresholds, line.scale.bottom)
    for piece in steps.pieces():
        own = rule[piece.rows].long()
        below = piece.scores.where(piece.scores < thresholds[own, None], -math.inf)
        tops.scatter_reduce_(0, own, below.amax(1), "amax")
    return torch.stack(line.ranks.gather(tops)).amax(0)


def search(views: Sequence[Packed], solve: Solver, line: Line) -> Solved:
    """The highest threshold that any monotone rule accepts, by ever finer grids of keys."""
    if (grid := _every_change(views, line)) is not None:
        return solve(views, grid), grid
    scale, dtype = line.scale, line.dtype
    top, bottom = to_keys(torch.tensor([scale.top, scale.bottom], dtype=dtype)).tolist()
    refused, accepted = top + 1, bottom
    if sum(line.ranks.gather(views[0].size)) > PIECE // 2:
        # A sample suggests a range. If the rule agrees, no table is made of all the steps.
        samples = [view.sample(STRIDE) for view in views]
        grid = knots(samples[0], 32, line)
        near = int(solve(samples, grid).lambda_hat or 0) + np.array([-3, 2])
        high, low = ends = torch.from_numpy(grid.thresholds.take(near, mode="clip")).to(dtype)
        some = [view.between(low, high, bottom=scale.bottom) for view in views]
        if solve(some, Grid.at([*ends.tolist(), scale.bottom])).lambda_hat == 1:
            views, (refused, accepted) = some, to_keys(ends).tolist()
    while True:
        span = refused - 1 - accepted
        keys = sorted({accepted + span * i // 63 for i in range(64)} | {bottom}, reverse=True)
        grid = Grid.at(from_keys(torch.tensor(keys), dtype))
        result = solve(views, grid)
        index = int(result.lambda_hat or 0)
        refused, accepted = keys[index - 1] if index else refused, keys[index]
        if not result.feasible or refused - accepted == 1:
            return result, grid
        if views[0].size > PIECE // 16:
            low, high = from_keys(torch.tensor([accepted, refused - 1]), dtype)
            views = [view.between(low, high, bottom=scale.bottom) for view in views]


def _every_change(views: Sequence[Packed], line: Line) -> Grid | None:
    """Every threshold at which a loss changes, if one small table can hold them all."""
    blocks = [block.scores.reshape(-1) for view in views for block in view.blocks]
    small = sum(map(len, blocks)) * len(views[0].total) <= _CELLS
    found = line.ranks.gather([scores.numpy().copy() for scores in blocks] if small else None)
    if any(part is None for part in found):
        return None
    return _grid(np.concatenate([[], *(scores for part in found for scores in part or ())]), line)


def knots(steps: Packed, count: int, line: Line) -> Grid:
    """Thresholds at the steps' own scores, so close that rounding down to one of them lowers the
    risk by at most 1 / ``count`` of its whole range."""
    rule = torch.zeros_like(steps.total, dtype=torch.int32)
    whole = line.ranks.sum(steps.height().sum())
    # An irrational offset keeps the levels off the sums, where rounding would decide.
    shares = (torch.arange(count).double() + math.pi / 10) / count
    found = line.quantiles(steps, rule, whole * shares[None])
    return _grid(found[0].numpy(), line)


def _grid(scores: np.ndarray, line: Line) -> Grid:
    ends = line.scale.bottom, line.scale.top
    # Adding zero turns −0.0 into 0.0.
    return Grid.at(np.unique(np.append(scores.clip(*ends), ends))[::-1] + 0.0)
