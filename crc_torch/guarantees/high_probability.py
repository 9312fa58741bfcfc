"""P(risk ≤ α) ≥ 1 − δ over the calibration set: RCPS (Bates et al. 2021)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from ..calibration.checks import (
    check_choice,
    check_number,
)
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration, amended, announce
from ..calibration.rows import Ids
from ..calibration.rule import (
    Goal,
    Totals,
    first_within,
    round_up,
)
from ..tensors import Array
from .concentration import (
    hoeffding_bentkus,
    in_unit_interval,
    largest_sum,
    probable,
    refuse_negative,
    waudby_smith_ramdas,
)

Bound = Literal["hoeffding-bentkus", "wsr"]
RCPS_METHODS = get_args(Bound)
# For the columns from one on, the p-values of a risk above some share of the bound.
_PValues = Callable[[int, float], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class HighProbability(Guarantee):
    """With probability 1 − ``delta`` over the calibration set, the risk is at most α (RCPS).

    Args:
        delta: The share of calibration sets for which the promise may fail.
        method: ``"hoeffding-bentkus"``, or ``"wsr"``, which is tighter for losses of low variance
            and needs a grid.
        seed: Shuffles the examples for WSR.

    >>> data = [(torch.arange(100.0), torch.ones(100))]  # one logit each, and its label
    >>> guarantee = crc.HighProbability(delta=0.1)
    >>> crc.MultilabelPredictor(alpha=0.1, guarantee=guarantee).calibrate(data).threshold
    4.0
    """

    delta: float
    method: Bound = "hoeffding-bentkus"
    seed: int = 0
    rule = "rcps"

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", check_number("delta", self.delta))
        check_choice("method", self.method, RCPS_METHODS)
        object.__setattr__(self, "searchable", self.method != "wsr")
        object.__setattr__(self, "summed", self.method != "wsr")

    def terms(self) -> dict[str, float]:
        return {"delta": self.delta}

    def budget(self, goal: Goal, n: int) -> float:
        return goal.bound * largest_sum(n, goal.alpha / goal.bound, self.delta)

    def check_losses(self, table: Tensor) -> None:
        refuse_negative(table)

    def on_totals(self, totals: Totals, lambdas: np.ndarray, goal: Goal) -> Calibration:
        return self._result(totals, lambdas, goal, _of_sums(totals.sums / goal.bound, totals.n))

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> Calibration:
        unit, totals = in_unit_interval(table, goal), Totals.of(table)
        if self.method != "wsr":
            sums = unit.sum(0).numpy(force=True)
            return self._result(totals, lambdas, goal, _of_sums(sums, totals.n))
        order = torch.randperm(len(unit), generator=torch.Generator().manual_seed(self.seed))
        unit = unit[order.to(unit.device)]

        def p_values(first: int, level: float) -> np.ndarray:
            return waudby_smith_ramdas(unit[:, first:], level, self.delta).numpy(force=True)

        return self._result(totals, lambdas, goal, p_values)

    def _result(
        self, totals: Totals, lambdas: np.ndarray, goal: Goal, p_values: _PValues
    ) -> Calibration:
        index = first_within(p_values(0, goal.alpha / goal.bound), self.delta)
        reason = self._reason(totals.n, goal, p_values) if index == len(lambdas) else None
        result = probable(totals, lambdas, min(index, len(lambdas) - 1), goal, self.delta, reason)
        return amended(result, rule=self.rule, details={"delta": self.delta, "method": self.method})

    def _reason(self, n: int, goal: Goal, p_values: _PValues) -> str:
        low, high = goal.alpha / goal.bound, 1.0
        fewest = math.ceil(math.log(self.delta) / math.log1p(-low))
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (low, middle) if p_values(-1, middle) <= self.delta else (middle, high)
        needs = f": it needs at least n = {fewest} examples" if n < fewest else ""
        return (
            f"α = {goal.alpha:g} at δ = {self.delta:g} is out of reach with n = {n}"
            f"{needs}. The lowest α that these examples can reach is {round_up(high * goal.bound)}."
        )


def _of_sums(sums: np.ndarray, n: int) -> _PValues:
    return lambda first, level: hoeffding_bentkus(sums[first:], n, level)


def calibrate_rcps(
    losses: Array,
    lambdas: Array,
    *,
    alpha: float,
    delta: float,
    method: Bound = "hoeffding-bentkus",
    seed: int = 0,
    bound: float = 1.0,
    clusters: Ids | None = None,
) -> Calibration:
    """The smallest λ from which an upper confidence bound on the risk stays at or below α.

    Args:
        losses: (n, m), in [0, ``bound``] and never rising with λ.
        lambdas: (m,), ascending and fixed before the data is seen.
        alpha: The risk to promise.
        delta: The share of calibration sets for which the promise may fail.
        method: As for :class:`HighProbability`.
        seed: Likewise.
        bound: B, the largest loss that any example can have.
        clusters: An id for each row. The rule then counts each cluster's mean loss as one row.

    >>> losses, lambdas = [[1, 0, 0]] * 98 + [[1, 1, 0]], [0.0, 0.5, 1.0]
    >>> crc.calibrate_rcps(losses, lambdas, alpha=0.1, delta=0.1).lambda_hat
    0.5
    """
    goal, rule = Goal(alpha, bound), HighProbability(delta=delta, method=method, seed=seed)
    return announce(rule.on_table(losses, lambdas, goal, clusters))
