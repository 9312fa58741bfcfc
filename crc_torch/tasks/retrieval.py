"""Retrieval: which of the retrieved items to keep, such as the passages for a language model."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration.checks import option
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..predictors.data import Fields
from ..predictors.model import Model
from ..predictors.task import Baseline, Select
from ..tensors import Array
from ..transforms import TOP_ONLY, Custom
from .candidates import ListPredictor, threshold_of_each
from .false_negative import misses_of_all_classes
from .pictures.text import items_html
from .rankings import Item, OrderVotes, Ranking, id_as_text

# If even the largest sets miss more than this share, the targets probably use other ids.
_SUSPICIOUS_FLOOR = 0.95


class RetrievalPredictor(ListPredictor):
    """Keeps retrieved items so that, on average, at most the share α of relevant ones is missed.

    A set holds the items of score ≥ −λ̂. The scorer gives each query a list of ``(id, score)``
    pairs, of ``{"id", "score"}`` records, or a mapping from id to score. Targets hold each query's
    relevant ids, or map ids to a grade of relevance. Ids are compared as text. ``forward`` returns
    each query's ``Item`` list, best first, with each id once. A relevant item that was never
    retrieved is missed at every λ.

    Args:
        lower_is_better: Whether the scores are distances or ranks. A set then holds the items of
            score ≤ λ̂, and thresholds and items keep the scorer's own values.
        min_relevance: The lowest grade that counts as relevant, where targets are mappings. By
            default, any grade above 0 counts.
        transform: A ``Custom`` one, which gets one query's scores as (1, items), best first. With
            ``lower_is_better``, lower must be better in its result too.

    For the other arguments, see :class:`Predictor`.

    >>> retrieved = [[("a", 3.0), ("b", 2.0), ("c", 1.0)]] * 10
    >>> predictor = RetrievalPredictor(alpha=0.1)
    >>> _ = predictor.calibrate([(retrieved, [["b"]] * 10)])
    >>> [item.id for item in predictor(retrieved)[0]]
    ['a', 'b']
    """

    task = "retrieval"
    loss_name = "the share of a query's relevant items missed"
    size_unit = "items"
    truth_name = "relevant items"
    legend = "Relevant items are green, or red and struck out where they are missed."

    # A predictor that was pickled by an earlier release lacks these attributes.
    lower_is_better = False
    min_relevance: float | None = None

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: float = 0.1,
        lower_is_better: bool = False,
        min_relevance: float | None = None,
        grid: int | Array | None = None,
        select: Select = None,
        transform: Custom | None = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
    ) -> None:
        if not isinstance(transform, Custom | None):
            raise ValueError("Retrieval scores are not probabilities: transform must be a Custom.")
        self.lower_is_better = bool(lower_is_better)
        self.min_relevance = checked_min_relevance(min_relevance)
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

    @property
    def score_unit(self) -> str:  # type: ignore[override]
        """The unit of the scores, through which a calibration stores ``lower_is_better``."""
        return "negated-score" if self.lower_is_better else "score"

    def remarks(self) -> dict[str, Any]:
        return super().remarks() | {"min_relevance": self.min_relevance}

    def scores(self, outputs: Sequence[Any]) -> list[Ranking]:
        """Rank each query's items by their transformed scores."""
        rankings = [Ranking.of(retrieved, self.lower_is_better) for retrieved in outputs]
        if self.transform is None:
            return rankings
        return [self._rank_transformed(ranking) for ranking in rankings]

    def steps(self, scores: list[Ranking], targets: Sequence[Any]) -> Steps:
        """Return each query's loss, which is the share of its relevant items that the set misses.

        Each relevant item that was retrieved is one step, at its score. The other relevant items
        are missed at every threshold, so their share is the floor of the loss.

        Args:
            scores: For each query, a mapping from an id as text to its ``Item``, best first.
            targets: Each query's relevant ids.
        """
        score_rows = []
        n_relevant = []
        for ranking, target in zip(self._as_rankings(scores), targets, strict=True):
            if np.isnan(ranking.scores).any():
                raise ValueError("An item's score is NaN, so the model or the file is broken.")
            relevant = self._relevant_ids(target)
            score_rows.append(ranking.scores[ranking.is_among(relevant)])
            n_relevant.append(len(relevant))
        relevant_scores, mask = _pad_arrays(score_rows)
        total = relevant_scores.new_tensor(n_relevant)
        never_retrieved = total - mask.sum(1)
        return Steps(relevant_scores, mask, total=total, floor=never_retrieved / total.clamp_min(1))

    def sets(self, scores: list[Ranking], threshold: Tensor) -> list[list[Item]]:
        thresholds = threshold_of_each(threshold, len(scores))
        pairs = zip(self._as_rankings(scores), thresholds, strict=True)
        return [ranking.down_to(lowest_score) for ranking, lowest_score in pairs]

    def size_steps(self, scores: list[Ranking]) -> Steps:
        rows = [ranking.scores for ranking in self._as_rankings(scores)]
        return Steps(*_pad_arrays(rows), total=1)

    def misses(
        self, scores: Any, targets: Any, steps: Steps, threshold: Tensor
    ) -> tuple[Tensor, Tensor]:
        return misses_of_all_classes(steps, threshold)

    def true_sizes(self, scores: list[Ranking], targets: Sequence[Any]) -> Tensor:
        return torch.tensor([len(self._relevant_ids(target)) for target in targets])

    def is_example(self, item: Any) -> bool:
        """Say whether ``item`` is one query, alone or with its passages."""
        return isinstance(item, str) or super().is_example(item)

    def sums(self, scores: list[Ranking], targets: Sequence[Any]) -> dict[str, Tensor]:
        """Count the queries that show the scores' direction, and those that have several grades."""
        votes = OrderVotes.of(self._as_rankings(scores), map(self._relevant_ids, targets))
        n_graded = sum(map(_has_several_grades, targets))
        return {"_order_votes": torch.tensor(votes), "_n_graded": torch.tensor(n_graded)}

    def doubt(self, facts: dict[str, Any]) -> str | None:
        doubts = []
        if OrderVotes(*facts.get("_order_votes", (0, 0))).look_reversed:
            doubts.append(self._reversed_warning())
        if facts.get("_n_graded") and self.min_relevance is None:
            doubts.append(
                "The targets have several grades of relevance, and every grade above 0 counts. "
                f"Choose the lowest that counts with {option('min_relevance')}."
            )
        return " ".join(doubts) or None

    def why_floor(self, floor: float) -> str:
        if floor > _SUSPICIOUS_FLOOR:
            return "Hardly any relevant item was retrieved: are the ids, and the queries, the same?"
        return (
            f"On average, {floor:.1%} of a query's relevant items were never retrieved. Retrieve "
            "more for each query."
        )

    def baseline(self) -> Baseline:
        transform = _LOWEST_ONLY if self.lower_is_better else TOP_ONLY
        return Baseline("the top item alone", threshold=0.5, transform=transform)

    def picture(self, sets: list[list[Item]], target: Any, class_names: object) -> str:
        kept = [id_as_text(item.id) for item in sets[0]]
        return items_html(kept, self._relevant_ids(target), self.size_in_words(len(kept)))

    def _rank_transformed(self, ranking: Ranking) -> Ranking:
        if not ranking:
            return ranking
        values = torch.from_numpy(ranking.users_values())[None]
        return ranking.with_values(self.transformed(values)[0].numpy(force=True))

    def _as_rankings(self, scores: Iterable[Mapping[str, Item]]) -> list[Ranking]:
        """Rank any plain dicts of items, which a subclass's :meth:`scores` may return."""
        rankings = []
        for items in scores:
            if not isinstance(items, Ranking):
                items = Ranking.of(items.values(), self.lower_is_better)
            rankings.append(items)
        return rankings

    def _relevant_ids(self, target: Any) -> dict[str, None]:
        """Return a query's relevant ids as text, in a dict that serves as an ordered set.

        ``target`` is one id, several ids, or a mapping from id to grade.
        """
        if hasattr(target, "tolist"):
            target = target.tolist()
        if target is None:
            raise ValueError("A query's relevant ids are None. Pass [] for a query that has none.")
        if isinstance(target, Mapping):
            ids = [key for key, grade in target.items() if is_relevant(grade, self.min_relevance)]
        elif isinstance(target, str | int):
            ids = [target]
        else:
            ids = target
        return dict.fromkeys(map(id_as_text, ids))

    def _reversed_warning(self) -> str:
        flag = option("lower_is_better", True)
        if self.lower_is_better:
            return (
                "In most queries, the relevant items have higher scores than the others. If higher "
                f"is better, leave out {flag}."
            )
        return (
            "In most queries, the relevant items have lower scores than the others. If these are "
            f"distances or ranks, pass {flag}."
        )


