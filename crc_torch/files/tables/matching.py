"""Which row of labels belongs to each row of scores.

Rows are matched by id if both files have ids, and otherwise by position. The hard cases are row
numbers, because pandas writes an index whether it means anything or not.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ..formats.cells import plain_id
from ..formats.images import stem_of
from ..formats.messages import FileError, list_some, log_inferred, warn_ambiguous
from ..formats.sheets import Sheet
from ..maps.pairing import id_extractor, parse_id_pattern
from .table import IdQuality, Table, are_row_numbers, id_quality

# A column with more values than this does not name the splits of a data set.
_MOST_SPLITS = 20


class RowMatch(NamedTuple):
    """Rows of the scores, and for each the row of its labels, or −1 if it has no label."""

    score_rows: np.ndarray
    label_rows: np.ndarray


# Says whether the scores fit the labels clearly better under the first match than the second.
FitsBetter = Callable[[RowMatch, RowMatch], bool]


class _Side(NamedTuple):
    """One of the two tables, with the ids by which it is to be matched."""

    table: Table
    ids: list[str] | None

    @property
    def has_real_ids(self) -> bool:
        """Whether the table has ids other than the row numbers in order."""
        return self.ids is not None and not are_row_numbers(self.ids)


def match_rows(
    scores: Table, labels: Table, pair_by: str | None, fits_better: FitsBetter
) -> RowMatch:
    """Match the rows as the option ``--pair-by`` says, or else as the tables' ids suggest."""
    if pair_by == "position":
        return _match_by_position(scores, labels)
    score_ids, label_ids = _choose_ids(scores, labels, pair_by)

    if pair_by is not None:  # the user asks to match by id
        if label_ids is None:
            raise _no_ids_error(labels)
        if score_ids is None:
            # The labels' ids can only be the numbers of the scores' rows.
            if not all(map(str.isdecimal, label_ids)):
                raise _no_ids_error(scores)
            score_ids = [str(i) for i in range(len(scores.values))]
        return _match_by_id(scores, labels, score_ids, label_ids, allow_extra_labels=True)

    score_side = _Side(scores, score_ids)
    label_side = _Side(labels, label_ids)
    if score_side.has_real_ids != label_side.has_real_ids:
        return _match_with_ids_on_one_side(score_side, label_side, fits_better)
    if score_ids and label_ids and score_side.has_real_ids:
        return _match_by_id(scores, labels, score_ids, label_ids, allow_extra_labels=False)
    return _match_by_position(scores, labels)


def _no_ids_error(table: Table) -> FileError:
    return FileError(f"{table.source}: has no ids to pair by. Name them with --id-column.")


def _choose_ids(
    scores: Table, labels: Table, pair_by: str | None
) -> tuple[list[str] | None, list[str] | None]:
    """Return the id column of each table, in the spelling under which most rows match.

    ``val/A.jpg`` is tried as it is, then as ``val/a``, and then as ``a``. After those,
    each is tried with numbers in their plain spelling, so that ``007.jpg`` matches ``7.0``.
    """
    pattern = parse_id_pattern(pair_by)
    spellings: list[Callable[[str], str]]
    if pattern is None:
        spellings = [str, _without_extension, _without_folder_or_extension]
    else:
        spellings = [id_extractor(pattern)]
    spellings += [partial(_plain_after, spell) for spell in spellings]

    best_ids = (scores.ids, labels.ids)
    best_rank = None
    for spell in spellings:
        for score_column, label_column in product(_respelt(scores, spell), _respelt(labels, spell)):
            rank = _rank_of_pair(score_column, label_column)
            if rank is not None and (best_rank is None or rank > best_rank):
                best_ids = (score_column.ids, label_column.ids)
                best_rank = rank
        if best_rank and best_rank.n_shared == len(scores.values) and best_rank.are_alike:
            break
    return best_ids


