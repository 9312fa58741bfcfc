"""Quantile risk control (Section 4.2, Proposition 4)."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..calibration.checks import (
    check_number,
    exceeds,
)
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration, announce
from ..calibration.rows import Ids
from ..calibration.rule import (
    Goal,
    Totals,
    conformal,
)
from ..tensors import Array


@dataclass(frozen=True, kw_only=True)
class Quantile(Guarantee):
    """At least the share ``beta`` of new examples have a loss of at most α.

    Args:
        beta: The share of new examples whose loss is at most α.

    >>> data = [(torch.arange(100.0), torch.ones(100))]  # one logit each, and its label
    >>> guarantee = crc.Quantile(beta=0.8)
    >>> crc.MultilabelPredictor(alpha=0.1, guarantee=guarantee).calibrate(data).threshold
    19.0
    """

    beta: float
    rule = "quantile"

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", check_number("beta", self.beta))

    def terms(self) -> dict[str, float]:
        return {"beta": self.beta}

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> Calibration:
        above = Totals.of(exceeds(table, goal.alpha).double())
        # 1 − β inherits the rounding of β, which is large beside a small difference.
        inner = conformal(above, lambdas, Goal(min(1 - self.beta + 2**-53, 1 - 2**-53)))
        totals, n = Totals.of(table), len(table)
        share = f"at least {self.beta * 100:g}% of"
        subject = f"On {share} new examples like the calibration ones"
        if goal.cluster is not None:
            subject = f"For a new {goal.cluster} like the calibration ones, in {share} cases"
        guarantee = (
            f"{subject}, {goal.claim}. That share is an average over calibration sets, so one test "
            "set may come out below it."
        )
        stuck = f"even the largest sets leave {above.risk(-1):.2%} of examples above α"
        reason = caution = None
        if not inner.feasible:
            room = 1 - self.beta - above.risk(-1)
            needed = np.ceil(self.beta / room * (1 - 1e-12)) if room > 1e-12 else None
            cause = stuck if needed is None else f"it needs at least n = {needed:.0f} examples"
            reason = (
                f"β = {self.beta:g} at α = {goal.alpha:g} is out of reach with n = {n}: {cause}. "
                f"The highest β that these examples can reach is "
                f"{(1 - above.risk(-1)) * n / (n + 1):.6f}."
            )
        elif above.last_max:
            guarantee += (
                f" It holds only where calibration is all but sure to be feasible: {stuck}."
            )
            caution = inner.caution and (
                f"β = {self.beta:g} is within three standard errors of the highest reachable β: "
                f"{stuck}. Lower β, raise α or add examples."
            )
        return replace(
            inner,
            alpha=goal.alpha,
            bound=goal.bound,
            empirical_risk=totals.risk(int(np.searchsorted(lambdas, inner.lambda_hat or 0.0))),
            floor=totals.risk(-1),
            reason=reason,
            caution=caution,
            guarantee=guarantee,
            rule=self.rule,
            details={"beta": self.beta, "share_above": inner.empirical_risk},
        )


def calibrate_quantile(
    losses: Array,
    lambdas: Array,
    *,
    alpha: float,
    beta: float,
    bound: float = 1.0,
    clusters: Ids | None = None,
) -> Calibration:
    """Control the β-quantile: P(L(λ̂) ≤ α) ≥ β, by the plain rule on 1{L > α} at level 1 − β.

    Args:
        losses: (n, m): each example's loss at each λ.
        lambdas: (m,), ascending and fixed before the data is seen.
        alpha: The loss that is to be kept.
        beta: The share of new examples whose loss is at most α.
        bound: B, the largest loss that any example can have.
        clusters: An id for each row. The rule then counts each cluster's mean loss as one row.

    >>> losses, lambdas = [[1, 0, 0]] * 98 + [[1, 1, 0]], [0.0, 0.5, 1.0]
    >>> crc.calibrate_quantile(losses, lambdas, alpha=0.1, beta=0.9).lambda_hat
    0.5
    """
    return announce(Quantile(beta=beta).on_table(losses, lambdas, Goal(alpha, bound), clusters))
