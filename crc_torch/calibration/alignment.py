"""A safety net: do the scores of a small sample say anything about its labels?

Nearly every misreading of a user's data has this one symptom, whether it is another order of the
examples, swapped axes or shifted class numbers. At each true entry of an example, its own score is
ranked among the scores that the other examples have there, if that entry is not true for them. A
prior on position or class fits any example's labels, and so gains nothing.

This check only warns. It has no part in the guarantee.
"""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tensors import Shape, move, nearest, to_host, to_score_dtype
from .checks import by_interface

# A pass is judged only if it has this many examples, of which this many can be compared.
_FEWEST_SEEN = 30
_FEWEST_COMPARED = 20
# In standard errors. Data that do not belong together stay below this, and weak models lie above.
_SIGNIFICANT = 2.7
# A fit above this is not worth a search for a better reading.
_GOOD_FIT = 0.35
# Of an example's true entries, at most this many are ranked.
_MOST_ENTRIES = 32
# The size of a sample, for images and for all other data.
_SAMPLED_MAPS = 60
_SAMPLED_ROWS = 240
# The points that are kept along each spatial axis of a map, by the number of such axes.
_POINTS_PER_AXIS = {1: 1024, 2: 32, 3: 12}


class Glimpse(NamedTuple):
    """A few entries of some examples, taken at the same positions in each.

    Attributes:
        scores: (n, classes, …).
        labels: Of that shape and not 0 where true, or (n, 1, …) class indices.
        void: The label that marks nothing as true.
        background: The class that is nothing to find.
    """

    scores: Tensor
    labels: Tensor
    void: int | None = None
    background: int | None = None

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores, and bools of their shape that say which entries are true."""
        scores = to_score_dtype(self.scores).numpy()
        labels = to_score_dtype(self.labels).numpy()
        if labels.shape == scores.shape:
            truth = labels != 0
        else:
            classes = np.arange(scores.shape[1]).reshape(-1, *[1] * (scores.ndim - 2))
            truth = labels == classes
        if self.void is not None:
            truth &= labels != self.void
        if self.background is not None:
            truth[:, self.background] = False
        return scores, truth


class Evidence(NamedTuple):
    """One process's :func:`fits`.

    Attributes:
        own: The fits of the data as they were read.
        others: The fits under other readings, by a description of each. They are left out where
            the data fit well.
    """

    n_seen: int
    own: np.ndarray
    others: dict[str, np.ndarray]


class AlignmentSample:
    """A seeded sample of a pass. It serves this check, and advice on the size of the sets.

    Visiting a batch costs more than the rows that are taken from it. So once the sample is full, a
    part of it is replaced only each time that the pass has grown by half.

    Attributes:
        kept: Each sampled example, as the glimpse of its batch and its row in that.
        listed: Outputs that are no tensors, which are kept whole.
    """

    def __init__(self) -> None:
        self.kept: list[tuple[Glimpse, int]] = []
        self.listed: list[Any] = []
        self.n_seen = 0
        self._random = random.Random(0)
        self._seen_at_renewal = 0
        self._n_wanted = 0

    def offer(
        self, has_loss: Tensor, glimpse: Callable[[np.ndarray], Glimpse | None], *, maps: bool
    ) -> None:
        """Take some examples of a batch, if any are wanted. This never waits for a device.

        Args:
            has_loss: bool (n, classes), which examples have a loss.
            glimpse: Takes some rows of the batch.
            maps: Whether the examples are images.
        """
        size = _SAMPLED_MAPS if maps else _SAMPLED_ROWS
        self.n_seen += len(has_loss)
        self._renew_if_due(size)
        if not self._n_wanted:
            return
        rows: Sequence[int] = range(len(has_loss))
        if maps and has_loss.is_cpu:  # a map with nothing to find tells little
            rows = [i for i, classes in enumerate(has_loss.tolist()) if any(classes)]
        rows = self._random.sample(rows, min(self._n_wanted, len(rows)))
        taken = glimpse(np.array(rows)) if rows else None
        if taken is None:
            return
        self._n_wanted -= len(rows)
        if len(self.kept) + len(rows) > size:
            self.kept = self._random.sample(self.kept, size - len(rows))
        self.kept += [(taken, i) for i in range(len(rows))]

    def offer_list(self, outputs: list[Any]) -> None:
        """Keep outputs that are no tensors. They serve only :meth:`outputs`."""
        self.listed += outputs[: _SAMPLED_MAPS - len(self.listed)]

    def outputs(self) -> list[Any]:
        """Return the sampled outputs as one batch in a list, or an empty list."""
        if not self.kept:
            return [self.listed] if self.listed else []
        rows = [glimpse.scores[i] for glimpse, i in self.kept]
        return [torch.stack([row for row in rows if row.shape == rows[0].shape])]

    def evidence(self) -> Evidence:
        """Judge the sample, which is left on the host."""
        glimpses = to_host({id(glimpse): glimpse for glimpse, _ in self.kept})
        keys = [(id(glimpse), i) for glimpse, i in self.kept]
        self.kept = [(glimpses[key], i) for key, i in keys]
        if len(self.kept) < 2:
            return Evidence(self.n_seen, np.empty(0), {})

        arrays = {key: glimpse.arrays() for key, glimpse in glimpses.items()}
        shape = self.kept[0][0].scores.shape[1:]
        alike = [(key, i) for key, i in keys if glimpses[key].scores.shape[1:] == shape]
        scores = np.stack([arrays[key][0][i] for key, i in alike])
        truth = np.stack([arrays[key][1][i] for key, i in alike])
        own = fits(scores, truth)
        if np.isnan(own).all() or np.nanmean(own) > _GOOD_FIT:
            return Evidence(self.n_seen, own, {})
        others = [(reading, fits(other, truth)) for reading, other in _misreadings(scores)]
        others.sort(key=lambda pair: np.nanmean(pair[1]))
        return Evidence(self.n_seen, own, dict(others))

    def _renew_if_due(self, size: int) -> None:
        if len(self.kept) < size:
            self._n_wanted = size - len(self.kept)
            self._seen_at_renewal = self.n_seen
        elif self.n_seen >= 1.5 * self._seen_at_renewal:
            new_share = 1 - self._seen_at_renewal / self.n_seen
            self._n_wanted = round(size * new_share / 2)
            self._seen_at_renewal = self.n_seen


def thinned(maps: Tensor, rows: np.ndarray, dims: int) -> Tensor:
    """Take an even grid of points from some ``rows`` of maps that end in ``dims`` spatial axes.

    Returns:
        (rows, channels, …), with a fixed number of points along each spatial axis.
    """
    strides = maps.stride()
    offsets = _grid_offsets(tuple(maps.shape[1:]), strides[1:], dims) + rows[:, None] * strides[0]
    extent = 1 + sum((n - 1) * stride for n, stride in zip(maps.shape, strides, strict=True))
    memory = maps.as_strided((extent,), (1,))  # this makes no copy, whatever the memory format
    points = memory.index_select(0, move(torch.from_numpy(offsets.ravel()), maps.device))
    return points.view(len(rows), -1, *[_POINTS_PER_AXIS[dims]] * dims)


def fits(scores: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Say how each example's scores at its own labels rank among the other examples' there.

    Returns:
        (n,) values from −½ to ½, which are 0 by chance, and NaN where nothing can be compared.
    """
    n = len(scores)
    scores = scores.reshape(n, -1)
    truth = truth.reshape(n, -1)
    comparable = truth & ~truth.all(0)
    rows, entries = np.divmod(np.flatnonzero(comparable), truth.shape[1])

    # Thin out each example's true entries evenly.
    counts = np.bincount(rows, minlength=n)
    position_in_row = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
    stride = -(-counts[rows] // _MOST_ENTRIES)
    kept = position_in_row % stride == 0
    rows = rows[kept]
    entries = entries[kept]

    own = scores[rows, entries]
    others = scores[:, entries]
    is_rival = ~truth[:, entries]
    wins = ((own > others) & is_rival).sum(0)
    defeats = ((own < others) & is_rival).sum(0)
    with np.errstate(invalid="ignore"):
        ranks = (wins - defeats) / (2 * is_rival.sum(0))
        return np.bincount(rows, ranks, n) / np.bincount(rows, minlength=n)


def is_better(these: np.ndarray, those: np.ndarray) -> bool:
    """Say whether the :func:`fits` of one reading clearly beat those of another, and chance."""
    return _is_positive(these - np.nan_to_num(those), 0.05) and _is_positive(these, 0.1)


def misalignment_warning(parts: Sequence[Evidence]) -> str | None:
    """Return a warning if the evidence of all processes shows that the data were misread."""
    own = np.concatenate([part.own for part in parts])
    n_compared = int((~np.isnan(own)).sum())
    if sum(part.n_seen for part in parts) < _FEWEST_SEEN or n_compared < _FEWEST_COMPARED:
        return None
    better = {}
    for reading in dict.fromkeys(reading for part in parts for reading in part.others):
        other = np.concatenate([part.others.get(reading, part.own * np.nan) for part in parts])
        if is_better(other, own):
            better[reading] = np.nanmean(other)

    if not _is_positive(own):
        symptom = "an example's scores fit its own labels no better than another example's do"
    elif better:
        symptom = "an example's scores fit its own labels worse than they could"
    else:
        return None
    hint = f" The data point to {max(better, key=better.__getitem__)}." if better else ""
    flags = by_interface(python="", command_line=" (see --pair-by, --axis-order and --label-map)")
    silence = by_interface(python="check_alignment=False", command_line="--no-alignment-check")
    return (
        f"The scores and labels may not belong together: in a sample of {n_compared}, {symptom}."
        f"{hint} The usual causes are another order of the examples, swapped or flipped axes, "
        f"other class numbers and an inverted mask{flags}. If the model is just that weak, pass "
        f"{silence}."
    )


@lru_cache(maxsize=8)
def _grid_offsets(shape: Shape, strides: Shape, dims: int) -> np.ndarray:
    """Return where the points of one example's even grid lie in its memory."""
    points = _POINTS_PER_AXIS[dims]
    channel_axes = [np.arange(n) for n in shape[:-dims]]
    spatial_axes = [nearest(np.arange(points), points, n) for n in shape[-dims:]]
    offsets = map(np.multiply, channel_axes + spatial_axes, strides)
    return np.sum(np.meshgrid(*offsets, indexing="ij"), 0).ravel()


def _is_positive(values: np.ndarray, least: float = 0.0) -> bool:
    """Say whether the mean of ``values`` is above ``least``, and too far above 0 to be chance."""
    values = values[~np.isnan(values)]
    if len(values) < 3 or values.mean() <= least:
        return False
    return bool(values.mean() * math.sqrt(len(values)) >= _SIGNIFICANT * values.std(ddof=1))


def _misreadings(scores: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each usual mistake, with the scores as they would be once it is undone."""
    yield "an inverted mask or score", -scores
    if scores.shape[1] > 2:
        yield "class numbers that start at 1", np.roll(scores, 1, 1)
        yield "class numbers that are 1 too low", np.roll(scores, -1, 1)
    axes = tuple(range(2, scores.ndim))
    if len(axes) == 1:
        yield "labels that are one position late", np.roll(scores, 1, 2)
        yield "labels that are one position early", np.roll(scores, -1, 2)
    # The first permutation and the first choice of flips change nothing.
    for order in list(permutations(axes))[1:]:
        yield "another order of the axes", scores.transpose(0, 1, *order)
    for flips in list(product((False, True), repeat=len(axes)))[1:]:
        flipped = tuple(axis for axis, flip in zip(axes, flips, strict=True) if flip)
        names = " and ".join(str(axis - 2) for axis in flipped)
        yield f"a flip along the spatial axis {names}", np.flip(scores, flipped)
