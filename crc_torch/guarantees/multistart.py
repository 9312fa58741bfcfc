"""Fixed-sequence testing from several starting points (Angelopoulos et al. 2021, Section 2.3).

It serves guarantees about the examples that a threshold accepts. The strictest thresholds accept
too few examples to pass any test, so a single sequence from the top would stop at once.

The walk goes through the thresholds from the strictest on. It carries a budget, which gains a share
of δ at each starting point. A threshold passes if its p-value is within the budget, and a failure
sets the budget to 0.

Proof. Call a threshold bad if its true error is above α. Before the walk first passes a bad
threshold, it has failed at every earlier bad one. So its budget is at most the shares gained since
the previous bad threshold, which is a number that does not depend on the tested examples. A valid
p-value is within it with at most that chance. These numbers sum to at most δ.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

_MOST_EVEN_STARTS = 12

# The starting points of front_loaded_shares. These values were chosen on the data sets of the
# manual's comparison. They affect only how much is accepted, and never the guarantee.
_FIRST_START_MULTIPLE = 4
_LATEST_FIRST_START = 0.5
_GROWTH = 1.5
_DECAY = 0.25
_EVEN_PART = 0.2


class Walk(NamedTuple):
    """What was found at each of some thresholds, from the strictest on.

    Attributes:
        n: The number of examples that were tested.
        accepted: How many of them each threshold accepts.
        errors: The sum of the losses of those.
        p_values: For the hypothesis that the true error among the accepted is above α.
        shares: The share of δ that the budget gains at each threshold.
    """

    n: int
    accepted: Sequence[float]
    errors: Sequence[float]
    p_values: Sequence[float]
    shares: Sequence[float]

    def passed(self) -> list[bool]:
        """Say which thresholds pass."""
        passed = []
        budget = 0.0
        for p_value, share in zip(self.p_values, self.shares, strict=True):
            budget += share
            passed.append(budget > 0 and p_value <= budget)
            if not passed[-1]:
                budget = 0.0
        return passed

    def last_passed(self) -> int | None:
        """Return the index of the threshold to deploy, or None if none passes."""
        return max((i for i, passed in enumerate(self.passed()) if passed), default=None)

    def details(self, index: int | None) -> dict[str, float | str]:
        """Return what a result stores of the walk, if it deploys the threshold ``index``."""
        return {
            "method": "multi-start",
            "n_thresholds": len(self.shares),
            "n_tested": self.n,
            "n_accepted": 0 if index is None else round(self.accepted[index]),
        }

    def why_none_passed(self, n_all: int, alpha: float, delta: float, noun: str) -> str:
        """Explain the failure, and estimate how many examples would be needed.

        Args:
            n_all: The number of calibration examples, with any that were not tested.
            noun: What is accepted, in the plural.
        """
        level = max(self.shares)
        fewest = fewest_to_pass(alpha, level)
        if self.n < fewest:
            needed = math.ceil(fewest * max(1, n_all / max(1, self.n)))
            return f"Even with no error at all, it takes about {needed} examples."

        rates = [
            (accepted, errors / accepted)
            for accepted, errors in zip(self.accepted, self.errors, strict=True)
            if accepted
        ]
        # A few examples may be right by luck, which says little about a larger calibration set.
        promising = [(m, rate) for m, rate in rates if rate < alpha and m >= 1 / alpha]
        if not promising:
            return (
                f"Wherever at least {math.ceil(1 / alpha)} {noun} are accepted, α or more of them "
                f"are wrong. It takes at least {fewest} accepted with no error, so more examples "
                "are unlikely to help. Raise α, or find a better model or confidence."
            )
        first_start = next(i for i, share in enumerate(self.shares) if share > 0)
        if min(self.p_values[:first_start], default=1.0) <= level:
            return (
                "The test must start at a threshold that is fixed beforehand. That one accepts "
                f"{self.accepted[first_start]:.0f} {noun}, and has too many errors. Stricter ones "
                "look good, but were not tested. With a larger δ or more examples, the test starts "
                "at a stricter one."
            )
        factors = [(_examples_to_pass(rate, alpha, level) / m, m, rate) for m, rate in promising]
        factor, accepted, rate = min(factors)
        estimate = float(f"{max(factor, 1.5) * n_all:.2g}")
        return (
            f"At the most promising threshold, {rate:.1%} of {accepted:.0f} accepted {noun} are "
            f"wrong, which is too little evidence at δ = {delta:g}. If that error is the true one, "
            f"it takes roughly {estimate:,.0f} examples."
        )


def fewest_to_pass(alpha: float, level: float) -> int:
    """Return how many accepted examples, all of them right, have a p-value within ``level``."""
    return math.ceil(math.log(level) / math.log1p(-alpha))


def even_shares(n_thresholds: int, delta: float) -> list[float]:
    """Split δ equally over at most 12 evenly spaced starting points. The first is the strictest."""
    n_starts = min(n_thresholds, _MOST_EVEN_STARTS)
    shares = [0.0] * n_thresholds
    for start in range(n_starts):
        shares[round(start * (n_thresholds - 1) / max(1, n_starts - 1))] += delta / n_starts
    return shares


def front_loaded_shares(n_thresholds: int, n: int, alpha: float, delta: float) -> list[float]:
    """Split δ over thresholds of which the i-th accepts about (i + 1) / ``n_thresholds`` of n.

    The first starting point accepts enough examples to pass with a few errors among them, and gets
    most of δ. Each later one accepts half as many again, and the last accepts all.
    """
    least = fewest_to_pass(alpha, delta / 2) / max(1, n)
    first = min(_FIRST_START_MULTIPLE * least, max(_LATEST_FIRST_START, 1.2 * least))
    coverages = []
    coverage = max(first, 1 / n_thresholds)
    while coverage < 1:
        coverages.append(coverage)
        coverage *= _GROWTH
    coverages.append(1.0)

    decaying = [_DECAY**start for start in range(len(coverages))]
    shares = [0.0] * n_thresholds
    for coverage, weight in zip(coverages, decaying, strict=True):
        part = (1 - _EVEN_PART) * weight / sum(decaying) + _EVEN_PART / len(coverages)
        shares[math.ceil(coverage * n_thresholds - 1e-9) - 1] += part * delta
    return shares


def _examples_to_pass(rate: float, alpha: float, level: float) -> float:
    """Estimate how many accepted examples with this error ``rate`` pass four tests in five."""
    normal = NormalDist()
    margin = normal.inv_cdf(1 - level) * math.sqrt(alpha * (1 - alpha))
    margin += normal.inv_cdf(0.8) * math.sqrt(rate * (1 - rate))
    return max((margin / (alpha - rate)) ** 2, fewest_to_pass(alpha, level))
