"""Masks (Section 3.1)."""

import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration.checks import check_choice
from ..calibration.grid import LOG_PROBABILITY, LOGIT, Scale
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration
from ..calibration.rows import Rows
from ..calibration.steps import Steps
from ..markup import embedded
from ..predictors.base import Predictor
from ..predictors.batches import kept_rows
from ..predictors.fields import Batch, Fields
from ..predictors.modules import Model
from ..predictors.options import difference
from ..predictors.outputs import Select
from ..predictors.task import Baseline, Layout, entries_as_steps
from ..tensors import Array, Shape, finite
from ..transforms import TOP_ONLY, Transform
from .false_negative import binary_steps, multiclass_steps, resample
from .geometry import Axes, Geometry

if TYPE_CHECKING:
    from PIL import Image

_STATED = {"resize": ("input", "none"), "spatial_dims": (2, 3), "class_axis": (1, -1)}
# The stored values of resize for outputs that were interpolated: inferred, and stated.
_RESIZED = ("linear", "input")
# Indexed by 2 · true + predicted: neither, false positive, miss, hit.
_COLOURS = np.array([[16, 16, 20], [52, 110, 235], [228, 46, 46], [255, 255, 255]], np.uint8)


class SegmentationPredictor(Predictor):
    """The pixels of probability ≥ 1 − λ̂, which miss at most the share α of the true ones.

    Outputs are (N, H, W) or (N, C, H, W), or the same with a depth axis. ``forward`` returns a bool
    mask of that shape, at the size of the model's input. A list of images of unequal size, with a
    list of masks, also makes a batch.

    Args:
        multiclass: Axis 1 holds competing classes and targets are their indices. Each pixel gets
            a set of classes, and the loss is the share of pixels whose true class is missed.
        per_class: One threshold and one guarantee for each entry of axis 1.
        ignore_index: The label of void pixels.
        resize: ``"input"`` stretches the outputs over the model's input. ``"none"`` keeps their
            size, as a model that crops needs.
        spatial_dims: Whether a transform sees 2-D slices or 3-D volumes, as in (N, D, H, W).
        class_axis: Where the outputs, one-hot targets and returned masks have their classes.

    The last three default to what the calibration in force has stored, and else to ``"input"``,
    2 (3 for five axes) and 1, with a warning where the data allows another reading. For the other
    arguments, see :class:`Predictor`.
    """

    task = "segmentation"
    loss_name = "the share of true pixels missed"
    size_unit = "share of the frame"
    pointwise = True
    target_axes = 3
    legend = "Hits are white, false positives blue and misses red."

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: float = 0.1,
        from_logits: bool = True,
        grid: int | Array | None = None,
        select: Select = None,
        transform: Transform | None = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
        multiclass: bool = False,
        per_class: bool = False,
        ignore_index: int | None = None,
        resize: Literal["input", "none"] | None = None,
        spatial_dims: Literal[2, 3] | None = None,
        class_axis: Literal[1, -1] | None = None,
    ) -> None:
        self.resize, self.spatial_dims, self.class_axis = resize, spatial_dims, class_axis
        for name, choices in _STATED.items():
            check_choice(name, getattr(self, name), (None, *choices))
        self.multiclass, self.per_class = bool(multiclass), bool(per_class)
        self.ignore_index = None if ignore_index is None else int(ignore_index)
        if multiclass and not per_class:
            self.loss_name = "the share of pixels whose true class is missed"
        if multiclass:
            self.legend = "White: the true class alone. Blue: with other classes. Red: missed."
        if self._has_classes:
            self.size_unit = "classes per pixel"
        super().__init__(
            model,
            alpha=alpha,
            from_logits=from_logits,
            grid=grid,
            select=select,
            transform=transform,
            guarantee=guarantee,
            modules=modules,
            fields=fields,
        )

    @property
    def scale(self) -> Scale:
        scale = super().scale
        return LOG_PROBABILITY if self.multiclass and scale == LOGIT else scale

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The masks for a batch, or a list of masks for a list of images."""
        stored_outputs = self.model is None and self.select is not None
        if len(args) == 1 and type(args[0]) is list and _ragged(args[0]) and not stored_outputs:
            each = [kwargs] * len(args[0])
            if (
                self.calibration
                and self.calibration.groups
                and not isinstance(kwargs.get("groups"), str | int | None)
            ):
                groups = Rows.of(groups=kwargs["groups"]).check(len(each)).groups or []
                each = [kwargs | {"groups": [group]} for group in groups]
            pairs = zip(args[0], each, strict=True)
            return [Predictor.forward(self, image[None], **options)[0] for image, options in pairs]
        return super().forward(*args, **kwargs)

    def scores(self, outputs: Tensor) -> Tensor:
        if self.multiclass and self.from_logits:
            logits = finite(outputs).contiguous()
            return (
                logits.log_softmax(1)
                if self.transform is None
                else self.transform(logits.softmax(1))
            )
        if outputs.ndim == 3 and not self._has_classes:
            return super().scores(outputs[:, None])[:, 0]
        return super().scores(outputs)

    def steps(self, scores: Tensor, targets: Tensor) -> Steps:
        make = multiclass_steps if self.multiclass else binary_steps
        return make(scores, targets, self.ignore_index, per_class=self.per_class)

    def size_steps(self, scores: Tensor) -> Steps:
        """The share of the frame, summed over classes where there are several."""
        frame = scores.shape[2 if self._has_classes else 1 :].numel()
        return entries_as_steps(scores, self.per_class, total=frame)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"multiclass": self.multiclass}

    @property
    def _has_classes(self) -> bool:
        return self.multiclass or self.per_class

    def remarks(self) -> dict[str, Any]:
        return {"ignore_index": self.ignore_index}

    def check_calibration(self, result: Calibration) -> None:
        for name, choices in _STATED.items():
            mine, stored = getattr(self, name), result.settings.get(name)
            theirs = {"linear": "input", "nearest": None}.get(str(stored), stored)
            check_choice(f"The calibration's {name}", theirs, (None, *choices))
            if None not in (mine, theirs) and mine != theirs:
                raise ValueError(difference(name, theirs, mine))
        if self.model is None and result.settings.get("resize") in _RESIZED:
            warnings.warn(
                "The calibration is for scores resized linearly to the model's input size. It "
                "holds for stored outputs only if they were resized in the same way.",
                stacklevel=2,
            )

    def split_batch(self, batch: Batch) -> Iterator[Batch]:
        if not _ragged(batch.targets):
            yield batch
            return
        n = len(batch.targets)
        kept = range(n) if batch.keep is None else kept_rows(batch.keep, n)
        batch.rows.check(n, kept)

        def one(values: Any, i: int) -> Any:
            if isinstance(values, Mapping):
                return {
                    key: one(item, i)
                    for key, item in values.items()
                    if _ragged(item) or isinstance(item, Tensor)
                }
            if values is not None and len(values) != n:
                raise ValueError(f"A list of {n} masks needs a list of {n} images or score maps.")
            return None if values is None else values[i][None]

        for i in kept:
            inputs, targets, outputs = (one(x, i) for x in (*batch[:2], batch.outputs))
            yield Batch(inputs, targets, batch.rows.take([i]), outputs=outputs)

    def read_layout(
        self, outputs: Tensor, targets: Any, frame: Shape | None, known: dict[str, Any] | None
    ) -> Layout:
        kind = (self._has_classes, self.multiclass, self.from_logits, self.transform is not None)
        axes = Axes(*kind, self.resize, self.spatial_dims, self.class_axis)
        # Outputs that come without their inputs are to be resized as those of the calibration were.
        unseen = frame is None and self.model is not None and targets is not None
        unseen = unseen and (known or {}).get("resize") in _RESIZED
        if unseen:
            frame = _frame_of(targets, outputs, axes.class_axis or (known or {}).get("class_axis"))
        layout = Geometry(outputs, targets, frame, known or {}, axes)
        if unseen and layout.facts.get("resize") not in _RESIZED:
            layout.doubts["inputs"] = (
                "The deployed masks are resized to the model's input, and these outputs are cut as "
                "they came. Pass inputs= too."
            )
        return layout

    def baseline(self) -> Baseline | None:
        top = Baseline("each pixel's top class alone", 0.5, TOP_ONLY)
        return top if self.multiclass else super().baseline()

    def size_in_words(self, size: float) -> str:
        return super().size_in_words(size) if self._has_classes else f"{size:.1%} of a frame"

    def true_sizes(self, scores: Tensor, targets: Tensor) -> Tensor | None:
        steps = self.steps(scores, targets)
        return None if self._has_classes else steps.mask.sum(1) / steps.mask.shape[1]

    def picture(self, sets: Tensor, target: Tensor, class_names: object) -> str:
        stream = io.BytesIO()
        image = mask_picture(
            sets, target, multiclass=self.multiclass, ignore_index=self.ignore_index
        )
        image.save(stream, "PNG")
        return embedded(stream.getvalue(), "The predicted mask against the true one")


def _frame_of(targets: Tensor, outputs: Tensor, class_axis: int | None) -> Shape:
    """The shape of an input that has the size of ``targets``."""
    if targets.ndim == outputs.ndim > 3:
        return (len(targets), 1, *(targets.shape[1:-1] if class_axis == -1 else targets.shape[2:]))
    return (len(targets), 1, *targets.shape[1 if targets.ndim < outputs.ndim else -2 :])


def _ragged(values: Any) -> bool:
    """Whether ``values`` is a list of separate images."""
    return (
        isinstance(values, list | tuple)
        and len(values) > 0
        and all(isinstance(value, Tensor | np.ndarray) and value.ndim > 1 for value in values)
    )


def mask_picture(
    sets: Tensor, target: Tensor, *, multiclass: bool = False, ignore_index: int | None = None
) -> "Image.Image":
    """Hits white, false positives blue, misses red. Of a volume, the slice with the most truth."""
    from PIL import Image

    truth, predicted = target.cpu(), sets[0].cpu()
    void = torch.zeros_like(truth, dtype=torch.bool)
    if ignore_index is not None:
        void = truth.double() == ignore_index
    if multiclass:
        # A pixel is a hit where its set holds the true class, and blue where it holds others too.
        shape = truth.shape[1 - predicted.ndim :]
        truth, void, predicted = (
            truth.reshape(shape),
            void.reshape(shape),
            resample(predicted, shape),
        )
        found = predicted.gather(0, truth.long().clamp(0, len(predicted) - 1)[None])[0]
        kinds = torch.where(found, torch.where(predicted.sum(0) > 1, 1, 3), 2)
    else:
        predicted = resample(predicted, truth.shape[-min(truth.ndim, predicted.ndim) :])
        kinds = 2 * (truth != 0) + predicted.reshape(truth.shape)
    slices = kinds.masked_fill(void, 0).reshape(-1, *kinds.shape[-2:])
    image = Image.fromarray(_COLOURS[slices[(slices >= 2).sum((1, 2)).argmax()].numpy()])
    scale = 320 / max(image.size)
    size = (max(1, round(image.width * scale)), max(1, round(image.height * scale)))
    return image.resize(size, Image.Resampling.NEAREST)
