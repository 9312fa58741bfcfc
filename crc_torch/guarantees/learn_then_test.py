"""Losses that may rise with λ: Learn-then-Test (Angelopoulos et al. 2021)."""

from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from ..calibration.checks import (
    check_choice,
    check_number,
)
from ..calibration.curve import Losses
from ..calibration.grid import Grid, Scale
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration, announce
from ..calibration.rows import Ids
from ..calibration.rule import (
    Goal,
    Totals,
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
class LearnThenTest(Guarantee):
    """With probability 1 − ``delta`` over the calibration set, the risk is at most α.

    The loss may rise with λ, and the grid must be fixed before the data is seen.

    Args:
        delta: The share of calibration sets for which the promise may fail.
        method: ``"bonferroni"``, ``"holm"`` or ``"fixed-sequence"``, which starts at the end that
            is not preferred and stops at its first failure.
        prefer: Which valid λ to deploy: the ``"smallest"`` or the ``"largest"``.

    >>> data = [(torch.linspace(0, 1, 100), torch.ones(100))]
    >>> guarantee = crc.LearnThenTest(delta=0.1, method="fixed-sequence")
    >>> options = {"alpha": 0.4, "from_logits": False, "grid": 5, "guarantee": guarantee}
    >>> crc.MultilabelPredictor(**options).calibrate(data).threshold
    0.25
    """

    delta: float
    method: Correction = "bonferroni"
    prefer: Literal["smallest", "largest"] = "smallest"
    rule = "learn-then-test"
    searchable = False
    monotone = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", check_number("delta", self.delta))
        check_choice("method", self.method, LTT_METHODS)
        check_choice("prefer", self.prefer, ("smallest", "largest"))

    def terms(self) -> dict[str, float]:
        return {"delta": self.delta}

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> LearnThenTestCalibration:
        return _learn_then_test(table, lambdas, goal, self.delta, self.method, self.prefer)


@dataclass(frozen=True, kw_only=True)
class Precision(LearnThenTest):
    """With probability 1 − ``delta``, on average at most the share α of a set is wrong.

    For segmentation and multilabel outputs, by Learn-then-Test on a grid. It deploys the largest
    valid sets. An empty set makes no false discovery.

    Args:
        delta: The share of calibration sets for which the promise may fail.
        method: As for :class:`LearnThenTest`.

    >>> scores = torch.linspace(0, 1, 10).expand(100, -1)
    >>> options = {"from_logits": False, "grid": 11, "guarantee": crc.Precision(delta=0.1)}
    >>> crc.MultilabelPredictor(alpha=0.1, **options).calibrate([(scores, scores > 0.5)]).threshold
    0.5
    """

    method: Correction = "fixed-sequence"
    prefer: Literal["largest"] = field(default="largest", init=False, repr=False)
    rule = "precision"
    loss_name = "the share of a set that is wrong (1 − precision)"
    needed_in_use = True

    def default_grid(self, scale: Scale) -> np.ndarray:
        """1,001 even λ, and more between each end and its neighbour for a confident model."""
        logits = np.arange(7, 30, 0.1)
        # A float32 probability cannot come closer to 1, while a logit has no limit.
        high = logits[logits < 17]
        if scale.unit != "probability":
            high = np.concatenate([logits, np.geomspace(30, 700, 100)])
        tails = [1 / (1 + np.exp(high)), 1 / (1 + np.exp(-logits))]
        return np.unique(np.concatenate([np.linspace(0, 1, 1001), *tails]))

    def losses(self, steps: Losses, grid: Grid) -> Tensor:
        if not isinstance(steps, Steps):
            raise ValueError("Precision has its own loss. For yours, use LearnThenTest.")
        return steps.false_discoveries(grid)

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> LearnThenTestCalibration:
        goal = replace(goal, loss=self.loss_name)
        result, note = super().solve(table, lambdas, goal), None
        if result.feasible and not result.empirical_risk and result.lambda_hat != lambdas[-1]:
            note = (
                "The sets may be empty: nothing in them is wrong, and the next λ already fails. "
                "Check evaluate(…).set_size, and pass a grid= that is finer there."
            )
        return replace(result, rule=self.rule, note=note)


def calibrate_ltt(
    losses: Array,
    lambdas: Array,
    *,
    alpha: float,
    delta: float,
    method: Correction = "bonferroni",
    prefer: Literal["smallest", "largest"] = "smallest",
    bound: float = 1.0,
    clusters: Ids | None = None,
) -> LearnThenTestCalibration:
    """Learn-then-Test (Angelopoulos et al. 2021): test every λ, for losses that may rise.

    λ̂ is ``None`` where no λ is valid.

    Args:
        losses: (n, m), in [0, ``bound``].
        lambdas: (m,), ascending and fixed before the data is seen.
        alpha: The risk to promise.
        delta: The share of calibration sets for which the promise may fail.
        method: As for :class:`LearnThenTest`.
        prefer: Likewise.
        bound: B, the largest loss that any example can have.
        clusters: An id for each row. The rule then counts each cluster's mean loss as one row.

    >>> losses, lambdas = [[1, 0, 0]] * 98 + [[1, 1, 0]], [0.0, 0.5, 1.0]
    >>> crc.calibrate_ltt(losses, lambdas, alpha=0.1, delta=0.1).valid
    tensor([False,  True,  True])
    """
    goal, rule = Goal(alpha, bound), LearnThenTest(delta=delta, method=method, prefer=prefer)
    result = announce(rule.on_table(losses, lambdas, goal, clusters))
    assert isinstance(result, LearnThenTestCalibration)
    return result


def _learn_then_test(
    table: Tensor, lambdas: np.ndarray, goal: Goal, delta: float, method: str, prefer: str
) -> LearnThenTestCalibration:
    sums, m = in_unit_interval(table, goal).sum(0).cpu(), len(lambdas)
    p = hoeffding_bentkus(sums.numpy(), len(table), goal.alpha / goal.bound)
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
        result = probable(Totals.of(table), lambdas, index, goal, delta, None)
    else:
        reason = (
            f"No λ passes at α = {goal.alpha:g} and δ = {delta:g} with n = {len(table)}, so there "
            f"is nothing to deploy. The first to be tested has p = {p[order[0]]:.3g} and needs "
            f"{delta / tests[0]:.3g}. Raise α or δ, add examples, or test fewer λ."
        )
        result = probable(Totals.of(table), lambdas, int(order[0]), goal, delta, reason)
        result = replace(result, lambda_hat=None)
    details = {"delta": delta, "method": method, "valid": valid.tolist()}
    return LearnThenTestCalibration(
        **vars(replace(result, rule="learn-then-test", details=details))
    )
