"""The features of each pixel, from which the learned score is computed.

None of them depends on the size or the subject of the map, so one fit serves maps of any size. A
map has one, two or three spatial axes.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

N_FEATURES = 8

# Blurs and averages are taken on a thumbnail of the map. This is its side, by the number of axes.
_THUMBNAIL_SIDE = {1: 96, 2: 96, 3: 32}
_INTERPOLATION = {1: "linear", 2: "bilinear", 3: "trilinear"}
# The standard deviation of each blur, as a share of the side.
_BLUR_SIGMAS = (1 / 96, 4 / 96, 16 / 96)

# These keep the logarithms finite. Stored weights were fitted with them, so they must not change.
_PIXEL_MARGIN = 1e-3
_BLUR_MARGIN = 1e-4
_EPSILON = 1e-6
_JUST_BEYOND_EDGE = 0.51  # as an offset from the centre, where the edge is at 0.5


def pixel_features(maps: Tensor) -> Tensor:
    """Compute (N, N_FEATURES, …) features from (N, …) probabilities.

    In order, the features of a pixel are:

    - its logit;
    - the log of the map's mean;
    - the log of the map's uncertainty, which is the mean of p (1 − p) over the mean of p;
    - its squared distance from the centre;
    - the log of its distance from the nearest edge;
    - the logits of three blurs of the map, from the finest to the widest.
    """
    thumbnails = _thumbnails(maps)
    blurred_logits = _blurred_logits(thumbnails, maps.shape[1:])

    spatial_axes = tuple(range(1, maps.ndim))
    mean = thumbnails.mean(spatial_axes, keepdim=True) + _EPSILON
    mean_variance = (thumbnails * (1 - thumbnails)).mean(spatial_axes, keepdim=True)
    uncertainty = mean_variance / mean + _EPSILON
    from_centre, from_edge = _position_features(maps)

    features = [_logit(maps, _PIXEL_MARGIN), mean.log(), uncertainty.log(), from_centre, from_edge]
    channels = [feature.expand_as(maps)[:, None] for feature in features]
    return torch.cat([*channels, blurred_logits], 1)


def _thumbnails(maps: Tensor) -> Tensor:
    """Resize (N, …) maps to a fixed side, by averaging over the area of each new cell."""
    size = maps.shape[1:]
    side = _THUMBNAIL_SIDE[len(size)]
    return _multiply_each_axis(maps, [_resizing_matrix(length, side, maps) for length in size])


def _blurred_logits(thumbnails: Tensor, size: torch.Size) -> Tensor:
    """Return the logits of each blur of the thumbnails at the maps' size, as (N, blurs, *size)."""
    n_axes = len(size)
    blurs = []
    for sigma in _BLUR_SIGMAS:
        matrix = _blurring_matrix(sigma, thumbnails)
        blurs.append(_multiply_each_axis(thumbnails, [matrix] * n_axes))
    logits = _logit(torch.stack(blurs, 1), _BLUR_MARGIN)
    return F.interpolate(logits, size=size, mode=_INTERPOLATION[n_axes])


def _position_features(maps: Tensor) -> tuple[Tensor, Tensor]:
    """Return each pixel's squared distance from the centre, and log distance from the edge.

    Each side of the map counts as 1. Both results have the shape of one map.
    """
    size = maps.shape[1:]
    offsets = []
    for axis, length in enumerate(size):
        offset = (_cell_centres(length, maps) - 0.5).abs()
        later_axes = [1] * (len(size) - 1 - axis)
        offsets.append(offset.view(-1, *later_axes))

    from_centre = offsets[0] ** 2
    from_edge = (_JUST_BEYOND_EDGE - offsets[0]).log()
    for offset in offsets[1:]:
        from_centre = from_centre + offset**2
        from_edge = from_edge.minimum((_JUST_BEYOND_EDGE - offset).log())
    return from_centre, from_edge


def _logit(probabilities: Tensor, margin: float) -> Tensor:
    clamped = probabilities.clamp(margin, 1 - margin)
    return (clamped / (1 - clamped)).log()


def _cell_centres(n: int, like: Tensor) -> Tensor:
    """Return the (n,) centres of n equal cells between 0 and 1."""
    return (torch.arange(n, device=like.device, dtype=like.dtype) + 0.5) / n


def _cell_edges(n: int, like: Tensor) -> Tensor:
    """Return the (n + 1,) edges of n equal cells between 0 and 1."""
    return torch.arange(n + 1, device=like.device, dtype=like.dtype) / n


def _resizing_matrix(n_old: int, n_new: int, like: Tensor) -> Tensor:
    """Return the share of each new cell that each old cell covers, as (n_old, n_new)."""
    old_edges = _cell_edges(n_old, like)
    new_edges = _cell_edges(n_new, like)
    overlap_end = old_edges[1:, None].minimum(new_edges[1:])
    overlap_start = old_edges[:-1, None].maximum(new_edges[:-1])
    return (overlap_end - overlap_start).clamp_min(0) * n_new


def _blurring_matrix(sigma: float, thumbnails: Tensor) -> Tensor:
    """Return the (side, side) weights of a Gaussian blur, in which each column sums to 1."""
    centres = _cell_centres(thumbnails.shape[-1], thumbnails)
    squared_z = ((centres[:, None] - centres) / sigma) ** 2
    # Denormal numbers are slow. The clamp keeps exp from making any, and the weights beyond 5σ are
    # dropped so that products make none.
    gaussian = (-0.5 * squared_z.clamp(max=40)).exp()
    weights = gaussian.where(squared_z < 5**2, 0)
    return weights / weights.sum(0)


def _multiply_each_axis(maps: Tensor, matrices: list[Tensor]) -> Tensor:
    """Multiply each spatial axis of (N, …) ``maps`` by its own (old, new) matrix."""
    # Each iteration multiplies the last axis and moves it to position 1, so the axes end up in
    # their original order.
    for matrix in reversed(matrices):
        maps = (maps @ matrix).movedim(-1, 1)
    return maps
