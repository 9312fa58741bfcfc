"""What a task defines: how a model's outputs become scores, losses and prediction sets.

The defaults of :class:`Task` suit a tensor of scores, each of which is compared with the threshold.
Below it are the readers and checks that those defaults use, and that other tasks can use too.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from ..calibration.alignment import Glimpse
from ..calibration.checks import DeferredChecks, by_interface, check_choice, option
from ..calibration.curve import Losses, Sizes
from ..calibration.grid import LOGIT, PROBABILITY, SCALES, Scale
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration
from ..calibration.solver import RiskTarget, SafestSets
from ..calibration.steps import Steps, in_set
from ..tensors import Shape, as_tensor, move, placed
from ..transforms import MapTransform, Transform, describe
from . import fitting
from .data import Batch, Fields
from .kept import Kept
from .model import Call

Alpha = float | Sequence[float]
Select = int | str | Callable[[Any], Any] | None

# The threshold that recovers a set from the scores of 0 and 1 that ``sets_as_scores`` gives.
HALF = torch.tensor(0.5, device="cpu")


class Baseline(NamedTuple):
    """How a model is used without calibration.

    Attributes:
        usage: That use in words, such as "the top class alone".
        threshold: The threshold that gives the same sets, on the scores of ``transform``.
    """

    usage: str
    threshold: float
    transform: Transform | None = None


class Layout:
    """One batch, with its axes in the order that the task's hooks take.

    Subclass this if a task must reorder or resize outputs, and undo that for the sets.

    Attributes:
        facts: What the data show and the calibration stores, such as the number of classes. All
            batches must agree on them.
        most: Numbers of which the calibration stores the largest over all batches.
        doubts: A warning for each option that was not given, where it would change the result.
        width: The working memory of one example, as a number of values. It is not the width of an
            image. A large batch is sliced by it, unless it is None.
    """

    def __init__(self, outputs: Any, targets: Any, **facts: Any) -> None:
        self.outputs = outputs
        self.targets = targets
        self.facts = facts
        self.most: dict[str, int | Tensor] = {}
        self.doubts: dict[str, str] = {}
        self.width: int | None = math.prod(outputs.shape[1:]) if isinstance(outputs, Tensor) else 1

    def scores(self, outputs: Any, score: Callable[[Any], Any]) -> Any:
        """Apply the task's ``score`` to some rows of ``self.outputs``."""
        return score(outputs)

    def steps(self, scores: Any, targets: Any, make: Callable[..., Losses]) -> Losses:
        """Call the task's ``steps``, which is given as ``make``."""
        return make(scores, targets)

    def restore(self, sets: Any) -> Any:
        """Give ``sets`` the axes that the model's outputs had."""
        return sets

    def arrange(self, sets: Tensor) -> Tensor:
        """Invert :meth:`restore`."""
        return sets


