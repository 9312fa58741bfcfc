"""Which columns of a table hold the class scores, and in which order."""

import re
from dataclasses import replace

from ..formats.arrays import is_array, read_array
from ..formats.sheets import Sheet, TextTable
from ..request import Request
from .class_columns import find_class_columns, has_fractions, unknown_columns_error
from .table import Table, counting_order, is_default_header, table_from_sheet

_SCORE_PREFIX = re.compile(r"(?i)(prob\w*?|scores?|logits?|pred\w*?|conf\w*?|p)[_. ]")
# A column is taken to hold no scores if this many of its first rows have no fraction.
_ROWS_TO_INSPECT = 20


def read_scores(request: Request, namings: list[list[str]]) -> Table:
    """Read ``request.scores``, with the columns in the classes' order if a header tells it."""
    if is_array(request.scores):
        return Table(request.scores, read_array(request.scores))
    sheet = TextTable.read(request.scores).sheet().filtered(request.where)
    stated_columns = request.columns(sheet, "score_columns")

    real_namings = [names for names in namings if not is_default_header(names)]
    class_columns, _ = find_class_columns(sheet, real_namings, stated_columns, for_labels=False)
    if class_columns:
        return table_from_sheet(sheet, class_columns, request.id_column)

    columns = stated_columns or _columns_named_as_scores(sheet)
    table = table_from_sheet(sheet, columns, request.id_column)
    return _in_class_order(table, namings, is_order_stated=bool(stated_columns))


def _columns_named_as_scores(sheet: Sheet) -> list[int]:
    """Return columns such as ``prob_cat, prob_dog``, or [] if they may not be all the scores.

    At least two columns must be named like scores, all with the same prefix, and no other column
    may hold fractions.
    """
    columns = []
    prefixes = set()
    for j, heading in enumerate(sheet.headings):
        match = _SCORE_PREFIX.match(heading)
        if match:
            columns.append(j)
            prefixes.add(match[1])
    if len(columns) < 2 or len(prefixes) > 1:
        return []
    rows = sheet.top[:_ROWS_TO_INSPECT]
    other_columns = set(range(sheet.width)) - set(columns)
    if any(has_fractions(rows, j) for j in other_columns):
        return []
    return columns


def _in_class_order(table: Table, namings: list[list[str]], *, is_order_stated: bool) -> Table:
    """Order the columns of a table whose header does not hold the classes' names.

    Numbered columns, such as ``p1, p10, p2``, are sorted. Other names are an error if the classes
    have real names too, unless the user has listed the columns.
    """
    headings = table.column_names
    if not headings or not namings or headings in namings:
        return table
    if len(headings) != len(namings[0]):
        return table  # the caller reports the wrong number of classes
    order = counting_order(headings)
    if order is not None:
        return replace(table, values=table.values[:, order], column_names=None)
    if is_order_stated or is_default_header(namings[0]):
        return table
    raise unknown_columns_error(table, namings[0], for_labels=False)
