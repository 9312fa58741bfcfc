"""``crc-torch``: exits with 0; 2 for bad input; 3 if infeasible; 4 on alarm; 130 if stopped."""

import io
import logging
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..errors import InfeasibleWarning, MissingExtraError, NearFloorWarning, NotCalibratedError
from ..files.formats.text import INFERRED
from . import commands
from .arguments import parser

# The library's messages name its Python arguments.
_AS_FLAGS = {
    r"\bmulticlass=True": "--multiclass",
    r"\bignore_index\b": "--ignore-index",
    r"\bclass_axis=": "--class-axis ",
    r"\bspatial_dims=": "--spatial-dims ",
    r'\bbackground="?(\w+)"?': r"--background \1",
    r"\bcheck_alignment=False": "--no-alignment-check",
    "an inverted mask\\. If": "an inverted mask (see --pair-by, --axis-order and --label-map). If",
    r"(look transposed beside labels of size .*)": r"\1 If they are, pass --axis-order reversed.",
    r"\bobject_coverage\b": "--object-coverage",
    r"fields=crc.Fields\(cluster=…\)": "--clusters",
    r"\bper_class\b": "--per-class",
    r'calibrate\(monotonize="losses"\)': "--monotonize losses",
    r"\(calibrate_ltt\)": "(--delta with --method bonferroni)",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # not every console can show α
            stream.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    error = None
    # JSON has a key for what was inferred.
    printing = _inferences(aloud=not getattr(arguments, "json", False))
    with warnings.catch_warnings(record=True) as caught, printing as arguments.inferred:
        warnings.simplefilter("always", UserWarning)
        try:
            status: int = getattr(commands, arguments.command)(arguments)
        except (ValueError, OSError, MissingExtraError, NotCalibratedError, MemoryError) as failure:
            status, error = 2, str(failure) or "The input does not fit in memory."
        except RecursionError:
            status, error = 2, "An input is nested too deeply."
        except KeyboardInterrupt:
            status, error = 130, "Interrupted."

    def tell(kind: str, message: str) -> None:
        for name, flag in _AS_FLAGS.items() if arguments.command != "run" else ():
            message = re.sub(name, flag, message)
        print(f"crc-torch: {kind}: {message}", file=sys.stderr)

    if error is not None:
        tell("error", error)
        return status
    # The printed result already tells of infeasibility and of a near floor.
    told = (InfeasibleWarning, NearFloorWarning)
    for message in dict.fromkeys(str(w.message) for w in caught if w.category not in told):
        tell("warning", message)
    return status


@contextmanager
def _inferences(*, aloud: bool) -> Iterator[list[str]]:
    """What the readers infer meanwhile, each once. It goes to stdout: stderr is for doubts."""
    told: list[str] = []

    def tell(record: logging.LogRecord) -> bool:
        if record.msg not in told:
            told.append(record.msg)
            if aloud:
                print(record.msg)
        return False

    level = INFERRED.level
    INFERRED.setLevel(logging.INFO)
    INFERRED.addFilter(tell)
    try:
        yield told
    finally:
        INFERRED.removeFilter(tell)
        INFERRED.setLevel(level)
