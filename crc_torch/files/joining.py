"""Joining the scores and the labels of queries, documents and images by their ids."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from decimal import Decimal

from .formats.messages import FileError, list_some, log_inferred, warn_ambiguous
from .request import Request

# A model may find nothing for a few examples. If more than this share have no scores, the model
# was perhaps never run on them, which earns a warning.
_PLAUSIBLE_UNSCORED_SHARE = 0.1
# An exponent needs its sign, as in R's 1e+05, since 12e3 is more likely a piece of a hash.
_NUMBER = re.compile(r"\s*[+-]?\d+(\.\d*)?([eE][+-]\d{1,3})?\s*", re.ASCII)


def id_value(name: str) -> Decimal | str:
    """Return what is the same in every spelling of an id: its number, or else its normal form.

    A number is exact, since ids may differ only beyond the digits of a float.
    """
    if _NUMBER.fullmatch(name):
        return Decimal(name)
    return unicodedata.normalize("NFC", name)


def matching_rows(
    request: Request, ids: list[str] | None, n: int, label_ids: list[str] | None, n_labels: int
) -> list[int]:
    """Return the row of the labels for each of n examples: by id if both files have ids."""
    if ids is None or label_ids is None or request.pair_by == "position":
        if n != n_labels:
            raise FileError(
                f"{request.scores} has {n} examples, but {request.labels or 'another part of it'} "
                f"has {n_labels}."
            )
        return list(range(n))
    row_of_id = {id_value(label_id): row for row, label_id in enumerate(label_ids)}
    unlabelled = [name for name in ids if id_value(name) not in row_of_id]
    if unlabelled or len(row_of_id) < n_labels:
        problem = f"lacks the ids {list_some(unlabelled)}" if unlabelled else "repeats an id"
        raise FileError(
            f"{request.labels}: {problem}. If the examples are in step, pass --pair-by position."
        )
    return [row_of_id[id_value(name)] for name in ids]


def match_numeric_ids(score_ids: Iterable[str], label_ids: Iterable[str]) -> dict[str, str]:
    """Map each label id to the score id that is the same number or text, if there is just one.

    Programs write one number, or one accent, in different ways. A file that has two spellings of
    an id means two things by them, so neither is matched.

    >>> match_numeric_ids(["7", "8", "9"], ["007", "8.0", "x", "09", "9.0"])
    {'007': '7', '8.0': '8'}
    """
    score_id_of = _only_spellings(score_ids)
    label_id_of = _only_spellings(label_ids)
    return {name: score_id_of[value] for value, name in label_id_of.items() if value in score_id_of}


def _only_spellings(ids: Iterable[str]) -> dict[Decimal | str, str]:
    """Map each :func:`id_value` that just one of the ``ids`` has to that id."""
    value_of = {name: id_value(name) for name in ids}
    n_spellings = Counter(value_of.values())
    return {value: name for name, value in value_of.items() if n_spellings[value] == 1}


def warn_of_no_results(request: Request, n_examples: int, plural: str) -> None:
    """Warn that the model has found nothing at all, which is a loss and not bad input."""
    if not n_examples:
        raise FileError(f"{request.labels}: holds no {plural}.")
    warn_ambiguous(
        f"{request.scores} holds no results, so all {n_examples} {plural} miss everything."
    )


def join_examples(
    score_ids: Collection[str], label_ids: Collection[str], request: Request, plural: str
) -> dict[str, str]:
    """Return ``{score id: label id}`` for each labelled example, in the order of the labels.

    An example that has no scores is keyed by its label id. Its prediction set will be empty and
    miss everything, unless ``--pair-by name`` leaves the example out.

    Args:
        plural: What messages call the examples, such as "queries".
    """
    if request.pair_by not in (None, "name"):
        raise ValueError(f"The task {request.task} pairs by ids, so --pair-by can only be name.")
    if not score_ids:
        warn_of_no_results(request, len(label_ids), plural)
        return {label_id: label_id for label_id in label_ids}

    unmatched = [score_id for score_id in score_ids if score_id not in label_ids]
    numeric_matches = match_numeric_ids(unmatched, label_ids)
    examples = {}
    for label_id in label_ids:
        score_id = label_id if label_id in score_ids else numeric_matches.get(label_id, label_id)
        examples[score_id] = label_id

    unscored = [score_id for score_id in examples if score_id not in score_ids]
    if len(unscored) == len(examples):
        raise FileError(
            f"{request.scores} and {request.labels} share none of their {plural}: their ids are "
            f"{list_some(list(score_ids), 3)} and {list_some(unscored, 3)}."
        )
    if request.pair_by == "name":
        if unscored:
            log_inferred(
                f"{len(unscored)} {plural} are not in {request.scores}, and were left out."
            )
        return {score_id: examples[score_id] for score_id in examples if score_id in score_ids}
    if unscored:
        message = (
            f"{len(unscored)} of {len(examples)} {plural} are not in {request.scores}, so nothing "
            "counts as found in them."
        )
        if len(unscored) > _PLAUSIBLE_UNSCORED_SHARE * len(examples):
            warn_ambiguous(
                f"{message} If the model never saw them, leave them out with --pair-by name."
            )
        else:
            log_inferred(message)
    return examples
