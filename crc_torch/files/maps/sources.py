"""The maps, masks or images behind one command-line argument."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
from PIL import ImageOps

from ..formats.arrays import examples_in, is_array, read_array, split_key
from ..formats.images import (
    PICTURE_SUFFIXES,
    mask_name,
    open_picture,
    read_raster,
    stem_of,
    suffix_of,
)
from ..formats.raster import Raster
from ..formats.text import FileError, decoding, warn_ambiguous
from .folders import find_maps


class Source:
    """A folder, a .npz file with an array for each example, one stacked array or a single file."""

    def __init__(self, spec: str) -> None:
        self.spec, self.path = spec, Path(spec)
        keys = examples_in(spec)
        self._archive = keys is not None
        # Whether its examples are found by their names, and not by their order.
        self.is_named = self._archive or self.path.is_dir()
        self.stack = read_array(spec) if is_array(spec) and not self.is_named else None
        self.names: list[str] = keys or []
        if self._archive:
            self.path = split_key(spec)[0]
        elif self.stack is not None:
            if self.stack.ndim < 3:
                raise FileError(f"{spec}: has shape {self.stack.shape}, and not (N, H, W).")
            self.names = [str(i) for i in range(len(self.stack))]
        elif not self.path.exists():
            raise FileError(f"{spec}: no such file or folder.")
        elif self.path.is_dir():
            self.names = find_maps(self.path)
        elif not suffix_of(self.path):
            raise FileError(f"{spec}: is not a folder, an image, a volume or an array file.")
        else:
            self.path, self.names = self.path.parent, [self.path.name]

    def where(self, i: int) -> str:
        if self._archive:
            return f"{self.path}:{self.names[i]}"
        return _within(self.path, self.names[i]) if self.stack is None else f"{self.spec}[{i}]"

    def read(self, i: int) -> Raster:
        if self._archive:
            return Raster(read_array(self.where(i)))
        return (
            read_raster(Path(self.where(i)))
            if self.stack is None
            else Raster(self.stack[int(self.names[i])])
        )

    def mask_names(self) -> list[str]:
        """Where each example's predicted mask goes, within a folder."""
        if self.stack is not None:
            return [name + (".png" if self.stack.ndim == 3 else ".npy") for name in self.names]
        if self._archive:
            for name in (n for n in self.names if Path(n).is_absolute() or ".." in Path(n).parts):
                raise FileError(f"{self.spec}: the key {name!r} cannot name a file in a folder.")
            return [stem_of(name) + ".npy" for name in self.names]
        return [mask_name(name) for name in self.names]


@lru_cache(maxsize=8)  # each read of a pair asks several times, in case of an error
def _within(folder: Path, name: str) -> str:
    return str(folder / name)


class Pictures(Mapping[int, np.ndarray]):
    """The images at ``spec`` by their example's place, read when asked for. Some may be absent."""

    def __init__(self, spec: str, names: Sequence[str]) -> None:
        self._source = source = Source(spec)
        theirs = {stem_of(name).casefold(): k for k, name in enumerate(source.names)}
        stems = (stem_of(name).casefold() for name in names)
        self._places = {i: theirs[stem] for i, stem in enumerate(stems) if stem in theirs}
        if source.stack is not None and len(source.names) != len(names):
            raise FileError(f"{spec}: has {len(source.names)} images for {len(names)} examples.")
        if not self._places:
            warn_ambiguous(
                f"{spec}: no image has the name of an example, so masks are drawn without them."
            )

    def __getitem__(self, index: int) -> np.ndarray:
        place = self._places[index]
        path = Path(self._source.where(place))
        if suffix_of(path) in PICTURE_SUFFIXES and path.is_file():
            with decoding(path), open_picture(path) as opened:
                image = ImageOps.exif_transpose(opened)
                return np.array(image if image.mode[0] in "IF" else image.convert("RGB"))
        return self._source.read(place).values

    def __contains__(self, index: object) -> bool:
        return index in self._places

    def __iter__(self) -> Iterator[int]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)
