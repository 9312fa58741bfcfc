"""The files of the segmentation task."""

import math
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ...atomic import replacing
from ...tasks.segmentation import SegmentationPredictor
from ..dataset import FileDataset, Images
from ..formats.images import suffix_of, write_mask
from ..formats.text import FileError, naming, warn_ambiguous
from ..maps.folders import find_maps
from ..maps.inference import infer
from ..maps.pairing import Side, pair
from ..maps.pairs import MapPairs
from ..maps.scores import squeezed
from ..output import ARRAYS, JSON, SHEETS, check_not_input, write_array
from ..request import TENSOR_OPTIONS, Request
from ..score_range import ScoreSummary

_PREDICTOR = (
    "multiclass",
    "per_class",
    "spatial_dims",
    "class_axis",
    "background",
    "object_coverage",
)
_BATCH = 2**21  # pixels
_READING = ("pair_by", "label_map", "mask_cut", "palette", "axis_order", "channel", "scale")


class SegmentationFiles(FileDataset):
    """Few maps at a time, so that they may differ in size and need not fit in memory."""

    options = TENSOR_OPTIONS | {
        *_PREDICTOR,
        *_READING,
        "ignore_index",
        "id_column",
        "label_columns",
        "where",
    }
    has_pictures = True

    def __init__(self, request: Request) -> None:
        self._pairs = pairs = infer(MapPairs.open(request))
        pairs.decode_ahead()
        self.request, self.names = pairs.request, pairs.scores.names
        self.reading = {
            key: value for key, value in pairs.request.stated().items() if key in _READING
        }
        self.stacks = False  # whether a map has an axis that may hold slices or channels
        self.survey = ScoreSummary.of(
            (pairs.scores.where(i), self._scores(i)) for i in range(len(self.names))
        )

    @classmethod
    def open(cls, request: Request) -> tuple[SegmentationPredictor, FileDataset]:
        data = cls(request)
        request = data.request
        if (
            (request.transform or request.object_coverage)
            and not request.spatial_dims
            and data.stacks
        ):
            warn_ambiguous(
                f"{request.scores}: the maps have three axes, and each is taken as one "
                "volume. Pass --spatial-dims 2 for separate slices or channels, or 3 to confirm."
            )
        options = {key: getattr(request, key) for key in (*_PREDICTOR, "resize", "ignore_index")}
        return SegmentationPredictor(**options, **request.tensor_options(data.survey)), data

    @classmethod
    def requested(cls, settings: dict[str, Any]) -> dict[str, Any]:
        resize = "none" if settings.get("resize") == "none" else "input"
        return super().requested(settings) | {"resize": resize}

    @staticmethod
    def images(request: Request) -> Images:
        folder, labels = Path(request.scores), MapPairs.labels_of(request)
        sides = Side(folder, find_maps(folder)), Side(request.labels_path(), labels.names)
        return Images([name for name, _ in pair(*sides, request.pair_by)])

    @cached_property
    def spans(self) -> list[slice]:
        """Plain pictures of one size share a batch: a fault in it is then also the first one's."""
        spans = []
        for form, run in groupby(range(len(self.names)), self._pairs.form):
            rows = list(run)
            size = 1 if form is None else max(1, _BATCH // math.prod(form[0]))
            spans += [slice(i, min(i + size, rows[-1] + 1)) for i in rows[::size]]
        return spans

    def read(self, rows: slice) -> tuple[np.ndarray, np.ndarray | None]:
        self.where = self._pairs.where(rows.start)
        if rows.stop - rows.start == 1:
            return self._pair(rows.start)
        scores, labels = zip(*map(self._pair, range(rows.start, rows.stop)), strict=True)
        return np.concatenate(scores), np.concatenate(labels)

    def _pair(self, i: int) -> tuple[np.ndarray, np.ndarray | None]:
        pairs = self._pairs
        if pairs.labels is None:
            return self._batch(self.survey.settle(squeezed(self._scores(i)))), None
        scores, values = pairs.read(i)
        with naming(pairs.labels.where(i)):
            labels = pairs.masks.labels(values, len(scores))
        if sorted(scores.shape[1:]) != sorted(labels.shape[1:]) and not pairs.by_headers:
            warn_ambiguous(
                "Some maps differ in size from their masks, and were matched by nearest neighbour. "
                "That is wrong for a crop, which must be undone first."
            )
        return self._batch(self.survey.settle(pairs.maps.scores(scores))), self._batch(labels)

    def write(self, predictor: SegmentationPredictor, out: Path, inputs: list[Any]) -> None:
        """Each mask goes under its source's name. Nothing changes unless all succeed."""
        source, last = self._pairs.scores, self.request.class_axis == -1

        def restored(i: int, sets: np.ndarray) -> tuple[np.ndarray, Any]:
            found = self._pairs.score_map(i)
            return found.restored(np.moveaxis(sets, -1, 1) if last else sets), found.raster

        masks = (restored(i, sets.numpy()) for i, sets in enumerate(self.sets(predictor)))
        if source.stack is not None and out.suffix.lower() in ARRAYS:
            write_array(out, np.stack([mask for mask, _ in masks]))
            return
        if (suffix_of(out) or out.suffix.lower() in SHEETS + JSON) and not out.is_dir():
            raise ValueError(
                f"These masks are written as files, so --out must be a folder; got {out}."
            )
        names = source.mask_names()
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise FileError(f"{source.spec}: two maps would both be written as {twice}.")
        check_not_input([out / name for name in names], inputs)
        with replacing(out) as draft:
            for name, mask in zip(names, masks, strict=True):
                write_mask(draft / name, *mask)

    def _scores(self, i: int) -> np.ndarray:
        found = self._pairs.score_map(i)
        if found.raster.affine is None and found.axis is None:
            self.stacks |= sum(size > 1 for size in found.shape) > 2
        return self._pairs.maps.scores(found.values)

    def _batch(self, values: np.ndarray) -> np.ndarray:
        return (np.moveaxis(values, 0, -1) if self.request.class_axis == -1 else values)[None]
