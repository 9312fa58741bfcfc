"""Each score map beside its mask, in one frame, as a request says to read them."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..formats.images import PICTURE_SUFFIXES, own_size_limit, suffix_of
from ..formats.raster import Raster
from ..formats.text import FileError, naming
from ..label_map import LabelMap
from ..request import Request
from .annotations import Annotations, open_annotations
from .masks import Masks
from .orientation import Order, by_headers
from .pairing import Side, pair, pattern_of, without_hard_masks
from .scores import ScoreMap, ScoreMaps, squeezed
from .sources import Source

_CACHE_BYTES = 2**29
_THREADS = min(4, os.cpu_count() or 1)


class Cache(dict[tuple[int, int], Raster]):
    """The files that were decoded first, for the later passes. The others are decoded again."""

    nbytes = 0

    @property
    def is_full(self) -> bool:
        return self.nbytes >= _CACHE_BYTES

    def offer(self, key: tuple[int, int], raster: Raster) -> None:
        if not self.is_full:
            self[key] = raster
            self.nbytes += raster.values.nbytes


class MapPairs:
    """Arrays here are (channels, …), with the values that their files hold."""

    def __init__(
        self, request: Request, scores: Source, labels: Source | Annotations | None
    ) -> None:
        self.request, self.scores, self.labels = request, scores, labels
        self.has_classes = (
            request.multiclass or request.per_class or isinstance(request.background, int)
        )
        self.has_classes |= "+" in (request.label_map or "")  # regions under one threshold
        self.maps = ScoreMaps(self.has_classes, request.class_axis, request.channel, request.scale)
        label_map = LabelMap(request.label_map) if request.label_map else None
        self.masks = Masks(
            request.multiclass, request.ignore_index, label_map, request.mask_cut, request.palette
        )
        self.by_headers = False  # whether the latest pair was aligned so
        self.cache = Cache()

    @staticmethod
    def open(request: Request) -> "MapPairs":
        scores = Source(request.scores)
        if scores.path.is_dir() and scores.is_named and not pattern_of(request.pair_by):
            scores.names = without_hard_masks(Side(scores.path, scores.names))
        labels = None if request.labels is None else MapPairs.labels_of(request)
        if labels is not None:
            _pair(scores, labels, request)
        elif (pattern := pattern_of(request.pair_by)) and scores.is_named:
            scores.names = list(filter(pattern.search, scores.names)) or scores.names
        return MapPairs(request, scores, labels)

    @staticmethod
    def labels_of(request: Request) -> Source | Annotations:
        spec = str(request.labels or request.labels_path())
        found = open_annotations(spec, request)
        for option in ("id_column", "label_columns", "where") if found is None else ():
            if request.is_stated(option):
                raise ValueError(f"The option {option} is for a table, and {spec} is none.")
        return found or Source(spec)

    def but(self, **options: Any) -> "MapPairs":
        other = MapPairs(replace(self.request, **options), self.scores, self.labels)
        other.cache = self.cache
        return other

    def where(self, i: int) -> str:
        return " and ".join(
            side.where(i) for side in (self.scores, self.labels) if side is not None
        )

    def raster(self, i: int, side: int) -> Raster:
        """Of the scores (0) or the labels (1), which must be files."""
        source = self.labels if side else self.scores
        assert isinstance(source, Source)
        if (raster := self.cache.get((i, side))) is None:
            with naming(source.where(i)):
                raster = source.read(i)
            self.cache.offer((i, side), raster)
        return raster

    def decode_ahead(self) -> None:
        """Fill the cache with pictures, on several cores. A bad file is left to its own turn."""

        def decode(key: tuple[int, int]) -> None:
            if not self.cache.is_full:
                with suppress(ValueError):
                    self.raster(*key)

        keys = sorted(
            (i, side)
            for side, source in enumerate((self.scores, self.labels))
            if isinstance(source, Source)
            for i, name in enumerate(source.names)
            if suffix_of(name) in PICTURE_SUFFIXES
        )
        # Each reader saves and restores the filters of warnings, which threads share.
        with own_size_limit(), ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(decode, keys))

    def form(self, i: int) -> tuple[Any, ...] | None:
        """The shapes and dtypes of a pair of flat, binary maps in the cache; None for any other."""
        scores, labels = self.cache.get((i, 0)), self.cache.get((i, 1))
        if scores is None or labels is None or self.has_classes or scores.affine is not None:
            return None
        a, b = scores.values, labels.values
        return (a.shape, b.shape, a.dtype, b.dtype) if a.ndim == b.ndim == 2 else None

    def score_map(self, i: int) -> ScoreMap:
        with naming(self.scores.where(i)):
            return self.maps.arranged(self.raster(i, 0))

    def read(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        found, text = self.score_map(i), self.request.axis_order
        raster, labels = self._mask(i, found)
        scores, headers = found.values, (found.raster.affine, raster.affine)
        self.by_headers = False
        with naming(self.where(i)):
            if squeezed(scores).ndim != squeezed(labels).ndim and not (
                self.has_classes and len(labels) > 1 and scores.shape == labels.shape
            ):
                raise ValueError(self._mismatch(found, labels))
            if (
                headers[0] is not None
                and headers[1] is not None
                and not self.request.is_stated("axis_order")
            ):
                whole, self.by_headers = self.request.transform is not None, True
                scores, labels = by_headers(scores, labels, headers[0], headers[1], whole=whole)
            scores, labels = squeezed(scores), squeezed(labels)
            if text is not None and not self.by_headers:
                labels = Order.of(text, labels.ndim - 1).apply(labels)
        return scores, labels

    def _mask(self, i: int, found: ScoreMap) -> tuple[Raster, np.ndarray]:
        assert self.labels is not None
        request, scores = self.request, squeezed(found.values)
        one_hot = self.has_classes and not request.multiclass and self.masks.label_map is None
        with naming(self.labels.where(i)):
            if isinstance(self.labels, Annotations):
                order = Order.of(request.axis_order or "same", scores.ndim - 1)
                raster = self.labels.draw(i, scores.shape[1:], order, len(scores), one_hot=one_hot)
                return raster, raster.values if one_hot else raster.values[None]
            raster = self.raster(i, 1)
            spare = sum(n > 1 for n in raster.values.shape) - (scores.ndim - 1)
            is_stack = raster.channel_axis is not None and spare <= 0 and scores.ndim > 3
            values = self.masks.values(raster, keep_channels=one_hot or is_stack)
            has_channels = values.ndim > 2 and sum(n > 1 for n in values.shape) >= scores.ndim
            if self.has_classes and (
                has_channels or (one_hot and len(scores) == 1 and values.ndim > 2)
            ):
                axis = raster.channel_axis if values.ndim == raster.values.ndim else None
                return raster, self.maps.first(values, raster, axis)[0]
            return raster, values[None]

    def _mismatch(self, found: ScoreMap, labels: np.ndarray) -> str:
        hint = (
            " For competing classes pass --multiclass, with --background 0 if that is nothing to "
            "find. For one channel alone pass --channel, from 0. For a sigmoid channel for each "
            "region, map labels to channels, as in --per-class --label-map 1=0,2=0+1."
        )
        shape = labels.shape[len(labels) == 1 :]
        more = len(found.shape) > len(shape) and not self.has_classes
        return f"sizes {found.shape} and {shape} do not match.{hint * more}"


def _pair(scores: Source, labels: Source | Annotations, request: Request) -> None:
    """Put the examples of both in one order."""
    how = request.pair_by
    if scores.is_named and labels.is_named and scores.path == labels.path and scores.path.is_file():
        raise FileError(f"{scores.path}: name its scores and labels, as {scores.path.name}:KEY.")
    if isinstance(labels, Annotations) and not scores.is_named and scores.stack is None:
        how = how or "name"
    elif scores.is_named != labels.is_named and how != "position":
        raise FileError(
            f"{scores.spec} and {labels.spec} must be two folders or two files, unless you pass "
            "--pair-by position. A .npz file with an array for each example counts as a folder; "
            "name any other's array as file.npz:KEY."
        )
    elif not (scores.is_named and labels.is_named):
        how = "position"
    mine, theirs = (Side(x.path if x.is_named else x.spec, x.names) for x in (scores, labels))
    try:
        pairs = pair(mine, theirs, how)
    except FileError:
        if not pattern_of(how) or request.is_stated("pair_by"):
            raise
        pairs = pair(mine, theirs)
    scores.names, labels.names = map(list, zip(*pairs, strict=True))
