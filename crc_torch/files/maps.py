"""Score maps with their masks, from folders, single files or stacked arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import replacing
from ..extras import require
from ..tasks.segmentation import SegmentationPredictor
from .arrays import is_array, read_array
from .images import Raster, label_map, mask_name, read_raster, score_map, suffix_of, write_mask
from .output import ARRAYS, JSON, SHEETS, check_not_input, write_array
from .pairing import find_maps, pair
from .request import TENSOR_OPTIONS, Request
from .stored import Images, Stored
from .survey import Survey
from .text import FileError, naming, note


class _Source:
    """The rasters behind one command-line argument."""

    def __init__(self, spec: str) -> None:
        self.spec, self.path = spec, Path(spec)
        self.stack = read_array(spec) if is_array(spec) and not self.path.is_dir() else None
        self.names: list[str] = []
        if self.stack is not None:
            if self.stack.ndim < 3:
                raise FileError(f"{spec}: has shape {self.stack.shape}, and not (N, H, W).")
            self.names = [str(i) for i in range(len(self.stack))]
        elif not self.path.exists():
            raise FileError(f"{spec}: no such file or folder.")
        elif self.path.is_file():
            if not suffix_of(self.path):
                raise FileError(f"{spec}: is not a folder, an image, a volume or an array file.")
            self.path, self.names = self.path.parent, [self.path.name]

    @property
    def is_folder(self) -> bool:
        return Path(self.spec).is_dir()

    def where(self, i: int) -> str:
        return str(self.path / self.names[i]) if self.stack is None else f"{self.spec}[{i}]"

    def read(self, i: int) -> Raster:
        return (
            read_raster(self.path / self.names[i]) if self.stack is None else Raster(self.stack[i])
        )


class StoredMaps(Stored):
    """One map at a time, so that the maps may differ in size and need not fit in memory."""

    options = TENSOR_OPTIONS | {
        "multiclass",
        "per_class",
        "ignore_index",
        "spatial_dims",
        "class_axis",
    }

    def __init__(
        self,
        scores: str,
        labels: str | None,
        *,
        multiclass: bool = False,
        per_class: bool = False,
        ignore_index: int | None = None,
        class_axis: int | None = None,
    ) -> None:
        self._last = class_axis == -1
        self.stacks = False  # whether a map has an axis that may hold slices or channels
        self._multiclass, self._has_classes = multiclass, multiclass or per_class
        self._ignore_index = ignore_index
        self._scores = _Source(scores)
        self._labels = None if labels is None else _Source(labels)
        if self._labels is None:
            self._scores.names = self._scores.names or find_maps(self._scores.path)
        elif self._scores.is_folder and self._labels.is_folder:
            pairs = pair(self._scores.path, self._labels.path)
            self._scores.names, self._labels.names = map(list, zip(*pairs, strict=True))
        elif self._scores.is_folder or self._labels.is_folder:
            raise FileError(f"{scores} and {labels} must be two folders or two files.")
        elif len(self._scores.names) != len(self._labels.names):
            raise FileError(
                f"{scores} has {len(self._scores.names)} examples, but {labels} has "
                f"{len(self._labels.names)}."
            )
        self.names = self._scores.names
        self.survey = Survey.of(
            (self._scores.where(i), self._score_map(i)[1]) for i in range(len(self.names))
        )

    @classmethod
    def open(cls, request: Request) -> tuple[SegmentationPredictor, Stored]:
        options = {key: getattr(request, key) for key in cls.options - TENSOR_OPTIONS}
        dims = options.pop("spatial_dims")
        data = cls(request.scores, request.labels, **options)
        if request.transform is not None and dims is None and data.stacks:
            note(
                f"{request.scores}: the maps have three axes, and the transform treats each as one "
                "volume. Pass --spatial-dims 2 for separate slices or channels, or 3 to confirm."
            )
        return SegmentationPredictor(
            resize=request.resize,
            spatial_dims=dims,
            **options,
            **request.tensor_options(data.survey),
        ), data

    @classmethod
    def requested(cls, settings: dict[str, Any]) -> dict[str, Any]:
        resize = "none" if settings.get("resize") == "none" else "input"
        return super().requested(settings) | {"resize": resize}

    @staticmethod
    def images(request: Request) -> Images:
        return Images([name for name, _ in pair(Path(request.scores), request.labels_path())])

    def read(self, rows: slice) -> tuple[np.ndarray, np.ndarray | None]:
        i = rows.start
        raster, values = self._score_map(i)
        scores = self._batch_of_one(self.survey.settle(values), raster, self._has_classes)
        self.where = self._scores.where(i)
        if self._labels is None:
            return scores, None
        with naming(self._labels.where(i)):
            truth = self._labels.read(i)
            mask = label_map(truth, multiclass=self._multiclass, ignore_index=self._ignore_index)
        labels = self._batch_of_one(mask, truth, self._has_classes and not self._multiclass)
        self.where += f" and {self._labels.where(i)}"
        with naming(self.where):
            _check_alignment(raster, truth)
            if scores.ndim != labels.ndim:
                hint = " For class scores, pass --multiclass." * (not self._has_classes)
                raise ValueError(f"sizes {values.shape} and {mask.shape} do not match.{hint}")
        spatial = slice(1, -1) if self._last else slice(2, None)
        if sorted(scores.shape[spatial]) != sorted(labels.shape[spatial]):
            note(
                "Some maps differ in size from their masks, and were matched by nearest neighbour."
            )
        return scores, labels

    def _restore(self, i: int, mask: np.ndarray) -> tuple[np.ndarray, Raster]:
        """The predicted mask of example ``i`` in the shape of its source, and that source."""
        raster, values = self._score_map(i)
        if self._has_classes and raster.nifti is not None and not self._last:
            mask = np.moveaxis(mask[0], 0, -1)
        return mask.reshape(values.shape), raster

    def _mask_files(self) -> list[str]:
        """The relative path of each predicted mask."""
        if self._scores.stack is not None:
            suffix = ".png" if self._scores.stack.ndim == 3 else ".npy"
            return [name + suffix for name in self.names]
        files = [mask_name(name) for name in self.names]
        if len(set(files)) < len(files):
            twice = next(file for file in files if files.count(file) > 1)
            raise FileError(f"{self._scores.spec}: two maps would both be written as {twice}.")
        return files

    def write(self, predictor: SegmentationPredictor, out: Path, inputs: list[Any]) -> None:
        """Each mask goes under its source's name. Nothing changes unless all succeed."""
        masks = (self._restore(i, predictor(scores).numpy()) for i, (scores, _) in enumerate(self))
        if self._scores.stack is not None and out.suffix.lower() in ARRAYS:
            write_array(out, np.stack([mask for mask, _ in masks]))
            return
        if (suffix_of(out) or out.suffix.lower() in SHEETS + JSON) and not out.is_dir():
            raise ValueError(
                f"These masks are written as files, so --out must be a folder; got {out}."
            )
        names = self._mask_files()
        check_not_input([out / name for name in names], inputs)
        with replacing(out) as draft:
            for name, mask in zip(names, masks, strict=True):
                write_mask(draft / name, *mask)

    def _score_map(self, i: int) -> tuple[Raster, np.ndarray]:
        with naming(self._scores.where(i)):
            raster = self._scores.read(i)
            values = score_map(raster)
            if values.ndim < 2 + self._has_classes:
                expected = "(classes, H, W)" if self._has_classes else "(H, W)"
                raise ValueError(f"has shape {values.shape}, and not {expected}.")
            if raster.nifti is None and not self._has_classes:
                self.stacks |= sum(size > 1 for size in values.shape) > 2
            return raster, values

    def _batch_of_one(self, values: np.ndarray, raster: Raster, has_classes: bool) -> np.ndarray:
        """With one class axis, and without the spare axes of length 1 that files often carry."""
        if has_classes and (self._last or raster.nifti is not None):  # NIfTI keeps classes last
            values = np.moveaxis(values, -1, 0)
        while has_classes and values.ndim > 3 and len(values) == 1:
            values = values[0]
        values = values if has_classes else values[None]
        size = list(values.shape[1:])
        while len(size) > 2 and 1 in size:
            size.remove(1)
        batch = values.reshape(1, len(values), *size)
        return np.moveaxis(batch, 1, -1) if self._last else batch


def _check_alignment(scores: Raster, labels: Raster) -> None:
    if scores.nifti is None or labels.nifti is None:
        if scores.nifti is not labels.nifti:
            note("Only one side is NIfTI, so the orientations could not be compared.")
        return
    nibabel = require("nibabel", "Reading NIfTI")
    a, b = scores.nifti.affine, labels.nifti.affine
    codes = ["".join(map(str, nibabel.aff2axcodes(affine))) for affine in (a, b)]
    axes = [affine[:3, :3] / nibabel.affines.voxel_sizes(affine) for affine in (a, b)]
    if codes[0] != codes[1] or not np.allclose(axes[0], axes[1], atol=0.02):
        raise ValueError(
            f"their orientations disagree ({codes[0]} and {codes[1]}). Resample one onto the other."
        )
    if scores.nifti.shape[:3] == labels.nifti.shape[:3] and not np.allclose(a, b, atol=0.01):
        note("Some volumes and masks differ in origin or spacing; voxels were paired by index.")
