"""One score map or mask, from an image, a volume or an array file."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ..extras import require
from .arrays import ARRAY_SUFFIXES, as_scores, check_size, read_array
from .text import FileError, decoding, listed, note

PICTURE_SUFFIXES = (".png", ".bmp", ".jpg", ".jpeg", ".tif", ".tiff", ".nii", ".nii.gz")
MAX_PIXELS = 2**27
MAX_VOXELS = 2**31


@dataclass(frozen=True)
class Raster:
    """Values as a file holds them, before they are taken as scores or labels."""

    values: np.ndarray
    colour: bool = False  # the last axis holds colour channels, and perhaps alpha
    palette: np.ndarray | None = None  # (entries, 3), where the values are indices into it
    lossy: bool = False
    nifti: Any = None  # the NIfTI image, for its affine and header


def suffix_of(path: Path) -> str | None:
    """The ending that makes ``path`` a map, in lower case."""
    name = path.name.lower()
    return next((end for end in (*PICTURE_SUFFIXES, *ARRAY_SUFFIXES) if name.endswith(end)), None)


def stem_of(name: str) -> str:
    """``name`` without that ending."""
    return name[: len(name) - len(suffix_of(Path(name)) or "")]


def read_raster(path: Path) -> Raster:
    suffix = suffix_of(path)
    if suffix in ARRAY_SUFFIXES:
        return Raster(read_array(path))
    with decoding(path):
        if suffix in (".nii", ".nii.gz"):
            return _read_nifti(path)
        return _read_tiff(path) if suffix in (".tif", ".tiff") else _read_picture(path)


def score_map(raster: Raster) -> np.ndarray:
    """The raster as floating-point scores."""
    values = _without_alpha(raster)
    if raster.palette is not None:
        values = raster.palette[values]
    if raster.colour or raster.palette is not None:
        if not _is_grey(values, raster.lossy):
            raise ValueError(
                "is in colour, like a photo or a heat map. Save scores as grey values."
            )
        values = values[..., values.shape[-1] // 2]
    return as_scores(values)


def label_map(raster: Raster, *, multiclass: bool, ignore_index: int | None) -> np.ndarray:
    """The raster as class indices, or as a mask of 0/1 or 0/255 and ``ignore_index``."""
    values, indexed = _without_alpha(raster), multiclass or ignore_index is not None
    if raster.lossy and indexed:
        raise ValueError("JPEG noise ruins class indices and void labels. Save it as PNG.")
    if raster.palette is not None and not multiclass:
        values = _palette_mask(values, raster.palette, ignore_index)
    if values.dtype.kind == "f" and np.allclose(values, values.round(), rtol=0, atol=1e-4):
        values = values.round()  # NIfTI's scaling leaves 1 as 0.9999999998
    if raster.colour and _is_grey(values, raster.lossy):
        values = values[..., values.shape[-1] // 2]
    elif raster.colour:
        marked = np.asarray(values.any(-1))
        if indexed or raster.lossy or (values[marked] != values[marked][0]).any():
            raise ValueError("has several colours. Save labels as grey values or palette indices.")
        values = marked
    if raster.lossy:
        if 0 < values.max() < 128:
            raise ValueError("is a JPEG with no bright pixel, so its mask is lost in the noise.")
        return values > 127
    if values.dtype == bool or multiclass:
        return values
    marks = values[
        (values != 0) if ignore_index is None else (values != 0) & (values != ignore_index)
    ]
    if marks.size and (marks[0] not in (1, 255, 65535) or (marks != marks[0]).any()):
        found = np.unique(marks)
        hint = (
            "Are --scores and --labels swapped?"
            if len(found) > 20
            else ("For a void label pass --ignore-index, and for class indices --multiclass.")
        )
        raise ValueError(
            f"a mask must be 0/1 or 0/255, but this holds {listed(found.tolist(), 5)}. {hint}"
        )
    if ignore_index is None:
        return values != 0
    return np.where(values == ignore_index, ignore_index, values != 0)


def write_mask(path: Path, mask: np.ndarray, like: Raster) -> None:
    """Write a bool mask in the format that ``path`` names: 0/255 in pictures, 0/1 in volumes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    suffix = suffix_of(path)
    if suffix == ".npy":
        with path.open("wb") as stream:
            np.save(stream, mask)
    elif suffix in (".nii", ".nii.gz"):
        image = type(like.nifti)(mask.astype(np.uint8), like.nifti.affine, like.nifti.header)
        image.set_data_dtype(np.uint8)
        image.to_filename(path)
    elif suffix in (".tif", ".tiff"):
        tifffile = require("tifffile", "Writing TIFF")
        tifffile.imwrite(path, mask * np.uint8(255), photometric="minisblack", compression="zlib")
    else:
        Image.fromarray(mask * np.uint8(255)).save(path)


def mask_name(name: str) -> str:
    """The source's own name, unless its format is lossy or an archive."""
    stem, suffix = stem_of(name), suffix_of(Path(name))
    if suffix in (".jpg", ".jpeg"):
        return stem + ".png"
    return stem + ".npy" if suffix in ARRAY_SUFFIXES else name


