"""Speed only: guessing where λ̂ lies, so that a CPU need not work on every step.

A reader may skip this file. A sample of the steps gives a range of thresholds for each stratum. One
cheap pass drops the steps that do not matter in that range, and ``exact.solve_exact`` runs on the
rest. The result stands only if it lies in the range, so a bad guess costs time and nothing else.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import cpu_selection
from .exact import ExactLosses, solve_exact, step_budgets
from .grid import Scale
from .guarantee import Guarantee
from .result import Calibration
from .solver import RiskTarget
from .steps import PackedSteps
from .strata import Strata

# Narrowing pays from this many steps for each stratum.
MANY_STEPS = 2**17
# Batches with fewer steps than this, on average, are joined first.
_SMALL_BATCH = 2**13
_STANDARD_ERRORS = 4
# A rule that reads more than the sum is run on the sample at about this many thresholds (see
# ExactLosses.knots). The range reaches a few of these knots above and below the rule's choice.
_KNOTS = 32
_KNOTS_ABOVE = 3
_KNOTS_BELOW = 2


def try_narrowed(
    views: Sequence[Sequence[PackedSteps]],
    strata: Strata,
    scale: Scale,
    guarantee: Guarantee,
    target: RiskTarget,
) -> list[Calibration] | None:
    """Return the results of ``solve_exact``, or None if the guess has missed.

    Args:
        views: For each view of the data, the steps of each batch.
    """
    n_steps = sum(len(steps.scores) for steps in views[0])
    if n_steps < _SMALL_BATCH * len(views[0]):
        views = [[PackedSteps.cat(batches)] for batches in views]

    sample = ExactLosses([cpu_selection.sample(batches) for batches in views], strata, scale)
    if guarantee.summed:
        low, high = _range_of_budget(sample, step_budgets(sample, guarantee, target))
    else:
        low, high = _range_of_rule(sample, guarantee._as_batched(exact=True), target)

    rows = strata.of_row
    narrowed = [cpu_selection.between(batches, low[rows], high[rows]) for batches in views]
    # A search must be able to end above the range, which shows that the guess was too low.
    above = high.nextafter(torch.full_like(high, scale.top))
    results = solve_exact(ExactLosses(narrowed, strata, scale), guarantee, target, (low, above))

    for result, lowest, highest in zip(results, low.tolist(), high.tolist(), strict=True):
        if result.feasible and not lowest <= (result.threshold or 0.0) <= highest:
            return None
    return results


def _range_of_budget(sample: ExactLosses, budgets: Tensor) -> tuple[Tensor, Tensor]:
    """Return (strata,) thresholds that lie some standard errors below and above the answer."""
    steps = sample.views[0]
    heights = steps.heights(sample.row_weights())
    moments = heights.new_zeros(sample.strata.size, 2)
    stratum = steps.per_step(sample.strata.of_row)
    moments.index_add_(0, stratum, torch.stack([heights, heights.square()], dim=1))
    total, squares = sample.strata.collectives.sum(moments).split(1, dim=1)
    # The sum of the sampled steps that a set leaves out is nearly a compound Poisson variable.
    margin = _STANDARD_ERRORS * (budgets * squares / total).nan_to_num().sqrt()

    # A margin that is large beside the budget is itself poorly estimated, so widen the range.
    is_vague = 2 * margin >= budgets
    lower = (budgets - margin).clamp_min(0)
    upper = torch.where(is_vague, 4 * (budgets + margin), budgets + margin)
    low, high = sample.thresholds_within(torch.cat([lower, upper], dim=1)).unbind(1)
    return low.masked_fill(is_vague[:, 0], sample.scale.bottom), high.contiguous()


def _range_of_rule(
    sample: ExactLosses, rule: Guarantee, target: RiskTarget
) -> tuple[Tensor, Tensor]:
    """Return (strata,) thresholds that lie a few knots below and above the sample's answer."""
    knots = sample.knots(_KNOTS)
    last = knots.shape[1] - 1  # the knots descend, so a later column is a lower threshold
    column = rule.choose(sample.table(knots), target)[:, None]
    low = knots.gather(1, (column + _KNOTS_BELOW).clamp(0, last))
    high = knots.gather(1, (column - _KNOTS_ABOVE).clamp(0, last))
    return low[:, 0], high[:, 0]
