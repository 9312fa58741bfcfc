"""Finding the maps and images in a folder."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..formats.images import suffix_of
from ..formats.text import FileError, listed, log_inferred, warn_ambiguous

_CLUTTER = ("thumbs.db", "desktop.ini", "__macosx")
# What tools leave beside their maps, and the data of a detached header.
_COMPANIONS = (".pkl", ".json", ".raw", ".zraw", ".raw.gz", ".aux.xml", ".tfw")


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
        tell = (
            log_inferred
            if all(name.lower().endswith(_COMPANIONS) for name in others)
            else warn_ambiguous
        )
        tell(f"In {folder}, these are of no known image format and were ignored: {listed(others)}.")
    if not maps:
        raise FileError(f"{folder}: holds no image, volume or array files.")
    return maps


def images_by_folder(source: str, ids: Sequence[str] | None) -> tuple[list[str], np.ndarray]:
    """The images in a folder for each class, and their classes: as in ``ids``, or sorted."""
    files = find_maps(Path(source))
    owners = [name.partition("/")[0] for name in files]
    index = {key: k for k, key in enumerate(ids or sorted(set(owners)))}
    if unknown := sorted(set(owners) - index.keys()):
        raise FileError(f"{source}: these are not folders of known classes: {listed(unknown)}.")
    return files, np.array([index[owner] for owner in owners])
