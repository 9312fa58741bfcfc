"""Retrieval: which of the retrieved items to keep, such as the passages for a language model."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..predictors.data import Fields
from ..predictors.model import Model
from ..predictors.task import Baseline, Select
from ..tensors import Array
from ..transforms import TOP_ONLY, Custom
from .candidates import ListPredictor, pad_rows, threshold_of_each
from .pictures.text import items_html

# The keys under which a record may hold its id, in the order in which they are tried.
_ID_KEYS = ("id", "corpus_id", "doc_id", "docid", "_id")
# If even the largest sets miss more than this share, the targets probably use other ids.
_SUSPICIOUS_FLOOR = 0.95


class Item(NamedTuple):
    """A retrieved item, with its id as it was given."""

    id: Any
    score: float


# One query's items, best first, keyed by their ids as text.
Ranking = dict[str, Item]


class RetrievalPredictor(ListPredictor):
    """Keeps retrieved items so that, on average, at most the share α of relevant ones is missed.

    A set holds the items of score ≥ −λ̂. The scorer gives each query a list of ``(id, score)``
    pairs, of ``{"id", "score"}`` records, or a mapping from id to score. Targets hold each query's
    relevant ids, or map ids to a relevance that counts if it is above 0. Ids are compared as text.
    ``forward`` returns each query's ``Item`` list, best first, with each id once. A relevant item
    that was never retrieved is missed at every λ.

    Args:
        transform: A ``Custom`` one, which gets one query's scores as (1, items), best first.

    For the other arguments, see :class:`Predictor`.

    >>> retrieved = [[("a", 3.0), ("b", 2.0), ("c", 1.0)]] * 10
    >>> predictor = RetrievalPredictor(alpha=0.1)
    >>> _ = predictor.calibrate([(retrieved, [["b"]] * 10)])
    >>> [item.id for item in predictor(retrieved)[0]]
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
        """Rank each query's items by their transformed scores."""
        rankings = [_rank(_read_items(retrieved)) for retrieved in outputs]
        if self.transform is None:
            return rankings
        return [self._rank_transformed(ranking) for ranking in rankings]

    def _rank_transformed(self, ranking: Ranking) -> Ranking:
        if not ranking:
            return ranking
        ids = [item.id for item in ranking.values()]
        scores = torch.tensor([[item.score for item in ranking.values()]], dtype=torch.float64)
        return _rank(map(Item, ids, self.transformed(scores)[0].tolist()))

    def steps(self, scores: list[Ranking], targets: Sequence[Any]) -> Steps:
        """Return each query's loss, which is the share of its relevant items that the set misses.

        Each relevant item that was retrieved is one step, at its score. The other relevant items
        are missed at every threshold, so their share is the floor of the loss.

        Args:
            scores: For each query, a dict from an id as text to its ``Item``, best first.
            targets: Each query's relevant ids.
        """
        if any(map(_has_nan, scores)):
            raise ValueError("An item's score is NaN, so the model or the file is broken.")
        score_rows, n_relevant = [], []
        for ranking, target in zip(scores, targets, strict=True):
            relevant = _relevant_ids(target)
            score_rows.append([ranking[key].score for key in relevant if key in ranking])
            n_relevant.append(len(relevant))
        relevant_scores, mask = pad_rows(score_rows)
        total = relevant_scores.new_tensor(n_relevant)
        never_retrieved = total - mask.sum(1)
        return Steps(relevant_scores, mask, total=total, floor=never_retrieved / total.clamp_min(1))

    def sets(self, scores: list[Ranking], threshold: Tensor) -> list[list[Item]]:
        thresholds = threshold_of_each(threshold, len(scores))
        sets = []
        for ranking, lowest_score in zip(scores, thresholds, strict=True):
            # Unlike >=, "not <" keeps an item whose score is NaN.
            sets.append([item for item in ranking.values() if not item.score < lowest_score])
        return sets

    def size_steps(self, scores: list[Ranking]) -> Steps:
        rows = [[item.score for item in ranking.values()] for ranking in scores]
        return Steps(*pad_rows(rows), total=1)

    def true_sizes(self, scores: list[Ranking], targets: Sequence[Any]) -> Tensor:
        return torch.tensor([len(_relevant_ids(target)) for target in targets])

    def is_example(self, item: Any) -> bool:
        """Say whether ``item`` is one query, alone or with its passages."""
        return isinstance(item, str) or super().is_example(item)

    def why_floor(self, floor: float) -> str:
        if floor > _SUSPICIOUS_FLOOR:
            return "Hardly any relevant item was retrieved: are the ids, and the queries, the same?"
        return "That share of the relevant items was never retrieved. Retrieve more for each query."

    def baseline(self) -> Baseline:
        return Baseline("the top item alone", threshold=0.5, transform=TOP_ONLY)

    def picture(self, sets: list[list[Item]], target: Any, class_names: object) -> str:
        kept = [_id_as_text(item.id) for item in sets[0]]
        return items_html(kept, _relevant_ids(target), self.size_in_words(len(kept)))


