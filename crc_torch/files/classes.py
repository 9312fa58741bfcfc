"""Class scores with their labels, matched by id and class name wherever the files have them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .arrays import as_scores, is_array
from .stored import Stored
from .survey import Survey
from .tables import (
    Row,
    Table,
    counts,
    is_id_name,
    number,
    numeric,
    read_rows,
    read_table,
    telling,
    without_counting_header,
    without_remarks,
)
from .text import FileError, listed, note


class StoredClasses(Stored):
    """(N, K) scores, with (N, K) binary labels or, if ``single``, (N,) class indices.

    ``known`` holds the ways to name the classes, each a list in the model's order.
    """

    batch_size = 4096

    def __init__(
        self, scores: str, labels: str | None, *, single: bool, known: Sequence[Sequence[str]] = ()
    ) -> None:
        table = read_table(scores)
        if table.values.ndim != 2 or (single and table.values.shape[1] == 1):
            raise FileError(
                f"{scores}: has shape {table.values.shape}, and not (examples, classes). Are "
                "--scores and --labels swapped?"
            )
        n, k = table.values.shape
        names = [list(option) for option in known]
        if names and len(names[0]) != k:
            raise FileError(f"{scores}: has {k} classes, but {len(names[0])} are expected.")
        table = _in_class_order(table, names)
        self._scores, self.where = table.values, scores
        self.survey = Survey.of(
            (f"{scores}, from row {i}" if i else scores, as_scores(table.values[i : i + 2**14]))
            for i in range(0, n, 2**14)
        )
        self.names = table.ids or [str(i) for i in range(n)]
        names = names or ([table.columns] if table.columns and _named(table.columns) else [])

        self._labels = None
        if labels is not None:
            truth = without_counting_header(_read_labels(labels, names), n)
            wide = truth.values.ndim == 2 and truth.values.shape[1] == k
            if wide:
                truth = _in_class_order(truth, names or ([table.columns] if table.columns else []))
                names = names or (
                    [truth.columns] if truth.columns and _named(truth.columns) else []
                )
            values = np.array(truth.values)[_row_order(table, truth)]
            if single and not wide and not is_array(labels):
                values = _from_numeric_ids(labels, values, names)
            self._labels = _indices(labels, values, k) if single else _binary(labels, values, k)
            self.where += f" and {labels}"
        self.class_names = names[0] if names else None

    def read(self, rows: slice) -> tuple[np.ndarray, np.ndarray | None]:
        scores = self.survey.settle(as_scores(self._scores[rows]))
        return scores, None if self._labels is None else self._labels[rows]


def _named(columns: list[str]) -> bool:
    """Whether a header says more than each column's position."""
    positions = range(len(columns))
    return columns not in (
        [str(j) for j in positions],
        [f"V{j + 1}" for j in positions],
    )  # pandas, R


def _in_class_order(table: Table, known: list[list[str]]) -> Table:
    if not table.columns or not known or (table.columns[0] == "V1" and not _named(table.columns)):
        return table
    for names in [*known, [str(j) for j in range(len(table.columns))]]:
        if table.columns == names:
            return table
        mine, theirs = ([name.casefold() for name in side] for side in (table.columns, names))
        if sorted(mine) == sorted(theirs) and len(set(mine)) == len(mine):
            place = {name: j for j, name in enumerate(mine)}
            return replace(table, values=table.values[:, [place[x] for x in theirs]], columns=names)
    if not _named(known[0]):
        return table
    strange = [name for name in table.columns if name not in known[0]] or ["a repeated name"]
    raise FileError(
        f"{table.source}: its columns {listed(strange, 5)} are not among the classes "
        f"{listed(known[0], 5)}. Give them the same names, or remove one header."
    )


def _row_order(scores: Table, labels: Table) -> list[int] | slice:
    """Where each scored example's labels are."""
    shared = [(a, b) for a in scores.keys for b in labels.keys if set(a) == set(b)]
    shared = [(a, b) for a, b in shared if not (counts(a) and counts(b))]
    mine, theirs = max(shared, key=lambda both: telling(both[0]), default=(scores.ids, labels.ids))
    if mine and theirs and not (counts(mine) and counts(theirs)):
        for table, ids in ((scores, mine), (labels, theirs)):
            if twice := [key for key, times in Counter(ids).items() if times > 1]:
                raise FileError(f"{table.source}: the ids {listed(twice)} are repeated.")
        place = {key: i for i, key in enumerate(theirs)}
        if shared:
            return [place[key] for key in mine]
        if place.keys() & set(mine) or not (counts(mine) or counts(theirs)):
            odd = sorted(place.keys() ^ set(mine))
            raise FileError(
                f"These ids are in only one of {scores.source} and {labels.source}: {listed(odd)}."
            )
    if len(scores.values) != len(labels.values):
        raise FileError(
            f"{scores.source} has {len(scores.values)} rows, but {labels.source} has "
            f"{len(labels.values)}."
        )
    for table in (scores, labels):
        if table.ids and not counts(table.ids):
            if counts(sorted(table.ids, key=lambda key: (len(key), key))):
                raise FileError(
                    f"{table.source}: its row numbers are shuffled, and the other file has none to "
                    "match them with. Sort it, or give both files ids."
                )
            note(f"Only {table.source} has ids, so rows were matched by position.")
    return slice(None)


