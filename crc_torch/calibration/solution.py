"""The numbers that a rule has found, brought from the device to the host."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .risk import lambda_hat_index
from .tables import LossSums
from .target import RiskTarget


class Solution(NamedTuple):
    """What a rule has found for one stratum.

    Attributes:
        column: The column of λ̂ in the loss table. It is the last one if no λ qualifies.
        feasible: Whether some λ qualifies.
        risk: The mean loss at λ̂.
        floor: The mean loss at the largest λ, which is the lowest risk that any set reaches.
        n, weight, last_squares, last_max: As in :class:`LossSums`.
    """

    column: int
    feasible: bool
    risk: float
    floor: float
    n: int
    weight: float
    last_squares: float
    last_max: float

    def lowest_alpha(self, bound: float, test_weight: float = 1.0) -> float:
        """Return the left side of the paper's inequality at the largest λ."""
        return (self.floor * self.weight + test_weight * bound) / (self.weight + test_weight)

    def floor_error(self, effective_n: float | None = None) -> float:
        """Return the standard error of ``floor``."""
        variance = max(self.last_squares / self.weight - self.floor**2, 0)
        return math.sqrt(variance / (effective_n or self.n))

    def is_near_floor(self, target: RiskTarget, test_weight: float, effective_n: float) -> bool:
        """Say whether α is within three standard errors of the lowest that can be reached."""
        margin = target.alpha - self.lowest_alpha(target.bound, test_weight)
        return margin < 3 * self.floor_error(effective_n)


def conformal_risk_control(
    sums: LossSums, target: RiskTarget, test_weight: float | Tensor = 1.0
) -> list[Solution]:
    """Run the paper's rule for every stratum, on the device that holds the sums."""
    columns = lambda_hat_index(sums.losses, sums.weight, target.alpha, target.bound, test_weight)
    return read_solutions(sums, columns)


def read_solutions(sums: LossSums, columns: Tensor) -> list[Solution]:
    """Bring each stratum's numbers at its chosen column to the host, in one transfer.

    Args:
        columns: int64 (strata,), which is m where no λ qualifies.
    """
    m = sums.losses.shape[1]
    at_lambda_hat = sums.losses.gather(1, columns.clamp(max=m - 1)[:, None])[:, 0]
    numbers = [columns.double(), at_lambda_hat, sums.losses[:, -1], *sums[1:]]
    solutions = []
    for row in torch.stack(numbers, dim=1).tolist():
        column, chosen_sum, last_sum, n, weight, last_squares, last_max = row
        solution = Solution(
            column=min(int(column), m - 1),
            feasible=column < m,
            risk=chosen_sum / weight if weight else 0.0,
            floor=last_sum / weight if weight else 0.0,
            n=int(n),
            weight=weight,
            last_squares=last_squares,
            last_max=last_max,
        )
        solutions.append(solution)
    return solutions
