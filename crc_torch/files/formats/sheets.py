"""CSV and TSV. Their top shows the delimiter, any title and the header; pandas reads the rest."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .cells import is_id_name, number, plain
from .text import FileError, decoding, listed, log_inferred, read_names

_TOP = 200  # rows


class Row(NamedTuple):
    line: int  # its last
    cells: list[str]


class TextTable:
    """A file's text, its delimiter and its first rows that are not blank."""

    def __init__(self, source: str, text: str, delimiter: str | None = None) -> None:
        self.source, self.text = source, text
        # Of equals the first wins, so that a semicolon beats the decimal commas around it.
        best = delimiter or max("\t;,| ", key=self._regularity)
        self.delimiter = best if delimiter or self._regularity(best) else ","
        self.top = list(islice(self._rows(self.delimiter), _TOP))
        if not self.top:
            raise FileError(f"{source}: is empty.")

    @staticmethod
    def read(path: Path | str) -> "TextTable":
        if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet", ".pkl", ".json"):
            raise FileError(f"{path}: is not a format for tables here. Save it as CSV or .npy.")
        text = read_names(Path(path))
        declared = re.match(r'"?sep=(.)"?\n', text)
        with decoding(Path(path)):
            if "\0" in text:
                raise ValueError("it holds a NUL")
            if declared:
                return TextTable(str(path), "\n" + text[declared.end() :], declared[1])
            return TextTable(str(path), text)

    def rows(self) -> list[Row]:
        """All of them, trimmed. This is slow, and serves lists and error messages."""
        with decoding(Path(self.source)):
            return list(self._rows(self.delimiter))

    def sheet(self, start: int | None = None, *, headed: bool | None = None) -> "Sheet":
        """From the row ``start`` of the top, which by default is the first after any title."""
        rows = list(self.top)
        usual = Counter(map(_filled, reversed(rows))).most_common(1)[0][0]
        usual = max(map(_filled, rows[len(rows) // 2 :])) if usual == 1 else usual
        if rows[0].cells[0].startswith("#"):  # a header as numpy.savetxt writes it
            cells = [cell for cell in (rows[0].cells[0].lstrip("# "), *rows[0].cells[1:]) if cell]
            fits = (
                n for n in (cells, " ".join(cells).replace(",", " ").split()) if len(n) == usual
            )
            rows[0] = Row(rows[0].line, next(fits, rows[0].cells))
        if start is None:
            start = 0
            while start < min(len(rows) - 1, 10) and _is_title(rows[start], rows[start + 1], usual):
                start += 1
        first, *rest = rows[start:]
        one_short = {len(row.cells) for row in rest} == {len(first.cells) + 1}
        one_short = one_short and any(row.cells[-1] for row in rest) and headed is not False
        if one_short and all(number(cell) is None for cell in first.cells):
            first = Row(first.line, ["", *first.cells])  # R leaves out the cell above the ids
        width = max(len(row.cells) for row in (first, *rest))
        padded = [row.cells + [""] * (width - len(row.cells)) for row in (first, *rest)]
        used = [j for j in range(width) if any(cells[j] for cells in padded)]
        if headed is None:
            headed = _is_header([[cells[j] for j in used] for cells in padded])
        if headed and not rest:
            raise FileError(f"{self.source}: has a header and no rows.")
        skipped = first.line if headed else rows[start - 1].line if start else 0
        return Sheet(self, skipped, first.cells if headed else None, padded[headed:])

    def _rows(self, delimiter: str) -> Iterator[Row]:
        csv.field_size_limit(2**31 - 1)  # one cell may hold a whole mask
        lines = (match[0] for match in re.finditer(r".*\n?", self.text))
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = (Row(reader.line_num, list(map(plain, cells))) for cells in reader)
        return (row for row in rows if any(row.cells))

    def _regularity(self, delimiter: str) -> float:
        rows = list(islice(self._rows(delimiter), _TOP if len(self.text) < 2**20 else 40))
        widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        if delimiter == " " and rows and any(number(c) is None for c in rows[-1].cells[1:] if c):
            return 0  # a space parts only numbers, never the words of a name
        return max(widths.values(), default=0) / max(len(rows), 1)


class Sheet:
    """The rows below a header, by column.

    Attributes:
        top: Its first rows as text, before any filter.
        kept: The places of its rows among all ``total`` that the file has.
    """

    is_filtered = False

    def __init__(
        self, table: TextTable, skipped: int, header: list[str] | None, top: list[list[str]]
    ) -> None:
        self.source, self._table, self._skipped, self.top = table.source, table, skipped, top
        self.width, self._texts = len(top[0]), dict[int, list[str]]()
        self._comma = table.delimiter != "," and any("," in c for row in top[:20] for c in row[1:])
        numeric = [j for j in range(self.width) if self._looks_numeric(j, header)]
        try:
            self._frame = self._parse(numeric)
        except ValueError:  # a cell below the top is no number, or a row is longer
            self.width = max(len(row.cells) for row in self._rows)
            with decoding(Path(self.source)):
                self._frame, numeric = self._parse([]), []
        self._numeric = set(numeric)
        self.top = [row + [""] * (self.width - len(row)) for row in top]
        self.header = header and header + [""] * (self.width - len(header))
        self._places = np.arange(len(self._frame))
        blank = np.ones(len(self._frame), bool)
        for j in range(self.width):  # rows of delimiters alone
            blank = blank & self.is_blank(j) if blank.any() else blank
        self._places = np.flatnonzero(~blank)
        self.total, self.kept = len(self._places), np.arange(len(self._places))

    def __len__(self) -> int:
        return len(self._places)

    def text(self, j: int) -> list[str]:
        """A column as it is written, so that 007 and NA stay what they are."""
        if j not in self._texts:
            column = self._parse([], [j])[j] if j in self._numeric else self._frame[j]
            self._texts[j] = [plain(c) if isinstance(c, str) else "" for c in column.tolist()]
        cells = self._texts[j]
        return cells if len(self) == len(cells) else [cells[i] for i in self._places.tolist()]

    def is_blank(self, j: int) -> np.ndarray:
        if j not in self._numeric:
            return np.array([not cell for cell in self.text(j)], bool)
        return np.isnan(self._frame[j].to_numpy())[self._places]

    def is_text(self, j: int) -> bool:
        """Whether most of the cells that hold anything are no numbers."""
        cells = [] if j in self._numeric else list(filter(None, self.text(j)[:2000]))
        return sum(number(cell) is None for cell in cells) * 2 > len(cells)

    def numbers(self, columns: Sequence[int], *, blanks: bool = False) -> np.ndarray:
        """float64 (rows, columns). With ``blanks`` an empty cell is NaN, and else an error."""
        values = np.empty((len(columns), len(self)))
        marks = {"," if self._comma else "."} if self._numeric.intersection(columns) else set()
        rows = slice(None) if len(self) == len(self._frame) else self._places
        for out, j in zip(values, columns, strict=True):
            if j in self._numeric:
                out[:] = self._frame[j].to_numpy()[rows]
                if not blanks and np.isnan(out).any():
                    raise self._bad(int(np.isnan(out).argmax()), j)
                continue
            cells = self.text(j)
            known = {cell: number(cell) for cell in set(cells)} | ({"": np.nan} if blanks else {})
            if None in known.values():
                raise self._bad(next(i for i, cell in enumerate(cells) if known[cell] is None), j)
            out[:] = [known[cell] for cell in cells]
            marks |= set(".,") & set("".join(known))
        if len(marks) > 1:
            raise FileError(
                f"{self.source}: mixes decimal points with commas, so 1,234 is ambiguous."
            )
        return values.T

    @property
    def headings(self) -> list[str]:
        """Each column's name, which is empty where there is no header."""
        return self.header or [""] * self.width

    def filled(self) -> list[int]:
        """The columns that have a name or hold anything."""
        return [j for j, name in enumerate(self.headings) if name or not self.is_blank(j).all()]

    def check_rectangular(self) -> None:
        """pandas takes the missing cells of a short row as empty ones."""
        last = self.filled()[-1]
        if self.is_blank(last).any() and any(len(row.cells) <= last for row in self._rows):
            width = Counter(len(row.cells) for row in self._rows).most_common(1)[0][0]
            for odd in (row for row in self._rows if len(row.cells) != width):
                raise FileError(
                    f"{self.source}: line {odd.line} has {len(odd.cells)} cells, and most have "
                    f"{width}."
                )

    def line(self, i: int) -> int:
        return self._rows[self.kept[i]].line

    def find(self, names: str) -> list[int]:
        """The columns of a list such as ``a,b`` or ``prob_*``; none unless all are there."""
        header = [name.casefold() for name in self.header or ()]
        whole = names.strip().casefold()
        found = [
            [j for j, name in enumerate(header) if name == part or fnmatchcase(name, part)]
            for part in ([whole] if whole in header else map(str.strip, whole.split(",")))
        ]
        return list(dict.fromkeys(j for some in found for j in some)) if all(found) else []

    def columns(self, names: str) -> list[int]:
        if found := self.find(names):
            return found
        has = f"Its columns are {listed(self.header, 30)}" if self.header else "It has no header"
        raise FileError(f"{self.source}: has no column {names!r}. {has}.")

    def filtered(self, where: str | None) -> "Sheet":
        """The rows that meet ``a=x,b=y|z,c!=w``, of the conditions whose column it has."""
        keep = np.ones(len(self), bool)
        for name, negated, values in conditions(where):
            for j in self.find(name)[:1]:
                cells, wanted = self.text(j), {_value(value) for value in values}
                meets = {cell: (_value(cell) in wanted) != negated for cell in set(cells)}
                keep &= np.array([meets[cell] for cell in cells])
                if not keep.any():
                    raise FileError(
                        f"{self.source}: no row meets --where {where}. The column {name} holds "
                        f"{listed(sorted(meets))}."
                    )
        if keep.all():
            return self
        log_inferred(f"In {self.source}, {keep.sum()} of {len(self)} rows meet --where {where}.")
        some = self.only(keep)
        some.is_filtered = True
        return some

    def only(self, rows: np.ndarray) -> "Sheet":
        some = copy(self)
        some.kept, some._places = self.kept[rows], self._places[rows]
        return some

    @cached_property
    def _rows(self) -> list[Row]:
        return [row for row in self._table.rows() if row.line > self._skipped]

    def _bad(self, i: int, j: int) -> FileError:
        cell = self.text(j)[i]
        problem = f"{cell!r:.40} is not a number" if cell else "the cell is empty"
        return FileError(f"{self.source}, line {self.line(i)}, column {j + 1}: {problem}.")

    def _looks_numeric(self, j: int, header: list[str] | None) -> bool:
        cells = [row[j] for row in self.top[:20] if row[j]]
        may_be_id = j == 0 or any(map(is_id_name, (header or [])[j : j + 1]))
        if may_be_id and all(map(str.isdecimal, cells)):
            return False
        mark = "," if self._comma else r"\."
        return all(re.fullmatch(rf"[+-]?[0-9]+({mark}[0-9]*)?([eE][+-]?[0-9]+)?", c) for c in cells)

    def _parse(self, numeric: list[int], only: list[int] | None = None) -> Any:
        import pandas

        # Before 3.1, the default parser may be off by one in the last place.
        older = tuple(map(int, re.findall(r"\d+", pandas.__version__)[:2])) < (3, 1)
        options: dict[str, Any] = {"float_precision": "round_trip"} if older else {}
        data, start = self._table.text.encode(), 0
        for _ in range(self._skipped):
            start = data.index(b"\n", start) + 1
        # A first row of full width keeps pandas from taking the width, or an index, from the data.
        first = self._table.delimiter.join("0" * self.width) + "\n"
        frame = pandas.read_csv(
            io.BytesIO(first.encode() + memoryview(data)[start:]),
            sep=self._table.delimiter,
            header=None,
            usecols=only,
            dtype=dict.fromkeys(range(self.width), object) | dict.fromkeys(numeric, np.float64),
            decimal="," if self._comma else ".",
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
            **options,
        )
        return frame.iloc[1:]


def conditions(where: str | None) -> list[tuple[str, bool, list[str]]]:
    """Those of ``--where``: a column, whether it must differ, and its values."""
    found = [re.fullmatch("(.+?)(!?)==?(.*)", part) for part in (where or "").split(",") if part]
    if not all(found):
        raise ValueError(f"--where must look like split=val or fold=1|2,view!=AP; got {where!r}.")
    return [(m[1].strip(), bool(m[2]), m[3].split("|")) for m in found if m]


def _value(cell: str) -> float | str:
    value = number(cell.strip())
    return cell.strip().casefold() if value is None or value != value else value


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_title(row: Row, below: Row, usual: int) -> bool:
    if number(row.cells[0]) is not None:
        return False
    if usual == 1:  # a lone header stays, and whatever is above it goes
        return _filled(row) > 1 or number(next(filter(None, below.cells))) is None
    if len(row.cells) < len(below.cells) and all(number(cell) is None for cell in below.cells):
        return True
    # A header may leave the cell above the ids empty.
    return _filled(row) < usual - 1 or (_filled(row) == 1 and bool(row.cells[0]))


def _is_header(rows: list[list[str]]) -> bool:
    first, *body = rows
    words = [number(cell) is None and (bool(cell) or not j) for j, cell in enumerate(first)]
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
