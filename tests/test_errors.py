"""Warnings point at the user's own line, however deep in the library they arise."""

import pytest
import torch

import crc_torch as crc
from crc_torch.callbacks import CalibrationCallback
from crc_torch.errors import CrcWarning
from crc_torch.experiments import run_trials

TAGS = [(torch.arange(20.0), torch.ones(20))]
MASKS = torch.ones(20, 4, 4)


def predict_with_a_changed_option():
    predictor = crc.MultilabelPredictor()
    predictor.calibrate(TAGS)
    predictor.alpha = 0.01
    predictor(torch.ones(1))


def save_with_changed_weights():
    predictor = crc.MultilabelPredictor(torch.nn.PReLU())
    predictor.calibrate(TAGS)
    predictor.model.weight.data += 1
    torch.nn.Sequential(predictor).state_dict()


CASES = {
    "a table": lambda: crc.calibrate([[1, 0]], [0, 1], alpha=0.1),
    "a predictor": lambda: crc.MultilabelPredictor(alpha=0.01).calibrate(TAGS),
    "a batch": lambda: crc.SegmentationPredictor(fields=crc.Fields(inputs="x")).calibrate(
        [{"x": MASKS, "label": MASKS, "mask": MASKS}]
    ),
    "forward": predict_with_a_changed_option,
    "a state dict": save_with_changed_weights,
    "a callback": lambda: CalibrationCallback(
        crc.MultilabelPredictor(alpha=0.01), TAGS
    ).on_epoch_end(1),
    "the trials": lambda: run_trials(
        crc.MultilabelPredictor(alpha=0.3), TAGS, n_calibration=10, groups=[None, "a"] * 10
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_warning_points_at_the_users_line(case):
    with pytest.warns(CrcWarning) as caught:
        CASES[case]()
    assert {warning.filename for warning in caught} == {__file__}
