"""What a calibration is asked to guarantee."""

import math
from dataclasses import dataclass

from .checks import check_number
from .risk import loss_budget


@dataclass(frozen=True)
class RiskTarget:
    """Keep a loss, which never exceeds ``bound``, at or below ``alpha``.

    Attributes:
        loss: The name of the loss, as it stands in a sentence.
        cluster: The word for a cluster, such as "patient", if the rule counts clusters.
    """

    alpha: float
    bound: float = 1.0
    loss: str = "the loss"
    cluster: str | None = None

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
        """State E[L] ≤ α in words. ``examples`` describes the test data, if it is unusual."""
        if self.cluster is None:
            subject = f"On {examples or 'new examples like the calibration ones'}"
        else:
            subject = f"For a new {self.cluster} like the calibration ones"
            if examples:
                subject += f", on {examples}"
        return (
            f"{subject}, {self.claim} on average. The average also runs over calibration sets, so "
            f"one test set may come out above {self.alpha:g}."
        )
