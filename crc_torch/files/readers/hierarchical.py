"""The files of the hierarchical task."""

from pathlib import Path
from typing import Any

import numpy as np

from ...tasks.hierarchical import HierarchicalPredictor
from ...tasks.hierarchy import Hierarchy
from ..dataset import FileDataset, Images
from ..maps.folders import images_by_folder
from ..output import write_sets
from ..request import TENSOR_OPTIONS, Request
from ..tables.class_scores import TABLE_OPTIONS, ClassScoreFiles
from ..taxonomy import read_hierarchy


class HierarchicalFiles(ClassScoreFiles):
    options = (
        TENSOR_OPTIONS | TABLE_OPTIONS | {"temperature", "classes", "hierarchy", "names", "ranks"}
    )

    @classmethod
    def open(cls, request: Request) -> tuple[HierarchicalPredictor, FileDataset]:
        tree = _tree(request)
        known = [[tree.name(k) for k in range(tree.n_classes)], tree.ids[: tree.n_classes]]
        data = cls(request, single=True, known=known)
        options = request.tensor_options(data.survey)
        return HierarchicalPredictor(None, tree, temperature=request.temperature, **options), data

    @classmethod
    def requested(cls, settings: dict[str, Any]) -> dict[str, Any]:
        tree = Hierarchy(*(settings[key] for key in ("ids", "parents", "names", "classes")))
        return super().requested(settings) | {"hierarchy": tree, "classes": None, "names": None}

    def write(self, predictor: HierarchicalPredictor, out: Path, inputs: list[Any]) -> None:
        tree, batches = predictor.hierarchy, list(self.sets(predictor))
        nodes, leaves = (np.concatenate(parts) for parts in zip(*batches, strict=True))
        found = [
            {"id": name, "node": tree.ids[node], "name": tree.name(node), "size": int(row.sum())}
            for name, node, row in zip(self.names, nodes, leaves, strict=True)
        ]
        records = (
            record | {"classes": np.flatnonzero(row).tolist()}
            for record, row in zip(found, leaves, strict=True)
        )
        write_sets(out, [list(found[0]), *(list(r.values()) for r in found)], records, leaves)

    @staticmethod
    def images(request: Request) -> Images:
        """One folder for each class, named by the class's id."""
        tree = _tree(request)
        return Images(*images_by_folder(request.scores, tree.ids[: tree.n_classes]))


def _tree(request: Request) -> Hierarchy:
    if request.hierarchy is None:
        raise ValueError("The task hierarchical needs a hierarchy (--hierarchy and --classes).")
    if isinstance(request.hierarchy, Hierarchy):
        return request.hierarchy
    classes = request.classes if isinstance(request.classes, str) else None
    ranks = request.ranks.split(",") if request.ranks else None
    return read_hierarchy(request.hierarchy, classes, names=request.names, ranks=ranks)
