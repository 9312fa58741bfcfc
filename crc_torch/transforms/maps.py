"""Transforms of any map or vector of probabilities.

Each takes (N, classes, …) probabilities, and returns scores in [0, 1] of the same shape. A *map* is
one channel of one example or, where there are no spatial axes, the example's vector of classes.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..tensors import is_traced

# This many scores stay in a CPU's cache through all the sums of a blur.
_SCORES_IN_CACHE = 2**17
_MAX_SIGMA = 1e4
_MAX_RADIUS = 1e5


@dataclass(frozen=True)
class Smooth:
    """Gaussian smoothing over the spatial axes, which breaks ties such as a score of exactly 0.

    The pixels at the edges are repeated outward.

    Args:
        sigma: The standard deviation of the Gaussian, in pixels.
        radius: How many pixels the kernel reaches to each side. It is 4σ by default.

    >>> Smooth(1)(torch.eye(3)[None, None]).min().item() > 0  # (N, classes, H, W)
    True
    """

    sigma: float = 2.0
    _: KW_ONLY
    radius: int | None = None

    def __post_init__(self) -> None:
        if not 0 < self.sigma < _MAX_SIGMA:
            raise ValueError(f"sigma must be a positive number of pixels; got {self.sigma}.")
        radius = math.ceil(4 * self.sigma) if self.radius is None else self.radius
        if not 1 <= radius < _MAX_RADIUS or radius != int(radius):
            raise ValueError(f"radius must be a positive whole number of pixels; got {radius}.")
        object.__setattr__(self, "sigma", float(self.sigma))
        object.__setattr__(self, "radius", int(radius))

    def __call__(self, scores: Tensor) -> Tensor:
        if scores.ndim < 3:
            raise ValueError("Smooth needs spatial axes, so it suits segmentation only.")
        if is_traced() or not scores.is_cpu or not scores.numel() or scores.requires_grad:
            return self._blur(scores, reuse_memory=False)
        # On the CPU, it is faster to blur a few examples at a time.
        chunk_size = max(1, _SCORES_IN_CACHE // scores[0].numel())
        chunks = scores.split(chunk_size)
        return torch.cat([self._blur(chunk, reuse_memory=True) for chunk in chunks])

    def _blur(self, scores: Tensor, *, reuse_memory: bool) -> Tensor:
        """Blur along one spatial axis after another.

        This sums shifted copies of the scores. A convolution would round differently depending on
        the batch size and on autocast.

        Args:
            reuse_memory: Whether to write every term into one tensor, which autograd forbids.
        """
        radius = self.radius
        assert radius is not None  # __post_init__ has filled in the default
        kernel = _gaussian_kernel(self.sigma, radius)
        for axis in range(2, scores.ndim):
            length = scores.shape[axis]
            padded = _repeat_edges(scores, axis, radius)
            scores = torch.zeros_like(scores)
            term = torch.empty_like(scores) if reuse_memory else None
            for shift, weight in enumerate(kernel):
                scores += torch.mul(padded.narrow(axis, shift, length), weight, out=term)
        # Rounding can take a sum just above 1.
        return scores.clamp(max=1)


def _gaussian_kernel(sigma: float, radius: int) -> list[float]:
    """Return 2 · radius + 1 weights that sum to 1."""
    heights = [math.exp(-0.5 * (i / sigma) ** 2) for i in range(-radius, radius + 1)]
    total = sum(heights)
    return [height / total for height in heights]


def _repeat_edges(scores: Tensor, axis: int, width: int) -> Tensor:
    """Pad ``axis`` with ``width`` copies of its first slice, and as many of its last."""
    padding_shape = [-1] * scores.ndim
    padding_shape[axis] = width
    before = scores.narrow(axis, 0, 1).expand(padding_shape)
    after = scores.narrow(axis, scores.shape[axis] - 1, 1).expand(padding_shape)
    return torch.cat([before, scores, after], axis)


@dataclass(frozen=True)
class DivideByTotal:
    """Divides each score by its map's total, so that a faint finding competes with a large one.

    >>> DivideByTotal()(torch.tensor([[0.375, 0.125]])).tolist()  # (N, classes, …)
    [[0.75, 0.25]]
    """

    def __call__(self, scores: Tensor) -> Tensor:
        rows = _flatten_maps(scores)
        # Unlike sum, a running sum adds in one order, whatever the batch size.
        total = _positive_total(rows.cumsum(-1))
        return (rows / total).clamp(max=1).reshape(scores.shape)


@dataclass(frozen=True)
class CumulativeShare:
    """Replaces each score by the share of its map's total that lies at or below it.

    Every prediction set then holds about the same share of the predicted mass, which evens the loss
    out (Luo and Zhou 2025).

    >>> CumulativeShare()(torch.tensor([[0.5, 0.25, 0.25]])).tolist()  # (N, classes, …)
    [[1.0, 0.5, 0.5]]
    """

    def __call__(self, scores: Tensor) -> Tensor:
        ascending, order = _flatten_maps(scores).sort(-1)
        running_sums = ascending.cumsum(-1)
        total = _positive_total(running_sums)
        sorted_sums = _sums_at_end_of_ties(ascending, running_sums)
        # Undo the sort.
        sums = sorted_sums.scatter(-1, order, sorted_sums)
        return (sums / total).clamp(max=1).reshape(scores.shape)


def _sums_at_end_of_ties(ascending: Tensor, running_sums: Tensor) -> Tensor:
    """Give all the scores in a run of ties the running sum at the end of that run.

    For the scores 1, 1, 2 the sums 1, 2, 4 become 2, 2, 4. ONNX has no searchsorted to do this.
    """
    # No score is negative, so the last one always ends a run.
    next_scores = F.pad(ascending[..., 1:], (0, 1), value=-1.0)
    ends_run = ascending != next_scores
    run_index = ends_run.long().cumsum(-1) - ends_run.long()
    sum_of_run = torch.zeros_like(running_sums).scatter_add(-1, run_index, running_sums * ends_run)
    return sum_of_run.gather(-1, run_index)


@dataclass(frozen=True)
class Custom:
    """Applies your own ``function``. Calibrations record its ``label``, so change both together.

    Args:
        function: Maps (N, classes, …) probabilities to scores in [0, 1] of that shape. It must not
            mix examples. For retrieval and answers, it gets one example's scores as (1, items),
            and both they and its result may be any numbers.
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


def _flatten_maps(scores: Tensor) -> Tensor:
    """Lay each map out along the last axis."""
    return scores.flatten(2) if scores.ndim > 2 else scores


def _positive_total(running_sums: Tensor) -> Tensor:
    """Return each map's total as (…, 1), kept above 0 so that a map of zeros stays one of zeros."""
    return running_sums[..., -1:].clamp_min(torch.finfo(running_sums.dtype).tiny)
