"""Finding the column of each class in a header, such as ``prob_cat`` for the class ``cat``."""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Sequence

from ..formats.cells import parse_number
from ..formats.messages import FileError, list_some, log_inferred
from ..formats.sheets import Sheet
from ..formats.text import shared_start
from .smoothing import are_smoothed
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
        # Each candidate is a list of one column for each class. Labels are never fractions unless
        # they are smoothed, while scores usually are.
        fractional = [
            columns
            for columns in candidates
            if has_fractions(sheet.top, columns[0]) and not are_smoothed(sheet.top, columns)
        ]
        if for_labels:
            candidates = [columns for columns in candidates if columns not in fractional]
        elif fractional:
            candidates = fractional
        if not candidates:
            continue

        # The shortest affix comes first, so the bare class names win over any other candidate.
        first_class_headings = [header[columns[0]] for columns in candidates]
        heading = first_class_headings[0]
        has_affix = len(heading) > len(names[0])
        if has_affix and len(candidates) > 1:
            flag = "--label-columns" if for_labels else "--score-columns"
            raise FileError(
                f"{sheet.source}: has several columns for a class, such as "
                f"{list_some(first_class_headings)}. Choose, as in {flag} "
                f"{spell_columns(sheet, candidates[0])}"
            )
        if has_affix:
            log_inferred(
                f"In {sheet.source}, the column {heading} was read as the class {names[0]}, "
                "and likewise for the others."
            )
        return candidates[0], names
    return [], None


def naming_with(name: str, namings: Namings) -> Sequence[str] | None:
    """Return the first naming that has ``name`` in any case, or else the plainest, if any."""
    for names in namings:
        if name.strip().casefold() in map(str.casefold, names):
            return names
    return namings[-1] if namings else None


def spell_columns(sheet: Sheet, columns: list[int]) -> str:
    """Write a quoted value of ``--score-columns`` that picks these columns and no others."""
    headings = [sheet.headings[j] for j in columns]
    suffix = shared_start([heading[::-1] for heading in headings])[::-1]
    pattern = f"{shared_start(headings)}*{suffix}"
    if sheet.find(pattern) == sorted(columns):
        return shlex.quote(pattern)
    return shlex.quote(",".join(headings))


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
    """Return the columns of all ``names``, once for each prefix and suffix that they appear with.

    The list for the shortest prefix and suffix comes first.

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

    # Collect the affixes around one name. The longest name is the least likely to match by chance.
    longest_name_pattern = re.escape(max(wanted, key=len))
    affixes = {
        (heading[: match.start()], heading[match.end() :])
        for heading in headings
        for match in re.finditer(longest_name_pattern, heading)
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
