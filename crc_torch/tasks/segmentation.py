"""Segmentation, with control of the false-negative rate (Section 3.1).

The loss is in ``segmentation_loss.py`` and ``segmentation_objects.py``. What the axes of a map mean
and how it is resized is in ``segmentation_layout.py``.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np
from torch import Tensor, nn

from ..calibration.alignment import Glimpse, thinned
from ..calibration.checks import check_choice, check_share, option
from ..calibration.cpu_kernels import finite
from ..calibration.grid import LOG_PROBABILITY, LOGIT, Scale
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration
from ..calibration.steps import Steps
from ..calibration.strata import SampleInfo, is_one_id
from ..errors import require, warn
from ..guarantees.learn_then_test import Precision
from ..predictors.base import Predictor
from ..predictors.data import Batch, Fields, kept_rows
from ..predictors.model import Model
from ..predictors.options import describe_difference
from ..predictors.task import Alpha, Baseline, Layout, Select, suggest_transform
from ..tensors import Array, Shape
from ..transforms import TOP_ONLY, Learned, Transform
from .class_names import class_index, names_in_config
from .pictures.masks import mask_html, thumbnails
from .segmentation_layout import MapLayout, MapOptions, default_spatial_dims
from .segmentation_loss import PixelLoss
from .segmentation_objects import object_steps

# The options that may be left at None, with the values that can be stated.
_LAYOUT_CHOICES = {"resize": ("input", "none"), "spatial_dims": (2, 3), "class_axis": (1, -1)}
# The stored values of resize for interpolated outputs: "linear" by default, and "input" on request.
_INTERPOLATED = ("linear", "input")
# Maps the stored values of resize that a user cannot pass to the equivalent value of the option.
_RESIZE_AS_OPTION = {"linear": "input", "nearest": None}

# A class with more than this share of the pixels is probably a background. The limit is lower for
# two classes, which are nearly always a finding and its background.
_DOMINANT_SHARE = 0.9
_DOMINANT_SHARE_OF_TWO = 0.5
# The names of the loss and of the size depend on these options.
_OPTIONS_OF_THE_LOSS = ("multiclass", "per_class", "background", "object_coverage")
# Above these mean sizes, masks are too large to be of use.
_LARGE_SHARE_OF_IMAGE = 0.5
_LARGE_CLASSES_PER_PIXEL = 1.5


class SegmentationPredictor(Predictor):
    """Predicts masks that miss, on average, at most the share α of the true pixels.

    A mask holds the pixels of probability ≥ 1 − λ̂. Logits are compared as they are, so their
    threshold is a logit too. Outputs are (N, H, W) or (N, C, H, W), or the same with a depth axis.
    ``forward`` returns a bool mask of that shape, at the size of the model's input. A list of
    images of unequal size, with a list of masks, also makes a batch. Where the labels have yet
    another size, each labelled pixel takes the score of the nearest predicted one.

    Args:
        multiclass: Axis 1 holds competing classes and targets are their indices. Each pixel gets
            a set of classes, and the loss is the share of pixels whose true class is missed.
        per_class: Give each entry of axis 1 its own threshold and guarantee.
        ignore_index: The label of void pixels, or the name of their class.
        background: The index or name of the class that is nothing to find and adds nothing to a
            set's size, with ``multiclass`` or one-hot targets. ``"none"`` confirms that every
            class counts. Names are looked up in ``class_names``, or else in the
            model's ``config.id2label``. A calibration stores the indices.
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
    loss_name = "the share of an example's true pixels missed"
    size_unit = "share of the image"
    truth_name = "true pixels"
    pointwise = True
    target_axes = 3
    transforms = (Learned,)
    legend = "Hits are white, false positives blue and misses red."

    # The class names of the model's config, which are kept since finding them is slow.
    _model_class_names: list[str] | None = None

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: Alpha = 0.1,
        from_logits: bool = True,
        grid: int | Array | None = None,
        select: Select = None,
        transform: Transform | None = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
        check_alignment: bool = True,
        class_names: Sequence[str] | None = None,
        multiclass: bool = False,
        per_class: bool = False,
        ignore_index: int | str | None = None,
        background: int | str | None = None,
        object_coverage: float | None = None,
        resize: Literal["input", "none"] | None = None,
        spatial_dims: Literal[2, 3] | None = None,
        class_axis: Literal[1, -1] | None = None,
    ) -> None:
        self.resize = resize
        self.spatial_dims = spatial_dims
        self.class_axis = class_axis
        for name, choices in _LAYOUT_CHOICES.items():
            check_choice(name, getattr(self, name), (None, *choices))
        self.multiclass = bool(multiclass)
        self.per_class = bool(per_class)
        self.ignore_index = _check_ignore_index(ignore_index)
        self.background = _check_background(background)
        _check_differ(self.background, self.ignore_index)
        self.object_coverage = _check_object_coverage(object_coverage, guarantee)
        self._name_loss_and_size()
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
            class_names=class_names,
        )

    def _name_loss_and_size(self) -> None:
        """Adapt ``loss_name``, ``legend`` and ``size_unit``, whose defaults suit a binary mask."""
        for name in ("loss_name", "legend", "size_unit"):
            self.__dict__.pop(name, None)
        has_background = self._has_background
        if self.object_coverage is not None:
            self.loss_name = (
                "the share of objects missed (one is found when "
                f"{self.object_coverage * 100:g}% of it is marked)"
            )
        elif has_background and not self.per_class:
            self.loss_name = "the share of pixels outside the background whose true class is missed"
        elif self.multiclass and not self.per_class:
            self.loss_name = "the share of pixels whose true class is missed"
        if self.multiclass and not has_background:
            self.legend = "White: the true class alone. Blue: with other classes. Red: missed."
        if self._has_classes:
            self.size_unit = "classes per pixel"

    def __setattr__(self, name: str, value: Any) -> None:
        # Without a model, the stored outputs still have the classes of the last one.
        if name == "model" and value is not None:
            self.__dict__.pop("_model_class_names", None)
        changes_loss = name in _OPTIONS_OF_THE_LOSS and name in self.__dict__
        super().__setattr__(name, value)
        if changes_loss:
            self._name_loss_and_size()

    @property
    def _pixel_loss(self) -> PixelLoss:
        """The loss, with the options' names looked up. The names may be set after ``__init__``."""
        background = None
        if self._has_background:
            background = self._class_index("background", self.background)
        ignore_index = self._class_index("ignore_index", self.ignore_index)
        if isinstance(self.ignore_index, str) and self._has_classes and not self.multiclass:
            raise ValueError(
                f"{option('ignore_index')} names a class, but one-hot targets hold no classes. "
                "Give the value that their void pixels have."
            )
        if isinstance(self.ignore_index, str) or isinstance(self.background, str):
            _check_differ(background, ignore_index)
        return PixelLoss(
            has_classes=self._has_classes,
            multiclass=self.multiclass,
            per_class=self.per_class,
            ignore_index=ignore_index,
            background=background,
        )

    def _class_index(self, name: str, value: int | str | None) -> int | None:
        """Return the index of the class that the option ``name`` gives."""
        if not isinstance(value, str):
            return value
        if self.class_names is not None:
            return class_index(name, value, self.class_names)
        if self._model_class_names is None:
            self._model_class_names = names_in_config(self.networks())
        return class_index(name, value, self._model_class_names)

    @property
    def _has_background(self) -> bool:
        return self.background not in (None, "none")

    @property
    def _has_classes(self) -> bool:
        return self.multiclass or self.per_class or self._has_background

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Return the masks for a batch, or a list of masks for a list of images."""
        # With no model, a list from which `select` chooses holds several outputs of one batch.
        selects_from_input = self.model is None and self.select is not None
        is_list = len(args) == 1 and type(args[0]) is list
        if not is_list or selects_from_input or not _is_list_of_images(args[0]):
            return super().forward(*args, **kwargs)
        images = args[0]
        masks = []
        for image, keywords in zip(images, self._split_keywords(kwargs, len(images)), strict=True):
            masks.append(super().forward(image[None], **keywords)[0])
        return masks

    def _split_keywords(self, kwargs: dict[str, Any], n: int) -> list[dict[str, Any]]:
        """Return the keywords of ``forward`` for each of n images, each with its own group."""
        groups = kwargs.get("groups")
        has_groups = self.calibration is not None and self.calibration.groups
        if not has_groups or groups is None or is_one_id(groups):
            return [kwargs] * n
        ids = SampleInfo.of(groups=groups).check(n).groups or []
        return [kwargs | {"groups": [group]} for group in ids]

    # From outputs to losses and sets.

    @property
    def scale(self) -> Scale:
        scale = super().scale
        # scores() applies log_softmax to multiclass logits.
        return LOG_PROBABILITY if self.multiclass and scale == LOGIT else scale

    def scores(self, outputs: Tensor) -> Tensor:
        """Return scores of the outputs' shape. Multiclass logits become log-probabilities."""
        if self.multiclass and self.from_logits:
            logits = finite(outputs).contiguous()
            if self.transform is None:
                return logits.log_softmax(1)
            return self.transformed(logits.softmax(1))
        if outputs.ndim == 3 and not self._has_classes:  # A transform needs a channel axis.
            return super().scores(outputs[:, None])[:, 0]
        return super().scores(outputs)

    def steps(self, scores: Tensor, targets: Tensor, *, spatial_dims: int | None = None) -> Steps:
        """Return each image's loss, which is the share of its true pixels that the mask misses.

        Each true pixel is one step, at its score. With ``object_coverage``, the loss is the share
        of objects missed, and each object is one step.

        Args:
            spatial_dims: How many axes an object spans, if an option or the calibration says so.
        """
        pixel_steps = self._pixel_loss.steps(scores, targets)
        if self.object_coverage is None:
            return pixel_steps
        dims = spatial_dims or self.spatial_dims or default_spatial_dims(scores)
        dims = self._limit_spatial_dims(dims, scores, targets)
        # Unless each class has its own row of steps, only the labels tell touching classes apart.
        labels = targets if self.multiclass and not self.per_class else None
        return object_steps(pixel_steps, targets.shape[-dims:], self.object_coverage, labels)

    def _limit_spatial_dims(self, dims: int, scores: Tensor, targets: Tensor) -> int:
        """Cap ``dims`` at the batch's spatial axes, so that no class axis is taken for a depth."""
        leading_axes = 2 if self._has_classes else 1
        return min(dims, targets.ndim - 1, scores.ndim - leading_axes)

    def size_steps(self, scores: Tensor) -> Steps:
        """Return the share of the image that is marked, summed over classes if there are any."""
        return self._pixel_loss.size_steps(scores)

    def labelled_size_steps(self, scores: Tensor, targets: Tensor) -> Steps:
        if self.ignore_index is None:
            return self.size_steps(scores)
        return self._pixel_loss.size_steps(scores, targets)

    def misses(
        self, scores: Tensor, targets: Tensor, steps: Steps, threshold: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Count missed and true pixels as (n, classes), even where the loss counts objects."""
        loss = self._pixel_loss
        pixel_steps = steps if self.object_coverage is None else loss.steps(scores, targets)
        return loss.misses(scores, targets, pixel_steps, threshold)

    # Reading a batch.

    def is_ragged(self, values: Any) -> bool:
        return _is_list_of_images(values)

    def split_batch(self, batch: Batch) -> Iterator[Batch]:
        """Split a list of images, which may differ in size, into batches of one."""
        if not _is_list_of_images(batch.targets):
            yield batch
            return
        n = len(batch.targets)
        kept = range(n) if batch.keep is None else kept_rows(batch.keep, n)
        batch.rows.check(n, kept)
        for i in kept:
            inputs = _batch_of_one(batch.inputs, i, n)
            targets = _batch_of_one(batch.targets, i, n)
            outputs = _batch_of_one(batch.outputs, i, n)
            yield Batch(inputs, targets, batch.rows.take([i]), outputs=outputs)

    def read_layout(
        self,
        outputs: Tensor,
        targets: Tensor | None,
        frame: Shape | None,
        known: dict[str, Any] | None,
    ) -> Layout:
        """Move the classes to axis 1, and choose the size at which the maps are thresholded."""
        stored = known or {}
        options = MapOptions(
            has_classes=self._has_classes,
            multiclass=self.multiclass,
            from_logits=self.from_logits,
            has_transform=self.transform is not None,
            counts_objects=self.object_coverage is not None,
            resize=self.resize,
            spatial_dims=self.spatial_dims,
            class_axis=self.class_axis,
        )
        # If the calibration interpolated its outputs to the input size, do the same to outputs that
        # come without their inputs. The labels' size then stands in for the input size.
        lacks_inputs = frame is None and self.model is not None
        if targets is not None and lacks_inputs and stored.get("resize") in _INTERPOLATED:
            layout = _layout_at_label_size(outputs, targets, stored, options)
        else:
            layout = MapLayout(outputs, targets, frame, stored, options)

        background = self._pixel_loss.background
        if background is not None:
            n_classes = layout.facts["classes"]
            if not 0 <= background < n_classes or n_classes < 2:
                raise ValueError(
                    f"{option('background', background)} must be one of several classes, but the "
                    f"scores have {n_classes}. In a binary mask, 0 is the background without being "
                    "named."
                )
            # "exempt" tells the calibration that this class has nothing to find.
            layout.facts["exempt"] = background
        return layout

    def sums(self, scores: Tensor, targets: Tensor) -> dict[str, Tensor]:
        """Count each class's pixels, where one large class could hide the misses of the others."""
        # The counts serve only the warning in doubt(). It is not needed if each class has its own
        # guarantee, or if the user has stated a background, even as "none".
        if not self.multiclass or self.per_class or self.background is not None:
            return {}
        return {"class_pixels": self._pixel_loss.class_pixels(targets, scores.shape[1])}

    def glimpse(self, outputs: Tensor, targets: Tensor, rows: np.ndarray) -> Glimpse | None:
        if outputs.numel() == 0 or targets.numel() == 0:
            return None
        # Axis 1 of a binary map may hold slices, whose number may differ between examples. So it is
        # sampled like a spatial axis, unless its length is 1.
        has_channel_axis = self._has_classes or (outputs.ndim > 3 and outputs.shape[1] == 1)
        leading_axes = 2 if has_channel_axis else 1
        dims = min(outputs.ndim - leading_axes, targets.ndim - 1, 3)
        scores = thinned(outputs, rows, dims)
        labels = thinned(targets, rows, dims)
        loss = self._pixel_loss
        return Glimpse(scores, labels, void=loss.ignore_index, background=loss.background)

    def doubt(self, facts: dict[str, Any]) -> str | None:
        """Warn if one class has most of the pixels, as a background that was not named would."""
        counts = facts.get("class_pixels", [0])
        limit = _DOMINANT_SHARE_OF_TWO if len(counts) == 2 else _DOMINANT_SHARE
        if max(counts) <= limit * sum(counts):
            return None
        largest = counts.index(max(counts))
        names = self.names_of_classes(len(counts))
        name = names[largest] if names else largest
        return (
            f"Class {name} holds {counts[largest] / sum(counts):.0%} of the labelled pixels, so "
            "the other classes may be missed much more often than α suggests. If it is nothing to "
            f"find, pass {option('background', largest)}. If it is, confirm with "
            f"{option('background', 'none')}."
        )

    def fitting_maps(
        self, scores: Tensor, targets: Tensor, most: dict[str, Any]
    ) -> tuple[Tensor, Tensor]:
        dims = self._limit_spatial_dims(most["spatial_dims"], scores, targets)
        return self._pixel_loss.maps_and_truth(scores, targets, dims)

    def advice(self, size: float) -> str | None:
        counts_every_class = self._pixel_loss.counts_every_class
        limit = _LARGE_CLASSES_PER_PIXEL if counts_every_class else _LARGE_SHARE_OF_IMAGE
        if self.transform is not None or size <= limit:
            return None
        return "The masks mark most of the image. " + suggest_transform("learned", "Learned")

    # What a calibration stores.

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "multiclass": self.multiclass,
            "background": self._pixel_loss.background,
            "object_coverage": self.object_coverage,
        }

    def remarks(self) -> dict[str, Any]:
        return {"ignore_index": self._pixel_loss.ignore_index}

    def check_calibration(self, result: Calibration) -> None:
        """Refuse a calibration whose layout contradicts an option that is stated here."""
        for name, choices in _LAYOUT_CHOICES.items():
            stored = result.settings.get(name)
            calibrated = _RESIZE_AS_OPTION.get(str(stored), stored)
            check_choice(f"The calibration's {name}", calibrated, (None, *choices))
            stated = getattr(self, name)
            if stated is not None and calibrated is not None and stated != calibrated:
                raise ValueError(describe_difference(name, calibrated, stated))
        if self.model is None and result.settings.get("resize") in _INTERPOLATED:
            warn(
                "The calibration is for scores resized linearly to the model's input size. It "
                "holds for stored outputs only if they were resized in the same way."
            )

    # What a report shows.

    def baseline(self) -> Baseline | None:
        if self.multiclass:
            return Baseline("each pixel's top class alone", threshold=0.5, transform=TOP_ONLY)
        return super().baseline()

    def size_in_words(self, size: float) -> str:
        return super().size_in_words(size) if self._has_classes else f"{size:.1%} of an image"

    def true_sizes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return self._pixel_loss.true_sizes(scores, targets)

    def preview(self, inputs: Tensor) -> Tensor | None:
        """Return small copies of the inputs, or None if the masks may cover only a crop."""
        return None if self.resize == "none" else thumbnails(inputs)

    def picture(
        self, sets: Tensor, target: Tensor, class_names: object, image: Tensor | None = None
    ) -> str:
        return mask_html(sets, target, self._pixel_loss, image)


