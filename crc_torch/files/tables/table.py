"""Numbers with names for their rows and columns, from an array file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..formats.arrays import is_array, read_array
from ..formats.cells import is_id_name, is_label_name, number
from ..formats.sheets import Sheet, TextTable
from ..formats.text import FileError, listed, log_inferred, shared_start

_SUMMARIES = ("total", "totals", "sum", "mean", "average")


@dataclass(frozen=True)
class Table:
    """``sheet`` holds the same rows as text, if they came from one."""

    source: str
    values: np.ndarray
    keys: Sequence[list[str]] = ()  # every column of ids
    columns: list[str] | None = None
    sheet: Sheet | None = None
    is_long: bool = False  # a row for each label, so that an example with none may be absent

    @property
    def ids(self) -> list[str] | None:
        """The column of ids that says most: distinct words before numbers."""
        return max(self.keys, key=telling, default=None)


def telling(ids: list[str]) -> tuple[bool, bool, bool]:
    """A sort key for how surely ``ids`` identifies its rows."""
    return len(set(ids)) == len(ids), not counts(ids), not all(map(str.isdecimal, ids))


def counts(ids: list[str]) -> bool:
    """Whether ``ids`` only counts the rows, from 0 or 1."""
    return any(all(key == str(i) for i, key in enumerate(ids, first)) for first in (0, 1))


def read_table(spec: str) -> Table:
    """An array file, or a text table with or without a title, a header and an id column."""
    return (
        Table(spec, read_array(spec)) if is_array(spec) else numeric(TextTable.read(spec).sheet())
    )


def numeric(
    sheet: Sheet,
    chosen: list[int] | None = None,
    id_column: str | None = None,
    *,
    blanks: bool = False,
) -> Table:
    """The ``chosen`` columns, or all that hold neither ids nor remarks."""
    sheet.check_rectangular()
    header, filled = sheet.header, sheet.filled()
    if sheet.is_text(filled[0]) and sheet.text(filled[0])[-1].lower() in _SUMMARIES:
        line = sheet.line(len(sheet) - 1)
        raise FileError(f"{sheet.source}, line {line}: a summary is no example. Remove it.")
    stated = named_id(sheet, id_column)
    ids = [j for j in id_columns(sheet) if j not in (chosen or ())] + stated
    kept = chosen or [j for j in filled if j not in ids] or [ids.pop()]
    if header is not None and not chosen:
        remarks = [j for j in kept if _is_remark(sheet, j) and not is_label_name(header[j])]
        kept = [j for j in kept if j not in remarks] or kept
    ids = stated or ids
    tell_ignored(sheet, [*ids, *kept])
    names = header and [header[j] for j in kept]
    keys = [sheet.text(j) for j in ids]
    return Table(sheet.source, sheet.numbers(kept, blanks=blanks), keys, names, sheet)


def named_id(sheet: Sheet, id_column: str | None) -> list[int]:
    """The first of the names in ``--id-column`` that the sheet has."""
    return [j for name in (id_column or "").split(",") if name for j in sheet.find(name)][:1]


def id_columns(sheet: Sheet) -> list[int]:
    filled, found = sheet.filled(), list[int]()
    for place, j in enumerate(filled):
        if _is_id(sheet, filled, place, follows=filled[place - 1] in found):
            found.append(j)
    return found


def tell_ignored(sheet: Sheet, used: Sequence[int]) -> None:
    if sheet.header and (rest := [n for j, n in enumerate(sheet.header) if n and j not in used]):
        log_inferred(f"In {sheet.source}, these columns were ignored: {listed(rest)}.")


def is_named(columns: Sequence[str]) -> bool:
    """Whether a header says more than each column's position, as those of pandas and R do not."""
    positions = range(len(columns))
    return list(columns) not in ([str(j) for j in positions], [f"V{j + 1}" for j in positions])


def are_positions(names: Sequence[str]) -> bool:
    """Whether they only count, as ``p0, p1`` and ``class_1, class_2`` do."""
    return counts(without_affixes(list(names)))


def counting_order(names: Sequence[str]) -> list[int] | None:
    """The places of names that count from 0 or 1 in any order, as ``p1, p10, p2`` do."""
    short = without_affixes(list(names))
    if not all(map(str.isdecimal, short)):
        return None
    order = sorted(range(len(short)), key=lambda j: int(short[j]))
    return order if counts([str(int(short[j])) for j in order]) else None


