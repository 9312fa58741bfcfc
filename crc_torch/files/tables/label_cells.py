"""Labels that are written out: class names or numbers in cells, or one in each row."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ..formats.cells import is_id_name, is_label_name, number
from ..formats.sheets import Sheet, TextTable
from ..formats.text import FileError, listed, log_inferred, warn_ambiguous
from ..label_map import LabelMap
from ..read_options import ReadOptions
from .table import Table, counts, named_id, tell_ignored

_NO_LABEL = re.compile(
    r"no[ _-]?(findings?|labels?)|none|normal|nothing|negative|healthy|n/?a|nan|-"
)
_FLAG_NAME = re.compile(
    r"(is|has)?[ _]?(confidence|value|presen(t|ce)|positive|verified|truth|gt|y|label|target|answer"
    r"|flag|relevant|relevance|status|true|exists)"
)
_FLAG_WORDS = {
    **dict.fromkeys(("present", "positive", "pos", "y", "t"), 1.0),
    **dict.fromkeys(("absent", "negative", "neg", "n", "f"), 0.0),
    **dict.fromkeys(("uncertain", "unknown", "unsure", "maybe", "?"), -1.0),
}
_NUMBERS = re.compile(r"[\[(]?\s*(?:['\"]?\d+(?:\.0?)?['\"]?(?:[\s,;|]+|(?=[\])]|$)))*[\])]?")


class Vocabulary:
    """The names that a cell may hold. ``renames`` is ``--label-map``, as in ``Normal=none``."""

    def __init__(self, known: Sequence[Sequence[str]], renames: str | None) -> None:
        self.classes: dict[str, set[int]] = {}
        for k, name in (pair for names in known for pair in enumerate(names)):
            # "tench, Tinca tinca" is also known as "tench".
            for form in {name, name.partition(",")[0]} if not name.isdecimal() else ():
                self.classes.setdefault(form.casefold(), set()).add(k)
        self._rest_is_none = False
        for entry in renames.split(",") if renames and not is_numeric_map(renames) else ():
            name, _, target = (part.strip().casefold() for part in entry.rpartition("="))
            if not name or (target != "none" and target not in self.classes):
                raise ValueError(
                    f"--label-map must give a name a known class or none; got {entry!r}."
                )
            self._rest_is_none |= name == "*"
            self.classes[name] = set() if target == "none" else self.classes[target]
        self.names_in = cache(self._names_in)

    def _names_in(self, cell: str) -> list[str] | None:
        """The known names that make up ``cell``; None if any part is unknown."""
        cell = cell.casefold()
        ways = ([cell], re.split("[;|]", cell), re.split("[;|,]", cell), cell.split())
        options = [
            [p if p in self.classes else p.strip(" '\"[](){}") for p in map(str.strip, parts)]
            for parts in ways
        ]
        for names in options:
            if all(name in self.classes for name in names if name):
                return [name for name in names if name]
        if not self._rest_is_none:
            return None
        return max(([name for name in names if name in self.classes] for names in options), key=len)

    def read(self, cell: str) -> list[int]:
        names = self.names_in(cell)
        if names is None and _NO_LABEL.fullmatch(cell.casefold()):
            log_inferred(f"{cell!r} is no class, and was read as no label.")
            return []
        if names is None:
            raise ValueError(
                f"{cell!r:.60} is not a known class. Map a name to a class or to none, as in "
                "--label-map 'kitten=cat,Normal=none', where * is any other."
            )
        if any(len(self.classes[name]) > 1 for name in names):
            raise ValueError(f"{cell!r:.60} names more than one class.")
        return [k for name in names for k in self.classes[name]]


def is_numeric_map(text: str) -> bool:
    return text != "*=none" and all(
        re.match(r"\s*(-?\d+(\.\.\d*)?|\*)=", x) for x in text.split(",")
    )


def numeric_map(text: str | None) -> LabelMap | None:
    return LabelMap(text) if text and is_numeric_map(text) else None


def sheet_of_names(table: TextTable, words: Vocabulary) -> Sheet | None:
    """The table as a sheet, if its cells hold class names."""
    if all(len(row.cells) == 1 for row in table.top) and not words.names_in(table.top[-1].cells[0]):
        spaced = TextTable(table.source, re.sub(r"(?m)^ *(\S+) +", "\\1\t", table.text), "\t")
        table = spaced if words.names_in(spaced.top[-1].cells[-1]) else table  # "a.jpg cat"
    rows = [row.cells for row in table.top]
    wide = len(rows[-1]) > 8 and sum(number(cell) is not None for cell in rows[-1]) > 8
    named = [
        [j for j, c in enumerate(cells) if words.names_in(c)]
        for cells in rows[: 12 if wide else None]
    ]
    if sum(map(bool, named)) < 2:
        return None
    start, first = (
        next(i for i, found in enumerate(named) if found),
        min(min(x) for x in named if x),
    )
    # Above the first known name lie examples with no label, and above those a header or a title.
    while start and first:
        cells = rows[start - 1]
        is_title = start == 1 and " " in cells[0] and " " not in rows[start][0]
        label = "".join(cells[first : first + 1]).casefold()
        if is_title or (label and words.names_in(label) is None and not _NO_LABEL.fullmatch(label)):
            break
        if start == 1 and (is_label_name(label) or is_id_name(cells[0])):
            break
        start -= 1
    heads = [i for i in range(start) if len(rows[i]) > first and rows[i][first]]
    heads = [i for i in heads if len(rows[i]) >= len(rows[start]) - 1] or heads
    return table.sheet(heads[0] if heads else start, headed=bool(heads))


def columns_of_numbers(sheet: Sheet, taken: Sequence[int]) -> list[int]:
    """The one column that holds class numbers, if there is just one."""
    found = [
        j
        for j in sheet.filled()
        if j not in taken and all(_NUMBERS.fullmatch(row[j]) for row in sheet.top)
    ]
    header = sheet.headings
    named = [j for j in found if re.search("(?i)label|class|target|categor|tag", header[j])]
    several = [j for j in found if any(len(_numbers_in(row[j])) > 1 for row in sheet.top)]
    if len(named) > 1 and len(flags := [j for j in named if not _is_flag(sheet, j)]) == 1:
        named = flags
    return next((some for some in (several, named, found) if len(some) == 1), [])


def written_out(
    sheet: Sheet, columns: list[int], words: Vocabulary | None, scores: Table, reading: ReadOptions
) -> tuple[Table, list[int] | None]:
    """Marks of 1, 0, −1 or NaN, with a column for each of the classes or numbers that are returned.

    Rows that share an id are one example. With no ``words``, the cells hold numbers.
    """
    key = _id_column(sheet, columns, scores, reading.id_column)
    ids = list(map(str, range(len(sheet)))) if key is None else sheet.text(key)
    rows: dict[str, int] = {}
    owners = np.array([rows.setdefault(name, len(rows)) for name in ids])
    is_long = len(rows) < len(ids)
    flags = [j for j in columns[1:] if _is_flag(sheet, j)] if reading.label_columns else []
    k = scores.values.shape[1]
    vectors = words is None and k > 1 and all(_is_vector(row[columns[0]], k) for row in sheet.top)
    columns = [j for j in columns if j not in flags]
    if not reading.label_columns and len(columns) == 1:
        flags = _flag_column(sheet, columns[0], key, is_long)
    elif not reading.label_columns and sheet.header:
        names = [sheet.header[j] for j in columns]
        if len({re.sub(r"[\d\W_]", "", name) for name in names} - {""}) > 1:
            warn_ambiguous(
                f"In {sheet.source}, the names in the columns {listed(names)} were all read as "
                "labels. Confirm that, or choose, with --label-columns."
            )
    marks = np.array([_flag(cell) for cell in sheet.text(flags[0])] if flags else [1] * len(ids))

    at, found = list[int](), list[int]()
    for j in columns:
        for i, cell in enumerate(sheet.text(j)):
            try:
                classes = _numbers_in(cell) if words is None else words.read(cell)
                if vectors and not _is_vector(cell, k):
                    raise ValueError(f"{cell!r:.60} is not {k} marks of 0 or 1, as the others are.")
            except ValueError as error:
                raise FileError(f"{sheet.source}, line {sheet.line(i)}: {error}") from None
            classes = np.flatnonzero(classes).tolist() if vectors else classes
            at += [i] * len(classes)
            found += classes
    used, places = np.unique(np.array(found, np.int64), return_inverse=True)
    values = np.zeros((len(rows), len(used)), np.float32)
    for mark in (np.nan, -1, 1):  # of several rows for one label, a yes counts
        some = np.isnan(marks[at]) if mark != mark else marks[at] == mark
        values[owners[at][some], places[some]] = mark
    tell_ignored(sheet, [*columns, *flags, *([] if key is None else [key])])
    keys = [] if key is None else [list(rows)]
    firsts = np.zeros(len(ids), bool)
    firsts[np.unique(owners, return_index=True)[1]] = True
    table = Table(sheet.source, values, keys, None, sheet.only(firsts), is_long)
    if len(used) > 1 and len(rows) > 9 and (values == 1).all():
        warn_ambiguous(
            f"In {sheet.source}, every example has the same labels. If another column says which "
            "are present, name both, as in --label-columns NAME,FLAG."
        )
    if not vectors:
        return table, used.tolist()
    marked = np.zeros((len(rows), k), np.float32)
    marked[:, used] = values
    return replace(table, values=marked), None


def _id_column(sheet: Sheet, labels: list[int], scores: Table, stated: str | None) -> int | None:
    if found := named_id(sheet, stated):
        return found[0]
    others = [j for j in sheet.filled() if j not in labels]
    mine = set() if not scores.ids or counts(scores.ids) else set(scores.ids)
    shared = {j: len(mine.intersection(sheet.text(j))) for j in others if mine}
    if shared and max(shared.values()) * 2 > min(len(mine), len(sheet)):
        return max(shared, key=shared.__getitem__)
    named = [j for j in others if sheet.header and sheet.header[j] and is_id_name(sheet.header[j])]
    before = [j for j in others if j < labels[0]]
    # A column that is nearly the same in all rows is a split or a source.
    varied = named + [j for j in before if len(set(sheet.text(j))) > min(5, len(sheet) / 10)]
    return next((j for j in varied if not counts(sheet.text(j))), varied[0] if varied else None)


def _flag_column(sheet: Sheet, label: int, key: int | None, is_long: bool) -> list[int]:
    """The column that says whether a row's label is present."""
    header = sheet.headings
    others = [j for j in sheet.filled() if j not in (label, key)]
    flags = [j for j in others if _is_flag(sheet, j)]
    named = [j for j in others if _FLAG_NAME.fullmatch(header[j].lower())]
    sure = [j for j in flags if j in named or sheet.header is None]
    if is_long and len(sure) == 1:
        log_inferred(
            f"In {sheet.source}, {header[sure[0]] or 'a column'} says if a label is present."
        )
        return sure
    if is_long and len(named) == 1 and not sure:
        cells = sheet.text(named[0])
        i = next(
            (i for i, cell in enumerate(cells) if cell and _flag(cell) not in (0, 1, -1)), None
        )
        if i is not None:
            raise FileError(
                f"{sheet.source}, line {sheet.line(i)}: {header[named[0]]} is {cells[i]!r:.40}, "
                "and not 0 or 1. If every row's label is present whatever it says, pass "
                f"--label-columns '{header[label]}'."
            )
    # One that is the same for all of an example's rows describes the example.
    owners = sheet.text(key) if key is not None and is_long else []
    few = [j for j in others if is_long and len(set(sheet.text(j))) <= 3]
    few = [j for j in few if len(set(zip(owners, sheet.text(j), strict=True))) > len(set(owners))]
    if varied := [j for j in dict.fromkeys(named + few) if len(set(sheet.text(j))) > 1]:
        warn_ambiguous(
            f"In {sheet.source}, each row's labels were read as present, whatever "
            f"{listed([header[j] for j in varied])} says. Confirm that with --label-columns "
            f"'{header[label]}' or, for a column of 0 and 1, pass --label-columns "
            f"'{header[label]},{header[varied[0]]}'."
        )
    return []


def _is_vector(cell: str, k: int) -> bool:
    """Whether ``cell`` holds a 0 or 1 for each of ``k`` classes."""
    marks = re.findall(r"\d+(?:\.\d*)?", cell)
    return len(marks) == k and {float(mark) for mark in marks} <= {0, 1}


def _flag(cell: str) -> float | None:
    return _FLAG_WORDS.get(cell.lower(), number(cell)) if cell else np.nan


def _is_flag(sheet: Sheet, j: int) -> bool:
    if not all(_flag(row[j]) in (0, 1, -1) for row in sheet.top if row[j]):
        return False
    cells = set(sheet.text(j)) - {""}
    return bool(cells) and all(_flag(cell) in (0, 1, -1) for cell in cells)


def _numbers_in(cell: str) -> list[int]:
    if not _NUMBERS.fullmatch(cell) or re.search(r"\d{10}", cell):
        if _NO_LABEL.fullmatch(cell.casefold()):
            return []
        raise ValueError(f"{cell!r:.60} is not a list of class numbers.")
    return [int(found) for found in re.findall(r"(\d+)(?:\.0?)?", cell)]
