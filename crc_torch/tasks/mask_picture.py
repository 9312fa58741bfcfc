"""A predicted mask against the true one, drawn over its image where there is one."""

from typing import TYPE_CHECKING

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .false_negative import resample

if TYPE_CHECKING:
    from PIL import Image

# Indexed by 2 · true + predicted: neither, false positive, miss, hit.
_COLOURS = np.array([[16, 16, 20], [52, 110, 235], [228, 46, 46], [255, 255, 255]], np.uint8)
_OPACITY = np.array([0, 0.45, 0.6, 0.35])
_SIDE = 320


def pixel_kinds(
    sets: Tensor,
    target: Tensor,
    *,
    multiclass: bool = False,
    has_classes: bool = False,
    background: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """For each pixel of a batch of one, an index into the colours."""
    truth, predicted = target.cpu(), sets[0].cpu().clone()
    void = truth.double() == (torch.nan if ignore_index is None else ignore_index)
    if background is not None:
        predicted[background] = False
    if multiclass:
        shape = truth.shape[1 - predicted.ndim :]
        truth, void, predicted = (
            truth.reshape(shape),
            void.reshape(shape),
            resample(predicted, shape),
        )
        found = predicted.gather(0, truth.long().clamp(0, len(predicted) - 1)[None])[0]
        if background is None:  # every pixel is true, so blue marks a set of several classes
            kinds = torch.where(found, torch.where(predicted.sum(0) > 1, 1, 3), 2)
        else:
            kinds = torch.where(truth == background, predicted.any(0).long(), 2 + found)
        return kinds.masked_fill(void, 0)
    predicted = resample(predicted, truth.shape[-min(truth.ndim, predicted.ndim) :])
    kinds = (2 * (truth != 0) + predicted.reshape(truth.shape)).masked_fill(void, 0)
    if not has_classes:
        return kinds
    if background is not None:
        kinds[background] = 0
    return kinds.amax(0).masked_fill((kinds == 2).any(0), 2)


def mask_picture(kinds: Tensor, image: Tensor | None = None) -> "Image.Image":
    """Hits white, false positives blue, misses red. Of a volume, the slice with the most truth."""
    from PIL import Image

    slices = kinds.reshape(-1, *kinds.shape[-2:])
    chosen = int((slices >= 2).sum((1, 2)).argmax())
    size = tuple(max(1, round(side * _SIDE / max(slices.shape[1:]))) for side in slices.shape[1:])
    shown = resample(slices[chosen], size).numpy()
    if image is None:
        return Image.fromarray(_COLOURS[shown])
    plane = _plane(image.float().squeeze(), (chosen + 0.5) / len(slices), len(slices) > 1)
    behind = F.interpolate(_stretched(plane[None]), size, mode="bilinear")[0].movedim(0, -1).numpy()
    behind = behind.mean(2, keepdims=True)  # in grey, since red on red tissue would not show
    opacity = _OPACITY[shown][..., None]
    return Image.fromarray((behind * (1 - opacity) + _COLOURS[shown] * opacity).astype(np.uint8))


def preview(inputs: Tensor) -> Tensor | None:
    """uint8 (N, 1 or 3, …): a batch of inputs, small enough to keep for every example."""
    images = inputs[:, None] if inputs.ndim == 3 else inputs
    if images.shape[-1] <= 4 < images.shape[1]:
        images = images.movedim(-1, 1)
    if images.ndim > 5 or not images.numel():
        return None
    colour, side = images.ndim == 4 and images.shape[1] == 3, 192 if images.ndim == 4 else 64
    small = resample(
        images if colour else images[:, :1], tuple(min(n, side) for n in images.shape[2:])
    )
    return _stretched(small.float()).byte().cpu()


def _stretched(images: Tensor) -> Tensor:
    """Each image's values spread over 0 to 255, whatever normalised them."""
    flat = images.nan_to_num().flatten(1)
    low, high = flat.amin(1, keepdim=True), flat.amax(1, keepdim=True)
    return ((flat - low) / (high - low).clamp_min(1e-30) * 255).view(images.shape)


def _plane(image: Tensor, depth: float, volume: bool) -> Tensor:
    """(1 or 3, H, W) of an image with any channels; of a volume, the slice at ``depth`` of 1."""
    image = image.reshape(1, -1) if image.ndim < 2 else image
    if image.ndim <= 2 + volume:
        image = image[None]
    elif image.shape[-1] <= 4 < image.shape[0]:
        image = image.movedim(-1, 0)
    while image.ndim > 3:
        image = image[:, int(depth * image.shape[1])]
    return image[:3] if len(image) in (3, 4) and not volume else image[:1]
