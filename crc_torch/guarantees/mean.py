"""The expected loss (Section 2.1, Theorem 1)."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from torch import Tensor

from ..calibration.checks import (
    Faults,
    as_table,
    check_choice,
    check_lambdas,
    check_number,
    check_table,
    check_values,
    is_sound,
)
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration, announce
from ..calibration.rows import Ids
from ..calibration.rule import (
    Goal,
    RunningTotals,
    Totals,
    conformal,
    envelope,
)
from ..calibration.units import by_cluster
from ..tensors import Array, wide


@dataclass(frozen=True)
class Mean(Guarantee):
    """The default: E[L(λ̂)] ≤ α, by the smallest λ with (Σ Lᵢ(λ) + B) / (n + 1) ≤ α."""

    rule = "mean"
    summed = True
    additive = True

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> Calibration:
        return conformal(Totals.of(table), lambdas, goal)


def calibrate(
    losses: Array,
    lambdas: Array,
    *,
    alpha: float,
    bound: float = 1.0,
    monotonize: Literal["losses", "risk"] | None = None,
    clusters: Ids | None = None,
) -> Calibration:
    """The smallest λ with (Σ Lᵢ(λ) + B) / (n + 1) ≤ α, which gives E[L(λ̂)] ≤ α (Theorem 1).

    Args:
        losses: (n, m): each example's loss at each λ.
        lambdas: (m,), ascending and fixed before the data is seen.
        alpha: The risk to promise.
        bound: B, the largest loss that any example can have.
        monotonize: Rows must not rise with λ, unless this takes the upper envelope of each row
            (``"losses"``, Corollary 1) or of their mean (``"risk"``, Appendix A: only asymptotic).
        clusters: An id for each row. The rule then counts each cluster's mean loss as one row.

    >>> calibrate([[1, 0, 0]] * 8 + [[1, 1, 0]], [0.0, 0.5, 1.0], alpha=0.2).lambda_hat
    0.5
    """
    check_choice("monotonize", monotonize, (None, "losses", "risk"))
    goal = Goal(alpha, bound)
    table, grid = check_table(losses, lambdas, goal.bound, monotone=monotonize is None)
    if monotonize == "losses":
        table = envelope(table)
    result = by_cluster(lambda rows, goal: Mean().solve(rows, grid, goal), table, goal, clusters)
    if monotonize == "risk":
        caveat = "Only asymptotic, with no promise at any finite n. As n grows: "
        result = replace(result, rule="monotonized-risk", guarantee=caveat + result.guarantee)
    return announce(result)


class Calibrator:
    """:func:`calibrate` batch by batch, in O(m) memory.

    Args:
        lambdas: (m,), ascending and fixed before the data is seen.
        bound: B, the largest loss that any example can have.

    >>> stream = Calibrator([0.0, 0.5, 1.0])
    >>> stream.update([[1, 0, 0]] * 8)
    >>> stream.update([[1, 1, 0]])
    >>> stream.compute(alpha=0.2).lambda_hat
    0.5
    """

    def __init__(self, lambdas: Array, *, bound: float = 1.0) -> None:
        self._lambdas = check_lambdas(lambdas)
        self._bound = check_number("bound", bound, math.inf)
        self.reset()

    def reset(self) -> None:
        """Forget every batch."""
        self._running: RunningTotals | None = None
        self._faults = Faults()
        self._n = 0

    def update(self, losses: Array) -> None:
        """Add rows. Bad values raise here on the CPU, and at ``compute`` on other devices."""
        table = as_table(losses, len(self._lambdas))
        if not len(table):
            return
        if table.device.type == "cpu":
            check_values(table, self._lambdas, self._bound, first_row=self._n)
        else:
            message = "A loss is NaN, above bound or rises with λ. On the CPU, update names it."
            self._faults.add({message: ~is_sound(table, self._bound, monotone=True)})
        batch = RunningTotals(wide(table)[:, None])
        if self._running is None:
            self._running = batch
        else:
            self._running.add(batch)
        self._n += len(table)

    def compute(self, *, alpha: float) -> Calibration:
        """λ̂ for the rows so far. They are kept, so another α costs nothing."""
        goal = Goal(alpha, self._bound)
        if self._running is None:
            raise ValueError("There are no examples: call update first.")
        self._faults.raise_any()
        return announce(conformal(self._running.totals()[0], self._lambdas, goal))
