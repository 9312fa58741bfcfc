"""A threshold from 8- or 16-bit probabilities, where it meets the floats that they stand for.

Every float from (k − ½) / 255 up was saved as k / 255, and counted as found at that threshold. So
the stored threshold stays k / 255, and floats are cut as if they had been saved in the same way.
"""

import torch
from torch import Tensor

from ..tensors import move
from .task import Task

LEVELS = (255, 65535)
_CONTINUOUS = 2**24
_SAMPLE = 4096
_RUN = 32
# The relative error of a float32 that stands for a fraction.
_ROUNDING = 3e-7
# A value that is no multiple of 1 / 15 shows that there are at least 255 levels, and so on.
_DENOMINATORS = torch.tensor([15, *LEVELS], dtype=torch.float64, device="cpu")
_LEVELS_SHOWN = torch.tensor([*LEVELS, _CONTINUOUS], device="cpu")


def levels_of(probabilities: Tensor) -> Tensor:
    """Find the least of 0, :data:`LEVELS` and a larger number that explains a sample of the values.

    Values such as 0, 1 and 0.2 are multiples of 1 / 255 in any data, and give 0. The result is 0-d.
    """
    values = (probabilities if probabilities.is_contiguous() else probabilities[:1]).reshape(-1)
    sample = values[:: len(values) // _SAMPLE | 1]
    if len(values) < _SAMPLE:
        return _levels(sample)
    if values.is_cpu and (levels := _levels(sample)):
        return levels
    # The sample of a sparse map can be all zeros, where the peaks of short runs are not.
    peaks = values[: len(values) // _RUN * _RUN].view(-1, _RUN).amax(1)
    return _levels(torch.cat([sample, peaks]))


def _levels(values: Tensor) -> Tensor:
    if not len(values):
        return torch.tensor(0)
    below, above = (
        move((_DENOMINATORS * (1 + error)).to(values.dtype), values.device)[:, None] * values
        for error in (-_ROUNDING, _ROUNDING)
    )
    # For a multiple, there is a whole number between the two.
    is_no_multiple = above.floor() < below
    return (is_no_multiple * move(_LEVELS_SHOWN, values.device)[:, None]).amax()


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
    return torch.where((scaled - whole).abs() > _ROUNDING * whole, whole / levels, probabilities)
