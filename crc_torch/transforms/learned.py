"""A score for pixels that is fitted to a part of the held-out masks.

:class:`Learned` is the option that a user passes, and holds no weights. During calibration,
:func:`sample_pixel_features` samples pixels from each example that is set aside, and
:func:`fit_weights` trains a small network on their features. :class:`Fitted` then scores maps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..tensors import is_traced, move, nearest
from .features import N_FEATURES, pixel_features
from .maps import CumulativeShare

# An example gives this many pixels from inside its mask, and this many from anywhere in its image.
_N_MASK_PIXELS = 64
_N_IMAGE_PIXELS = 128

_N_HIDDEN = 16
# The keys are those in a calibration file, in the order of the fields of _Network.
_WEIGHT_SHAPES = {
    "hidden": (_N_HIDDEN, N_FEATURES),
    "bias": (_N_HIDDEN,),
    "output": (_N_HIDDEN,),
    "skip": (N_FEATURES,),
}

_TRAINING_STEPS = 300
_BATCH_SIZE = 1024
_LEARNING_RATE = 0.02
_INITIAL_WEIGHT_RANGE = 0.3
# A feature that hardly varies is not scaled up by more than the inverse of this.
_MIN_FEATURE_STD = 1e-2

# A device scores about this many pixels at once.
_PIXELS_PER_CHUNK = 2**22


@dataclass(frozen=True, kw_only=True)
class Learned:
    """For masks: ranks pixels by the share of its mask that each is expected to hold.

    That ranking gives the smallest masks for the share missed. ``calibrate`` fits it on a third of
    the examples, or of their clusters, and calibrates on the rest alone. The weights belong to the
    calibration, so one ``Learned()`` can serve many predictors.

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
        is_whole = isinstance(self.seed, Integral) or float(self.seed).is_integer()
        if not (is_whole and 0 <= self.seed < 2**32):
            raise ValueError(f"seed must be a whole number from 0 to 2³² − 1; got {self.seed}.")
        object.__setattr__(self, "seed", int(self.seed))

    def finish(self, density: Tensor) -> Tensor:
        """Turn (N, pixels) densities into scores in [0, 1].

        A pixel's density is its expected share of the mask, divided by 1 / pixels.
        """
        return density / (1 + density)


@dataclass(frozen=True, kw_only=True)
class Even(Learned):
    """Follows :class:`Learned` by :class:`CumulativeShare`, for a more even loss across sources.

    Args:
        seed: As for :class:`Learned`.

    >>> predictor = crc.SegmentationPredictor(transform=Even())
    """

    def finish(self, density: Tensor) -> Tensor:
        return CumulativeShare()(density)


class _Network(NamedTuple):
    """The weights of the network output · relu(hidden · x + bias) + skip · x."""

    hidden: Tensor
    bias: Tensor
    output: Tensor
    skip: Tensor


def _forward(network: _Network, features: Tensor) -> Tensor:
    """Compute (N, pixels) logits from (N, N_FEATURES, pixels) features."""
    n = features.shape[0]
    hidden_weights = network.hidden.expand(n, -1, -1)
    activations = torch.baddbmm(network.bias[:, None], hidden_weights, features).relu_()
    through_hidden = network.output.expand(n, 1, -1) @ activations
    through_skip = network.skip.expand(n, 1, -1) @ features
    return (through_hidden + through_skip)[:, 0]


class Fitted:
    """A :class:`Learned` transform with its weights, which can score maps.

    Pickles hold this class's module and the names of its attributes, so those must not change.

    Args:
        numbers: The weights as nested lists, from :func:`fit_weights` or from a calibration file.
        background: The channel, if any, that keeps its probabilities as its scores.
    """

    def __init__(self, transform: Learned, numbers: Any, background: int | None) -> None:
        self.numbers = numbers
        self._transform = transform
        self._background = background
        # As one vector, the weights reach a device in one copy.
        self._weights = torch.cat([weight.flatten() for weight in _read_weights(numbers)])

    def arguments(self) -> tuple[Learned, Any, int | None]:
        """Return the constructor's arguments, in order."""
        return self._transform, self.numbers, self._background

    def __call__(self, probabilities: Tensor) -> Tensor:
        """Turn (N, channels, …) probabilities into scores of the same shape."""
        weights = move(self._weights, probabilities.device).to(probabilities.dtype)
        network = _unflatten_weights(weights)
        with torch.autocast(probabilities.device.type, enabled=False):
            if is_traced() or not len(probabilities):
                return self._score(probabilities, network)
            chunks = probabilities.split(_examples_per_chunk(probabilities))
            return torch.cat([self._score(chunk.contiguous(), network) for chunk in chunks])

    def _score(self, probabilities: Tensor, network: _Network) -> Tensor:
        """Score every channel but the background, whose probabilities pass through unchanged."""
        k = self._background
        if k is None:
            return self._score_foreground(probabilities, network)
        foreground = torch.cat([probabilities[:, :k], probabilities[:, k + 1 :]], 1)
        scores = self._score_foreground(foreground, network)
        return torch.cat([scores[:, :k], probabilities[:, k : k + 1], scores[:, k:]], 1)

    def _score_foreground(self, maps: Tensor, network: _Network) -> Tensor:
        # The network sees each channel as a map of its own.
        logits_by_channel = _forward(network, pixel_features(maps.flatten(0, 1)).flatten(2))
        # An example's mask spans all its channels, so the softmax is over all their pixels.
        logits = logits_by_channel.reshape(maps.shape[0], -1)
        density = logits.softmax(1) * logits.shape[1]
        return self._transform.finish(density).view(maps.shape)


