"""Which row of labels belongs to each row of scores."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..formats.images import stem_of
from ..formats.sheets import Sheet
from ..formats.text import FileError, listed, log_inferred, warn_ambiguous
from ..maps.pairing import first_group, pattern_of
from .table import Table, counts, telling


class Match(NamedTuple):
    """Rows of the scores, and the labels' for them: −1 for an example that has none."""

    scores: np.ndarray
    labels: np.ndarray


# Whether the scores fit the labels clearly better under the first match than under the second.
Better = Callable[[Match, Match], bool]


def match_rows(scores: Table, labels: Table, how: str | None, better: Better) -> Match:
    """``how`` is the option ``--pair-by``."""
    if how == "position":
        return _by_position(scores, labels)
    mine, theirs = _keys(scores, labels, how)
    n = len(scores.values)
    if how is not None:
        if theirs is None or (mine is None and not all(map(str.isdecimal, theirs))):
            table = labels if theirs is None else scores
            raise FileError(f"{table.source}: has no ids to pair by. Name them with --id-column.")
        return _by_id(scores, labels, mine or list(map(str, range(n))), theirs, spare=True)

    # pandas writes an index whether it means anything or not.
    numbered = [ids is None or counts(ids) for ids in (mine, theirs)]
    other = (theirs if numbered[0] else mine) or []
    is_index = numbered[0] != numbered[1] and all(map(str.isdecimal, other))
    if is_index and len(labels.values) == n and counts(sorted(other, key=int)):
        return _shuffled_index(scores, labels, mine, theirs, better)
    if mine and theirs and not all(numbered):
        fresh = (
            is_index and len(labels.values) == n and _has_index(labels if numbered[1] else scores)
        )
        if not fresh and (set(mine) & set(theirs) or not any(numbered)):
            return _by_id(scores, labels, mine, theirs, spare=False)
    found = _by_position(scores, labels)
    for table, plain in zip((scores, labels), numbered, strict=True):
        if not plain and is_index and _has_index(table):
            log_inferred(
                f"Only {table.source} kept its pandas index, so rows were matched by position."
            )
        elif not plain:
            warn_ambiguous(
                f"Only {table.source} has ids, so rows were matched by position. Confirm that with "
                "--pair-by position."
            )
    return found


def _keys(
    scores: Table, labels: Table, how: str | None
) -> tuple[list[str] | None, list[str] | None]:
    """The column of each side, in the way of writing it, under which most rows match."""
    forms: list[Callable[[str], str]] = [str, _stem, lambda key: _stem(key).rpartition("/")[2]]
    if pattern := pattern_of(how):
        forms = [first_group(pattern)]
    best, found = (0, (False, False, False)), (scores.ids, labels.ids)
    for form in forms:
        sides = [
            [ids for key in table.keys if len(set(ids := list(map(form, key)))) == len(set(key))]
            for table in (scores, labels)
        ]
        for a, b in ((a, b) for a in sides[0] for b in sides[1] if not (counts(a) and counts(b))):
            rank = len(set(a) & set(b)), telling(a)
            # Row numbers meet by chance, so they never outrank the ids that either side has.
            if (
                rank[0]
                and rank > best
                and (set(a) == set(b) or not (_beaten(a, scores) or _beaten(b, labels)))
            ):
                best, found = rank, (a, b)
        if best[0] == len(scores.values):
            break
    return found


def _beaten(ids: list[str], table: Table) -> bool:
    own, best = telling(ids), telling(table.ids or ids)
    return own[0] < best[0] or (not own[1] and best[1] and best[0])


def _stem(key: str) -> str:
    return stem_of(key.replace("\\", "/")).casefold()


def _has_index(table: Table) -> bool:
    name = table.sheet.header[0].lower() if table.sheet and table.sheet.header else "?"
    return name in ("", "unnamed: 0", "index")


