"""What the axes of score maps mean, and which size they are cut at."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor

from ..calibration.cpu_kernels import finite
from ..calibration.curve import Losses
from ..predictors.task import Layout
from ..tensors import Shape, is_traced
from .false_negative import resample


class Axes(NamedTuple):
    """A predictor's options. The last three are None where nothing has stated them."""

    has_classes: bool
    multiclass: bool
    logits: bool
    transformed: bool
    objects: bool
    resize: str | None
    spatial_dims: int | None
    class_axis: int | None


class Geometry(Layout):
    """Maps with their classes on axis 1, scored at the size of the model's input.

    ``frame`` is that input's shape. ``known`` holds the settings of the calibration in force, which
    stand in for the options that ``axes`` leaves open.
    """

    def __init__(
        self,
        outputs: Tensor,
        targets: Tensor | None,
        frame: Shape | None,
        known: dict[str, Any],
        axes: Axes,
    ) -> None:
        class_axis = axes.class_axis or known.get("class_axis")
        self._dims = axes.spatial_dims or known.get("spatial_dims")
        self._last = class_axis == -1 and outputs.ndim > 3
        if self._last:
            outputs = outputs.movedim(-1, 1)
            if targets is not None and targets.ndim == outputs.ndim:
                targets = targets.movedim(-1, 1)
        super().__init__(outputs, targets, class_axis=class_axis or 1)
        self._axes, self._nearest = axes, known.get("resize") == "nearest"
        self._check_shape()
        self._size = self._choose_size(frame, known.get("resize"))
        if self._size is not None:
            self.width = math.prod([*outputs.shape[1 : -len(self._size)], *self._size])
        if self.width and axes.multiclass and outputs.is_cpu:
            self.width *= 4  # small slices reuse their memory, and new pages cost a softmax's time
        if class_axis is None and _eager():
            self._doubt_classes(frame)
        if axes.transformed or axes.objects or axes.spatial_dims:
            self._note_dims()

    def scores(self, outputs: Tensor, score: Callable[[Tensor], Tensor]) -> Tensor:
        size = self._size
        if size is not None and not self._nearest:
            maps = finite(outputs if outputs.ndim == len(size) + 2 else outputs[:, None])
            mode = "bilinear" if len(size) == 2 else "trilinear"
            maps = F.interpolate(maps.contiguous(), size=size, mode=mode, align_corners=False)
            maps = maps.reshape(*outputs.shape[: -len(size)], *size)
            outputs = maps if self._axes.logits else maps.clamp(0, 1)
        # A transform takes (N, channels, …), and treats all the rest as one map.
        if self._axes.transformed and (outputs.ndim, self._dims) == (5, 2):
            slices = outputs.transpose(1, 2)
            scores = score(slices.flatten(0, 1)).reshape(slices.shape).transpose(1, 2)
        elif self._axes.transformed and self._dims == 3 and self._is_stack():
            scores = score(outputs[:, None])[:, 0]
        else:
            scores = score(outputs)
        return resample(scores, size) if size and self._nearest else scores

    def steps(self, scores: Tensor, targets: Tensor, make: Callable[..., Losses]) -> Losses:
        return make(scores, targets, **({"spatial_dims": self._dims} if self._axes.objects else {}))

    def restore(self, sets: Tensor) -> Tensor:
        return sets.movedim(1, -1) if self._last else sets

    def arrange(self, sets: Tensor) -> Tensor:
        return sets.movedim(-1, 1) if self._last else sets

    def _is_stack(self) -> bool:
        """Whether axis 1 may hold channels or slices."""
        return self.outputs.ndim == 4 and self.outputs.shape[1] > 1 and not self._axes.has_classes

    def _check_shape(self) -> None:
        shape, axes = tuple(self.outputs.shape), self._axes
        if len(shape) < 3 + axes.has_classes or (axes.multiclass and shape[1] < 2):
            expected = "(N, classes, H, W)" if axes.has_classes else "(N, H, W) or (N, 1, H, W)"
            raise ValueError(f"Segmentation scores must be {expected}; got {shape}.")
        if axes.spatial_dims == 3 and len(shape) < 4 + axes.has_classes:
            raise ValueError(f"spatial_dims=3, but scores of shape {shape} have no depth axis.")
        if axes.has_classes:
            self.facts["classes"] = shape[1]

    def _choose_size(self, frame: Shape | None, stored: str | None) -> Shape | None:
        """The size to resize to, if the outputs have another."""
        outputs, targets = self.outputs, self.targets
        resize = self._axes.resize or (stored if stored in ("none", "input") else None)
        if resize == "none":
            self.facts["resize"] = "none"
            own = outputs.shape[-2:]
            if targets is not None and targets.ndim > 2 and not _strided(own, targets.shape[-2:]):
                self.doubts["resize"] = (
                    f'With resize="none", scores of size {tuple(own)} are stretched over labels of '
                    f"size {tuple(targets.shape[-2:])}. If the model crops, crop the labels alike."
                )
            return None
        if frame is None:
            self.facts["resize"] = "nearest"
            own, theirs = (
                outputs.shape[-2:],
                outputs.shape[-2:] if targets is None else targets.shape[-2:],
            )
            margins = {b - a for a, b in zip(own, theirs, strict=False)}
            if (
                resize is None
                and len(margins) == 1
                and min(margins) > 0
                and not _strided(own, theirs)
            ):
                self.doubts["resize"] = (
                    f"Scores of size {tuple(own)} are stretched over labels of size "
                    f"{tuple(theirs)}. If they are a crop, crop the labels alike. If not, confirm "
                    'with resize="input".'
                )
            return None
        volume = self._dims == 3 and self._is_stack()
        size = _input_size(outputs.shape, frame, self._axes.has_classes, volume, self._last)
        if size is None:
            return None
        self.facts["resize"] = resize or "linear"
        have = tuple(outputs.shape[-len(size) :])
        # Labels of the outputs' size would suit a crop, so only the usual strides pass then.
        alike = targets is not None and _eager() and tuple(targets.shape[-len(size) :]) == have
        if self._nearest:
            self.doubts["resize"] = (
                "The calibration saw outputs without their inputs, so masks are resized by nearest "
                "neighbour. If those outputs had been resized, calibrate with the model instead. "
                'To keep the outputs\' size, pass resize="none".'
            )
        elif resize is None and _eager() and not _strided(have, size, strict=alike):
            self.doubts["resize"] = (
                f"Outputs of size {have} are stretched over inputs of size {size}, though no usual "
                'stride leads from one to the other. Pass resize="none" if the outputs are a crop '
                'or have a size of their own, and resize="input" if they cover the whole input.'
            )
        return size

    def _doubt_classes(self, frame: Shape | None) -> None:
        shape, axes, targets = tuple(self.outputs.shape[1:]), self._axes, self.targets
        if len(shape) < 3 or not (
            axes.has_classes or axes.transformed or axes.objects or self._size
        ):
            return  # no result depends on it
        first, last = shape[1:], shape[:-1]
        likely = shape[-1] < min(last)
        if frame is not None and len(frame) == len(shape) + 1:
            sizes = (frame[2:], frame[1:-1])
            likely |= any(_strided(last, size) for size in sizes) and not any(
                _strided(first, size) for size in sizes
            )
        if axes.multiclass and targets is not None:
            size = targets.shape[-len(first) :]
            likely = (likely or _strided(last, size)) and not _strided(first, size)
        if likely or (axes.has_classes and first == last):
            self.doubts["class_axis"] = (
                f"Scores of shape {shape} for each example may have their classes last, but are "
                "read as having them first. Pass class_axis=-1, or class_axis=1 to confirm."
            )

    def _note_dims(self) -> None:
        self.most["spatial_dims"] = self._dims or (3 if self.outputs.ndim > 4 else 2)
        if self._dims is None and self._is_stack():
            self.doubts["spatial_dims"] = (
                f"Axis 1 of the scores has {self.outputs.shape[1]} entries, and each is taken as a "
                "map of its own. Pass spatial_dims=3 if they are the slices of a volume, or "
                "spatial_dims=2 to confirm."
            )