def open_picture(path: Path) -> Image.Image:
    """Pillow's lazy image, once its declared size has passed the limit."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            image = Image.open(path, formats=("PNG", "JPEG", "BMP", "TIFF"))
    except Image.DecompressionBombError:
        raise FileError(f"{path}: its size is above the limit of {MAX_PIXELS:,} pixels.") from None
    if image.width * image.height > MAX_PIXELS:
        image.close()
        check_size(path, image.size, MAX_PIXELS)
    return image


def _read_picture(path: Path) -> Raster:
    with open_picture(path) as image:
        if image.getexif().get(0x0112, 1) not in (0, 1):
            raise FileError(f"{path}: has an EXIF rotation, which only some programs apply.")
        if image.mode not in ("1", "L", "LA", "P", "RGB", "RGBA", "I", "I;16", "I;16B", "F"):
            raise FileError(f"{path}: is a {image.mode} image. Save it as grey values.")
        if image.format == "PNG" and image.mode in ("RGB", "RGBA", "LA") and _png_depth(path) > 8:
            raise FileError(f"{path}: is 16-bit with several channels. Save it as 16-bit grey.")
        values = np.array(image)
        if image.mode == "1":
            values = values.view(np.uint8) != 0
        elif image.mode == "I" and image.format == "PNG":
            values = values.astype(np.uint16)
        palette = None
        if image.mode == "P":
            entries = np.array(image.getpalette(), np.uint8).reshape(-1, 3)
            palette = np.pad(entries, ((0, 256 - len(entries)), (0, 0)))
        return Raster(values, values.ndim == 3, palette, image.format in ("JPEG", "MPO"))


def _png_depth(path: Path) -> int:
    """Pillow would silently keep only the high byte of each channel."""
    with path.open("rb") as stream:
        return stream.read(25)[24]


def _read_tiff(path: Path) -> Raster:
    with require("tifffile", "Reading TIFF").TiffFile(path) as file:
        series, page = file.series, file.pages[0]
        if any(part.shape != series[0].shape for part in series):
            raise FileError(f"{path}: its pages differ in size.")
        check_size(path, (page.imagelength, page.imagewidth), MAX_PIXELS)
        check_size(path, (len(series), *series[0].shape), MAX_VOXELS)
        _check_tiff_is_whole(path, file)
        values = np.stack([part.asarray() for part in series])
        # tifffile itself tags every bool array so, and means the values as they are.
        if page.photometric.name == "MINISWHITE" and not (values.dtype == bool and file.is_shaped):
            raise FileError(f"{path}: shows 0 as white, so it may be inverted. Save 0 as black.")
        palette = None
        if page.photometric.name == "PALETTE":
            palette = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
        colour = series[0].axes.endswith("S") and values.shape[-1] in (2, 3, 4)
        lossy = "JPEG" in page.compression.name
        return Raster(values[0] if len(series) == 1 else values, colour, palette, lossy)


def _check_tiff_is_whole(path: Path, file: Any) -> None:
    """tifffile only logs a chain of pages that breaks off, and returns the pages before it."""
    count = len(file.pages)
    file.filehandle.seek(file.pages.next_page_offset)
    link = file.filehandle.read(file.tiff.offsetsize)
    if len(link) < file.tiff.offsetsize or any(link):
        raise FileError(f"{path}: truncated or corrupt after page {count}.")


def _read_nifti(path: Path) -> Raster:
    image = require("nibabel", "Reading NIfTI").load(path)
    check_size(path, image.shape, MAX_VOXELS)
    values = np.asanyarray(image.dataobj)
    if values.dtype.kind not in "biuf":
        raise FileError(f"{path}: holds {values.dtype} values, and not real numbers.")
    return Raster(values, nifti=image)


def _without_alpha(raster: Raster) -> np.ndarray:
    values = raster.values
    if not raster.colour or values.shape[-1] == 3:
        return values
    alpha, values = values[..., -1], values[..., :-1]
    # Transparency is harmless only where it hides black.
    if alpha.min() != alpha.max() and (values[alpha < alpha.max()].any() or not values.any()):
        raise ValueError("its transparency and its colours tell different stories. Flatten it.")
    return values


def _is_grey(values: np.ndarray, lossy: bool) -> bool:
    # Even a grey JPEG comes back with a little colour noise.
    spread = (
        values.max(-1) - values.min(-1) if values.dtype != bool else values.all(-1) ^ values.any(-1)
    )
    return bool(spread.max() <= (24 if lossy else 0))


def _palette_mask(indices: np.ndarray, palette: np.ndarray, ignore_index: int | None) -> np.ndarray:
    """Indices are the labels, unless an optimiser has numbered the colours in its own order."""
    used = np.flatnonzero(np.bincount(indices.ravel()))
    colours = palette[used].astype(int)
    black = used[~colours.any(1)].tolist()
    grey = (colours == colours[:, :1]).all()
    void_as_grey = grey and ignore_index not in (*used, 255) and ignore_index in colours[:, 0]
    as_labels = set(used.tolist()) <= {0, 1, 255, ignore_index} and black in (
        [0],
        [],
        used.tolist(),
    )
    if (as_labels and not void_as_grey and black != [1]) or len(black) != 1:
        if used.tolist() == [0] and colours.any():
            note("A palette mask is all index 0, which is not black. It was read as empty.")
        return indices
    if 0 in used and black != [0]:
        note("In a palette mask, index 0 is not black. Black was read as the background.")
    if grey:
        return palette[indices, 0]
    return indices if len(used) > 2 else indices != black[0]
