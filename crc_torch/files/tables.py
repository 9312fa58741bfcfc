"""CSV and TSV as spreadsheets and pandas write them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .arrays import is_array, read_array
from .text import FileError, decoding, listed, note, read_names

_ID_NAME = re.compile(
    r"|unnamed: ?\d+|#|(row|index|idx|id|file|path|image|img|name|example|sample|case)s?"
    r"([ _-]?(id|name|path|no))?|uu?id|fname|.+[ _-](id|index)"
)
_LABEL_NAME = re.compile(r"(label|class|target|category|tag)(e?s)?([ _-]?(names?|\d+))?")
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?\s*%?")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Numbers, with whatever names their file gave to the rows and columns."""

    source: str
    values: np.ndarray
    keys: Sequence[list[str]] = ()  # every column of ids
    columns: list[str] | None = None

    @property
    def ids(self) -> list[str] | None:
        """The column of ids that says most: distinct words before numbers."""
        return max(self.keys, key=telling, default=None)


def telling(ids: list[str]) -> tuple[bool, bool, bool]:
    """A sort key for how surely ``ids`` identifies its rows."""
    return len(set(ids)) == len(ids), not counts(ids), not all(map(str.isdecimal, ids))


def counts(ids: list[str]) -> bool:
    """Whether ``ids`` only counts the rows, from 0 or 1."""
    return any(ids == [str(i + first) for i in range(len(ids))] for first in (0, 1))


def read_table(spec: str) -> Table:
    """An array file, or a text table with or without a title, a header and an id column."""
    return Table(spec, read_array(spec)) if is_array(spec) else numeric(spec, read_rows(Path(spec)))


