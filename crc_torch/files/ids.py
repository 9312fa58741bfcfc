"""Each example's cluster or group: from its name, an array, a list or a table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..calibration.strata import SampleInfo, members
from .formats.arrays import is_array, read_array, split_key
from .formats.cells import is_id_name
from .formats.images import stem_of
from .formats.sheets import Row, TextTable
from .formats.text import FileError, listed, naming, read_names, warn_ambiguous
from .maps.pairing import pattern_of
from .tables.table import counts

_WORDS = {
    "cluster": "cluster|patient|subject|participant|person|video|document|study|case|scan|series",
    "group": "group|site|hospital|cent(?:er|re)|institution|device|scanner|vendor|source|dataset",
}
_MISSING = ("na", "n/a", "#n/a", "null", "none")


class Ids(NamedTuple):
    """One id for each example, and what the source calls them."""

    values: list[Any]
    word: str


def is_by_name(spec: str) -> bool:
    """Whether ``spec`` needs only the examples' names, and so serves other examples too."""
    return spec == "folder" or spec.startswith("pattern:")


def is_path(spec: str) -> bool:
    return not is_by_name(spec) and not spec.startswith("all:")


def split_column(spec: str | Path) -> tuple[Path, str | None]:
    """``file.csv:column`` or ``file.npz:key`` as its path and name."""
    path, _, column = str(spec).rpartition(":")
    return (
        (Path(path), column)
        if not Path(spec).exists() and Path(path).is_file()
        else split_key(spec)
    )


def read_ids(spec: str, kind: str, names: Sequence[str]) -> Ids:
    """``kind`` is "cluster" or "group". A missing id is an error that names its example."""
    with naming(spec):
        if not is_path(spec):
            found = Ids(_from_names(spec, names), kind)
        elif is_array(spec):
            found = Ids(
                SampleInfo.of(read_array(spec, text=True)).clusters or [],
                split_key(spec)[1] or kind,
            )
        else:
            found = _from_text(*split_column(spec), kind, names)
        ids = (found.values, None) if kind == "cluster" else (None, found.values)
        rows = SampleInfo.of(ids[0], ids[1], names).check(len(names))
    values = rows.clusters or rows.groups or []
    if len(set(values)) == len(values) > 1:
        warn_ambiguous(f"{spec}: gives each example a {kind} of its own.")
    return Ids(values, found.word)


def _from_names(spec: str, names: Sequence[str]) -> list[str]:
    kind, _, rest = spec.partition(":")
    if kind == "all":
        return [rest] * len(names)
    pattern = pattern_of(spec) or re.compile("^([^/]+)/")
    found = [pattern.search(name) for name in names]
    for name in (name for name, match in zip(names, found, strict=True) if match is None):
        raise ValueError(
            f"the example {name} {'lies in no folder' if kind == 'folder' else 'does not match'}."
        )
    return [match[1] for match in found if match]


def _from_text(path: Path, column: str | None, kind: str, names: Sequence[str]) -> Ids:
    rows, lines = TextTable.read(path).rows(), read_names(path).rstrip().split("\n")
    spaced = [Row(row.line, row.cells[0].rsplit(maxsplit=1)) for row in rows]  # "a.png patient1"
    if all(len(row.cells) == 1 for row in rows) and _name_column(spaced, names) is not None:
        rows = spaced
    key = _name_column(rows, names)
    ragged = 0 < sum(len(row.cells) > 1 for row in rows) < len(rows) / 2
    is_table = column is not None or path.suffix.lower() in (".csv", ".tsv")
    if kind == "group" and column is None and len(rows) == len(names) and len(rows[0].cells) > 1:
        is_table = False  # with no header, it is a list whatever its name
    if key is None and (ragged or not is_table):
        # A plain list, in which an id may hold commas or spaces.
        rows = [Row(i, [line.strip()]) for i, line in enumerate(lines, 1) if line.strip()]
    width = max(j + 1 for row in rows for j, cell in enumerate(row.cells) if cell)
    rows = [Row(row.line, (row.cells + [""] * width)[:width]) for row in rows]
    while len(rows) > 1 and _is_title(rows[0], key, names):
        rows = rows[1:]
    at = _id_column(path, rows, key, column, kind)
    head, cells = rows[0].cells[at], [row.cells[at] for row in rows]
    headed = (
        column is not None
        or width > 1 + (key is not None)
        or (_is_heading(head) and head not in cells[1:])
    )
    if kind == "cluster":
        cells = ["" if cell.casefold() in _MISSING else cell for cell in cells]
    if key is not None:
        if not headed and is_id_name(rows[0].cells[key]) and not _is_heading(head):
            warn_ambiguous(
                f"{path}: the {kind}s are read from {head!r}. Confirm that as {path.name}:{head}"
            )
        return Ids(_by_name(rows, key, cells, names), head if headed else kind)

    rows, cells = rows[headed:], cells[headed:]
    gaps = [i for i in range(1, len(rows)) if rows[i].line > rows[i - 1].line + 1]
    if len(rows) < len(names) and gaps:
        raise ValueError(
            f"line {rows[gaps[0]].line - 1} is blank, so example {names[gaps[0]]} has no {kind}."
        )
    if width > 1 and not counts(list(names)):
        warn_ambiguous(
            f"{path}: no column holds the examples' names, so its rows were matched by position."
        )
    return Ids(cells, head if headed else kind)