class _Respelt(NamedTuple):
    """One of a table's columns of ids, as it is ``written`` and in another spelling."""

    table: Table
    written: list[str]
    ids: list[str]

    @property
    def is_pandas_index(self) -> bool:
        sheet = self.table.sheet
        return sheet is not None and self.table.has_pandas_index and self.written == sheet.text(0)


class _PairRank(NamedTuple):
    """How surely two columns hold the same ids. As a sort key, the first field weighs most.

    Attributes:
        are_alike: Whether both columns are a pandas index, or neither is.
    """

    n_shared: int
    quality: IdQuality
    are_alike: bool


def _rank_of_pair(scores: _Respelt, labels: _Respelt) -> _PairRank | None:
    """Rank a pair of columns, or return None if any ids that they share may be chance."""
    columns = (scores, labels)
    if all(are_row_numbers(column.ids) for column in columns):
        # Real ids, such as 000 and 001, may happen to count the rows.
        are_real = not all(are_row_numbers(column.written) for column in columns)
        are_the_best = all(column.written == column.table.ids for column in columns)
        if not (are_real and are_the_best and scores.ids[0] == labels.ids[0]):
            return None
    n_shared = len(set(scores.ids) & set(labels.ids))
    if n_shared == 0:
        return None
    # Row numbers and repeating values overlap by chance. Skip such a pair of columns if either
    # table has better ids, unless the two columns hold the same set of values.
    if set(scores.ids) != set(labels.ids) and any(
        _has_better_ids(column.table, column.written) for column in columns
    ):
        return None
    are_alike = scores.is_pandas_index == labels.is_pandas_index
    return _PairRank(n_shared, id_quality(scores.ids), are_alike)


def _plain_after(spell: Callable[[str], str], name: str) -> str:
    return plain_id(spell(name))


def _respelt(table: Table, spell: Callable[[str], str]) -> list[_Respelt]:
    """Return the table's id columns respelt, leaving out any in which distinct ids would merge."""
    columns = []
    for ids in table.id_columns:
        respelt = list(map(spell, ids))
        if len(set(respelt)) == len(set(ids)):
            columns.append(_Respelt(table, ids, respelt))
    return columns


def _without_extension(path: str) -> str:
    return stem_of(path.replace("\\", "/")).casefold()


def _without_folder_or_extension(path: str) -> str:
    return _without_extension(path).rpartition("/")[2]


def _has_better_ids(table: Table, ids: list[str]) -> bool:
    """Say whether a table has distinct ids, while ``ids`` repeat or are mere row numbers."""
    quality = id_quality(ids)
    best_quality = id_quality(table.ids or ids)
    if not best_quality.is_distinct:
        return False
    return not quality.is_distinct or (
        best_quality.is_more_than_a_count and not quality.is_more_than_a_count
    )


def _match_with_ids_on_one_side(scores: _Side, labels: _Side, fits_better: FitsBetter) -> RowMatch:
    """Match a table that has real ids with one that has at most row numbers."""
    with_ids, without_ids = (scores, labels) if scores.has_real_ids else (labels, scores)
    ids = with_ids.ids or []
    ids_are_numbers = all(map(str.isdecimal, ids))
    # The ids may be a pandas index that was kept through a shuffle or a split.
    may_be_old_index = ids_are_numbers and len(scores.table.values) == len(labels.table.values)
    if may_be_old_index and are_row_numbers(sorted(ids, key=int)):
        return _match_shuffled_row_numbers(scores, labels, fits_better)

    # After a split, one DataFrame may keep the index 17, 4, 90 while the other is reset to 0, 1, 2.
    # Any numbers that the two indices share then mean nothing, so they must not be matched by id.
    has_new_index = may_be_old_index and without_ids.table.has_pandas_index
    if scores.ids and labels.ids and not has_new_index and set(scores.ids) & set(labels.ids):
        return _match_by_id(
            scores.table, labels.table, scores.ids, labels.ids, allow_extra_labels=False
        )

    match = _match_by_position(scores.table, labels.table)
    source = with_ids.table.source
    if ids_are_numbers and with_ids.table.has_pandas_index:
        log_inferred(f"Only {source} kept its pandas index, so rows were matched by position.")
    else:
        warn_ambiguous(
            f"Only {source} has ids, so rows were matched by position. Confirm that with "
            "--pair-by position."
        )
    return match


