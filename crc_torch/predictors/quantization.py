"""Thresholds that were calibrated on 8- or 16-bit probabilities, and are then used on floats.

An 8-bit map saves every float from (k − ½) / 255 up as k / 255, so at the threshold k / 255 all of
those counted as found. The stored threshold stays k / 255, and floats are then treated as if they
had been saved in the same way. The calibration notes the number of *levels*, 255 or 65535.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..tensors import move

if TYPE_CHECKING:
    from .task import Task

LEVELS = (255, 65535)
_CONTINUOUS = 2**24
_SAMPLE_SIZE = 4096
_RUN_LENGTH = 32
# The relative error of a float32 that stands for a fraction.
_ROUNDING = 3e-7
# A value that is no multiple of 1 / 15 shows that there are at least 255 levels, and so on.
_DENOMINATORS = torch.tensor([15, *LEVELS], dtype=torch.float64, device="cpu")
_LEVELS_SHOWN = torch.tensor([*LEVELS, _CONTINUOUS], device="cpu")


def levels_of(probabilities: Tensor) -> Tensor:
    """Return the fewest levels that explain a sample of the values, as a 0-d tensor.

    That is one of :data:`LEVELS`, or a larger number for continuous values. It is 0 if they are
    all like 0, 1 or 0.2, which are multiples of 1 / 255 in any data.
    """
    if not probabilities.is_contiguous():  # one example is cheaper to copy than all
        probabilities = probabilities[:1]
    values = probabilities.reshape(-1)
    odd_stride = len(values) // _SAMPLE_SIZE | 1
    sample = values[::odd_stride]
    if len(values) < _SAMPLE_SIZE:
        return _levels(sample)
    if values.is_cpu:  # reading the result needs no sync here, and the sample is usually enough
        levels = _levels(sample)
        if levels:
            return levels
    # A sparse map's sample can be all zeros, so add the maximum of each short run of values.
    in_whole_runs = len(values) // _RUN_LENGTH * _RUN_LENGTH
    peaks = values[:in_whole_runs].view(-1, _RUN_LENGTH).amax(1)
    return _levels(torch.cat([sample, peaks]))


def lowers_threshold(task: "Task") -> bool:
    """Say whether :func:`lowered` can stand in for :func:`rounded`, which costs more in use."""
    return task.pointwise and task.transform is None


def lowered(thresholds: Tensor, levels: int) -> Tensor:
    """Lower each threshold to admit every float that would reach it after :func:`rounded`."""
    multiples = (torch.arange(levels + 1, dtype=torch.float64) / levels).to(thresholds.dtype)
    first_kept = torch.searchsorted(multiples, thresholds)
    # A little more than a half allows for the rounding of whoever multiplied by ``levels``.
    return torch.minimum(thresholds, ((first_kept - 0.51) / levels).to(thresholds.dtype))


def rounded(probabilities: Tensor, levels: int) -> Tensor:
    """Round to multiples of 1 / ``levels``. Values that already are one stay bit for bit."""
    scaled = probabilities * levels
    nearest = (scaled + 0.5).floor()
    is_between = (scaled - nearest).abs() > _ROUNDING * nearest
    return torch.where(is_between, nearest / levels, probabilities)


def _levels(values: Tensor) -> Tensor:
    """Do as :func:`levels_of` does, on all of the 1-d ``values``."""
    if not len(values):
        return torch.tensor(0)

    def times_denominators(error: float) -> Tensor:
        factors = (_DENOMINATORS * (1 + error)).to(values.dtype)
        return move(factors, values.device)[:, None] * values

    # A value is a multiple of 1 / d if d · value is a whole number, to within _ROUNDING.
    is_no_multiple = times_denominators(_ROUNDING).floor() < times_denominators(-_ROUNDING)
    return (is_no_multiple * move(_LEVELS_SHOWN, values.device)[:, None]).amax()
