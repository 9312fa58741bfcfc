"""One cell of a table, as spreadsheets write and read it."""

import re

_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?\s*%?")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_ID_NAME = re.compile(
    r"|unnamed: ?\d+|#|(row|index|idx|id|file|path|image|img|name|example|sample|case)s?"
    r"([ _-]?(id|name|path|no))?|uu?id|fname|.+[ _-](id|index)"
)
_LABEL_NAME = re.compile(r"(label|class|target|category|tag)(e?s)?([ _-]?(names?|\d+))?")


def number(cell: str) -> float | None:
    """The value of a cell as spreadsheets write one, if it has any."""
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        cell = cell.replace("\u2212", "-")
    if _COMMA_NUMBER.fullmatch(cell):
        cell = cell.replace(",", ".")
    try:
        return float(cell[:-1] + "e-2") if cell.endswith("%") else float(cell)
    except ValueError:
        return _WORDS.get(cell.lower()) if not cell.endswith(" %") else number(cell[:-2] + "%")


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name.lower()))


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will show, and not run as a formula."""
    return "'" + cell if cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell


def is_label_name(name: str) -> bool:
    return bool(_LABEL_NAME.fullmatch(name.lower()))


def plain(cell: str) -> str:
    """Trimmed, and without the apostrophe that :func:`as_text` adds."""
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS) else cell
