"""Probabilities that were rounded, or that leave [0, 1] by a rounding error."""

import json

import numpy as np
import pytest
import torch

import crc_torch as crc


@pytest.fixture
def maps():
    truth = torch.rand(100, 16, 16) < 0.2
    noise = torch.randn(truth.shape)
    return torch.where(truth, 4 * noise - 1, 2 * noise - 12).sigmoid(), truth


@pytest.mark.parametrize(
    "options", [{}, {"grid": 1001}, {"transform": crc.transforms.DivideByTotal()}]
)
@pytest.mark.parametrize(("levels", "scale"), [(255, 1), (65535, 0.01)])
def test_floats_are_cut_as_their_saved_maps_were(maps, levels, scale, options):
    floats, truth = maps[0] * scale, maps[1]
    saved = (floats * levels).round() / levels
    predictor = crc.SegmentationPredictor(from_logits=False, **options)
    result = predictor.calibrate([(saved, truth)])
    assert result.settings["levels"] == levels
    assert torch.equal(predictor(saved), predictor.scores(saved) >= result.threshold)
    assert predictor.evaluate([(floats, truth)]).risk == pytest.approx(
        result.empirical_risk, abs=1e-3
    )
    if "transform" not in options:
        assert (predictor(floats) >= predictor(saved)).all()


@pytest.mark.parametrize("values", [torch.rand(20), torch.tensor([0.0, 0.2, 0.6, 1.0]).repeat(5)])
def test_other_scores_get_no_allowance(values):
    predictor = crc.MultilabelPredictor(alpha=0.4, from_logits=False)
    threshold = predictor.calibrate([(values[:, None], torch.ones(20, 1))]).threshold
    assert predictor(torch.tensor([[threshold - 1e-6], [threshold]])).tolist() == [[False], [True]]


def test_the_stored_threshold_of_8_bit_files_is_a_level(maps, calibrate, cli, tmp_path):
    np.savez(tmp_path / "d.npz", f=maps[0], b=(maps[0] * 255).round().byte(), y=maps[1])
    data = f"{tmp_path}/d.npz"
    result = calibrate("segmentation", "--scores", f"{data}:b", "--labels", f"{data}:y", alpha=0.1)
    assert result.threshold == np.float32(round(result.threshold * 255) / 255)
    printed = cli(
        "evaluate", tmp_path / "c.json", "--scores", f"{data}:f", "--labels", f"{data}:y", "--json"
    )
    assert result.empirical_risk - 1e-3 < json.loads(printed)["risk"] <= result.empirical_risk


def test_the_set_of_everything_holds_a_score_just_below_zero():
    predictor = crc.MultilabelPredictor(from_logits=False)
    assert predictor.calibrate([(torch.zeros(20, 2), torch.ones(20, 2))]).threshold == 0
    assert predictor(torch.full((1, 2), -1e-9)).all()


@pytest.mark.parametrize(
    ("value", "unit", "warns"),
    [
        (1 + 1e-7, "probability", False),
        (1.0001, "probability", True),
        (-0.004, "probability", True),
        (1.2, "logit", True),
        (-3.0, "logit", False),
    ],
)
def test_one_stray_score_never_turns_probabilities_into_logits_unsaid(
    maps, calibrate, value, unit, warns, tmp_path
):
    maps[0][0, 0, 0] = value
    np.savez(tmp_path / "d.npz", s=maps[0], y=maps[1])
    files = ("--scores", f"{tmp_path}/d.npz:s", "--labels", f"{tmp_path}/d.npz:y")
    assert calibrate("segmentation", *files).settings["unit"] == unit
    assert ("--logits" in calibrate.printed) == warns
    calibrate("segmentation", *files, "--logits" if unit == "logit" else "--probabilities")
    assert "warning" not in calibrate.printed


def test_stated_logits_are_not_clipped(calibrate, tmp_path):
    np.savez(tmp_path / "d.npz", s=[[-0.005, 0.2, 0.5]] * 20, y=[[1, 0, 0]] * 20)
    files = ("--scores", f"{tmp_path}/d.npz:s", "--labels", f"{tmp_path}/d.npz:y")
    assert calibrate("multilabel", *files, "--logits").threshold == -0.005


@pytest.mark.parametrize("seed", range(4))
def test_sparse_8_bit_maps_are_known_as_such(seed):
    torch.manual_seed(seed)
    scores = torch.zeros(32, 256, 256)
    scores[:, 100:104, 50:54] = torch.randint(1, 256, (32, 4, 4)) / 255
    result = crc.SegmentationPredictor(from_logits=False).calibrate([(scores, scores > 0)])
    assert result.settings["levels"] == 255
