"""The prediction sets that the multilabel task writes."""

import csv
import json

import numpy as np

import crc_torch as crc
from tests.files.small_table import CLASSES, SCORES, save_files
from tests.forms import save_table


def test_predictions_follow_class_names_and_stay_text(cli, calibrate, tmp_path):
    calibrate("multilabel", *save_files(tmp_path), "--per-class", alpha=0.4)
    calibration = tmp_path / "c.json"
    thresholds = [part.threshold for part in crc.Calibration.load(calibration).parts]
    expected = np.greater_equal(SCORES, thresholds)
    reordered = save_table(tmp_path / "new.csv", SCORES[:, ::-1], CLASSES[::-1])
    for out in ("p.csv", "p.npy", "p.jsonl"):
        cli("predict", calibration, "--scores", reordered, "--out", tmp_path / out)

    header, *rows = csv.reader((tmp_path / "p.csv").read_text("utf-8-sig").splitlines())
    assert header == ["id", *CLASSES[:3], "'=SUM(A1)"]
    assert np.array_equal(np.array(rows, int)[:, 1:], expected)
    assert np.array_equal(np.load(tmp_path / "p.npy"), expected)
    first_record = json.loads((tmp_path / "p.jsonl").read_text("utf-8").splitlines()[0])
    assert first_record["labels"] == np.array(CLASSES)[expected[0]].tolist()

    # The written sets can be read back as labels.
    printed = cli(
        "evaluate", calibration, "--scores", reordered, "--labels", tmp_path / "p.csv", "--json"
    )
    assert json.loads(printed)["risk"] == 0
