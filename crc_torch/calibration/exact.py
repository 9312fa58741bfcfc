"""Thresholds with no grid, found in the bits of the scores.

A float's bits can be turned into an integer key of the same order. Histograms of the keys' digits
then select a weighted quantile with no sort, and add across processes.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .grid import Grid, Scale
from .packed import PIECE, Packed
from .ranks import Ranks
from .result import Calibration

_DIGIT = 11
_CELLS = 2**18
# Long float64 sums drift by less than this share of the budget.
_DRIFT = 1e-10

# Runs a rule on the worst of some views' losses, at descending thresholds. Its λ̂ is a position.
Solver = Callable[[Sequence[Packed], Grid], Calibration]


def to_keys(scores: Tensor) -> Tensor:
    """Integers in the order of ``scores``; −0.0 and 0.0 share one."""
    bits = scores.view(torch.int32 if scores.dtype == torch.float32 else torch.int64)
    sign = bits >> (torch.iinfo(bits.dtype).bits - 1)
    return (bits & torch.iinfo(bits.dtype).max).bitwise_xor_(sign).sub_(sign)


def from_keys(keys: list[int], dtype: torch.dtype) -> list[float]:
    bits = torch.tensor(keys, dtype=torch.int32 if dtype == torch.float32 else torch.int64)
    return (bits.abs().view(dtype) * bits.sign()).tolist()


def weighted_quantile(steps: Packed, budget: float, dtype: torch.dtype, ranks: Ranks) -> float:
    """The highest threshold that leaves out steps worth at most ``budget``; inf if all fit."""
    kept = [(to_keys(scores), weights) for scores, weights in steps.weighted()]
    shift = torch.finfo(dtype).bits - _DIGIT
    # The first digit carries the sign, so it starts below zero.
    prefix, bins, first = -(2 ** (_DIGIT - 1)), 2**_DIGIT, True
    while True:
        digits = [(keys >> shift).sub_(prefix).long() for keys, _ in kept]
        histogram = steps.total.new_zeros(bins)
        for digit, (_, weights) in zip(digits, kept, strict=True):
            histogram += torch.zeros_like(histogram).scatter_add_(0, digit, weights)
        histogram = ranks.sum(histogram)
        below = histogram.cumsum(0)
        chosen = int(torch.searchsorted(below, below.new_tensor(budget), right=True))
        if chosen == bins:
            if first:
                return math.inf
            chosen = int(histogram.nonzero()[-1])  # the sums of two rounds differ by rounding
        if not shift:
            return from_keys([prefix + chosen], dtype)[0]
        budget -= below[chosen - 1].item() if chosen else 0
        indices = [(digit == chosen).nonzero().squeeze(1) for digit in digits]
        kept = [(k[at], w[at]) for (k, w), at in zip(kept, indices, strict=True)]
        step = min(_DIGIT, shift)
        prefix, shift, bins, first = (prefix + chosen) << step, shift - step, 2**step, False


def lowest_lambda(
    steps: Packed,
    budget: float,
    solve: Callable[[Packed, Grid], Calibration],
    scale: Scale,
    dtype: torch.dtype,
    ranks: Ranks,
) -> tuple[Calibration, Grid]:
    """The plain rule, whose steps left out may be worth ``budget``."""
    budget += _DRIFT * (budget + 1)
    attempts = [(steps, scale.bottom, scale.top)]
    if sum(ranks.gather(sum(block.scores.numel() for block in steps.blocks))) > PIECE // 2:
        # A sample tells roughly where the answer lies, and one cheap pass sheds the rest.
        sample = steps.sample(41)
        low, high = (weighted_quantile(sample, s * budget, dtype, ranks) for s in (0.87, 1.13))
        attempts.insert(0, (steps.between(low, high, scale.bottom), low, high))
    for some, low, high in attempts:
        threshold = weighted_quantile(some, budget, dtype, ranks)
        # The histograms only propose a threshold. The rule confirms it on whole counts.
        while low <= (threshold := min(max(threshold, scale.bottom), scale.top)) <= high:
            grid = Grid.at([threshold, scale.bottom])
            result = solve(some, grid)
            if result.lambda_hat == 0 or not result.feasible:
                return result, grid
            threshold = _next_below(some, threshold, ranks)
    raise AssertionError("The last attempt covers every threshold.")


def _next_below(steps: Packed, threshold: float, ranks: Ranks) -> float:
    """The highest score of a step below ``threshold``; −inf if there is none."""
    tops = [p.scores.where(p.scores < threshold, -math.inf).max().item() for p in steps.pieces()]
    return max(ranks.gather(max(tops, default=-math.inf)))


def search(
    views: Sequence[Packed], solve: Solver, scale: Scale, dtype: torch.dtype
) -> tuple[Calibration, Grid]:
    """The highest threshold that a monotone rule accepts, by ever finer grids of keys."""
    top, bottom = to_keys(torch.tensor([scale.top, scale.bottom], dtype=dtype)).tolist()
    refused, accepted = top + 1, bottom
    while True:
        span = refused - 1 - accepted
        keys = sorted({accepted + span * i // 63 for i in range(64)} | {bottom}, reverse=True)
        grid = Grid.at(from_keys(keys, dtype))
        result = solve(views, grid)
        index = int(result.lambda_hat or 0)
        refused, accepted = keys[index - 1] if index else refused, keys[index]
        if not result.feasible or refused - accepted == 1:
            return result, grid
        if sum(block.scores.numel() for block in views[0].blocks) > PIECE // 16:
            low, high = from_keys([accepted, refused - 1], dtype)
            views = [view.between(low, high, scale.bottom) for view in views]


def among_few(views: Sequence[Packed], scale: Scale, ranks: Ranks) -> Grid | None:
    """Every threshold at which a loss changes, if one small table can hold them all."""
    blocks = [block.scores.reshape(-1) for view in views for block in view.blocks]
    small = sum(map(len, blocks)) * len(views[0].total) <= _CELLS
    found = ranks.gather([scores.numpy().copy() for scores in blocks] if small else None)
    if any(part is None for part in found):
        return None
    scores = np.concatenate([[scale.top, scale.bottom], *(s for part in found for s in part or ())])
    # Adding zero turns −0.0 into 0.0.
    return Grid.at(np.unique(scores.clip(scale.bottom, scale.top))[::-1] + 0.0)


def knots(steps: Packed, count: int, scale: Scale, dtype: torch.dtype, ranks: Ranks) -> Grid:
    """Thresholds at the steps' own scores, so close that rounding down to one of them lowers the
    risk by at most 1 / ``count`` of its whole range."""
    places = ((s, w, (s < math.inf).nonzero()[:, 0]) for s, w in steps.weighted())
    pieces = [(s.index_select(0, at), w.index_select(0, at)) for s, w, at in places]
    scores = torch.cat([torch.empty(0, dtype=dtype), *(s for s, _ in pieces)])
    keys, order = to_keys(scores).sort()
    weights = torch.cat([torch.empty(0).double(), *(w for _, w in pieces)]).index_select(0, order)
    below = torch.cat([weights.new_zeros(1), weights.cumsum(0)])
    # An irrational offset keeps the levels off the sums, where rounding would decide.
    levels = ranks.sum(below[-1]) * (torch.arange(count).double() + math.pi / 10) / count

    high, low = to_keys(torch.tensor([scale.top, scale.bottom], dtype=dtype)).long()
    high, low = high.repeat(count), low.repeat(count)
    for _ in range(torch.finfo(dtype).bits):
        middle = (high >> 1) + (low >> 1) + ((high | low) & 1)
        fits = ranks.sum(below[torch.searchsorted(keys, middle.to(keys.dtype))]) <= levels
        high, low = high.where(fits, middle - 1), middle.where(fits, low)
    found = [scale.top, *from_keys(low.tolist(), dtype), scale.bottom]
    return Grid.at(np.unique(found)[::-1].copy())
