"""Risk control under a shift of the inputs (Section 4.1, Proposition 2)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..calibration.checks import (
    ROUNDING,
    check_number,
    check_table,
    check_weights,
)
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration, announce
from ..calibration.rows import Rows
from ..calibration.rule import (
    Goal,
    Totals,
    conformal,
    envelope,
)
from ..tensors import Array, as_tensor, move, wide


class ShiftedCalibration(Calibration, rules=["covariate-shift"]):
    """A result under covariate shift. ``lambda_hat`` is for a test point of typical weight."""

    def lambda_at(self, weights: Array) -> Tensor:
        """λ̂(x), in float64, for test points of weights w(x); λ_max where none meets the bound."""
        weights = wide(as_tensor(weights, "weights"))
        if not (weights >= 0).all():
            raise ValueError("Test weights must not be negative or NaN.")
        limits, lambdas = (weights.new_tensor(self.details[k]) for k in ("limits", "lambdas"))
        return lambdas[torch.searchsorted(limits, weights.contiguous())]


@dataclass(frozen=True)
class CovariateShift(Guarantee):
    """E[L] ≤ α on inputs from another distribution, with labels given inputs unchanged.

    Args:
        weights: Takes the same arguments as the model and returns (n,) values of w(x): the ratio of
            test to calibration density, up to a constant.

    >>> data = [(torch.arange(100.0), torch.ones(100))]  # one logit each, and its label
    >>> guarantee = crc.CovariateShift(lambda x: 1 + (x < 50))  # low scores will be twice as common
    >>> predictor = crc.MultilabelPredictor(alpha=0.1, guarantee=guarantee)
    >>> _ = predictor.calibrate(data)
    >>> predictor(torch.tensor([5.0, 6.0])).tolist()
    [False, True]
    """

    weights: Callable[..., Array]
    rule = "covariate-shift"
    condition = ", but shifted as the weights say"
    needed_in_use = True
    per_example = True

    def __post_init__(self) -> None:
        if not callable(self.weights):
            raise ValueError("weights must be a function from the model's inputs to w(x).")

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> ShiftedCalibration:
        assert weights is not None
        if not len(table):  # a group with nothing to find
            result = conformal(Totals.of(table), lambdas, goal)
            details = {"effective_n": 0.0, "limits": [math.inf], "lambdas": [float(lambdas[-1])]}
            return ShiftedCalibration(**vars(replace(result, rule=self.rule, details=details)))
        return _shifted(table, lambdas, goal, weights)

    def check_rows(self, rows: Rows) -> None:
        if rows.clusters is not None:
            raise ValueError(
                "Covariate shift cannot be combined with clusters: its weights are density ratios "
                "of single inputs, and say nothing of how likely a whole cluster is."
            )

    def weigh(self, run: Callable[[Callable[..., Array]], Array]) -> Tensor:
        return wide(as_tensor(run(self.weights), "The weights")).reshape(-1)

    def cuts(self, result: Calibration) -> list[Tensor]:
        return [
            torch.tensor(result.details[k], dtype=torch.float64) for k in ("thresholds", "limits")
        ]

    def threshold(self, cuts: Sequence[Tensor], weights: Tensor | None) -> Tensor:
        assert weights is not None
        thresholds, limits = (move(values, weights.device) for values in cuts)
        # A weight that makes no sense gets the set of everything.
        weights = weights.where(weights >= 0, torch.inf).contiguous()
        if torch.compiler.is_compiling():  # ONNX has no searchsorted
            return thresholds[(limits < weights[:, None]).sum(1), None]
        return thresholds[torch.searchsorted(limits, weights), None]


def calibrate_shifted(
    losses: Array, lambdas: Array, *, alpha: float, weights: Array, bound: float = 1.0
) -> ShiftedCalibration:
    """λ̂(x), the smallest λ with (Σ wᵢ Lᵢ(λ) + w(x)·B) / (Σ wᵢ + w(x)) ≤ α (Proposition 2).

    Args:
        losses: (n, m): each example's loss at each λ.
        lambdas: (m,), ascending and fixed before the data is seen.
        alpha: The risk to promise.
        weights: (n,). Ask the result's ``lambda_at`` for the test points, on the same scale.
        bound: B, the largest loss that any example can have.

    >>> losses, lambdas = [[1, 0, 0]] * 98 + [[1, 1, 0]], [0.0, 0.5, 1.0]
    >>> result = crc.calibrate_shifted(losses, lambdas, alpha=0.1, weights=[1] * 99)
    >>> result.lambda_at([1, 50]).tolist()
    [0.5, 1.0]
    """
    goal = Goal(alpha, bound)
    result = _shifted(*check_table(losses, lambdas, goal.bound), goal, weights)
    announce(result)
    return result


def calibrate_weighted(
    losses: Array,
    lambdas: Array,
    *,
    alpha: float,
    weights: Array,
    max_weight: float,
    bound: float = 1.0,
) -> Calibration:
    """The smallest λ with (Σ wᵢ Lᵢ(λ) + W·B) / (Σ wᵢ + W) ≤ α, where W is ``max_weight``.

    Args:
        losses: (n, m): each example's loss at each λ.
        lambdas: (m,), ascending and fixed before the data is seen.
        alpha: The risk to promise.
        weights: (n,): a density ratio known up to a constant, or weights fixed beforehand for
            drifting data.
        max_weight: Bounds the weight of any example, on the same scale.
        bound: B, the largest loss that any example can have.

    >>> losses, lambdas = [[1, 0, 0]] * 98 + [[1, 1, 0]], [0.0, 0.5, 1.0]
    >>> weighted = {"weights": [1] * 99, "max_weight": 2}
    >>> crc.calibrate_weighted(losses, lambdas, alpha=0.1, **weighted).lambda_hat
    0.5
    """
    goal = Goal(alpha, bound)
    table, grid = check_table(losses, lambdas, goal.bound)
    limit = check_number("max_weight", max_weight, math.inf)
    given = as_tensor(weights, "weights")
    values = check_weights(given, len(table)).to(table.device)
    if (given > limit).any():
        i = int(values.argmax())
        raise ValueError(f"weights[{i}] is {values[i]:g}, above max_weight={limit:g}.")
    guarantee = (
        goal.promise("new examples from the distribution that the weights describe")
        + " For weights fixed beforehand on drifting data, add the term of drift_bounds."
    )
    totals, size = Totals.of(table, values / limit), effective_n(values)
    remedy = weights_needed(totals, 1)
    result = conformal(totals, grid, goal, guarantee=guarantee, remedy=remedy, effective_n=size)
    return announce(replace(result, rule="weighted", details={"effective_n": size}))


def _shifted(table: Tensor, lambdas: np.ndarray, goal: Goal, given: Array) -> ShiftedCalibration:
    weights = check_weights(given, len(table)).to(table.device)
    totals, size = Totals.of(table, weights), effective_n(weights)
    typical = totals.weight / size  # the mean of w(x) over the test distribution
    guarantee = goal.promise("new examples from the shifted distribution") + (
        " This is exact for the true weights, and only approximate for estimated ones."
        f" The effective sample size is {size:.1f}."
    )
    remedy = weights_needed(totals, typical)
    result = conformal(
        totals, lambdas, goal, unseen=typical, guarantee=guarantee, remedy=remedy, effective_n=size
    )

    # The inequality, solved for w(x): each λ serves test points up to some weight.
    level = goal.alpha * (1 + ROUNDING)
    sums = envelope(torch.from_numpy(totals.sums)).numpy()
    limits = (level * totals.weight - sums) / (goal.bound - level)
    limits[-1] = math.inf
    useful = (limits >= 0) & (np.diff(limits, prepend=-1) > 0)
    details = {
        "effective_n": size,
        "limits": limits[useful].tolist(),
        "lambdas": lambdas[useful].tolist(),
    }
    return ShiftedCalibration(**vars(replace(result, rule=CovariateShift.rule, details=details)))


def effective_n(weights: Tensor) -> float:
    """Kish's effective sample size, (Σ w)² / Σ w²."""
    weights = weights / weights.max()
    return (weights.sum().square() / weights.square().sum()).item()


def weights_needed(totals: Totals, unseen: float) -> Callable[[float], str]:
    """Words the remedy for an infeasible weighted rule."""
    return lambda share: (
        f"by their weights the examples are worth only {totals.weight / unseen:.3g} test points, "
        f"and it needs {1 / share - 1:.3g}"
    )
