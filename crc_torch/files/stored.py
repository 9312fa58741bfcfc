"""What every task's files become: named examples, read batch by batch."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .text import FileError


class Stored(Sequence[tuple[Any, Any]]):
    """A sequence of (scores, labels) batches, with labels ``None`` where no file gave any.

    Attributes:
        names: One for each example, in order.
        class_names: One for each class, if known.
        where: The files that the latest batch came from, for error messages.
    """

    names: list[str]
    class_names: list[str] | None = None
    where = ""
    batch_size = 1
    _reading = False

    def __len__(self) -> int:
        return math.ceil(len(self.names) / self.batch_size)

    def __getitem__(self, index: Any) -> Any:
        self._reading = False
        start = range(len(self))[index] * self.batch_size
        batch = self.read(slice(start, start + self.batch_size))
        self._reading = True
        return batch

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the files of the batch in hand in any ``ValueError`` raised during a pass."""
        try:
            yield
        except ValueError as error:
            if isinstance(error, FileError) or not self._reading:
                raise
            raise FileError(f"{self.where}: {error}") from None

    @abstractmethod
    def read(self, rows: slice) -> tuple[Any, Any]:
        """The scores and labels of some examples."""


@dataclass(frozen=True)
class Survey:
    """What one look at all of the scores shows."""

    low: float
    high: float
    binary: bool  # no more than two distinct values
    dtype: type

    @property
    def in_unit_interval(self) -> bool:
        """Allowing for the rounding of a file's own scaling."""
        return self.low >= -1e-5 and self.high <= 1 + 1e-5

    def settle(self, scores: np.ndarray) -> np.ndarray:
        """``scores`` in the one dtype of the whole input, and without that rounding."""
        scores = scores.astype(self.dtype, copy=False)
        overshoots = self.in_unit_interval and (self.low < 0 or self.high > 1)
        return scores.clip(0, 1) if overshoots else scores

    @staticmethod
    def of(parts: Iterable[tuple[str, np.ndarray]]) -> "Survey":
        """``parts``: the scores piece by piece, each with the name of its file."""
        extremes: set[float] = set()
        binary = all_float64 = True
        for name, scores in parts:
            low, high = float(scores.min()), float(scores.max())
            if math.isnan(high):
                at = tuple(np.argwhere(np.isnan(scores))[0].tolist())
                raise FileError(f"{name}: the score at {at} is NaN.")
            extremes |= {low, high}
            binary = (
                binary and len(extremes) < 3 and bool(((scores == low) | (scores == high)).all())
            )
            all_float64 &= scores.dtype == np.float64
        return Survey(
            min(extremes), max(extremes), binary, np.float64 if all_float64 else np.float32
        )
