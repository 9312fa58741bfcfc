"""Preparing an image for a config's model: as its library does, or as the config says."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from ..files.formats.images import has_rotation, open_picture
from ..files.formats.text import FileError, decoding
from .config import Model

_IMAGENET: dict[str, Any] = {
    "image_size": 224,
    "mean": [0.485, 0.456, 0.406],
    "std": [0.229, 0.224, 0.225],
}
_STATED = ("image_size", "crop", "mean", "std", "interpolation")


@dataclass(frozen=True, kw_only=True)
class Prepared(Model):
    """``own`` is the library's whole preparation, where the config overrides none of it."""

    own: Callable[[Image.Image], Tensor] | None = None


def prepared(spec: Model, own: dict[str, Any]) -> Prepared:
    """``spec`` with what it leaves open taken from the model's ``own`` preparation."""
    stated = {key: value for key, value in vars(spec).items() if value is not None}
    if stated.keys() & _STATED:
        # A size with no crop means the whole image.
        dropped = ("own", "crop") if "image_size" in stated else ("own",)
        own = {key: value for key, value in own.items() if key not in dropped}
    return Prepared(**_IMAGENET | own | stated)


def is_rotated(path: Path) -> bool:
    with decoding(path), open_picture(path) as image:
        return has_rotation(image)


def prepare_image(path: Path, spec: Model) -> Tensor:
    """(3, H, W), normalised, from the image as it looks: upright, and in its whole range."""
    with decoding(path), open_picture(path) as opened:
        image = ImageOps.exif_transpose(opened)
        deep = image.mode[0] in "IF"
        if deep:
            # Converting to RGB would clip these at 255.
            values = np.array(image, np.float32) / (1 if image.mode == "F" else 65535)
            if not ((values >= 0) & (values <= 1)).all():
                raise FileError(f"{path}: its values are neither 16-bit nor floats in [0, 1].")
            image = Image.fromarray(values)
        else:
            image = image.convert("RGB")
    if isinstance(spec, Prepared) and spec.own is not None and not deep:
        return spec.own(image)

    size = spec.image_size or 0
    height, width = size if isinstance(size, list) else (size, size)
    box = None
    if spec.crop is not None:
        scale = min(image.width / width, image.height / height) * min(spec.crop, 1)
        left, top = (
            max(0, (a - b * scale) / 2) for a, b in zip(image.size, (width, height), strict=True)
        )
        box = (left, top, image.width - left, image.height - top)
    method = Image.Resampling[(spec.interpolation or "bilinear").upper()]
    pixels = torch.from_numpy(np.array(image.resize((width, height), method, box)))
    pixels = pixels.clamp(0, 1)[..., None].expand(-1, -1, 3) if deep else pixels / 255
    return ((pixels - torch.tensor(spec.mean)) / torch.tensor(spec.std)).permute(2, 0, 1)
