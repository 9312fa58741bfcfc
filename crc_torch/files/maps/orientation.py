"""Bringing a map and its mask into one frame: by their headers, or by the order of their axes.

Arrays here are (channels, …).
"""

import re
from collections.abc import Callable, Sequence
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from ...tensors import nearest
from ..formats.text import log_inferred, warn_ambiguous

_SIDE = 24  # of the grid on which two readings are compared


class Order(NamedTuple):
    """For each spatial axis of the scores: the mask's axis, and whether that runs the other way."""

    axes: tuple[int, ...]
    flips: tuple[int, ...] = ()

    @staticmethod
    def of(text: str, dims: int) -> "Order":
        if text in ("same", "reversed"):
            return Order(tuple(range(dims))[:: 1 if text == "same" else -1])
        parts = text.replace(" ", "").split(",")
        axes = [int(part[0]) if re.fullmatch(r"\df?", part) else -1 for part in parts]
        if sorted(axes) != list(range(dims)):
            example = ",".join(map(str, reversed(range(dims))))
            raise ValueError(
                f"--axis-order must be same, reversed, or these maps' {dims} axes in some order, "
                f"such as {example}f, where f flips one; got {text!r}."
            )
        return Order(tuple(axes), tuple(k for k, part in enumerate(parts) if part.endswith("f")))

    def __str__(self) -> str:
        named = [word for word in ("same", "reversed") if self == self.of(word, len(self.axes))]
        parts = (f"{axis}{'f' * (k in self.flips)}" for k, axis in enumerate(self.axes))
        return named[0] if named else ",".join(parts)

    def apply(self, labels: np.ndarray) -> np.ndarray:
        turned = labels.transpose(0, *(axis + 1 for axis in self.axes))
        return np.flip(turned, tuple(k + 1 for k in self.flips))

    def mask_size(self, size: Sequence[int]) -> tuple[int, ...]:
        """The size, in its own order, of a mask that fits scores of this ``size``."""
        return tuple(size[k] for k in np.argsort(self.axes))


