"""Finding the scores among a model's outputs, and checking them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..calibration.alignment import Glimpse
from ..calibration.checks import DeferredChecks, check_choice, option
from ..calibration.curve import Losses
from ..calibration.grid import LOGIT, PROBABILITY, SCALES, Scale
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration
from ..calibration.solver import SafestSets
from ..calibration.steps import Steps, in_set
from ..tensors import Shape, as_tensor, move, placed
from ..transforms import Learned, Transform, describe
from .data import Batch, Fields

Select = int | str | Callable[[Any], Any] | None


def score_faults(scores: Tensor, from_logits: bool) -> dict[str, Tensor]:
    """Flags for NaN and for probabilities outside [0, 1], from one pass over ``scores``."""
    if not scores.numel():
        return {}
    low, high = scores.aminmax()
    least, most = (-math.inf, math.inf) if from_logits else (0, 1)
    if scores.is_cpu and least <= low.item() and high.item() <= most:
        return {}
    faults = {"A score is NaN, so the model or the file is broken.": high.isnan()}
    if not from_logits:
        message = (
            "from_logits=False, but a score lies outside [0, 1]. If the scores are logits, pass "
            "from_logits=True."
        )
        faults[message] = (low < 0) | (high > 1)
    return faults


def distribution_faults(scores: Tensor, from_logits: bool) -> dict[str, Tensor]:
    faults = score_faults(scores, from_logits)
    if not from_logits:
        message = "from_logits=False, but a row of class probabilities does not sum to 1."
        faults[message] = ((scores.sum(1) - 1).abs() > 0.05).any()
    return faults


def nan_if_faulty(table: Tensor, faults: dict[str, Tensor]) -> Tensor:
    """Raise on a fault on the CPU. Elsewhere spare the sync: all NaN is refused by every rule."""
    waiting = DeferredChecks()
    waiting.add(faults)
    if table.is_cpu or not faults:  # also the table of a device that has no float64
        waiting.raise_any()
        return table
    faults = {message: move(flag, table.device) for message, flag in faults.items()}
    return table.where(~torch.stack(list(faults.values())).any(), torch.nan)


def check_batch(scores: Tensor, targets: Tensor) -> None:
    if not targets.ndim or len(scores) != len(targets):
        raise ValueError(
            f"Scores of shape {tuple(scores.shape)} and labels of shape {tuple(targets.shape)} "
            "differ in their number of examples."
        )


def class_indices(
    labels: Tensor, classes: int, counted: Tensor | None = None
) -> tuple[Tensor, dict[str, Tensor]]:
    """Return int64 labels that are safe to index with, and a flag for those that were not.

    Args:
        counted: bool, of the shape of ``labels``. Any label is allowed where it is false.
    """
    indices = labels.long().clamp(0, classes - 1)
    is_wrong = indices != labels
    message = f"A label is out of range: not a class from 0 to {classes - 1}."
    if counted is not None:
        is_wrong = is_wrong & counted
        message += f" Pass a void label as {option('ignore_index')}."
    return indices, {message: is_wrong.any()}


def select_outputs(outputs: Any, select: Select) -> Any:
    """What ``select`` names among a model's outputs; all of them if it is None."""
    if callable(select):
        outputs = select(outputs)
    elif select is not None:
        if isinstance(outputs, (Tensor, np.ndarray)):
            raise ValueError(f"select={select!r} needs several outputs, but got a single tensor.")
        try:
            named = isinstance(select, str) and not isinstance(outputs, Mapping)
            outputs = getattr(outputs, str(select)) if named else outputs[select]
        except (LookupError, AttributeError, TypeError):
            raise ValueError(f"select={select!r} is not among {_listed(outputs)}.") from None
    return outputs


def pick(outputs: Any, select: Select) -> Tensor:
    """The scores among a model's outputs."""
    outputs = select_outputs(outputs, select)
    if isinstance(outputs, Tensor):
        return outputs
    if hasattr(outputs, "logits"):
        return pick(outputs.logits, None)
    if isinstance(outputs, Mapping):
        keys = [key for key in ("logits", "out") if key in outputs]
        keys = keys or [key for key in outputs if hasattr(outputs[key], "shape")] or list(outputs)
        if len(keys) == 1:
            return pick(outputs[keys[0]], None)
    elif not (isinstance(outputs, (tuple, list)) and outputs and hasattr(outputs[0], "shape")):
        return as_tensor(outputs, "The scores")
    elif len(outputs) == 1:
        return pick(outputs[0], None)
    raise ValueError(
        f"The model gave {_listed(outputs)}, and no default is right for every model. Pass "
        "select= an index, a key or a function (for PraNet, select=-1)."
    )


def _listed(outputs: Any) -> str:
    if isinstance(outputs, Mapping):
        return f"the outputs {list(outputs)}"
    return f"{len(outputs)} outputs" if isinstance(outputs, (tuple, list)) else repr(type(outputs))


HALF = torch.tensor(0.5, device="cpu")
NOT_FITTED = (
    "The transform has not been fitted. Call calibrate(loader) first, which fits it on a third of "
    "the examples."
)


