"""p-values for the hypothesis that a risk is above α, from i.i.d. losses in [0, 1].

Both bounds are from Bates, Angelopoulos, Lei, Malik and Jordan (2021), "Distribution-free,
risk-controlling prediction sets".
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from ..calibration.risk import ROUNDING
from ..calibration.solver import RiskTarget
from ..calibration.tables import LossTable
from ..tensors import move

# The columns of a table are bet on in blocks of about this many losses.
_BLOCK = 2**20


def hoeffding_bentkus(sums: Tensor, sizes: Sequence[int], alpha: float) -> Tensor:
    """Return the p-values min(exp(−n · KL(min(R̂, α) ‖ α)), e · P(Bin(n, α) ≤ ⌈n R̂⌉)).

    Args:
        sums: float64 (strata, m), the sum n R̂ of the losses at each λ.
        sizes: The n of each stratum. One without losses gets p-values of 1.

    Returns:
        float64 (strata, m).
    """
    n = move(torch.tensor(sizes, dtype=torch.float64), sums.device)[:, None]
    log_bentkus = _log_bentkus_at(_ceiling(sums, n), sizes, alpha)
    return torch.minimum(_log_hoeffding(sums, n, alpha), log_bentkus).exp()


def hoeffding_bentkus_of_counts(sums: Tensor, counts: Tensor, alpha: float) -> Tensor:
    """Do as :func:`hoeffding_bentkus` does, on the host, where each sum has its own int64 count."""
    n = counts.double()
    bentkus = math.e * binomial_cdf(_ceiling(sums, n), counts, alpha)
    return torch.minimum(_log_hoeffding(sums, n, alpha).exp(), bentkus)


def binomial_cdf(k: Tensor, n: Tensor, chance: float) -> Tensor:
    """Return P(Binomial(n, ``chance``) ≤ k) in float64, for int64 host tensors of one shape."""
    pairs, position = torch.stack([k, n]).flatten(1).unique(dim=1, return_inverse=True)
    # Terms that lie this far from both k and the mean are far below the rounding of the sum.
    reach = int(9 * math.sqrt(int(n.max()) * chance * (1 - chance))) + 40
    offsets = torch.arange(2 * reach + 1, dtype=torch.float64, device="cpu")
    sums = []
    for block in pairs.double().split(max(1, _BLOCK // len(offsets)), dim=1):
        most, trials = block[:, :, None]
        successes = torch.minimum(most, (trials * chance).floor() + reach) - offsets
        failures = trials - successes
        log_ways = (trials + 1).lgamma() - (successes + 1).lgamma() - (failures + 1).lgamma()
        log_terms = log_ways + successes * math.log(chance) + failures * math.log1p(-chance)
        sums.append(log_terms.exp().where(successes >= 0, 0.0).sum(1))
    return torch.cat(sums).clamp(max=1)[position].view(k.shape)


def largest_sum(n: int, alpha: float, delta: float) -> float:
    """Return the largest sum of n losses whose p-value is at most ``delta``, or slightly more.

    The p-value is :func:`hoeffding_bentkus`. The result is about 0 if even a sum of 0 fails.
    """
    # Bisect for the mean loss at which Hoeffding's p-value, exp(−n · KL), equals δ.
    needed_divergence = -math.log(delta) / max(n, 1)
    low = 0.0
    high = alpha
    for _ in range(45):
        risk = (low + high) / 2
        divergence = risk * math.log(risk / alpha) + (1 - risk) * math.log((1 - risk) / (1 - alpha))
        if divergence >= needed_divergence:
            low = risk
        else:
            high = risk
    by_hoeffding = n * high
    by_bentkus = int((_log_bentkus(n, alpha).exp() <= delta).sum()) - 1
    return max(by_hoeffding, by_bentkus)  # a sum passes if either bound accepts it


def waudby_smith_ramdas(table: Tensor, alpha: float, delta: float) -> Tensor:
    """Return each column's p-value: 1 over the peak of the bettor's wealth Πᵢ (1 − νᵢ (Lᵢ − α)).

    Args:
        table: float64 (n, m). Each bet νᵢ uses only the rows before i, so the rows must come in
            random order.
        delta: The level that the bets are tuned for.

    Returns:
        float64 (m,).
    """
    n = len(table)
    if not n:
        return table.new_ones(table.shape[1])
    # The running estimates start from one imagined loss, of mean ½ and variance ¼.
    counts = torch.arange(2, n + 2, dtype=table.dtype, device=table.device)[:, None]
    log_peaks = []
    for losses in table.split(max(1, _BLOCK // n), dim=1):
        mean = (0.5 + losses.cumsum(0)) / counts
        variance = (0.25 + (losses - mean).square().cumsum(0)) / counts
        variance_before = torch.cat([torch.full_like(variance[:1], 0.25), variance[:-1]])
        bets = (2 * math.log(1 / delta) / (n * variance_before)).sqrt().clamp(max=1)
        log_wealth = torch.log1p(bets * (alpha - losses)).cumsum(0)
        log_peaks.append(log_wealth.amax(0))
    return (-torch.cat(log_peaks)).exp().clamp(max=1)


def p_values_of(scaled: LossTable, alpha: float) -> Tensor:
    """Return the (strata, m) Hoeffding–Bentkus p-values of a table of losses in [0, 1]."""
    sums = scaled.sums()
    return hoeffding_bentkus(sums.losses, sums.n.long().tolist(), alpha)


def normalized(table: LossTable, bound: float) -> LossTable:
    """Divide the losses by their ``bound``, so that they lie in [0, 1]."""
    return table.map(lambda losses: (losses / bound).clamp_(max=1))


def refuse_negative(losses: Tensor) -> None:
    """Raise an error naming the first row of the (n, …) ``losses`` that holds a negative loss."""
    is_negative = losses < 0
    if not is_negative.any():
        return
    row = int(is_negative.nonzero()[0, 0])
    raise ValueError(
        f"losses[{row}] is negative ({losses[row].nan_to_num().min():g}). High-probability bounds "
        "need losses in [0, bound]."
    )


def high_probability_guarantee(target: RiskTarget, delta: float) -> str:
    """State P(risk ≤ α) ≥ 1 − δ in words."""
    subject = "over new examples" if target.cluster is None else f"for a new {target.cluster}"
    return (
        f"With at least {(1 - delta) * 100:.12g}% confidence, {target.claim} on average {subject} "
        f"like these. One test set may still come out above {target.alpha:g}."
    )


def _log_hoeffding(sums: Tensor, n: Tensor, alpha: float) -> Tensor:
    risk = (sums / n.clamp_min(1)).clamp(max=alpha)
    divergence = torch.xlogy(risk, risk / alpha) + (1 - risk) * ((1 - risk) / (1 - alpha)).log()
    return -n * divergence


def _ceiling(sums: Tensor, n: Tensor) -> Tensor:
    """Round sums of n losses up to int64, allowing for their rounding errors."""
    return torch.minimum((sums * (1 - ROUNDING)).ceil(), n).long()


def _log_bentkus_at(k: Tensor, sizes: Sequence[int], alpha: float) -> Tensor:
    """Read :func:`_log_bentkus` at the int64 (strata, m) ``k``, with each stratum's own n."""
    # Join the tables of the distinct n end to end, so that one lookup serves all strata.
    start_of: dict[int, int] = {}
    length = 0
    for n in dict.fromkeys(sizes):
        start_of[n] = length
        length += n + 1
    joined = move(torch.cat([_log_bentkus(n, alpha) for n in start_of]), k.device)
    starts = move(torch.tensor([start_of[n] for n in sizes]), k.device)
    return joined[starts[:, None] + k]


@lru_cache(maxsize=256)
def _log_bentkus(n: int, alpha: float) -> Tensor:
    """Return log(e · P(Bin(n, α) ≤ k)) for k from 0 to n, on the host."""
    k = torch.arange(n + 1, dtype=torch.float64, device="cpu")
    log_choose = math.lgamma(n + 1) - torch.lgamma(k + 1) - torch.lgamma(n - k + 1)
    log_pmf = log_choose + k * math.log(alpha) + (n - k) * math.log1p(-alpha)
    return 1 + log_pmf.logcumsumexp(0)
