"""A safety net: do the scores of a small sample say anything about its labels?

Nearly every misreading of a user's data (another order, swapped axes, shifted class numbers) has
this one symptom. At each true entry of an example, its own score is ranked among those that the
other examples, where that entry is not true, have there. So a prior on position or class, which
fits any example's labels, gains nothing.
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

from ..tensors import Shape, comparable, move, nearest, on_host

# The examples that a pass needs before it is judged, and those among them that can be compared.
_FEWEST, _FEWEST_COMPARED = 30, 20
# Standard errors. Data that do not belong together stay below, and weak models lie above.
_CLEAR = 2.7
# A fit above this is not worth a search for a better reading.
_GOOD = 0.35
_ENTRIES = 32  # of an example's true entries, at most this many are ranked
_MAPS, _ROWS = 60, 240  # the size of a sample
_SIDES = {1: 1024, 2: 32, 3: 12}


class Glimpse(NamedTuple):
    """A few entries of some examples, at the same places in each.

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
        """The scores, and bools of their shape: which entries are true."""
        scores, labels = (comparable(x).numpy() for x in self[:2])
        truth, classes = labels != 0, np.arange(scores.shape[1])
        if labels.shape != scores.shape:
            truth = labels == classes.reshape(-1, *[1] * (scores.ndim - 2))
        if self.void is not None:
            truth &= labels != self.void
        if self.background is not None:
            truth[:, self.background] = False
        return scores, truth


def thinned(maps: Tensor, rows: np.ndarray, dims: int) -> Tensor:
    """Some ``rows`` of maps with ``dims`` spatial axes last, as (rows, channels, an even grid)."""
    shape, strides = tuple(maps.shape[1:]), maps.stride()
    places = _places(shape, strides[1:], dims) + rows[:, None] * strides[0]
    span = 1 + sum((n - 1) * step for n, step in zip(maps.shape, strides, strict=True))
    flat = maps.as_strided((span,), (1,))  # with no copy, whatever the memory format
    found = flat.index_select(0, move(torch.from_numpy(places.ravel()), maps.device))
    return found.view(len(rows), -1, *[_SIDES[dims]] * dims)


@lru_cache(maxsize=8)
def _places(shape: Shape, strides: Shape, dims: int) -> np.ndarray:
    side = _SIDES[dims]
    axes = [
        *map(np.arange, shape[:-dims]),
        *(nearest(np.arange(side), side, n) for n in shape[-dims:]),
    ]
    return np.sum(np.meshgrid(*map(np.multiply, axes, strides), indexing="ij"), 0).ravel()