def _examples_per_chunk(probabilities: Tensor) -> int:
    if probabilities.is_cpu:
        # The rounding of a matrix product depends on its size, so this keeps the scores
        # independent of the batch size. One example also stays in the cache.
        return 1
    return max(1, _PIXELS_PER_CHUNK // probabilities[0].numel())


def _read_weights(stored: Any) -> list[Tensor]:
    """Turn a stored dict of nested lists into finite float32 tensors of the right shapes."""
    message = "The calibration's fitted weights are missing or damaged."
    weights = []
    for name, shape in _WEIGHT_SHAPES.items():
        try:
            weight = torch.tensor(stored[name], dtype=torch.float32, device="cpu")
        except (LookupError, TypeError, ValueError):
            raise ValueError(message) from None
        if weight.shape != shape or not weight.isfinite().all():
            raise ValueError(message)
        weights.append(weight)
    return weights


def _unflatten_weights(vector: Tensor) -> _Network:
    shapes = list(_WEIGHT_SHAPES.values())
    parts = vector.split([math.prod(shape) for shape in shapes])
    return _Network(*[part.view(shape) for part, shape in zip(parts, shapes, strict=True)])


def sample_pixel_features(maps: Tensor, truth: Tensor, seed: int) -> Tensor:
    """Sample pixels of one example, and return their features for :func:`fit_weights`.

    Args:
        maps: (channels, …), the example's probabilities.
        truth: (channels, …), its bool mask, which is not empty. Its size may differ from the maps'.

    Returns:
        (N_FEATURES, _N_MASK_PIXELS + _N_IMAGE_PIXELS) on the CPU, with the mask's pixels first.
    """
    generator = torch.Generator().manual_seed(seed)
    is_true = truth.flatten().cpu()
    true_pixels = is_true.nonzero()[:, 0]
    choices = torch.randint(len(true_pixels), (_N_MASK_PIXELS,), generator=generator)
    image_pixels = torch.randint(len(is_true), (_N_IMAGE_PIXELS,), generator=generator)
    pixels = torch.cat([true_pixels[choices], image_pixels])

    channels, *mask_coordinates = torch.unravel_index(pixels, truth.shape)
    index = [move(channels, maps.device)]
    for coordinates, mask_length, map_length in zip(
        mask_coordinates, truth.shape[1:], maps.shape[1:], strict=True
    ):
        map_coordinates = nearest(coordinates, new=mask_length, old=map_length)
        index.append(move(map_coordinates, maps.device))

    with torch.autocast(maps.device.type, enabled=False):
        features_last = pixel_features(maps.contiguous()).movedim(1, -1)
    return features_last[tuple(index)].T.float().cpu()


def fit_weights(drawn: Sequence[Tensor], seed: int) -> dict[str, Any]:
    """Train the network to tell the pixels of a mask from those of its whole image.

    The odds of that classifier are the density that :class:`Learned` ranks by: E[y / |Y|] times
    the number of pixels, where y is a pixel's label and |Y| is the size of the mask.

    Args:
        drawn: The result of :func:`sample_pixel_features` for each example.

    Returns:
        The weights by name, as nested lists that JSON can hold.
    """
    # The caller may have turned gradients off, or autocast on.
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        features = torch.stack(list(drawn), 1)  # (N_FEATURES, examples, pixels)
        mean = features.mean((1, 2))
        std = features.std((1, 2)).clamp_min(_MIN_FEATURE_STD)
        standardized = (features - mean[:, None, None]) / std[:, None, None]
        mask_features, image_features = standardized.split([_N_MASK_PIXELS, _N_IMAGE_PIXELS], 2)
        trained = _train(mask_features.flatten(1), image_features.flatten(1), seed)
        network = _absorb_standardization(trained, mean, std)
    return {name: weight.tolist() for name, weight in network._asdict().items()}


def _train(mask_features: Tensor, image_features: Tensor, seed: int) -> _Network:
    """Train a classifier of the two kinds of pixel, each given as (N_FEATURES, pixels)."""
    generator = torch.Generator().manual_seed(seed)
    network = _Network(*[_initial_weight(shape, generator) for shape in _WEIGHT_SHAPES.values()])
    # Only training needs an intercept, since the softmax over the pixels ignores a constant.
    intercept = _initial_weight((), generator)
    optimizer = torch.optim.AdamW([*network, intercept], lr=_LEARNING_RATE)

    half = _BATCH_SIZE // 2
    labels = (torch.arange(_BATCH_SIZE) < half).float()
    for step in range(_TRAINING_STEPS):
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / _TRAINING_STEPS)
        positives = _sample_columns(mask_features, half, generator)
        negatives = _sample_columns(image_features, half, generator)
        batch = torch.cat([positives, negatives], 1)
        logits = _forward(network, batch[None])[0] + intercept
        optimizer.zero_grad()
        F.binary_cross_entropy_with_logits(logits, labels).backward()
        optimizer.step()
    return _Network(*[weight.detach() for weight in network])


def _initial_weight(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    weight = torch.empty(shape, dtype=torch.float32)
    weight.uniform_(-_INITIAL_WEIGHT_RANGE, _INITIAL_WEIGHT_RANGE, generator=generator)
    return weight.requires_grad_()


def _sample_columns(features: Tensor, n: int, generator: torch.Generator) -> Tensor:
    return features[:, torch.randint(features.shape[1], (n,), generator=generator)]


def _absorb_standardization(network: _Network, mean: Tensor, std: Tensor) -> _Network:
    """Return weights that do to raw features what ``network`` does to standardised ones.

    The logits differ by a constant from the skip connection, which the softmax ignores.
    """
    return _Network(
        hidden=network.hidden / std,
        bias=network.bias - network.hidden @ (mean / std),
        output=network.output,
        skip=network.skip / std,
    )
