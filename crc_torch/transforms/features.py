"""What the learned score sees of each pixel. None of it depends on the map's size or subject."""

import torch
import torch.nn.functional as F
from torch import Tensor

# The side of the small copy of a map, by its number of axes, and blurs as shares of that side.
_SIDES = {1: 96, 2: 96, 3: 32}
_BLURS = (1 / 96, 4 / 96, 16 / 96)
_MODES = {1: "linear", 2: "bilinear", 3: "trilinear"}
COUNT = 8


def features(maps: Tensor) -> Tensor:
    """(N, COUNT, …) from (N, …) probabilities.

    They are the logit; the logits of three blurs; the map's mean, and how unsure it is; and the
    distances from the centre and from the edge.
    """
    size, axes = maps.shape[1:], tuple(range(1, maps.ndim))
    small = _mixed(maps, [_averaging(n, _SIDES[len(size)], maps) for n in size])
    blurs = [_mixed(small, [_blurring(share, small)] * len(size)) for share in _BLURS]
    near = F.interpolate(_logit(torch.stack(blurs, 1), 1e-4), size=size, mode=_MODES[len(size)])
    mean = small.mean(axes, keepdim=True) + 1e-6
    unsure = (small * (1 - small)).mean(axes, keepdim=True) / mean + 1e-6
    offsets = [
        (_centres(n, maps) - 0.5).abs().view(-1, *[1] * (len(size) - 1 - axis))
        for axis, n in enumerate(size)
    ]
    centre, edge = offsets[0] ** 2, (0.51 - offsets[0]).log()
    for offset in offsets[1:]:
        centre, edge = centre + offset**2, edge.minimum((0.51 - offset).log())
    own = (_logit(maps, 1e-3), mean.log(), unsure.log(), centre, edge)
    return torch.cat([*(x.expand_as(maps)[:, None] for x in own), near], 1)


def _logit(probabilities: Tensor, margin: float) -> Tensor:
    kept = probabilities.clamp(margin, 1 - margin)
    return (kept / (1 - kept)).log()


def _centres(n: int, like: Tensor) -> Tensor:
    return (torch.arange(n, device=like.device, dtype=like.dtype) + 0.5) / n


def _averaging(old: int, new: int, like: Tensor) -> Tensor:
    """(old, new): the share of each new cell that each old one covers."""
    mine, theirs = (
        torch.arange(n + 1, device=like.device, dtype=like.dtype) / n for n in (old, new)
    )
    overlap = mine[1:, None].minimum(theirs[1:]) - mine[:-1, None].maximum(theirs[:-1])
    return overlap.clamp_min(0) * new


def _blurring(sigma: float, like: Tensor) -> Tensor:
    centres = _centres(like.shape[-1], like)
    distance = ((centres[:, None] - centres) / sigma) ** 2
    # Far taps are cut, since denormal numbers are slow.
    taps = (-0.5 * distance.clamp(max=40)).exp().where(distance < 25, 0)
    return taps / taps.sum(0)


def _mixed(maps: Tensor, matrices: list[Tensor]) -> Tensor:
    """Each spatial axis times its matrix."""
    for matrix in reversed(matrices):
        maps = (maps @ matrix).movedim(-1, 1)
    return maps
