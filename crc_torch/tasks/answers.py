"""Sets of answers (Section 3.4). The loss is one minus the best token F1 in the set."""

import math
import re
import string
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration.grid import SCORE, Grid
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..markup import chips
from ..predictors.data import Fields
from ..predictors.model import Model
from ..predictors.task import Baseline, Select
from ..tensors import Array
from ..transforms import TOP_ONLY, Custom, Distinct
from .candidates import ListPredictor, padded

Tokenize = Callable[[str], Sequence[str]]

_PUNCTUATION = str.maketrans("", "", string.punctuation)
_ARTICLES = re.compile(r"\b(?:a|an|the)\b")


class Answer(NamedTuple):
    """A candidate answer."""

    text: str
    score: float


class Ranked(NamedTuple):
    """One question's candidates, best first."""

    texts: Sequence[str]
    scores: np.ndarray


def squad_tokens(text: str) -> list[str]:
    """SQuAD's normalisation: lower case, with no ASCII punctuation and no articles.

    Args:
        text: An answer.

    >>> squad_tokens("The Denver Broncos!")
    ['denver', 'broncos']
    """
    return _ARTICLES.sub(" ", text.lower().translate(_PUNCTUATION)).split()


class AnswerSetPredictor(ListPredictor):
    """The candidates of score ≥ −λ̂, whose best token F1 is at least 1 − α on average.

    The model, such as an :class:`ExtractiveReader`, gives each question a list of (text, score)
    pairs. Targets hold each question's gold answers; a question with none is left out of n.
    ``forward`` returns each question's ``Answer`` list, best first, with answers that ``tokenize``
    makes equal kept once.

    Args:
        transform: ``Distinct``, or a ``Custom`` one that gets one question's scores as (1,
            candidates).
        tokenize: From a text to the tokens that F1 compares.

    For the other arguments, see :class:`Predictor`.

    >>> found = [[("Lyon", 2.0), ("Paris", 1.0), ("Nice", 0.0)]] * 20
    >>> predictor = crc.AnswerSetPredictor(alpha=0.1)
    >>> _ = predictor.calibrate([(found, [["Paris"]] * 20)])
    >>> [answer.text for answer in predictor(found)[0]]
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
        if isinstance(self.transform, Distinct):
            return [_by_novelty(rank(q), self.transform, self.tokenize) for q in outputs]
        return [rank(q, self.transform if callable(self.transform) else None) for q in outputs]

    def steps(self, scores: list[Ranked], targets: Sequence[Any]) -> Steps:
        return answer_steps(scores, targets, self.tokenize)

    def sets(self, scores: list[Ranked], threshold: Tensor) -> list[list[Answer]]:
        cuts = threshold.flatten().expand(len(scores)).tolist()
        return [distinct(q, self.tokenize, cut) for q, cut in zip(scores, cuts, strict=True)]

    def size_steps(self, scores: list[Ranked]) -> Steps:
        """The number of distinct answers."""
        rows = [[answer.score for answer in distinct(q, self.tokenize)] for q in scores]
        return Steps(*padded(rows), total=1)

    def remarks(self) -> dict[str, Any]:
        return {"tokenizer": "squad" if self.tokenize is squad_tokens else "custom"}

    def why_floor(self, floor: float) -> str:
        return "For some questions no candidate is wholly right. Let the model give more of them."

    def baseline(self) -> Baseline:
        return Baseline("the top answer alone", 0.5, TOP_ONLY)

    def advice(self, size: float) -> str | None:
        if self.transform is not None or size <= 10:
            return None
        return (
            "The sets hold many answers. The transform distinct "
            "(transform=crc.transforms.Distinct()) often makes them far smaller."
        )

    def picture(self, sets: list[list[Answer]], target: Any, class_names: object) -> str:
        gold, found = gold_texts(target), []
        for answer in sets[0]:
            f1 = token_f1(answer.text, gold, tokenize=self.tokenize)
            style = "right" if f1 == 1 else "extra" if f1 else "wrong"
            found.append((style, f"{answer.text} (F1 {f1:.2f})"))
        return f"<p>Gold: <b>{escape(' | '.join(gold))}</b></p>{chips(found)}"


def token_f1(answer: str, gold: str | Iterable[str], *, tokenize: Tokenize = squad_tokens) -> float:
    """The best harmonic mean of token precision and recall over the ``gold`` answers.

    Args:
        answer: A candidate.
        gold: One right answer, or several.
        tokenize: From a text to the tokens that F1 compares.

    >>> token_f1("the Denver Broncos!", ["Broncos", "Panthers"])
    0.6666666666666666
    """
    return _best_f1(tokenize(answer), _bags(gold, tokenize))


def answer_table(
    candidates: Sequence[Any],
    gold: Sequence[Any],
    lambdas: Array,
    *,
    tokenize: Tokenize = squad_tokens,
) -> Tensor:
    """Lᵢ(λ) = 1 − the best F1 among the candidates of score ≥ −λ; 1 for an empty set.

    Args:
        candidates: Each question's (text, score) pairs.
        gold: Each question's right answers.
        lambdas: (m,), ascending and fixed before the data is seen.
        tokenize: From a text to the tokens that F1 compares.

    >>> answer_table([[("Lyon", 2.0), ("Paris", 1.0)]], [["Paris"]], [-2.0, -1.0]).tolist()
    [[1.0, 0.0]]
    """
    steps = answer_steps([rank(question) for question in candidates], gold, tokenize)
    return steps.table(Grid.of(lambdas, SCORE))[:, 0]


def rank(candidates: Any, transform: Callable[[Tensor], Tensor] | None = None) -> Ranked:
    """Sort (text, score) pairs, ``{"text", "score"}`` records or a text → score mapping."""
    try:
        items = list(candidates.items() if isinstance(candidates, Mapping) else candidates)
        text, score = ("text", "score") if items and isinstance(items[0], Mapping) else (0, 1)
        texts = list(map(itemgetter(text), items))
        scores = np.fromiter(map(itemgetter(score), items), np.float64, len(items))
        sound = set(map(type, texts)) <= {str} or all(isinstance(t, str) for t in texts)
    except (TypeError, ValueError, LookupError):
        sound = False
    if not sound or (items and isinstance(items[0], str)):
        raise ValueError(
            f"A question's candidates must be (text, score) pairs; got {candidates!r:.100}."
        )
    if transform is not None and items:
        scores = transform(torch.from_numpy(scores)[None])[0].double().numpy()
    # A NaN score is in every set, so it ranks first.
    order = np.argsort(-np.where(np.isnan(scores), np.inf, scores), kind="stable")
    return Ranked([texts[i] for i in order.tolist()], scores[order])


def distinct(question: Ranked, tokenize: Tokenize, threshold: float = -math.inf) -> list[Answer]:
    """The candidates that reach ``threshold``, each normalised text once, at its best score."""
    best: dict[tuple[str, ...], Answer] = {}
    for text, score in zip(question.texts, question.scores.tolist(), strict=True):
        if score < threshold:
            break
        best.setdefault(tuple(tokenize(text)), Answer(text, score))
    return list(best.values())


def _by_novelty(question: Ranked, transform: Distinct, tokenize: Tokenize) -> Ranked:
    if not len(question.scores) or np.isnan(question.scores[0]):
        return question
    texts, own = zip(*distinct(question, tokenize), strict=True)
    scores = transform.rescore(np.array(own), list(map(tokenize, texts)))
    return rank(zip(texts, scores.tolist(), strict=True))


def answer_steps(questions: Sequence[Ranked], gold: Sequence[Any], tokenize: Tokenize) -> Steps:
    """One step at each candidate that beats the F1 of all above it.

    A question with no gold answer has no F1, and is left out.
    """
    if len(questions) != len(gold):
        raise ValueError(f"There are {len(questions)} questions but {len(gold)} gold lists.")
    scores, gains, floors, totals = [], [], [], []
    for question, answers in zip(questions, gold, strict=True):
        if np.isnan(question.scores).any():
            raise ValueError("A candidate's score is NaN, so the model or the file is broken.")
        bags, best = _bags(answers, tokenize), 0.0
        at, gain = [], []
        for i, text in enumerate(question.texts if bags else ()):
            if (f1 := _best_f1(tokenize(text), bags)) > best:
                at.append(question.scores[i])
                gain.append(f1 - best)
                best = f1
                if best == 1:
                    break
        scores.append(at)
        gains.append(gain)
        floors.append(1 - best)
        totals.append(float(bool(bags)))
    drops, mask = padded(gains)
    floor, total = torch.tensor([floors, totals], dtype=torch.float64)
    return Steps(padded(scores)[0], mask, drops=drops, floor=floor, total=total)


def gold_texts(gold: Any) -> list[str]:
    """One question's gold answers, however they were given."""
    # Hugging Face's SQuAD rows keep the answers under "text".
    gold = gold["text"] if isinstance(gold, Mapping) and "text" in gold else gold
    answers = list(gold) if isinstance(gold, Iterable) and not isinstance(gold, str) else [gold]
    if not all(isinstance(answer, str) for answer in answers):
        raise ValueError(f"Gold answers must be strings; got {gold!r:.100}.")
    return answers


def _bags(gold: Any, tokenize: Tokenize) -> list[tuple[Counter[str], int]]:
    return [(Counter(tokens), len(tokens)) for tokens in map(tokenize, gold_texts(gold))]


def _best_f1(tokens: Sequence[str], bags: list[tuple[Counter[str], int]]) -> float:
    best = 0.0
    for bag, size in bags:
        if not tokens or not size:
            best = max(best, float(len(tokens) == size))
        elif common := bag.keys() & tokens:
            shared = sum(min(bag[token], tokens.count(token)) for token in common)
            best = max(best, 2 * shared / (len(tokens) + size))
    return best