def _is_title(row: Row, key: int | None, names: Sequence[str]) -> bool:
    """A row above the header leaves cells empty, other than that of pandas' index."""
    is_example = key is not None and any(_matches([row.cells[key]], names))
    return not is_example and not all(row.cells[1:]) and (key is not None or not any(row.cells[1:]))


def _is_heading(cell: str, words: str = "|".join(["id", *_WORDS.values()])) -> bool:
    return bool(re.fullmatch(f"(?i)(?:{words})s?(?:[ _-]?(?:id|name|no))?", cell))


def _id_column(path: Path, rows: list[Row], key: int | None, column: str | None, kind: str) -> int:
    header = [cell.casefold() for cell in rows[0].cells]
    free = [j for j in range(len(header)) if j != key and any(row.cells[j] for row in rows)]
    if column is not None:
        free = [j for j, name in enumerate(header) if name == column.casefold()]
    elif len(free) > 1:
        free = [j for j in free if _is_heading(header[j], _WORDS[kind])]
    if len(free) != 1:
        raise FileError(
            f"{path}: say which column holds the {kind}s, as {path.name}:COLUMN with one of: "
            f"{listed(rows[0].cells)}."
        )
    return free[0]


def _forms(names: Sequence[str]) -> list[list[str]]:
    """Ways to write the names: whole, and without their folders if that keeps them apart."""
    whole = [stem_of(name.replace("\\", "/")).casefold() for name in names]
    return [whole, [name.rpartition("/")[2] for name in whole]]


def _matches(cells: list[str], names: Sequence[str]) -> list[list[int]]:
    """For each name, the rows that hold it, in the way of writing it that finds most."""
    options: list[list[list[int]]] = []
    for theirs, mine in zip(_forms(cells), _forms(names), strict=True):
        rows = members(theirs)
        if not options or len(set(mine)) == len(mine):
            options.append([rows.get(name, []) for name in mine])
    return max(options, key=lambda found: sum(map(bool, found)))


def _name_column(rows: list[Row], names: Sequence[str]) -> int | None:
    width = max(len(row.cells) for row in rows)
    columns = [[(row.cells[j:] or [""])[0] for row in rows] for j in range(width)]
    hits = [sum(map(bool, _matches(cells, names))) for cells in columns]
    # Names that only count the examples are met by chance in any column of numbers.
    enough = len(names) if counts(list(names)) else 1
    return hits.index(max(hits)) if width > 1 and max(hits) >= enough else None


def _by_name(rows: list[Row], key: int, cells: list[str], names: Sequence[str]) -> list[str]:
    found = [sorted({cells[i] for i in at}) for at in _matches([r.cells[key] for r in rows], names)]
    for name, ids in zip(names, found, strict=True):
        if len(ids) != 1:
            problem = f"has several ids: {listed(ids)}" if ids else "has no row"
            raise ValueError(f"the example {name} {problem}.")
    return [ids[0] for ids in found]