class Baseline(NamedTuple):
    """How a model is used without calibration: in words, and as a cut on transformed scores."""

    usage: str
    threshold: float
    transform: Transform | None = None


class Layout:
    """One batch with its axes as the task's methods take them, and the way back for its sets.

    Attributes:
        facts: What the data shows and the calibration stores, such as the number of classes.
        most: Numbers of which the calibration stores the largest over all batches.
        doubts: A warning for each option that was not stated, where two readings differ.
        width: How many values one example has while it is scored; None to score the batch whole.
    """

    def __init__(self, outputs: Any, targets: Any, **facts: Any) -> None:
        self.outputs, self.targets, self.facts = outputs, targets, facts
        self.most: dict[str, int | Tensor] = {}
        self.doubts: dict[str, str] = {}
        self.width: int | None = math.prod(outputs.shape[1:]) if isinstance(outputs, Tensor) else 1

    def scores(self, outputs: Any, score: Callable[[Any], Any]) -> Any:
        """``score`` of some rows of ``self.outputs``."""
        return score(outputs)

    def steps(self, scores: Any, targets: Any, make: Callable[..., Losses]) -> Losses:
        """The task's steps, which ``make`` builds."""
        return make(scores, targets)

    def restore(self, sets: Any) -> Any:
        """``sets`` with the axes that the model's outputs had."""
        return sets

    def arrange(self, sets: Tensor) -> Tensor:
        """The inverse of :meth:`restore`."""
        return sets


def sets_as_scores(sets: Any, outputs: Tensor) -> Tensor:
    """Bool ``sets`` as scores of 0 and 1 beside ``outputs``, to be cut at :data:`HALF`."""
    marks = as_tensor(sets, "sets")
    if marks.dtype != torch.bool or marks.shape[:1] != outputs.shape[:1]:
        raise ValueError(
            f"sets must be the bools that forward returned for these {len(outputs)} examples; got "
            f"{marks.dtype} {tuple(marks.shape)}."
        )
    return marks.to(outputs.device).float()


