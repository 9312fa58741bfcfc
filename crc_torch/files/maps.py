"""Score maps with their masks, from folders, single files or stacked arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import replacing
from ..extras import require
from ..tasks.segmentation import SegmentationPredictor
from .images import Raster, label_map, score_map, suffix_of, write_mask
from .output import ARRAYS, JSON, SHEETS, check_not_input, write_array
from .pairing import pair
from .rasters import Pictures, Source
from .request import TENSOR_OPTIONS, Request
from .stored import Images, Stored
from .survey import Survey
from .text import FileError, naming, note


class StoredMaps(Stored):
    """One map at a time, so that the maps may differ in size and need not fit in memory."""

    options = TENSOR_OPTIONS | {
        "multiclass",
        "per_class",
        "ignore_index",
        "spatial_dims",
        "class_axis",
        "background",
        "object_coverage",
    }

    has_pictures = True

    def __init__(
        self,
        scores: str,
        labels: str | None,
        *,
        multiclass: bool = False,
        per_class: bool = False,
        ignore_index: int | None = None,
        class_axis: int | None = None,
        background: int | str | None = None,
    ) -> None:
        self._last = class_axis == -1
        self.stacks = False  # whether a map has an axis that may hold slices or channels
        self._multiclass, self._has_classes = (
            multiclass,
            multiclass or per_class or isinstance(background, int),
        )
        self._ignore_index = ignore_index
        self._scores = Source(scores)
        self._labels = None if labels is None else Source(labels)
        if self._labels is not None:
            _pair(self._scores, self._labels)
        self.names = self._scores.names
        self.survey = Survey.of(
            (self._scores.where(i), self._score_map(i)[1]) for i in range(len(self.names))
        )

    @classmethod
    def open(cls, request: Request) -> tuple[SegmentationPredictor, Stored]:
        options = {key: getattr(request, key) for key in cls.options - TENSOR_OPTIONS}
        dims, coverage = options.pop("spatial_dims"), options.pop("object_coverage")
        data = cls(request.scores, request.labels, **options)
        if (request.transform or coverage) and dims is None and data.stacks:
            note(
                f"{request.scores}: the maps have three axes, and each is taken as one "
                "volume. Pass --spatial-dims 2 for separate slices or channels, or 3 to confirm."
            )
        return SegmentationPredictor(
            resize=request.resize,
            spatial_dims=dims,
            object_coverage=coverage,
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

    @staticmethod
    def pictures(spec: str, names: list[str]) -> Pictures:
        return Pictures(spec, names)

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

    def write(self, predictor: SegmentationPredictor, out: Path, inputs: list[Any]) -> None:
        """Each mask goes under its source's name. Nothing changes unless all succeed."""
        masks = (self._restore(i, sets.numpy()) for i, sets in enumerate(self.sets(predictor)))
        if self._scores.stack is not None and out.suffix.lower() in ARRAYS:
            write_array(out, np.stack([mask for mask, _ in masks]))
            return
        if (suffix_of(out) or out.suffix.lower() in SHEETS + JSON) and not out.is_dir():
            raise ValueError(
                f"These masks are written as files, so --out must be a folder; got {out}."
            )
        names = self._scores.mask_names()
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise FileError(f"{self._scores.spec}: two maps would both be written as {twice}.")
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


def _pair(scores: Source, labels: Source) -> None:
    """Put the examples of both in one order."""
    if scores.is_named and labels.is_named:
        if scores.path == labels.path and scores.path.is_file():
            raise FileError(
                f"{scores.path}: name its scores and labels, as {scores.path.name}:KEY."
            )
        pairs = pair(scores.path, labels.path, (scores.names, labels.names))
        scores.names, labels.names = map(list, zip(*pairs, strict=True))
    elif scores.is_named or labels.is_named:
        raise FileError(
            f"{scores.spec} and {labels.spec} must be two folders or two files. A .npz file with "
            "an array for each example counts as a folder; name any other's array as file.npz:KEY."
        )
    elif len(scores.names) != len(labels.names):
        raise FileError(
            f"{scores.spec} has {len(scores.names)} examples, but {labels.spec} has "
            f"{len(labels.names)}."
        )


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
