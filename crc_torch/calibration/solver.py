"""Running the rule: a :class:`RiskTarget` goes in, and a :class:`Solution` comes out."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .checks import check_number
from .risk import lambda_hat_index, loss_budget
from .tables import LossSums

SafestSets = Literal["largest", "smallest"]


@dataclass(frozen=True)
class RiskTarget:
    """Keep a loss, which never exceeds ``bound``, at or below ``alpha``.

    Attributes:
        loss: The name of the loss, as it stands in a sentence.
        cluster: The word for a cluster, such as "patient", if the rule counts clusters.
        safest: Which of the task's prediction sets have the lowest loss. They are those of λ_max.
        may_have_floor: Whether even those sets can have a loss above α, which the proof excludes.
        class_names: What messages call the classes, if not by their numbers.
    """

    alpha: float
    bound: float = 1.0
    loss: str = "the loss"
    cluster: str | None = None
    safest: SafestSets = "largest"
    may_have_floor: bool = True
    class_names: tuple[str, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "bound", check_number("bound", self.bound, below=math.inf))
        object.__setattr__(self, "alpha", check_number("alpha", self.alpha, below=self.bound))

    def budget(self, n: float, test_weight: float = 1.0) -> float:
        """Return the largest sum of n losses that the paper's rule accepts."""
        return loss_budget(n, self.alpha, self.bound, test_weight)

    @property
    def counted(self) -> str:
        """The plural word for what n counts."""
        return "examples" if self.cluster is None else "clusters"

    @property
    def claim(self) -> str:
        """The clause which says that the loss is at most α."""
        loss = self.loss
        if self.cluster is not None:
            loss = f"{loss.rstrip(',')}, averaged over that {self.cluster}'s examples,"
        return f"{loss} is at most {self.alpha:g}"

    def promise(self, examples: str | None = None) -> str:
        """State E[L] ≤ α in words.

        Args:
            examples: A noun phrase for the test data, to follow the word "on". For example, "new
                examples from the shifted distribution" gives "On new examples from the shifted
                distribution, the loss is at most 0.1 on average. …". By default, the test data
                are said to be like the calibration data.
        """
        if self.cluster is None:
            subject = f"On {examples or 'new examples like the calibration ones'}"
        else:
            subject = f"For a new {self.cluster} like the calibration ones"
            if examples:
                subject += f", on {examples}"
        return (
            f"{subject}, {self.claim} on average. That average is also over all the calibration "
            "sets that you might have drawn, so your own result can be somewhat higher or lower."
            f"{self.assumption}"
        )

    @property
    def assumption(self) -> str:
        """A further sentence with the assumption of Theorem 1, unless the task ensures it."""
        if not self.may_have_floor:
            return ""
        return f" The proof assumes that the {self.safest} sets never have a loss above α."

    def scope(self, *, per_class: bool) -> str:
        """Say which examples the guarantee is about, where some have no loss."""
        if self.safest == "smallest":
            return "The guarantee covers only the examples that have a loss."
        if per_class:
            return "A class's guarantee covers only the examples that truly have that class."
        return "The guarantee covers only the examples that have something to find."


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
    return solutions_at(sums, columns)


def solutions_at(sums: LossSums, columns: Tensor) -> list[Solution]:
    """Bring each stratum's numbers at its chosen column to the host, in one transfer.

    Args:
        columns: int64 (strata,), which is m where no λ qualifies.
    """
    m = sums.losses.shape[1]
    at_lambda_hat = sums.losses.gather(1, columns.clamp(max=m - 1)[:, None])[:, 0]
    at_lambda_max = sums.losses[:, -1]
    numbers = [columns.double(), at_lambda_hat, at_lambda_max, *sums[1:]]
    solutions = []
    for row in torch.stack(numbers, dim=1).tolist():
        column, sum_at_lambda_hat, sum_at_lambda_max, n, weight, last_squares, last_max = row
        solution = Solution(
            column=min(int(column), m - 1),
            feasible=column < m,
            risk=sum_at_lambda_hat / weight if weight else 0.0,
            floor=sum_at_lambda_max / weight if weight else 0.0,
            n=int(n),
            weight=weight,
            last_squares=last_squares,
            last_max=last_max,
        )
        solutions.append(solution)
    return solutions