def checked_min_relevance(value: object) -> float | None:
    """Return the option as a float, which a calibration can store, or refuse it."""
    if value is None:
        return None
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{option('min_relevance')} must be a grade, such as 2; got {value!r}.")
    return float(value)


def is_relevant(grade: Any, min_relevance: float | None) -> Any:
    """Say whether a grade counts, or which of an array of grades do."""
    return grade > 0 if min_relevance is None else grade >= min_relevance


def _has_several_grades(target: Any) -> bool:
    if not isinstance(target, Mapping):
        return False
    return len({float(grade) for grade in target.values() if grade > 0}) > 1


def _pad_arrays(rows: Sequence[np.ndarray]) -> tuple[Tensor, Tensor]:
    """Return arrays of unequal length as a float64 matrix, and the mask of its real entries."""
    lengths = np.array([len(row) for row in rows], dtype=np.int64)
    mask = np.arange(lengths.max(initial=1)) < lengths[:, None]
    values = np.zeros(mask.shape)
    if rows:
        values[mask] = np.concatenate(rows)
    return torch.from_numpy(values), torch.from_numpy(mask)


def _lowest_only(values: Tensor) -> Tensor:
    return 1 - TOP_ONLY(-values)


# Gives the lowest of a query's values the distance 0, and the others 1.
_LOWEST_ONLY = Custom(_lowest_only, label="lowest")