class Task:
    """The hooks that a subclass of ``Predictor`` may override. Only :meth:`steps` is needed.

    Attributes:
        task: The name that its calibrations carry.
        loss_name: The loss, as it stands in the sentence of the guarantee.
        size_unit: What :meth:`size_steps` counts, in the plural.
        truth_name: What :meth:`misses` counts, in the plural.
        legend: How to read a :meth:`picture`.
        bound: B, the largest loss that an example can have.
        safest_sets: Which prediction sets have the lowest loss. With ``"largest"``, a set holds
            the entries whose score is at least the threshold, and a step is one that it must not
            miss. With ``"smallest"``, it holds those whose score is below the threshold, and a
            step is one that it must not hold. Either way, a lower threshold is safer.
        may_have_floor: Whether even the safest sets can have a loss, as where a retriever never
            returned a relevant item. The guarantee then states what it assumes of them.
        per_class: Whether each entry of axis 1 has a threshold of its own.
        class_names: What messages call the classes, if not by their numbers.
        score_unit: What :meth:`scores` gives, if not what ``from_logits`` says: "probability",
            "log-probability", "logit", or "score" for any other number. "negated-score" says that
            they are the negatives of the user's values, on which results give their thresholds.
        transforms: The classes of transform that it takes, besides those for any probabilities.
        target_axes: The fewest axes that a batch of targets has.
        pointwise: Whether, with no transform, each output is itself the score of its entry.
    """

    task = "custom"
    loss_name = "the loss"
    size_unit = "items"
    truth_name = "true entries"
    legend = ""
    bound = 1.0
    safest_sets: SafestSets = "largest"
    may_have_floor = False
    per_class = False
    class_names: Sequence[str] | None = None
    pointwise = False
    target_axes = 1
    score_unit: str | None = None
    transforms: tuple[type, ...] = ()

    # The predictor's constructor sets these.
    model: Any
    alpha: Any  # a float, or with per_class a tuple that has one for each class
    fields: Fields
    guarantee: Guarantee
    from_logits: bool
    check_alignment: bool
    select: Select
    transform: Transform | None
    _fitted: fitting.FittedTransform | None = None

    # From outputs to losses and sets.

    def scores(self, outputs: Any) -> Any:
        """Turn a batch of the model's outputs into the values that meet the threshold."""
        if self.transform is None:
            return outputs
        return self.transformed(LOGIT.probabilities(outputs) if self.from_logits else outputs)

    def steps(self, scores: Any, targets: Any) -> Losses:
        """Return each example's loss at every threshold, as :class:`Steps`."""
        raise NotImplementedError(f"{type(self).__name__} must define steps(scores, targets).")

    def sets(self, scores: Any, threshold: Tensor) -> Any:
        """Return the prediction sets, which is what ``forward`` returns.

        Args:
            threshold: A scalar, (classes,), (n, 1) or (n, classes).
        """
        if threshold.ndim:
            rows = threshold if threshold.ndim == 2 else threshold[None]
            threshold = rows.reshape(*rows.shape, *[1] * (scores.ndim - 2))
        reached = in_set(scores, threshold)
        return reached if self.safest_sets == "largest" else ~reached

    def size_steps(self, scores: Any) -> Sizes:
        """Return each example's set size at every threshold. ``Steps.reached`` reads it."""
        leading_shape = scores.shape[:2] if self.per_class else scores.shape[:1]
        entries = scores.reshape(*leading_shape, -1)
        all_true = entries.new_ones((), dtype=torch.bool).expand(entries.shape)
        if self.safest_sets == "largest":
            return Steps(entries, all_true, total=1)
        # The set starts out full, and loses each entry that the threshold reaches.
        full_size = torch.full(leading_shape, entries.shape[-1], device=entries.device)
        return Steps(entries, all_true, drops=-all_true.float(), total=1, floor=full_size)

    def labelled_size_steps(self, scores: Any, targets: Any) -> Sizes:
        """Do as :meth:`size_steps` does, but leave out entries that the targets mark as void."""
        return self.size_steps(scores)

    def served_steps(self, sets: Any, scores: Any, layout: Layout) -> Losses:
        """Return the losses of the ``sets`` that ``forward`` once returned for this layout."""
        reached = sets_as_scores(sets, layout.outputs)
        if self.safest_sets == "smallest":
            reached = 1 - reached
        return layout.steps(layout.arrange(reached), layout.targets, self.steps).cut(HALF)

    def misses(
        self, scores: Any, targets: Any, steps: Any, threshold: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """Count the true entries that the sets miss, and all true entries, each as (n, classes).

        This fills an evaluation's table by class. ``steps`` is the result of :meth:`steps`.
        """
        return None

    @property
    def scale(self) -> Scale:
        """The unit of :meth:`scores`, which says how λ maps to a threshold."""
        if self.score_unit is not None:
            check_choice("score_unit", self.score_unit, tuple(SCALES))
            return SCALES[self.score_unit]
        return LOGIT if self.from_logits and self.transform is None else PROBABILITY

    def transformed(self, probabilities: Tensor) -> Tensor:
        """Apply the predictor's transform to (n, classes, …) probabilities, if it has one."""
        if self.transform is None:
            return probabilities
        return fitting.apply(self.transform, self._fitted, probabilities)

    # Reading a batch, in the order of the calls.

    def split_batch(self, batch: Batch) -> Iterator[Batch]:
        """Yield the batch in parts that a model can take whole, such as images of one size."""
        yield batch

    def is_ragged(self, values: Any) -> bool:
        """Say whether ``values`` is a list of separate examples, as :meth:`split_batch` splits."""
        return False

    def model_arguments(self, inputs: Any) -> tuple[Any, ...]:
        """Turn a batch's inputs into the model's positional arguments."""
        return tuple(inputs) if isinstance(inputs, (tuple, list)) else (inputs,)

    def read_outputs(self, returned: Any) -> Any:
        """Find the outputs that count among all that the model has returned."""
        outputs = as_tensor(_find_scores(select_outputs(returned, self.select)), "The scores")
        # Restore the batch axis that a model's squeeze() removes from a batch of one.
        return outputs if outputs.ndim else outputs[None]

    def _add_from_inputs(self, outputs: Any, calls: list[Call]) -> Any:
        """Add to the outputs what only the model's arguments show, such as padding or the text."""
        return outputs

    def read_pair(self, outputs: Any, targets: Any) -> tuple[Any, Any]:
        """Check that outputs and targets belong together, and make their rows indexable."""
        labels = placed(as_tensor(targets, "The labels"), outputs.device)
        check_batch(outputs, labels)
        return outputs, labels

    def read_layout(
        self, outputs: Any, targets: Any, frame: Shape | None, known: dict[str, Any] | None
    ) -> Layout:
        """Check the batch's axes, and put them in the order that the other hooks take.

        Args:
            targets: None in ``forward``.
            frame: The shape of the image that the model took, if that is known.
            known: The settings of the calibration in force. None while calibrating.
        """
        return Layout(outputs, targets)

    def output_faults(self, outputs: Any) -> dict[str, Tensor]:
        """Return 0-d bool tensors that flag bad outputs, each keyed by the message to raise."""
        return score_faults(outputs, self.from_logits)

    # Warnings and advice.

    def sums(self, scores: Any, targets: Any) -> dict[str, Tensor]:
        """Return numbers to add up over the calibration set, such as the pixels of each class.

        :meth:`doubt` gets the totals. The calibration stores those whose names do not start with
        an underscore.
        """
        return {}

    def doubt(self, facts: dict[str, Any]) -> str | None:
        """Return a warning if the calibration set suggests that the guarantee will be misread.

        Args:
            facts: The layouts' facts, and the totals of :meth:`sums`.
        """
        return None

    def glimpse(self, outputs: Any, targets: Any, rows: np.ndarray) -> Glimpse | None:
        """Sample some ``rows``, for the check that scores and labels belong together."""
        return None

    def why_floor(self, floor: float) -> str | None:
        """Explain why even the safest sets have the risk ``floor``, and what would lower it."""
        return None

    def advice(self, size: float) -> str | None:
        """Suggest a transform, if sets of this mean size are of little use."""
        return None

    def entry_scores(self, scores: Any) -> Tensor | None:
        """Return the scores of all that a set could hold, if results must say how much is kept.

        That is so where the smallest sets are the safest. The shape is (n, entries), with NaN for
        padding, and a set holds the entries that are below the threshold.
        """
        return None

    def describe_kept(self, kept: Kept) -> str:
        """Say how much is kept, as the end of a sentence that starts with "Here, "."""
        return f"{kept.share_kept:.1%} of the {self.size_unit} are kept."

    def fitting_maps(
        self, scores: Any, targets: Any, most: dict[str, Any]
    ) -> tuple[Tensor, Tensor]:
        """Return probabilities and bool masks to fit a transform on, each (n, channels, …).

        Args:
            most: As in :class:`Layout`.
        """
        raise NotImplementedError

    # What a calibration stores.

    def settings(self) -> dict[str, Any]:
        """Return the options that fix what the scores mean, as JSON values.

        A calibration loads only into a predictor whose settings match its own.
        """
        return {
            "from_logits": self.from_logits,
            "unit": self.scale.unit,
            "transform": None if self.transform is None else describe(self.transform),
            "per_class": self.per_class,
        }

    def remarks(self) -> dict[str, Any]:
        """Return further options to store, as JSON values. A difference in them only warns."""
        return {}

    def check_calibration(self, result: Calibration) -> None:
        """Refuse a calibration whose stored facts contradict an option, or warn of it."""

    # What a report shows.

    def names_of_classes(self, n_classes: int | None) -> list[str] | None:
        """Return ``class_names``, unless they are too few for the ``n_classes`` of the scores."""
        names = self.class_names
        if not isinstance(names, Sequence) or len(names) < (n_classes or 1):
            return None
        return [str(name) for name in names]

    def baseline(self) -> Baseline | None:
        """Say how this kind of model is used without calibration, for comparison."""
        if self.score_unit:
            scale = self.scale
        else:  # a baseline has no transform, even if this predictor has one
            scale = LOGIT if self.from_logits else PROBABILITY
        if not scale.bounded:
            return None
        return Baseline("the usual cut-off of 0.5", float(scale.thresholds(np.array(0.5))))

    def describe_size(self, size: float) -> str:
        """Write the sentence that gives a mean set size."""
        return f"The mean set size is {self.size_in_words(size)}."

    def size_in_words(self, size: float) -> str:
        """Write a mean set size with its unit, such as "2.5 labels" or "1 label"."""
        number = f"{size:.4g}"
        noun, space, rest = self.size_unit.partition(" ")
        if number == "1":
            noun = noun.removesuffix("es" if noun.endswith(("sses", "xes")) else "s")
        return f"{number} {noun}{space}{rest}"

    def true_sizes(self, scores: Any, targets: Any) -> Tensor | None:
        """Return the size of each example's target as (n,), in the unit of the sets' sizes."""
        return None

    def predicted_classes(self, scores: Any) -> Tensor | None:
        """Return each example's predicted class as (n,), if a report breaks its figures down so."""
        return None

    def misses_along_horizon(self, scores: Any, targets: Any, threshold: Tensor) -> Tensor | None:
        """Return the share missed at each step of a forecast as (n, steps), with NaN if unknown."""
        return None

    def preview(self, inputs: Tensor) -> Tensor | None:
        """Shrink a batch of the model's inputs. :meth:`picture` then gets one as ``image=``."""
        return None

    def picture(self, sets: Any, target: Any, class_names: Sequence[str] | None) -> str:
        """Show one example as HTML, from its sets as a batch of one. Escape users' text."""
        return ""


def check_options(task: Task) -> None:
    """Refuse options that do not go together."""
    if task.transform is not None:
        description = describe(task.transform)  # this raises for an unknown transform
        if description and not isinstance(
            task.transform, (*get_args(MapTransform), *task.transforms)
        ):
            name = description["name"]
            raise ValueError(f"The transform {name} does not suit the task {task.task}.")
    if not isinstance(task.guarantee, Guarantee):
        raise ValueError(f"guarantee must be an object such as Quantile; got {task.guarantee!r}.")
    if task.per_class and task.guarantee.per_example:
        raise ValueError("per_class=True cannot be combined with covariate shift.")
    read_alpha(task, task.alpha)
    check_choice("safest_sets", task.safest_sets, get_args(SafestSets))
    if task.safest_sets == "smallest" and task.guarantee.empty_sets_are_right:
        raise ValueError(
            f"{task.guarantee} has a loss of its own, which is defined for sets that grow with λ."
        )


def read_alpha(task: Task, alpha: Any) -> float | tuple[float, ...]:
    """Check a level, or with ``per_class`` a sequence that has one for each class."""
    is_scalar = getattr(alpha, "shape", None) == ()
    if is_scalar or isinstance(alpha, str) or not hasattr(alpha, "__len__"):
        return RiskTarget(alpha, task.bound).alpha
    if not task.per_class:
        raise ValueError(f"An alpha for each class needs {option('per_class')}; got {alpha!r:.60}.")
    if isinstance(alpha, Mapping) or not len(alpha):
        raise ValueError(f"alpha must list a level for each class, in order; got {alpha!r:.60}.")
    return tuple(RiskTarget(level, task.bound).alpha for level in alpha)


def suggest_transform(name: str, class_name: str) -> str:
    """Write the sentence of :meth:`Task.advice` that names a transform and how to ask for it."""
    usage = by_interface(
        python=f"transform=crc.transforms.{class_name}()", command_line=f"--transform {name}"
    )
    return f"The transform {name} ({usage}) often makes them far smaller."


# Reading outputs.


def select_outputs(returned: Any, select: Select) -> Any:
    """Return what ``select`` names among a model's outputs, or all of them if it is None."""
    if select is None:
        return returned
    if callable(select):
        return select(returned)
    if isinstance(returned, (Tensor, np.ndarray)):
        raise ValueError(f"select={select!r} needs several outputs, but got a single tensor.")
    try:
        if isinstance(select, str) and not isinstance(returned, Mapping):
            return getattr(returned, select)
        return returned[select]
    except (LookupError, AttributeError, TypeError):
        raise ValueError(f"select={select!r} is not among {_describe(returned)}.") from None


def sets_as_scores(sets: Any, outputs: Tensor) -> Tensor:
    """Turn the bool ``sets`` of some outputs into scores of 0 and 1, for the threshold ``HALF``."""
    members = as_tensor(sets, "sets")
    if members.dtype != torch.bool or members.shape[:1] != outputs.shape[:1]:
        raise ValueError(
            f"sets must be the bools that forward returned for these {len(outputs)} examples; got "
            f"{members.dtype} {tuple(members.shape)}."
        )
    return members.to(outputs.device).float()


def _find_scores(outputs: Any) -> Tensor:
    """Unwrap the tensor of scores, where a model's outputs leave no doubt which it is."""
    if isinstance(outputs, Tensor):
        return outputs
    if hasattr(outputs, "logits"):
        return _find_scores(outputs.logits)
    if isinstance(outputs, Mapping):
        usual_keys = [key for key in ("logits", "out") if key in outputs]
        array_keys = [key for key in outputs if hasattr(outputs[key], "shape")]
        keys = usual_keys or array_keys or list(outputs)
        if len(keys) == 1:
            return _find_scores(outputs[keys[0]])
    elif isinstance(outputs, (tuple, list)) and outputs and hasattr(outputs[0], "shape"):
        if len(outputs) == 1:
            return _find_scores(outputs[0])
    else:
        return as_tensor(outputs, "The scores")
    raise ValueError(
        f"The model gave {_describe(outputs)}, and no default is right for every model. Pass "
        "select= an index, a key or a function (for PraNet, select=-1)."
    )


def _describe(outputs: Any) -> str:
    if isinstance(outputs, Mapping):
        return f"the outputs {list(outputs)}"
    return f"{len(outputs)} outputs" if isinstance(outputs, (tuple, list)) else repr(type(outputs))


# Checking scores and labels. A fault is a 0-d bool tensor, so that flagging it needs no sync.


def check_batch(scores: Tensor, targets: Tensor) -> None:
    if not targets.ndim or len(scores) != len(targets):
        raise ValueError(
            f"Scores of shape {tuple(scores.shape)} and labels of shape {tuple(targets.shape)} "
            "differ in their number of examples."
        )


def score_faults(scores: Tensor, from_logits: bool) -> dict[str, Tensor]:
    """Flag NaN, and probabilities outside [0, 1], in one pass over ``scores``."""
    if not scores.numel():
        return {}
    low, high = scores.aminmax()
    if scores.is_cpu:  # reading the values needs no sync here, so return early if they are sound
        is_sound = not math.isnan(high) if from_logits else low.item() >= 0 and high.item() <= 1
        if is_sound:
            return {}
    faults = {"A score is NaN, so the model or the file is broken.": high.isnan()}
    if not from_logits:
        remedy = by_interface(python="from_logits=True", command_line="--logits")
        message = (
            f"{_probabilities_option()}, but a score lies outside [0, 1]. If the scores are "
            f"logits, pass {remedy}."
        )
        faults[message] = (low < 0) | (high > 1)
    return faults


def distribution_faults(scores: Tensor, from_logits: bool) -> dict[str, Tensor]:
    """Add to :func:`score_faults` a flag for (n, classes) probabilities that do not sum to 1."""
    faults = score_faults(scores, from_logits)
    if not from_logits:
        message = f"{_probabilities_option()}, but a row of class probabilities does not sum to 1."
        faults[message] = ((scores.sum(1) - 1).abs() > 0.05).any()
    return faults


def _probabilities_option() -> str:
    return by_interface(python="from_logits=False", command_line="These are read as probabilities")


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


def nan_if_faulty(table: Tensor, faults: dict[str, Tensor]) -> Tensor:
    """Return a loss table, unless a fault is flagged.

    On the CPU a fault raises. On a device, to spare a sync, it makes the table all NaN, which every
    rule refuses.
    """
    checks = DeferredChecks()
    checks.add(faults)
    if table.is_cpu or not faults:  # a device without float64 also has its table on the CPU
        checks.raise_any()
        return table
    flags = torch.stack([move(flag, table.device) for flag in faults.values()])
    return table.where(~flags.any(), torch.nan)
