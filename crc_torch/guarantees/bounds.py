"""How far the expected risk of λ̂ can lie from α, as numbers with their conditions."""

from typing import NamedTuple

import torch

from ..calibration.checks import check_number, check_weights
from ..calibration.solver import RiskTarget
from ..tensors import Array, as_tensor

_FOR_LOWER_BOUND = (
    "The lower bound also needs exact calibration (no grid), no tied scores, and a first λ that "
    "does not already qualify."
)


class RiskBounds(NamedTuple):
    """``lower`` ≤ E[L(λ̂)] ≤ ``upper``, provided that ``conditions`` hold."""

    lower: float
    upper: float
    conditions: str


def risk_bounds(*, alpha: float, n: int, bound: float = 1.0) -> RiskBounds:
    """Return the bounds α − 2B / (n + 1) ≤ E[L(λ̂)] ≤ α (Theorems 1 and 2).

    Args:
        alpha: The risk to guarantee.
        n: The number of calibration examples.
        bound: B, the largest loss that any example can have.

    >>> [round(x, 3) for x in crc.risk_bounds(alpha=0.1, n=199)[:2]]
    [0.09, 0.1]
    """
    target = RiskTarget(alpha, bound)
    if n < 1:
        raise ValueError(f"n must be at least 1; got {n}.")
    conditions = f"Examples are i.i.d., losses lie in [0, B], and L(λ_max) ≤ α. {_FOR_LOWER_BOUND}"
    return RiskBounds(target.alpha - 2 * target.bound / (n + 1), target.alpha, conditions)


def drift_bounds(
    distances: Array,
    *,
    alpha: float,
    bound: float = 1.0,
    weights: Array | None = None,
    max_weight: float = 1.0,
) -> RiskBounds:
    """Return the bounds where example i is at total-variation distance dᵢ from the test point.

    For ``calibrate`` they widen by B Σ dᵢ (Proposition 3). For ``calibrate_weighted`` with
    ``weights`` fixed beforehand, the upper one is α + 2B Σ wᵢ dᵢ / (Σ wᵢ + W): swapping example i
    with the test point moves their joint law by at most 2 dᵢ.

    Args:
        distances: (n,), the dᵢ, each in [0, 1].
        alpha: The risk to guarantee.
        bound: B, the largest loss that any example can have.
        weights: (n,), as given to :func:`calibrate_weighted`.
        max_weight: W, as given to :func:`calibrate_weighted`.

    >>> round(crc.drift_bounds([0.001] * 19, alpha=0.2)[1], 3)
    0.219
    """
    gaps = as_tensor(distances, "distances").cpu().double()
    if gaps.ndim != 1 or not len(gaps) or not ((gaps >= 0) & (gaps <= 1)).all():
        raise ValueError("distances must hold one number in [0, 1] for each calibration example.")
    lower, upper, _ = risk_bounds(alpha=alpha, n=len(gaps), bound=bound)
    conditions = "Examples are independent, losses lie in [0, B], and L(λ_max) ≤ α. "
    if weights is None:
        slack = bound * gaps.sum().item()
        return RiskBounds(lower - slack, upper + slack, conditions + _FOR_LOWER_BOUND)
    values = check_weights(weights, len(gaps)).cpu()
    if values.max() > check_number("max_weight", max_weight, torch.inf):
        raise ValueError(f"A weight is {values.max():g}, above max_weight={max_weight:g}.")
    slack = 2 * bound * (values @ gaps / (values.sum() + max_weight)).item()
    return RiskBounds(0.0, upper + slack, conditions + "The weights were fixed before the data.")
