"""The confidence interval that ``evaluate`` prints."""

import math

import numpy as np
import pytest

from crc_torch.guarantees.interval import mean_interval

DRAWS = {
    "rare": (lambda rng, n: rng.random(n) < 0.03, 0.03),
    "even": (lambda rng, n: rng.random(n), 0.5),
    "skewed": (lambda rng, n: rng.beta(0.2, 1.8, n), 0.1),
}


@pytest.mark.parametrize("n", [5, 100, 3000])
@pytest.mark.parametrize("kind", DRAWS)
def test_the_interval_covers_the_risk_and_is_under_twice_as_wide_as_students(kind, n):
    (draw, mean), rng = DRAWS[kind], np.random.default_rng(0)
    samples = [4.0 * draw(rng, n) for _ in range(200 if n < 1000 else 20)]
    low, high = np.array([mean_interval(losses, 4, 0.05) for losses in samples]).T
    assert ((low <= 4 * mean) & (4 * mean <= high)).mean() >= 0.95
    if n > 1000:
        assert 1 < (high - low).mean() / (2 * 1.96 * np.std(samples) / n**0.5) < 2


def wealth(losses, mean):
    """The average wealth of five bettors who each start with 1. That many bet on 64 losses."""
    stakes = [0.9, 0.45, 0.225, 0.1125, 0.05625]
    return np.mean([math.prod(1 + stake * (x / mean - 1) for x in losses) for stake in stakes])


@pytest.mark.parametrize("delta", [0.01, 0.2])
def test_each_end_spends_half_of_delta(delta):
    """The wealth at the true mean averages 1, so it reaches 2 / δ with chance at most δ / 2."""
    losses = np.random.default_rng(0).beta(1, 3, 64)
    low, high = mean_interval(losses, 1, delta)
    for at_the_end in (wealth(losses, low), wealth(1 - losses, 1 - high)):
        assert 2 / delta <= at_the_end < 2.001 / delta
