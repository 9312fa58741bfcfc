"""Speed only: two ways to get the result of ``torch.bucketize`` several times faster on a CPU.

A reader may skip this file. ``tests/calibration/test_cpu_paths.py`` shows that both agree with
``bucketize``. Each takes scores and ascending thresholds of the same dtype.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

# For fewer scores, a plain search is fast enough.
MANY_SCORES = 2**12
# A lookup table is worth building for this many scores, and these numbers of thresholds.
_LOOKUP_SCORES = 2**16
_LOOKUP_THRESHOLDS = range(16, 2**14)

# The float32 scores that differ only in their last bits form a page of the lookup table.
_PAGE_BITS = 11
_PAGE_SIZE = 2**_PAGE_BITS
_PAGES = 2 ** (32 - _PAGE_BITS)


def fastest(
    lambdas: np.ndarray, to_probabilities: Callable[[Tensor], Tensor] | None
) -> Callable[[Tensor, Tensor], Tensor]:
    """Return the fastest function from ``(scores, thresholds)`` to bins for this grid of λ.

    ``to_probabilities`` is None if the scores do not stand for probabilities.
    """
    m = len(lambdas)
    # On a finer grid, float32 arithmetic could be off by more than one threshold.
    is_even = 1 < m < 2**18 and np.abs(lambdas - np.linspace(0, 1, m)).max() < 1e-7
    if is_even and to_probabilities is not None:
        return partial(_by_arithmetic, to_probabilities=to_probabilities)
    return _ByLookup()


def _by_arithmetic(
    scores: Tensor, thresholds: Tensor, to_probabilities: Callable[[Tensor], Tensor]
) -> Tensor:
    """On an even grid, compute the nearest threshold, and compare with that one alone."""
    last = len(thresholds) - 1
    nearest = to_probabilities(scores).mul(last).round_().nan_to_num_(last).clamp_(0, last)
    threshold = thresholds.expand(*scores.shape[:-1], -1).gather(-1, nearest.long())
    # A comparison into floats is vectorised, and one into bools is not.
    is_below = threshold.gt_(scores)
    return nearest.add_(1).sub_(is_below).long()


class _ByLookup:
    """On any other grid, read the answer from a table, which is built on first use."""

    def __init__(self) -> None:
        self._table: _LookupTable | None = None

    def __call__(self, scores: Tensor, thresholds: Tensor) -> Tensor:
        is_worth_a_table = scores.numel() >= _LOOKUP_SCORES or self._table is not None
        is_supported = scores.dtype == torch.float32 and len(thresholds) in _LOOKUP_THRESHOLDS
        if not (is_worth_a_table and is_supported):
            return torch.bucketize(scores.contiguous(), thresholds, right=True)
        if self._table is None:
            self._table = _LookupTable(thresholds)
        return self._table.read(scores)


class _LookupTable:
    """The bin of every float32, found by its bits. It takes 8 MB, and 4 kB for each threshold.

    Most pages lie within one bin, and have a single entry. A *mixed* page, in which a bin ends, has
    a cell for each of its scores. A score's *address* is its bits as a number from 0 up.
    """

    def __init__(self, thresholds: Tensor) -> None:
        def bins_at(addresses: np.ndarray) -> np.ndarray:
            scores = (addresses - 2**31).astype(np.int32).view(np.float32)
            return torch.bucketize(torch.from_numpy(scores), thresholds, right=True).numpy()

        # Negative scores come first and descend, so a bin may start at a threshold or after it.
        at_thresholds = thresholds.view(torch.int32).numpy().astype(np.int64) + 2**31
        starts = np.unique([0, 1, 2**31, *at_thresholds, *(at_thresholds + 1)])
        starts = starts[np.diff(bins_at(starts), prepend=-1) != 0]
        first_whole_pages = -(-starts // _PAGE_SIZE)
        pages_in_bin = np.diff(first_whole_pages, append=_PAGES)
        pages = np.repeat(bins_at(starts).astype(np.int32), pages_in_bin)

        mixed = np.unique(starts[starts % _PAGE_SIZE > 0] // _PAGE_SIZE)
        inner_starts = starts[np.isin(starts // _PAGE_SIZE, mixed)]
        inner_starts = np.union1d(mixed * _PAGE_SIZE, inner_starts)
        page_numbers = np.searchsorted(mixed, inner_starts // _PAGE_SIZE)
        first_cells = page_numbers * _PAGE_SIZE + inner_starts % _PAGE_SIZE
        self._n_cells = len(mixed) * _PAGE_SIZE
        cells_in_bin = np.diff(first_cells, append=self._n_cells)
        cells = np.repeat(bins_at(inner_starts).astype(np.int16), cells_in_bin)

        # The cells are followed by one entry for each bin. Each page stores an offset from the end
        # of the cells. A mixed page's is negative and leads to its first cell, and any other page's
        # leads to its bin's entry.
        entries = np.arange(pages.max() + 1, dtype=np.int16)
        pages[mixed] = np.arange(-self._n_cells, 0, _PAGE_SIZE)
        self._pages = torch.from_numpy(pages)
        self._cells = torch.from_numpy(np.concatenate([cells, entries]))

    def read(self, scores: Tensor) -> Tensor:
        bits = scores.reshape(-1).view(torch.int32)
        page = self._pages.index_select(0, (bits >> _PAGE_BITS).add_(_PAGES // 2))
        is_mixed = page >> 31  # all bits are set for a mixed page, and none otherwise
        within_page = is_mixed.bitwise_and_(bits).bitwise_and_(_PAGE_SIZE - 1)
        cell = within_page.add_(page).add_(self._n_cells)
        return self._cells.index_select(0, cell).long().view(scores.shape)
