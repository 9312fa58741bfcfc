"""Writing that either completes or leaves the earlier output whole."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path; the file or folder written there then moves to ``path``.

    A folder is merged into an existing one, so files of other names are never removed.
    """
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    # A rename is atomic only within one file system, and a folder may be a mount point.
    home = target if target.is_dir() else target.parent
    scratch = Path(tempfile.mkdtemp(prefix=".crc-", dir=home))
    try:
        draft = scratch / (target.name or "root")
        yield draft
        if target.exists() and not (target.is_dir() if draft.is_dir() else target.is_file()):
            raise ValueError(
                f"{path} exists and is not a {'folder' if draft.is_dir() else 'file'}."
            )
        if not target.is_dir():
            os.replace(draft, target)
            return
        for file in sorted(file for file in draft.rglob("*") if file.is_file()):
            destination = target / file.relative_to(draft)
            destination.parent.mkdir(parents=True, exist_ok=True)
            os.replace(file, destination)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
