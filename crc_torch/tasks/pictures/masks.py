"""A predicted mask against the true one, drawn over its image where there is one."""

import io
from typing import TYPE_CHECKING

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..false_negative import resample
from ..segmentation_layout import MAX_IMAGE_CHANNELS
from ..segmentation_loss import PixelLoss
from .markup import embedded

if TYPE_CHECKING:
    from PIL import Image

# The kinds of pixel, numbered as 2 · true + predicted. They index the two arrays below.
_NEITHER, _FALSE_POSITIVE, _MISS, _HIT = range(4)
_COLOURS = np.array([[16, 16, 20], [52, 110, 235], [228, 46, 46], [255, 255, 255]], np.uint8)
_OPACITY = np.array([0, 0.45, 0.6, 0.35])

# The longest sides, in pixels.
_PICTURE_SIDE = 320
_IMAGE_PREVIEW_SIDE = 192
_VOLUME_PREVIEW_SIDE = 64


def mask_html(sets: Tensor, target: Tensor, loss: PixelLoss, image: Tensor | None) -> str:
    """Draw one example, whose ``sets`` are a batch of one, as an embedded PNG."""
    kinds = pixel_kinds(
        sets,
        target,
        multiclass=loss.multiclass,
        has_classes=loss.has_classes,
        background=loss.background,
        ignore_index=loss.ignore_index,
    )
    png = io.BytesIO()
    mask_picture(kinds, image).save(png, "PNG")
    return embedded(png.getvalue(), "The predicted mask against the true one")


def pixel_kinds(
    sets: Tensor,
    target: Tensor,
    *,
    multiclass: bool = False,
    has_classes: bool = False,
    background: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """Return each pixel's kind (hit, miss, false positive or neither) at the size of ``target``.

    Args:
        sets: bool (1, …), the masks of a batch of one.
        target: That example's labels, without a batch axis.
    """
    truth = target.cpu()
    predicted = sets[0].cpu().clone()
    # Without an ignore_index no pixel is void, since nothing equals NaN.
    is_void = truth.double() == (torch.nan if ignore_index is None else ignore_index)
    if background is not None:
        predicted[background] = False
    if multiclass:
        size = truth.shape[1 - predicted.ndim :]
        kinds = _multiclass_kinds(resample(predicted, size), truth.reshape(size), background)
        return kinds.masked_fill(is_void.reshape(size), _NEITHER)

    shared_axes = min(truth.ndim, predicted.ndim)
    predicted = resample(predicted, truth.shape[-shared_axes:]).reshape(truth.shape)
    kinds = (2 * (truth != 0) + predicted).masked_fill(is_void, _NEITHER)
    if not has_classes:
        return kinds
    if background is not None:
        kinds[background] = _NEITHER
    # One picture shows all the classes, and a miss in any of them must not be hidden.
    return kinds.amax(0).masked_fill((kinds == _MISS).any(0), _MISS)


def _multiclass_kinds(predicted: Tensor, labels: Tensor, background: int | None) -> Tensor:
    """Return the pixels' kinds from bool (classes, …) sets and (…) class indices."""
    indices = labels.long().clamp(0, len(predicted) - 1)
    has_true_class = predicted.gather(0, indices[None])[0]
    if background is None:
        # Every pixel is true, so the colour of a false positive marks a set of several classes.
        if_covered = torch.where(predicted.sum(0) > 1, _FALSE_POSITIVE, _HIT)
        return torch.where(has_true_class, if_covered, _MISS)
    on_background = torch.where(predicted.any(0), _FALSE_POSITIVE, _NEITHER)
    elsewhere = torch.where(has_true_class, _HIT, _MISS)
    return torch.where(labels == background, on_background, elsewhere)


def mask_picture(kinds: Tensor, image: Tensor | None = None) -> "Image.Image":
    """Paint hits white, false positives blue and misses red, over the ``image`` if there is one.

    Of a volume, the slice with the most true pixels is shown.
    """
    from PIL import Image

    slices = kinds.reshape(-1, *kinds.shape[-2:])
    true_pixels = (slices >= _MISS).sum((1, 2))  # misses and hits
    chosen = int(true_pixels.argmax())
    longest = max(slices.shape[1:])
    size = tuple(max(1, round(side * _PICTURE_SIDE / longest)) for side in slices.shape[1:])
    shown = resample(slices[chosen], size).numpy()
    if image is None:
        return Image.fromarray(_COLOURS[shown])

    depth = (chosen + 0.5) / len(slices)
    plane = _image_plane(image.float().squeeze(), depth, is_volume=len(slices) > 1)
    resized = F.interpolate(_stretch_contrast(plane[None]), size, mode="bilinear")[0]
    # The image is shown in grey, since red misses would not stand out on red tissue.
    grey = resized.movedim(0, -1).numpy().mean(2, keepdims=True)
    opacity = _OPACITY[shown][..., None]
    blended = grey * (1 - opacity) + _COLOURS[shown] * opacity
    return Image.fromarray(blended.astype(np.uint8))


def thumbnails(inputs: Tensor) -> Tensor | None:
    """Shrink a batch of inputs to uint8 (N, 1 or 3, …), small enough to keep for every example."""
    images = inputs[:, None] if inputs.ndim == 3 else inputs
    if images.shape[-1] <= MAX_IMAGE_CHANNELS < images.shape[1]:
        images = images.movedim(-1, 1)
    if images.ndim > 5 or not images.numel():
        return None
    is_flat = images.ndim == 4
    is_rgb = is_flat and images.shape[1] == 3
    if not is_rgb:
        images = images[:, :1]
    max_side = _IMAGE_PREVIEW_SIDE if is_flat else _VOLUME_PREVIEW_SIDE
    size = tuple(min(side, max_side) for side in images.shape[2:])
    return _stretch_contrast(resample(images, size).float()).byte().cpu()


def _stretch_contrast(images: Tensor) -> Tensor:
    """Rescale each image's values to span 0 to 255, whatever their original range."""
    flat = images.nan_to_num().flatten(1)
    low = flat.amin(1, keepdim=True)
    high = flat.amax(1, keepdim=True)
    return ((flat - low) / (high - low).clamp_min(1e-30) * 255).view(images.shape)


def _image_plane(image: Tensor, depth: float, *, is_volume: bool) -> Tensor:
    """Return (1 or 3, H, W) of an image whose channels come first, last or not at all.

    Of a volume, this is the slice at ``depth``, which runs from 0 to 1.
    """
    if image.ndim < 2:
        image = image.reshape(1, -1)
    spatial_dims = 3 if is_volume else 2
    if image.ndim <= spatial_dims:
        image = image[None]
    elif image.shape[-1] <= MAX_IMAGE_CHANNELS < image.shape[0]:
        image = image.movedim(-1, 0)
    while image.ndim > 3:
        image = image[:, int(depth * image.shape[1])]
    has_colour = len(image) in (3, 4) and not is_volume
    return image[:3] if has_colour else image[:1]