def by_headers(
    scores: np.ndarray, labels: np.ndarray, mine: np.ndarray, theirs: np.ndarray, *, whole: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Both with each labelled voxel beside the score that its centre falls in.

    ``mine`` and ``theirs`` are their affines. With ``whole``, the scores must keep their own grid.
    """
    scores, labels = (x.reshape(*x.shape, *[1] * (4 - x.ndim)) for x in (scores, labels))
    ways = _ways(mine), _ways(theirs)
    directions = [a[:3, :3] / np.linalg.norm(a[:3, :3], axis=0) for a in (mine, theirs)]
    parallel = np.allclose(directions[0], directions[1], atol=0.02)
    turn = directions[0].T @ directions[1]
    axes = np.abs(turn).argmax(1)
    refusal = "Resample one onto the other or, to pair voxels by index, pass --axis-order same."
    told = f"their orientations disagree ({ways[0]} and {ways[1]})"
    if not np.allclose(np.abs(turn), np.eye(3)[axes], atol=0.02) or len(set(axes.tolist())) < 3:
        raise ValueError(f"{told}, and one is tilted against the other. {refusal}")

    to_scores = np.linalg.solve(mine, theirs)
    labels = labels.transpose(0, *(axes + 1), *range(4, labels.ndim))
    moved, true = not parallel, np.count_nonzero(labels)
    for k, axis in enumerate(axes):
        have, size = scores.shape[k + 1], labels.shape[k + 1]
        centres = to_scores[k, axis] * np.arange(size) + to_scores[k, 3]
        if turn[k, axis] < 0:
            centres, labels = centres[::-1], np.flip(labels, k + 1)
        stretched = nearest(np.arange(size), size, have)
        if np.abs(centres - stretched).max() <= 0.501:
            continue
        # A resampler may end its grid up to a voxel early.
        reach = 0.501 if abs(abs(to_scores[k, axis]) - 1) < 1e-3 else 1.5
        inside = (centres > -reach) & (centres < have - 1 + reach)
        labels, moved = labels.compress(inside, k + 1), True
        if not inside.any() or np.count_nonzero(labels) < true:
            problem = "their headers differ" if parallel else told
            raise ValueError(
                f"{problem}, and by them the scores cover only a part of what is labelled. "
                f"{refusal}"
            )
        closest = np.floor(centres[inside] + 0.5).astype(int).clip(0, have - 1)
        if whole and not np.array_equal(closest, np.arange(have)):
            raise ValueError(
                "their headers give them other grids, and a transform must see the scores on "
                f"their own. {refusal}"
            )
        scores = scores.take(closest, k + 1)
    if moved or scores.shape[1:4] != labels.shape[1:4]:
        log_inferred("Volumes and masks lie on other grids, and were aligned by their headers.")
    return scores, labels


def may_have_lost_origin(mine: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two affines differ, though their axes point the same way, and one starts at 0."""
    differ = _ways(mine) == _ways(theirs) and not np.allclose(mine, theirs, atol=0.01)
    return differ and not (mine[:3, 3].any() and theirs[:3, 3].any())


def _ways(affine: np.ndarray) -> str:
    """Where the axes point, such as RAS."""
    nearest = np.abs(affine[:3, :3]).argmax(0)
    return "".join(("LPI", "RAS")[int(affine[a, k] > 0)][a] for k, a in enumerate(nearest))


def choose_order(
    pairs: Callable[[Order], list[tuple[np.ndarray, np.ndarray]]], dims: int, *, from_nnunet: bool
) -> Order:
    """The order under which a sample's scores and labels fit, where no header compares them."""
    usual = [Order.of(word, dims) for word in ("same", "reversed")][:: -1 if from_nnunet else 1]
    samples = {order: pairs(order) for order in usual}

    def fitting() -> list[Order]:
        return [
            o for o, found in samples.items() if all(s.shape[1:] == y.shape[1:] for s, y in found)
        ]

    if not fitting():
        samples |= {o: pairs(o) for o in map(Order, permutations(range(dims))) if o not in samples}
    orders = fitting() or usual
    shares = {order: np.array([explained(*pair) for pair in samples[order]]) for order in orders}
    best = max(orders, key=lambda order: shares[order].mean())
    clear = all(_beats(shares[best], shares[order]) for order in orders if order != best)
    best = best if clear else orders[0]
    told = f"The masks' axes were read with --axis-order {best}"
    if len(orders) == 1 or (clear and best == usual[0]):
        log_inferred(f"{told}.")
    else:
        why = "which fits the scores best" if clear else "though the scores do not show which fits"
        others = " or ".join(str(order) for order in orders if order != best)
        warn_ambiguous(
            f"{told}, {why}. Their sizes also allow {others}. Pass one of these to confirm it."
        )
    return best


def _beats(these: np.ndarray, those: np.ndarray) -> bool:
    wins, losses = (these > those).sum(), (these < those).sum()
    return bool(these.mean() > 1.3 * those.mean() + 0.01 and wins > 4 * losses)


def explained(scores: np.ndarray, labels: np.ndarray) -> float:
    """The share of the scores' variance that the labels explain, however they are numbered."""
    scores, labels = thinned(scores, labels)
    scores = np.nan_to_num(scores.clip(-1e4, 1e4).astype(np.float64))
    scores -= scores.mean(1, keepdims=True)
    _, kinds, sizes = np.unique(labels, axis=1, return_inverse=True, return_counts=True)
    between = sum((np.bincount(kinds.ravel(), row) ** 2 / sizes).sum() for row in scores)
    return float(between / max((scores**2).sum(), 1e-30))


def thinned(scores: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both as (channels, points), at the same even grid of places."""
    sides = [min(n, _SIDE if labels.ndim > 3 else 4 * _SIDE) for n in labels.shape[1:]]

    def at(values: np.ndarray) -> np.ndarray:
        axes = zip(sides, values.shape[1:], strict=True)
        places: list[Any] = [nearest(np.arange(side), side, n) for side, n in axes]
        return values[(slice(None), *np.ix_(*places))].reshape(len(values), -1)

    return at(scores), at(labels)
