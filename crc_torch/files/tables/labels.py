"""The labels of class scores: matched to the scores, and given a meaning."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...calibration.alignment import fits, is_better
from ..formats.arrays import is_array, read_array
from ..formats.sheets import Sheet
from ..formats.text import FileError, listed, log_inferred, naming, warn_ambiguous
from ..read_options import VOID
from ..request import Request
from .label_cells import numeric_map
from .label_columns import Found, Known, find_labels
from .matching import Match, match_rows
from .table import Table, are_positions, counting_order, is_named

_FROM_ONE = "1..=0.."
_SAMPLE = 240


class Truth(NamedTuple):
    """``values`` are the labels of the scores' ``rows``, as (n, K) marks or (n,) class indices."""

    rows: np.ndarray
    values: np.ndarray
    void: int | None
    names: Sequence[str] | None  # of the classes, as the labels give them
    inferred: dict[str, Any]
    sheet: Sheet | None


def read_truth(scores: Table, known: Known, request: Request, *, single: bool) -> Truth:
    """With ``single``, each example has one class."""
    spec, k = str(request.labels), scores.values.shape[1]
    found = (
        Found(Table(spec, read_array(spec)))
        if is_array(spec)
        else find_labels(scores, known, request, single=single)
    )
    table, numbers, names = found if found.numbers is not None else _shaped(found, scores, single)

    def marks(rows: np.ndarray, channels: list[int] | None) -> np.ndarray:
        """(rows, K), with ``channels`` for the table's numbers."""
        values = np.asarray(table.values)[rows]
        if channels is None:
            return values
        values = values[:, None] == np.arange(len(channels)) if values.ndim == 1 else values
        found = np.zeros((len(rows), k), np.float32)
        for j, channel in enumerate(channels):
            if 0 <= channel < k:
                found[:, channel] = np.where(found[:, channel] == 1, 1, values[:, j])
        return found * (rows >= 0)[:, None]

    def fit(match: Match, channels: list[int] | None) -> np.ndarray:
        some = np.linspace(0, len(match.scores) - 1, min(_SAMPLE, len(match.scores))).astype(int)
        return fits(
            np.asarray(scores.values[match.scores[some]]), marks(match.labels[some], channels) > 0
        )

    def better(a: Match, b: Match) -> bool:
        shifts = [None] if numbers is None else [[x - first for x in numbers] for first in (0, 1)]
        return any(is_better(fit(a, channels), fit(b, channels)) for channels in shifts)

    match, channels = match_rows(scores, table, request.pair_by, better), numbers
    inferred: dict[str, Any] = {}
    if numbers is not None and names is None:
        with naming(spec):
            channels, inferred = _channels(numbers, known, k, request, partial(fit, match), single)
    if single and table.values.ndim == 1 and channels is not None:
        values = np.array(channels)[table.values[match.labels]]
        return Truth(match.scores, values, None, names, inferred, table.sheet)
    values = marks(match.labels, channels)
    if single:
        for i in np.flatnonzero(((values != 0) & (values == values)).sum(1) != 1)[:1]:
            raise FileError(f"{spec}: must give one class for each example, and row {i} does not.")
        return Truth(match.scores, (values > 0).argmax(1), None, names, inferred, table.sheet)
    return Truth(match.scores, *_meant(spec, values, request), names, inferred, table.sheet)


def _shaped(found: Found, scores: Table, single: bool) -> Found:
    """Numbers as (n, K) marks, or as (n,) places among the class numbers that occur."""
    table, k = _without_counting_header(found.table, len(scores.values)), scores.values.shape[1]
    _check_whole(table)
    is_column = table.values.shape[1:] in ((), (1,))
    if table.values.shape[1:] == (k,) or (is_column and k == 1):
        return found._replace(table=replace(table, values=table.values.reshape(-1, k)))
    if not is_column or (table.sheet is None and not single):
        raise FileError(
            f"{table.source}: has shape {table.values.shape}, but the scores have {k} classes."
            + " Name the labels with --label-columns." * bool(table.columns)
        )
    used, places = np.unique(table.values.ravel(), return_inverse=True)
    return Found(replace(table, values=places), [int(value) for value in used])


