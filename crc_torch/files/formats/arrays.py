"""Arrays in .npy, .npz, .pt and .safetensors files. Nothing is ever unpickled as code."""

import math
import pickle
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from ...errors import require
from .text import FileError, decoding, listed

ARRAY_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".safetensors")
MAX_VALUES = 2**32


def split_key(spec: str | Path) -> tuple[Path, str | None]:
    """``file.npz:key`` as its path and key."""
    match = re.fullmatch(r"(.+\.(?:npz|pth?|safetensors)):(.+)", str(spec), re.IGNORECASE)
    return (Path(match[1]), match[2]) if match and not Path(spec).exists() else (Path(spec), None)


def is_array(spec: str | Path) -> bool:
    return split_key(spec)[0].suffix.lower() in ARRAY_SUFFIXES


def check_size(path: Path, shape: Sequence[int], limit: int = MAX_VALUES) -> None:
    """Refuse by the declared size, before any memory is spent."""
    if math.prod(shape) > limit:
        raise FileError(f"{path}: its size {tuple(shape)} is above the limit of {limit:,} values.")


def read_array(spec: str | Path, *, text: bool = False) -> np.ndarray:
    """The array in a file. A .npy file is mapped and not loaded, so it need not fit in memory.

    With ``text``, it may hold strings.
    """
    path, key = split_key(spec)
    with decoding(path):
        match path.suffix.lower():
            case ".npy":
                with path.open("rb") as stream:
                    _check_header(path, stream, text)
                array = np.load(path, mmap_mode="r", allow_pickle=False)
            case ".npz":
                with zipfile.ZipFile(path) as archive:
                    members = {name.removesuffix(".npy"): name for name in archive.namelist()}
                    member = members[_choose(path, key, list(members))]
                    with archive.open(member) as stream:
                        _check_header(path, stream, text)
                        stream.seek(0)
                        array = np.lib.format.read_array(stream, allow_pickle=False)
            case ".safetensors":
                with require("safetensors", "ReadOptions .safetensors").safe_open(
                    path, "pt"
                ) as file:
                    name = _choose(path, key, list(file.keys()))
                    check_size(path, file.get_slice(name).get_shape())
                    array = _numpy(path, file.get_tensor(name))
            case _:
                value = load_weights(path)
                if isinstance(value, Mapping):
                    named = {str(name): item for name, item in value.items()}
                    value = named[_choose(path, key, list(named))]
                elif key is not None:
                    raise FileError(f"{path}: holds one tensor, and no key {key!r}.")
                array = _numpy(path, value)
    if not array.size or not array.ndim:
        raise FileError(f"{spec}: the array has shape {array.shape}, so it holds no examples.")
    return array


def examples_in(spec: str) -> list[str] | None:
    """The keys of a .npz file that holds one array for each example; None for any other file.

    ``file.npz:*`` says that it does. Otherwise it must hold three or more of one kind.
    """
    path, key = split_key(spec)
    if path.suffix.lower() != ".npz" or key not in (None, "*") or path.is_dir():
        return None
    with decoding(path), zipfile.ZipFile(path) as archive:
        names, kinds = archive.namelist(), set()
        for name in names if key is None and len(names) > 2 else ():
            with archive.open(name) as stream:
                kinds.add(_check_header(path, stream, text=True))
    return sorted(name.removesuffix(".npy") for name in names) if key or len(kinds) == 1 else None


def keys_of(path: Path) -> list[str]:
    """The names of the arrays in a .npz file."""
    with decoding(path), zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]


def load_weights(path: Path) -> Any:
    """The tensors in a .pt or .safetensors file."""
    with decoding(path):
        if path.suffix.lower() == ".safetensors":
            return require("safetensors.torch", "ReadOptions .safetensors").load_file(path)
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise FileError(
                f"{path}: is corrupt or holds pickled objects, which are never loaded. Save plain "
                "tensors."
            ) from None


def _check_header(path: Path, stream: IO[bytes], text: bool) -> tuple[int, np.dtype[Any]]:
    first = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    if dtype.kind not in "biuf" + "US" * text:
        held = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        raise FileError(f"{path}: holds {held}. Save an array of numbers{' or strings' * text}.")
    check_size(path, shape)
    return len(shape), dtype


def _choose(path: Path, key: str | None, keys: list[str]) -> str:
    if key in keys or (key is None and len(keys) == 1):
        return key or keys[0]
    problem = f"{len(keys)} arrays" if key is None else f"no array {key!r}"
    raise FileError(
        f"{path}: has {problem}. Write {path.name}:KEY with one of: {listed(keys, 30)}."
    )


def _numpy(path: Path, value: Any) -> np.ndarray:
    if not isinstance(value, torch.Tensor) or value.is_complex():
        raise FileError(
            f"{path}: holds a {type(value).__name__}, and not a tensor of real numbers."
        )
    check_size(path, value.shape)
    narrow = value.is_floating_point() and value.dtype != torch.float64
    return (value.float() if narrow else value).detach().numpy()


def as_scores(array: np.ndarray) -> np.ndarray:
    """Floats. 8- and 16-bit unsigned values stand for a share of their range."""
    if array.dtype.kind == "u" and array.itemsize <= 2:
        return np.divide(array, np.iinfo(array.dtype).max, dtype=np.float32)
    return np.array(array, np.float64 if array.dtype.str[1:] == "f8" else np.float32)
