"""The axes and the size of score maps."""

import math
from collections.abc import Callable
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from ..predictors.task import Layout
from ..tensors import Shape, finite
from .false_negative import resample


class Geometry(Layout):
    def __init__(
        self,
        outputs: Tensor,
        targets: Tensor | None,
        frame: Shape | None,
        known: dict[str, Any] | None,
        has_classes: bool,
        logits: bool,
    ) -> None:
        super().__init__(outputs, targets)
        self._size, self._logits = _input_size(outputs, frame, has_classes), logits
        self._nearest = known is not None and known.get("resize") == "nearest"
        if has_classes:
            self.facts["classes"] = outputs.shape[1]
        if frame is None or self._size is not None:
            self.facts["resize"] = "nearest" if frame is None else "linear"
        if self._size is not None:
            self.width = outputs.shape[1 : -len(self._size)].numel() * math.prod(self._size)
            if self._nearest:
                self.doubts["resize"] = (
                    "The calibration saw outputs without their inputs, so masks are resized by "
                    "nearest neighbour. If those outputs had been resized, calibrate with the "
                    "model instead."
                )

    def scores(self, outputs: Tensor, score: Callable[[Tensor], Tensor]) -> Tensor:
        size = self._size
        if size is None or self._nearest:
            return resample(score(outputs), size or ())
        maps = finite(outputs if outputs.ndim == len(size) + 2 else outputs[:, None])
        mode = "bilinear" if len(size) == 2 else "trilinear"
        maps = F.interpolate(maps.contiguous(), size=size, mode=mode, align_corners=False)
        maps = maps.reshape(*outputs.shape[: -len(size)], *size)
        return score(maps if self._logits else maps.clamp(0, 1))


def _input_size(outputs: Tensor, frame: Shape | None, has_classes: bool) -> Shape | None:
    """The spatial size of the model's input, if the outputs have another."""
    if frame is None:
        return None
    size = frame[2:] if len(frame) > 3 else frame[1:]
    if len(frame) > 3 and frame[-1] <= 4 < frame[1]:  # channels last
        size = frame[1:-1]
    channels = outputs.ndim - 1 - len(size)
    # One channel with an axis fewer than the input is a frame from a clip, not a volume.
    no_channel = channels == 0 and not has_classes and outputs.shape[1] != 1
    if len(size) > 3 or not (channels == 1 or no_channel):
        return None
    have = tuple(outputs.shape[-len(size) :])
    return None if have in (size, frame[2:], frame[1:-1]) else size