def _match_shuffled_row_numbers(scores: _Side, labels: _Side, fits_better: FitsBetter) -> RowMatch:
    """Match tables of which one has row numbers such as ``2, 0, 1``.

    The numbers may refer to the other table's rows, or be left over from a shuffle of both tables.
    So matching by number and matching by position are compared by how well the scores fit.
    """
    rows = np.arange(len(scores.table.values))
    by_position = RowMatch(rows, rows)
    rank_of_score_row = np.argsort(_rows_in_order_of_number(scores))
    by_number = RowMatch(rows, _rows_in_order_of_number(labels)[rank_of_score_row])

    shuffled, ordered = (scores, labels) if scores.has_real_ids else (labels, scores)
    problem = (
        f"{shuffled.table.source} has its row numbers shuffled, and {ordered.table.source} has not"
    )
    choice = "--pair-by position takes the rows as they stand, and --pair-by name by their numbers."
    if fits_better(by_position, by_number):
        warn_ambiguous(
            f"{problem}. Rows were matched by position, which fits the scores far better. {choice}"
        )
        return by_position

    # Two things speak for matching by number: a better fit, and row numbers in the other table too.
    # Those row numbers are weaker evidence if they are a pandas index, which may have been reset.
    numbers_fit_better = fits_better(by_number, by_position)
    both_have_numbers = ordered.ids is not None
    if both_have_numbers and (numbers_fit_better or not ordered.table.has_pandas_index):
        log_inferred(f"{problem}. Rows were matched by their numbers.")
    elif both_have_numbers or numbers_fit_better:
        warn_ambiguous(f"{problem}. Rows were matched by their numbers. {choice}")
    else:
        raise FileError(f"{problem}, so say which holds: {choice}")
    return by_number


def _rows_in_order_of_number(side: _Side) -> np.ndarray:
    if side.ids is None:
        return np.arange(len(side.table.values))
    return np.argsort([int(row_id) for row_id in side.ids])


def _match_by_id(
    scores: Table,
    labels: Table,
    score_ids: list[str],
    label_ids: list[str],
    *,
    allow_extra_labels: bool,
) -> RowMatch:
    """Look up each scored example among the labels, and account for ids in only one table.

    Args:
        allow_extra_labels: Whether labels that have no scores are left out. Otherwise they are an
            error, unless ``--where`` or a column of splits explains them.
    """
    scored = set(score_ids)
    _check_no_repeats(scores, score_ids, scored)
    _check_no_repeats(labels, label_ids, scored)
    row_of_id = {label_id: i for i, label_id in enumerate(label_ids)}
    score_rows = np.arange(len(score_ids))
    label_rows = np.array([row_of_id.get(score_id, -1) for score_id in score_ids])
    unlabelled = sorted(scored - row_of_id.keys())
    unscored = sorted(row_of_id.keys() - scored)
    mismatch = f"These ids are in only one of {scores.source} and {labels.source}"

    if unlabelled and not unscored and _is_filtered(labels):
        # --where has filtered the labels, so drop the scores that have no labels left.
        has_labels = label_rows >= 0
        return RowMatch(score_rows[has_labels], label_rows[has_labels])

    if unlabelled:
        # A long table has no row for an example that has no label.
        any_id_is_shared = len(unlabelled) < len(score_ids)
        if not (labels.is_long and any_id_is_shared and (allow_extra_labels or not unscored)):
            if any_id_is_shared and not unscored:
                raise FileError(
                    f"These examples of {scores.source} have no row in {labels.source}: "
                    f"{list_some(unlabelled)}. Label them, or remove their scores."
                )
            raise FileError(
                f"{mismatch}: {list_some(sorted(unlabelled + unscored))}. If those are not the "
                "ids, pass --id-column, or --pair-by with position or pattern:REGEX."
            )
        warn_ambiguous(
            f"{labels.source} has no row for {len(unlabelled)} examples, which then have no label."
        )
    elif unscored and (allow_extra_labels or _is_filtered(scores)):
        log_inferred(
            f"In {labels.source}, {len(unscored)} examples have no scores and were left out."
        )
    elif unscored:
        condition = _find_split_condition(labels, label_ids, scored)
        if condition is None:
            raise FileError(
                f"{mismatch}: {list_some(unscored)}. To leave out labels that have no scores, pass "
                "--pair-by name."
            )
        log_inferred(f"In {labels.source}, the scores are those of the rows with {condition}.")
    return RowMatch(score_rows, label_rows)


