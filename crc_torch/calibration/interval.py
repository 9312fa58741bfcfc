"""A confidence interval for the mean of bounded losses, valid at any n.

It inverts bets on the mean, as Waudby-Smith and Ramdas (2024) do. Each bet is constant, and their
wealth is averaged, so the order of the losses does not matter.
"""

import math

import numpy as np

_BINS = 2048


def mean_interval(losses: np.ndarray, bound: float, delta: float) -> tuple[float, float]:
    """Holds the mean of i.i.d. ``losses`` in [0, ``bound``] with probability 1 − ``delta``."""
    unit = np.clip(losses / bound, 0, 1)
    return bound * _lowest(unit, delta / 2), bound * (1 - _lowest(1 - unit, delta / 2))


def _lowest(losses: np.ndarray, delta: float) -> float:
    """The means below this are rejected: betting on more would have won 1 / ``delta``."""
    mean = float(losses.mean())
    if not mean:
        return 0.0
    if len(losses) > _BINS:  # rounding down can only widen the interval
        losses = np.floor(losses * 16 * _BINS) / (16 * _BINS)
    values, counts = np.unique(losses, return_counts=True)
    # Each stakes a share of its wealth. The best share falls as 1 / √n.
    stakes = 0.9 * 0.5 ** np.arange(2 + math.log2(len(losses)) / 2)[:, None]
    low, high = 0.0, mean
    for _ in range(20):
        middle = (low + high) / 2
        wealth = np.log1p(stakes * (values / middle - 1)) @ counts
        rejected = np.logaddexp.reduce(wealth) >= math.log(len(stakes) / delta)
        low, high = (middle, high) if rejected else (low, middle)
    return low
