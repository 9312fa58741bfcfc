"""Making and counting large bool tensors, by the kernels that PyTorch vectorises on a CPU.

It does not vectorise a comparison into bools, nor their count along an axis.
"""

from functools import reduce

import torch
from torch import Tensor

# This many scores stay in a CPU's cache.
_PIECE = 2**19
_STRETCHES = 128


def included(scores: Tensor, threshold: Tensor) -> Tensor:
    """The one comparison that makes a set. NaN is in it: a broken model must not look healthy."""
    return ~(scores < threshold.to(scores.dtype))


def included_rows(scores: Tensor, threshold: Tensor) -> Tensor:
    """:func:`included` for (n, …) scores, where no compiler follows. It compares into floats."""
    if not scores.is_cpu or scores.numel() < _PIECE // 8:
        return included(scores, threshold)
    below = torch.empty_like(scores, dtype=torch.bool, memory_format=torch.contiguous_format)
    rows = max(1, _PIECE // scores[0].numel())
    scratch = scores.new_empty(scores[:rows].shape)
    cuts = threshold.to(scores.dtype).expand_as(scores)
    for values, cut, out in zip(*(x.split(rows) for x in (scores, cuts, below)), strict=True):
        out.copy_(torch.lt(values, cut, out=scratch[: len(values)]))
    return below.bitwise_not_()


def count_true(flags: Tensor) -> Tensor:
    """int64: the count along the last axis."""
    if _is_constant(flags):
        return flags[..., 0].long() * flags.shape[-1]
    return _sum_of(ones(flags))


def count_found(mask: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    """Along the last axis: the entries of ``mask`` in a set from :func:`included`, and all."""
    if _is_constant(mask):
        return _sum_of(inside.view(torch.uint8)) * mask[..., 0], count_true(mask)
    true = _sum_of(marks := ones(mask))
    return _sum_of(marks.bitwise_and_(inside.view(torch.uint8))), true


def as_counts(flags: Tensor) -> Tensor:
    """As int64, with no copy along a last axis that was only expanded."""
    return flags[..., :1].long().expand_as(flags) if _is_constant(flags) else flags.long()


def ones(flags: Tensor) -> Tensor:
    """As uint8 0 and 1. A true bool can be any nonzero byte: Pillow's 1-bit images give 255."""
    return flags.view(torch.uint8).clamp(max=1)


def _sum_of(marks: Tensor) -> Tensor:
    """Stretches are first added to each other as bytes, which few enough cannot overflow."""
    length, rest = divmod(marks.shape[-1], _STRETCHES)
    if length < 8:
        return marks.sum(-1)
    stretches = marks[..., rest:].unflatten(-1, (_STRETCHES, length))
    sums = stretches.sum(-2, dtype=torch.uint8).sum(-1)
    return sums + marks[..., :rest].sum(-1) if rest else sums


def true_places(flags: Tensor) -> Tensor:
    """The indices of the true entries of 1-D ``flags``, scanned eight at a time."""
    if not (flags.is_cpu and has_words(flags)):
        return flags.nonzero()[:, 0]
    words = flags.view(torch.int64)
    at = words.nonzero()[:, 0]
    if 3 * len(at) > len(words):
        return flags.nonzero()[:, 0]
    within = words.index_select(0, at).view(torch.bool).nonzero()[:, 0]
    return torch.add(within & 7, at.index_select(0, within >> 3), alpha=8)


def true_runs(flags: Tensor) -> Tensor:
    """The rows of (runs, 8, 16 or 32) contiguous ``flags`` in which any is true."""
    kind = {8: torch.int8, 16: torch.int16, 32: torch.int32}[flags.shape[1]]
    return flags.view(-1).view(torch.int64).bool().view(kind).nonzero()[:, 0]


def count_runs(marks: Tensor) -> Tensor:
    """The sum of each row of (runs, 8, 16 or 32) contiguous bytes of 0 and 1."""
    words = reduce(torch.add, marks.view(torch.int64).unbind(1))
    # A multiplication gathers the sum of a word's bytes in its top byte.
    return (words * 0x0101010101010101).bitwise_right_shift_(56)


def has_words(flags: Tensor) -> bool:
    """Whether the last axis can be viewed as int64, eight flags to a word."""
    whole = flags.numel() > 0 and flags.shape[-1] % 8 == 0 == flags.storage_offset() % 8
    return whole and flags.is_contiguous()


def _is_constant(flags: Tensor) -> bool:
    return flags.shape[-1] == 1 or (flags.shape[-1] > 1 and flags.stride(-1) == 0)
