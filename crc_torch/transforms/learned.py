"""A score for pixels that is fitted to a part of the held-out masks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..tensors import is_traced, move, nearest
from .features import COUNT, features
from .maps import CumulativeShare

_TRUE, _ANY = 64, 128  # the pixels that one example gives: of its mask, and of its whole frame
_UNITS, _STEPS, _BATCH, _RATE = 16, 300, 1024, 0.02
_SHAPES = {"hidden": (_UNITS, COUNT), "bias": (_UNITS,), "output": (_UNITS,), "skip": (COUNT,)}
_PIXELS = 2**22  # that a device scores at once


@dataclass(frozen=True, kw_only=True)
class Learned:
    """For masks: rank pixels by the share of its mask that each is expected to hold.

    That ranking gives the smallest masks for the share missed. ``calibrate`` fits it on a third of
    the examples, or of their clusters, and calibrates on the rest alone.
    The weights belong to the calibration, so one ``Learned()`` can serve many predictors.

    Args:
        seed: Chooses the third, and seeds the fit.

    >>> maps = torch.rand(30, 8, 8)
    >>> predictor = crc.SegmentationPredictor(alpha=0.2, from_logits=False, transform=Learned())
    >>> result = predictor.calibrate([(maps, maps > 0.7)])
    >>> result.n_fitted, result.n
    (10, 20)
    """

    seed: int = 0

    def __post_init__(self) -> None:
        whole = isinstance(self.seed, Integral) or float(self.seed).is_integer()
        if not (whole and 0 <= self.seed < 2**32):
            raise ValueError(f"seed must be a whole number from 0 to 2³² − 1; got {self.seed}.")
        object.__setattr__(self, "seed", int(self.seed))

    def finish(self, density: Tensor) -> Tensor:
        """Scores in [0, 1], from each pixel's expected share of the mask over an even share."""
        return density / (1 + density)


@dataclass(frozen=True, kw_only=True)
class Even(Learned):
    """:class:`Learned`, and then :class:`CumulativeShare`, for a more even loss across sources.

    Args:
        seed: As for :class:`Learned`.

    >>> predictor = crc.SegmentationPredictor(transform=Even())
    """

    def finish(self, density: Tensor) -> Tensor:
        return CumulativeShare()(density)


class Fitted:
    """The weights of a :class:`Learned` score. ``background`` is a channel that keeps its own."""

    def __init__(self, transform: Learned, numbers: Any, background: int | None) -> None:
        try:
            weights = [
                torch.tensor(numbers[key], dtype=torch.float32, device="cpu") for key in _SHAPES
            ]
            sound = [tuple(w.shape) for w in weights] == list(_SHAPES.values())
        except (LookupError, TypeError, ValueError):
            sound = False
        if not sound or not all(w.isfinite().all() for w in weights):
            raise ValueError("The calibration's fitted weights are missing or damaged.")
        self.numbers, self._transform, self._background = numbers, transform, background
        self._weights = torch.cat([w.flatten() for w in weights])

    def arguments(self) -> tuple[Learned, Any, int | None]:
        """Return what it was built from."""
        return self._transform, self.numbers, self._background

    def __call__(self, probabilities: Tensor) -> Tensor:
        """Scores of the same shape, (N, channels, …)."""
        weights = move(self._weights, probabilities.device).to(probabilities.dtype)
        with torch.autocast(probabilities.device.type, enabled=False):
            if is_traced() or not len(probabilities):
                return self._scores(probabilities, weights)
            # On the CPU, one at a time: products round by their size, and it stays in the cache.
            size = 1 if probabilities.is_cpu else max(1, _PIXELS // probabilities[0].numel())
            return torch.cat(
                [self._scores(x.contiguous(), weights) for x in probabilities.split(size)]
            )

    def _scores(self, probabilities: Tensor, weights: Tensor) -> Tensor:
        k, maps = self._background, probabilities
        if k is not None:
            maps = torch.cat([maps[:, :k], maps[:, k + 1 :]], 1)
        parts = weights.split([math.prod(shape) for shape in _SHAPES.values()])
        network = [part.view(shape) for part, shape in zip(parts, _SHAPES.values(), strict=True)]
        logits = _network(features(maps.flatten(0, 1)).flatten(2), *network)
        logits = logits.reshape(maps.shape[0], -1)
        scores = self._transform.finish(logits.softmax(1) * logits.shape[1]).view(maps.shape)
        if k is None:
            return scores
        return torch.cat([scores[:, :k], probabilities[:, k : k + 1], scores[:, k:]], 1)


def _network(inputs: Tensor, hidden: Tensor, bias: Tensor, output: Tensor, skip: Tensor) -> Tensor:
    """(N, pixels) from (N, COUNT, pixels)."""
    n = inputs.shape[0]
    units = torch.baddbmm(bias[:, None], hidden.expand(n, -1, -1), inputs).relu_()
    return (output.expand(n, 1, -1) @ units + skip.expand(n, 1, -1) @ inputs)[:, 0]


def draw(maps: Tensor, truth: Tensor, seed: int) -> Tensor:
    """(COUNT, true pixels and then any), from one example's (channels, …) maps and bool mask."""
    generator, flat = torch.Generator().manual_seed(seed), truth.flatten().cpu()
    true = flat.nonzero()[:, 0]
    places = torch.cat(
        [
            true[torch.randint(len(true), (_TRUE,), generator=generator)],
            torch.randint(len(flat), (_ANY,), generator=generator),
        ]
    )
    channel, *at = torch.unravel_index(places, truth.shape)
    at = [nearest(i, m, n) for i, n, m in zip(at, maps.shape[1:], truth.shape[1:], strict=True)]
    with torch.autocast(maps.device.type, enabled=False):
        found = features(maps.contiguous()).movedim(1, -1)
    return found[tuple(move(i, maps.device) for i in (channel, *at))].T.float().cpu()


def fit(drawn: Sequence[Tensor], seed: int) -> dict[str, Any]:
    """Plain weights, under which the network tells each mask's pixels from its whole frame's.

    The odds of that are the mask's density over an even one, E[y / |Y|] times the frame.
    """
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        generator, inputs = torch.Generator().manual_seed(seed), torch.stack(list(drawn), 1)
        mean, spread = inputs.mean((1, 2)), inputs.std((1, 2)).clamp_min(1e-2)
        inputs = (inputs - mean[:, None, None]) / spread[:, None, None]
        true, others = (side.flatten(1) for side in inputs.split([_TRUE, _ANY], 2))
        weights = [
            torch.empty(shape, dtype=torch.float32).uniform_(-0.3, 0.3, generator=generator)
            for shape in (*_SHAPES.values(), ())
        ]
        optimizer = torch.optim.AdamW([w.requires_grad_() for w in weights], lr=_RATE)
        labels = (torch.arange(_BATCH) < _BATCH // 2).float()
        for step in range(_STEPS):
            optimizer.param_groups[0]["lr"] = _RATE * (1 - step / _STEPS)
            batch = [
                x[:, torch.randint(x.shape[1], (_BATCH // 2,), generator=generator)]
                for x in (true, others)
            ]
            logits = _network(torch.cat(batch, 1)[None], *weights[:4])[0] + weights[4]
            optimizer.zero_grad()
            F.binary_cross_entropy_with_logits(logits, labels).backward()
            optimizer.step()
        hidden, bias, output, skip, _ = (w.detach() for w in weights)
        # The standardising goes into the weights. A softmax has no use for what is constant.
        folded = hidden / spread, bias - hidden @ (mean / spread), output, skip / spread
    return {key: w.tolist() for key, w in zip(_SHAPES, folded, strict=True)}
