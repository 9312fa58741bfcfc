"""The worst loss over perturbations (Section 4.4, Proposition 6)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from ..calibration.checks import (
    check_table,
)
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration, announce
from ..calibration.rows import Ids
from ..calibration.rule import (
    Goal,
    Totals,
    conformal,
)
from ..calibration.units import by_cluster
from ..tensors import Array


@dataclass(frozen=True)
class Adversarial(Guarantee):
    """The expected worst loss over an input and each of its ``perturbations`` is at most α.

    Args:
        perturbations: Each maps a batch's ``(inputs, targets)`` to new inputs, and may use
            gradients.

    >>> data = [(torch.arange(100.0), torch.ones(100))]  # one logit each, and its label
    >>> guarantee = crc.Adversarial([lambda x, y: x - 2])
    >>> crc.MultilabelPredictor(alpha=0.1, guarantee=guarantee).calibrate(data).threshold
    7.0
    """

    perturbations: Sequence[Callable[[Any, Any], Any]]
    rule = "adversarial"
    condition = ", under the worst of the perturbations"

    def __post_init__(self) -> None:
        # A generator would be used up by the first batch.
        given = self.perturbations
        functions = tuple(given) if isinstance(given, Iterable) else ()
        if not functions or not all(map(callable, functions)):
            raise ValueError("perturbations must be a non-empty list of functions.")
        object.__setattr__(self, "perturbations", list(functions))

    def variants(self) -> Sequence[Callable[[Any, Any], Any]]:
        return self.perturbations

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> Calibration:
        return _worst_case(table, lambdas, goal)


def calibrate_adversarial(
    losses: Array, lambdas: Array, *, alpha: float, bound: float = 1.0, clusters: Ids | None = None
) -> Calibration:
    """Control E[max over perturbations of L].

    Args:
        losses: (n, perturbations, m).
        lambdas: (m,), ascending and fixed before the data is seen.
        alpha: The risk to promise.
        bound: B, the largest loss that any example can have.
        clusters: An id for each row. The rule then counts each cluster's mean loss as one row.

    >>> crc.calibrate_adversarial([[[1, 0, 0], [1, 1, 0]]] * 9, [0, 1, 2], alpha=0.1).lambda_hat
    2.0
    """
    goal = Goal(alpha, bound)
    table, grid = check_table(losses, lambdas, goal.bound, axes=("n", "perturbations"))
    worst = table.amax(1)
    return announce(by_cluster(lambda rows, g: _worst_case(rows, grid, g), worst, goal, clusters))


def _worst_case(table: Tensor, lambdas: np.ndarray, goal: Goal) -> Calibration:
    """The plain rule on a table that already holds each example's worst loss."""
    guarantee = goal.promise("new examples, each under the worst of the given perturbations") + (
        " A search that only approximates the worst case gives no guarantee against the true one."
    )
    result = conformal(Totals.of(table), lambdas, goal, guarantee=guarantee)
    return replace(result, rule=Adversarial.rule)
