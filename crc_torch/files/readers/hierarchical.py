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

_OUTPUT_COLUMNS = ("id", "node", "name", "size")


class HierarchicalFiles(ClassScoreFiles):
    """(n, classes) scores with one true class each, and a tree whose leaves are the classes."""

    options = (
        TENSOR_OPTIONS | TABLE_OPTIONS | {"temperature", "classes", "hierarchy", "names", "ranks"}
    )

    @classmethod
    def open(cls, request: Request) -> tuple[HierarchicalPredictor, FileDataset]:
        tree = _requested_hierarchy(request)
        class_names = [tree.name(k) for k in range(tree.n_classes)]
        class_ids = tree.ids[: tree.n_classes]
        data = cls(request, single_label=True, namings=[class_names, class_ids])
        options = request.tensor_options(data.score_summary)
        return HierarchicalPredictor(None, tree, temperature=request.temperature, **options), data

    @classmethod
    def request_fields(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """Rebuild the tree from the calibration, so that its files are not needed again."""
        tree = Hierarchy(
            settings["ids"], settings["parents"], settings["names"], settings["classes"]
        )
        return super().request_fields(settings) | {
            "hierarchy": tree,
            "classes": None,
            "names": None,
        }

    def write(self, predictor: HierarchicalPredictor, out: Path, inputs: list[Any]) -> None:
        """Write each example's node and the number of classes under it. JSON lists the classes."""
        tree = predictor.hierarchy
        node_batches, leaf_batches = zip(*self.sets(predictor), strict=True)
        nodes = np.concatenate(node_batches)
        leaf_masks = np.concatenate(leaf_batches)
        rows = [
            [name, tree.ids[node], tree.name(node), int(in_set.sum())]
            for name, node, in_set in zip(self.names, nodes, leaf_masks, strict=True)
        ]
        records = (
            dict(zip(_OUTPUT_COLUMNS, row, strict=True), classes=np.flatnonzero(in_set).tolist())
            for row, in_set in zip(rows, leaf_masks, strict=True)
        )
        write_sets(out, [_OUTPUT_COLUMNS, *rows], records, leaf_masks)

    @staticmethod
    def images(request: Request) -> Images:
        """List images that lie in one folder for each class, which is named by the class's id."""
        tree = _requested_hierarchy(request)
        return Images(*images_by_folder(request.scores, tree.ids[: tree.n_classes]))


def _requested_hierarchy(request: Request) -> Hierarchy:
    if request.hierarchy is None:
        raise ValueError("The task hierarchical needs a hierarchy (--hierarchy and --classes).")
    if isinstance(request.hierarchy, Hierarchy):
        return request.hierarchy
    class_file = request.classes if isinstance(request.classes, str) else None
    ranks = request.ranks.split(",") if request.ranks else None
    return read_hierarchy(request.hierarchy, class_file, names=request.names, ranks=ranks)
