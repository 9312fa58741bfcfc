"""Intervals around a number, a forecast, an image or a field (Angelopoulos et al. 2022)."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from ..calibration.checks import check_choice, option
from ..calibration.cpu_kernels import not_nan
from ..calibration.curve import Losses
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps, in_set
from ..predictors.base import Predictor
from ..predictors.data import Fields
from ..predictors.model import Model
from ..predictors.task import Baseline, Layout, Select, select_outputs
from ..tensors import Array, Shape, as_tensor, move, placed
from .interval_ends import Band, Interval, ends, flat_entries, negated_margins
from .interval_widths import Widths
from .pictures.intervals import horizon_axis, interval_html

Form = Literal["point", "scale", "quantiles"]

_PAIR_OF_FORM = {"scale": "(prediction, scale)", "quantiles": "(lower, upper)"}


class IntervalPredictor(Predictor):
    """Gives intervals that on average miss at most the share α of an example's entries.

    Outputs and targets have one shape (N, …): a number, a forecast horizon, an image or a field for
    each example. ``forward`` returns a named tuple of ``lower`` and ``upper`` in that shape. They
    are float32, or float64 if the outputs are. The result's ``lambda_hat`` is the margin λ.

    A NaN target is left out of the loss. An output that is NaN or infinite, or a negative scale, is
    an error in calibration, and gives the whole line in use. Where a scale is 0, the interval is
    the prediction alone at every finite λ.

    Args:
        form: With ``"point"``, the model gives μ, and the interval is μ ± λ. With ``"scale"``, it
            gives (μ, σ), for μ ± λσ. With ``"quantiles"``, it gives (lower, upper), for
            [lower − λ, upper + λ], and λ may be negative. A pair may also be stacked on axis 1.
        whole: Count an example as missed if any of its entries is outside its interval.
        grid: ``None`` for the exact margin, or ascending margins to choose among.

    For the other arguments, see :class:`Predictor`.

    >>> predictor = IntervalPredictor(alpha=0.1)
    >>> predictor.calibrate([(torch.zeros(99), torch.arange(1.0, 100))]).lambda_hat
    90.0
    >>> predictor(torch.tensor([1000.0]))
    Interval(lower=tensor([910.]), upper=tensor([1090.]))
    """

    task = "intervals"
    size_unit = "mean width"
    legend = "The intervals are blue, the truth is black, and what they miss is red."
    score_unit = "negated-score"

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: float = 0.1,
        form: Form = "point",
        whole: bool = False,
        grid: Array | None = None,
        select: Select = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
    ) -> None:
        check_choice("form", form, get_args(Form))
        if guarantee is not None and guarantee.empty_sets_are_right:
            raise ValueError(
                "Precision counts the wrong entries of a set, which an interval lacks."
            )
        self.form = form
        self.whole = bool(whole)
        super().__init__(
            model,
            alpha=alpha,
            grid=grid,
            select=select,
            guarantee=guarantee,
            modules=modules,
            fields=fields,
        )

    @property
    def loss_name(self) -> str:  # type: ignore[override]
        """The loss, as it stands in the sentence of the guarantee."""
        if self.whole:
            return "the share of examples with any value outside its interval"
        return "the share of true values that lie outside their intervals"

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"form": self.form, "whole": self.whole}

    # From outputs to losses and intervals.

    def scores(self, outputs: Tensor) -> Band:
        """Take (n, …) predictions, or (n, 2, …) pairs, as a band."""
        if self.form == "point":
            return Band(outputs, outputs)
        first, second = outputs.unbind(1)
        return Band(first, first, scale=second) if self.form == "scale" else Band(first, second)

    def steps(self, scores: Band, targets: Tensor) -> Steps:
        """Return each example's loss. Each target is one step, at the margin that covers it."""
        entries = flat_entries(negated_margins(scores, targets))
        is_known = flat_entries(not_nan(targets))
        if not self.whole:
            return Steps(entries, is_known)
        # The whole example is covered once its farthest target is.
        farthest = entries.where(is_known, torch.inf).amin(1, keepdim=True)
        return Steps(farthest, is_known.any(1, keepdim=True))

    def sets(self, scores: Band, threshold: Tensor) -> Interval:
        return ends(scores, margin=-_for_each_entry(threshold, scores.low))

    def size_steps(self, scores: Band) -> Widths:
        return Widths(scores)

    def served_steps(self, sets: Any, scores: Band, layout: Layout) -> Losses:
        targets = layout.targets
        if not isinstance(sets, tuple | list) or [end.shape for end in sets] != [targets.shape] * 2:
            raise ValueError(
                "sets must be the (lower, upper) that forward returned for this batch."
            )
        lower, upper = (placed(as_tensor(end, "sets"), targets.device) for end in sets)
        is_covered = flat_entries(((lower <= targets) & (targets <= upper)) | targets.isnan())
        if self.whole:
            is_covered = is_covered.all(1, keepdim=True)
        return self.steps(scores, targets).marked(is_covered)

    # Reading a batch.

    def read_outputs(self, returned: Any) -> Tensor:
        """Return the (N, …) predictions, or a pair of outputs stacked as (N, 2, …)."""
        outputs = select_outputs(returned, self.select)
        is_pair = isinstance(outputs, tuple | list) and len(outputs) == 2
        if not is_pair or not all(hasattr(part, "shape") for part in outputs):
            return super().read_outputs(returned)
        if self.form == "point":
            raise ValueError(
                'The model gave two outputs. Pass form="scale" or form="quantiles" to use both, '
                "or select= to choose the prediction."
            )
        first, second = (torch.atleast_1d(as_tensor(part, "The outputs")) for part in outputs)
        if first.shape != second.shape:
            raise ValueError(
                f"The two parts of {_PAIR_OF_FORM[self.form]} have the shapes {tuple(first.shape)} "
                f"and {tuple(second.shape)}. They are not broadcast, so expand one to the other."
            )
        return torch.stack([first, second], dim=1)

    def read_layout(
        self,
        outputs: Tensor,
        targets: Tensor | None,
        frame: Shape | None,
        known: dict[str, Any] | None,
    ) -> Layout:
        """Check that there is one target for each prediction."""
        shape = outputs.shape
        if self.form != "point":
            if outputs.ndim < 2 or shape[1] != 2:
                raise ValueError(
                    f"With {option('form', self.form)}, the outputs must be a pair "
                    f"{_PAIR_OF_FORM[self.form]}, or have the shape (N, 2, …); got {tuple(shape)}."
                )
            shape = shape[:1] + shape[2:]
        if targets is not None and targets.shape != shape:
            raise ValueError(
                f"The predictions have the shape {tuple(shape)} and the targets "
                f"{tuple(targets.shape)}. They are not broadcast, since that would compare a "
                "prediction with the wrong target. Reshape one to the other."
            )
        if 0 in shape[1:]:
            raise ValueError(f"The predictions have the shape {tuple(shape)}, and so no values.")
        return Layout(outputs, targets)

    def output_faults(self, outputs: Tensor) -> dict[str, Tensor]:
        if not outputs.numel():
            return {}
        noun = {"point": "prediction", "scale": "prediction or scale", "quantiles": "quantile"}
        message = f"A {noun[self.form]} is NaN or infinite, so the model or the file is broken."
        lowest, highest = outputs.aminmax()  # which are NaN if any output is
        faults = {message: ~(highest - lowest < torch.inf)}
        if self.form == "scale":
            message = "A scale is negative. If the model gives its logarithm, take the exponential."
            faults[message] = outputs[:, 1].amin() < 0
        return faults

    # What a report shows.

    def baseline(self) -> Baseline | None:
        if self.form == "quantiles":
            return Baseline("the model's own interval", threshold=0.0)
        return None

    def describe_size(self, size: float) -> str:
        return f"The intervals have {self.size_in_words(size)}."

    def size_in_words(self, size: float) -> str:
        return f"a mean width of {size:.4g}"

    def misses_along_horizon(
        self, scores: Band, targets: Tensor, threshold: Tensor
    ) -> Tensor | None:
        axis = horizon_axis(targets.shape[1:])
        if axis is None:
            return None
        entries = negated_margins(scores, targets)
        is_missed = ~in_set(entries, _for_each_entry(threshold, entries))
        missed = is_missed.float().masked_fill(targets.isnan(), torch.nan).movedim(axis + 1, 1)
        return missed.reshape(*missed.shape[:2], -1).nanmean(2)

    def picture(self, sets: Interval, target: Tensor, class_names: Sequence[str] | None) -> str:
        return interval_html(sets.lower[0], sets.upper[0], target)


def _for_each_entry(threshold: Tensor, like: Tensor) -> Tensor:
    """Make a scalar or (n, 1) threshold broadcast to the (n, …) tensor ``like``."""
    threshold = move(threshold.to(like.dtype), like.device)
    return threshold.reshape(-1, *[1] * (like.ndim - 1)) if threshold.ndim else threshold
