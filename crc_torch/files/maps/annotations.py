"""Masks that are written as text: run-length codes in a table, and COCO's annotations."""

import re
import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import require
from ..formats.arrays import check_size
from ..formats.raster import MAX_PIXELS, Raster
from ..formats.sheets import Sheet, TextTable, conditions
from ..formats.text import FileError, listed, log_inferred, read_json
from ..request import Request
from .numbering import FROM_ONE
from .orientation import Order

_RUNS = re.compile(r"\[?(?:\d+[ ,]+)+\d+\]?")
_NO_RUNS = ("", "-1", "-", "nan", "na", "[]")
Size = tuple[int, ...]


class Annotations(ABC):
    """For each name, the pieces of its mask, each with the id of its class."""

    is_named = True
    # Whether it leaves open if its first axis is the scores' first.
    has_free_order = False
    _sizes: dict[str, Size]

    def __init__(
        self, spec: str, pieces: dict[str, list[tuple[Any, Any]]], ids: set[Any], request: Request
    ) -> None:
        # A map that is given speaks of the file's own numbers.
        self._own_ids = request.label_map not in (None, FROM_ONE)
        self._background = request.background
        self._all_are_classes = (
            self.has_free_order and not request.multiclass and request.background != 0
        )
        self.spec, self.path, self.names = spec, Path(spec), list(pieces)
        self._pieces, self._ids = pieces, sorted(ids)

    def where(self, i: int) -> str:
        return f"{self.spec}, {self.names[i]}"

    def draw(self, i: int, size: Size, order: Order, classes: int, *, one_hot: bool) -> Raster:
        """A mask, a map of class numbers with 0 for none, or with ``one_hot`` (classes, …).

        ``size`` is that of the scores, and serves where the file gives none.
        """
        size, numbers = self._sizes.get(self.names[i], size), self._numbers(classes)
        size = order.mask_size(size) if self.has_free_order else size
        check_size(self.path, size, MAX_PIXELS)
        # The first channel is the background's, if that is named or no class is left for it.
        spare = self._background == 0 or (not self.has_free_order and len(numbers) + 1 == classes)
        found = np.zeros((classes, *size) if one_hot else size, bool if one_hot else np.int32)
        for key, mask in self._masks(self.names[i], size):
            if not one_hot:
                found[mask] = numbers[key]
            elif numbers[key] - 1 + spare < classes:
                found[numbers[key] - 1 + spare] |= mask
            else:
                raise ValueError(f"has {len(numbers)} classes, but the scores have {classes}.")
        if one_hot and spare:
            found[0] = ~found.any(0)
        return Raster(found)

    def _numbers(self, classes: int) -> dict[Any, int]:
        """Each class's number, from 1."""
        ids, own_ids = self._ids, self._own_ids
        if classes == 1 and not own_ids:
            return dict.fromkeys(ids, 1)
        if all(isinstance(key, int) for key in ids):
            # A table shows only the classes that occur, where COCO lists them all.
            is_whole = len(ids) == classes or (len(ids) + 1 == classes and not self.has_free_order)
            if own_ids or (not is_whole and ids[0] >= 0 and ids[-1] + (ids[0] == 0) <= classes):
                return {key: key + (ids[0] == 0 and not own_ids) for key in ids}
        if not classes - 1 <= len(ids) <= classes or (len(ids) < classes and self._all_are_classes):
            raise ValueError(
                f"has the classes {listed(ids)}, but the scores have {classes}. Number them from 1 "
                "or, if the first channel is nothing to find, pass --background 0."
            )
        if ids != list(range(1, len(ids) + 1)):
            log_inferred(
                f"The classes of {self.spec} were numbered from 1, in the order {listed(ids)}."
            )
        return {key: number for number, key in enumerate(ids, 1)}

    @abstractmethod
    def _masks(self, name: str, size: Size) -> Iterator[tuple[Any, np.ndarray]]: ...


