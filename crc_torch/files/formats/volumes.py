"""NIfTI, NRRD and MetaImage files, whose headers place them in space."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import require
from .arrays import check_size
from .raster import MAX_VOXELS, Raster
from .text import FileError


def read_nifti(path: Path) -> Raster:
    image = require("nibabel", "ReadOptions NIfTI").load(path)
    check_size(path, image.shape, MAX_VOXELS)
    values = _real(path, np.asanyarray(image.dataobj))
    return Raster(values, affine=image.affine, write=partial(_write_nifti, image))


def _write_nifti(like: Any, path: Path, mask: np.ndarray) -> None:
    image = type(like)(mask.astype(np.uint8), like.affine, like.header)
    image.set_data_dtype(np.uint8)
    image.to_filename(path)


def read_itk(path: Path) -> Raster:
    """NRRD or MetaImage, as (z, y, x) or (y, x), with any components or fourth axis last."""
    itk = require("SimpleITK", "ReadOptions NRRD and MHA")
    reader = itk.ImageFileReader()
    reader.SetImageIO("NrrdImageIO" if path.suffix.lower()[1] == "n" else "MetaImageIO")
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
        check_size(path, (*reader.GetSize(), reader.GetNumberOfComponents()), MAX_VOXELS)
        image = reader.Execute()
    except RuntimeError as error:  # whose first line names only ITK's own source file
        raise RuntimeError(str(error).strip().rpartition("\n")[2]) from None
    values, n = _real(path, itk.GetArrayFromImage(image)), image.GetDimension()
    dims, affine = min(n, 3), np.eye(4)
    steps = np.reshape(image.GetDirection(), (n, n)) * image.GetSpacing()
    affine[:dims, :dims], affine[:dims, 3] = steps[:dims, dims - 1 :: -1], image.GetOrigin()[:dims]
    geometry = (image.GetOrigin(), image.GetSpacing(), image.GetDirection())
    return Raster(
        np.moveaxis(values, 0, -1) if n > 3 else values,
        channel_axis=-1 if image.GetNumberOfComponentsPerPixel() > 1 else None,
        affine=np.diag([-1, -1, 1, 1]) @ affine,  # ITK's space is LPS
        write=partial(_write_itk, *geometry),
    )


def _write_itk(origin: Any, spacing: Any, direction: Any, path: Path, mask: np.ndarray) -> None:
    itk, n = require("SimpleITK", "Writing NRRD and MHA"), len(origin)
    dims = min(n, mask.ndim)
    values = (np.moveaxis(mask, -1, 0) if dims > 3 else mask).astype(np.uint8)
    image = itk.GetImageFromArray(values, isVector=mask.ndim > dims)
    image.SetOrigin(origin[:dims])
    image.SetSpacing(spacing[:dims])
    image.SetDirection(np.reshape(direction, (n, n))[:dims, :dims].ravel().tolist())
    itk.WriteImage(image, str(path), useCompression=True)


def _real(path: Path, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise FileError(f"{path}: holds {values.dtype} values, and not real numbers.")
    return values
