"""Finding the maps in a folder, and pairing two folders by relative path."""

import os
import unicodedata
from collections.abc import Sequence
from itertools import product
from pathlib import Path

from .images import stem_of, suffix_of
from .text import FileError, listed, note

_CLUTTER = ("thumbs.db", "desktop.ini", "__macosx")


def find_maps(folder: Path) -> list[str]:
    """The relative paths of the images, volumes and arrays below ``folder``, sorted."""

    def wanted(name: str) -> bool:
        return not name.startswith(".") and name.lower() not in _CLUTTER

    def fail(error: OSError) -> None:
        raise error

    files = []
    for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        folders[:] = filter(wanted, folders)
        files += [Path(parent, name).relative_to(folder) for name in filter(wanted, names)]
    maps = sorted(file.as_posix() for file in files if suffix_of(file))
    if others := sorted(file.as_posix() for file in files if not suffix_of(file)):
        note(f"In {folder}, these are of no known image format and were ignored: {listed(others)}.")
    if not maps:
        raise FileError(f"{folder}: holds no image, volume or array files.")
    return maps


def pair(
    scores: Path, labels: Path, names: Sequence[list[str]] = ([], [])
) -> list[tuple[str, str]]:
    """(score file, label file), whatever their extension, letter case and one uniform suffix.

    ``names`` stand in for the files of a side that is no folder.
    """
    sides = [_by_stem(*side) for side in zip((scores, labels), names, strict=True)]
    options = product(*(_suffixes(list(side)) for side in sides))
    trimmed = [
        [
            {stem.removesuffix(end): name for stem, name in side.items()}
            for side, end in zip(sides, ends, strict=True)
        ]
        for ends in options
    ]
    left, right = max(trimmed, key=lambda both: len(both[0].keys() & both[1].keys()))
    problems = [
        f"only in {folder}: {listed(sorted(mine[key] for key in mine.keys() - theirs.keys()))}"
        for folder, mine, theirs in ((scores, left, right), (labels, right, left))
        if mine.keys() - theirs.keys()
    ]
    if problems:
        raise FileError(f"Some files are unpaired; {'; '.join(problems)}.")
    return [(name, right[key]) for key, name in left.items()]


def _by_stem(folder: Path, names: list[str]) -> dict[str, str]:
    stems: dict[str, str] = {}
    for name in names or find_maps(folder):
        # macOS stores accents decomposed, and other systems composed.
        other = stems.setdefault(unicodedata.normalize("NFC", stem_of(name)).casefold(), name)
        if other != name:
            raise FileError(f"{folder}: {other} and {name} would pair with the same file.")
    return stems


def _suffixes(stems: list[str]) -> list[str]:
    """The endings that all stems share and that start at a separator, shortest first."""
    name = stems[0].rpartition("/")[2]
    ends = (name[i:] for i in reversed(range(len(name))) if name[i] in "_-. ")
    return ["", *(end for end in ends if all(stem.endswith(end) for stem in stems))]
