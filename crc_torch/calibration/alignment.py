"""A safety net: do the scores of a small sample say anything about its labels?

Nearly every misreading of a user's data has this one symptom, whether it is another order of the
examples, swapped axes or shifted class numbers. At each true entry of an example, the example's
score is ranked among the scores of the examples for which that entry is false. The mean of these
ranks is the example's *fit*, an AUC minus ½. A model that knows only a prior on position or class
gives all examples the same scores, and so has a fit of 0.

A *reading* is one way to interpret the data, such as with an axis flipped.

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
# The t-statistic that a mean fit must reach. Mismatched data stay below it, and weak models pass.
_SIGNIFICANT = 2.7
# A mean fit above this is not worth a search for a better reading.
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
        void: The label of entries to ignore, which never count as true.
        background: The index of the background class, whose entries never count as true.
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
    """How well the scores fit the labels in one process's sample, as measured by :func:`fits`.

    Attributes:
        n_seen: The number of examples that the sample was drawn from.
        own: The fit of each sampled example, with the data as they were read.
        others: The same fits once a possible mistake is undone, keyed by a description of the
            mistake. This is empty if the data fit well as they were read, or cannot be compared.
    """

    n_seen: int
    own: np.ndarray
    others: dict[str, np.ndarray]


class AlignmentSample:
    """A seeded sample of a pass. It serves this check, and advice on the size of the sets.

    Sampling from a batch has an overhead that outweighs the cost of the rows. So a full sample is
    partly replaced only each time that the number of examples seen has grown by half.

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
        """Add random examples of a batch, if the sample needs more. This causes no sync.

        Args:
            has_loss: bool (n, classes), which examples have a loss.
            glimpse: A function that takes the indices of the chosen examples in the batch, and
                returns a :class:`Glimpse` of their scores and labels, or None if the task has no
                check of alignment. It is called only if some example is chosen.
            maps: True if each example is an image or a volume. Fewer of those are sampled, and on
                the CPU the ones with empty masks are skipped.
        """
        capacity = _SAMPLED_MAPS if maps else _SAMPLED_ROWS
        self.n_seen += len(has_loss)
        self._update_n_wanted(capacity)
        if not self._n_wanted:
            return
        rows: Sequence[int] = range(len(has_loss))
        # Skip images with empty masks. On a device, reading has_loss would cost a sync.
        if maps and has_loss.is_cpu:
            rows = [i for i, by_class in enumerate(has_loss.tolist()) if any(by_class)]
        rows = self._random.sample(rows, min(self._n_wanted, len(rows)))
        taken = glimpse(np.array(rows)) if rows else None
        if taken is None:
            return
        self._n_wanted -= len(rows)
        if len(self.kept) + len(rows) > capacity:  # evict random examples to make room
            self.kept = self._random.sample(self.kept, capacity - len(rows))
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
        """Move the sample to the host, and measure how well its scores fit its labels."""
        # The examples of one batch share a glimpse, so key by id() to copy each glimpse once.
        glimpses = to_host({id(glimpse): glimpse for glimpse, _ in self.kept})
        keys = [(id(glimpse), i) for glimpse, i in self.kept]
        self.kept = [(glimpses[key], i) for key, i in keys]
        if len(self.kept) < 2:
            return Evidence(self.n_seen, np.empty(0), {})

        arrays = {key: glimpse.arrays() for key, glimpse in glimpses.items()}
        shape = self.kept[0][0].scores.shape[1:]
        same_shape = [(key, i) for key, i in keys if glimpses[key].scores.shape[1:] == shape]
        scores = np.stack([arrays[key][0][i] for key, i in same_shape])
        truth = np.stack([arrays[key][1][i] for key, i in same_shape])
        fits_as_read = fits(scores, truth)
        if np.isnan(fits_as_read).all() or np.nanmean(fits_as_read) > _GOOD_FIT:
            return Evidence(self.n_seen, own=fits_as_read, others={})
        fits_if_undone = [
            (mistake, fits(corrected, truth)) for mistake, corrected in _misreadings(scores)
        ]
        fits_if_undone.sort(key=lambda pair: np.nanmean(pair[1]))
        return Evidence(self.n_seen, own=fits_as_read, others=dict(fits_if_undone))

    def _update_n_wanted(self, capacity: int) -> None:
        """Ask for enough examples to fill the sample, or to replace a part of it if that is due."""
        if len(self.kept) < capacity:
            self._n_wanted = capacity - len(self.kept)
            self._seen_at_renewal = self.n_seen
        elif self.n_seen >= 1.5 * self._seen_at_renewal:
            new_share = 1 - self._seen_at_renewal / self.n_seen
            self._n_wanted = round(capacity * new_share / 2)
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
    """Measure how well each example's scores fit its labels, as an AUC minus ½.

    At each of an example's true entries, its score is compared with the scores of its *rivals*:
    the examples for which that same entry is false.

    Args:
        scores: (n, …).
        truth: bool, of the same shape, which entries are true.

    Returns:
        (n,) values from −½ to ½. Chance gives 0, and an example with nothing to compare gets NaN.
    """
    n = len(scores)
    scores = scores.reshape(n, -1)
    truth = truth.reshape(n, -1)
    comparable = truth & ~truth.all(0)  # an entry that is true in every example has no rival
    rows, entries = np.divmod(np.flatnonzero(comparable), truth.shape[1])

    # Thin out each example's true entries evenly.
    counts = np.bincount(rows, minlength=n)
    position_in_row = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
    stride = -(-counts[rows] // _MOST_ENTRIES)
    kept = position_in_row % stride == 0
    rows = rows[kept]
    entries = entries[kept]

    true_scores = scores[rows, entries]  # (k,), for the k true entries that are kept
    all_scores = scores[:, entries]  # (n, k), every example's scores at those entries
    is_rival = ~truth[:, entries]
    wins = ((true_scores > all_scores) & is_rival).sum(0)
    defeats = ((true_scores < all_scores) & is_rival).sum(0)
    with np.errstate(invalid="ignore"):
        ranks = (wins - defeats) / (2 * is_rival.sum(0))
        return np.bincount(rows, weights=ranks, minlength=n) / np.bincount(rows, minlength=n)


def is_better(these: np.ndarray, those: np.ndarray) -> bool:
    """Say whether the :func:`fits` in ``these`` clearly beat both chance and the fits in ``those``.

    The two arrays hold the same examples under two readings of the data.
    """
    gains = these - np.nan_to_num(those)
    return _is_significant(gains, mean_above=0.05) and _is_significant(these, mean_above=0.1)


def misalignment_warning(parts: Sequence[Evidence]) -> str | None:
    """Return a warning if the evidence of all processes shows that the data were misread."""
    fits_as_read = np.concatenate([part.own for part in parts])
    n_compared = int((~np.isnan(fits_as_read)).sum())
    if sum(part.n_seen for part in parts) < _FEWEST_SEEN or n_compared < _FEWEST_COMPARED:
        return None
    better = {}  # the mean fit for each mistake whose undoing clearly helps
    for mistake in dict.fromkeys(mistake for part in parts for mistake in part.others):
        # A process that has not tried undoing this mistake contributes NaN.
        fits_if_undone = np.concatenate(
            [part.others.get(mistake, part.own * np.nan) for part in parts]
        )
        if is_better(fits_if_undone, fits_as_read):
            better[mistake] = np.nanmean(fits_if_undone)

    if not _is_significant(fits_as_read):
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


def _is_significant(values: np.ndarray, mean_above: float = 0.0) -> bool:
    """Say whether the mean exceeds ``mean_above``, and passes a one-sided t-test against 0."""
    values = values[~np.isnan(values)]
    if len(values) < 3 or values.mean() <= mean_above:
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