def _read_items(retrieved: Any) -> list[Item]:
    """Read (id, score) pairs, records with an id and a score, or a mapping from id to score."""
    try:
        pairs: list[Any] = list(retrieved.items() if isinstance(retrieved, Mapping) else retrieved)
        if pairs and isinstance(pairs[0], Mapping):
            id_key = next(key for key in _ID_KEYS if key in pairs[0])
            pairs = [(record[id_key], record["score"]) for record in pairs]
        # A bare id such as "d1" would pass for the id "d" with the score 1.
        if isinstance(retrieved, str) or (pairs and isinstance(pairs[0], str)):
            raise TypeError
        ids = [item_id for item_id, _ in pairs]
        scores = [score for _, score in pairs]
        if scores and isinstance(scores[0], Tensor):  # Sync once, and not for each score.
            scores = torch.stack(scores).flatten().tolist()
        return list(map(Item, ids, map(float, scores)))
    except (TypeError, ValueError, LookupError, StopIteration):
        raise ValueError(
            f"A query's items must be (id, score) pairs; got {retrieved!r:.100}."
        ) from None


def _rank(items: Iterable[Item]) -> Ranking:
    """Sort the items by falling score, and keep each id once, at its best score."""
    ranking: Ranking = {}
    # A NaN score is in every set, so it ranks first: score == score is False only for NaN.
    for item in sorted(items, key=lambda item: (item.score == item.score, -item.score)):
        ranking.setdefault(_id_as_text(item.id), item)
    return ranking


def _has_nan(ranking: Ranking) -> bool:
    """Say whether any score is NaN. Only the first item is checked, since NaN ranks first."""
    best = next(iter(ranking.values()), None)
    return best is not None and math.isnan(best.score)


def _relevant_ids(target: Any) -> dict[str, None]:
    """Return a query's relevant ids as text, in a dict that serves as an ordered set.

    ``target`` is one id, several ids, or a mapping from id to relevance.
    """
    if hasattr(target, "tolist"):
        target = target.tolist()
    if target is None:
        raise ValueError("A query's relevant ids are None. Pass [] for a query that has none.")
    if isinstance(target, Mapping):
        ids = [item_id for item_id, relevance in target.items() if relevance > 0]
    elif isinstance(target, str | int):
        ids = [target]
    else:
        ids = target
    return dict.fromkeys(map(_id_as_text, ids))


def _id_as_text(item_id: Any) -> str:
    """Spell an id so that 7, 7.0, "7" and ``tensor(7)`` are the same."""
    if type(item_id) is str:
        return item_id
    if hasattr(item_id, "tolist"):
        item_id = item_id.tolist()
    if isinstance(item_id, float) and item_id.is_integer():
        return str(int(item_id))
    return str(item_id)
