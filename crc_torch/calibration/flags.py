"""Making and counting large bool tensors, by the kernels that PyTorch vectorises on a CPU.

It does not vectorise a comparison into bools, nor their count along an axis.
"""

import torch
from torch import Tensor

# This many scores stay in a CPU's cache.
_PIECE = 2**18
_RUN = 128


def included(scores: Tensor, threshold: Tensor) -> Tensor:
    """The one comparison that makes a set. NaN is in it: a broken model must not look healthy."""
    return ~(scores < threshold.to(scores.dtype))


def included_rows(scores: Tensor, threshold: Tensor) -> Tensor:
    """:func:`included` for (n, …) scores, where no compiler follows. It compares into floats."""
    if not scores.is_cpu or scores.numel() < _PIECE // 4:
        return included(scores, threshold)
    below = torch.empty_like(scores, dtype=torch.bool, memory_format=torch.contiguous_format)
    rows = max(1, _PIECE // scores[0].numel())
    scratch = scores.new_empty(scores[:rows].shape)
    cuts = threshold.to(scores.dtype).expand_as(scores)
    for values, cut, out in zip(*(x.split(rows) for x in (scores, cuts, below)), strict=True):
        out.copy_(torch.lt(values, cut, out=scratch[: len(values)]))
    return below.bitwise_not_()


def count_true(flags: Tensor) -> Tensor:
    """int64: the count along the last axis, in which short runs are first summed as bytes."""
    if _is_constant(flags):
        return flags[..., 0].long() * flags.shape[-1]
    # A true bool can be any nonzero byte: Pillow's 1-bit images give 255.
    ones, whole = flags.view(torch.uint8).clamp(max=1), flags.shape[-1] // _RUN
    runs = ones[..., : whole * _RUN].unflatten(-1, (whole, _RUN))
    return runs.sum(-1, dtype=torch.uint8).sum(-1) + ones[..., whole * _RUN :].sum(-1)


def count_both(mask: Tensor, flags: Tensor) -> Tensor:
    """int64: how many entries along the last axis are true in both."""
    return count_true(flags) * mask[..., 0] if _is_constant(mask) else count_true(mask & flags)


def true_places(flags: Tensor) -> Tensor:
    """The indices of the true entries of 1-D ``flags``, scanned eight at a time."""
    if not has_words(flags):
        return flags.nonzero()[:, 0]
    words = flags.view(torch.int64)
    at = words.nonzero()[:, 0]
    within = words.index_select(0, at).view(torch.bool).nonzero()[:, 0]
    return torch.add(within & 7, at.index_select(0, within >> 3), alpha=8)


def has_words(flags: Tensor) -> bool:
    """Whether the last axis can be viewed as int64, eight flags to a word."""
    whole = flags.numel() > 0 and flags.shape[-1] % 8 == 0 == flags.storage_offset() % 8
    return whole and flags.is_contiguous()


def _is_constant(flags: Tensor) -> bool:
    return flags.shape[-1] == 1 or (flags.shape[-1] > 1 and flags.stride(-1) == 0)
