"""Telling probabilities from logits, by one look at all of the scores."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .text import FileError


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
