"""Estimating the density ratio w(x) that covariate shift needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..tensors import Array, as_tensor, to_float64


class Classifier(Protocol):
    """A classifier with scikit-learn's interface."""

    def fit(self, features: np.ndarray, labels: np.ndarray, /) -> object: ...

    def predict_proba(self, features: np.ndarray, /) -> np.ndarray: ...


def estimate_weights(
    calibration_features: Array, test_features: Array, *, classifier: Classifier | None = None
) -> Callable[[Array], Tensor]:
    """Learn w(x) as the odds that a classifier gives to x being a test point.

    This returns the function from features to weights. A guarantee that rests on estimated weights
    is only approximate.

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
    calibration = _features(calibration_features).cpu()
    test = _features(test_features).cpu()
    if calibration.shape[1] != test.shape[1] or not len(calibration) or not len(test):
        raise ValueError(
            "Calibration and test features must be non-empty and of one width; got "
            f"{tuple(calibration.shape)} and {tuple(test.shape)}."
        )
    features = torch.cat([calibration, test])
    if not features.isfinite().all():
        raise ValueError("The features hold NaN or an infinity.")
    is_test = (torch.arange(len(features)) >= len(calibration)).double()
    # The odds also reflect the sizes of the two samples, which this factor undoes.
    size_ratio = len(calibration) / len(test)

    if classifier is None:
        mean = features.mean(0)
        spread = features.std(0).clamp_min(1e-12)
        *slopes, intercept = _logistic_regression((features - mean) / spread, is_test).tolist()
        return _LogisticOdds(mean, torch.tensor(slopes).double() / spread, intercept, size_ratio)

    classifier.fit(features.numpy(), is_test.long().numpy())

    def odds(x: Array) -> Tensor:
        probabilities = classifier.predict_proba(_features(x).cpu().numpy())
        p_test = torch.as_tensor(probabilities[:, 1]).double()
        return size_ratio * p_test / (1 - p_test).clamp_min(1e-12)

    return odds


@dataclass(frozen=True)
class _LogisticOdds:
    """The fitted w(x). ``prior`` is the number of calibration examples per test example."""

    mean: Tensor
    slopes: Tensor
    intercept: float
    prior: float

    def __call__(self, features: Array) -> Tensor:
        x = _features(features)
        logits = (x - self.mean.to(x.device)) @ self.slopes.to(x.device) + self.intercept
        return self.prior * logits.exp()


def _features(values: Array) -> Tensor:
    features = to_float64(as_tensor(values, "features"))
    return features[:, None] if features.ndim == 1 else features.flatten(1)


def _logistic_regression(features: Tensor, labels: Tensor) -> Tensor:
    """Fit d slopes and an intercept to (n, d) ``features`` by Newton's method.

    A unit ridge on the slopes keeps them finite where the two samples can be separated.
    """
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