def _read_labels(spec: str, known: list[list[str]]) -> Table:
    if is_array(spec):
        return read_table(spec)
    rows = read_rows(Path(spec))
    lookup: dict[str, set[int]] = {}
    for names in known:
        for k, name in enumerate(names):
            # "tench, Tinca tinca" is also known as "tench".
            for form in {name, name.partition(",")[0]} if number(name) is None else ():
                lookup.setdefault(form.casefold(), set()).add(k)
    if all(len(row.cells) == 1 for row in rows) and _classes_in(rows[-1].cells[0], lookup) is None:
        spaced = [Row(row.line, row.cells[0].split(maxsplit=1)) for row in rows]  # "a.jpg cat"
        rows = spaced if _classes_in(spaced[-1].cells[-1], lookup) else rows
    if sum(any(_classes_in(cell, lookup) for cell in row.cells) for row in rows[:200]) > 1:
        return _labels_by_name(spec, _id_then_labels(spec, rows, lookup), lookup, len(known[0]))
    try:
        return numeric(spec, rows)
    except FileError as error:
        hint = " Class names as labels need a header on the scores, or --classes." * (not known)
        raise FileError(f"{error}{hint}") from None


def _classes_in(cell: str, lookup: dict[str, set[int]]) -> list[str] | None:
    """The known names that make up ``cell``; None if any part is unknown."""
    cell = cell.casefold()
    for parts in ([cell], re.split("[;|]", cell), re.split("[;|,]", cell), cell.split()):
        names = [p if p in lookup else p.strip(" '\"[]") for p in map(str.strip, parts)]
        if all(name in lookup for name in names if name):
            return [name for name in names if name]
    return None


def _id_then_labels(source: str, rows: list[Row], lookup: dict[str, set[int]]) -> list[Row]:
    """Under a header, the ids may follow the labels, and so may remarks."""
    header = rows[0].cells
    if any(len(row.cells) != len(header) for row in rows) or any(
        _classes_in(name, lookup) for name in header
    ):
        return rows
    columns = list(zip(*(row.cells for row in rows[1:]), strict=True))
    named = [any(_classes_in(cell, lookup) for cell in column) for column in columns]
    first = named.index(True)
    others = [j for j in range(first, len(header)) if any(columns[j]) and not named[j]]
    ids = list(range(first)) or [j for j in others if is_id_name(header[j])][:1]
    rest = [j for j in range(len(header)) if j not in ids]
    order = ids + without_remarks(source, header, rest, [j for j in others if j not in ids])
    return [Row(row.line, [row.cells[j] for j in order]) for row in rows]


def _labels_by_name(source: str, rows: list[Row], lookup: dict[str, set[int]], k: int) -> Table:
    """Rows of an optional id and then class names. Rows that share an id are one example."""

    def share_unknown(j: int) -> float:
        cells = [row.cells[j] for row in rows if len(row.cells) > j]
        return sum(_classes_in(cell, lookup) is None for cell in cells) / max(len(cells), 1)

    first = next(j for j in range(3) if j == 2 or share_unknown(j) <= 0.5)
    # A title and a header come before the first known name.
    start = next(i for i, row in enumerate(rows) if any(_classes_in(c, lookup) for c in row.cells))
    while start and first and len(cells := rows[start - 1].cells) > first:
        is_title = start == 1 and " " in cells[0] and " " not in rows[start].cells[0]
        if is_title or any(_classes_in(cell, lookup) is None for cell in cells[first:]):
            break
        start -= 1  # an example with no label
    examples: dict[str, np.ndarray] = {}
    for row in rows[start:]:
        key = row.cells[first - 1] if 0 < first <= len(row.cells) else str(row.line)
        marks = examples.setdefault(key, np.zeros(k, dtype=bool))
        for cell in row.cells[first:]:
            names = _classes_in(cell, lookup)
            if names is None or any(len(lookup[name]) > 1 for name in names):
                problem = "is not a known class" if names is None else "names more than one class"
                raise FileError(f"{source}, line {row.line}: {cell!r:.60} {problem}.")
            marks[[min(lookup[name]) for name in names]] = True
    return Table(source, np.stack(list(examples.values())), [list(examples)] if first else [])


def _from_numeric_ids(source: str, values: np.ndarray, known: list[list[str]]) -> np.ndarray:
    """Where the classes' own ids are numbers, a label may be an id or a position."""
    for ids in known:
        if not (_named(ids) and all(map(str.isdecimal, ids))):
            continue
        place = {int(key): k for k, key in enumerate(ids)}
        if set(values.ravel().tolist()) <= place.keys():
            if values.max() < len(ids):
                raise FileError(
                    f"{source}: its numbers may be class ids or column positions, which differ. "
                    "Save positions as .npy, or use names."
                )
            return np.array([place[value] for value in values.ravel().tolist()])
    return values


def _binary(source: str, values: np.ndarray, k: int) -> np.ndarray:
    if values.shape[1:] != (k,):
        raise FileError(f"{source}: has shape {values.shape}, but the scores have {k} classes.")
    _check_whole(source, values)
    return values


def _indices(source: str, values: np.ndarray, k: int) -> np.ndarray:
    _check_whole(source, values)
    if values.shape[1:] == (k,) and ((values != 0).sum(1) == 1).all():
        return (values != 0).argmax(1)
    if values.shape[1:] not in ((), (1,)):
        raise FileError(
            f"{source}: must give one class for each example; got shape {values.shape}."
        )
    values = values.reshape(-1)
    for i in np.flatnonzero((values < 0) | (values >= k))[:1]:
        raise FileError(f"{source}: label {values[i]:g} in row {i} is out of range 0 to {k - 1}.")
    return values.astype(np.int64)


def _check_whole(source: str, values: np.ndarray) -> None:
    if values.dtype.kind == "f" and (odd := values[values != values.round()]).size:
        raise FileError(
            f"{source}: holds {odd[0]:g}, and labels are whole numbers. Are --scores and --labels "
            "swapped?"
        )
