"""Masks as the annotations of a COCO file."""

import json

import numpy as np
from pycocotools import mask as coco

from tests.files.maps.examples import MASKS, SCORES, halves, threshold_of


def write_coco(path, pieces, shape, category_ids=(7,)):
    """Write a COCO file. ``pieces`` has, for each image, a list of (category, segmentation)."""
    images = []
    annotations = []
    for i, image_pieces in enumerate(pieces):
        image_id = 50 + i
        images.append(
            {"id": image_id, "file_name": f"{i}.jpg", "height": shape[0], "width": shape[1]}
        )
        for category_id, segmentation in image_pieces:
            annotations.append(
                {"image_id": image_id, "category_id": category_id, "segmentation": segmentation}
            )
    categories = [{"id": category_id} for category_id in category_ids]
    content = {"images": images, "annotations": annotations, "categories": categories}
    path.write_text(json.dumps(content))


def encode(mask):
    code = coco.encode(np.asfortranarray(mask, np.uint8))
    return code | {"counts": code["counts"].decode()}


def test_polygons_and_runs_are_drawn_and_bad_ones_are_named(workspace, tmp_path):
    path = tmp_path / "m.json"
    workspace.save("s/{}.png", SCORES)
    pieces = [[(7, encode(half)) for half in halves(mask)] for mask in MASKS]
    pieces[0] = [(7, [[2, 3, 9, 3, 9, 8, 2, 8]]), (7, {"size": [20, 28], "counts": [557, 3]})]
    first_mask = np.zeros((20, 28), bool)
    first_mask[3:8, 2:9] = True
    first_mask[17:, 27] = True
    write_coco(path, pieces, (20, 28))
    expected = threshold_of(SCORES, [first_mask, *MASKS[1:]], scale=255)
    assert workspace.calibrate(labels="m.json").threshold == expected

    for segmentation in ([[0, 0, 1e9, 0, 5, 5]], {"size": [20, 28], "counts": [1, 9999]}, []):
        write_coco(path, [[(7, segmentation)], *pieces[1:]], (20, 28))
        assert "0.jpg: an annotation" in workspace.refusal(labels="m.json")
    write_coco(path, pieces, (10**5, 10**5))
    assert "limit" in workspace.refusal(labels="m.json")


def test_categories_become_classes(workspace, save_class_scores, tmp_path):
    labels, true_scores = save_class_scores(4)
    category_ids = (3, 17, 40)
    pieces = [
        [(category_id, encode(mask == k)) for k, category_id in enumerate(category_ids, 1)]
        for mask in labels
    ]
    write_coco(tmp_path / "m.json", pieces, (12, 16), (0, *category_ids))
    expected = threshold_of(true_scores, labels > 0)
    for options in (
        "--multiclass --background 0",
        "--background 0",
        "--multiclass --background 0 --label-map 3=1,17=2,40=3",
    ):
        assert workspace.calibrate(options, labels="m.json").threshold == expected
