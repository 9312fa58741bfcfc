"""Steps with everything else squeezed out: what exact calibration keeps of its data."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors import wide
from .flags import count_runs, has_words, ones, true_places, true_runs
from .grid import Grid

# Blocks are worked on in pieces of about this many scores, which stay in a CPU's cache.
PIECE = 2**19
# From this many scores on, slicing a stretch of them costs less than sorting it.
_LONG = 2**11


class Blocks(NamedTuple):
    """Steps in runs of 32, 16, 8 or 1. Gaps in a run hold +inf, a score that no set leaves out."""

    scores: Tensor  # (w, run)
    rows: Tensor  # int32 (w,): the row of each run
    drops: Tensor | None  # float64 (w, 1); None where every step drops by 1

    def take(self, index: Tensor) -> "Blocks":
        drops = None if self.drops is None else self.drops.index_select(0, index)
        return Blocks(self.scores.index_select(0, index), self.rows.index_select(0, index), drops)

    def entries(self, at: Tensor) -> "Blocks":
        """The single steps at the flat places ``at``."""
        runs = at >> self.scores.shape[1].bit_length() - 1
        scores = self.scores.view(-1).index_select(0, at)[:, None]
        drops = None if self.drops is None else self.drops.index_select(0, runs)
        return Blocks(scores, self.rows.index_select(0, runs), drops)

    def worth(self, chosen: Tensor) -> Tensor:
        """float64 (w,): the drops of each run's ``chosen`` steps."""
        counts = (count_runs(chosen) if chosen.shape[1] > 1 else chosen[:, 0]).double()
        return counts if self.drops is None else counts * self.drops[:, 0]

    def own(self, values: Tensor) -> Tensor:
        """From a value for each row to one for each run. A 0-d one serves all."""
        return values.index_select(0, self.rows)[:, None] if values.ndim else values

    def cut(self, part: slice) -> "Blocks":
        drops = None if self.drops is None else self.drops[part]
        return Blocks(self.scores[part], self.rows[part], drops)


