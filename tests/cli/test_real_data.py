"""The answers that a separate, plain implementation gives on the real data."""

import json

import numpy as np
import pytest
from PIL import Image

from tests.forms import ARRAY_FORMS, QA_FORMS, TABLE_FORMS, save_table


def test_polyps(cli, calibrate, data, tmp_path):
    scores = data / "polyps/predictions"
    result = calibrate(
        "segmentation", "--scores", scores, "--labels", data / "polyps/masks", alpha=0.1
    )
    assert (result.threshold, result.n) == (pytest.approx(3 / 255), 510)
    assert result.empirical_risk == pytest.approx(0.097098, abs=1e-6)
    assert "17.7%" in calibrate.printed and "23.3%" in calibrate.printed
    cli(
        "predict",
        tmp_path / "c.json",
        "--scores",
        scores / "CVC-ClinicDB",
        "--out",
        tmp_path / "out",
    )
    written = np.array(Image.open(tmp_path / "out/100.png"))
    assert np.array_equal(
        written, 255 * (np.array(Image.open(scores / "CVC-ClinicDB/100.png")) >= 3)
    )


def test_polyps_at_five_percent_take_the_whole_frame(calibrate, data):
    result = calibrate(
        "segmentation",
        "--scores",
        data / "polyps/predictions",
        "--labels",
        data / "polyps/masks",
        alpha=0.05,
    )
    assert (result.threshold, result.empirical_risk, result.feasible) == (0, 0, True)
    assert "tie" in calibrate.printed


@pytest.mark.parametrize("form", [*ARRAY_FORMS, "european", "windows", "shuffled"])
def test_coco(cli, calibrate, data, form, tmp_path):
    coco, names = (
        np.load(data / "coco/coco-tresnetxl.npz"),
        (data / "coco/class_names.txt").read_text().splitlines(),
    )

    def arguments(rows):
        for flag, values in (
            ("--scores", coco["sgmd"][rows]),
            ("--labels", coco["labels"][rows] > 0),
        ):
            path = tmp_path / (flag[2:] + (form if form in ARRAY_FORMS else ".csv"))
            if form in ARRAY_FORMS:
                ARRAY_FORMS[form](path, values)
            else:
                save_table(path, values, names, **TABLE_FORMS[form])
            yield from (flag, path)

    result = calibrate("multilabel", *arguments(slice(4000)), alpha=0.1)
    assert result.threshold == pytest.approx(0.75768900, abs=3e-8)
    assert result.empirical_risk == pytest.approx(0.099760, abs=1e-6)
    printed = cli("evaluate", tmp_path / "c.json", *arguments(slice(4000, None)))
    assert "risk: 0.112059" in printed and "2.819 labels" in printed and "n: 952" in printed


def test_imagenet(calibrate, data):
    folder = data / "imagenet"
    arguments = (
        *(
            "--scores",
            folder / "resnet50_val.npz:logits",
            "--labels",
            folder / "resnet50_val.npz:labels",
        ),
        *("--hierarchy", folder / "wordnet_tree.txt", "--classes", folder / "synset_words.txt"),
    )
    result = calibrate("hierarchical", *arguments, alpha=0.01)
    assert (result.lambda_hat, result.empirical_risk) == pytest.approx(
        (0.779436, 0.009231), abs=1e-6
    )
    assert calibrate("hierarchical", *arguments, alpha=0.05).lambda_hat == 0


@pytest.mark.parametrize("form", [None, *QA_FORMS])
def test_xquad(calibrate, data, form, tmp_path):
    arguments = ["--scores", data / "qa/xquad_reader.json"]
    if form:
        questions = [
            (
                r["question"],
                r["gold_answers"],
                [
                    (p["text"], p["score"] + p["relevance_score"])
                    for p in r["predictions"][0]["predictions"]
                ],
            )
            for r in json.loads(arguments[1].read_text("utf-8"))
        ]
        arguments = QA_FORMS[form](tmp_path, questions)
    result = calibrate("qa", *arguments, alpha=0.1)
    assert (result.threshold, result.empirical_risk) == pytest.approx((11.2431, 0.099212), abs=1e-6)
    assert "23.2%" in calibrate.printed


def test_xquad_out_of_reach_and_the_stock_dpr_layout(calibrate, data):
    result = calibrate("qa", "--scores", data / "qa/xquad_reader.json", alpha=0.02, status=3)
    assert result.empirical_risk == pytest.approx(0.068001, abs=1e-6)
    assert "0.068784" in calibrate.printed
    assert calibrate("qa", "--scores", data / "qa/sleepqa_reader.json", alpha=0.4).n == 125
