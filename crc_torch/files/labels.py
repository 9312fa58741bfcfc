"""The files of the multilabel task."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..tasks.multilabel import MultilabelPredictor
from .classes import StoredClasses
from .output import write_sets
from .request import TENSOR_OPTIONS, Request
from .stored import Images, Stored
from .taxonomy import read_class_names
from .text import FileError, read_json


class StoredLabels(StoredClasses):
    options = TENSOR_OPTIONS | {"per_class", "ignore_index", "classes"}

    @classmethod
    def open(cls, request: Request) -> tuple[MultilabelPredictor, Stored]:
        names = request.classes
        names = read_class_names(names) if isinstance(names, str) else names
        data = cls(request.scores, request.labels, single=False, known=[names] if names else [])
        options = {key: getattr(request, key) for key in ("per_class", "ignore_index")}
        return MultilabelPredictor(**options, **request.tensor_options(data.survey)), data

    @classmethod
    def requested(cls, settings: dict[str, Any]) -> dict[str, Any]:
        return super().requested(settings) | {"classes": settings.get("class_names")}

    def remarks(self) -> dict[str, Any]:
        return {} if self.class_names is None else {"class_names": self.class_names}

    def write(self, predictor: MultilabelPredictor, out: Path, inputs: list[Any]) -> None:
        matrix = np.concatenate(list(self.sets(predictor)))
        classes: Sequence[Any] = self.class_names or range(matrix.shape[1])
        named = list(zip(self.names, matrix, strict=True))
        rows = [["id", *classes], *([name, *row.astype(int).tolist()] for name, row in named)]
        records = (
            {"id": name, "labels": [classes[k] for k in np.flatnonzero(row).tolist()]}
            for name, row in named
        )
        write_sets(out, rows, records, matrix)

    @staticmethod
    def images(request: Request) -> Images:
        """From COCO annotations. Classes are the categories in the order of their ids."""
        coco = read_json(request.labels_path())
        try:
            categories = sorted(coco["categories"], key=lambda category: category["id"])
            column = {category["id"]: k for k, category in enumerate(categories)}
            row = {image["id"]: i for i, image in enumerate(coco["images"])}
            labels = np.zeros((len(coco["images"]), len(column)), dtype=bool)
            for annotation in coco["annotations"]:
                labels[row[annotation["image_id"]], column[annotation["category_id"]]] = True
            files = [image["file_name"] for image in coco["images"]]
            return Images(files, labels, [category["name"] for category in categories])
        except (KeyError, TypeError) as error:
            raise FileError(
                f"{request.labels}: is not a COCO annotation file ({error!r})."
            ) from None
