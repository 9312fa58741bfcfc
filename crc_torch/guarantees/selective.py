"""The error among the predictions that are accepted, by Learn-then-Test.

Take a threshold that was chosen without the tested examples, which are i.i.d. If it accepts m of
them, the number e that are wrong is binomial, with the threshold's true error as its chance. So
P(Binomial(m, α) ≤ e) is a valid p-value for the hypothesis that this error is above α. The walk of
``multistart.py`` then passes a threshold whose error is above α with a chance of at most δ.

Unless the user gives the thresholds, a tenth of the examples is set aside to choose them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..calibration.checks import check_number
from ..calibration.curve import Losses
from ..calibration.guarantee import Guarantee
from ..calibration.messages import NO_GUARANTEE
from ..calibration.result import Calibration
from ..calibration.solver import RiskTarget
from ..calibration.steps import FIXED_SET, FixedSetLoss
from ..calibration.strata import SampleInfo
from .concentration import binomial_cdf
from .multistart import Walk, even_shares, front_loaded_shares

_N_PERCENTILES = 100
_SEED = 0


class Choice(NamedTuple):
    """The descending thresholds that were tested, the walk, and the index of the one to deploy."""

    thresholds: Tensor
    walk: Walk
    deployed: int | None

    @property
    def threshold(self) -> float:
        """The lowest confidence that is accepted. It is ∞ if nothing is."""
        return math.inf if self.deployed is None else float(self.thresholds[self.deployed])


@dataclass(frozen=True, kw_only=True)
class AmongAccepted(Guarantee):
    """With probability 1 − ``delta``, at most the share α of the accepted predictions are wrong.

    This is the default guarantee of ``SelectivePredictor``, which builds it.

    Args:
        thresholds: Ascending confidences to choose among, if they are fixed beforehand.
    """

    delta: float
    thresholds: tuple[float, ...] | None = None
    rule = "selective"
    loss_name = "the share of the accepted predictions that are wrong"
    monotone = False
    needed_in_use = True
    among_nonempty = True
    reads_single_steps = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", check_number("delta", self.delta))

    def terms(self) -> dict[str, float]:
        return {"delta": self.delta}

    def check_rows(self, rows: SampleInfo) -> None:
        if rows.clusters is not None:
            raise ValueError(
                "The error among the accepted predictions cannot be bounded for clusters: its test "
                "needs independent predictions. Keep one example of each cluster, or bound the "
                "error among all."
            )

    def measured_losses(self, steps: Losses) -> Tensor:
        assert isinstance(steps, FixedSetLoss)
        losses = steps.table(FIXED_SET)[..., 0]
        is_withheld = steps.members.to(losses.device)
        return losses.masked_fill(is_withheld, torch.nan)

    def choose_threshold(self, scores: Tensor, is_wrong: Tensor, alpha: float) -> Choice:
        """Run the rule on the (n,) scores of the examples' steps and bools, on the host."""
        # The engine accepts scores strictly below its threshold. The task has lowered each negated
        # confidence by one ulp, so that a confidence equal to the threshold is accepted too.
        confidence = -scores.nextafter(scores.new_tensor(math.inf))
        is_tested = torch.ones_like(is_wrong)
        if self.thresholds is None:
            # The tenth is chosen by position alone, so the others remain an i.i.d. sample.
            n = len(confidence)
            aside = torch.from_numpy(np.random.default_rng(_SEED).choice(n, n // 10, replace=False))
            is_tested[aside] = False
            thresholds = _percentiles(confidence[aside])
            shares = front_loaded_shares(len(thresholds), n - len(aside), alpha, self.delta)
        else:
            thresholds = confidence.new_tensor(self.thresholds[::-1])
            shares = even_shares(len(thresholds), self.delta)

        # Count how many thresholds are too strict for each example. It is accepted by all others.
        n_too_strict = torch.bucketize(-confidence, -thresholds)
        accepted = _count_accepted(n_too_strict, is_tested, len(thresholds))
        errors = _count_accepted(n_too_strict, is_tested & is_wrong, len(thresholds))
        p_values = binomial_cdf(errors, accepted, alpha)
        n_tested = int(is_tested.sum())
        walk = Walk(n_tested, accepted.tolist(), errors.tolist(), p_values.tolist(), shares)
        return Choice(thresholds, walk, walk.last_passed())

    def solve_single_steps(self, scores: Tensor, drops: Tensor, target: RiskTarget) -> Calibration:
        choice = self.choose_threshold(scores, drops > 0, target.alpha)
        n = len(scores)

        risk = 0.0
        guarantee = NO_GUARANTEE
        reason = None
        if choice.deployed is None:
            why = choice.walk.why_none_passed(n, target.alpha, self.delta, "predictions")
            reason = (
                f"α = {target.alpha:g} among the accepted predictions cannot be shown with n = "
                f"{n}, so nothing is accepted. {why}"
            )
        else:
            risk = choice.walk.errors[choice.deployed] / choice.walk.accepted[choice.deployed]
            guarantee = (
                f"With at least {(1 - self.delta) * 100:.12g}% confidence, at most "
                f"{target.alpha * 100:.12g}% of the accepted predictions are wrong, on new "
                "examples like these. One test set may still come out above that."
            )
        return Calibration(
            lambda_hat=choice.threshold,
            threshold=-choice.threshold,
            alpha=target.alpha,
            n=n,
            bound=target.bound,
            empirical_risk=risk,
            floor=0.0,
            feasible=choice.deployed is not None,
            reason=reason,
            guarantee=guarantee,
            rule=self.rule,
            details={"delta": self.delta} | choice.walk.details(choice.deployed),
        )


def _percentiles(confidence: Tensor) -> Tensor:
    """Return descending thresholds that accept about 1%, 2%, … of these, and at last everything."""
    everything = confidence.new_tensor([-math.inf])
    if not len(confidence):
        return everything
    # Halving the range keeps the interpolation between two extreme values finite.
    limit = torch.finfo(confidence.dtype).max / 2
    levels = 1 - np.arange(1, _N_PERCENTILES) / _N_PERCENTILES
    percentiles = np.quantile(confidence.clamp(-limit, limit).double().numpy(), levels)
    return torch.cat([torch.from_numpy(percentiles).to(confidence.dtype), everything])


def _count_accepted(n_too_strict: Tensor, counted: Tensor, n_thresholds: int) -> Tensor:
    """Count the ``counted`` examples that each threshold accepts, as int64 (thresholds,)."""
    bins = n_too_strict.where(counted, n_thresholds)
    return torch.bincount(bins, minlength=n_thresholds + 1)[:-1].cumsum(0)
