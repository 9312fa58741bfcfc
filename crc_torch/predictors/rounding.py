"""A threshold from 8- or 16-bit probabilities, where it meets the floats that they stand for.

Every float from (k − ½) / 255 up was saved as k / 255, and counted as found at that threshold. So
the stored threshold stays k / 255, and floats are cut as if they had been saved in the same way.
"""

import torch
from torch import Tensor

from .task import Task

LEVELS = (255, 65535)
_CONTINUOUS = 2**24
_SAMPLE = 4096


def levels_of(probabilities: Tensor) -> Tensor:
    """0-d: the least of 0, :data:`LEVELS` and a larger number that explains a sample of the values.

    Values such as 0, 1 and 0.2 are multiples of 1 / 255 in any data, and give 0.
    """
    values = (probabilities if probabilities.is_contiguous() else probabilities[:1]).reshape(-1)
    levels = _levels(values[:: len(values) // _SAMPLE | 1])
    if len(values) < _SAMPLE or (levels.is_cpu and levels):
        return levels
    # The sample of a sparse map can be all zeros, where the peaks of short runs are not.
    return levels.maximum(_levels(values[: len(values) // 32 * 32].view(-1, 32).amax(1)))


def _levels(values: Tensor) -> Tensor:
    scaled = values * 65535
    whole = scaled.round()
    off = ((scaled - whole).abs() > 3e-7 * whole).any()
    if off.is_cpu and off:
        return torch.tensor(_CONTINUOUS)
    fine, telling = (whole.int() % 257).any(), (whole.int() % (257 * 17)).any()
    return torch.where(off, _CONTINUOUS, torch.where(fine, 65535, 255 * telling))


def lowers_threshold(task: Task) -> bool:
    """Whether :func:`lowered` has the effect of :func:`rounded`, at no cost in prediction."""
    return task.pointwise and task.transform is None


def lowered(thresholds: Tensor, levels: int) -> Tensor:
    """Thresholds that keep the same multiples of 1 / ``levels``, and all that rounds to them."""
    steps = (torch.arange(levels + 1, dtype=torch.float64) / levels).to(thresholds.dtype)
    first = torch.searchsorted(steps, thresholds)
    # The margin is for the rounding of whoever multiplied by ``levels``.
    return torch.minimum(thresholds, ((first - 0.51) / levels).to(thresholds.dtype))


def rounded(probabilities: Tensor, levels: int) -> Tensor:
    """The nearest multiples of 1 / ``levels``. Those that already are stay bit for bit."""
    scaled = probabilities * levels
    whole = (scaled + 0.5).floor()
    return torch.where((scaled - whole).abs() > 3e-7 * whole, whole / levels, probabilities)