def _channels(
    numbers: list[int],
    known: Known,
    k: int,
    request: Request,
    fit: Callable[[list[int]], np.ndarray],
    single: bool,
) -> tuple[list[int], dict[str, Any]]:
    """The class of each of the ascending ``numbers``, and the option that says so if inferred."""
    inferred, shifted = {}, [value - 1 for value in numbers]
    if mapped := numeric_map(request.label_map):
        numbers = mapped.numbers(np.array(numbers), none=VOID).tolist()
    elif (by_id := _from_numeric_ids(numbers, known, request, single)) is not None:
        return by_id, {}
    elif numbers and numbers[0] > 0 and numbers[-1] <= k:
        told = f"The labels were read as counting from 1 (--label-map {_FROM_ONE})"
        if numbers[-1] == k or is_better(fit(shifted), fit(numbers)):
            numbers, inferred = shifted, {"label_map": _FROM_ONE}
            if shifted[-1] == k - 1:
                log_inferred(f"{told}.")
            else:
                warn_ambiguous(
                    f"{told}, which fits the scores best. Confirm it, or pass --label-map 0=0."
                )
        elif not is_better(fit(numbers), fit(shifted)) and not is_array(str(request.labels)):
            warn_ambiguous(
                "No label is 0, but the labels were read as counting from 0. Confirm that with "
                f"--label-map 0=0, or pass --label-map {_FROM_ONE}"
            )
    if odd := [value for value in numbers if not 0 <= value < k and (value != VOID or single)]:
        raise ValueError(
            f"the label {listed(odd, 5)} is out of range 0 to {k - 1}. Give labels their classes "
            f"with --label-map, as in {odd[0]}=0 or {_FROM_ONE}"
        )
    return numbers, inferred


def _from_numeric_ids(
    numbers: list[int], known: Known, request: Request, single: bool
) -> list[int] | None:
    """Where the classes' own ids are numbers, a label may be an id or a position."""
    for ids in () if is_array(str(request.labels)) else known:
        if not (is_named(ids) and all(map(str.isdecimal, ids))):
            continue
        place = {int(key): k for k, key in enumerate(ids)}
        if numbers and set(numbers) <= place.keys():
            if numbers[-1] < len(ids) and not (
                are_positions(ids) or (counting_order(ids) and not single)
            ):
                raise ValueError(
                    "its numbers may be class ids or column positions, which differ. Pass "
                    "--label-map 0=0 for positions, or use names."
                )
            return [place[value] for value in numbers]
    return None


def _meant(source: str, values: np.ndarray, request: Request) -> tuple[np.ndarray, int | None]:
    """Marks with their blanks and −1 read, and the label of those that are unknown."""
    void = request.ignore_index
    if values.dtype.kind not in "if":
        return values, void
    blank, unsure = values != values, values == -1
    meanings = {"blank": request.blank or "absent", "minus_one": request.minus_one}
    if blank.any() and request.blank is None:
        log_inferred(f"In {source}, an empty cell was read as absent (--blank absent).")
    if request.minus_one is None and void != -1 and unsure.any():
        if (values == 0).any() or blank.any():
            raise FileError(
                f"{source}: holds -1 beside 0 and 1. Say what it means: --minus-one unknown (which "
                "is --ignore-index -1), absent or present."
            )
        log_inferred(f"In {source}, the labels are -1 and 1, so -1 was read as absent.")
        meanings["minus_one"] = "absent"
    if void is None and "unknown" in meanings.values():
        void = VOID
    for marked, meaning in zip((blank, unsure), meanings.values(), strict=True):
        if meaning is not None and marked.any():
            values = np.where(
                marked, {"absent": 0, "present": 1, "unknown": void or 0}[meaning], values
            )
    return values, void


def _without_counting_header(table: Table, n: int) -> Table:
    """pandas' header "0,1" looks like a row of labels, until the number of rows is known."""
    values = table.values
    one_over = table.columns is None and table.sheet is not None and len(values) == n + 1
    if one_over and table.ids is None and np.array_equal(values[0], np.arange(values.shape[1])):
        return replace(
            table, values=values[1:], sheet=table.sheet and table.sheet.only(np.arange(n + 1) > 0)
        )
    return table


def _check_whole(table: Table) -> None:
    values = table.values
    if values.dtype.kind != "f":
        return
    odd = (values != values.round()) | np.isinf(values)
    if (
        found := values[
            odd & ~np.isnan(values) if table.sheet and values.shape[1:] != (1,) else odd
        ]
    ).size:
        raise FileError(
            f"{table.source}: holds {found[0]:g}, and labels are whole numbers. Are --scores and "
            "--labels swapped?"
            + " If one file holds both, pass --score-columns."
            * bool(table.columns)
        )
