"""Evidence that a risk is at most α, for i.i.d. losses in [0, 1], at every λ at once.

Both bounds are from Bates, Angelopoulos, Lei, Malik and Jordan (2021), "Distribution-free,
risk-controlling prediction sets".
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..calibration.checks import ROUNDING
from ..calibration.result import Calibration
from ..calibration.rule import Goal, Totals

_TINY = 1e-300


def hoeffding_bentkus(sums: np.ndarray, n: int, alpha: float) -> np.ndarray:
    """p-values for "risk > α": min(exp(−n·KL(R̂ ∧ α ‖ α)), e·P(Bin(n, α) ≤ ⌈nR̂⌉))."""
    if not n:
        return np.ones_like(sums)
    risk = np.minimum(sums / n, alpha)
    divergence = risk * np.log(np.maximum(risk, _TINY) / alpha)
    divergence += (1 - risk) * np.log((1 - risk) / (1 - alpha))
    ceiling = np.minimum(np.ceil(sums * (1 - ROUNDING)).astype(int), n)
    return np.exp(np.minimum(-n * divergence, _log_bentkus(n, alpha)[ceiling]))


def largest_sum(n: int, alpha: float, delta: float) -> float:
    """Where the p-value of :func:`hoeffding_bentkus` passes ``delta``; 0 if it starts above."""
    low, high, level = 0.0, alpha, -math.log(delta) / max(n, 1)
    for _ in range(45):
        risk = (low + high) / 2
        divergence = risk * math.log(risk / alpha) + (1 - risk) * math.log((1 - risk) / (1 - alpha))
        low, high = (risk, high) if divergence >= level else (low, risk)
    return max(n * high, int((np.exp(_log_bentkus(n, alpha)) <= delta).sum()) - 1)


@lru_cache(maxsize=256)
def _log_bentkus(n: int, alpha: float) -> np.ndarray:
    """log(e·P(Bin(n, α) ≤ k)) for k from 0 to n."""
    k = torch.arange(n + 1, dtype=torch.float64, device="cpu")
    log_choose = math.lgamma(n + 1) - torch.lgamma(k + 1) - torch.lgamma(n - k + 1)
    log_pmf = log_choose + k * math.log(alpha) + (n - k) * math.log1p(-alpha)
    return 1 + log_pmf.logcumsumexp(0).numpy()


def waudby_smith_ramdas(table: Tensor, alpha: float, delta: float) -> Tensor:
    """p-values for "risk > α": one over the peak of the wealth Π (1 − νᵢ (Lᵢ − α)).

    Each bet νᵢ uses only the rows before i, so the rows must come in random order.
    """
    n = len(table)
    if not n:
        return table.new_ones(table.shape[1])
    seen = torch.arange(2, n + 2, dtype=table.dtype, device=table.device)[:, None]
    peaks = []
    for losses in table.split(max(1, 2**20 // n), dim=1):
        mean = (0.5 + losses.cumsum(0)) / seen
        variance = (0.25 + (losses - mean).square().cumsum(0)) / seen
        before = torch.cat([torch.full_like(variance[:1], 0.25), variance[:-1]])
        bets = (2 * math.log(1 / delta) / (n * before)).sqrt().clamp(max=1)
        peaks.append(torch.log1p(bets * (alpha - losses)).cumsum(0).amax(0))
    return (-torch.cat(peaks)).exp().clamp(max=1)


def refuse_negative(table: Tensor) -> None:
    if (table < 0).any():
        row = int((table < 0).any(1).nonzero()[0])
        raise ValueError(
            f"losses[{row}] is negative ({table[row].min():g}). High-probability bounds need "
            "losses in [0, bound]."
        )


def in_unit_interval(table: Tensor, goal: Goal) -> Tensor:
    """The losses as shares of their bound."""
    refuse_negative(table)
    return (table / goal.bound).clamp_(max=1)


def probable(
    totals: Totals, lambdas: np.ndarray, index: int, goal: Goal, delta: float, reason: str | None
) -> Calibration:
    """The result at column ``index``, which is infeasible if there is a ``reason``."""
    subject = "over new examples" if goal.cluster is None else f"for a new {goal.cluster}"
    return Calibration(
        lambda_hat=float(lambdas[index]),
        alpha=goal.alpha,
        n=totals.n,
        bound=goal.bound,
        empirical_risk=totals.risk(index),
        floor=totals.risk(-1),
        feasible=reason is None,
        reason=reason,
        guarantee=(
            f"With probability at least {(1 - delta) * 100:g}% over the draw of the calibration "
            f"set, {goal.claim} on average {subject} like these. "
            f"One test set may still come out above {goal.alpha:g}."
        ),
    )
