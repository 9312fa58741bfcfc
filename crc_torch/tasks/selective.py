"""Abstention: answer where the model is confident, and pass the rest to someone else."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration.alignment import Glimpse
from ..calibration.checks import by_interface, check_choice, check_lambdas, check_number, option
from ..calibration.cpu_kernels import finite
from ..calibration.curve import Losses
from ..calibration.grid import LOGIT, Grid
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..errors import warn
from ..guarantees.selective import AmongAccepted
from ..predictors.data import Fields
from ..predictors.kept import Kept
from ..predictors.model import Model
from ..predictors.task import (
    Baseline,
    Layout,
    Select,
    class_indices,
    distribution_faults,
    score_faults,
)
from ..tensors import Array, Shape, move
from .pictures.withheld import decision_html
from .withholding import WithholdingPredictor

Among = Literal["accepted", "all"]
Form = Literal["classes", "confidence"]

DEFAULT_DELTA = 0.1


class Decision(NamedTuple):
    """What a :class:`SelectivePredictor` returns for N examples.

    Attributes:
        prediction: int64 (N,), the top class, whether or not it is accepted. It is None if the
            model gives only confidences.
        accepted: bool (N,), which predictions may be acted on.
        confidence: (N,).
    """

    prediction: Tensor | None
    accepted: Tensor
    confidence: Tensor


class Rated(NamedTuple):
    """The (n,) confidences of a batch and, if the model gives classes, its top classes among K."""

    confidence: Tensor
    prediction: Tensor | None = None
    n_classes: int = 0


class SelectivePredictor(WithholdingPredictor):
    """Accepts a model's confident predictions, with a bounded error, and abstains on the others.

    ``forward`` returns a named tuple of ``prediction``, ``accepted`` and ``confidence``, each (N,).
    A NaN confidence is an error in calibration, and an abstention in use.

    Args:
        delta: The share of calibration sets for which the default guarantee may fail.
        among: With ``"accepted"``, at most the share α of the accepted predictions are wrong, with
            probability 1 − δ. A confidence is accepted if it is at least the threshold. With
            ``"all"``, on average at most the share α of all examples are accepted and wrong, which
            is much weaker where few are accepted. A confidence must then be above the threshold.
        form: With ``"classes"``, outputs are (N, K), or (N,) for a binary model, and targets are
            class indices. The confidence is the top class's probability. With ``"confidence"``,
            outputs are (N,) confidences on any scale, and targets say which answers were right.
        grid: Ascending thresholds to choose among, or their number, evenly spaced from 0 to 1.
            With none, ``among="accepted"`` sets a tenth of the examples aside to choose them, and
            its threshold then depends on the order of the examples.
        guarantee: Only with ``among="all"``, what to guarantee if not the expected loss.

    For the other arguments, see :class:`Predictor`.

    >>> confidence = torch.linspace(0, 1, 1000)
    >>> predictor = SelectivePredictor(alpha=0.05, form="confidence")
    >>> _ = predictor.calibrate([(confidence, confidence > 0.4)])  # right above 0.4
    >>> predictor(torch.tensor([0.2, 0.9])).accepted
    tensor([False,  True])
    """

    task = "selective"
    loss_name = "the share of all examples that are accepted and wrong"
    size_unit = "share accepted"
    legend = "An accepted prediction is green if it is right, and red if it is wrong."

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: float = 0.1,
        delta: float = DEFAULT_DELTA,
        among: Among = "accepted",
        form: Form = "classes",
        from_logits: bool = True,
        grid: int | Array | None = None,
        select: Select = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
        check_alignment: bool = True,
        class_names: Sequence[str] | None = None,
    ) -> None:
        check_choice("among", among, get_args(Among))
        check_choice("form", form, get_args(Form))
        self.form = form
        thresholds = _thresholds_of(grid)
        if among == "accepted":
            _refuse_other_guarantee(guarantee)
            guarantee = AmongAccepted(delta=delta, thresholds=thresholds)
        elif check_number("delta", delta) != DEFAULT_DELTA:
            warn(
                'With among="all", delta has no effect. For a guarantee that holds with high '
                "probability, pass guarantee=crc.HighProbability(delta=…)."
            )
        super().__init__(
            model,
            alpha=alpha,
            # A plain confidence has no range to check.
            from_logits=from_logits or form == "confidence",
            grid=None if among == "accepted" or thresholds is None else np.array(thresholds),
            select=select,
            guarantee=guarantee,
            modules=modules,
            fields=fields,
            check_alignment=check_alignment,
            class_names=class_names,
        )

    @property
    def among(self) -> Among:
        """Which predictions the error is a share of."""
        return "accepted" if isinstance(self.guarantee, AmongAccepted) else "all"

    @property
    def delta(self) -> float | None:
        """The share of calibration sets for which the guarantee may fail, if it has one."""
        return self.guarantee.terms().get("delta")

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"among": self.among, "form": self.form}

    def scores(self, outputs: Tensor) -> Rated:
        """Find the confidence and the top class of (n, K) outputs, or of (n, 1) binary ones."""
        if self.form == "confidence":
            return Rated(outputs[:, 0])
        if outputs.shape[1] > 1:
            probabilities = finite(outputs).softmax(1) if self.from_logits else outputs
            confidence, prediction = probabilities.max(1)
            return Rated(confidence, prediction, n_classes=outputs.shape[1])
        positive = outputs[:, 0]
        if self.from_logits:
            return Rated(LOGIT.probabilities(positive.abs()), (positive > 0).long(), n_classes=2)
        return Rated(torch.maximum(positive, 1 - positive), (positive > 0.5).long(), n_classes=2)

    def entry_scores(self, scores: Rated) -> Tensor:
        """Return the negated confidences as (n, 1), for a threshold that is negated too."""
        entries = -scores.confidence[:, None]
        if self.among == "all":
            return entries
        # One ulp less turns "below the threshold" into "at most the threshold".
        return entries.nextafter(torch.full_like(entries, -torch.inf))

    def steps(self, scores: Rated, targets: Tensor) -> Steps:
        """Return each example's loss, 1 if it is accepted and wrong. Targets are (n, 1)."""
        is_wrong, faults = self._are_wrong(scores, targets)
        entries = self.entry_scores(scores)
        if self.among == "all":
            return Steps(entries, is_wrong, total=1, faults=faults)
        # This rule also counts the right predictions, so they are steps that drop by 0.
        every = torch.ones_like(is_wrong)
        return Steps(entries, every, drops=is_wrong.float(), total=1, faults=faults)

    def sets(self, scores: Rated, threshold: Tensor) -> Decision:
        confidence = scores.confidence
        lowest = -threshold.to(confidence.dtype)
        if lowest.ndim:
            lowest = move(lowest, confidence.device)[:, 0]
        # NaN fails either comparison, and so abstains.
        if self.among == "all":
            accepted = confidence > lowest
        else:
            # A threshold of ∞ accepts nothing, not even an infinite confidence.
            accepted = confidence.clamp(max=torch.finfo(confidence.dtype).max) >= lowest
        return Decision(scores.prediction, accepted, confidence)

    def served_steps(self, sets: Any, scores: Rated, layout: Layout) -> Losses:
        if not isinstance(sets, Decision) or len(sets.accepted) != len(scores.confidence):
            raise ValueError("sets must be the decision that forward returned for these examples.")
        served = scores._replace(prediction=sets.prediction)
        return self.steps(served, layout.targets).marked(~sets.accepted[:, None])

    def read_layout(
        self,
        outputs: Tensor,
        targets: Tensor | None,
        frame: Shape | None,
        known: dict[str, Any] | None,
    ) -> Layout:
        """Bring the outputs to (N, K) or (N, 1), and the targets to (N, 1)."""
        has_one_column = outputs.shape[1:] in ((), (1,))
        if self.form == "confidence" and not has_one_column:
            raise ValueError(f"Confidences must have shape (N,); got {tuple(outputs.shape)}.")
        if outputs.ndim > 2 or outputs.shape[1:] == (0,):
            raise ValueError(
                f"Class scores must have shape (N, K) or (N,); got {tuple(outputs.shape)}."
            )
        if targets is not None and targets.shape[1:] not in ((), (1,)):
            raise ValueError(
                f"Targets must have shape (N,); got {tuple(targets.shape)}. Take the argmax of "
                "one-hot labels."
            )
        if outputs.ndim != 2:
            outputs = outputs[:, None]
        labels = None if targets is None else targets.reshape(-1, 1)
        if self.form == "confidence":
            return Layout(outputs, labels)
        return Layout(outputs, labels, classes=max(2, outputs.shape[1]))

    def output_faults(self, outputs: Tensor) -> dict[str, Tensor]:
        if outputs.shape[1] > 1:
            return distribution_faults(outputs, self.from_logits)
        return score_faults(outputs, self.from_logits)

    def glimpse(self, outputs: Tensor, targets: Tensor, rows: np.ndarray) -> Glimpse | None:
        # A confidence that says nothing is allowed, so only class scores are checked.
        if outputs.shape[1] == 1:
            return None
        index = move(torch.from_numpy(rows), outputs.device)
        probabilities = finite(outputs[index]).softmax(1) if self.from_logits else outputs[index]
        return Glimpse(probabilities, targets[index])

    def describe_kept(self, kept: Kept) -> str:
        accepted = f"{kept.share_kept:.1%} of the predictions are accepted"
        if kept.loss is None or not kept.n_kept:
            return f"{accepted}."
        text = f"{accepted}, and {kept.loss / kept.n_kept:.1%} of those are wrong."
        if self.among == "all":
            other = by_interface(python='among="accepted"', command_line="--among accepted")
            text += f" That share is not guaranteed. To bound it, use {other}."
        return text

    def predicted_classes(self, scores: Rated) -> Tensor | None:
        return scores.prediction

    def baseline(self) -> Baseline:
        return Baseline("accepting every prediction", threshold=-torch.inf)

    def describe_size(self, size: float) -> str:
        return f"On average, {size:.1%} of the predictions are accepted."

    def size_in_words(self, size: float) -> str:
        return f"{size:.1%} accepted"

    def picture(self, sets: Decision, target: Tensor, class_names: Sequence[str] | None) -> str:
        prediction = None
        if self.form == "classes" and sets.prediction is not None:
            prediction = int(sets.prediction[0])
        confidence = float(sets.confidence[0])
        return decision_html(
            prediction, int(target), bool(sets.accepted[0]), confidence, class_names
        )

    def _are_wrong(self, scores: Rated, targets: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Say which predictions are wrong, as bool (n, 1), and flag targets that cannot be read."""
        if self.form == "confidence":
            message = "A target is not 0 or 1. It must say whether the answer was right."
            is_wrong = targets == 0
            return is_wrong, {message: (~is_wrong & (targets != 1)).any()}
        assert scores.prediction is not None
        labels, faults = class_indices(targets, scores.n_classes)
        return scores.prediction[:, None] != labels, faults


def _thresholds_of(grid: int | Array | None) -> tuple[float, ...] | None:
    if grid is None:
        return None
    if isinstance(grid, Integral):
        return tuple(Grid.of(grid, LOGIT).lambdas.tolist())  # evenly spaced from 0 to 1
    return tuple(check_lambdas(grid).tolist())


def _refuse_other_guarantee(guarantee: Guarantee | None) -> None:
    if guarantee is not None:
        weaker = by_interface(python='among="all"', command_line="--among all")
        name = type(guarantee).__name__
        raise ValueError(
            "The error among the accepted predictions is already bounded with high probability, "
            f"and there is no proof for it under {name}. For 95% confidence, pass "
            f"{option('delta', 0.05)}. {name} works only with the weaker {weaker}."
        )
