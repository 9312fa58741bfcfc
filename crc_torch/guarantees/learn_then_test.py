"""Losses that may rise with λ: Learn-then-Test (Angelopoulos et al. 2021)."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from ..calibration.checks import (
    check_choice,
    check_number,
    check_table,
)
from ..calibration.grid import Grid
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration, announce
from ..calibration.rule import (
    Goal,
)
from ..calibration.steps import Steps
from ..tensors import Array
from .concentration import hoeffding_bentkus, in_unit_interval, probable

Correction = Literal["bonferroni", "holm", "fixed-sequence"]
LTT_METHODS = get_args(Correction)


class LearnThenTestCalibration(Calibration, rules=["learn-then-test", "precision"]):
    """A Learn-then-Test result, which also knows every λ that passed."""

    @property
    def valid(self) -> Tensor:
        """bool (m,): the λ that hold the guarantee, all at once."""
        return torch.tensor(self.details["valid"], dtype=torch.bool)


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

    def terms(self) -> dict[str, float]:
        return {"delta": self.delta}

    def losses(self, steps: Steps, grid: Grid) -> Tensor:
        return steps.false_discoveries(grid)

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> Calibration:
        goal = replace(goal, loss="the share of a set that is wrong (1 − precision)")
        result = _learn_then_test(table, lambdas, goal, self.delta, self.method, "largest")
        return replace(result, rule=self.rule)


def calibrate_ltt(
    losses: Array,
    lambdas: Array,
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
    sums, m = in_unit_interval(table, goal).sum(0).cpu(), len(lambdas)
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
        result = probable(table, lambdas, index, goal, delta, None)
    else:
        reason = (
            f"No λ passes at α = {goal.alpha:g} and δ = {delta:g} with n = {len(table)}, so there "
            f"is nothing to deploy. The first to be tested has p = {p[order[0]]:.3g} and needs "
            f"{delta / tests[0]:.3g}. Raise α or δ, add examples, or test fewer λ."
        )
        result = probable(table, lambdas, int(order[0]), goal, delta, reason)
        result = replace(result, lambda_hat=None)
    details = {"delta": delta, "method": method, "valid": valid.tolist()}
    return LearnThenTestCalibration(
        **vars(replace(result, rule="learn-then-test", details=details))
    )
