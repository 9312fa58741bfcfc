"""Transforms that score what a candidate adds to those above it."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

_MAX_PENALTY = 1e6
# Infinite scores are clipped to this, so that the difference of two is not NaN.
_MAX_SCORE = 1e30
# This keeps the logarithm finite for an answer whose tokens all repeat those of a better one.
_MIN_NOVELTY = 1e-6


@dataclass(frozen=True, kw_only=True)
class Distinct:
    """For answers: lowers the score of an answer that overlaps a better one.

    The new score is the log-softmax among a question's distinct answers, plus ``penalty`` · log(1 −
    the largest token F1 with an answer above). So "Denver Broncos" no longer brings "the Broncos"
    and "Denver Broncos defeated" into the prediction set.

    Args:
        penalty: How much an overlap costs.

    >>> predictor = crc.AnswerSetPredictor(transform=Distinct())
    >>> predictor.scores([[("red fox", 2.0), ("fox", 1.9), ("owl", 1.0)]])[0].texts
    ['red fox', 'owl', 'fox']
    """

    penalty: float = 3.0

    def __post_init__(self) -> None:
        if not 0 <= self.penalty < _MAX_PENALTY:
            raise ValueError(f"penalty must be a number of at least 0; got {self.penalty}.")
        object.__setattr__(self, "penalty", float(self.penalty))

    def rescore(self, scores: np.ndarray, tokens: Sequence[Sequence[str]]) -> np.ndarray:
        """Return the (m,) new scores of one question's answers.

        Args:
            scores: (m,), with the best answer first.
            tokens: The tokens of each answer.
        """
        f1_with_better = np.tril(_pairwise_f1(tokens), -1)
        overlap = f1_with_better.max(1, initial=0)
        novelty = np.maximum(1 - overlap, _MIN_NOVELTY)
        return _log_softmax(scores) + self.penalty * np.log(novelty)


def _log_softmax(descending: np.ndarray) -> np.ndarray:
    """Return the log-softmax of scores that are sorted, so that the first is the maximum."""
    finite = descending.clip(-_MAX_SCORE, _MAX_SCORE)
    shifted = finite - descending[0].clip(-_MAX_SCORE, _MAX_SCORE)
    return shifted - np.log(np.exp(shifted).sum())


def _pairwise_f1(tokens: Sequence[Sequence[str]]) -> np.ndarray:
    """Return the (m, m) token F1 of each answer with each other."""
    bags = _bags_of_tokens(tokens)
    n_shared = bags @ bags.T
    lengths = bags.sum(1)
    return 2 * n_shared / np.maximum(lengths + lengths[:, None], 1)


def _bags_of_tokens(tokens: Sequence[Sequence[str]]) -> np.ndarray:
    """Return a row of 0 and 1 for each answer, such that a dot product counts shared tokens.

    Each repeat of a token has its own column. "fox fox" marks a first and a second "fox", and so
    shares one token with "red fox".
    """
    column_of: dict[tuple[str, int], int] = {}
    columns_of_answers = []
    for answer in tokens:
        columns = []
        for token, count in Counter(answer).items():
            for repeat in range(count):
                columns.append(column_of.setdefault((token, repeat), len(column_of)))
        columns_of_answers.append(columns)

    bags = np.zeros((len(columns_of_answers), len(column_of)))
    for bag, columns in zip(bags, columns_of_answers, strict=True):
        bag[columns] = 1
    return bags


@dataclass(frozen=True)
class PerLeaf:
    """For a hierarchy: moves up the tree only where that removes much loss for few added classes.

    Fewer answers are single classes, and more miss the true class by a step or two.

    >>> tree = crc.Hierarchy.from_nested([{"pet": ["cat", "dog"]}, "fox"], ["cat", "dog", "fox"])
    >>> predictor = crc.HierarchicalPredictor(None, tree, transform=PerLeaf())
    """

    def rescore(self, outside: Tensor, leaves: Tensor) -> Tensor:
        """Score each step up the tree by the expected loss that it saves for each added class.

        With o for ``outside`` and s for ``leaves``, level k scores the minimum over i ≤ k of the
        maximum over j ≥ k of (oᵢ + … + oⱼ) / (sⱼ₊₁ − sᵢ). That is the slope of the least concave
        curve above the savings, so no level scores above the one below it.

        Args:
            outside: (n, D), the probability mass outside each ancestor of the top class.
            leaves: (n, D + 1), the number of classes under each ancestor.

        Returns:
            (n, D), the score of each level.
        """
        slopes = torch.full_like(outside, math.inf)
        for i in range(outside.shape[1]):
            loss_saved = outside[:, i:].cumsum(1)
            classes_added = leaves[:, i + 1 :] - leaves[:, i : i + 1]
            # A path that has reached the root saves nothing and adds nothing, which is 0 / 0.
            saved_per_class = (loss_saved / classes_added).where(loss_saved != 0, 0)
            steepest = _reverse_cummax(saved_per_class)
            # A climb that starts at level i says nothing about the levels below it.
            slopes = slopes.minimum(F.pad(steepest, (i, 0), value=math.inf))
        return slopes


def _reverse_cummax(values: Tensor) -> Tensor:
    """Replace each of the (n, m) values, none negative, by the largest from it to its row's end.

    ONNX has no cummax, so each step doubles the window over which an entry is the maximum.
    """
    n_steps = (values.shape[1] - 1).bit_length()
    for step in range(n_steps):
        shift = 2**step
        values = values.maximum(F.pad(values[:, shift:], (0, shift)))
    return values
