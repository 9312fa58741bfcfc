"""Telling probabilities from logits, by one look at all of the scores."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .formats.text import FileError, warn_ambiguous

# Probabilities leave [0, 1] by less than this through rounding, even in bfloat16.
_OVERSHOOT = 0.01


@dataclass
class ScoreSummary:
    """What one look at all of the scores shows."""

    low: float
    high: float
    binary: bool  # no more than two distinct values
    dtype: type
    clipped: bool = False

    @property
    def overshoot(self) -> float:
        """How far the scores reach outside [0, 1]."""
        return max(-self.low, self.high - 1, 0.0)

    def are_logits(self, source: str, stated: bool | None) -> bool:
        """What was ``stated``, if the scores allow it, and else what they look like."""
        span = f"{source}: the scores run from {self.low:.8g} to {self.high:.8g}"
        like_probabilities = self.overshoot <= _OVERSHOOT
        logits = not like_probabilities if stated is None else stated
        if not logits and not like_probabilities:
            raise FileError(
                f"{span}, but probabilities in [0, 1] are expected (from_logits=False)."
            )
        if logits and like_probabilities:
            warn_ambiguous(f"{span} like probabilities, but are read as logits.")
        elif logits and stated is None and self.low >= -1:
            warn_ambiguous(
                f"{span}, and are read as logits. Pass --logits to confirm. If they are "
                "probabilities, bring them into [0, 1] and pass --probabilities"
                + (", or --scale 100 for percentages." if self.low >= 0 else ".")
            )
        elif not logits and stated is None and self.overshoot > 1e-5:
            warn_ambiguous(
                f"{span}, and are clipped to [0, 1]. Pass --probabilities to confirm, or --logits."
            )
        if self.binary:
            warn_ambiguous(
                f"{source}: the scores are already binary, like 0/1, so there is no threshold to "
                "tune. Are --scores and --labels swapped, or were the scores cut before saving?"
            )
        self.clipped = not logits and self.overshoot > 0
        return logits

    def settle(self, scores: np.ndarray) -> np.ndarray:
        """``scores`` in the one dtype of the whole input, with no probability outside [0, 1]."""
        scores = scores.astype(self.dtype, copy=False)
        return scores.clip(0, 1) if self.clipped else scores

    @staticmethod
    def of(parts: Iterable[tuple[str, np.ndarray]]) -> "ScoreSummary":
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
        return ScoreSummary(
            min(extremes), max(extremes), binary, np.float64 if all_float64 else np.float32
        )
