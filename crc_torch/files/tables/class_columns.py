"""Finding the column of each class in a header, such as ``prob_cat`` for the class ``cat``."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from ..formats.cells import parse_number
from ..formats.sheets import Sheet
from ..formats.text import FileError, list_some, log_inferred
from .table import Table

# The ways to name the classes. Each has one name for each class, in the order of the scores.
Namings = Sequence[Sequence[str]]


def find_class_columns(
    sheet: Sheet, namings: Namings, stated_columns: list[int], *, for_labels: bool
) -> tuple[list[int], Sequence[str] | None]:
    """Return the column of each class, and the first naming that the header holds in full.

    Args:
        stated_columns: If there are any, the classes' columns must be among them.
        for_labels: Whether to look for labels or for scores. One file may hold both, as in
            ``prob_cat,true_cat``, and then only the scores have fractions.

    Returns:
        ``([], None)`` if the header lacks a class of every naming.
    """
    header = sheet.header or []
    for names in namings:
        candidates = _locate_names(header, names)
        if stated_columns:
            candidates = [columns for columns in candidates if set(columns) <= set(stated_columns)]
        fractional = [columns for columns in candidates if has_fractions(sheet.top, columns[0])]
        if for_labels:
            candidates = [columns for columns in candidates if columns not in fractional]
        elif fractional:
            candidates = fractional
        if not candidates:
            continue

        headings = [header[columns[0]] for columns in candidates]
        has_affix = len(headings[0]) > len(names[0])
        if has_affix and len(candidates) > 1:
            flag = "--label-columns" if for_labels else "--score-columns"
            raise FileError(
                f"{sheet.source}: has several columns for a class, such as {list_some(headings)}. "
                f"Choose, as in {flag} '{headings[0][:3]}*'."
            )
        if has_affix:
            log_inferred(
                f"In {sheet.source}, the column {headings[0]} was read as the class {names[0]}."
            )
        return candidates[0], names
    return [], None


def has_fractions(rows: Sequence[list[str]], column: int) -> bool:
    """Say whether a column holds any number that is not whole."""
    values = (parse_number(row[column]) for row in rows)
    return any(value is not None and value % 1 != 0 for value in values)


def unknown_columns_error(
    table: Table, class_names: Sequence[str], *, for_labels: bool
) -> FileError:
    """Build the error for a table whose columns have other names than the classes."""
    unknown = [name for name in table.column_names or () if name not in class_names]
    if not unknown:
        unknown = ["a repeated name"]
    if for_labels:
        remedy = "list them in the scores' order with --label-columns"
    else:
        remedy = "list them in the classes' order with --score-columns"
    return FileError(
        f"{table.source}: its columns {list_some(unknown, 5)} are not among the classes "
        f"{list_some(class_names, 5)}. Give them the same names, or {remedy}."
    )


def _locate_names(header: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    """Return each way to find all ``names`` under one prefix and suffix, the shortest first.

    >>> _locate_names(["p_cat", "p_dog", "Dog", "Cat"], ["cat", "dog"])
    [[3, 2], [0, 1]]
    """
    normalize = _loosest_spelling(names)
    if normalize is None or not all(names):
        return []
    wanted = [normalize(name) for name in names]
    headings = [normalize(heading) for heading in header]
    occurrences = Counter(headings)
    column_of = {heading: j for j, heading in enumerate(headings) if occurrences[heading] == 1}

    # Any one name shows the possible affixes, and the longest is least often met by chance.
    longest = re.escape(max(wanted, key=len))
    affixes = {
        (heading[: match.start()], heading[match.end() :])
        for heading in headings
        for match in re.finditer(longest, heading)
    }
    candidates = []
    for prefix, suffix in sorted(affixes, key=lambda pair: (len("".join(pair)), pair)):
        if all(prefix + name + suffix in column_of for name in wanted):
            candidates.append([column_of[prefix + name + suffix] for name in wanted])
    return candidates


def _loosest_spelling(names: Sequence[str]) -> Callable[[str], str] | None:
    """Return the most forgiving normalisation that keeps the names apart, or None if any repeat."""
    spellings: list[Callable[[str], str]] = [_without_case_or_underscores, str.casefold, str]
    for normalize in spellings:
        if len(set(map(normalize, names))) == len(names):
            return normalize
    return None


def _without_case_or_underscores(name: str) -> str:
    return name.casefold().replace("_", " ")
