"""Numbers as labels: positions from 0 or 1, the classes' ids, or no labels at all."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import crc_torch as crc
from tests.files.small_taxonomy import CLASSES, RANKS, STRUCTURE, as_csv, structure

FROM_ZERO = list(enumerate(CLASSES))
FROM_ONE = list(enumerate(CLASSES, 1))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("c.txt", "".join(f"{k} {c}\n" for k, c in FROM_ONE)),
        (
            "c.csv",
            "index,mid,display_name\n" + "".join(f'{k},{c},"A, b"\n' for k, c in FROM_ZERO[::-1]),
        ),
        ("k.json", json.dumps({str(k): c for k, c in FROM_ONE[::-1]})),
        ("k.json", json.dumps({c: k for k, c in FROM_ONE[::-1]})),
        ("c.csv", "name,index\n" + "".join(f"{c},{k}\n" for k, c in FROM_ZERO[::-1])),
        (
            "c.csv",
            "My classes\nno,species,by,\n,,\n" + "".join(f"{k},{c},me,\n" for k, c in FROM_ONE),
        ),
        ("k.json", json.dumps({"id2label": dict(FROM_ZERO)})),
    ],
)
def test_class_lists_and_labels_may_count_from_one(run, rng, name, text):
    labels = rng.integers(8, size=200)
    logits = 3 * np.eye(8)[labels] + rng.normal(size=(200, 8))
    Path(name).write_text(text)
    Path("t.csv").write_text(as_csv(RANKS))
    assert structure(crc.read_hierarchy("t.csv", name)) == STRUCTURE
    tree = crc.read_hierarchy("t.csv", CLASSES)
    options = f"--classes {name} --hierarchy t.csv"

    def calibrate_in_python(rows):
        predictor = crc.HierarchicalPredictor(None, tree, alpha=0.2)
        return predictor.calibrate([(logits[rows], labels[rows])])

    result = run(labels + 1, options, scores=logits, task="hierarchical")
    assert result == calibrate_in_python(slice(None))

    # Without the last class, only the scores tell from where the labels count.
    rows = labels < 7
    table = pd.DataFrame({"label": labels[rows] + 1, "fold": 1})
    result = run(table, options, scores=logits[rows], warning="1..=0..", task="hierarchical")
    assert result == calibrate_in_python(rows)


@pytest.fixture
def calibrate_two_classes(calibrate, tmp_path):
    """Calibrates on two examples, which a model gives the first and the second class."""

    def attempt(class_ids, labels, status):
        lines_of_file = {
            "hierarchy": [f"r {class_id}" for class_id in class_ids],
            "classes": class_ids,
            "scores": ["0.9,0.1", "0.2,0.8"],
            "labels": labels,
        }
        arguments = []
        for name, lines in lines_of_file.items():
            (tmp_path / name).write_text("\n".join(lines))
            arguments += [f"--{name}", tmp_path / name]
        return calibrate("hierarchical", *arguments, alpha=0.4, status=status)

    return attempt


def test_numeric_class_ids_are_not_mistaken_for_positions(calibrate_two_classes):
    assert calibrate_two_classes(["7", "3"], labels=["7", "3"], status=0).lambda_hat == 0
    refusal = calibrate_two_classes(["1", "0"], labels=["1", "0"], status=2)
    assert "ids or column positions" in refusal


def test_unknown_label_names_are_not_passed_over_for_a_column_of_numbers(calibrate_two_classes):
    labels = ["id,label,fold", "x,A1,0", "y,B1,1"]
    assert "'A1'" in calibrate_two_classes(["a", "b"], labels=labels, status=2)
