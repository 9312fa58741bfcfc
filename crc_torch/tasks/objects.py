"""The share of an example's objects that its set misses: one step for each connected piece."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..calibration.steps import Steps
from ..errors import require
from ..tensors import Shape


def object_steps(pixels: Steps, size: Shape, share: float, classes: Tensor | None = None) -> Steps:
    """From one step at each true pixel to one at each object's ⌈``share`` · size⌉-th highest score.

    Each row of ``pixels`` is one or more maps of ``size``, which no object leaves. ``classes``, of
    the same shape, keeps touching pieces of different classes apart.
    """
    area, rows = math.prod(size), pixels.mask.shape[:-1]
    masks = pixels.mask.cpu().numpy().reshape(-1, *size)
    kinds = None if classes is None else classes.cpu().numpy().reshape(masks.shape)
    places, sizes, owners = [np.empty(0, np.int64)], [np.empty(0, np.int64)], []
    for i, mask in enumerate(masks):
        for at, counts in _pieces(mask, None if kinds is None else kinds[i]):
            places.append(at + i * area)
            sizes.append(counts)
            owners += [i * area // pixels.mask.shape[-1]] * len(counts)

    index = torch.from_numpy(np.concatenate(places)).to(pixels.scores.device)
    values = pixels.scores.reshape(-1).index_select(0, index).cpu().numpy()
    found = np.bincount(np.array(owners, np.int64), minlength=math.prod(rows))
    mask = np.arange(found.max(initial=1)) < found[:, None]
    scores = np.zeros(mask.shape, values.dtype)
    scores[mask] = _deciding(values, np.concatenate(sizes), share)
    steps = (torch.from_numpy(x).view(*rows, -1).to(pixels.scores.device) for x in (scores, mask))
    return Steps(*steps, faults=pixels.faults)


def _pieces(mask: np.ndarray, kinds: np.ndarray | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each class: the flat places of its pixels, object by object, and the objects' sizes."""
    label = require("scipy.ndimage", "object_coverage").label
    # Labelling only the box around the truth is several times faster.
    box: tuple[slice, ...] = ()
    for axis in range(mask.ndim):
        used = np.flatnonzero(mask[box].any(tuple(a for a in range(mask.ndim) if a != axis)))
        if not len(used):
            return
        box += (slice(used[0], used[-1] + 1),)
    inside, strides = mask[box], np.cumprod((1, *mask.shape[:0:-1]))[::-1]
    places = sum(
        np.ix_(*(np.arange(s.start, s.stop) * n for s, n in zip(box, strides, strict=True)))
    )
    parts = (
        [inside]
        if kinds is None
        else [inside & (kinds[box] == k) for k in np.unique(kinds[box][inside])]
    )
    for part in parts:
        labels, count = label(part, np.ones((3,) * mask.ndim, bool))
        at = np.asarray(places)[part]
        if count == 1:
            yield at, np.array([len(at)])
        else:
            numbers = labels[part]
            yield at[numbers.argsort(kind="stable")], np.bincount(numbers)[1:]


def _deciding(scores: np.ndarray, sizes: np.ndarray, share: float) -> np.ndarray:
    """The score at which each object is found. ``scores`` holds the objects one after another."""
    # The margin keeps 0.1 · 30 at 3, where floats make it 3.0000000000000004.
    needed = np.ceil(share * sizes * (1 - 1e-12)).astype(np.int64)
    ends = sizes.cumsum()
    if len(scores) < 64 * len(sizes):  # many small objects
        return scores[np.lexsort((scores, np.repeat(ends, sizes)))[ends - needed]]
    for end, size, k in zip(ends, sizes, needed, strict=True):
        scores[end - size : end].partition(size - k)
    return scores[ends - needed]
