"""Transforms that score what a candidate adds to those above it."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Distinct:
    """For answers: each one's log-softmax among a question's distinct answers, less its overlap.

    The score is log-softmax + ``penalty`` · log(1 − the largest token F1 with an answer above), so
    that "Denver Broncos" no longer brings "the Broncos" and "Denver Broncos defeated" along.

    Args:
        penalty: How much an overlap costs.

    >>> predictor = crc.AnswerSetPredictor(transform=Distinct())
    >>> predictor.scores([[("red fox", 2.0), ("fox", 1.9), ("owl", 1.0)]])[0].texts
    ['red fox', 'owl', 'fox']
    """

    penalty: float = 3.0

    def __post_init__(self) -> None:
        if not 0 <= self.penalty < 1e6:
            raise ValueError(f"penalty must be a number of at least 0; got {self.penalty}.")
        object.__setattr__(self, "penalty", float(self.penalty))

    def rescore(self, scores: np.ndarray, tokens: Sequence[Sequence[str]]) -> np.ndarray:
        """``scores``: (m,), best first, of answers that have these ``tokens``."""
        # With a column for each repeat of a token, the shared tokens are a matrix product.
        columns: dict[tuple[str, int], int] = {}
        places = [
            [
                columns.setdefault((t, k), len(columns))
                for t, n in Counter(answer).items()
                for k in range(n)
            ]
            for answer in tokens
        ]
        bags = np.zeros((len(places), len(columns)))
        for row, found in zip(bags, places, strict=True):
            row[found] = 1
        sizes = bags.sum(1)
        f1 = 2 * (bags @ bags.T) / np.maximum(sizes + sizes[:, None], 1)
        novelty = np.maximum(1 - np.tril(f1, -1).max(1, initial=0), 1e-6)
        scores = scores.clip(-1e30, 1e30) - scores[0].clip(-1e30, 1e30)
        return scores - np.log(np.exp(scores).sum()) + self.penalty * np.log(novelty)


@dataclass(frozen=True)
class PerLeaf:
    """For a hierarchy: climb by the expected loss that is saved for each class that is added.

    Fewer answers are single classes, and more miss the true class by a step or two.

    >>> tree = crc.Hierarchy.from_nested([{"pet": ["cat", "dog"]}, "fox"], ["cat", "dog", "fox"])
    >>> predictor = crc.HierarchicalPredictor(None, tree, transform=PerLeaf())
    """

    def rescore(self, outside: Tensor, leaves: Tensor) -> Tensor:
        """``outside``: (n, D), the mass outside each ancestor. ``leaves``: (n, D + 1), its classes.

        Level k scores min over i ≤ k of max over j ≥ k of (oᵢ + … + oⱼ) / (sⱼ₊₁ − sᵢ), the slope of
        the least concave curve above the savings. So no level scores above the one below it.
        """
        best = torch.full_like(outside, math.inf)
        for i in range(outside.shape[1]):
            saved, added = outside[:, i:].cumsum(1), leaves[:, i + 1 :] - leaves[:, i : i + 1]
            gain = (saved / added).where(saved != 0, 0)
            best = best.minimum(F.pad(_largest_from(gain), (i, 0), value=math.inf))
        return best


def _largest_from(values: Tensor) -> Tensor:
    """(n, m): the largest of each entry and those after it. ONNX has no cummax."""
    for step in (2**k for k in range((values.shape[1] - 1).bit_length())):
        values = values.maximum(F.pad(values[:, step:], (0, step)))
    return values
