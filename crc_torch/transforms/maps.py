"""Transforms of any map or vector of probabilities."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..tensors import is_traced

_CACHED = 2**17


@dataclass(frozen=True)
class Smooth:
    """Gaussian smoothing over the spatial axes, which breaks ties such as a score of exactly 0.

    Edges repeat outward.

    Args:
        sigma: In pixels.
        radius: Likewise, and 4σ by default.

    >>> Smooth(1)(torch.eye(3)[None, None]).min().item() > 0  # (N, classes, H, W)
    True
    """

    sigma: float = 2.0
    _: KW_ONLY
    radius: int | None = None

    def __post_init__(self) -> None:
        if not 0 < self.sigma < 1e4:
            raise ValueError(f"sigma must be a positive number of pixels; got {self.sigma}.")
        radius = math.ceil(4 * self.sigma) if self.radius is None else self.radius
        if not 1 <= radius < 1e5 or radius != int(radius):
            raise ValueError(f"radius must be a positive whole number of pixels; got {radius}.")
        object.__setattr__(self, "sigma", float(self.sigma))
        object.__setattr__(self, "radius", int(radius))

    def __call__(self, scores: Tensor) -> Tensor:
        if scores.ndim < 3:
            raise ValueError("Smooth needs spatial axes, so it suits segmentation only.")
        if is_traced() or not scores.is_cpu or not scores.numel() or scores.requires_grad:
            return self._blurred(scores, reuse=False)
        # A few maps at a time stay in the cache through all the sums.
        rows = max(1, _CACHED // scores[0].numel())
        return torch.cat([self._blurred(some, reuse=True) for some in scores.split(rows)])

    def _blurred(self, scores: Tensor, *, reuse: bool) -> Tensor:
        radius = self.radius or 0
        taps = [math.exp(-0.5 * (i / self.sigma) ** 2) for i in range(-radius, radius + 1)]
        for axis in range(2, scores.ndim):
            size, shape = scores.shape[axis], [-1] * scores.ndim
            shape[axis] = radius
            first, last = (scores.narrow(axis, at, 1).expand(shape) for at in (0, size - 1))
            extended, scores = torch.cat([first, scores, last], axis), torch.zeros_like(scores)
            # Shifted sums, since a convolution rounds differently by batch size and autocast.
            term = torch.empty_like(scores) if reuse else None
            for offset, tap in enumerate(taps):
                scores += torch.mul(extended.narrow(axis, offset, size), tap / sum(taps), out=term)
        return scores.clamp(max=1)


@dataclass(frozen=True)
class DivideByTotal:
    """Each score over its map's total, so that a faint, small finding competes with a large one.

    >>> DivideByTotal()(torch.tensor([[0.375, 0.125]])).tolist()  # (N, classes, …)
    [[0.75, 0.25]]
    """

    def __call__(self, scores: Tensor) -> Tensor:
        flat = _maps(scores)
        # A running sum adds in one order, whatever the batch size.
        total = flat.cumsum(-1)[..., -1:].clamp_min(torch.finfo(flat.dtype).tiny)
        return (flat / total).clamp(max=1).reshape(scores.shape)


@dataclass(frozen=True)
class CumulativeShare:
    """The share of its map's total that lies at or below each score (Luo and Zhou 2025).

    Every set then holds about the same share of the predicted mass, which evens the loss out.

    >>> CumulativeShare()(torch.tensor([[0.5, 0.25, 0.25]])).tolist()  # (N, classes, …)
    [[1.0, 0.5, 0.5]]
    """

    def __call__(self, scores: Tensor) -> Tensor:
        ascending, order = _maps(scores).sort(-1)
        running = ascending.cumsum(-1)
        total = running[..., -1:].clamp_min(torch.finfo(running.dtype).tiny)
        # Tied scores all take the sum at the end of their run. ONNX has no searchsorted for this.
        ends = ascending != F.pad(ascending[..., 1:], (0, 1), value=-1.0)
        run = ends.long().cumsum(-1) - ends.long()
        sums = torch.zeros_like(running).scatter_add(-1, run, running * ends).gather(-1, run)
        return (sums.scatter(-1, order, sums) / total).clamp(max=1).reshape(scores.shape)


@dataclass(frozen=True)
class Custom:
    """Your own ``function``. Calibrations record its ``label``, so change the two together.

    Args:
        function: From (N, classes, …) probabilities to scores in [0, 1] of that shape. It must not
            mix examples.
        label: Its name in a calibration.

    >>> Custom(torch.sqrt, label="root")(torch.tensor([[0.25]])).item()
    0.5
    """

    function: Callable[[Tensor], Tensor]
    _: KW_ONLY
    label: str

    def __call__(self, scores: Tensor) -> Tensor:
        result = self.function(scores)
        if result.shape != scores.shape:
            raise ValueError(
                f"The transform {self.label!r} turned shape {tuple(scores.shape)} into "
                f"{tuple(result.shape)}; it must keep the shape."
            )
        return result.to(scores.dtype)


def _top_only(scores: Tensor) -> Tensor:
    return torch.zeros_like(scores).scatter_(1, scores.argmax(1, keepdim=True), 1.0)


# Scores the best entry of axis 1 as 1 and the others as 0, which is how most models are used.
TOP_ONLY = Custom(_top_only, label="top")


def _maps(scores: Tensor) -> Tensor:
    """One row for each map: an example's channel, or its vector of class scores."""
    return scores.flatten(2) if scores.ndim > 2 else scores
