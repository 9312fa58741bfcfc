"""The share of an example's objects that its mask misses.

An object is a connected piece of the true mask. It is found when the predicted mask holds a given
share of its pixels, so each object is one step of the loss.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..calibration.steps import Steps
from ..errors import require
from ..tensors import Shape

# Below this mean object size in pixels, one sort of all the pixels beats a loop over the objects.
_SMALL_OBJECT = 64


class _Objects(NamedTuple):
    """Some objects of one map."""

    pixels: np.ndarray  # indices into the flattened map, object by object
    sizes: np.ndarray  # the number of pixels in each object


def object_steps(
    pixel_steps: Steps, map_size: Shape, coverage: float, labels: Tensor | None = None
) -> Steps:
    """Turn one step at each true pixel into one step at each object.

    An object of k pixels has its step at its ⌈``coverage`` · k⌉-th highest score.

    Args:
        pixel_steps: Each row is one or more flattened maps of ``map_size``. An object lies within
            one map.
        labels: The class of each pixel, so that touching objects of different classes stay apart.
    """
    *row_shape, row_length = pixel_steps.mask.shape
    map_area = math.prod(map_size)
    masks = pixel_steps.mask.cpu().numpy().reshape(-1, *map_size)
    label_maps = None if labels is None else labels.cpu().numpy().reshape(masks.shape)

    # The empty arrays let a batch without objects be concatenated too.
    pixels = [np.empty(0, np.int64)]
    sizes = [np.empty(0, np.int64)]
    objects_per_row = np.zeros(math.prod(row_shape), np.int64)
    for i, mask in enumerate(masks):
        offset = i * map_area
        for objects in _find_objects(mask, None if label_maps is None else label_maps[i]):
            pixels.append(objects.pixels + offset)
            sizes.append(objects.sizes)
            objects_per_row[offset // row_length] += len(objects.sizes)

    device = pixel_steps.scores.device
    index = torch.from_numpy(np.concatenate(pixels)).to(device)
    pixel_scores = pixel_steps.scores.reshape(-1).index_select(0, index).cpu().numpy()

    is_object = np.arange(objects_per_row.max(initial=1)) < objects_per_row[:, None]
    object_scores = np.zeros(is_object.shape, pixel_scores.dtype)
    object_scores[is_object] = _object_scores(pixel_scores, np.concatenate(sizes), coverage)
    return Steps(
        torch.from_numpy(object_scores).view(*row_shape, -1).to(device),
        torch.from_numpy(is_object).view(*row_shape, -1).to(device),
        faults=pixel_steps.faults,
    )


def _find_objects(mask: np.ndarray, labels: np.ndarray | None) -> Iterator[_Objects]:
    """Yield the connected pieces of a bool map, for one class of ``labels`` at a time."""
    ndimage = require("scipy.ndimage", "object_coverage")
    # Labelling only the box around the truth is several times faster.
    box = _bounding_box(mask)
    if box is None:
        return
    cropped = mask[box]
    flat_indices = _flat_indices(box, mask.shape)
    if labels is None:
        class_masks = [cropped]
    else:
        class_masks = [cropped & (labels[box] == k) for k in np.unique(labels[box][cropped])]

    neighbours = np.ones((3,) * mask.ndim, bool)  # Pixels that touch at a corner are connected.
    for class_mask in class_masks:
        numbered, n_objects = ndimage.label(class_mask, neighbours)
        pixels = flat_indices[class_mask]
        if n_objects == 1:
            yield _Objects(pixels, np.array([len(pixels)]))
        else:
            numbers = numbered[class_mask]  # from 1
            yield _Objects(pixels[numbers.argsort(kind="stable")], np.bincount(numbers)[1:])


def _bounding_box(mask: np.ndarray) -> tuple[slice, ...] | None:
    """Return the smallest box that holds every true pixel, or None if there is none."""
    box: tuple[slice, ...] = ()
    for axis in range(mask.ndim):
        other_axes = tuple(other for other in range(mask.ndim) if other != axis)
        occupied = np.flatnonzero(mask[box].any(other_axes))
        if not len(occupied):
            return None
        box += (slice(occupied[0], occupied[-1] + 1),)
    return box


def _flat_indices(box: tuple[slice, ...], shape: Shape) -> np.ndarray:
    """Return ``arange(prod(shape)).reshape(shape)[box]``, without building the whole array."""
    offsets = []
    for axis, extent in enumerate(box):
        stride = math.prod(shape[axis + 1 :])
        offsets.append(np.arange(extent.start, extent.stop) * stride)
    return np.asarray(sum(np.ix_(*offsets)))


def _object_scores(scores: np.ndarray, sizes: np.ndarray, coverage: float) -> np.ndarray:
    """Return the highest threshold at which each object is found.

    ``scores`` holds the pixels of one object after another, and may be reordered in place.
    """
    # The margin keeps 0.1 · 30 at 3, where floats make it 3.0000000000000004.
    needed = np.ceil(coverage * sizes * (1 - 1e-12)).astype(np.int64)
    ends = sizes.cumsum()
    if len(scores) < _SMALL_OBJECT * len(sizes):
        # An object's end serves as its id, which is the primary key of the sort.
        by_object_then_score = np.lexsort((scores, np.repeat(ends, sizes)))
        return scores[by_object_then_score[ends - needed]]
    for end, size, k in zip(ends, sizes, needed, strict=True):
        scores[end - size : end].partition(size - k)
    return scores[ends - needed]
