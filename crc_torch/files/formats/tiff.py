"""TIFF files: stacks, bands, palettes and the orientation tag."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import require
from .arrays import check_size
from .raster import MAX_PIXELS, MAX_VOXELS, Raster
from .text import FileError, log_inferred

_ORIENTATION = 274
# For each value of that tag: which of rows and columns to flip. From 5 on, they then swap.
_FLIPS = {2: (1,), 3: (0, 1), 4: (0,), 5: (), 6: (0,), 7: (0, 1), 8: (1,)}


def read_tiff(path: Path) -> Raster:
    with require("tifffile", "ReadOptions TIFF").TiffFile(path) as file:
        series, page = file.series, file.pages[0]
        if any(part.shape != series[0].shape for part in series):
            raise FileError(f"{path}: its pages differ in size.")
        check_size(path, (page.imagelength, page.imagewidth), MAX_PIXELS)
        check_size(path, (len(series), *series[0].shape), MAX_VOXELS)
        _check_is_whole(path, file)
        values = np.stack([part.asarray() for part in series])
        values = values[0] if len(series) == 1 else values
        # tifffile itself tags every bool array so, and means the values as they are.
        if page.photometric.name == "MINISWHITE" and not (values.dtype == bool and file.is_shaped):
            raise FileError(f"{path}: shows 0 as white, so it may be inverted. Save 0 as black.")
        palette = None
        if page.photometric.name == "PALETTE":
            palette = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
        axes, turn = series[0].axes, int(page.tags.valueof(_ORIENTATION, 1))
        marked = [axes.index(name) - len(axes) for name in "SC"[: len(axes) - 2] if name in axes]
        if turn in _FLIPS:
            log_inferred("TIFF files were turned upright, as their orientation tags say.")
            rows = -3 if axes.endswith("S") else -2
            values = np.flip(values, tuple(rows + axis for axis in _FLIPS[turn]))
            values = values.swapaxes(rows, rows + 1) if turn > 4 else values
        return Raster(
            values,
            channel_axis=marked[0] if marked else None,
            palette=palette,
            lossy="JPEG" in page.compression.name,
            write=partial(_write, turn, values.ndim if axes.endswith("S") else None),
        )


def _write(turn: int, interleaved: int | None, path: Path, mask: np.ndarray) -> None:
    """Stored as its source was, so that programs that ignore the tag also see the two agree.

    ``interleaved``: the number of axes at which the last holds channels.
    """
    options: dict[str, Any] = {"planarconfig": "contig"} if mask.ndim == interleaved else {}
    if turn in _FLIPS:
        rows = -3 if options else -2
        mask = mask.swapaxes(rows, rows + 1) if turn > 4 else mask
        mask = np.flip(mask, tuple(rows + axis for axis in _FLIPS[turn]))
        options["extratags"] = [(_ORIENTATION, "H", 1, turn, False)]
    require("tifffile", "Writing TIFF").imwrite(
        path, mask * np.uint8(255), photometric="minisblack", compression="zlib", **options
    )


def _check_is_whole(path: Path, file: Any) -> None:
    """tifffile only logs a chain of pages that breaks off, and returns the pages before it."""
    count = len(file.pages)
    file.filehandle.seek(file.pages.next_page_offset)
    link = file.filehandle.read(file.tiff.offsetsize)
    if len(link) < file.tiff.offsetsize or any(link):
        raise FileError(f"{path}: truncated or corrupt after page {count}.")
