"""Question answering (Section 3.4). The loss is one minus the best token F1 in a set of answers."""

import math
import re
import string
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration.grid import SCORE, Grid
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..predictors.data import Fields
from ..predictors.model import Model
from ..predictors.task import Baseline, Select, suggest_transform
from ..tensors import Array
from ..transforms import TOP_ONLY, Custom, Distinct
from .candidates import ListPredictor, pad_rows, threshold_of_each
from .pictures.text import answers_html

Tokenize = Callable[[str], Sequence[str]]
# A gold answer as a bag of words: the count of each token, and the total number of tokens.
_Bag = tuple[Counter[str], int]

_PUNCTUATION = str.maketrans("", "", string.punctuation)
_ARTICLES = re.compile(r"\b(?:a|an|the)\b")
# Above this mean size, sets of answers are too large to be of use.
_LARGE_SET = 10


class Answer(NamedTuple):
    """A candidate answer."""

    text: str
    score: float


class Ranked(NamedTuple):
    """One question's candidates, best first."""

    texts: Sequence[str]
    scores: np.ndarray


def squad_tokens(text: str) -> list[str]:
    """Split a text into words as SQuAD does: in lower case, with no ASCII punctuation or articles.

    Args:
        text: An answer.

    >>> squad_tokens("The Denver Broncos!")
    ['denver', 'broncos']
    """
    return _ARTICLES.sub(" ", text.lower().translate(_PUNCTUATION)).split()


class AnswerSetPredictor(ListPredictor):
    """Predicts sets of answers whose best token F1 is at least 1 − α on average.

    A set holds the candidates of score ≥ −λ̂. The model, such as an :class:`ExtractiveReader`, gives
    each question a list of (text, score) pairs. Targets hold each question's gold answers; a
    question with none is left out of n. ``forward`` returns each question's ``Answer`` list, best
    first. Answers that ``tokenize`` makes equal are kept once.

    Args:
        transform: ``Distinct``, or a ``Custom`` one that gets one question's scores as (1,
            candidates).
        tokenize: Turns a text into the tokens that F1 compares.

    For the other arguments, see :class:`Predictor`.

    >>> candidates = [[("Lyon", 2.0), ("Paris", 1.0), ("Nice", 0.0)]] * 20
    >>> predictor = crc.AnswerSetPredictor(alpha=0.1)
    >>> _ = predictor.calibrate([(candidates, [["Paris"]] * 20)])
    >>> [answer.text for answer in predictor(candidates)[0]]
    ['Lyon', 'Paris']
    """

    task = "qa"
    loss_name = "one minus the best token F1 in the answer set"
    size_unit = "answers"
    legend = "Right answers are green, partly right ones blue and wrong ones grey."
    score_unit = "score"
    transforms = (Distinct,)

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: float = 0.1,
        grid: int | Array | None = None,
        select: Select = None,
        transform: Custom | Distinct | None = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
        tokenize: Tokenize = squad_tokens,
    ) -> None:
        if transform is not None and not isinstance(transform, Custom | Distinct):
            raise ValueError(
                "Answer scores are not probabilities: transform must be Distinct or a Custom."
            )
        super().__init__(
            model,
            alpha=alpha,
            grid=grid,
            select=select,
            transform=transform,
            guarantee=guarantee,
            modules=modules,
            fields=fields,
        )
        self.tokenize = tokenize

    def scores(self, outputs: Sequence[Any]) -> list[Ranked]:
        """Rank each question's candidates by their transformed scores."""
        if isinstance(self.transform, Distinct):
            questions = map(_rank, outputs)
            return [_rank_by_novelty(ranked, self.transform, self.tokenize) for ranked in questions]
        transform = self.transform if callable(self.transform) else None
        return [_rank(candidates, transform) for candidates in outputs]

    def steps(self, scores: list[Ranked], targets: Sequence[Any]) -> Steps:
        """Return each question's loss, which is one minus the best token F1 in its set.

        Args:
            scores: For each question, its candidates' ``texts`` and ``scores``, best first.
            targets: Each question's gold answers.
        """
        return _answer_steps(scores, targets, self.tokenize)

    def sets(self, scores: list[Ranked], threshold: Tensor) -> list[list[Answer]]:
        thresholds = threshold_of_each(threshold, len(scores))
        return [
            _distinct_answers(ranked, self.tokenize, lowest_score)
            for ranked, lowest_score in zip(scores, thresholds, strict=True)
        ]

    def size_steps(self, scores: list[Ranked]) -> Steps:
        """Count the distinct answers in each set."""
        rows = []
        for ranked in scores:
            rows.append([answer.score for answer in _distinct_answers(ranked, self.tokenize)])
        return Steps(*pad_rows(rows), total=1)

    def remarks(self) -> dict[str, Any]:
        return {"tokenizer": "squad" if self.tokenize is squad_tokens else "custom"}

    def why_floor(self, floor: float) -> str:
        return "For some questions no candidate is wholly right. Let the model give more of them."

    def baseline(self) -> Baseline:
        return Baseline("the top answer alone", threshold=0.5, transform=TOP_ONLY)

    def advice(self, size: float) -> str | None:
        if self.transform is not None or size <= _LARGE_SET:
            return None
        return "The sets hold many answers. " + suggest_transform("distinct", "Distinct")

    def picture(self, sets: list[list[Answer]], target: Any, class_names: object) -> str:
        gold = _gold_texts(target)
        texts = [answer.text for answer in sets[0]]
        f1_scores = [token_f1(text, gold, tokenize=self.tokenize) for text in texts]
        return answers_html(texts, f1_scores, gold)


