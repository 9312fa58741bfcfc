"""The model's classes in order, from a list, an index file or JSON."""

import csv
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from .formats.text import FileError, log_inferred, read_json, read_lines, read_names
from .tables.table import counting_order

_HEADING = (
    r"(class|label|category|display|index|idx|m?id|name|no|number)(e?s)?([ _-]?(id|index|name))?"
)
_HEADER = re.compile(rf'(?i)[,;\t]?"?{_HEADING}"?([,;\t ]+"?{_HEADING}"?)*')
_COUNTED = re.compile(r'"?(\d+)"?(?:\s*[,;:\t]\s*|\.? +)(.+)')
_COUNTED_AFTER = re.compile(r'(.+?)(?:\s*[,;:\t]\s*| +)"?(\d+)"?')


def read_class_names(path: str | Path, ids: Collection[str] = ()) -> list[str]:
    """One entry for each class. Numbers that count them, and are no ``ids``, give the order."""
    path = Path(path)
    if path.suffix.lower() == ".json":
        return _from_json(path, read_json(path, read_names), ids)
    lines = [re.sub(r'^"([^"]*)"$', r"\1", line) for _, line in read_lines(path)]
    if not lines:
        raise FileError(f"{path}: is empty.")
    lines = lines[1:] if _is_header(lines) else lines
    # In a numbered table, whatever stands above the first number is a title or a header.
    rows = [line.rstrip(",;\t") for line in lines if line.strip(",;\t")]
    start = next((i for i, line in enumerate(rows[:6]) if _COUNTED.fullmatch(line)), 0)
    numbered = [match[1] for match in map(_COUNTED.fullmatch, rows[start:]) if match]
    if len(numbered) == len(rows) - start > 2 and counting_order(numbered):
        lines = rows[start:]
    counted = [(match[1], match[2]) for match in map(_COUNTED.fullmatch, lines) if match]
    if len(counted) < len(lines):
        counted = [(match[2], match[1]) for match in map(_COUNTED_AFTER.fullmatch, lines) if match]
        # "Phase 1" and "Phase 2" are names.
        plain = len({rest for _, rest in counted}) == len(lines) and not all(
            line in ids for line in lines
        )
        counted = counted if plain else []
    are_ids = all(key in ids for key, _ in counted) and not all(rest in ids for _, rest in counted)
    if (
        len(counted) == len(lines)
        and not are_ids
        and (found := _in_order(path, dict(counted), len(lines)))
    ):
        return [re.sub(r'^"([^"]*)"$', r"\1", line) for line in found]
    return lines


def read_namings(path: str | Path) -> list[list[str]]:
    """The ways in which the file names the classes: by whole entries, and by each column."""
    entries = read_class_names(path)
    found = [entries]
    for delimiter in "\t;,":
        rows = [
            next(csv.reader([entry], delimiter=delimiter, skipinitialspace=True), [])
            for entry in entries
        ]
        if len({len(row) for row in rows}) == 1 and len(rows[0]) > 1:
            return found + [list(column) for column in zip(*rows, strict=True)]
    return found


def _is_header(lines: list[str]) -> bool:
    if not _HEADER.fullmatch(lines[0]):
        return False
    # A lone word such as "number" may be a class.
    return lines[0].lower() in ("class", "classes", "class_name", "id", "label", "name") or bool(
        re.search("[,;\t ]", lines[0])
    )


def _in_order(path: Path, numbered: dict[str, Any], n: int) -> list[Any] | None:
    """The values, if their keys count from 0 or 1."""
    for first in (0, 1):
        by_number = {int(key): value for key, value in numbered.items() if key.isdecimal()}
        if by_number.keys() == set(range(first, first + n)):
            if first:
                log_inferred(f"{path} counts from 1, so its class 1 is the scores' first column.")
            return [by_number[first + k] for k in range(n)]
    return None


def _from_json(path: Path, listing: Any, ids: Collection[str]) -> list[str]:
    if isinstance(listing, dict):
        listing = listing.get("id2label", listing.get("categories", listing))
    if (
        isinstance(listing, list)
        and listing
        and all(isinstance(x, dict) and "name" in x for x in listing)
    ):
        by_id = all(str(x.get("id")) in ids for x in listing)
        entries = [f"{x['id']}\t{x['name']}" if by_id else x["name"] for x in listing]
        numbered = {
            str(x.get("index", x.get("id"))): e for x, e in zip(listing, entries, strict=True)
        }
        listing = _in_order(path, numbered, len(listing)) or entries
    elif isinstance(listing, dict):
        inverse = {str(value): key for key, value in listing.items() if type(value) is int}
        found = _in_order(path, listing, len(listing)) or _in_order(path, inverse, len(listing))
        if (
            found
            and listing.keys() <= set(ids)
            and not inverse
            and not all(str(x) in ids for x in found)
        ):
            found = [f"{key}\t{listing[key]}" for key in sorted(listing, key=int)]
        if found is None and listing.keys() <= set(ids):
            found = [f"{key}\t{name}" for key, name in listing.items()]
        listing = found
    if not isinstance(listing, list):
        raise FileError(
            f"{path}: must hold a list of classes, or number them from 0 or 1 with no gap."
        )
    return ["\t".join(map(str, item)) if isinstance(item, list) else str(item) for item in listing]
