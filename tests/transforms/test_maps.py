import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import crc_torch as crc
from crc_torch.transforms import CumulativeShare, Custom, DivideByTotal, Smooth
from tests.task_cases import TASKS


@pytest.mark.parametrize("shape", [(2, 1, 9, 20), (2, 2, 3, 5, 6)])
def test_smoothing_matches_scipy(shape):
    scores = torch.rand(shape)
    expected = gaussian_filter(
        scores.numpy(), 2, mode="nearest", radius=8, axes=range(2, len(shape))
    )
    assert np.allclose(Smooth(2, radius=8)(scores), expected, atol=1e-6)


def test_shares_match_their_definitions():
    scores = torch.tensor([[0.1, 0.5, 0.1, 0.3], [0, 0, 0, 0]])
    assert np.allclose(DivideByTotal()(scores / 2), scores)
    assert np.allclose(CumulativeShare()(scores), [[0.2, 1, 0.2, 0.5], [0, 0, 0, 0]])


@pytest.mark.parametrize(
    "transform", [Smooth(1), DivideByTotal(), CumulativeShare(), Custom(torch.square, label="sq")]
)
def test_calibrate_and_forward_use_the_transform_and_the_calibration_records_it(transform):
    task = TASKS["segmentation"](30)
    predictor = task.make(alpha=0.2, transform=transform)
    result = predictor.calibrate(task.batches(1))
    assert np.mean(task.losses(predictor(task.outputs), task.targets)) == pytest.approx(
        result.empirical_risk
    )
    by_hand = task.make(alpha=0.2, from_logits=False).calibrate(
        [(transform(task.outputs.sigmoid()), task.targets)]
    )
    assert result.threshold == pytest.approx(by_hand.threshold)
    with pytest.raises(ValueError, match="transform"):
        task.make(transform=Smooth(1.5)).calibration = result


def test_a_users_transform_is_labelled_and_checked():
    with pytest.raises(ValueError, match="Custom"):
        crc.MultilabelPredictor(transform=torch.square)
    predictor = crc.MultilabelPredictor(transform=Custom(torch.log, label="log"))
    with pytest.raises(ValueError, match="outside"):
        predictor.calibrate(TASKS["multilabel"](20).batches())