def _check_no_repeats(table: Table, ids: list[str], scored: set[str]) -> None:
    """Refuse repeated ids, but only those of examples that have scores."""
    repeated = [row_id for row_id, n in Counter(ids).items() if n > 1 and row_id in scored]
    if repeated:
        raise FileError(
            f"{table.source}: the ids {list_some(repeated)} are repeated. Name another "
            f"--id-column, or keep some rows, as in {_suggest_where(table.sheet, len(scored))}."
        )


def _match_by_position(scores: Table, labels: Table) -> RowMatch:
    n_scores = len(scores.values)
    n_labels = len(labels.values)
    score_rows = np.arange(n_scores)
    label_rows = np.arange(n_labels)
    if n_scores != n_labels:
        # If only one file has the column of --where, the filter holds for the other file too.
        score_rows = _rows_kept_by_filter(labels, n_rows=n_scores)
        label_rows = _rows_kept_by_filter(scores, n_rows=n_labels)
    if len(score_rows) == len(label_rows):
        return RowMatch(score_rows, label_rows)

    longer = scores if n_scores > n_labels else labels
    hint = ""
    if longer.sheet is not None and longer.sheet.header:
        hint = f" Keep some rows, as in {_suggest_where(longer.sheet, min(n_scores, n_labels))}."
    raise FileError(
        f"{scores.source} has {n_scores} rows, but {labels.source} has {n_labels}.{hint}"
    )


def _rows_kept_by_filter(table: Table, n_rows: int) -> np.ndarray:
    """Return which of the other table's ``n_rows`` rows pass this table's ``--where`` filter.

    All rows pass, unless ``table`` was filtered and had ``n_rows`` rows before that.
    """
    sheet = table.sheet
    if sheet is not None and sheet.is_filtered and sheet.total == n_rows:
        return sheet.kept
    return np.arange(n_rows)


def _is_filtered(table: Table) -> bool:
    return table.sheet is not None and table.sheet.is_filtered


def _possible_splits(sheet: Sheet | None) -> Iterator[tuple[str, list[int]]]:
    """Yield each condition that may name a split, such as ``split=val``, with its rows."""
    if sheet is None:
        return
    for j, heading in enumerate(sheet.headings):
        is_named_as_split = "fold" in heading.lower() or "split" in heading.lower()
        if not heading or not (is_named_as_split or sheet.is_text(j)):
            continue
        cells = sheet.text(j)
        values = set(cells)
        if 1 < len(values) <= _MOST_SPLITS:
            for value in sorted(values):
                yield f"{heading}={value}", [i for i, cell in enumerate(cells) if cell == value]


def _find_split_condition(table: Table, ids: list[str], wanted: set[str]) -> str | None:
    """Return the condition of a split that holds exactly the ``wanted`` ids, if there is one."""
    for condition, rows in _possible_splits(table.sheet):
        if {ids[i] for i in rows} == wanted:
            return condition
    return None


def _suggest_where(sheet: Sheet | None, n_rows: int) -> str:
    """Return an example of ``--where``, if possible one that keeps ``n_rows`` of the sheet."""
    fitting = [condition for condition, rows in _possible_splits(sheet) if len(rows) == n_rows]
    examples = " or ".join(fitting[:3]) or "COLUMN=VALUE"
    return f"--where {examples}"
