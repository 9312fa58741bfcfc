"""Long float64 sums that do not drift.

The rule must recognise a sum of losses that equals its budget, on any device. ``Tensor.sum`` adds
in pairs and is accurate enough for that. ``index_add`` and ``cumsum`` may add one value after
another, and then lose a digit for every tenfold of values.
"""

import torch
from torch import Tensor


def sum_by(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Sum the rows of ``values`` that share an ``index``, with NaN counted as 0.

    Args:
        values: float64 (rows, …).
        index: int64 (rows,), from 0 to ``size`` − 1.

    Returns:
        float64 (size, …).
    """
    if size == 1:
        return values.nansum(0, keepdim=True)
    coarse, fine = _split(values.nan_to_num(0.0))
    zeros = values.new_zeros(size, *values.shape[1:])
    return zeros.index_add(0, index, coarse) + zeros.index_add(0, index, fine)


def running_sum(values: Tensor) -> Tensor:
    """Return the cumulative sum of float64 (k,) ``values``."""
    coarse, fine = _split(values)
    return coarse.cumsum(0) + fine.cumsum(0)


def kahan_add(total: Tensor, error: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Add ``values`` to a running ``total``, and carry the rounding ``error`` to the next call."""
    corrected = values - error
    new_total = total + corrected
    return new_total, (new_total - total) - corrected


def _split(values: Tensor) -> tuple[Tensor, Tensor]:
    """Split each value into a coarse part whose sums are exact, and a tiny remainder.

    Adding a large number and taking it away again rounds a value to that number's last digit. No
    sum of such values needs more digits than the large number has.
    """
    large = 4 * torch.sum(values.abs())
    coarse = (values + large) - large
    return coarse, values - coarse
