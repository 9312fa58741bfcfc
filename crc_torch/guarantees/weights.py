"""Estimating the density ratio w(x) that covariate shift needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..tensors import Array, as_tensor, wide


class Classifier(Protocol):
    """scikit-learn's interface."""

    def fit(self, features: np.ndarray, labels: np.ndarray, /) -> object: ...

    def predict_proba(self, features: np.ndarray, /) -> np.ndarray: ...


def estimate_weights(
    calibration_features: Array, test_features: Array, *, classifier: Classifier | None = None
) -> Callable[[Array], Tensor]:
    """Learn w(x) as the odds that a classifier gives to x being a test point.

    Returns the function from features
    to weights. A guarantee that rests on estimated weights is approximate.

    Args:
        calibration_features: (n, d), which need no labels.
        test_features: (n′, d), likewise.
        classifier: Anything with scikit-learn's ``fit`` and ``predict_proba``. The default is
            logistic regression.

    >>> weigh = crc.estimate_weights(torch.randn(200, 1), torch.randn(200, 1) + 1)
    >>> low, high = weigh(torch.tensor([[-1.0], [2.0]]))
    >>> bool(low < high)
    True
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

    def odds(x: Array) -> Tensor:
        chance = torch.as_tensor(classifier.predict_proba(_features(x).cpu().numpy())[:, 1])
        return prior * chance.double() / (1 - chance.double()).clamp_min(1e-12)

    return odds


@dataclass(frozen=True)
class _LogisticOdds:
    mean: Tensor
    slopes: Tensor
    intercept: float
    prior: float

    def __call__(self, features: Array) -> Tensor:
        x = _features(features)
        logits = (x - self.mean.to(x.device)) @ self.slopes.to(x.device) + self.intercept
        return self.prior * logits.exp()


def _features(values: Array) -> Tensor:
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
