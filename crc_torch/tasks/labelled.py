"""Scores beside their labels: at the same size, and without the void ones."""

import torch
from torch import Tensor

from ..calibration.cpu_kernels import differs
from ..tensors import nearest


def match_size(scores: Tensor, size: tuple[int, ...]) -> Tensor:
    """Resample the last axes to ``size`` by nearest neighbour, which commutes with any cut."""
    have = scores.shape[scores.ndim - len(size) :]
    flipped = len(size) == 2 and have[0] != have[1] and have[0] * size[0] == have[1] * size[1]
    if flipped or (have != size and sorted(have) == sorted(size)):
        raise ValueError(
            f"Scores of size {tuple(have)} look transposed beside labels of size {tuple(size)}."
        )
    return resample(scores, size)


def resample(scores: Tensor, size: tuple[int, ...]) -> Tensor:
    """Each new pixel takes the old one that its centre falls in."""
    for axis, new in enumerate(size, start=scores.ndim - len(size)):
        if (old := scores.shape[axis]) != new:
            at = nearest(torch.arange(new, device=scores.device), new, old)
            scores = scores.index_select(axis, at)
    return scores


def not_void(targets: Tensor, ignore_index: int | None) -> Tensor:
    # A narrow integer type would wrap −100 around to another value.
    integral = not targets.is_floating_point() and targets.dtype != torch.bool
    fits = not integral or (
        ignore_index is not None
        and torch.iinfo(targets.dtype).min <= ignore_index <= torch.iinfo(targets.dtype).max
    )
    if ignore_index is None or not fits:
        return torch.ones((), dtype=torch.bool, device=targets.device)
    return differs(targets, ignore_index)