def read_rows(path: Path) -> list[Row]:
    """The rows that are not blank, with trimmed cells."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet", ".pkl", ".json"):
        raise FileError(f"{path}: is not a format for tables here. Save it as CSV or .npy.")
    text = read_names(path)
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = "\n" + text[declared.end() :] if declared else text

    def split(delimiter: str, source: str) -> list[Row]:
        reader = csv.reader(io.StringIO(source), delimiter=delimiter, skipinitialspace=True)
        rows = (Row(reader.line_num, [_unquoted(cell.strip()) for cell in row]) for row in reader)
        return [row for row in rows if any(row.cells)]

    def regularity(delimiter: str) -> float:
        rows = split(delimiter, "\n".join(text.lstrip("\n").split("\n", 200)[:200]))
        widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        if delimiter == " " and rows and any(number(c) is None for c in rows[-1].cells[1:] if c):
            return 0  # a space parts only numbers, never the words of a name
        return max(widths.values(), default=0) / max(len(rows), 1)

    with decoding(path):
        # Of equals the first wins, so that a semicolon beats the decimal commas around it.
        best = max("\t;,| ", key=regularity)
        rows = split(declared[1] if declared else best if regularity(best) else ",", text)
    if not rows:
        raise FileError(f"{path}: is empty.")
    return rows


def number(cell: str) -> float | None:
    """The value of a cell as spreadsheets write one, if it has any."""
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        cell = cell.replace("\u2212", "-")
    if _COMMA_NUMBER.fullmatch(cell):
        cell = cell.replace(",", ".")
    try:
        return float(cell[:-1] + "e-2") if cell.endswith("%") else float(cell)
    except ValueError:
        return _WORDS.get(cell.lower()) if not cell.endswith(" %") else number(cell[:-2] + "%")


def numeric(source: str, rows: list[Row]) -> Table:
    """Tell the title, the header and the ids from the numbers."""
    rows = _rectangular(source, rows)
    header = None
    if _is_header(rows):
        header, rows = rows[0].cells, rows[1:]
    if not rows:
        raise FileError(f"{source}: has a header and no rows.")
    if rows[-1].cells[0].lower() in _SUMMARIES:
        raise FileError(f"{source}, line {rows[-1].line}: a summary is no example. Remove it.")
    columns = list(zip(*(row.cells for row in rows), strict=True))
    id_columns = [j for j in range(len(columns)) if _is_id(j, columns, header)]
    kept = [j for j in range(len(columns)) if j not in id_columns] or [id_columns.pop()]
    if header is not None:
        words = [j for j in kept if all(number(cell) is None for cell in columns[j])]
        kept = without_remarks(source, header, kept, [j for j in words if any(columns[j])])

    values = np.empty((len(rows), len(kept)))
    for i, row in enumerate(rows):
        parsed = [number(row.cells[j]) for j in kept]
        if None in parsed:
            j = kept[parsed.index(None)]
            problem = (
                f"{row.cells[j]!r:.40} is not a number" if row.cells[j] else "the cell is empty"
            )
            raise FileError(f"{source}, line {row.line}, column {j + 1}: {problem}.")
        values[i] = parsed
    marks = {mark for j in kept for mark in ".," if mark in "".join(columns[j])}
    if len(marks) > 1:
        raise FileError(f"{source}: mixes decimal points with commas, so 1,234 is ambiguous.")
    keys = [list(columns[j]) for j in id_columns]
    return Table(source, values, keys, header and [header[j] for j in kept])


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name.lower()))


def without_remarks(
    source: str, header: list[str], columns: list[int], unreadable: list[int]
) -> list[int]:
    """``columns`` without those that hold nothing of use and whose names do not promise labels."""
    remarks = [j for j in unreadable if not _LABEL_NAME.fullmatch(header[j].lower())]
    if not remarks or len(remarks) == len(columns):
        return columns
    note(f"In {source}, these columns were ignored: {listed([header[j] for j in remarks])}.")
    return [j for j in columns if j not in remarks]


def without_counting_header(table: Table, n: int) -> Table:
    """pandas' header "0,1" looks like a row of labels, until the number of rows is known."""
    values = table.values
    one_over = table.columns is None and not is_array(table.source) and len(values) == n + 1
    if one_over and table.ids is None and np.array_equal(values[0], np.arange(values.shape[1])):
        return replace(table, values=values[1:])
    return table


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will show, and not run as a formula."""
    return "'" + cell if cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell


def _unquoted(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS) else cell


def _rectangular(source: str, rows: list[Row]) -> list[Row]:
    """Without title lines and empty columns."""

    def filled(row: Row) -> int:
        return sum(map(bool, row.cells))

    def is_title(row: Row, below: Row) -> bool:
        if any(number(cell) is not None for cell in row.cells[:1]):
            return False
        if usual == 1:  # a lone header stays, and whatever is above it goes
            return filled(row) > 1 or number(next(filter(None, below.cells))) is None
        # A header may leave the cell above the ids empty.
        return filled(row) < usual - 1 or (filled(row) == 1 and bool(row.cells[0]))

    usual = Counter(map(filled, reversed(rows))).most_common(1)[0][0]
    if rows[0].cells[0].startswith("#"):  # a header as numpy.savetxt writes it
        cells = [cell for cell in (rows[0].cells[0].lstrip("# "), *rows[0].cells[1:]) if cell]
        for names in (cells, " ".join(cells).replace(",", " ").split()):
            if len(names) == usual:
                rows = [Row(rows[0].line, names), *rows[1:]]
                break
    start = 0
    while start < min(len(rows) - 1, 10) and is_title(rows[start], rows[start + 1]):
        start += 1
    rows = rows[start:]
    used = sorted({j for row in rows for j, cell in enumerate(row.cells) if cell})
    one_short = {len(row.cells) for row in rows[1:]} == {len(rows[0].cells) + 1} == {used[-1] + 1}
    if one_short and all(number(cell) is None for cell in rows[0].cells):
        rows[0] = Row(rows[0].line, ["", *rows[0].cells])  # R leaves out the cell above the ids
    if any(len(row.cells) <= used[-1] for row in rows):
        width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
        odd = next(row for row in rows if len(row.cells) != width)
        raise FileError(
            f"{source}: line {odd.line} has {len(odd.cells)} cells, and most have {width}."
        )
    return [Row(row.line, [row.cells[j] for j in used]) for row in rows]


def _is_header(rows: list[Row]) -> bool:
    first, body = rows[0].cells, [row.cells for row in rows[1:200]]
    words = [number(cell) is None for cell in first]
    if len(first) > 1 and sum(words[1:]) * 2 > len(first) - 1:
        return True
    if words[0]:
        ids_below = any(number(cells[0]) is None for cells in body)
        # One bad cell in the first row of numbers is an error, and not a header.
        if is_id_name(first[0]) or (len(first) == 1 and not ids_below):
            return True
        first, body = first[1:], [cells[1:] for cells in body]
    # Class numbers: whole and ascending, above values that are not like that.
    if len(first) < 2 or not all(cell.isdecimal() for cell in first):
        return False
    below = {number(cell) for cells in body for cell in cells}
    fractional = any(value is not None and value % 1 for value in below)
    ascending = all(int(a) < int(b) for a, b in pairwise(first))
    probabilities = fractional and all(value is None or 0 <= value <= 1 for value in below)
    if probabilities and len(set(first)) == len(first) and max(map(int, first)) > 1:
        return True
    return ascending and (fractional or (len(first) > 2 and below <= {0, 1}))


def _is_id(j: int, columns: list[tuple[str, ...]], header: list[str] | None) -> bool:
    cells = columns[j]
    named = header is not None and is_id_name(header[j])
    if header is not None and _LABEL_NAME.fullmatch(header[j].lower()):
        return False
    if sum(number(cell) is None for cell in cells) * 2 > len(cells):
        return named or j == 0 or (j < len(columns) - 1 and _is_id(j - 1, columns, header))
    if (not named and j > 0) or not all(cell.isdecimal() for cell in cells):
        return False
    if named:  # unless it is a column of labels for a class called "image"
        leads = j == 0 or _is_id(j - 1, columns, header)
        return (leads and len(set(cells)) == len(cells)) or not set(cells) <= {"0", "1"}
    if len(columns) < 2 or len(set(cells)) < max(len(cells), 3):
        return False
    others = {number(cell) for column in columns[1:] for cell in column[:200]}
    return len(columns) == 2 or others <= {0, 1} or any(v is not None and v % 1 for v in others)
