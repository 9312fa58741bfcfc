"""Predictions as arrays, spreadsheets or JSON."""

import csv
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import replacing
from ..calibration.result import strict_json
from .formats.cells import as_text
from .formats.text import FileError
from .ids import split_column

ARRAYS, SHEETS, JSON = (".npy", ".npz"), (".csv", ".tsv"), (".json", ".jsonl")


def check_not_input(outputs: Iterable[Path], inputs: Iterable[str | Path | None]) -> None:
    """Refuse to write over an input, or to put anything but JSON into an input folder."""
    sources = [split_column(spec)[0].resolve() for spec in inputs if spec is not None]
    for output in outputs:
        target = output.resolve()
        for source in filter(Path.exists, sources):
            inside = source.is_dir() and target.is_relative_to(source) and target.suffix != ".json"
            if inside or (target.exists() and target.samefile(source)):
                raise FileError(
                    f"{output}: would overwrite the input {source}. Choose another --out."
                )


def write_array(path: Path, sets: np.ndarray) -> None:
    with replacing(path) as draft, draft.open("wb") as stream:
        if path.suffix.lower() == ".npz":
            np.savez_compressed(stream, sets=sets)
        else:
            np.save(stream, sets)


def write_rows(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """CSV or TSV. The byte-order mark tells a spreadsheet that it is UTF-8."""
    with (
        replacing(path) as draft,
        draft.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as stream,
    ):
        # Quotes keep a semicolon inside text from starting a new cell in other locales.
        writer = csv.writer(
            stream,
            delimiter="\t" if path.suffix.lower() == ".tsv" else ",",
            quoting=csv.QUOTE_NONNUMERIC,
        )
        writer.writerows([as_text(c) if isinstance(c, str) else c for c in row] for row in rows)


def write_json(path: Path, value: Any) -> None:
    """Strict JSON; with the suffix .jsonl, one item of ``value`` on each line."""
    lines = path.suffix.lower() == ".jsonl"
    items = [
        json.dumps(
            strict_json(item), ensure_ascii=False, allow_nan=False, indent=None if lines else 1
        )
        for item in (value if lines else [value])
    ]
    with replacing(path) as draft:
        draft.write_text("\n".join(items) + "\n", encoding="utf-8", errors="backslashreplace")


def write_sets(
    out: Path,
    rows: Iterable[Sequence[Any]],
    records: Iterable[dict[str, Any]],
    matrix: np.ndarray | None = None,
) -> None:
    """Write whichever of three forms of the same sets the name ``out`` asks for."""
    suffix = out.suffix.lower()
    if suffix in SHEETS:
        write_rows(out, rows)
    elif suffix in JSON:
        write_json(out, list(records))
    elif suffix in ARRAYS and matrix is not None:
        write_array(out, matrix)
    else:
        allowed = SHEETS + JSON + (() if matrix is None else ARRAYS)
        raise ValueError(f"--out must end in one of {', '.join(allowed)}; got {out}.")