def fits(scores: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """(n,): how each example's scores on its own labels rank among the others' there.

    From −½ to ½, and 0 by chance. NaN where nothing can be compared.
    """
    n = len(scores)
    scores, truth = scores.reshape(n, -1), truth.reshape(n, -1)
    rows, places = np.divmod(np.flatnonzero(truth & ~truth.all(0)), truth.shape[1])
    counts = np.bincount(rows, minlength=n)
    within = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
    kept = within % -(-counts[rows] // _ENTRIES) == 0
    rows, places = rows[kept], places[kept]
    own, others, compared = scores[rows, places], scores[:, places], ~truth[:, places]
    wins = ((own > others) & compared).sum(0) - ((own < others) & compared).sum(0)
    with np.errstate(invalid="ignore"):
        return np.bincount(rows, wins / (2 * compared.sum(0)), n) / np.bincount(rows, minlength=n)


def _is_positive(values: np.ndarray, least: float = 0.0) -> bool:
    """Whether the mean of ``values`` is above ``least``, and too far above 0 to be chance."""
    values = values[~np.isnan(values)]
    if len(values) < 3 or values.mean() <= least:
        return False
    return bool(values.mean() * math.sqrt(len(values)) >= _CLEAR * values.std(ddof=1))


def is_better(these: np.ndarray, those: np.ndarray) -> bool:
    """Whether one reading's :func:`fits` clearly beat another's, and chance."""
    return _is_positive(these - np.nan_to_num(those), 0.05) and _is_positive(these, 0.1)


class Evidence(NamedTuple):
    """One rank's :func:`fits`: as the data were read, and under other readings."""

    seen: int
    own: np.ndarray
    others: dict[str, np.ndarray]


class Sample:
    """A seeded sample of a pass, for the check of alignment and for advice on the size of sets.

    A visit to a batch costs more than the rows that it takes. So once the sample is full, a part
    of it is replaced only each time the pass has grown by half.
    """

    def __init__(self) -> None:
        self._random, self._seen, self._renewed, self._due = random.Random(0), 0, 0, 0
        self._kept: list[tuple[Glimpse, int]] = []
        self._listed: list[Any] = []

    def offer(
        self, counted: Tensor, glimpse: Callable[[np.ndarray], Glimpse | None], *, maps: bool
    ) -> None:
        """``counted``: bool (n, classes), which examples of a batch have a loss."""
        self._seen, size = self._seen + len(counted), _MAPS if maps else _ROWS
        if len(self._kept) < size:
            self._renewed, self._due = self._seen, size - len(self._kept)
        elif self._seen >= 1.5 * self._renewed:
            self._due = round(size * (1 - self._renewed / self._seen) / 2)
            self._renewed = self._seen
        if not self._due:
            return
        rows: Sequence[int] = range(len(counted))
        if maps and counted.is_cpu:  # a map with nothing to find tells little
            rows = [i for i, row in enumerate(counted.tolist()) if any(row)]
        rows = self._random.sample(rows, min(self._due, len(rows)))
        if rows and (found := glimpse(np.array(rows))) is not None:
            self._due -= len(rows)
            if counted.is_cpu:  # the pass waits for the device in any case
                found = found._replace(scores=found.scores.cpu(), labels=found.labels.cpu())
            if len(self._kept) + len(rows) > size:
                self._kept = self._random.sample(self._kept, size - len(rows))
            self._kept += [(found, i) for i in range(len(rows))]

    def offer_list(self, outputs: list[Any]) -> None:
        """Outputs that are no tensors are kept whole, and serve only :meth:`outputs`."""
        self._listed += outputs[: _MAPS - len(self._listed)]

    def outputs(self) -> list[Any]:
        """Batches of sampled outputs, which are on the host once there is :meth:`evidence`."""
        rows = [found.scores[i] for found, i in self._kept]
        alike = [row for row in rows if row.shape == rows[0].shape]
        return [torch.stack(alike)] if rows else [self._listed] * bool(self._listed)

    def evidence(self) -> Evidence:
        """Leaves nothing on a device."""
        batches = list({id(found): found for found, _ in self._kept}.values())
        tensors = iter(on_host([tensor for found in batches for tensor in found[:2]]))
        here = {id(g): Glimpse(next(tensors), next(tensors), *g[2:]) for g in batches}
        self._kept = [(here[id(found)], i) for found, i in self._kept]
        if len(self._kept) < 2:
            return Evidence(self._seen, np.empty(0), {})
        arrays = {id(found): found.arrays() for found in here.values()}
        pairs = [(arrays[id(found)][0][i], arrays[id(found)][1][i]) for found, i in self._kept]
        alike = [pair for pair in pairs if pair[0].shape == pairs[0][0].shape]
        scores, truth = (np.stack(side) for side in zip(*alike, strict=True))
        own = fits(scores, truth)
        if np.isnan(own).all() or np.nanmean(own) > _GOOD:
            return Evidence(self._seen, own, {})
        others = [(how, fits(other, truth)) for how, other in _misread(scores)]
        return Evidence(self._seen, own, dict(sorted(others, key=lambda x: np.nanmean(x[1]))))


def _misread(scores: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The scores as they would be, had they been misread in one of the usual ways."""
    yield "an inverted mask or score", -scores
    if scores.shape[1] > 2:
        yield "class numbers that start at 1", np.roll(scores, 1, 1)
        yield "class numbers that are 1 too low", np.roll(scores, -1, 1)
    axes = tuple(range(2, scores.ndim))
    if len(axes) == 1:
        yield "labels that are one position late", np.roll(scores, 1, 2)
        yield "labels that are one position early", np.roll(scores, -1, 2)
    for order in list(permutations(axes))[1:]:
        yield (
            "another order of the axes",
            scores.transpose(0, 1, *order),
        )
    for flips in list(product((False, True), repeat=len(axes)))[1:]:
        flipped = tuple(axis for axis, flip in zip(axes, flips, strict=True) if flip)
        names = " and ".join(str(axis - 2) for axis in flipped)
        yield f"a flip along the spatial axis {names}", np.flip(scores, flipped)


def doubt(parts: Sequence[Evidence]) -> str | None:
    """A warning, if every rank's evidence together shows that the data were misread."""
    own = np.concatenate([part.own for part in parts])
    compared = int((~np.isnan(own)).sum())
    if sum(part.seen for part in parts) < _FEWEST or compared < _FEWEST_COMPARED:
        return None
    others = {
        how: np.concatenate([part.others.get(how, part.own * np.nan) for part in parts])
        for how in {how: None for part in parts for how in part.others}
    }
    better = {how: np.nanmean(found) for how, found in others.items() if is_better(found, own)}
    if _is_positive(own) and not better:
        return None
    found = (
        "an example's scores fit its own labels worse than they could"
        if _is_positive(own)
        else "an example's scores fit its own labels no better than another example's do"
    )
    hint = f" The data point to {max(better, key=better.__getitem__)}." if better else ""
    return (
        f"The scores and labels may not belong together: in a sample of {compared}, {found}.{hint} "
        "The usual causes are another order of the examples, swapped or flipped axes, other class "
        "numbers and an inverted mask. If the model is just that weak, pass check_alignment=False."
    )
