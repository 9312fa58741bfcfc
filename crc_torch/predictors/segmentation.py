"""Masks."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..calibration.grid import LOG_PROBABILITY, LOGIT, Scale
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration
from ..calibration.steps import Steps
from ..losses.false_negative import binary_steps, multiclass_steps, resample
from ..tensors import finite
from ..transforms import Transform
from .base import Predictor
from .batches import kept_rows
from .running import Select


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

    For the other arguments, see :class:`Predictor`.
    """

    task = "segmentation"
    loss_name = "the share of true pixels missed"

    def __init__(
        self,
        model: Any = None,
        *,
        alpha: float = 0.1,
        from_logits: bool = True,
        grid: Any = None,
        select: Select = None,
        transform: Transform | None = None,
        guarantee: Guarantee | None = None,
        multiclass: bool = False,
        per_class: bool = False,
        ignore_index: int | None = None,
    ) -> None:
        self.multiclass, self.per_class = bool(multiclass), bool(per_class)
        self.ignore_index = None if ignore_index is None else int(ignore_index)
        if multiclass and not per_class:
            self.loss_name = "the share of pixels whose true class is missed"
        super().__init__(
            model,
            alpha=alpha,
            from_logits=from_logits,
            grid=grid,
            select=select,
            transform=transform,
            guarantee=guarantee,
        )

    @property
    def scale(self) -> Scale:
        scale = super().scale
        return LOG_PROBABILITY if self.multiclass and scale == LOGIT else scale

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The masks for a batch, or a list of masks for a list of images."""
        stored_outputs = self.model is None and self.select is not None
        if len(args) == 1 and type(args[0]) is list and _ragged(args[0]) and not stored_outputs:
            return [Predictor.forward(self, image[None], **kwargs)[0] for image in args[0]]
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
        return replace(super().size_steps(scores), total=frame)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"multiclass": self.multiclass}

    @property
    def _has_classes(self) -> bool:
        return self.multiclass or self.per_class

    def _resized(self, outputs: Tensor, images: Any) -> Tensor:
        size = self._input_size(outputs, images)
        if size is None:
            return outputs
        maps = finite(outputs if outputs.ndim == len(size) + 2 else outputs[:, None])
        mode = "bilinear" if len(size) == 2 else "trilinear"
        maps = F.interpolate(maps.contiguous(), size=size, mode=mode, align_corners=False)
        maps = maps.reshape(*outputs.shape[: -len(size)], *size)
        return maps if self.from_logits else maps.clamp(0, 1)

    def _input_size(self, outputs: Tensor, inputs: Any) -> tuple[int, ...] | None:
        """The spatial size of the model's input, if the outputs have another."""
        if inputs is None:
            return None
        size = tuple(inputs.shape[2:] if inputs.ndim > 3 else inputs.shape[1:])
        if inputs.ndim > 3 and inputs.shape[-1] <= 4 < inputs.shape[1]:  # channels last
            size = tuple(inputs.shape[1:-1])
        channels = outputs.ndim - 1 - len(size)
        # One channel with an axis fewer than the input is a frame from a clip, not a volume.
        no_channel = channels == 0 and not self._has_classes and outputs.shape[1] != 1
        if len(size) > 3 or not (channels == 1 or no_channel):
            return None
        have = tuple(outputs.shape[-len(size) :])
        return None if have in (size, tuple(inputs.shape[2:]), tuple(inputs.shape[1:-1])) else size

    def _deployed_scores(self, outputs: Tensor, images: Any) -> Tensor:
        # A calibration that never saw the inputs cut the outputs as they came, and so must this.
        if self._in_force()[0].settings.get("resize") != "nearest":
            return super()._deployed_scores(outputs, images)
        size = self._input_size(outputs, images)
        if size is not None and not torch.compiler.is_compiling():
            warnings.warn(
                "The calibration saw outputs without their inputs, so masks are resized by nearest "
                "neighbour. If those outputs had been resized, calibrate with the model instead.",
                stacklevel=2,
            )
        return resample(self.scores(outputs), size or ())

    def _check_fits(self, result: Calibration) -> None:
        super()._check_fits(result)
        if self.model is None and result.settings.get("resize") == "linear":
            warnings.warn(
                "The calibration is for scores resized linearly to the model's input size. It "
                "holds for stored outputs only if they were resized in the same way.",
                stacklevel=3,
            )

    def _facts(self, outputs: Tensor, images: Any) -> dict[str, Any]:
        if outputs.ndim < 3 + self._has_classes or (self.multiclass and outputs.shape[1] < 2):
            expected = "(N, classes, H, W)" if self._has_classes else "(N, H, W) or (N, 1, H, W)"
            raise ValueError(f"Segmentation scores must be {expected}; got {tuple(outputs.shape)}.")
        facts: dict[str, Any] = {"ignore_index": self.ignore_index}
        if self._has_classes:
            facts["classes"] = outputs.shape[1]
        if images is None:
            facts["resize"] = "nearest"
        elif self._input_size(outputs, images) is not None:
            facts["resize"] = "linear"
        return facts

    def _regular(self, values: tuple[Any, ...], targets: Any, keep: Any) -> Iterator[Any]:
        if not _ragged(targets):
            yield values, targets, keep
            return
        n = len(targets)
        for value in values:
            if value is not None and (len(value) != n or isinstance(value, dict)):
                raise ValueError(f"A list of {n} masks needs a list of {n} images or score maps.")
        for i in range(n) if keep is None else kept_rows(keep, n):
            one = tuple(None if value is None else value[i][None] for value in values)
            yield one, targets[i][None], None


def _ragged(values: Any) -> bool:
    """Whether ``values`` is a list of separate images."""
    return (
        isinstance(values, list | tuple)
        and len(values) > 0
        and all(isinstance(value, Tensor | np.ndarray) and value.ndim > 1 for value in values)
    )