class Task:
    """The methods that a subclass of ``Predictor`` may override. Only :meth:`steps` is needed.

    Attributes:
        task: The name that its calibrations carry.
        loss_name: The loss, as it stands in the sentence of the promise.
        size_unit: What :meth:`size_steps` counts, in the plural.
        legend: How to read a :meth:`picture`.
        bound: B, the largest loss that an example can have.
        score_unit: What :meth:`scores` gives, if not what ``from_logits`` says: "probability",
            "log-probability", "logit", or "score" for any other number.
        transforms: The kinds of transform that it takes besides those of any probabilities.
        target_axes: The fewest axes that a batch of targets has.
        pointwise: Whether, with no transform, each output is itself the score that is cut.
    """

    task = "custom"
    loss_name = "the loss"
    size_unit = "items"
    legend = ""
    bound = 1.0
    safest_sets: SafestSets = "largest"
    per_class = False
    pointwise = False
    target_axes = 1
    score_unit: str | None = None
    transforms: tuple[type, ...] = ()

    model: Any
    alpha: float
    fields: Fields
    guarantee: Guarantee
    from_logits: bool
    check_alignment: bool
    select: Select
    transform: Transform | None
    _fitted: Callable[[Tensor], Tensor] | None = None

    # From outputs to losses and sets.

    @property
    def scale(self) -> Scale:
        """The unit of :meth:`scores`."""
        if self.score_unit is not None:
            check_choice("score_unit", self.score_unit, tuple(SCALES))
            return SCALES[self.score_unit]
        return LOGIT if self.from_logits and self.transform is None else PROBABILITY

    def scores(self, outputs: Any) -> Any:
        """The values that are cut, from the model's outputs."""
        if self.transform is None:
            return outputs
        return self.transformed(LOGIT.probabilities(outputs) if self.from_logits else outputs)

    def transformed(self, probabilities: Tensor) -> Tensor:
        """Through the transform, if it is one of probabilities, with its fitted weights."""
        if not isinstance(self.transform, Learned):
            return self.transform(probabilities) if callable(self.transform) else probabilities
        if self._fitted is None:
            raise ValueError(NOT_FITTED)
        return self._fitted(probabilities)

    def steps(self, scores: Any, targets: Any) -> Losses:
        """Each example's loss, as a staircase over the threshold."""
        raise NotImplementedError(f"{type(self).__name__} must define steps(scores, targets).")

    def sets(self, scores: Any, threshold: Tensor) -> Any:
        """What ``forward`` returns. ``threshold`` is a scalar, (n, 1) or (classes,)."""
        if threshold.ndim:
            leading = threshold if threshold.ndim == 2 else threshold[None]
            threshold = leading.reshape(*leading.shape, *[1] * (scores.ndim - 2))
        return in_set(scores, threshold)

    def size_steps(self, scores: Any) -> Losses:
        """Each example's set size, as the steps that its set reaches."""
        flat = scores.reshape(*scores.shape[: 2 if self.per_class else 1], -1)
        return Steps(flat, flat.new_ones((), dtype=torch.bool).expand(flat.shape), total=1)

    def labelled_size_steps(self, scores: Any, targets: Any) -> Losses:
        """The same where the targets are known, and may mark entries as void."""
        return self.size_steps(scores)

    def served_steps(self, sets: Any, scores: Any, layout: Layout) -> Losses:
        """The steps of the layout, cut as the ``sets`` that ``forward`` once gave it."""
        inside = layout.arrange(sets_as_scores(sets, layout.outputs))
        return layout.steps(inside, layout.targets, self.steps).cut(HALF)

    def misses(
        self, scores: Any, targets: Any, steps: Any, threshold: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """Counts, each (n, classes): the true entries that the sets miss, and all true entries.

        ``steps`` are those that :meth:`steps` made of the scores and targets.
        """
        return None

    # Reading a batch, in the order of the calls.

    def split_batch(self, batch: Batch) -> Iterator[Batch]:
        """The batch as one or more that a model can take whole."""
        yield batch

    def is_ragged(self, values: Any) -> bool:
        """Whether ``values`` is a list of separate examples, which :meth:`split_batch` parts."""
        return False

    def model_arguments(self, inputs: Any) -> tuple[Any, ...]:
        """A batch's inputs as the model's positional arguments."""
        return tuple(inputs) if isinstance(inputs, (tuple, list)) else (inputs,)

    def read_outputs(self, returned: Any) -> Any:
        """The outputs that count, among all that the model returned."""
        outputs = as_tensor(pick(returned, self.select), "The scores")
        return outputs if outputs.ndim else outputs[None]  # squeeze() took a batch of one

    def read_pair(self, outputs: Any, targets: Any) -> tuple[Any, Any]:
        """Outputs and targets that belong together, and whose rows can be indexed."""
        labels = placed(as_tensor(targets, "The labels"), outputs.device)
        check_batch(outputs, labels)
        return outputs, labels

    def read_layout(
        self, outputs: Any, targets: Any, frame: Shape | None, known: dict[str, Any] | None
    ) -> Layout:
        """``frame`` is the shape of the model's input, and ``known`` the settings in force.

        ``targets`` is None in prediction, and ``known`` is None in calibration.
        """
        return Layout(outputs, targets)

    def output_faults(self, outputs: Any) -> dict[str, Tensor]:
        """0-d bool tensors that flag bad outputs, keyed by the message to raise."""
        return score_faults(outputs, self.from_logits)

    def sums(self, scores: Any, targets: Any) -> dict[str, Tensor]:
        """Numbers to add up over the calibration data, for :meth:`doubt`.

        The calibration stores those whose names do not start with an underscore.
        """
        return {}

    def glimpse(self, outputs: Any, targets: Any, rows: np.ndarray) -> Glimpse | None:
        """A little of some ``rows``, to check that scores and labels belong together."""
        return None

    def doubt(self, facts: dict[str, Any]) -> str | None:
        """A warning, if all that the data showed suggests that the promise will be misread."""
        return None

    def fitting_maps(
        self, scores: Any, targets: Any, most: dict[str, Any]
    ) -> tuple[Tensor, Tensor]:
        """For a learned transform: probabilities and bool truth, each (n, channels, …)."""
        raise NotImplementedError

    def why_floor(self, floor: float) -> str | None:
        """Why even the largest sets have this risk, and what would lower it."""
        return None

    def advice(self, size: float) -> str | None:
        """Which transform to try, if sets of this mean size are too large to use."""
        return None

    # What a calibration stores.

    def settings(self) -> dict[str, Any]:
        """JSON values that fix what the scores mean. A calibration loads only where they match."""
        return {
            "from_logits": self.from_logits,
            "unit": self.scale.unit,
            "transform": describe(self.transform),
            "per_class": self.per_class,
        }

    def remarks(self) -> dict[str, Any]:
        """JSON values that are stored too. Where they differ, loading only warns."""
        return {}

    def check_calibration(self, result: Calibration) -> None:
        """Refuse a calibration whose facts contradict an option, or warn of it."""

    # What a report shows.

    def baseline(self) -> Baseline | None:
        """How this kind of model is used without calibration."""
        scale = self.scale if self.score_unit else LOGIT if self.from_logits else PROBABILITY
        if not scale.bounded:
            return None
        return Baseline("the usual cut at 0.5", float(scale.thresholds(np.array(0.5))))

    def size_in_words(self, size: float) -> str:
        """A mean set size with its unit."""
        number, (noun, space, rest) = f"{size:.4g}", self.size_unit.partition(" ")
        if number == "1":
            noun = noun.removesuffix("es" if noun.endswith(("sses", "xes")) else "s")
        return f"{number} {noun}{space}{rest}"

    def true_sizes(self, scores: Any, targets: Any) -> Tensor | None:
        """(n,): the size of each example's truth, in the unit of the sets' sizes."""
        return None

    def preview(self, inputs: Tensor) -> Tensor | None:
        """A small copy of a batch of the model's inputs. :meth:`picture` gets one as ``image=``."""
        return None

    def picture(self, sets: Any, target: Any, class_names: Sequence[str] | None) -> str:
        """HTML of one example, from its sets as a batch of one. It must escape users' text."""
        return ""
