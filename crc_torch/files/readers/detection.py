"""The files of the detection task: COCO's results and annotations."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...tasks.detection import DetectionPredictor
from ..dataset import FileDataset
from ..formats.images import stem_of
from ..formats.text import FileError, listed, read_json, warn_ambiguous
from ..label_map import LabelMap
from ..output import JSON, SHEETS, write_sets
from ..read_options import VOID
from ..request import Request
from .joining import common_ids

Records = list[dict[str, Any]]


class DetectionFiles(FileDataset):
    """The examples are the annotations' images. One that has no results misses all its boxes."""

    options = frozenset({"labels", "grid", "iou", "pair_by", "label_map", "check_alignment"})
    batch_size = 512
    has_pictures = True

    def __init__(self, request: Request) -> None:
        self.where, results = request.scores, read_json(Path(request.scores))
        if isinstance(results, dict):
            results = results.get("annotations", [results])
        self._results = _by_image(request.scores, results, "score")
        self._ids: dict[str, int] = {}  # of the categories that are no numbers
        self._keys = self.names = list(self._results)
        self._truth: list[dict[str, Any]] | None = None
        if request.labels is not None:
            self._read_truth(request, request.labels)
        self._found = [
            self._tensors(request.scores, self._results.get(key, []), "score") for key in self._keys
        ]

    def _read_truth(self, request: Request, source: str) -> None:
        coco = read_json(Path(source))
        try:
            files = {
                str(image["id"]): str(image.get("file_name", image["id"]))
                for image in coco["images"]
            }
            boxes = _by_image(source, coco["annotations"], "bbox")
            names = {
                kind["id"]: str(kind.get("name", kind["id"])) for kind in coco.get("categories", ())
            }
        except (KeyError, TypeError, AttributeError) as error:
            swapped = " Are --scores and --labels swapped?" * isinstance(coco, list)
            raise FileError(
                f"{source}: is not a COCO annotation file ({error!r}).{swapped}"
            ) from None
        if strays := sorted(boxes.keys() - files.keys()):
            raise FileError(
                f"{source}: has boxes for images that it does not list: {listed(strays)}."
            )
        # Some tools write an image's file name in the place of its id.
        stems = {stem_of(name).rpartition("/")[2]: key for key, name in files.items()}
        named = {key: stems.get(stem_of(key).rpartition("/")[2]) for key in self._results}
        if (
            not self._results.keys() <= files.keys()
            and None not in named.values()
            and len(stems) == len(files)
        ):
            self._results = {str(named[key]): found for key, found in self._results.items()}
        images = common_ids(self._results, files, request, "images")
        if strays := [key for key in self._results if key not in images]:
            raise FileError(
                f"{request.scores}: has results for images that {source} lacks: {listed(strays)}."
            )
        self._keys, self.names = list(images), [files[key] for key in images.values()]
        self._ids = {
            name: self._category(key) for key, name in names.items() if not name.isdecimal()
        }
        self._truth = [
            self._tensors(source, boxes.get(key, []), "iscrowd", "ignore")
            for key in images.values()
        ]

        known = {self._category(key): name for key, name in names.items()}
        if request.label_map:
            mapped = LabelMap(request.label_map)
            used = sorted({*known, *(k for image in self._truth for k in image["labels"].tolist())})
            table = dict(zip(used, mapped.numbers(np.array(used), none=VOID).tolist(), strict=True))
            known = {table[key]: name for key, name in known.items()}
            for image in self._truth:
                image["labels"] = torch.tensor(
                    [table[k] for k in image["labels"].tolist()], dtype=torch.long
                )
                image["ignore"] = (image["ignore"] != 0) | (image["labels"] == VOID)
        if known and max(known) < 2**16:
            self.class_names = [known.get(k, str(k)) for k in range(max(known) + 1)]
        theirs = {
            self._category(r["category_id"]) for found in self._results.values() for r in found
        }
        if known and (odd := sorted(theirs - known.keys())) and not request.label_map:
            warn_ambiguous(
                f"{request.scores}: the category ids {listed(odd)} are not in {source}. If the "
                "model numbers them otherwise, map the annotations' ids to its own, as in "
                "--label-map 1..=0.."
            )

    @classmethod
    def open(cls, request: Request) -> tuple[DetectionPredictor, FileDataset]:
        options = {
            key: getattr(request, key)
            for key in ("alpha", "grid", "guarantee", "iou", "check_alignment")
        }
        return DetectionPredictor(**options), cls(request)

    def read(self, rows: slice) -> tuple[Any, Any]:
        return self._found[rows], None if self._truth is None else self._truth[rows]

    def write(self, predictor: DetectionPredictor, out: Path, inputs: list[Any]) -> None:
        """The kept results as they were written, with any masks and keypoints."""
        if out.suffix.lower() not in JSON + SHEETS:
            raise ValueError(f"--out must end in one of {', '.join(JSON + SHEETS)}; got {out}.")
        images = zip(
            self._keys, (found for batch in self.sets(predictor) for found in batch), strict=True
        )
        kept = [self._results[key][i] for key, found in images for i in found["place"].tolist()]
        rows = [[r["image_id"], r["category_id"], *r["bbox"], r["score"]] for r in kept]
        write_sets(
            out, [["image_id", "category_id", "x", "y", "width", "height", "score"], *rows], kept
        )

    def _tensors(self, source: str, records: Records, *keys: str) -> dict[str, Any]:
        try:
            boxes = np.array([r["bbox"] for r in records], np.float64).reshape(len(records), 4)
            found: dict[str, np.ndarray] = {
                key: np.array([r.get(key) or 0 for r in records], np.float64) for key in keys
            }
        except (TypeError, ValueError):
            image = records[0]["image_id"]
            raise FileError(
                f"{source}: image {image!r} has a bbox that is not 4 numbers, or a {keys[0]} that "
                "is none."
            ) from None
        if "score" in found:
            found = {"scores": found["score"], "place": np.arange(len(records))}
        elif (boxes[:, 2:] < 0).any():
            raise FileError(
                f"{source}: image {records[0]['image_id']!r} has a box of negative size."
            )
        boxes[:, 2:] += boxes[:, :2]
        found |= {
            "boxes": boxes,
            "labels": np.array([self._category(r["category_id"]) for r in records], np.int64),
        }
        return {key: torch.from_numpy(values) for key, values in found.items()}

    def _category(self, key: Any) -> int:
        """An id as a number, whether it is written as one, as text or as a category's name."""
        text = str(key).removesuffix(".0")
        return (
            int(text)
            if text.isdecimal() and len(text) < 18
            else self._ids.setdefault(text, -1000 - len(self._ids))
        )


def _by_image(source: str, records: Any, needed: str) -> dict[str, Records]:
    found = defaultdict(list)
    keys = dict.fromkeys(("image_id", "category_id", "bbox", needed))
    for record in records if isinstance(records, list) else [records]:
        if not isinstance(record, dict) or any(record.get(key) is None for key in keys):
            swapped = " Are --scores and --labels swapped?" * (
                isinstance(record, dict) and "area" in record and needed == "score"
            )
            raise FileError(
                f"{source}: each box needs {listed(list(keys))}; got {record!r:.100}.{swapped}"
            )
        found[str(record["image_id"])].append(record)
    return dict(found)
