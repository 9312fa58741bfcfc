"""The files of the multilabel and classification tasks."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...predictors.base import Predictor
from ...tasks.classification import ClassificationPredictor
from ...tasks.multilabel import MultilabelPredictor
from ..class_lists import read_namings
from ..dataset import FileDataset, Images
from ..formats.text import FileError, read_json
from ..maps.folders import images_by_folder
from ..output import write_sets
from ..request import TENSOR_OPTIONS, Request
from ..tables.class_scores import TABLE_OPTIONS, ClassScoreFiles


class MultilabelFiles(ClassScoreFiles):
    options = (
        TENSOR_OPTIONS
        | TABLE_OPTIONS
        | {"per_class", "ignore_index", "classes", "blank", "minus_one"}
    )

    @classmethod
    def open(cls, request: Request) -> tuple[Predictor, FileDataset]:
        data = cls(request, single=False, known=_known(request))
        options: dict[str, Any] = {"per_class": request.per_class, "ignore_index": data.void}
        return MultilabelPredictor(**options, **request.tensor_options(data.survey)), data

    @classmethod
    def requested(cls, settings: dict[str, Any]) -> dict[str, Any]:
        return super().requested(settings) | {"classes": settings.get("class_names")}

    def remarks(self) -> dict[str, Any]:
        return {} if self.class_names is None else {"class_names": self.class_names}

    def write(self, predictor: Predictor, out: Path, inputs: list[Any]) -> None:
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


class ClassificationFiles(MultilabelFiles):
    options = TENSOR_OPTIONS | TABLE_OPTIONS | {"per_class", "classes"}
    takes_binary = True

    @classmethod
    def open(cls, request: Request) -> tuple[Predictor, FileDataset]:
        data = cls(request, single=True, known=_known(request))
        options = request.tensor_options(data.survey)
        return ClassificationPredictor(per_class=request.per_class, **options), data

    @staticmethod
    def images(request: Request) -> Images:
        """One folder for each class: named by the first word of its line, or in sorted order."""
        ids = [name.split()[0] for name in _known(request)[0]] if request.classes else None
        return Images(*images_by_folder(request.scores, ids))


def _known(request: Request) -> list[list[str]]:
    names = request.classes
    return read_namings(names) if isinstance(names, str) else [names] if names else []
