"""What the trials found, and their verdict."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ..predictors.base import Predictor
from ..predictors.evaluation import ClassRisk, Evaluation


class Example(NamedTuple):
    """One example at the median threshold: its place in the data, and its set beside the truth."""

    index: int  # type: ignore[assignment]
    loss: float
    prediction: Any
    target: Any


class LeftOut(NamedTuple):
    """A group's ``n`` rows, under a threshold that was calibrated on all the other groups."""

    risk: float
    set_size: float
    n: int
    feasible: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Trials:
    """What happened over all splits. Tensors of shape (trials,) hold one test mean for each.

    Sizes are those of the examples that have something to find.

    Attributes:
        alpha, seed, per_group, predictor: As given. The predictor is a twin without its model.
        n_calibration, n_test: Examples, or clusters if ``cluster`` has the word for one.
        n_skipped: The examples with nothing to find.
        risks, set_sizes, thresholds, feasible: (trials,).
        examples, images: A few examples to draw, and what to draw them over.
        n_fitted: Those that a learned transform took, which neither calibrate nor test.
        relative_sizes: For binary masks, the mean set's size over the mean true mask's.
        curve: (alphas, 3): other values of α, each with its mean risk and set size.
        losses: (examples,) at the median threshold, for the examples at ``indices``.
        group_risks, classes, false_alarms: Also at the median threshold, as in an evaluation.
        floor: The mean loss of the largest sets.
        lower_bound: Theorem 2's bound on the mean risk; ``None`` with ties, a grid or a floor.
        baseline: How the model is used without calibration, and what that gives.
        judged: (trials, groups with a promise): what should be at most ``level`` on average, where
            that is not the risk. For a quantile it is the share of test rows above α, and for a
            promise with δ, whether the risk on all the data is above α.
        left_out: For each group in turn, what the others' calibration gives on it.
        useless_groups: Those with a threshold of their own whose sets are of no use.
        names, clusters: One for each example, where the data has them.
        true_size, largest_size: The mean size of the truth, and of the sets that hold everything.

    >>> data = [(torch.arange(100.0), torch.ones(100))]  # one logit each, and its label
    >>> trials = crc.experiments.run_trials(crc.MultilabelPredictor(), data, n_calibration=50)
    >>> trials.risks.shape, trials.kept
    (torch.Size([1000]), True)
    """

    alpha: float
    n_calibration: int
    n_test: int
    n_skipped: int
    seed: int
    risks: Tensor
    set_sizes: Tensor
    relative_sizes: Tensor | None
    thresholds: Tensor
    feasible: Tensor
    curve: Tensor
    losses: Tensor
    indices: Tensor
    group_risks: dict[str, tuple[float, int]]
    floor: float
    lower_bound: float | None
    baseline: tuple[str, Evaluation] | None
    examples: list[Example] = field(repr=False)
    predictor: Predictor = field(repr=False)
    n_fitted: int = 0
    cluster: str | None = None
    per_group: bool = False
    judged: Tensor | None = None
    level: float = math.nan
    left_out: dict[str, LeftOut] = field(default_factory=dict)
    classes: dict[int, ClassRisk] = field(default_factory=dict)
    false_alarms: float | None = None
    true_size: float | None = None
    largest_size: float | None = None
    useless_groups: list[str] = field(default_factory=list)
    names: list[str] | None = field(default=None, repr=False)
    clusters: list[str] | None = field(default=None, repr=False)
    images: dict[int, Tensor] = field(default_factory=dict, repr=False)

    @property
    def risk_mean(self) -> float:
        return self.risks.mean().item()

    @property
    def risk_std(self) -> float:
        return self.risks.std().item()

    @property
    def set_size_mean(self) -> float:
        return self.set_sizes.mean().item()

    @property
    def standard_error(self) -> float:
        """The Monte Carlo error of ``risk_mean``."""
        return self.risk_std / math.sqrt(len(self.risks))

    @property
    def kept(self) -> bool:
        """Whether the guarantee's own promise was met, within three standard errors."""
        if self.judged is None:
            return self.risk_mean <= self.alpha + 3 * self.standard_error
        means, counts = self.judged.nanmean(0), (~self.judged.isnan()).sum(0)
        variances = (self.judged - means).square().nansum(0) / (counts - 1).clamp_min(1)
        return not (means > self.level + 3 * (variances / counts).sqrt()).any()

    @property
    def reachable(self) -> bool:
        """Whether α was within reach in at least 95% of the splits."""
        return bool(self.feasible.sum() >= 0.95 * len(self.feasible))

    @property
    def useful(self) -> bool:
        """Whether the sets are :func:`of_use`, in each group that has its own threshold too."""
        enough = self.true_size
        if enough is None and self.baseline is not None:
            enough = self.baseline[1].set_size
        return not self.useless_groups and of_use(self.set_size_mean, enough, self.largest_size)

    @property
    def holds(self) -> bool:
        """The verdict: whether the promise was ``kept`` and ``reachable``, by ``useful`` sets."""
        return self.kept and self.reachable and self.useful

    def __str__(self) -> str:
        rows = "clusters" if self.cluster else "examples"
        doubts = {
            " The promise was not kept.": self.kept,
            " In many splits α was out of reach.": self.reachable,
            " The sets are of no use: they hold nearly everything, or nothing.": self.useful,
        }
        return (
            f"Mean risk {self.risk_mean:.4f} (sd {self.risk_std:.4f}) at α = {self.alpha:g} over "
            f"{len(self.risks)} splits of {self.n_calibration} / {self.n_test} {rows}. Single "
            "splits may exceed α."
            + f" {self.n_fitted} more went to fitting the transform."
            * bool(self.n_fitted)
        ) + "".join(text for text, fine in doubts.items() if not fine)


def of_use(size: float, enough: float | None, largest: float | None) -> bool:
    """False for sets that are empty, or hold 90% of everything where far less is ``enough``."""
    if largest is None:
        return True
    whole = size >= 0.9 * largest and size > 1.25 * (enough or 0)
    return not whole and size > 0.01 * (enough or 0)
