"""Thresholds with no grid: the highest score that a rule accepts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .grid import Grid, Scale
from .keys import from_keys, to_keys, weighted_quantiles
from .packed import PIECE, Packed
from .ranks import Ranks
from .result import Calibration
from .rules import Rules

# A table of this many cells costs less than the rounds of a search.
_CELLS = 2**18
# Long float64 sums drift by less than this share of the budget.
_DRIFT = 1e-10
_STRIDE = 41

# A result whose λ̂ is a position, and the grid that it points into.
Solved = tuple[Calibration, Grid]


class Line(NamedTuple):
    """Where thresholds lie: on the scores of a ``scale`` and ``dtype`` that some ``ranks`` hold."""

    scale: Scale
    dtype: torch.dtype
    ranks: Ranks

    def quantiles(self, steps: Packed, rule: Tensor, budgets: Tensor) -> Tensor:
        found = weighted_quantiles(steps, rule, budgets, self.dtype, self.ranks)
        return found.clamp_(self.scale.bottom, self.scale.top)


def within_budgets(
    steps: Packed,
    rules: Rules,
    budget: Callable[[int], float],
    solve: Callable[[int, Tensor], Calibration],
    line: Line,
) -> list[Solved]:
    """All ``rules`` at once, where each accepts a sum of n losses up to about ``budget(n)``.

    Histograms only propose the thresholds. ``solve(k, table)`` confirms rule k's on whole counts.
    """
    bottom, counted = line.scale.bottom, steps.total != 0
    sharers = rules.sharers(counted)  # an example weighs one over the number in its cluster
    shares, weighed = counted / sharers, replace(steps, total=steps.total * sharers)
    sizes, floors = line.ranks.sum(rules.sums(shares, shares * steps.floor.nan_to_num()))
    distinct, which = sizes.round().long().unique(return_inverse=True)
    budgets = (sizes.new_tensor(list(map(budget, distinct.tolist())))[which] - floors).clamp(min=0)
    budgets = (budgets + _DRIFT * (budgets + 1))[:, None]

    attempts = [(weighed, torch.tensor(bottom), torch.tensor(line.scale.top))]
    if sum(line.ranks.gather(steps.size)) > PIECE // 2 * len(budgets):
        # A sample tells roughly where the answers lie, and one cheap pass sheds the rest.
        low, high = _bracket(weighed.sample(_STRIDE), rules, budgets, line)
        ends = (x[0] if len(x) == 1 else x[rules.of_row] for x in (low, high))
        attempts.insert(0, (weighed.between(*ends, bottom=bottom), low, high))
    solved: dict[int, Solved] = {}
    for some, low, high in attempts:
        thresholds = line.quantiles(some, rules.of_row, budgets)[:, 0]
        while pending := [
            k
            for k, is_sure in enumerate(((low <= thresholds) & (thresholds <= high)).tolist())
            if is_sure and k not in solved
        ]:
            table = replace(some, total=steps.total).table_at(thresholds[rules.of_row], bottom)
            tables, values = rules.split(table), thresholds.tolist()
            for k in pending:
                if (result := solve(k, tables[k])).lambda_hat == 0 or not result.feasible:
                    solved[k] = result, Grid.at([values[k], bottom])
            if len(solved) == len(budgets):
                return [solved[k] for k in range(len(budgets))]
            thresholds = _next_below(some, rules.of_row, thresholds, line)
    raise AssertionError("The last attempt covers every threshold.")


def _bracket(sample: Packed, rules: Rules, budgets: Tensor, line: Line) -> tuple[Tensor, Tensor]:
    """For each rule, two thresholds that lie four standard errors to either side of its answer."""
    squares = budgets.new_zeros(2, len(budgets))
    for _, weights, rows in sample.weighted():
        squares.index_add_(1, rules.of_row[rows], torch.stack([weights, weights.square()]))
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


def search(
    views: Sequence[Packed], solve: Callable[[Sequence[Packed], Grid], Calibration], line: Line
) -> Solved:
    """The highest threshold that any monotone rule accepts, by ever finer grids of keys.

    ``solve`` runs the rule on the worst of the views' losses.
    """
    if (grid := _every_change(views, line)) is not None:
        return solve(views, grid), grid
    scale, dtype = line.scale, line.dtype
    top, bottom = to_keys(torch.tensor([scale.top, scale.bottom], dtype=dtype)).tolist()
    refused, accepted = top + 1, bottom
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
    sums = (weights.where(scores < math.inf, 0).sum() for scores, weights, _ in steps.weighted())
    whole = line.ranks.sum(sum(sums, steps.total.new_zeros(())))
    # An irrational offset keeps the levels off the sums, where rounding would decide.
    shares = (torch.arange(count).double() + math.pi / 10) / count
    found = line.quantiles(steps, torch.zeros_like(steps.total).int(), whole * shares[None])
    return _grid(found[0].numpy(), line)


def _grid(scores: np.ndarray, line: Line) -> Grid:
    ends = line.scale.bottom, line.scale.top
    # Adding zero turns −0.0 into 0.0.
    return Grid.at(np.unique(np.append(scores.clip(*ends), ends))[::-1] + 0.0)