def _check_ignore_index(ignore_index: Any) -> int | str | None:
    is_name = isinstance(ignore_index, str) and not ignore_index.removeprefix("-").isdecimal()
    return ignore_index if ignore_index is None or is_name else int(ignore_index)


def _check_background(background: Any) -> int | str | None:
    if background is None or isinstance(background, str):
        return background
    if not isinstance(background, Integral):
        raise ValueError(
            f'{option("background")} must be the index or the name of a class, or "none"; got '
            f"{background!r}."
        )
    return int(background)


def _check_differ(background: int | str | None, ignore_index: int | str | None) -> None:
    if background is not None and background == ignore_index:
        raise ValueError(
            f"{option('background')} and {option('ignore_index')} are both {background}. "
            "Choose one."
        )


def _check_object_coverage(coverage: float | None, guarantee: Guarantee | None) -> float | None:
    if coverage is None:
        return None
    name = option("object_coverage")
    coverage = check_share(name, coverage)
    if isinstance(guarantee, Precision):
        raise ValueError(
            f"Precision cannot be combined with {name}: it counts the wrong pixels of a set, and "
            "an object is defined only in the truth."
        )
    require("scipy.ndimage", name)
    return coverage


def _layout_at_label_size(
    outputs: Tensor, targets: Tensor, stored: dict[str, Any], options: MapOptions
) -> MapLayout:
    """Lay out outputs whose inputs were not given, as if the inputs had the labels' size."""
    if targets.ndim == outputs.ndim > 3:  # The labels have a channel axis too.
        class_axis = options.class_axis or stored.get("class_axis")
        size = targets.shape[1:-1] if class_axis == -1 else targets.shape[2:]
    elif targets.ndim < outputs.ndim:  # The labels are (N, *size).
        size = targets.shape[1:]
    else:
        size = targets.shape[-2:]
    input_shape = (len(targets), 1, *size)
    layout = MapLayout(outputs, targets, input_shape, stored, options)
    # Warn if these outputs are not interpolated, although the calibration's were.
    if layout.facts.get("resize") not in _INTERPOLATED:
        layout.doubts["inputs"] = (
            "The deployed masks are resized to the model's input, and these outputs are "
            "thresholded as they came. Pass inputs= too."
        )
    return layout


def _is_list_of_images(values: Any) -> bool:
    return (
        isinstance(values, (list, tuple))
        and len(values) > 0
        and all(isinstance(value, (Tensor, np.ndarray)) and value.ndim > 1 for value in values)
    )


def _batch_of_one(values: Any, i: int, n: int) -> Any:
    """Take example i of n from a list of images, or from each such list or tensor of a dict."""
    if values is None:
        return None
    if isinstance(values, Mapping):
        return {
            key: _batch_of_one(entry, i, n)
            for key, entry in values.items()
            if _is_list_of_images(entry) or isinstance(entry, Tensor)
        }
    if len(values) != n:
        raise ValueError(f"A list of {n} masks needs a list of {n} images or score maps.")
    return values[i][None]