def pack(scores: Tensor, mask: Tensor, drops: Tensor | None) -> tuple[Blocks, Tensor]:
    """The steps of (rows, p) ``scores``, in at most 8 bytes each, and their count in each row.

    They come to the host: a long pass would otherwise fill a GPU that training needs.
    """
    n, p = scores.shape
    scores, mask = scores.contiguous(), mask.contiguous()
    if drops is None and has_words(mask):
        run = math.gcd(p, 32)
        at = true_runs(mask.view(-1, run))
        marks = ones(mask.view(-1, run).index_select(0, at))
        values, owners = scores.view(-1, run).index_select(0, at), at.int() // (p // run)
        sizes = count_runs(marks)
        counts = sizes.new_zeros(n).scatter_add_(0, owners.long(), sizes)
        if 2 * int(counts.sum()) >= (run + 1) * len(at):
            values.masked_fill_(marks.bitwise_xor_(1).view(torch.bool), torch.inf)
        else:
            places = true_places(marks.view(-1).view(torch.bool))
            values, owners, _ = Blocks(values, owners, None).entries(places)
    else:
        at = true_places(mask.view(-1))
        values = scores.view(-1).index_select(0, at)[:, None]
        owners = (at // max(p, 1)).int()
        counts = owners.bincount(minlength=n)
        drops = None if drops is None else drops.reshape(-1, 1)[at.to(drops.device)]
    return Blocks(
        values.cpu(), owners.cpu(), None if drops is None else drops.cpu()
    ), counts.cpu().double()


def remaining(histogram: Tensor, total: Tensor, floor: Tensor) -> Tensor:
    """(rows, m) losses, from the drops that enter at each of m λ or (last column) at none."""
    entered = wide(histogram.cumsum_(1))
    table = entered[:, -1:] - entered[:, :-1]
    return table.div_(total.where(total != 0, torch.nan)[:, None]).add_(floor[:, None])


@dataclass(frozen=True)
class Packed:
    """The staircases of some rows: ``floor + Σ (drops of the steps left out) / total``."""

    blocks: list[Blocks]
    total: Tensor  # float64 (rows,)
    floor: Tensor  # float64 (rows,)

    @property
    def size(self) -> int:
        return sum(block.scores.numel() for block in self.blocks)

    @staticmethod
    def join(parts: Sequence["Packed"]) -> "Packed":
        """The rows of all ``parts`` in order. Large blocks are not copied."""
        if not parts:
            return Packed([], torch.empty(0).double(), torch.empty(0).double())
        blocks, offset = [], 0
        for part in parts:
            blocks += [b._replace(rows=b.rows + offset) if offset else b for b in part.blocks]
            offset += len(part.total)
        total, floor = torch.cat([p.total for p in parts]), torch.cat([p.floor for p in parts])
        return Packed(_merged(blocks), total, floor)

    def split(self, parts: Sequence[Tensor]) -> list["Packed"]:
        """One Packed for each of ``parts``: ascending rows, which hold every row once."""
        if len(parts) == 1:
            return [self]
        lengths = torch.tensor([len(rows) for rows in parts])
        order = torch.cat(list(parts))
        owner = torch.empty(len(order), dtype=torch.int32)
        place = torch.empty_like(owner)
        owner[order] = torch.repeat_interleave(lengths).int()
        starts = (lengths.cumsum(0) - lengths).repeat_interleave(lengths)
        place[order] = (torch.arange(len(order)) - starts).int()
        found: list[list[Blocks]] = [[] for _ in parts]
        for block in self.blocks:
            owners = owner.index_select(0, block.rows)
            block = block._replace(rows=place.index_select(0, block.rows))
            runs, sizes = owners.unique_consecutive(return_counts=True)
            if len(runs) * _LONG <= block.scores.numel():  # long stretches need no copy
                ends = sizes.cumsum(0).tolist()
                for part, start, end in zip(runs.tolist(), [0, *ends], ends, strict=False):
                    found[part].append(block.cut(slice(start, end)))
            else:
                counts = torch.bincount(owners, minlength=len(parts)).tolist()
                for part, index in enumerate(owners.argsort(stable=True).split(counts)):
                    found[part].append(block.take(index))
        return [
            Packed(_merged(blocks), self.total[rows], self.floor[rows])
            for rows, blocks in zip(parts, found, strict=True)
        ]

    def pieces(self) -> Iterator[Blocks]:
        for block in self.blocks:
            size = PIECE // block.scores.shape[1]
            yield from (block.cut(slice(i, i + size)) for i in range(0, len(block.rows), size))

    def height(self) -> Tensor:
        """(rows,): how far each loss can rise above its floor."""
        drops = torch.zeros_like(self.total)
        for piece in self.pieces():
            drops.scatter_add_(0, piece.rows.long(), piece.worth(piece.scores < math.inf))
        return (drops / self.total).where(self.total != 0, 0)

    def weighted(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Piece by piece and flat: scores, how much each lowers the sum of the losses, and rows."""
        share = self.total.reciprocal().where(self.total != 0, 0)
        for piece in self.pieces():
            weights = share.index_select(0, piece.rows)[:, None]
            weights = weights if piece.drops is None else weights * piece.drops
            scores, weights, rows = (
                x.expand_as(piece.scores).reshape(-1)
                for x in (piece.scores, weights, piece.rows[:, None])
            )
            yield scores, weights, rows

    def between(self, low: Tensor, high: Tensor, *, bottom: float) -> "Packed":
        """Few steps, with the same losses at ``bottom`` and at thresholds from ``low`` to ``high``.

        Steps above that range are dropped, and each row's steps below it become one. Its ends are
        0-d, or one for each row.
        """
        blocks, lumped = [], torch.zeros_like(self.total)
        for piece in self.pieces():
            run, reach = piece.scores.shape[1], piece.scores <= piece.own(high)
            near = true_runs(reach) if run > 1 else true_places(reach.view(-1))
            piece, reach = piece.take(near), reach.index_select(0, near)
            below = piece.scores < piece.own(low)
            lumped.scatter_add_(0, piece.rows.long(), piece.worth(below))
            at = true_places(reach.logical_xor_(below).view(-1))
            blocks.append(piece.entries(at))
        if blocks:
            rows = torch.arange(len(lumped), dtype=torch.int32, device=lumped.device)
            blocks.append(
                Blocks(blocks[0].scores.new_full((len(rows), 1), bottom), rows, lumped[:, None])
            )
        return replace(self, blocks=_concatenate(blocks))

    def sample(self, stride: int) -> "Packed":
        """Every ``stride``-th entry, enlarged to stand for those passed over."""
        blocks = []
        for block in self.blocks:
            at = torch.arange(0, block.scores.numel(), stride)
            some = block.entries(at)
            drops = self.total.new_ones(len(at), 1) if some.drops is None else some.drops
            blocks.append(some._replace(drops=drops * stride))
        return replace(self, blocks=_concatenate(blocks))

    def table(self, grid: Grid) -> Tensor:
        """float64 (rows, m): each loss at each λ; NaN in rows that have none."""
        return self._table(
            len(grid) + 1, lambda b: grid.entries(b.scores.reshape(1, -1)).view_as(b.scores)
        )

    def table_at(self, thresholds: Tensor, bottom: float) -> Tensor:
        """float64 (rows, 2): each row's loss at its own threshold, and at ``bottom``."""
        return self._table(
            3, lambda b: (b.scores < b.own(thresholds)).long().add_(b.scores < bottom)
        )

    def _table(self, width: int, entries_of: Callable[[Blocks], Tensor]) -> Tensor:
        # Whole counts are exact in float64 up to 2**53.
        histogram = self.total.new_zeros(len(self.total) * width)
        for piece in self.pieces():
            entries = entries_of(piece)
            entries.add_(piece.rows.long()[:, None], alpha=width)
            drops = histogram.new_ones(1) if piece.drops is None else piece.drops.view(-1)
            histogram.scatter_add_(0, entries.view(-1), drops.expand(entries.numel()))
        return remaining(histogram.view(-1, width), self.total, self.floor)


def _merged(blocks: list[Blocks]) -> list[Blocks]:
    """The large blocks as they are, and the small ones joined."""
    large = [b for b in blocks if b.scores.numel() >= PIECE // 8]
    return large + _concatenate([b for b in blocks if b.scores.numel() < PIECE // 8])


def _concatenate(blocks: list[Blocks]) -> list[Blocks]:
    """One block for each layout."""
    layouts: dict[tuple[int, bool], list[Blocks]] = {}
    for block in blocks:
        layouts.setdefault((block.scores.shape[1], block.drops is None), []).append(block)
    return [
        group[0]
        if len(group) == 1
        else Blocks(
            torch.cat([b.scores for b in group]),
            torch.cat([b.rows for b in group]),
            None if plain else torch.cat([b.drops for b in group if b.drops is not None]),
        )
        for (_, plain), group in layouts.items()
    ]
