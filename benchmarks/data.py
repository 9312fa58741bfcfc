"""The benchmarks' inputs: real ones from a data folder, or generated ones of the same shape."""

import json
import random
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from crc_torch import Hierarchy
from crc_torch.experiments.demo import lesions
from crc_torch.files.readers.qa import AnswerFiles
from crc_torch.files.request import Request
from crc_torch.files.taxonomy import read_hierarchy


def maps(folder: Path | None, n: int, size: int) -> tuple[Tensor, Tensor]:
    """The polyp maps resized and repeated, with their 8-bit steps dithered."""
    if folder is None:
        images, masks = (F.interpolate(x.float(), size=size)[:, 0] for x in lesions(min(n, 510)))
        levels, masks = (255 * torch.sigmoid(8 * images - 3)).byte(), masks > 0
    else:
        files = sorted((folder / "polyps/masks").glob("*/*.png"))

        def read(kind: str) -> Tensor:
            paths = (folder / "polyps" / kind / f.parent.name / f.name for f in files)
            resized = [Image.open(p).resize((size, size), Image.Resampling.NEAREST) for p in paths]
            return torch.from_numpy(np.stack(resized))

        levels, masks = read("predictions"), read("masks") > 127
    rows = torch.arange(n) % len(masks)
    return torch.rand(n, size, size).add_(levels[rows]).div_(256), masks[rows]


def labels(folder: Path | None) -> tuple[Tensor, Tensor]:
    if folder is None:
        truth = (torch.rand(4000, 80) < 0.025).scatter_(1, torch.randint(80, (4000, 1)), True)
        return torch.sigmoid(torch.randn(4000, 80) + 4 * truth - 2), truth
    coco = np.load(folder / "coco/coco-tresnetxl.npz")
    return torch.tensor(coco["sgmd"][:4000]), torch.tensor(coco["labels"][:4000] > 0)


def classes(folder: Path | None, n: int) -> tuple[Tensor, Tensor, Hierarchy]:
    if folder is None:
        tree = Hierarchy.from_edges([((i - 1) // 2, i) for i in range(1, 1999)], range(999, 1999))
        truth = torch.randint(1000, (n,))
        return (
            torch.randn(n, 1000).scatter_add_(1, truth[:, None], torch.full((n, 1), 4.0)),
            truth,
            tree,
        )
    folder /= "imagenet"
    stored, rows = np.load(folder / "resnet50_val.npz"), np.arange(n) % 1300
    tree = read_hierarchy(folder / "wordnet_tree.txt", folder / "synset_words.txt")
    return torch.tensor(stored["logits"][rows]), torch.tensor(stored["labels"][rows]), tree


def answers(folder: Path | None) -> tuple[Any, Any]:
    if folder is not None:
        request = Request(task="qa", scores=str(folder / "qa/xquad_reader.json"), alpha=0.1)
        return AnswerFiles(request).read(slice(None))
    draw = random.Random(0)
    wrong = [
        [(f"word {draw.randrange(99)}", draw.gauss(0, 1)) for _ in range(89)] for _ in range(1190)
    ]
    return [[("right", draw.gauss(3, 1)), *found] for found in wrong], [["right"]] * 1190


def boxes(folder: Path | None, scratch: Path, n: int) -> tuple[str, str]:
    """The paths of COCO results and annotations. Generated ones go to ``scratch``."""
    if folder is not None:
        return str(folder / "voc/yolov3.json"), str(folder / "voc/annotations.json")
    draw = random.Random(0)
    true = [
        {
            "id": k + 1,
            "image_id": k // 3,
            "category_id": draw.randrange(1, 21),
            "area": 1,
            "iscrowd": 0,
        }
        | {"bbox": [draw.uniform(40, 200) for _ in range(4)]}
        for k in range(3 * n)
    ]
    found = [
        box | {"bbox": [x + draw.gauss(0, 8) for x in box["bbox"]], "score": draw.random()}
        for box in true * 6
    ]
    listed = {
        "images": [{"id": i} for i in range(n)],
        "categories": [{"id": k} for k in range(1, 21)],
    }
    for name, content in (("found", found), ("true", listed | {"annotations": true})):
        (scratch / f"{name}.json").write_text(json.dumps(content))
    return str(scratch / "found.json"), str(scratch / "true.json")
