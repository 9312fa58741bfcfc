"""One stratum's sums in NumPy, as ``Guarantee.on_totals`` takes them."""

from dataclasses import dataclass

import numpy as np
import torch

from ..tensors import to_host
from .tables import LossSums


@dataclass(frozen=True)
class Totals:
    """One row of :class:`LossSums`, whose field ``losses`` is called ``sums`` here."""

    sums: np.ndarray
    n: int
    weight: float
    last_squares: float
    last_max: float

    @staticmethod
    def of_strata(sums: LossSums) -> list["Totals"]:
        totals = []
        for losses, n, *others in zip(*to_host(sums), strict=True):
            totals.append(Totals(losses.numpy(), int(n), *map(float, others)))
        return totals

    def as_sums(self) -> LossSums:
        fields = (self.sums, self.n, self.weight, self.last_squares, self.last_max)
        return LossSums(*(torch.tensor(value, dtype=torch.float64)[None] for value in fields))

    def risk(self, index: int) -> float:
        """Return the mean loss in a column."""
        return self.sums[index].item() / self.weight if self.weight else 0.0
