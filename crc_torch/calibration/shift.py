"""Covariate shift: one λ̂(x) for each test point, and weights estimated from features."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors import as_tensor, wide
from .checks import ROUNDING, check_table, check_weights
from .guarantees import Guarantee
from .result import ShiftedCalibration, announce
from .rule import Goal, Totals, conformal, envelope


@dataclass(frozen=True)
class CovariateShift(Guarantee):
    """E[L] ≤ α on inputs from another distribution, with labels given inputs unchanged.

    ``weights`` takes the same arguments as the model and returns w(x) for each example: the
    ratio of test to calibration density, up to a constant.
    """

    weights: Callable[..., Any]
    rule = "covariate-shift"
    needed_in_use = True

    def __post_init__(self) -> None:
        if not callable(self.weights):
            raise ValueError("weights must be a function from the model's inputs to w(x).")

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> ShiftedCalibration:
        return _shifted(table, lambdas, goal, weights)


def calibrate_shifted(
    losses: Any, lambdas: Any, *, alpha: float, weights: Any, bound: float = 1.0
) -> ShiftedCalibration:
    """λ̂(x), the smallest λ with (Σ wᵢ Lᵢ(λ) + w(x)·B) / (Σ wᵢ + w(x)) ≤ α (Proposition 2).

    ``weights`` is (n,). Ask the result's ``lambda_at`` for the test points, on the same scale.
    """
    goal = Goal(alpha, bound)
    result = _shifted(*check_table(losses, lambdas, goal.bound), goal, weights)
    announce(result)
    return result


def _shifted(table: Tensor, lambdas: np.ndarray, goal: Goal, given: Any) -> ShiftedCalibration:
    weights = check_weights(given, len(table)).to(table.device)
    totals, size = Totals.of(table, weights), effective_n(weights)
    typical = totals.weight / size  # the mean of w(x) over the test distribution
    guarantee = goal.promise("new examples from the shifted distribution") + (
        " This is exact for the true weights, and only approximate for estimated ones."
        f" The effective sample size is {size:.1f}."
    )
    remedy = weights_needed(totals, typical)
    result = conformal(totals, lambdas, goal, unseen=typical, guarantee=guarantee, remedy=remedy)

    # The inequality, solved for w(x): each λ serves test points up to some weight.
    level = goal.alpha * (1 + ROUNDING)
    limits = ((level * totals.weight - envelope(totals.sums)) / (goal.bound - level)).numpy()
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


def estimate_weights(
    calibration_features: Any, test_features: Any, *, classifier: Any = None
) -> Callable[[Any], Tensor]:
    """Learn w(x) as the odds that a classifier gives to x being a test point.

    Features are (n, d) and need no labels. ``classifier`` is anything with scikit-learn's ``fit``
    and ``predict_proba``; the default is logistic regression. Returns the function from features
    to weights. A guarantee that rests on estimated weights is approximate.
    """
    old, new = _features(calibration_features).cpu(), _features(test_features).cpu()
    if old.shape[1] != new.shape[1] or not len(old) or not len(new):
        raise ValueError(
            "Calibration and test features must be non-empty and of one width; got "
            f"{tuple(old.shape)} and {tuple(new.shape)}."
        )
    features = torch.cat([old, new])
    if not features.isfinite().all():
        raise ValueError("The features hold NaN or an infinity.")
    is_test = (torch.arange(len(features)) >= len(old)).double()
    prior = len(old) / len(new)

    if classifier is None:
        mean, spread = features.mean(0), features.std(0).clamp_min(1e-12)
        *slopes, intercept = _logistic_regression((features - mean) / spread, is_test).tolist()
        return _LogisticOdds(mean, torch.tensor(slopes).double() / spread, intercept, prior)

    classifier.fit(features.numpy(), is_test.long().numpy())

    def odds(x: Any) -> Tensor:
        chance = torch.as_tensor(classifier.predict_proba(_features(x).cpu().numpy())[:, 1])
        return prior * chance.double() / (1 - chance.double()).clamp_min(1e-12)

    return odds


@dataclass(frozen=True)
class _LogisticOdds:
    mean: Tensor
    slopes: Tensor
    intercept: float
    prior: float

    def __call__(self, features: Any) -> Tensor:
        x = _features(features)
        logits = (x - self.mean.to(x.device)) @ self.slopes.to(x.device) + self.intercept
        return self.prior * logits.exp()


def _features(values: Any) -> Tensor:
    features = wide(as_tensor(values, "features"))
    return features[:, None] if features.ndim == 1 else features.flatten(1)


def _logistic_regression(features: Tensor, labels: Tensor) -> Tensor:
    """Newton's method. A unit ridge on the slopes keeps separable samples finite."""
    x = torch.cat([features, features.new_ones(len(features), 1)], dim=1)
    ridge = torch.diag(torch.tensor([1.0] * features.shape[1] + [1e-9], dtype=x.dtype))
    beta = x.new_zeros(x.shape[1])
    for _ in range(100):
        p = torch.sigmoid(x @ beta)
        curvature = (x.T * (p * (1 - p))) @ x + ridge
        step = torch.linalg.solve(curvature, x.T @ (labels - p) - ridge @ beta)
        beta = beta + step
        if step.abs().max() < 1e-9:
            break
    return beta
