"""λ̂ with no grid: the highest threshold that a rule accepts.

A loss changes only where the threshold passes the score of a step. So, to apply the paper's rule,
sort the steps of all examples by score. A threshold leaves out the first few, and the sum of the
losses is the cumulative sum of their heights. λ̂ lies at the first step that the rule's budget has
no room for, which ``torch.searchsorted`` finds.

That sum is rounded, so it only *proposes* a threshold. Each example's loss there is then counted
exactly, and the guarantee has the last word, through the same code as on a grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ..tensors import move
from . import cpu_kernels, cpu_selection
from .grid import Candidates, Grid, Scale
from .guarantee import Guarantee
from .result import Calibration
from .search import search
from .solver import RiskTarget
from .steps import PackedSteps
from .strata import Strata
from .tables import LossTable, running_sum

# Under covariate shift, each test point's threshold is chosen among this many candidates.
KNOTS = 1024
# A cumulative sum is off by less than this share of its last value.
_DRIFT = 1e-13
# From this many steps on, the functions of cpu_selection.py are faster on a CPU.
_MANY_STEPS = 2**15


@dataclass(frozen=True)
class ExactLosses:
    """Every loss of a calibration set, as steps that can be read at any threshold.

    Attributes:
        views: The steps of the same rows on the inputs as given, and under any perturbations. The
            worst of a row's losses counts.
        strata: The stratum and cluster of each row.
    """

    views: Sequence[PackedSteps]
    strata: Strata
    scale: Scale

    def table(self, thresholds: Tensor) -> LossTable:
        """Count each row's loss at the (strata, m) descending thresholds of its stratum."""
        # The set at the bottom of the scale holds everything, even a probability of −1e-9.
        thresholds = thresholds.masked_fill(thresholds <= self.scale.bottom, -math.inf)
        m = thresholds.shape[1]
        tables = (steps.table(self._bins(steps, thresholds), m) for steps in self.views)
        worst = reduce(torch.maximum, tables)
        return self.strata.table(worst[:, None])

    def row_weights(self) -> Tensor:
        """Return the weight of each row in the sum of the losses, as float64 (rows,)."""
        return self.strata.row_weights(self.views[0].total != 0)

    def thresholds_within(self, budgets: Tensor) -> Tensor:
        """Find the highest thresholds that leave out steps worth at most ``budgets``.

        Args:
            budgets: float64 (strata, q), not negative.

        Returns:
            (strata, q) thresholds. Rounding can make one too high, but never too low.
        """
        steps = self.views[0]
        heights = steps.heights(self.row_weights())
        stratum = steps.per_step(self.strata.of_row)
        collectives = self.strata.collectives
        # Histograms add up across processes, and a CPU is slow to sort many scores.
        if collectives.size > 1 or _is_slow_on_cpu(steps):
            thresholds = cpu_selection.thresholds_by_histogram(
                steps.scores, heights, stratum, budgets, collectives
            )
        else:
            thresholds = thresholds_by_sorting(steps.scores, heights, stratum, budgets)
        # Adding zero turns −0.0 into 0.0.
        return thresholds.clamp(self.scale.bottom, self.scale.top) + 0.0

    def knots(self, count: int) -> Tensor:
        """Choose (strata, count + 2) descending thresholds that follow the data.

        They run from the top of the scale to its bottom. Rounding any threshold down to one of them
        lowers the risk by at most 1 / ``count`` of its whole range.
        """
        steps = self.views[0]
        height_per_drop = steps.height_per_drop(self.row_weights())
        total_height = self.strata.sum(steps.drops_per_row() * height_per_drop)
        # An irrational offset avoids ties with the cumulative sums, which rounding would decide.
        levels = torch.arange(count - 1, -1, -1, dtype=torch.float64, device=total_height.device)
        fractions = (levels + math.pi / 10) / count
        thresholds = self.thresholds_within(total_height[:, None] * fractions)
        return self.with_bottom(F.pad(thresholds, (1, 0), value=self.scale.top))

    def with_bottom(self, thresholds: Tensor) -> Tensor:
        """Append the threshold of λ_max to (strata, m) thresholds."""
        return F.pad(thresholds, (0, 1), value=self.scale.bottom)

    def between(self, low: Tensor, high: Tensor) -> "ExactLosses":
        """Speed only: keep just what the losses depend on between two (strata,) thresholds."""
        rows = self.strata.of_row
        views = [cpu_selection.between([steps], low[rows], high[rows]) for steps in self.views]
        return replace(self, views=views)

    def _bins(self, steps: PackedSteps, thresholds: Tensor) -> Tensor:
        """Count, for each step, the thresholds of its stratum that are at or below its score."""
        n_strata, m = thresholds.shape
        ascending = thresholds.flip(1)
        if n_strata == 1 and thresholds.is_cpu:
            return Grid.at(thresholds[0].numpy()).bins(steps.scores)
        if n_strata == 1:
            return torch.bucketize(steps.scores, ascending[0], right=True)
        # Replace scores and thresholds by their ranks among all thresholds. Those are small whole
        # numbers, so each stratum can be shifted to a range of its own, and one search serves all.
        pooled = ascending.flatten().sort().values
        shift = torch.arange(n_strata, device=pooled.device) * (len(pooled) + 1)
        threshold_ranks = torch.bucketize(ascending, pooled, right=True) + shift[:, None]
        stratum = steps.per_step(self.strata.of_row)
        score_ranks = torch.bucketize(steps.scores, pooled, right=True) + shift[stratum]
        return torch.bucketize(score_ranks, threshold_ranks.flatten(), right=True) - stratum * m