def class_columns(
    sheet: Sheet, known: Sequence[Sequence[str]], chosen: list[int], option: str, *, whole: bool
) -> tuple[list[int], Sequence[str] | None]:
    """The column of each class, and the ``known`` names that the header uses, if it has them all.

    One file may hold both scores and labels, of which only the latter are ``whole`` numbers.
    """
    header = sheet.header or []
    for names in known:
        ways = [way for way in columns_of(header, names) if not chosen or set(way) <= set(chosen)]
        fractional = [w for w in ways if any((number(row[w[0]]) or 0) % 1 for row in sheet.top)]
        ways = [way for way in ways if way not in fractional] if whole else fractional or ways
        firsts = [header[way[0]] for way in ways]
        if ways and len(firsts[0]) > len(names[0]):
            if len(ways) > 1:
                raise FileError(
                    f"{sheet.source}: has several columns for a class, such as {listed(firsts)}. "
                    f"Choose, as in {option} '{firsts[0][:3]}*'."
                )
            log_inferred(
                f"In {sheet.source}, the column {firsts[0]} was read as the class {names[0]}."
            )
        if ways:
            return ways[0], names
    return [], None


def without_affixes(names: list[str]) -> list[str]:
    """Without the prefix and suffix that all share, such as those of ``prob_cat`` and ``p0``."""
    start = shared_start(names)
    end = shared_start([name[len(start) :][::-1] for name in names])[::-1]
    start, end = re.sub(r"[^\W_]+$", "", start), re.sub(r"^[^\W_]+", "", end)
    short = [name[len(start) : len(name) - len(end)] for name in names]
    letters = shared_start(short).rstrip("0123456789")
    numbers = [name[len(letters) :] for name in short]
    short = numbers if all(map(str.isdecimal, numbers)) else short
    return short if all(short) else names


def columns_of(header: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    """Each way to find all ``names`` in ``header`` under one prefix and suffix, the plain first."""
    for fold in (lambda name: name.casefold().replace("_", " "), str.casefold, str):
        mine, theirs = ([fold(name) for name in side] for side in (header, names))
        if len(set(theirs)) == len(theirs):
            break
    times = Counter(mine)
    place = {name: j for j, name in enumerate(mine) if times[name] == 1}
    if len(set(theirs)) < len(theirs) or not all(theirs):
        return []
    longest = max(theirs, key=len)
    affixes = sorted(
        {
            (name[: m.start()], name[m.end() :])
            for name in mine
            for m in re.finditer(re.escape(longest), name)
        },
        key=lambda both: (len("".join(both)), both),
    )
    return [
        [place[start + name + end] for name in theirs]
        for start, end in affixes
        if all(start + name + end in place for name in theirs)
    ]


def _is_remark(sheet: Sheet, j: int) -> bool:
    """Text, in which a few cells may happen to be numbers."""
    if not sheet.is_text(j):
        return False
    cells = set(sheet.text(j)) - {""}
    return sum(number(cell) is not None for cell in cells) * 20 < len(cells)


def _is_id(sheet: Sheet, filled: list[int], place: int, *, follows: bool) -> bool:
    """``follows``: whether the column before it holds ids."""
    j, first = filled[place], place == 0
    name = None if sheet.header is None else sheet.header[j]
    named = name is not None and is_id_name(name)
    if name is not None and is_label_name(name):
        return False
    if sheet.is_text(j):
        return named or first or (place < len(filled) - 1 and follows)
    if not (named or first) or not all(row[j].isdecimal() for row in sheet.top):
        return False
    cells = set(sheet.text(j))
    if named:  # unless it is a column of labels for a class called "image"
        return ((first or follows) and len(cells) == len(sheet)) or not cells <= {"0", "1"}
    if len(filled) < 2 or len(cells) < max(len(sheet), 3):
        return False
    others = {number(row[k]) for row in sheet.top for k in filled[1:] if row[k]}
    return len(filled) == 2 or others <= {0, 1} or any(v is not None and v % 1 for v in others)


def unknown_columns(table: Table, classes: Sequence[str], whose: str, option: str) -> FileError:
    """For columns with other names than ``classes``, which ``option`` puts in ``whose`` order."""
    strange = [name for name in table.columns or () if name not in classes] or ["a repeated name"]
    return FileError(
        f"{table.source}: its columns {listed(strange, 5)} are not among the classes "
        f"{listed(classes, 5)}. Give them the same names, or list them in the {whose} order with "
        f"{option}."
    )
