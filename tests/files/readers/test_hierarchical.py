"""The files of the hierarchical task."""

import json

import numpy as np
import pytest

import crc_torch as crc
from tests.task_cases import PARENT, TASKS


@pytest.mark.parametrize(
    ("edge_form", "encoding", "header", "label_form"),
    [
        ("{} {}", "utf-8-sig", "file,label", "{i},{number}"),
        ("{}\t{}", "utf-16", "file,label", "x{i},{name}"),
        ("{},{}", "utf-8", "label", "{number}"),
    ],
)
def test_a_calibration_from_files_predicts_without_the_file_of_its_hierarchy(
    cli, calibrate, edge_form, encoding, header, label_form, tmp_path
):
    task = TASKS["hierarchical"](20)
    tree = tmp_path / "tree.txt"
    classes = tmp_path / "classes.txt"
    tree.write_text("".join(edge_form.format(p, c) + "\r\n" for c, p in PARENT.items()), encoding)
    classes.write_text("".join(f"{c} letter {c.upper()}\r\n" for c in "abcde"), encoding)
    np.save(tmp_path / "s.npy", task.outputs)
    rows = [
        label_form.format(i=i, number=k, name="abcde"[k])
        for i, k in enumerate(task.targets.tolist())
    ]
    (tmp_path / "l.csv").write_text("\n".join([header, *rows]))
    scores = ("--scores", tmp_path / "s.npy")
    arguments = (*scores, "--labels", tmp_path / "l.csv", "--hierarchy", tree, "--classes", classes)
    predictor = task.make(alpha=0.2)
    expected = predictor.calibrate(task.batches())
    assert calibrate("hierarchical", *arguments).threshold == expected.threshold

    # Spoil the tree's file, which only calibration reads.
    tree.write_text("".join(f"{c} {p}\n" for c, p in PARENT.items()))
    assert "parent first" in calibrate("hierarchical", *arguments, status=2)
    cli("predict", tmp_path / "c.json", *scores, "--out", tmp_path / "p.json")
    written = json.loads((tmp_path / "p.json").read_text())
    expected_nodes = [predictor.hierarchy.ids[node] for node in predictor(task.outputs).node]
    assert [record["node"] for record in written] == expected_nodes
    predictor.calibration = crc.Calibration.load(tmp_path / "c.json")
