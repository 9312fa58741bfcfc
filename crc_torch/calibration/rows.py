"""What is known of each example besides its loss."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Rows(NamedTuple):
    """One entry for each example, in those columns that are in use."""

    weights: Tensor | None = None
    clusters: list[Hashable] | None = None
    groups: list[Hashable] | None = None

    def take(self, rows: slice | list[int]) -> "Rows":
        def ids(values: list[Hashable] | None) -> list[Hashable] | None:
            if values is None:
                return None
            return values[rows] if isinstance(rows, slice) else [values[i] for i in rows]

        weights = None if self.weights is None else self.weights[rows]
        return Rows(weights, ids(self.clusters), ids(self.groups))

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        """The rows of all ``parts`` in order, on the CPU."""
        weights = [part.weights.cpu() for part in parts if part.weights is not None]
        return Rows(
            torch.cat(weights) if weights else None,
            [key for part in parts for key in part.clusters or ()] or None,
            [key for part in parts for key in part.groups or ()] or None,
        )
