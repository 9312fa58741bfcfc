"""Which columns of a table hold the labels, and in which form."""

from collections.abc import Sequence
from typing import NamedTuple

from .cells import is_label_name, number
from .label_cells import Vocabulary, columns_of_numbers, sheet_of_names, written_out
from .request import Request
from .sheets import Sheet, TextTable
from .tables import Table, are_positions, class_columns, id_columns, is_named, named_id, numeric
from .text import FileError, listed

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
    if not wide and set(places := list(map(str, range(k)))) <= set(sheet.header or ()):
        wide = [j for name in places for j in sheet.find(name)]
    if wide:
        return Found(numeric(sheet, wide, request.id_column, blanks=not single), None, names)
    held = [j for j in chosen or sheet.filled() if with_names and j not in key]
    if held := [j for j in held if _holds_names(sheet, j, words)]:
        columns = held + [j for j in chosen if j not in held]
        used = {name for row in sheet.top for name in words.names_in(row[held[0]]) or ()}
        names = max(known, key=lambda some: len(used & set(map(str.casefold, some))))
        return Found(*written_out(sheet, columns, words, scores, request), names)

    ids = key or id_columns(sheet)
    free = chosen or [j for j in sheet.filled() if j not in ids and not sheet.is_text(j)]
    binary = [j for j in free if all(number(row[j]) in (0, 1, -1) for row in sheet.top if row[j])]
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


def _holds_names(sheet: Sheet, j: int, words: Vocabulary) -> bool:
    ragged = sheet.header is None and j > 0
    return any(map(words.names_in, set(sheet.text(j)) if ragged else (r[j] for r in sheet.top)))


def _column_of_numbers(sheet: Sheet, ids: list[int]) -> list[int]:
    """None while a column that is named like labels holds unknown names."""
    found = columns_of_numbers(sheet, [j for j in ids if j == ids[0] or not sheet.is_text(j)])
    named = [j for j, name in enumerate(sheet.header or ()) if is_label_name(name)]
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
    strange = [name for name in own if name not in known[0]] or ["a repeated name"]
    raise FileError(
        f"{table.source}: its columns {listed(strange, 5)} are not among the classes "
        f"{listed(known[0], 5)}. Give them the same names, or list them in the scores' order with "
        "--label-columns."
    )