class RunLengths(Annotations):
    """Kaggle's: pairs of a start, from 1, and a length, down the columns. Rows of one id unite."""

    has_free_order = True

    def __init__(self, spec: str, request: Request) -> None:
        table = TextTable.read(spec)
        start = next((i for i, row in enumerate(table.top[:10]) if any(row.cells[1:])), 0)
        headed = not any(_RUNS.fullmatch(c) or c == "-1" for c in table.top[start].cells)
        sheet = table.sheet(start if headed else 0, headed=headed)
        for name, *_ in conditions(request.where):
            sheet.columns(name)
        sheet = sheet.filtered(request.where)
        header = [re.sub("[ _]", "", name.lower()) for name in sheet.headings]
        runs = self._column_of_runs(sheet, request.label_columns)
        others = [j for j in range(sheet.width) if j != runs and header[j]] or [0]
        key = others[0] if request.id_column is None else sheet.columns(request.id_column)[0]
        names, kinds = sheet.text(key), ["1"] * len(sheet)
        if named := [j for j in others if re.fullmatch("(class|category|label)(id)?", header[j])]:
            kinds = sheet.text(named[0])
        elif header[key].endswith("classid"):  # ImageId_ClassId
            names, kinds = ([name.rpartition("_")[k] for name in names] for k in (0, 2))
        ids: list[Any] = [*kinds]
        if all(re.fullmatch(r"\d*(\.0)?", kind) for kind in kinds):
            ids = [int(float(kind)) if kind else "" for kind in kinds]
        pieces: dict[str, list[tuple[Any, Any]]] = {name: [] for name in names}
        for name, kind, code in zip(names, ids, sheet.text(runs), strict=True):
            pieces[name] += [] if code.lower() in _NO_RUNS else [(kind, code)]
        self._sizes = {}
        if {"height", "width"} <= set(header):
            sides = sheet.numbers([header.index("height"), header.index("width")])
            self._sizes = {n: (int(h), int(w)) for n, (h, w) in zip(names, sides, strict=True)}
        super().__init__(spec, pieces, set(ids) - {""} or {1}, request)

    @staticmethod
    def _column_of_runs(sheet: Sheet, stated: str | None) -> int:
        if stated is not None:
            return sheet.columns(stated)[0]
        found = [j for j in range(sheet.width) if any(map(_RUNS.fullmatch, sheet.text(j)))]
        if len(found) != 1:
            raise FileError(
                f"{sheet.source}: as masks, a table needs one column of run-length codes, and it "
                f"has {len(found)}. Name it with --label-columns."
            )
        return found[0]

    def _masks(self, name: str, size: Size) -> Iterator[tuple[Any, np.ndarray]]:
        total = int(np.prod(size))
        for key, code in self._pieces[name]:
            numbers = re.findall(r"\d+", code)
            if not _RUNS.fullmatch(code) or len(numbers) % 2 or max(map(len, numbers)) > 12:
                raise ValueError(f"{code!r:.40} is not pairs of a start and a length.")
            starts, lengths = np.array(numbers, np.int64).reshape(-1, 2).T
            ends = starts - 1 + lengths
            if starts[0] < 1 or (starts[1:] <= ends[:-1]).any():
                raise ValueError("its runs must start from 1, ascend and not overlap.")
            if ends[-1] > total:
                raise ValueError(
                    f"its runs end at pixel {ends[-1]}, beyond a map of size {size}. If the scores "
                    "were resized, give the table the columns height and width."
                )
            edges = np.r_[0, np.stack([starts - 1, ends], 1).ravel(), total]
            flat = np.repeat(np.arange(len(edges) - 1) % 2 == 1, np.diff(edges))
            yield key, flat.reshape(size, order="F")


class Coco(Annotations):
    """Polygons and run-length codes, drawn by pycocotools. Crowds are pixels like any other."""

    def __init__(self, spec: str, request: Request) -> None:
        self._tools = require("pycocotools.mask", "ReadOptions COCO masks")
        coco = read_json(Path(spec))
        try:
            names = {image["id"]: str(image["file_name"]) for image in coco["images"]}
            self._sizes = {
                names[image["id"]]: (int(image["height"]), int(image["width"]))
                for image in coco["images"]
            }
            found = defaultdict(list)
            for item in coco["annotations"]:
                found[names[item["image_id"]]].append((item["category_id"], item["segmentation"]))
            ids = {kind["id"] for kind in coco.get("categories", ())}
            # Roboflow lists a category 0 that only heads the others.
            ids -= {0} if len(ids) > 1 else set()
            ids |= {key for pieces in found.values() for key, _ in pieces}
            super().__init__(
                spec, {name: found[name] for name in names.values()}, ids or {1}, request
            )
        except (KeyError, TypeError, AttributeError) as error:
            raise FileError(f"{spec}: is not a COCO file with masks ({error!r}).") from None

    def _masks(self, name: str, size: Size) -> Iterator[tuple[Any, np.ndarray]]:
        for key, shape in self._pieces[name]:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", DeprecationWarning)  # its use of NumPy
                    yield key, self._tools.decode(self._encoded(shape, size)) != 0
            except (ValueError, TypeError, KeyError, OverflowError) as error:
                raise ValueError(f"an annotation's segmentation is no mask ({error}).") from None

    def _encoded(self, shape: Any, size: Size) -> Any:
        """pycocotools trusts what it is given, and its C code would spend any memory on it."""
        if isinstance(shape, dict):
            if tuple(shape["size"]) != size:
                raise ValueError(f"its size is {shape['size']}, and the image's {list(size)}")
            if not isinstance(shape["counts"], list):
                return shape
            if sum(shape["counts"]) != size[0] * size[1]:
                raise ValueError("its runs do not add up to the image's size")
            return self._tools.frPyObjects(shape, *size)
        polygons = [polygon for polygon in shape if len(polygon) >= 6]
        if not polygons:
            raise ValueError("it is empty, as in a file of boxes alone")
        if not all(abs(x) <= 4 * max(size) for polygon in polygons for x in polygon):
            raise ValueError("a polygon lies far outside the image")
        return self._tools.merge(self._tools.frPyObjects(polygons, *size))


def open_annotations(spec: str, request: Request) -> Annotations | None:
    """None where ``spec`` is no such file."""
    suffix = Path(spec).suffix.lower() if Path(spec).is_file() else ""
    if suffix in (".csv", ".tsv", ".txt"):
        return RunLengths(spec, request)
    return Coco(spec, request) if suffix == ".json" else None
