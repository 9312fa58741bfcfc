"""A loss as a staircase: where it drops as the threshold falls, and by how much."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ..tensors import comparable, move, wide
from .flags import as_counts, count_found, count_true, included_rows, true_places
from .grid import Grid
from .packed import PIECE, Packed, pack, remaining

_LARGE = 2**15


@dataclass(frozen=True)
class Steps:
    """The losses of a batch, as ``floor + Σ (drops of the steps left out of the set) / total``.

    A step is left out while its score is below the threshold.

    Attributes:
        scores: (n, p), or (n, classes, p) for one threshold per class.
        mask: bool, of the same shape: which entries are steps.
        drops: Of the same shape and not negative. By default, each step drops by 1.
        total: A number, or one for each row. By default the row's count of steps, which makes
            the loss the share of steps missed. A row whose total is 0 is left out of n.
        floor: One for each row: the loss that no set removes. 0 by default.
        candidates: bool, broadcast to ``scores``: the entries that are either a hit (``mask``)
            or a false discovery. Only precision control needs it.
        faults: 0-d bool tensors that flag bad input, keyed by the message to raise.

    >>> steps = crc.Steps(torch.tensor([[0.9, 0.4, 0.1]]), torch.tensor([[True, True, False]]))
    >>> steps.inside(torch.tensor(0.5))
    tensor([[ True, False, False]])
    """

    scores: Tensor
    mask: Tensor
    drops: Tensor | None = field(default=None, kw_only=True)
    total: Tensor | float | None = field(default=None, kw_only=True)
    floor: Tensor | None = field(default=None, kw_only=True)
    candidates: Tensor | None = field(default=None, kw_only=True)
    faults: dict[str, Tensor] = field(default_factory=dict, kw_only=True)

    monotonize = False  # a staircase never rises

    def __post_init__(self) -> None:
        shapes = [tuple(t.shape) for t in (self.scores, self.mask, self.drops) if t is not None]
        if self.scores.ndim not in (2, 3) or any(shape != shapes[0] for shape in shapes):
            raise ValueError(f"Steps need one shape, (n, p) or (n, classes, p); got {shapes}.")
        if self.mask.dtype != torch.bool:
            raise ValueError(f"Steps.mask must be bool; got {self.mask.dtype}.")
        object.__setattr__(self, "scores", comparable(self.scores))
        for name in ("scores", "drops", "total", "floor"):
            if isinstance(value := getattr(self, name), Tensor) and value.requires_grad:
                object.__setattr__(self, name, value.detach())

    @property
    def dtype(self) -> torch.dtype:
        return self.scores.dtype

    @property
    def classes(self) -> int:
        return self.scores.shape[1] if self.scores.ndim == 3 else 1

    def occupied(self) -> Tensor | None:
        """The rows that hold a step, where each is a single label and so most have none."""
        if self.classes == 1 or self.scores.shape[-1] > 1 or self.total is not None:
            return None
        return true_places(self.mask.reshape(-1))

    def packed(self, rows: Tensor | None = None) -> Packed:
        """The steps of ``rows`` alone, on the host. Class c of example i is row i · classes + c."""
        if rows is not None:
            scores, mask, drops = (
                None if x is None else x.flatten(0, -2).index_select(0, rows)
                for x in (self.scores, self.mask, self.drops)
            )
            floor = None if self.floor is None else self.floor.flatten()[rows.to(self.floor.device)]
            assert scores is not None and mask is not None
            return Steps(scores, mask, drops=drops, floor=floor).packed()
        drops = None if self.drops is None else wide(self.drops).flatten(0, -2)
        blocks, counts = pack(self.scores.flatten(0, -2), self.mask.flatten(0, -2), drops)
        return Packed([blocks], *self._total_and_floor(counts))

    def table(self, grid: Grid) -> Tensor:
        """float64 (n, classes, m): each loss at each λ; NaN in rows that have none."""
        # Packing pays on the CPU; elsewhere its data-dependent shapes would force a sync.
        on_cpu = self.scores.device.type == "cpu"
        table = self.packed().table(grid) if on_cpu else self.static_table(grid)
        return table.view(-1, self.classes, len(grid))

    def static_table(self, grid: Grid) -> Tensor:
        """(n · classes, m) losses, with static shapes and no host sync."""
        histogram = self._histogram(grid)
        counts = histogram.sum(1) if self.drops is None else self.mask.sum(-1).flatten()
        return remaining(histogram, *self._total_and_floor(wide(counts)))

    def reached(self, grid: Grid) -> Tensor:
        """float64 (n, classes, m): ``floor + Σ (drops of the steps in the set) / total``.

        Set sizes are staircases too, which rise. Here the default total is 1.
        """
        gained = wide(self._histogram(grid)[:, :-1].cumsum(1))
        total, floor = self._total_and_floor(gained.new_ones(len(gained)))
        return (gained / total[:, None] + floor[:, None]).view(-1, self.classes, len(grid))

    def false_discoveries(self, grid: Grid) -> Tensor:
        """float64 (n, classes, m): the share of each set's ``candidates`` that are not steps."""
        if self.candidates is None:
            raise ValueError("Precision needs binary or per-class masks, or multilabel outputs.")
        kind, counted = (
            Cut if isinstance(self, Cut) else Steps,
            self.candidates.expand_as(self.mask),
        )
        missed = kind(self.scores, self.mask, total=1).table(grid)
        hits = wide(count_true(self.mask)).view(-1, self.classes, 1) - missed
        size = kind(self.scores, counted).reached(grid)
        any_counted = (count_true(counted) > 0).view(-1, self.classes, 1)
        return ((size - hits) / size.clamp_min(1)).where(any_counted.to(size.device), torch.nan)

    def inside(self, threshold: Tensor) -> Tensor:
        """bool: which entries the set holds, at a scalar, (classes,), (n, 1) or (n, classes)."""
        threshold = threshold[..., None] if self.scores.ndim == 3 else threshold
        if threshold.ndim:
            threshold = move(threshold.to(self.dtype), self.scores.device)
        return included_rows(self.scores, threshold)

    def cut(self, threshold: Tensor) -> "Cut":
        """The same steps under one set, to be read on :data:`CUT`."""
        return self.marked(self.inside(threshold))

    def marked(self, inside: Tensor) -> "Cut":
        """The same steps under the set that holds the bool entries ``inside``."""
        return Cut(
            inside,
            self.mask,
            drops=self.drops,
            total=self.total,
            floor=self.floor,
            candidates=self.candidates,
            faults=self.faults,
        )

    def checks(self, bound: float) -> dict[str, Tensor]:
        """``faults``, and whether a staircase of a user's own making breaks the rule's terms."""
        if self.drops is None and self.total is None and self.floor is None and bound >= 1:
            return self.faults
        heights = self.mask if self.drops is None else self.drops.where(self.mask, 0)
        total, floor = self._total_and_floor(wide(count_true(self.mask)).flatten())
        highest = floor + wide(heights).sum(-1).flatten() / total.where(total != 0, torch.inf)
        return self.faults | {
            "A step has a negative drop, so the loss would rise with λ.": (heights < 0).any(),
            # The margin is for drops that were rounded to float32.
            f"A loss is NaN or above bound={bound:g}.": ~(highest <= bound * (1 + 1e-6)).all(),
        }

    def _histogram(self, grid: Grid) -> Tensor:
        # An entry's index and height take six times the bytes of its score.
        # Batches come in slices of rows, which cannot make a single example smaller.
        large = self.scores.numel() > (_LARGE if len(self.scores) == 1 else 2**7 * _LARGE)
        pieces, histogram = 8 if large else 1, None
        if self.scores.is_cpu:
            pieces = max(pieces, self.scores.numel() // (PIECE // 2))
        parts = [
            x.flatten(0, -2).chunk(pieces, 1)
            for x in (self.scores, self.mask, self.drops)
            if x is not None
        ]
        for scores, mask, *drops in zip(*parts, strict=True):
            entries = grid.entries(scores)
            heights = wide(drops[0].where(mask, 0)) if drops else as_counts(mask)
            if histogram is None:
                histogram = heights.new_zeros(len(entries), len(grid) + 1)
            histogram.scatter_add_(1, entries.to(heights.device), heights)
        assert histogram is not None
        return histogram

    def _total_and_floor(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(self.total, Tensor):
            total = wide(self.total).flatten().to(counts.device).expand_as(counts)
        else:
            total = counts if self.total is None else torch.full_like(counts, self.total)
        floor = torch.zeros_like(counts) if self.floor is None else wide(self.floor).flatten()
        return total, floor.to(counts.device)


class Cut(Steps):
    """Steps under one set. ``scores`` is bool: which entries it holds."""

    def __post_init__(self) -> None:
        pass

    def inside(self, threshold: Tensor) -> Tensor:
        return self.scores

    def cut(self, threshold: Tensor) -> "Cut":
        return self

    @cached_property
    def counts(self) -> tuple[Tensor, Tensor]:
        """For each row: its steps in the set, and all of them."""
        return count_found(self.mask.flatten(0, -2), self.scores.flatten(0, -2))

    def table(self, grid: Grid) -> Tensor:
        return self.static_table(grid).view(-1, self.classes, 1)

    def _histogram(self, grid: Grid) -> Tensor:
        if self.drops is None:
            found, true = self.counts
            return torch.stack([found, true - found], 1)
        mask, inside = self.mask.flatten(0, -2), self.scores.flatten(0, -2)
        # Added in the order of a table's own sums, so that both round alike.
        heights = wide(self.drops.flatten(0, -2).where(mask, 0))
        outside = (~inside).long().to(heights.device)
        return heights.new_zeros(len(heights), 2).scatter_add_(1, outside, heights)


# Its one column is the set that was cut.
CUT = Grid.at([1.0])