def token_f1(answer: str, gold: str | Iterable[str], *, tokenize: Tokenize = squad_tokens) -> float:
    """Return the harmonic mean of token precision and recall, for the best ``gold`` answer.

    Args:
        answer: A candidate.
        gold: One right answer, or several.
        tokenize: Turns a text into the tokens that F1 compares.

    >>> token_f1("the Denver Broncos!", ["Broncos", "Panthers"])
    0.6666666666666666
    """
    return _best_f1(tokenize(answer), _gold_bags(gold, tokenize))


def answer_table(
    candidates: Sequence[Any],
    gold: Sequence[Any],
    lambdas: Array,
    *,
    tokenize: Tokenize = squad_tokens,
) -> Tensor:
    """Return Lᵢ(λ) = 1 − the best F1 among the candidates of score ≥ −λ, as float64 (n, m).

    An empty set has a loss of 1.

    Args:
        candidates: Each question's (text, score) pairs.
        gold: Each question's right answers.
        lambdas: (m,), ascending and fixed before the data is seen.
        tokenize: Turns a text into the tokens that F1 compares.

    >>> answer_table([[("Lyon", 2.0), ("Paris", 1.0)]], [["Paris"]], [-2.0, -1.0]).tolist()
    [[1.0, 0.0]]
    """
    steps = _answer_steps([_rank(question) for question in candidates], gold, tokenize)
    return steps.table(Grid.of(lambdas, SCORE))[:, 0]


# Ranking the candidates.


def _rank(candidates: Any, transform: Callable[[Tensor], Tensor] | None = None) -> Ranked:
    """Sort one question's candidates by their scores, after ``transform`` if there is one."""
    texts, scores = _read_candidates(candidates)
    if transform is not None and texts:
        scores = transform(torch.from_numpy(scores)[None])[0].double().numpy()
    # A NaN score is in every set, so it ranks first.
    order = np.argsort(-np.where(np.isnan(scores), np.inf, scores), kind="stable")
    return Ranked([texts[i] for i in order.tolist()], scores[order])


def _read_candidates(candidates: Any) -> tuple[list[str], np.ndarray]:
    """Read (text, score) pairs, ``{"text", "score"}`` records or a mapping from text to score."""
    try:
        items = list(candidates.items() if isinstance(candidates, Mapping) else candidates)
        first = items[0] if items else None
        text_key, score_key = ("text", "score") if isinstance(first, Mapping) else (0, 1)
        texts = list(map(itemgetter(text_key), items))
        scores = np.fromiter(map(itemgetter(score_key), items), np.float64, len(items))
        # Comparing types is much faster, and isinstance then admits subclasses such as np.str_.
        are_texts = set(map(type, texts)) <= {str} or all(isinstance(text, str) for text in texts)
        # A bare string such as "42" would pass for the text "4" with the score 2.
        if are_texts and not isinstance(first, str):
            return texts, scores
    except (TypeError, ValueError, LookupError):
        pass
    raise ValueError(
        f"A question's candidates must be (text, score) pairs; got {candidates!r:.100}."
    )


