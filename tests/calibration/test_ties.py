"""Ties, rounding and NaN all fall on the side that the rule says."""

import math

import numpy as np
import pytest
import torch

import crc_torch as crc
from crc_torch.calibration.grid import LOG_PROBABILITY, LOGIT, PROBABILITY
from crc_torch.calibration.risk import first_within
from crc_torch.calibration.steps import in_set
from crc_torch.calibration.tables import running_sum


def test_a_value_at_its_limit_is_within_it():
    values = torch.tensor([[3.0, 2.0, 2.0, 1.0]])
    assert first_within(values, torch.tensor([[2.0, 1.0, 0.5]])).tolist() == [[1, 3, 4]]


def test_a_loss_that_is_alpha_but_for_rounding_is_not_above_it():
    losses = [[0.1 + 0.2, 0.0]] * 20
    assert losses[0][0] > 0.3
    assert crc.calibrate_quantile(losses, [0, 1], alpha=0.3, beta=0.9).lambda_hat == 0


def test_a_beta_near_one_is_reached_with_just_enough_examples():
    assert 1 - 0.9999 < 1e-4 * (1 - 1e-13)
    losses = torch.zeros(9999, 1)
    assert crc.calibrate_quantile(losses, [0], alpha=0.1, beta=0.9999).feasible


def test_a_running_sum_does_not_drift():
    sums = running_sum(torch.full((10**6,), 0.1, dtype=torch.float64))
    expected = torch.arange(1, 10**6 + 1, dtype=torch.float64) / 10
    torch.testing.assert_close(sums, expected, rtol=1e-15, atol=0)


@pytest.mark.parametrize("scale", [PROBABILITY, LOG_PROBABILITY, LOGIT], ids=lambda s: s.unit)
def test_lambda_is_rounded_toward_larger_sets(scale):
    lambdas = np.random.default_rng(0).random(200)
    for threshold in scale.thresholds(lambdas) / 3:
        assert (
            threshold - 1e-9 < scale.thresholds(np.array(scale.lambda_of(threshold))) <= threshold
        )


def test_a_set_holds_nan():
    assert in_set(torch.tensor([math.nan, 0.0]), torch.tensor(0.5)).tolist() == [True, False]


def test_a_nan_on_a_device_is_remembered_through_later_batches(gpu):
    predictor = crc.MultilabelPredictor(alpha=0.3, grid=11)
    for first_score in (math.nan, 0.0):
        scores = torch.tensor([first_score] + [1.0] * 9)
        predictor.update(scores.to(gpu), torch.ones(10).to(gpu))
    with pytest.raises(ValueError, match="A score is NaN"):
        predictor.compute()


@pytest.mark.filterwarnings("ignore::crc_torch.InfeasibleWarning")
@pytest.mark.parametrize(("factor", "passes"), [(1.001, True), (0.999, False)])
def test_holms_first_level_is_delta_over_the_number_of_tests(factor, passes):
    p_value = 0.9**20  # of 20 losses of 0, at α = 0.1
    options = {"alpha": 0.1, "delta": 2 * p_value * factor, "method": "holm"}
    assert crc.calibrate_ltt(torch.zeros(20, 2), [0, 1], **options).valid.tolist() == [passes] * 2
