"""P(risk ≤ α) ≥ 1 − δ over the calibration set: RCPS and Learn-then-Test."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from .checks import check_choice, check_number, check_table
from .concentration import hoeffding_bentkus, waudby_smith_ramdas
from .grid import Grid
from .guarantees import Guarantee
from .result import Calibration, LearnThenTestCalibration, announce
from .rule import Goal, Totals, first_within, round_up
from .steps import Steps

Bound = Literal["hoeffding-bentkus", "wsr"]
Correction = Literal["bonferroni", "holm", "fixed-sequence"]
RCPS_METHODS, LTT_METHODS = get_args(Bound), get_args(Correction)


@dataclass(frozen=True, kw_only=True)
class HighProbability(Guarantee):
    """With probability 1 − ``delta`` over the calibration set, the risk is at most α (RCPS).

    ``method="wsr"`` is tighter for losses of low variance. It shuffles the examples by ``seed``,
    and needs a grid.
    """

    delta: float
    method: Bound = "hoeffding-bentkus"
    seed: int = 0
    rule = "rcps"

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", check_number("delta", self.delta))
        check_choice("method", self.method, RCPS_METHODS)
        object.__setattr__(self, "searchable", self.method != "wsr")

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> Calibration:
        unit = _in_unit_interval(table, goal)
        if self.method == "wsr":
            order = torch.randperm(len(unit), generator=torch.Generator().manual_seed(self.seed))
            unit = unit[order.to(unit.device)]
        index = first_within(self._p_values(unit, goal.alpha / goal.bound), self.delta)
        reason = self._reason(unit[:, -1:], goal) if index == len(lambdas) else None
        result = _result(table, lambdas, min(index, len(lambdas) - 1), goal, self.delta, reason)
        return replace(result, rule=self.rule, details={"delta": self.delta, "method": self.method})

    def _p_values(self, unit: Tensor, level: float) -> Tensor:
        if self.method == "wsr":
            return waudby_smith_ramdas(unit, level, self.delta)
        return hoeffding_bentkus(unit.sum(0), len(unit), level)

    def _reason(self, last: Tensor, goal: Goal) -> str:
        low, high = goal.alpha / goal.bound, 1.0
        fewest = math.ceil(math.log(self.delta) / math.log1p(-low))
        for _ in range(30):
            middle = (low + high) / 2
            passes = self._p_values(last, middle) <= self.delta
            low, high = (low, middle) if passes else (middle, high)
        needs = f": it needs at least n = {fewest} examples" if len(last) < fewest else ""
        return (
            f"α = {goal.alpha:g} at δ = {self.delta:g} is out of reach with n = {len(last)}"
            f"{needs}. The lowest α that these examples can reach is {round_up(high * goal.bound)}."
        )


@dataclass(frozen=True, kw_only=True)
class Precision(Guarantee):
    """With probability 1 − ``delta``, on average at most the share α of a set is wrong.

    For segmentation and multilabel outputs, by Learn-then-Test on a grid. It deploys the largest
    valid sets. An empty set makes no false discovery.
    """

    delta: float
    method: Correction = "fixed-sequence"
    rule = "precision"
    searchable = False
    needed_in_use = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", check_number("delta", self.delta))
        check_choice("method", self.method, LTT_METHODS)

    def losses(self, steps: Steps, grid: Grid) -> Tensor:
        return steps.false_discoveries(grid)

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> Calibration:
        goal = replace(goal, loss="the share of a set that is wrong (1 − precision)")
        result = _learn_then_test(table, lambdas, goal, self.delta, self.method, "largest")
        return replace(result, rule=self.rule)


def calibrate_rcps(
    losses: Any,
    lambdas: Any,
    *,
    alpha: float,
    delta: float,
    method: Bound = "hoeffding-bentkus",
    seed: int = 0,
    bound: float = 1.0,
) -> Calibration:
    """The smallest λ from which an upper confidence bound on the risk stays at or below α.

    ``losses`` (n, m) lie in [0, ``bound``] and never rise with λ. See :class:`HighProbability`.
    """
    goal, rule = Goal(alpha, bound), HighProbability(delta=delta, method=method, seed=seed)
    return announce(rule.solve(*check_table(losses, lambdas, goal.bound), goal))


def calibrate_ltt(
    losses: Any,
    lambdas: Any,
    *,
    alpha: float,
    delta: float,
    method: Correction = "bonferroni",
    prefer: Literal["smallest", "largest"] = "smallest",
    bound: float = 1.0,
) -> LearnThenTestCalibration:
    """Learn-then-Test (Angelopoulos et al. 2021): test every λ, for losses that may rise.

    ``losses`` (n, m) lie in [0, ``bound``]. The grid must be fixed before the data is seen. λ̂ is
    the valid λ that ``prefer`` names, or ``None``. A fixed sequence starts at the other end of
    the grid and stops at its first failure.
    """
    goal, delta = Goal(alpha, bound), check_number("delta", delta)
    check_choice("method", method, LTT_METHODS)
    check_choice("prefer", prefer, ("smallest", "largest"))
    table, grid = check_table(losses, lambdas, goal.bound, monotone=False)
    result = _learn_then_test(table, grid, goal, delta, method, prefer)
    announce(result)
    return result


def _learn_then_test(
    table: Tensor, lambdas: np.ndarray, goal: Goal, delta: float, method: str, prefer: str
) -> LearnThenTestCalibration:
    sums, m = _in_unit_interval(table, goal).sum(0).cpu(), len(lambdas)
    p = hoeffding_bentkus(sums, len(table), goal.alpha / goal.bound).numpy()
    # Each method walks through the λ in some order, and stops at the first above its level.
    if method == "fixed-sequence":
        order, tests = np.arange(m)[:: 1 if prefer == "largest" else -1], np.ones(m)
    elif method == "holm":
        order, tests = p.argsort(), np.arange(float(m), 0, -1)
    else:
        order, tests = p.argsort(), np.full(m, float(m))
    valid = np.zeros(m, dtype=bool)
    valid[order] = np.logical_and.accumulate(p[order] <= delta / tests)

    if valid.any():
        index = int(np.flatnonzero(valid)[-1 if prefer == "largest" else 0])
        result = _result(table, lambdas, index, goal, delta, None)
    else:
        reason = (
            f"No λ passes at α = {goal.alpha:g} and δ = {delta:g} with n = {len(table)}, so there "
            f"is nothing to deploy. The first to be tested has p = {p[order[0]]:.3g} and needs "
            f"{delta / tests[0]:.3g}. Raise α or δ, add examples, or test fewer λ."
        )
        result = _result(table, lambdas, int(order[0]), goal, delta, reason)
        result = replace(result, lambda_hat=None)
    details = {"delta": delta, "method": method, "valid": valid.tolist()}
    return LearnThenTestCalibration(
        **vars(replace(result, rule="learn-then-test", details=details))
    )


def _in_unit_interval(table: Tensor, goal: Goal) -> Tensor:
    if (table < 0).any():
        row = int((table < 0).any(1).nonzero()[0])
        raise ValueError(
            f"losses[{row}] is negative ({table[row].min():g}). High-probability bounds need "
            "losses in [0, bound]."
        )
    return (table / goal.bound).clamp(max=1)


def _result(
    table: Tensor, lambdas: np.ndarray, index: int, goal: Goal, delta: float, reason: str | None
) -> Calibration:
    totals = Totals.of(table)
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
            f"set, {goal.loss} is at most {goal.alpha:g} on average over new examples like these. "
            f"One test set may still come out above {goal.alpha:g}."
        ),
    )
