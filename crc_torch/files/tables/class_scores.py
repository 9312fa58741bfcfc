"""Class scores with their labels, matched by id and class name wherever the files have them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..dataset import FileDataset
from ..formats.arrays import as_scores, is_array, read_array
from ..formats.cells import number
from ..formats.sheets import Sheet, TextTable, conditions
from ..formats.text import FileError, listed, warn_ambiguous
from ..request import Request
from ..score_range import ScoreSummary
from .labels import read_truth
from .table import (
    Table,
    class_columns,
    counting_order,
    is_named,
    named_id,
    numeric,
    unknown_columns,
    without_affixes,
)

TABLE_OPTIONS = frozenset(
    {"pair_by", "id_column", "score_columns", "label_columns", "where", "label_map", "scale"}
)
_SCORE_NAME = re.compile(r"(?i)(prob\w*?|scores?|logits?|pred\w*?|conf\w*?|p)[_. ]")


class ClassScoreFiles(FileDataset):
    """(N, K) scores, with (N, K) binary labels or, if ``single``, (N,) class indices.

    ``known`` holds the ways to name the classes, each a list in the model's order.
    """

    batch_size = 4096
    takes_binary = False  # whether one score for each example is that of the second of two classes

    def __init__(
        self, request: Request, *, single: bool, known: Sequence[Sequence[str]] = ()
    ) -> None:
        spec, names = request.scores, [list(option) for option in known]
        table = _read_scores(request, names)
        stored = table.values
        if self.takes_binary and stored.shape[1:] in ((), (1,)):
            stored = stored.reshape(-1, 1)
            table = replace(table, values=as_scores(stored) * [-1, 1], columns=None)
        _check_shape(table, single)
        if names and len(names[0]) != (k := table.values.shape[1]):
            way = " Name the scores with --score-columns." * bool(table.columns)
            raise FileError(f"{spec}: has {k} classes, but {len(names[0])} are expected.{way}")
        if not names and table.columns and is_named(table.columns):
            names = [table.columns]
        if len(names) == 1 and without_affixes(names[0]) != names[0]:
            names.append(without_affixes(names[0]))
        order = counting_order(table.columns or ["?"])
        if (
            order
            and order != sorted(order)
            and is_array(request.labels or "")
            and not request.score_columns
        ):
            warn_ambiguous(
                f"{spec}: its columns are numbered out of order, and were matched to the "
                "labels' as they stand. Confirm that with --score-columns '*', or list them there "
                "in the labels' order."
            )
        self._scores, self._scale, self.where = stored, request.scale, spec
        self.names = table.ids or [str(i) for i in range(len(table.values))]
        self.class_names = names[0] if names else None

        self._labels, self.void, sheets = None, request.ignore_index, [table.sheet]
        if request.labels is not None:
            truth = read_truth(table, names, request, single=single)
            if len(truth.rows) < len(self.names):
                self._scores, self.names = (
                    self._scores[truth.rows],
                    [self.names[i] for i in truth.rows],
                )
            self._labels, self.void, self.reading = truth.values, truth.void, truth.inferred
            if not known and truth.names and not all(map(str.isdecimal, truth.names)):
                self.class_names = list(truth.names)
            self.where += f" and {request.labels}"
            sheets.append(truth.sheet)
        _check_columns(request, [sheet for sheet in sheets if sheet is not None])
        self.survey = ScoreSummary.of(
            (f"{spec}, from row {i}" if i else spec, self._rows(slice(i, i + 2**14)))
            for i in range(0, len(self.names), 2**14)
        )

    def read(self, rows: slice) -> tuple[np.ndarray, np.ndarray | None]:
        scores = self.survey.settle(self._rows(rows))
        return scores, None if self._labels is None else self._labels[rows]

    def _rows(self, rows: slice) -> np.ndarray:
        return as_scores(self._scores[rows] / self._scale if self._scale else self._scores[rows])


def _read_scores(request: Request, known: list[list[str]]) -> Table:
    if is_array(request.scores):
        return Table(request.scores, read_array(request.scores))
    sheet = TextTable.read(request.scores).sheet().filtered(request.where)
    chosen, named = request.columns(sheet, "score_columns"), list(filter(is_named, known))
    if columns := class_columns(sheet, named, chosen, "--score-columns", whole=False)[0]:
        return numeric(sheet, columns, request.id_column)
    table = numeric(sheet, chosen or _named_as_scores(sheet) or None, request.id_column)
    return _in_class_order(table, known, bool(chosen))


def _named_as_scores(sheet: Sheet) -> list[int]:
    """Columns such as ``prob_cat``, if no others hold fractions."""
    found = [j for j, name in enumerate(sheet.header or ()) if _SCORE_NAME.match(name)]
    fractional = [
        j for j in range(sheet.width) if any((number(row[j]) or 0) % 1 for row in sheet.top[:20])
    ]
    kinds = {_SCORE_NAME.findall(name)[0] for name in sheet.header or () if _SCORE_NAME.match(name)}
    return found if len(found) > 1 and len(kinds) == 1 and set(fractional) <= set(found) else []


def _in_class_order(table: Table, known: list[list[str]], stated: bool) -> Table:
    """For a header that does not hold the classes' names."""
    if (
        not table.columns
        or not known
        or table.columns in known
        or len(known[0]) != len(table.columns)
    ):
        return table
    if order := counting_order(table.columns):
        return replace(table, values=table.values[:, order], columns=None)
    if stated or not is_named(known[0]):
        return table
    raise unknown_columns(table, known[0], "classes'", "--score-columns")


def _check_shape(table: Table, single: bool) -> None:
    shape = table.values.shape
    if len(shape) == 2 and not (single and shape[1] == 1):
        return
    hint = "Are --scores and --labels swapped?"
    if len(shape) == 3 and shape[2] == 2:
        hint = (
            "If it holds (absent, present) for each label, save only the second: x[..., 1].T for "
            "scikit-learn's (labels, examples, 2), or x[..., 1] for (examples, labels, 2)."
        )
    raise FileError(f"{table.source}: has shape {shape}, and not (examples, classes). {hint}")


def _check_columns(request: Request, sheets: list[Sheet]) -> None:
    """An option that names a column must apply to one of the files."""
    missing = [
        name for name, *_ in conditions(request.where) if not any(s.find(name) for s in sheets)
    ]
    if request.is_stated("id_column") and not any(named_id(s, request.id_column) for s in sheets):
        missing.append(str(request.id_column))
    for name in missing:
        columns = list(dict.fromkeys(column for sheet in sheets for column in sheet.header or ()))
        raise FileError(
            f"No table has a column {name!r}. The columns are: {listed(columns, 30) or 'none'}."
        )
