"""Weighted quantiles with no sort, found in the bits of the scores.

A float's bits can be turned into an integer key of the same order. Histograms of the keys' digits
then select the quantiles, and add across processes.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .flags import true_places
from .packed import Packed
from .ranks import Ranks

# A round's histogram has about 2**_CELL_BITS cells, and reads a digit of this many bits.
_CELL_BITS, _FEWEST_BITS, _MOST_BITS = 18, 4, 11


def to_keys(scores: Tensor) -> Tensor:
    """Integers in the order of ``scores``; −0.0 and 0.0 share one."""
    bits = scores.view(torch.int32 if scores.dtype == torch.float32 else torch.int64)
    sign = bits >> (torch.iinfo(bits.dtype).bits - 1)
    return (bits & torch.iinfo(bits.dtype).max).bitwise_xor_(sign).sub_(sign)


def from_keys(keys: Tensor, dtype: torch.dtype) -> Tensor:
    bits = keys.to(torch.int32 if dtype == torch.float32 else torch.int64)
    return bits.abs().view(dtype) * bits.sign()


def weighted_quantiles(
    steps: Packed, rule: Tensor, budgets: Tensor, dtype: torch.dtype, ranks: Ranks
) -> Tensor:
    """The highest thresholds that leave out steps worth at most ``budgets``; inf where all fit.

    ``budgets`` is (rules, any number), and ``rule`` says which rule each row belongs to.
    """
    # A slot holds the steps of one rule whose keys start with the digits chosen so far.
    kept = [(to_keys(s), w, rule.index_select(0, rows)) for s, w, rows in steps.weighted()]
    slots, shift = len(budgets), torch.finfo(dtype).bits
    slot, left = torch.arange(slots).repeat_interleave(budgets.shape[1]), budgets.reshape(-1, 1)
    keys, all_fit = torch.zeros_like(slot), None
    while shift:
        bits = min(max(_CELL_BITS - slots.bit_length(), _FEWEST_BITS), _MOST_BITS, shift)
        bins, shift = 2**bits, shift - bits
        # The first digit carries the sign, so it starts below zero.
        offset = bins // 2 if all_fit is None else 0
        cells = [
            torch.add((key >> shift).add_(offset).bitwise_and_(bins - 1), own, alpha=bins).long()
            for key, _, own in kept
        ]
        histogram = left.new_zeros(slots * bins)
        for cell, (_, weights, _) in zip(cells, kept, strict=True):
            histogram += torch.zeros_like(histogram).scatter_add_(0, cell, weights)
        below = F.pad(ranks.sum(histogram).view(slots, bins).cumsum(1), (1, 0))[slot]
        all_fit = below[:, -1] <= left[:, 0] if all_fit is None else all_fit
        # The sums of two rounds differ by rounding, so what is left may pass the last step.
        last = torch.searchsorted(below, below[:, -1:].contiguous())
        digit = torch.searchsorted(below, left, right=True).minimum(last).sub_(1).clamp_(min=0)
        left, keys = left - below.gather(1, digit), keys * bins + digit[:, 0] - offset
        if shift:
            chosen, slot = (slot * bins + digit[:, 0]).unique(return_inverse=True)
            slots, renamed = len(chosen), torch.full_like(histogram, -1, dtype=torch.int32)
            renamed[chosen] = torch.arange(slots, dtype=torch.int32)
            kept = [
                _in_slots(key, weights, renamed.index_select(0, cell))
                for (key, weights, _), cell in zip(kept, cells, strict=True)
            ]
    assert all_fit is not None
    return from_keys(keys, dtype).masked_fill_(all_fit, math.inf).view_as(budgets)


def _in_slots(keys: Tensor, weights: Tensor, slots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    at = true_places((slots + 1).bool())
    return keys.index_select(0, at), weights.index_select(0, at), slots.index_select(0, at)