def solve_exact(
    losses: ExactLosses,
    guarantee: Guarantee,
    target: RiskTarget,
    within: tuple[Tensor, Tensor] | None = None,
) -> list[Calibration]:
    """Return each stratum's result at the highest threshold that ``guarantee`` accepts.

    Args:
        within: The lowest and the highest (strata,) thresholds that a search need try.
    """
    rule = guarantee._as_batched(exact=True)

    def solve_at(thresholds: Tensor) -> tuple[list[Calibration], list[Candidates]]:
        candidates = [Candidates.of_thresholds(row, losses.scale) for row in thresholds.tolist()]
        return rule.solve_strata(losses.table(thresholds), candidates, target), candidates

    if guarantee.per_example:
        results, _ = solve_at(losses.knots(KNOTS))
        return results

    if guarantee.summed:
        proposed = losses.thresholds_within(step_budgets(losses, guarantee, target))
        # Each stratum gets two candidates: its proposal, and the threshold of λ_max.
        results, candidates = solve_at(losses.with_bottom(proposed))
        if all(map(_is_final, results, candidates)):
            return results

    # The rule reads more than the sum of the losses, or rounding made a proposal slightly too high.
    highest = _search(losses, rule, target, within)
    results, _ = solve_at(losses.with_bottom(highest[:, None]))
    return results


def thresholds_by_sorting(
    scores: Tensor, heights: Tensor, stratum: Tensor, budgets: Tensor
) -> Tensor:
    """Find the score of the first step, from below, that each budget has no room for.

    Args:
        scores: (k,), of the steps.
        heights: float64 (k,), what each step adds to the sum of the losses when it is left out.
        stratum: int64 (k,), of each step.
        budgets: float64 (strata, q), not negative.

    Returns:
        (strata, q) scores, with +inf where a budget has room for all steps of its stratum.

    >>> scores, heights = torch.tensor([0.9, 0.2, 0.5]), torch.ones(3, dtype=torch.float64)
    >>> thresholds_by_sorting(scores, heights, torch.zeros(3).long(), heights.new_ones(1, 1))
    tensor([[0.5000]])
    """
    n_strata = len(budgets)
    order = cpu_kernels.argsort(scores)
    if n_strata > 1:
        order = order[stratum[order].argsort(stable=True)]
    # Each stratum now lies between two edges, with its steps in ascending order.
    edges = torch.searchsorted(stratum[order], torch.arange(n_strata + 1, device=scores.device))
    starts, ends = edges[:-1, None], edges[1:, None]

    left_out = F.pad(running_sum(heights[order]), (1, 0))  # the sum of the steps before each one
    limits = left_out[starts] + budgets + _DRIFT * left_out[-1]
    first_kept = torch.searchsorted(left_out, limits, right=True) - 1

    ascending = F.pad(scores[order], (0, 1), value=math.inf)
    return ascending[first_kept].masked_fill(first_kept >= ends, math.inf)


def step_budgets(losses: ExactLosses, guarantee: Guarantee, target: RiskTarget) -> Tensor:
    """Return how much the steps that are left out may add to the losses, as float64 (strata, 1).

    For the paper's rule that is α (n + 1) − B, less the floors, which no set removes.
    """
    steps = losses.views[0]
    weights = losses.row_weights()
    floors = steps.all_floors().where(weights > 0, 0)
    with losses.strata.collectives.fail_together():
        if steps.floor is not None:
            guarantee.check_losses(floors[:, None])  # no loss is lower than its floor
    n, floor_sums = losses.strata.sum(torch.stack([weights, weights * floors], dim=1)).unbind(1)

    sizes = n.round().long().tolist()
    budget_of = {size: guarantee.budget(target, size) for size in set(sizes)}
    budgets = torch.tensor([budget_of[size] for size in sizes], dtype=torch.float64)
    return (move(budgets, n.device) - floor_sums).clamp_min(0)[:, None]


def _is_final(result: Calibration, candidates: Candidates) -> bool:
    """Say whether no search is needed, given the result on the candidates (proposal, λ_max)."""
    # No proposal is too low, so one that the rule accepts is the highest that it accepts.
    is_proposal_accepted = result.threshold == candidates.thresholds[0]
    # Where even λ_max is refused, a search would find nothing either.
    return is_proposal_accepted or not result.feasible


def _is_slow_on_cpu(steps: PackedSteps) -> bool:
    return steps.scores.is_cpu and len(steps.scores) > _MANY_STEPS


def _search(
    losses: ExactLosses, rule: Guarantee, target: RiskTarget, within: tuple[Tensor, Tensor] | None
) -> Tensor:
    """Find each stratum's highest threshold for any rule that is ``searchable``, as (strata,)."""
    scores = losses.views[0].scores
    if within is None:
        bottom = scores.new_full((losses.strata.size,), losses.scale.bottom)
        within = (bottom, torch.full_like(bottom, losses.scale.top))

    def choose(thresholds: Tensor) -> Tensor:
        nonlocal losses
        steps = losses.views[0]
        # Later rounds stay in this round's range, so drop the steps outside it. That leaves at
        # least one step for each row, and so pays only while there are several times as many.
        if _is_slow_on_cpu(steps) and len(steps.scores) > 4 * len(steps.counts):
            losses = losses.between(low=thresholds[:, -1], high=thresholds[:, 0])
        return rule.choose(losses.table(losses.with_bottom(thresholds)), target)

    rows = sum(losses.strata.collectives.gather(len(losses.strata.of_row)))
    return search(choose, *within, rows=rows)
