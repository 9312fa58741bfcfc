"""Which columns of a sheet identify its rows, and so hold neither scores nor labels."""

from ..formats.cells import is_id_name, is_label_name, parse_number
from ..formats.sheets import Sheet

# With fewer rows, a column of labels has distinct values as well.
_FEWEST_UNNAMED_IDS = 3


def stated_id_column(sheet: Sheet, id_column: str | None) -> int | None:
    """Return the first column that the sheet has of those in ``--id-column``.

    The option may list several names, as in ``image,key``, since each file may have its own.
    """
    if id_column is None:
        return None
    for name in filter(None, id_column.split(",")):
        columns = sheet.find(name)
        if columns:
            return columns[0]
    return None


def guess_id_columns(sheet: Sheet) -> list[int]:
    """Return the columns that look like ids, by their name, their position and their cells."""
    filled = sheet.used_columns()
    id_columns: list[int] = []
    follows_ids = False
    for column in filled:
        holds_ids = _holds_ids(sheet, column, filled, follows_ids=follows_ids)
        if holds_ids:
            id_columns.append(column)
        follows_ids = holds_ids
    return id_columns


def _holds_ids(sheet: Sheet, column: int, filled: list[int], *, follows_ids: bool) -> bool:
    """Judge one of the ``filled`` columns, given whether the one before it holds ids."""
    has_id_name = False
    if sheet.header is not None:
        if is_label_name(sheet.header[column]):
            return False
        has_id_name = is_id_name(sheet.header[column])
    is_first = column == filled[0]
    is_last = column == filled[-1]

    if sheet.is_text(column):
        return has_id_name or is_first or (follows_ids and not is_last)
    if not (has_id_name or is_first):
        return False
    if not all(row[column].isdecimal() for row in sheet.top):
        return False
    if not has_id_name:
        return _starts_with_unnamed_ids(sheet, filled)

    cells = set(sheet.text(column))
    if cells <= {"0", "1"}:
        # These may as well be the labels of a class that is called "image".
        return (is_first or follows_ids) and len(cells) == len(sheet)
    return True


def _starts_with_unnamed_ids(sheet: Sheet, filled: list[int]) -> bool:
    """Say whether a first column of whole numbers holds ids, as in ``17,0.2,0.8`` or ``17,0,1``.

    It must never repeat, and be unlike the other columns if there are several.
    """
    first, *others = filled
    n_distinct = len(set(sheet.text(first)))
    if not others or n_distinct < max(len(sheet), _FEWEST_UNNAMED_IDS):
        return False
    if len(others) == 1:
        return True
    values = {parse_number(row[j]) for row in sheet.top for j in others if row[j]}
    has_fractions = any(value is not None and value % 1 != 0 for value in values)
    return values <= {0, 1} or has_fractions
