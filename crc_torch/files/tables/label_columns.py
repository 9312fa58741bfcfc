"""Which columns of a table hold the labels, and in which form."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..formats.cells import is_label_name, number
from ..formats.sheets import Sheet, TextTable
from ..formats.text import FileError
from ..request import Request
from .label_cells import Vocabulary, columns_of_numbers, sheet_of_names, written_out
from .table import (
    Table,
    are_positions,
    class_columns,
    counting_order,
    id_columns,
    is_named,
    named_id,
    numeric,
    unknown_columns,
)

Known = Sequence[Sequence[str]]  # the ways to name the classes, each in the scores' order


class Found(NamedTuple):
    table: Table
    numbers: list[int] | None = None  # the class or number of each column, if not its place
    names: Sequence[str] | None = None  # of the classes, where the labels are given by them


def find_labels(scores: Table, known: Known, request: Request, *, single: bool) -> Found:
    """A column for each class by its name; else names in cells; else numbers in either form."""
    text, k = TextTable.read(str(request.labels)), scores.values.shape[1]
    words = Vocabulary(known, request.label_map)
    with_names = sheet_of_names(text, words) if known else None
    sheet = (with_names or text.sheet()).filtered(request.where)
    chosen, key = request.columns(sheet, "label_columns"), named_id(sheet, request.id_column)

    wide, names = class_columns(sheet, known, chosen, "--label-columns", whole=True)
    if not wide:  # columns that only count, in any order
        counting = [
            j
            for j in chosen or sheet.filled()
            if re.search(r"\d$", "".join((sheet.header or [])[j : j + 1]))
        ]
        names_of = [(sheet.header or [])[j] for j in counting]
        if (
            len(counting) == k > 1
            and (order := counting_order(names_of))
            and _are_marks(sheet, counting)
        ):
            wide = [counting[j] for j in order]
    if wide:
        return Found(numeric(sheet, wide, request.id_column, blanks=not single), None, names)
    if held := _with_names(
        sheet, [j for j in chosen or sheet.filled() if j not in key], words, with_names is not None
    ):
        columns = held + [j for j in chosen if j not in held]
        used = {name for row in sheet.top for name in words.names_in(row[held[0]]) or ()}
        names = max(known, key=lambda some: len(used & set(map(str.casefold, some))))
        return Found(*written_out(sheet, columns, words, scores, request), names)

    ids = key or id_columns(sheet)
    free = chosen or [j for j in sheet.filled() if j not in ids and not sheet.is_text(j)]
    binary = [j for j in free if _are_marks(sheet, [j])]
    if len(binary) == k < len(free):
        chosen = binary
    elif len(free) != k or (ids and k <= 3 and len(binary) != k):
        written = chosen or _column_of_numbers(sheet, ids)
        if not single and 0 < len(written) <= 2 and len(binary) < 3:
            return Found(*written_out(sheet, written, None, scores, request))
        chosen = written if single else chosen
    try:
        table = numeric(sheet, chosen or None, request.id_column, blanks=not single)
    except FileError as error:
        hint = " Class names as labels need a header on the scores, or --classes." * (not known)
        raise FileError(f"{error}{hint}") from None
    return Found(table, None, _own_names(table, known, k, stated=bool(request.label_columns)))


def _with_names(sheet: Sheet, columns: list[int], words: Vocabulary, in_top: bool) -> list[int]:
    """Those of ``columns`` that hold class names, in their top or else anywhere."""
    if not words.classes or (in_top and sheet.header is not None):
        return [j for j in columns if any(words.names_in(row[j]) for row in sheet.top)]
    texts = [j for j in columns if in_top or sheet.is_text(j)]
    return [j for j in texts if (j or in_top) and any(map(words.names_in, set(sheet.text(j))))]


def _are_marks(sheet: Sheet, columns: list[int]) -> bool:
    return all(number(row[j]) in (0, 1, -1) for row in sheet.top for j in columns if row[j])


def _column_of_numbers(sheet: Sheet, ids: list[int]) -> list[int]:
    """None while a column that is named like labels holds unknown names."""
    header = sheet.headings
    ids = [j for j in ids if not re.search("(?i)label|class|categor|tag", header[j])]
    found = columns_of_numbers(sheet, [j for j in ids if j == ids[0] or not sheet.is_text(j)])
    named = [j for j, name in enumerate(header) if is_label_name(name)]
    return [] if any(sheet.is_text(j) and j not in found for j in named) else found


def _own_names(table: Table, known: Known, k: int, *, stated: bool) -> list[str] | None:
    """The header's names, if the scores have none. Other names than theirs are an error."""
    own = table.columns
    if not own or len(own) != k or not is_named(own):
        return None
    if not known or any(map(are_positions, known)):
        return own
    if stated or k == 1 or are_positions(own) or own in map(list, known):
        return None
    raise unknown_columns(table, known[0], "scores'", "--label-columns")
