"""``--label-map``: from the values in a user's labels to the model's channels."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .read_options import VOID

_VALUE = r"-?\d+|#[0-9a-fA-F]{6}"
_ENTRY = re.compile(rf"(\*|{_VALUE})(\.\.(\d*))?=(void|none|\d+(?:\+\d+)*)(\.\.\d*)?")


class _Entry(NamedTuple):
    low: float
    high: float
    channels: tuple[int, ...]
    counts_up: bool


class LabelMap:
    """Such as ``4=3``, ``0=void,1..=0..``, ``1..=1``, ``1=0,2=0+1`` or ``#ff0000=1,*=0``.

    The first entry that holds a value counts, and a value that none holds stays as it is.
    """

    def __init__(self, text: str) -> None:
        self.has_colours = "#" in text
        self._entries = [_entry(part) for part in text.replace(" ", "").split(",") if part]
        self.has_void = any(entry.channels == (VOID,) for entry in self._entries)

    def numbers(self, values: np.ndarray, none: int | None = None) -> np.ndarray:
        """One number for each value. ``none`` is that of a value with no channel."""

        def one(value: int) -> int:
            found = self._channels(value)
            if found == () and none is not None:
                return none
            if found is not None and len(found) != 1:
                raise ValueError(
                    f"--label-map gives the label {value} {len(found)} channels, and it needs one. "
                    "Regions take a sigmoid channel each, with no --multiclass."
                )
            return value if found is None else found[0]

        return _through(values, one)

    def regions(self, values: np.ndarray, channels: int) -> np.ndarray:
        """(channels, …): 1 in each channel that a value belongs to. Unless mapped, 0 is in none."""

        def several(value: int) -> list[int]:
            found = self._channels(value)
            if found is None and value:
                raise ValueError(f"holds the label {value}, which --label-map gives no channel.")
            if max(found or [0]) >= channels:
                raise ValueError(
                    f"--label-map names the channel {max(found or [0])}, but the scores have "
                    f"{channels}, which count from 0."
                )
            return [VOID if found == (VOID,) else k in (found or ()) for k in range(channels)]

        return np.moveaxis(_through(values, several), -1, 0)

    def _channels(self, value: int) -> tuple[int, ...] | None:
        for low, high, channels, counts_up in self._entries:
            if low <= value <= high:
                return (channels[0] + value - int(low),) if counts_up else channels
        return None


def _entry(text: str) -> _Entry:
    match = _ENTRY.fullmatch(text)
    if match is None or (match[5] and not (match[2] and match[4].isdecimal() and match[1] != "*")):
        raise ValueError(
            f"--label-map must look like 4=3, 0=void,1..=0.. or 1=0,2=0+1; got {text!r}."
        )
    first, is_range, last, target, counts_up = match.groups()
    low = -math.inf if first == "*" else int(first[1:], 16) if first[0] == "#" else int(first)
    high = int(last) if last else math.inf if is_range or first == "*" else low
    named = {"void": (VOID,), "none": ()}
    channels = named[target] if target in named else tuple(map(int, target.split("+")))
    if counts_up and counts_up[2:] and int(counts_up[2:]) - channels[0] != high - low:
        raise ValueError(f"In --label-map, the two ranges of {text!r} differ in length.")
    return _Entry(low, high, channels, bool(counts_up))


def distinct(values: np.ndarray) -> list[int]:
    """The whole numbers that occur, ascending."""
    if values.dtype.kind in "ub" and values.itemsize <= 2:  # with no sort
        return np.flatnonzero(np.bincount(values.ravel(order="K"))).tolist()
    found = np.unique(values)
    for odd in found[~(found == found.round())] if found.dtype.kind == "f" else ():
        raise ValueError(f"holds {odd:g}, and labels are whole numbers.")
    return [int(value) for value in found]


def _through(values: np.ndarray, lookup: Callable[[int], int | Sequence[int]]) -> np.ndarray:
    found = distinct(values)
    table = np.array([lookup(value) for value in found])
    small = np.abs(table).max() < 2**15
    return table.astype(np.int16 if small else np.int64)[np.searchsorted(found, values)]