def _distinct_answers(
    ranked: Ranked, tokenize: Tokenize, threshold: float = -math.inf
) -> list[Answer]:
    """Return the candidates that reach ``threshold``, keeping the best of any with equal tokens."""
    by_tokens: dict[tuple[str, ...], Answer] = {}
    for text, score in zip(ranked.texts, ranked.scores.tolist(), strict=True):
        if score < threshold:
            break
        by_tokens.setdefault(tuple(tokenize(text)), Answer(text, score))
    return list(by_tokens.values())


def _rank_by_novelty(ranked: Ranked, transform: Distinct, tokenize: Tokenize) -> Ranked:
    """Rank the distinct answers again, by the scores that the ``Distinct`` transform gives them."""
    # A NaN score ranks first. Leave such a ranking unchanged, so that calibration reports the NaN.
    if not len(ranked.scores) or np.isnan(ranked.scores[0]):
        return ranked
    texts, scores = zip(*_distinct_answers(ranked, tokenize), strict=True)
    new_scores = transform.rescore(np.array(scores), list(map(tokenize, texts)))
    return _rank(zip(texts, new_scores.tolist(), strict=True))


# The loss.


class _Improvements(NamedTuple):
    """The candidates of one question that raise the best F1, in the order of their rank."""

    scores: list[float]
    gains: list[float]  # by how much each candidate raises the best F1
    best_f1: float


def _answer_steps(questions: Sequence[Ranked], gold: Sequence[Any], tokenize: Tokenize) -> Steps:
    """Return one minus the best F1 in each question's set, as a staircase.

    A candidate is a step if its F1 beats every higher-ranked candidate's, and the loss drops there
    by the gain in F1. The floor is the loss of the set of all candidates.
    """
    if len(questions) != len(gold):
        raise ValueError(f"There are {len(questions)} questions but {len(gold)} gold lists.")
    score_rows, gain_rows, floors, totals = [], [], [], []
    for ranked, gold_answers in zip(questions, gold, strict=True):
        if np.isnan(ranked.scores).any():
            raise ValueError("A candidate's score is NaN, so the model or the file is broken.")
        bags = _gold_bags(gold_answers, tokenize)
        improvements = _find_improvements(ranked, bags, tokenize)
        score_rows.append(improvements.scores)
        gain_rows.append(improvements.gains)
        floors.append(1 - improvements.best_f1)
        # A question with no gold answer has no F1, and a total of 0 leaves it out.
        totals.append(1.0 if bags else 0.0)
    scores, mask = pad_rows(score_rows)
    drops, _ = pad_rows(gain_rows)
    floor, total = torch.tensor([floors, totals], dtype=torch.float64)
    return Steps(scores, mask, drops=drops, floor=floor, total=total)


def _find_improvements(ranked: Ranked, bags: list[_Bag], tokenize: Tokenize) -> _Improvements:
    if not bags:
        return _Improvements([], [], 0.0)
    scores, gains = [], []
    best_f1 = 0.0
    for i, text in enumerate(ranked.texts):
        f1 = _best_f1(tokenize(text), bags)
        if f1 > best_f1:
            scores.append(ranked.scores[i])
            gains.append(f1 - best_f1)
            best_f1 = f1
            if best_f1 == 1:
                break
    return _Improvements(scores, gains, best_f1)


def _gold_texts(gold: Any) -> list[str]:
    """Read one question's gold answers from a string, several strings or a row of SQuAD."""
    # Hugging Face's SQuAD rows keep the answers under "text".
    if isinstance(gold, Mapping) and "text" in gold:
        gold = gold["text"]
    is_several = isinstance(gold, Iterable) and not isinstance(gold, str)
    texts = list(gold) if is_several else [gold]
    if not all(isinstance(text, str) for text in texts):
        raise ValueError(f"Gold answers must be strings; got {gold!r:.100}.")
    return texts


def _gold_bags(gold: Any, tokenize: Tokenize) -> list[_Bag]:
    return [(Counter(tokens), len(tokens)) for tokens in map(tokenize, _gold_texts(gold))]


def _best_f1(tokens: Sequence[str], bags: list[_Bag]) -> float:
    """Return the highest token F1 between an answer's ``tokens`` and any gold answer."""
    best = 0.0
    for gold_counts, gold_length in bags:
        if not tokens or not gold_length:
            # As in SQuAD's evaluation, an empty answer matches only another empty one.
            if len(tokens) == gold_length:
                return 1.0
            continue
        common = gold_counts.keys() & tokens
        if common:
            overlap = sum(min(gold_counts[token], tokens.count(token)) for token in common)
            best = max(best, 2 * overlap / (len(tokens) + gold_length))
    return best
