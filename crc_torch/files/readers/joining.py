"""Joining queries, documents and images by their ids."""

from collections.abc import Collection, Iterable

from ..formats.cells import number
from ..formats.text import FileError, listed, log_inferred, warn_ambiguous
from ..request import Request


def by_number(mine: Iterable[str], theirs: Iterable[str]) -> dict[str, str]:
    """From their ids to mine of the same number: 007 and 7.0 may be a 7 from another program."""
    values = {number(key): key for key in mine if number(key) is not None}
    return {key: values[number(key)] for key in theirs if number(key) in values}


def common_ids(
    scores: Collection[str], labels: Collection[str], request: Request, kind: str
) -> dict[str, str]:
    """The labelled examples, each by its id among the scores and its id among the labels.

    One that has no scores keeps its own, and stays unless ``--pair-by name`` leaves it out.
    """
    if request.pair_by not in (None, "name"):
        raise ValueError(f"The task {request.task} pairs by ids, so --pair-by can only be name.")
    renamed = by_number([key for key in scores if key not in labels], labels)
    found = {key if key in scores else renamed.get(key, key): key for key in labels}
    absent = [key for key in found if key not in scores]
    if len(absent) == len(found):
        raise FileError(
            f"{request.scores} and {request.labels} share none of their {kind}: their ids are "
            f"{listed(list(scores), 3) or 'none'} and {listed(absent, 3)}."
        )
    if request.pair_by == "name":
        return {key: theirs for key, theirs in found.items() if key in scores}
    if absent:
        told = (
            f"{len(absent)} of {len(found)} {kind} are not in {request.scores}, and miss everything"
        )
        if len(absent) > 0.1 * len(found):
            warn_ambiguous(
                f"{told}. If the model never saw them, leave them out with --pair-by name."
            )
        else:
            log_inferred(f"{told}.")
    return found
