"""Text as editors and spreadsheets save it, and errors that name their file."""

import codecs
import json
import logging
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...errors import MissingExtraError, warn

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


# What was inferred, where only one reading fits. The command line prints it.
INFERRED = logging.getLogger("crc_torch.files")


class FileError(ValueError):
    """Bad input whose message already names the file."""


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Put ``path`` in front of a ``ValueError`` that names no file yet."""
    try:
        yield
    except FileError:
        raise
    except ValueError as error:
        raise FileError(f"{path}: {error}") from None


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Around another library's reader, which may fail on a damaged file in any way at all."""
    if not path.is_file():
        raise FileError(f"{path}: {'is not a file' if path.exists() else 'no such file'}.")
    try:
        yield
    except (FileError, MissingExtraError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise FileError(f"{path}: truncated, corrupt or not of its kind ({cause}).") from None


def warn_ambiguous(message: str) -> None:
    """Warn of a choice made in reading a user's files, where another was possible."""
    warn(message)


def log_inferred(message: str) -> None:
    """Tell of a choice that leaves no doubt."""
    INFERRED.info(message)


def listed(items: Sequence[object], most: int = 10) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def shared_start(texts: Sequence[str]) -> str:
    low, high = min(texts), max(texts)
    return low[: next((i for i, letter in enumerate(low) if letter != high[i]), len(low))]


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or Windows-1252, with any line ending turned into a newline."""
    with decoding(path):
        data = path.read_bytes()
        encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
        if encoding is None and b"\0" in data[:200]:
            high_first = data[:200:2].count(0) > data[1:200:2].count(0)
            encoding = "utf-16-be" if high_first else "utf-16-le"
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            text = data.decode("cp1252")
            warn_ambiguous(f"{path} is not UTF-8, and was read as Windows-1252.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def read_names(path: Path) -> str:
    """Text whose words are matched across files. macOS stores accents as separate characters."""
    return unicodedata.normalize("NFC", read_text(path))


def read_lines(path: Path) -> list[tuple[int, str]]:
    """The numbered lines that are not blank, trimmed."""
    lines = enumerate(map(str.strip, read_names(path).split("\n")), start=1)
    return [(number, line) for number, line in lines if line]


def read_json(path: Path, read: Callable[[Path], str] = read_text) -> Any:
    """One JSON value, or the list of the values in a JSON Lines file."""
    text, at = read(path).rstrip(), 0
    values: list[Any] = []
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    with decoding(path):
        while at < len(text) or not values:
            while text[at : at + 1].isspace():
                at += 1
            try:
                value, at = decoder.raw_decode(text, at)
            except RecursionError:
                raise FileError(
                    f"{path}: is nested too deeply, above the limit of what Python parses."
                ) from None
            values.append(value)
    return values[0] if len(values) == 1 else values


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {next(k for k in keys if keys.count(k) > 1)!r} is repeated")
    return record