def _input_size(
    shape: Shape, frame: Shape, has_classes: bool, volume: bool, last: bool
) -> Shape | None:
    """The spatial size of the model's input, if outputs of this ``shape`` have another.

    ``volume`` and ``last`` say that the outputs are known to be (N, D, H, W), or had classes last.
    """
    size = frame[1:]
    if len(frame) > 3 and not (volume and len(frame) == 4):
        channels_last = frame[-1] <= 4 < frame[1] or (last and frame[-1] < frame[1])
        size = frame[1:-1] if channels_last else frame[2:]
    channels = len(shape) - 1 - len(size)
    # One channel with an axis fewer than the input is a frame from a clip, not a volume.
    no_channel = channels == 0 and not has_classes and shape[1] != 1
    if len(size) > 3 or not (channels == 1 or no_channel):
        return None
    return None if tuple(shape[-len(size) :]) in (size, frame[2:], frame[1:-1]) else size


def _eager() -> bool:
    """A compiler cannot warn, and a look at the sizes would fix those that are left free."""
    return not is_traced()


def _strided(small: Shape, large: Shape, *, strict: bool = False) -> bool:
    """Whether an ordinary stride, 1 included, leads from the size ``large`` to ``small``.

    Two axes share it. The third of a volume, whose voxels are often longer, may have its own.
    """
    if len(small) != len(large) or 0 in small:
        return False
    strides = [
        {s for s in (1, 2, 4, 8, 14, 16, 32, 64) if a in (b // s, -(-b // s))}
        | ({b // a} if b % a == 0 and not strict else set())
        for a, b in zip(small, large, strict=True)
    ]
    return all(strides) and any(
        (a & b) - ({1} if strict else set()) for i, a in enumerate(strides) for b in strides[:i]
    )
