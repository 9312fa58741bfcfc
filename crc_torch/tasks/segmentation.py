"""Masks (Section 3.1)."""

import io
from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral
from typing import Any, Literal

import numpy as np
from torch import Tensor, nn

from ..calibration.alignment import Glimpse, thinned
from ..calibration.checks import check_choice, check_share
from ..calibration.cpu_kernels import finite
from ..calibration.grid import LOG_PROBABILITY, LOGIT, Scale
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration
from ..calibration.steps import Steps
from ..calibration.strata import SampleInfo, is_one_id
from ..errors import require, warn
from ..guarantees.learn_then_test import Precision
from ..markup import embedded
from ..predictors.base import Predictor
from ..predictors.data import Batch, Fields, kept_rows
from ..predictors.model import Model
from ..predictors.options import describe_difference
from ..predictors.task import Baseline, Layout, Select
from ..tensors import Array, Shape
from ..transforms import TOP_ONLY, Learned, Transform
from .geometry import Axes, Geometry
from .mask_picture import mask_picture, pixel_kinds, preview
from .objects import object_steps
from .pixels import Pixels

_STATED = {"resize": ("input", "none"), "spatial_dims": (2, 3), "class_axis": (1, -1)}
# The stored values of resize for outputs that were interpolated: inferred, and stated.
_RESIZED = ("linear", "input")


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
        background: The class that is nothing to find and adds nothing to a set's size, with
            ``multiclass`` or one-hot targets. ``"none"`` confirms that every class counts.
        object_coverage: Makes the loss the share of objects missed. An object is a connected piece
            of one class, and is found when this share of its pixels is in the set.
        resize: ``"input"`` stretches the outputs over the model's input. ``"none"`` keeps their
            size, as a model that crops needs.
        spatial_dims: Whether transforms and objects see slices or volumes, as in (N, D, H, W).
        class_axis: Where the outputs, one-hot targets and returned masks have their classes.

    The last three default to what the calibration in force has stored, and else to ``"input"``,
    2 (3 for five axes) and 1, with a warning where the data allows another reading. For the other
    arguments, see :class:`Predictor`.

    >>> logits = torch.tensor([[[3.0, -1.0], [-2.0, -4.0]]] * 10)
    >>> predictor = crc.SegmentationPredictor(alpha=0.1)
    >>> _ = predictor.calibrate([(logits, logits > -1.5)])
    >>> predictor(logits)[0].tolist()
    [[True, True], [False, False]]
    """

    task = "segmentation"
    loss_name = "the share of true pixels missed"
    size_unit = "share of the frame"
    pointwise = True
    target_axes = 3
    transforms = (Learned,)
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
        check_alignment: bool = True,
        multiclass: bool = False,
        per_class: bool = False,
        ignore_index: int | None = None,
        background: int | Literal["none"] | None = None,
        object_coverage: float | None = None,
        resize: Literal["input", "none"] | None = None,
        spatial_dims: Literal[2, 3] | None = None,
        class_axis: Literal[1, -1] | None = None,
    ) -> None:
        self.resize, self.spatial_dims, self.class_axis = resize, spatial_dims, class_axis
        for name, choices in _STATED.items():
            check_choice(name, getattr(self, name), (None, *choices))
        self.multiclass, self.per_class = bool(multiclass), bool(per_class)
        self.ignore_index = None if ignore_index is None else int(ignore_index)
        if not (background in (None, "none") or isinstance(background, Integral)):
            raise ValueError(
                f'background must be the index of a class or "none"; got {background!r}.'
            )
        self.background = (
            background if isinstance(background, (str, type(None))) else int(background)
        )
        if self.background is not None and self.background == self.ignore_index:
            raise ValueError(f"background and ignore_index are both {background}. Choose one.")
        self.object_coverage = (
            None if object_coverage is None else check_share("object_coverage", object_coverage)
        )
        named = self._pixels.background is not None
        if self.object_coverage is not None:
            if isinstance(guarantee, Precision):
                raise ValueError(
                    "Precision cannot be combined with object_coverage: it counts the wrong pixels "
                    "of a set, and an object is defined only in the truth."
                )
            require("scipy.ndimage", "object_coverage")
            self.loss_name = (
                "the share of objects missed (one is found when "
                f"{self.object_coverage * 100:g}% of it is marked)"
            )
        elif named and not per_class:
            self.loss_name = "the share of pixels outside the background whose true class is missed"
        elif multiclass and not per_class:
            self.loss_name = "the share of pixels whose true class is missed"
        if multiclass and not named:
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
            check_alignment=check_alignment,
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
            given = kwargs.get("groups")
            if (
                self.calibration
                and self.calibration.groups
                and not (given is None or is_one_id(given))
            ):
                groups = SampleInfo.of(groups=given).check(len(each)).groups or []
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
                else self.transformed(logits.softmax(1))
            )
        if outputs.ndim == 3 and not self._has_classes:
            return super().scores(outputs[:, None])[:, 0]
        return super().scores(outputs)

    def steps(self, scores: Tensor, targets: Tensor, *, spatial_dims: int | None = None) -> Steps:
        steps = self._pixels.steps(scores, targets)
        if self.object_coverage is None:
            return steps
        dims = spatial_dims or self.spatial_dims or (3 if scores.ndim > 4 else 2)
        # A flat map among volumes has no third axis, or one that holds its classes.
        dims = min(dims, targets.ndim - 1, scores.ndim - 1 - self._has_classes)
        classes = targets if self.multiclass and not self.per_class else None
        return object_steps(steps, targets.shape[-dims:], self.object_coverage, classes)

    def size_steps(self, scores: Tensor) -> Steps:
        """The share of the frame, summed over classes where there are several."""
        return self._pixels.sizes(scores)

    def labelled_size_steps(self, scores: Tensor, targets: Tensor) -> Steps:
        void = self.ignore_index is not None
        return self._pixels.sizes(scores, targets) if void else self.size_steps(scores)

    def true_sizes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return self._pixels.true_sizes(scores, targets)

    def misses(
        self, scores: Tensor, targets: Tensor, steps: Steps, threshold: Tensor
    ) -> tuple[Tensor, Tensor]:
        pixels = steps if self.object_coverage is None else self._pixels.steps(scores, targets)
        return self._pixels.misses(scores, targets, pixels, threshold)

    def sums(self, scores: Tensor, targets: Tensor) -> dict[str, Tensor]:
        # A class with a promise of its own cannot hide behind a large one.
        if not self.multiclass or self.per_class or self.background is not None:
            return {}
        return {"class_pixels": self._pixels.class_pixels(targets, scores.shape[1])}

    def glimpse(self, outputs: Tensor, targets: Tensor, rows: np.ndarray) -> Glimpse | None:
        # Axis 1 of a binary map may hold slices, whose number may differ between examples.
        has_channel = self._has_classes or (outputs.ndim > 3 and outputs.shape[1] == 1)
        dims = min(outputs.ndim - 1 - has_channel, targets.ndim - 1, 3)
        if 0 in (outputs.numel(), targets.numel()):
            return None
        scores, labels = thinned(outputs, rows, dims), thinned(targets, rows, dims)
        return Glimpse(scores, labels, self.ignore_index, self._pixels.background)

    def doubt(self, facts: dict[str, Any]) -> str | None:
        counts = facts.get("class_pixels", [0])
        # Two classes are nearly always a finding and its background.
        if max(counts) <= (0.5 if len(counts) == 2 else 0.9) * sum(counts):
            return None
        most = counts.index(max(counts))
        return (
            f"Class {most} holds {counts[most] / sum(counts):.0%} of the labelled pixels, so the "
            "promise can be kept while the other classes are mostly missed. If it is nothing to "
            f'find, pass background={most}. If it is, confirm with background="none".'
        )

    def fitting_maps(
        self, scores: Tensor, targets: Tensor, most: dict[str, Any]
    ) -> tuple[Tensor, Tensor]:
        dims = min(most["spatial_dims"], targets.ndim - 1, scores.ndim - 1 - self._has_classes)
        return self._pixels.maps_and_truth(scores, targets, dims)

    def advice(self, size: float) -> str | None:
        if self.transform is not None or size <= (1.5 if self._pixels.counts_every_class else 0.5):
            return None
        return (
            "The masks mark most of the frame. The transform learned "
            "(transform=crc.transforms.Learned()) often makes them far smaller."
        )

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "multiclass": self.multiclass,
            "background": self._pixels.background,
            "object_coverage": self.object_coverage,
        }

    @property
    def _pixels(self) -> Pixels:
        background = None if isinstance(self.background, str) else self.background
        has_classes = self.multiclass or self.per_class or background is not None
        return Pixels(has_classes, self.multiclass, self.per_class, self.ignore_index, background)

    @property
    def _has_classes(self) -> bool:
        return self._pixels.has_classes

    def remarks(self) -> dict[str, Any]:
        return {"ignore_index": self.ignore_index}

    def check_calibration(self, result: Calibration) -> None:
        for name, choices in _STATED.items():
            mine, stored = getattr(self, name), result.settings.get(name)
            theirs = {"linear": "input", "nearest": None}.get(str(stored), stored)
            check_choice(f"The calibration's {name}", theirs, (None, *choices))
            if None not in (mine, theirs) and mine != theirs:
                raise ValueError(describe_difference(name, theirs, mine))
        if self.model is None and result.settings.get("resize") in _RESIZED:
            warn(
                "The calibration is for scores resized linearly to the model's input size. It "
                "holds for stored outputs only if they were resized in the same way."
            )

    def is_ragged(self, values: Any) -> bool:
        return _ragged(values)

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
        self,
        outputs: Tensor,
        targets: Tensor | None,
        frame: Shape | None,
        known: dict[str, Any] | None,
    ) -> Layout:
        kind = (self._has_classes, self.multiclass, self.from_logits, self.transform is not None)
        axes = Axes(
            *kind, self.object_coverage is not None, self.resize, self.spatial_dims, self.class_axis
        )
        # Outputs that come without their inputs are to be resized as those of the calibration were.
        unseen = frame is None and self.model is not None and targets is not None
        unseen = unseen and (known or {}).get("resize") in _RESIZED
        if unseen and targets is not None:
            frame = _frame_of(targets, outputs, axes.class_axis or (known or {}).get("class_axis"))
        layout = Geometry(outputs, targets, frame, known or {}, axes)
        if (background := self._pixels.background) is not None:
            classes = layout.facts["classes"]
            if not 0 <= background < classes or classes < 2:
                raise ValueError(
                    f"background={background} must be one of several classes, but the scores have "
                    f"{classes}. In a binary mask, 0 is the background without being named."
                )
            layout.facts["exempt"] = background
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

    def preview(self, inputs: Tensor) -> Tensor | None:
        return None if self.resize == "none" else preview(inputs)

    def picture(
        self, sets: Tensor, target: Tensor, class_names: object, image: Tensor | None = None
    ) -> str:
        options = self._pixels._asdict()
        del options["per_class"]
        stream = io.BytesIO()
        mask_picture(pixel_kinds(sets, target, **options), image).save(stream, "PNG")
        return embedded(stream.getvalue(), "The predicted mask against the true one")


def _frame_of(targets: Tensor, outputs: Tensor, class_axis: int | None) -> Shape:
    """The shape of an input that has the size of ``targets``."""
    if targets.ndim == outputs.ndim > 3:
        return (len(targets), 1, *(targets.shape[1:-1] if class_axis == -1 else targets.shape[2:]))
    return (len(targets), 1, *targets.shape[1 if targets.ndim < outputs.ndim else -2 :])


def _ragged(values: Any) -> bool:
    """Whether ``values`` is a list of separate images."""
    return (
        isinstance(values, (list, tuple))
        and len(values) > 0
        and all(isinstance(value, (Tensor, np.ndarray)) and value.ndim > 1 for value in values)
    )
