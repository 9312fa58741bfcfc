"""The steps of some losses without the entries that are no steps.

This is what exact calibration keeps of its data: for masks, the scores of the true pixels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors import with_float64
from .cpu_kernels import repeat


class PackedSteps(NamedTuple):
    """The k steps of some rows, one row after another. A row is one example's loss in one class.

    A row's loss is ``floor + Σ (drops of its steps below the threshold) / total``.

    Attributes:
        scores: (k,).
        drops: float64 (k,), or None if every step drops by 1.
        counts: int64 (rows,), how many of the steps belong to each row.
        total: float64 (rows,). It is 0 for a row that has no loss.
        floor: float64 (rows,), or None if it is 0 throughout.
    """

    scores: Tensor
    drops: Tensor | None
    counts: Tensor
    total: Tensor
    floor: Tensor | None

    @staticmethod
    def empty(dtype: torch.dtype) -> "PackedSteps":
        counts = torch.empty(0, dtype=torch.int64)
        return PackedSteps(torch.empty(0, dtype=dtype), None, counts, counts.double(), None)

    @staticmethod
    def cat(batches: Sequence["PackedSteps"]) -> "PackedSteps":
        """Join the rows of several batches, in order."""
        if len(batches) == 1:
            return batches[0]
        drops = floor = None
        if any(batch.drops is not None for batch in batches):
            drops = torch.cat([batch.all_drops() for batch in batches])
        if any(batch.floor is not None for batch in batches):
            floor = torch.cat([batch.all_floors() for batch in batches])
        scores = torch.cat([batch.scores for batch in batches])
        counts = torch.cat([batch.counts for batch in batches])
        total = torch.cat([batch.total for batch in batches])
        return PackedSteps(scores, drops, counts, total, floor)

    def all_drops(self) -> Tensor:
        """Return the (k,) drops, even if they are all 1."""
        if self.drops is None:
            return self.total.new_ones(()).expand(len(self.scores))
        return self.drops

    def all_floors(self) -> Tensor:
        """Return the (rows,) floors, even if they are all 0."""
        return torch.zeros_like(self.total) if self.floor is None else self.floor

    def per_step(self, values: Tensor) -> Tensor:
        """Expand (rows,) ``values`` to (k,), so that each step has the value of its row."""
        return repeat(values, self.counts, len(self.scores))

    def drops_per_row(self) -> Tensor:
        """Return the sum of each row's drops, as float64 (rows,)."""
        if self.drops is None:
            return self.counts.double()
        rows = self.per_step(torch.arange(len(self.counts), device=self.counts.device))
        return torch.zeros_like(self.total).scatter_add_(0, rows, self.drops)

    def heights(self, row_weights: Tensor) -> Tensor:
        """Return how much each step adds to Σᵢ wᵢ Lᵢ when a set leaves it out, as float64 (k,)."""
        per_unit = (row_weights / self.total).where(self.total != 0, 0)
        heights = self.per_step(per_unit)
        return heights if self.drops is None else heights * self.drops

    def table(self, bins: Tensor, m: int) -> Tensor:
        """Return each row's loss at m descending thresholds, as float64 (rows, m).

        Args:
            bins: int64 (k,), how many of the thresholds are at or below each step's score.
        """
        rows = len(self.counts)
        first_cells = torch.arange(rows, device=bins.device) * (m + 1)
        cells = self.per_step(first_cells).add_(bins)
        histogram = self.total.new_zeros(rows * (m + 1)).scatter_add_(0, cells, self.all_drops())
        total = self.total.where(self.total != 0, torch.nan)
        return losses_from_histogram(histogram.view(rows, m + 1), total, self.floor)


def losses_from_histogram(
    histogram: Tensor, total: Tensor | float | None, floor: Tensor | None
) -> Tensor:
    """Turn each row's histogram of steps into its losses at m ascending λ.

    Args:
        histogram: (rows, m + 1). Column b holds the drops of the steps that exactly b of the sets
            hold. Those are the sets of the b largest λ.
        total: float64 (rows,), or a number. By default, it is the sum of each row's histogram.
        floor: float64 (rows,), or None for 0.

    Returns:
        float64 (rows, m). A row is NaN if its total is NaN, or if it has no steps to count.
    """
    running = with_float64(histogram).cumsum(1, dtype=torch.float64)
    # The largest set leaves out bin 0, the next smaller one also bin 1, and so on.
    left_out = running[:, :-1].flip(1)
    if total is None:
        total = running[:, -1]
    losses = left_out.div_(total[:, None] if isinstance(total, Tensor) else total)
    return losses if floor is None else losses.add_(floor[:, None])
