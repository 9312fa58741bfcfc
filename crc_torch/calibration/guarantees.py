"""What a predictor can promise. Each guarantee is a rule from a loss table to λ̂."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from .checks import ROUNDING, check_number
from .grid import Grid
from .result import Calibration
from .rule import Goal, Totals, conformal
from .steps import Steps


class Guarantee:
    """The base of every ``guarantee=`` object, and the default: E[L] ≤ α."""

    rule: ClassVar[str] = "mean"
    # Whether the rule accepts every λ above one that it accepts, so that a search can find λ̂.
    # If not, its grid must be fixed before the data is seen.
    searchable: bool = True
    # Whether forward or evaluate depends on this object, and not only on the threshold.
    needed_in_use: ClassVar[bool] = False

    def losses(self, steps: Steps, grid: Grid) -> Tensor:
        """The controlled loss of one batch: float64 (n, classes, m), NaN where there is none."""
        return steps.table(grid)

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> Calibration:
        """Choose λ̂ from a checked float64 (n, m) table."""
        return conformal(Totals.of(table), lambdas, goal)


def exceeds(losses: Tensor, alpha: float) -> Tensor:
    """Which losses lie above ``alpha`` by more than rounding."""
    return losses > alpha * (1 + ROUNDING)


@dataclass(frozen=True, kw_only=True)
class Quantile(Guarantee):
    """At least the share ``beta`` of new examples have a loss of at most α."""

    beta: float
    rule = "quantile"

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", check_number("beta", self.beta))

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> Calibration:
        above = Totals.of(exceeds(table, goal.alpha).double())
        # 1 − β inherits the rounding of β, which is large beside a small difference.
        inner = conformal(above, lambdas, Goal(min(1 - self.beta + 2**-53, 1 - 2**-53)))
        totals, n = Totals.of(table), len(table)
        guarantee = (
            f"On at least {self.beta * 100:g}% of new examples like the calibration ones, "
            f"{goal.loss} is at most {goal.alpha:g}. That share is an average over calibration "
            "sets, so one test set may come out below it."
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


@dataclass(frozen=True)
class Adversarial(Guarantee):
    """The expected worst loss over an input and each of its ``perturbations`` is at most α.

    A perturbation maps a batch's ``(inputs, targets)`` to new inputs, and may use gradients.
    """

    perturbations: Sequence[Callable[[Any, Any], Any]]
    rule = "adversarial"

    def __post_init__(self) -> None:
        if callable(self.perturbations) or not self.perturbations:
            raise ValueError("perturbations must be a non-empty list of functions.")

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> Calibration:
        return worst_case(table, lambdas, goal)


def worst_case(table: Tensor, lambdas: np.ndarray, goal: Goal) -> Calibration:
    """The plain rule on a table that already holds each example's worst loss."""
    guarantee = goal.promise("new examples, each under the worst of the given perturbations") + (
        " A search that only approximates the worst case gives no guarantee against the true one."
    )
    result = conformal(Totals.of(table), lambdas, goal, guarantee=guarantee)
    return replace(result, rule=Adversarial.rule)
