"""Speed only: exact thresholds from millions of steps, where sorting them is slow or impossible.

A reader may skip this file. A CPU takes about ten times as long to sort the true pixels of a few
hundred masks as to select among them by histograms. Histograms also add up across processes, so no
score has to travel. ``tests/calibration/test_cpu_paths.py`` shows that both ways agree.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .cpu_kernels import true_indices
from .distributed import Collectives
from .search import from_keys, to_keys
from .steps import PackedSteps

# A sample takes one step in this many. A prime stride avoids aliasing with an image's width.
STRIDE = 307
# Rows of this many steps, on average, are worth a call of their own.
_LONG_ROW = 2**10
# A histogram has about 2**_CELL_BITS cells. It reads one digit of the keys, of 4 to 11 bits.
_CELL_BITS = 18
_FEWEST_BITS = 4
_MOST_BITS = 11


def thresholds_by_histogram(
    scores: Tensor, heights: Tensor, stratum: Tensor, budgets: Tensor, collectives: Collectives
) -> Tensor:
    """Give the result of ``exact.thresholds_by_sorting``, for the steps of all processes.

    The key of each answer is found digit by digit, as in a radix sort. A *bucket* holds the steps
    of one stratum whose keys start with the digits that some answer has so far. Each round makes a
    histogram of the next digit in every bucket, and drops the steps that are in no bucket any more.
    """
    keys = to_keys(scores)
    bucket_of_step = stratum
    n_buckets = len(budgets)
    bucket_of_answer = torch.arange(n_buckets).repeat_interleave(budgets.shape[1])
    answers = torch.zeros_like(bucket_of_answer)
    n_steps = sum(collectives.gather(len(scores)))
    remaining = (budgets * (1 + drift(n_steps))).reshape(-1, 1)
    all_fit = None  # whether a budget has room for all steps of its stratum; set in the first round

    unread_bits = torch.finfo(scores.dtype).bits
    while unread_bits:
        bits = max(_CELL_BITS - n_buckets.bit_length(), _FEWEST_BITS)
        bits = min(bits, _MOST_BITS, unread_bits)
        unread_bits -= bits
        base = 2**bits
        # The first digit carries the sign, so it starts below zero.
        offset = base // 2 if all_fit is None else 0
        digits = (keys >> unread_bits).add_(offset).bitwise_and_(base - 1)
        cells = torch.add(digits, bucket_of_step, alpha=base)

        histogram = heights.new_zeros(n_buckets * base).scatter_add_(0, cells, heights)
        histogram = collectives.sum(histogram).view(n_buckets, base)
        below = F.pad(histogram.cumsum(1), (1, 0))[bucket_of_answer]
        whole_bucket = below[:, -1:].contiguous()
        if all_fit is None:
            all_fit = whole_bucket[:, 0] <= remaining[:, 0]
        # The sums of two rounds differ by rounding, so what remains may pass a bucket's last step.
        last_digit = torch.searchsorted(below, whole_bucket) - 1
        digit = torch.searchsorted(below, remaining, right=True) - 1
        digit = torch.minimum(digit, last_digit).clamp_min(0)
        remaining = remaining - below.gather(1, digit)
        answers = answers * base + digit[:, 0] - offset

        if unread_bits:
            chosen_cells = bucket_of_answer * base + digit[:, 0]
            chosen_cells, bucket_of_answer = chosen_cells.unique(return_inverse=True)
            bucket_of_cell = torch.full((n_buckets * base,), -1, dtype=torch.int32)
            n_buckets = len(chosen_cells)
            bucket_of_cell[chosen_cells] = torch.arange(n_buckets, dtype=torch.int32)
            bucket_of_step = bucket_of_cell.index_select(0, cells)
            kept = true_indices(torch.from_numpy(bucket_of_step.numpy() >= 0))
            keys = keys.index_select(0, kept)
            heights = heights.index_select(0, kept)
            bucket_of_step = bucket_of_step.index_select(0, kept).long()

    assert all_fit is not None
    return from_keys(answers, scores.dtype).masked_fill_(all_fit, math.inf).view_as(budgets)


def drift(n_steps: int) -> float:
    """Bound the relative error of a histogram's sums, which add one step after another."""
    return (n_steps + 2**_MOST_BITS) * torch.finfo(torch.float64).eps


def sample(batches: Sequence[PackedSteps]) -> PackedSteps:
    """Take every ``STRIDE``-th step of the batches, with its drop multiplied by ``STRIDE``."""
    samples = []
    first = 0
    for steps in batches:
        taken = np.arange(first, len(steps.scores), STRIDE)
        first = (first - len(steps.scores)) % STRIDE
        drops = steps.all_drops()[taken] * STRIDE
        counts = torch.from_numpy(_count_by_row(taken, steps.counts.numpy()))
        samples.append(steps._replace(scores=steps.scores[taken], drops=drops, counts=counts))
    return PackedSteps.cat(samples)


def between(batches: Sequence[PackedSteps], low: Tensor, high: Tensor) -> PackedSteps:
    """Join the batches into few steps with the same losses from ``low`` to just above ``high``.

    Every set in that range holds the steps above ``high``, so those steps are removed. No such set
    holds the steps below ``low``, so each row's are merged into one step with a score of −inf.

    Args:
        low: (rows,), a threshold for each row of all the batches.
        high: (rows,), likewise.
    """
    sizes = [len(steps.counts) for steps in batches]
    ranges = zip(batches, low.split(sizes), high.split(sizes), strict=True)
    return PackedSteps.cat([_between(steps, lo.numpy(), hi.numpy()) for steps, lo, hi in ranges])


def _between(steps: PackedSteps, low: np.ndarray, high: np.ndarray) -> PackedSteps:
    scores = steps.scores.numpy()
    counts = steps.counts.numpy()
    is_below = scores < _per_step(low, counts)
    inside = np.flatnonzero((scores <= _per_step(high, counts)) & ~is_below)
    inside_counts = _count_by_row(inside, counts)
    if steps.drops is not None:
        drops = steps.drops.numpy()[inside]
        rows = np.repeat(np.arange(len(counts)), counts)
        lumped = np.bincount(rows, steps.drops.numpy() * is_below, minlength=len(counts))
    else:
        drops = np.ones(len(inside))
        lumped = _count_true_by_row(is_below, counts)

    starts = inside_counts.cumsum() - inside_counts
    return steps._replace(
        scores=torch.from_numpy(np.insert(scores[inside], starts, -np.inf)),
        drops=torch.from_numpy(np.insert(drops, starts, lumped)),
        counts=torch.from_numpy(inside_counts + 1),
    )


def _per_step(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Give each step the value of its row. If all rows have the same, it is broadcast."""
    is_constant = len(values) > 0 and (values == values[0]).all()
    return values[:1] if is_constant else np.repeat(values, counts)


def _count_true_by_row(flags: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Count the flagged steps of each row, given each row's ``counts`` of steps."""
    if len(flags) < _LONG_ROW * len(counts):
        return _count_by_row(np.flatnonzero(flags), counts)
    edges = [0, *counts.cumsum().tolist()]
    return np.array([np.count_nonzero(flags[start:end]) for start, end in pairwise(edges)])


def _count_by_row(indices: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Count the ascending step ``indices`` that fall in each row, given each row's ``counts``."""
    ends = counts.cumsum()
    return indices.searchsorted(ends) - indices.searchsorted(ends - counts)
