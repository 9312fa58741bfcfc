"""The retrieved items that are kept, such as the passages for a language model."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..markup import chips
from ..predictors.data import Fields
from ..predictors.model import Model
from ..predictors.task import Baseline, Select
from ..tensors import Array
from ..transforms import TOP_ONLY, Custom
from .candidates import ListPredictor, padded

_ID_KEYS = ("id", "corpus_id", "doc_id", "docid", "_id")


class Item(NamedTuple):
    """A retrieved item, with its id as it was given."""

    id: Any
    score: float


# One query's items, best first, by their ids as text.
Ranking = dict[str, Item]


class RetrievalPredictor(ListPredictor):
    """The items of score ≥ −λ̂, which miss at most the share α of a query's relevant ones.

    The scorer gives each query a list of ``(id, score)`` pairs, of ``{"id", "score"}`` records, or
    a mapping from id to score. Targets hold each query's relevant ids, or map ids to a relevance
    that counts if it is above 0. Ids are compared as text. ``forward`` returns each query's
    ``Item`` list, best first, with each id once. A relevant item that was never retrieved is missed
    at every λ.

    Args:
        transform: A ``Custom`` one, which gets one query's scores as (1, items), best first.

    For the other arguments, see :class:`Predictor`.

    >>> found = [[("a", 3.0), ("b", 2.0), ("c", 1.0)]] * 10
    >>> predictor = RetrievalPredictor(alpha=0.1)
    >>> _ = predictor.calibrate([(found, [["b"]] * 10)])
    >>> [item.id for item in predictor(found)[0]]
    ['a', 'b']
    """

    task = "retrieval"
    loss_name = "the share of relevant items missed"
    size_unit = "items"
    legend = "Relevant items are green, or red and struck out where they are missed."
    score_unit = "score"

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: float = 0.1,
        grid: int | Array | None = None,
        select: Select = None,
        transform: Custom | None = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
    ) -> None:
        if not isinstance(transform, Custom | None):
            raise ValueError("Retrieval scores are not probabilities: transform must be a Custom.")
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

    def scores(self, outputs: Sequence[Any]) -> list[Ranking]:
        rankings = [_ranked(_items(found)) for found in outputs]
        for i, ranking in enumerate(rankings if self.transform is not None else ()):
            own = torch.tensor([[item.score for item in ranking.values()]], dtype=torch.float64)
            scores = self.transformed(own)[0].tolist() if ranking else []
            rankings[i] = _ranked(map(Item, (item.id for item in ranking.values()), scores))
        return rankings

    def steps(self, scores: list[Ranking], targets: Sequence[Any]) -> Steps:
        if any(
            math.isnan(item.score) for ranking in scores for item in islice(ranking.values(), 1)
        ):
            raise ValueError("An item's score is NaN, so the model or the file is broken.")
        relevant = list(map(_relevant, targets))
        found, mask = padded(
            [
                [ranking[key].score for key in keys if key in ranking]
                for ranking, keys in zip(scores, relevant, strict=True)
            ]
        )
        total = found.new_tensor(list(map(len, relevant)))
        return Steps(found, mask, total=total, floor=(total - mask.sum(1)) / total.clamp_min(1))

    def sets(self, scores: list[Ranking], threshold: Tensor) -> list[list[Item]]:
        cuts = threshold.flatten().expand(len(scores)).tolist()
        return [
            [item for item in ranking.values() if not item.score < cut]
            for ranking, cut in zip(scores, cuts, strict=True)
        ]

    def size_steps(self, scores: list[Ranking]) -> Steps:
        return Steps(*padded([[item.score for item in r.values()] for r in scores]), total=1)

    def true_sizes(self, scores: list[Ranking], targets: Sequence[Any]) -> Tensor:
        return torch.tensor([len(_relevant(ids)) for ids in targets])

    def is_example(self, item: Any) -> bool:
        return isinstance(item, str) or super().is_example(item)

    def why_floor(self, floor: float) -> str:
        if floor > 0.95:
            return "Hardly any relevant item was retrieved: are the ids, and the queries, the same?"
        return "That share of the relevant items was never retrieved. Retrieve more for each query."

    def baseline(self) -> Baseline:
        return Baseline("the top item alone", 0.5, TOP_ONLY)

    def picture(self, sets: list[list[Item]], target: Any, class_names: object) -> str:
        relevant, kept = _relevant(target), [_key(item.id) for item in sets[0]]
        hits = [("right", f"{key} (rank {i})") for i, key in enumerate(kept, 1) if key in relevant]
        missed = [("miss", key) for key in relevant if key not in kept]
        others = [("wrong", key) for key in kept if key not in relevant]
        return f"<p>Kept {self.size_in_words(len(kept))}.</p>{chips(missed + hits + others)}"


def _items(found: Any) -> list[Item]:
    try:
        pairs: list[Any] = list(found.items() if isinstance(found, Mapping) else found)
        if pairs and isinstance(pairs[0], Mapping):
            key = next(key for key in _ID_KEYS if key in pairs[0])
            pairs = [(record[key], record["score"]) for record in pairs]
        if isinstance(found, str) or any(isinstance(pair, str) for pair in pairs[:1]):
            raise TypeError
        ids, scores = [key for key, _ in pairs], [score for _, score in pairs]
        if scores and isinstance(scores[0], Tensor):  # with one wait for a device
            scores = torch.stack(scores).flatten().tolist()
        return list(map(Item, ids, map(float, scores)))
    except (TypeError, ValueError, LookupError, StopIteration):
        raise ValueError(
            f"A query's items must be (id, score) pairs; got {found!r:.100}."
        ) from None


def _ranked(items: Iterable[Item]) -> Ranking:
    """A NaN score is in every set, so it ranks first."""
    ranking: Ranking = {}
    for item in sorted(items, key=lambda x: (x.score == x.score, -x.score)):
        ranking.setdefault(_key(item.id), item)
    return ranking


def _relevant(target: Any) -> dict[str, None]:
    target = target.tolist() if hasattr(target, "tolist") else target
    if isinstance(target, Mapping):
        target = [key for key, relevance in target.items() if relevance > 0]
    if target is None:
        raise ValueError("A query's relevant ids are None. Pass [] for a query that has none.")
    return dict.fromkeys(map(_key, [target] if isinstance(target, str | int) else target))


def _key(value: Any) -> str:
    if type(value) is str:
        return value
    value = value.tolist() if hasattr(value, "tolist") else value
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