def _shuffled_index(
    scores: Table, labels: Table, mine: list[str] | None, theirs: list[str] | None, better: Better
) -> Match:
    """One side's row numbers are shuffled. They name the other's rows, or are only left over."""
    rows = np.arange(len(scores.values))
    places = [rows if ids is None else np.argsort(list(map(int, ids))) for ids in (mine, theirs)]
    by_id, in_step = Match(rows, places[1][np.argsort(places[0])]), Match(rows, rows)
    shuffled, counting = (labels, scores) if mine is None or counts(mine) else (scores, labels)
    told = f"{shuffled.source} has its row numbers shuffled, and {counting.source} has not"
    ways = "--pair-by position takes the rows as they stand, and --pair-by name by their numbers."
    if better(in_step, by_id):
        warn_ambiguous(
            f"{told}. Rows were matched by position, which fits the scores far better. {ways}"
        )
        return in_step
    if mine and theirs and (better(by_id, in_step) or not _has_index(counting)):
        log_inferred(f"{told}. Rows were matched by their numbers.")
    elif (mine and theirs) or better(by_id, in_step):
        warn_ambiguous(f"{told}. Rows were matched by their numbers. {ways}")
    else:
        raise FileError(f"{told}, so say which holds: {ways}")
    return by_id


def _by_id(
    scores: Table, labels: Table, mine: list[str], theirs: list[str], *, spare: bool
) -> Match:
    wanted = set(mine)
    for table, ids in ((scores, mine), (labels, theirs)):
        if twice := [key for key, times in Counter(ids).items() if times > 1 and key in wanted]:
            raise FileError(
                f"{table.source}: the ids {listed(twice)} are repeated. Name another --id-column, "
                f"or keep some rows{_example(table.sheet, len(wanted))}."
            )
    place = {key: i for i, key in enumerate(theirs)}
    found = Match(np.arange(len(mine)), np.array([place.get(key, -1) for key in mine]))
    missing, extra = sorted(wanted - place.keys()), sorted(place.keys() - wanted)
    if missing and _is_filtered(labels) and not extra:
        return Match(*(side[found.labels >= 0] for side in found))
    if extra and not missing and not spare and not _is_filtered(scores):
        split = next(
            (told for told, rows in _splits(labels.sheet) if {theirs[i] for i in rows} == wanted),
            None,
        )
        if split is None:
            raise FileError(
                f"These ids are in only one of {scores.source} and {labels.source}: "
                f"{listed(extra)}. To leave out labels that have no scores, pass --pair-by name."
            )
        log_inferred(f"In {labels.source}, the scores are those of the rows with {split}.")
    elif missing and labels.is_long and len(missing) < len(mine) and (spare or not extra):
        warn_ambiguous(
            f"{labels.source} has no row for {len(missing)} examples, which then have no label."
        )
    elif missing:
        raise FileError(
            f"These ids are in only one of {scores.source} and {labels.source}: "
            f"{listed(sorted(missing + extra))}. If those are not the ids, pass --id-column, or "
            "--pair-by with position or pattern:REGEX."
        )
    elif extra:
        log_inferred(f"In {labels.source}, {len(extra)} examples have no scores and were left out.")
    return found


def _by_position(scores: Table, labels: Table) -> Match:
    sizes = len(scores.values), len(labels.values)
    rows = [np.arange(size) for size in sizes]
    for k, table in enumerate((scores, labels)):
        if (
            sizes[0] != sizes[1]
            and table.sheet
            and _is_filtered(table)
            and table.sheet.total == sizes[1 - k]
        ):
            rows[1 - k] = table.sheet.kept  # the filter holds for the other side too
    if len(rows[0]) != len(rows[1]):
        longer = scores if sizes[0] > sizes[1] else labels
        way = f" Keep some rows{_example(longer.sheet, min(sizes))}." * bool(
            longer.sheet and longer.sheet.header
        )
        raise FileError(
            f"{scores.source} has {sizes[0]} rows, but {labels.source} has {sizes[1]}.{way}"
        )
    return Match(*rows)


def _is_filtered(table: Table) -> bool:
    return table.sheet is not None and table.sheet.is_filtered


def _splits(sheet: Sheet | None) -> Iterator[tuple[str, list[int]]]:
    """Each ``column=value`` that may name a split, and its rows."""
    for j, name in enumerate((sheet and sheet.header) or ()):
        assert sheet is not None
        if name and (sheet.is_text(j) or "fold" in name.lower() or "split" in name.lower()):
            cells = sheet.text(j)
            for value in sorted(values) if 1 < len(values := set(cells)) <= 20 else ():
                yield f"{name}={value}", [i for i, cell in enumerate(cells) if cell == value]


def _example(sheet: Sheet | None, n: int) -> str:
    fitting = [told for told, rows in _splits(sheet) if len(rows) == n]
    return f", as in --where {' or '.join(fitting[:3]) or 'COLUMN=VALUE'}"
