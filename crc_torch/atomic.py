"""Writing that either completes or leaves the earlier output whole."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path, and move the file or folder that is written there to ``path``.

    Nothing is moved if the block raises. A folder is merged into an existing one, so files of other
    names are never removed.
    """
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    # A rename is atomic only within one file system, and a folder may be a mount point.
    scratch_parent = target if target.is_dir() else target.parent
    scratch = Path(tempfile.mkdtemp(prefix=".crc-", dir=scratch_parent))
    try:
        draft = scratch / (target.name or "root")
        yield draft
        if target.exists():
            if draft.is_dir() and not target.is_dir():
                raise ValueError(f"{path} exists and is not a folder.")
            if not draft.is_dir() and not target.is_file():
                raise ValueError(f"{path} exists and is not a file.")
        if target.is_dir():
            _merge_folder(draft, target)
        else:
            os.replace(draft, target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _merge_folder(source: Path, target: Path) -> None:
    """Move each file below ``source`` to the same place below ``target``."""
    files = sorted(path for path in source.rglob("*") if path.is_file())
    for file in files:
        destination = target / file.relative_to(source)
        destination.parent.mkdir(parents=True, exist_ok=True)
        os.replace(file, destination)
