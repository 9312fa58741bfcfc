"""A confidence interval for the mean of bounded losses, which is valid at any n.

A mean is ruled out if betting that the losses are larger would have won too much, as in
Waudby-Smith and Ramdas (2024). Each bettor stakes a constant share of their wealth, and the wealth
of several bettors is averaged, so the order of the losses does not matter.
"""

import math

import numpy as np

# More losses than this are rounded down to multiples of _RESOLUTION, so that many coincide.
_MANY_LOSSES = 2**11
_RESOLUTION = 2**-15


def mean_interval(losses: np.ndarray, bound: float, delta: float) -> tuple[float, float]:
    """Return an interval that holds the mean with probability at least 1 − ``delta``.

    Args:
        losses: (n,), i.i.d. and in [0, ``bound``].
    """
    scaled = np.clip(losses / bound, 0, 1)
    # Each end of the interval may fail with probability δ / 2.
    lower = _lower_bound(scaled, delta / 2)
    upper = 1 - _lower_bound(1 - scaled, delta / 2)
    return bound * lower, bound * upper


def _lower_bound(losses: np.ndarray, delta: float) -> float:
    """Return the largest mean against which the bets would have multiplied the wealth by 1 / δ."""
    sample_mean = float(losses.mean())
    if not sample_mean:
        return 0.0
    if len(losses) > _MANY_LOSSES:  # rounding down can only widen the interval
        losses = np.floor(losses / _RESOLUTION) * _RESOLUTION
    values, counts = np.unique(losses, return_counts=True)
    # The best stake falls as 1 / √n, so the bettors' stakes halve from 0.9 down to about that size.
    stakes = 0.9 * 0.5 ** np.arange(2 + math.log2(len(losses)) / 2)[:, None]

    # Bisect between a mean that is ruled out and one that is not.
    ruled_out = 0.0
    plausible = sample_mean
    for _ in range(20):
        mean = (ruled_out + plausible) / 2
        log_wealth = np.log1p(stakes * (values / mean - 1)) @ counts
        if np.logaddexp.reduce(log_wealth) >= math.log(len(stakes) / delta):
            ruled_out = mean
        else:
            plausible = mean
    return ruled_out
