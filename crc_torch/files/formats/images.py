"""The formats of maps and masks, by the ending of a file's name, and Pillow's among them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image

from .arrays import ARRAY_SUFFIXES, check_size, keys_of, read_array
from .raster import MAX_PIXELS, Raster
from .text import FileError, decoding
from .tiff import read_tiff
from .volumes import read_itk, read_nifti

PICTURE_SUFFIXES = (".png", ".bmp", ".jpg", ".jpeg", ".gif")
ITK_SUFFIXES = (".nrrd", ".nhdr", ".mha", ".mhd")
_READERS = {
    **dict.fromkeys((".tif", ".tiff"), read_tiff),
    **dict.fromkeys((".nii", ".nii.gz"), read_nifti),
    **dict.fromkeys(ITK_SUFFIXES, read_itk),
}
_SUFFIXES = (*PICTURE_SUFFIXES, *_READERS, *ARRAY_SUFFIXES)
# A mask is neither lossy, an archive nor two files.
_WRITTEN_AS = {
    **dict.fromkeys((".jpg", ".jpeg"), ".png"),
    **dict.fromkeys(ARRAY_SUFFIXES, ".npy"),
    ".nhdr": ".nrrd",
    ".mhd": ".mha",
}


def suffix_of(path: Path | str) -> str | None:
    """The ending that makes ``path`` a map, in lower case."""
    name = str(path).lower()
    return next((end for end in _SUFFIXES if name.endswith(end)), None)


def stem_of(name: str) -> str:
    """``name`` without that ending."""
    return name[: len(name) - len(suffix_of(name) or "")]


def read_raster(path: Path) -> Raster:
    suffix = suffix_of(path) or ""
    if suffix in ARRAY_SUFFIXES:
        from_nnunet = suffix == ".npz" and keys_of(path) in (["probabilities"], ["softmax"])
        return Raster(read_array(path), from_nnunet=from_nnunet)
    with decoding(path):
        return _READERS.get(suffix, _read_picture)(path)


def write_mask(path: Path, mask: np.ndarray, like: Raster) -> None:
    """Write a bool mask in the format that ``path`` names: 0/255 in pictures, 0/1 in volumes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if like.write is not None:
        like.write(path, mask)
    elif suffix_of(path) == ".npy":
        with path.open("wb") as stream:
            np.save(stream, mask)
    else:
        Image.fromarray(mask * np.uint8(255)).save(path)


def mask_name(name: str) -> str:
    """The name of the mask that is predicted for the map ``name``."""
    other = _WRITTEN_AS.get(suffix_of(name) or "")
    return name if other is None else stem_of(name) + other


@contextmanager
def own_size_limit() -> Iterator[None]:
    """Silence Pillow's warning of large pictures, since :func:`open_picture` checks their size."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        yield


def open_picture(path: Path) -> Image.Image:
    """Pillow's lazy image, once its declared size has passed the limit."""
    try:
        with own_size_limit():
            image = Image.open(path, formats=("PNG", "JPEG", "BMP", "TIFF", "GIF"))
    except Image.DecompressionBombError:
        raise FileError(f"{path}: its size is above the limit of {MAX_PIXELS:,} pixels.") from None
    if image.width * image.height > MAX_PIXELS:
        image.close()
        check_size(path, image.size, MAX_PIXELS)
    return image


def has_rotation(image: Image.Image) -> bool:
    """Whether its EXIF data turn or flip it."""
    return image.getexif().get(0x0112, 1) not in (0, 1)


def _read_picture(path: Path) -> Raster:
    with open_picture(path) as image:
        if has_rotation(image):
            raise FileError(f"{path}: has an EXIF rotation, which only some programs apply.")
        if image.format == "GIF" and getattr(image, "is_animated", False):
            raise FileError(f"{path}: has several frames. Save a stack as TIFF.")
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
        channel_axis = -1 if values.ndim == 3 else None
        return Raster(values, channel_axis, palette, lossy=image.format in ("JPEG", "MPO"))


def _png_depth(path: Path) -> int:
    """Pillow would silently keep only the high byte of each channel."""
    with path.open("rb") as stream:
        return stream.read(25)[24]
