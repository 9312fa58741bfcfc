"""The parts of each rule that random tables seldom reach, with figures worked out by hand."""

import numpy as np
import pytest
import torch

import crc_torch as crc

pytestmark = pytest.mark.filterwarnings("ignore::crc_torch.InfeasibleWarning")


def column(*counts):
    """One λ, with (how many, loss) pairs."""
    return np.array([[loss] for count, loss in counts for _ in range(count)], dtype=float)


def test_a_late_bump_in_the_risk_rules_out_every_lambda_before_it():
    table = np.tile([0, 0, 0, 0, 0, 0, 1, 0], (30, 1))
    assert crc.calibrate(table, range(8), alpha=0.1, monotonize="risk").lambda_hat == 7


def test_the_advice_for_an_alpha_out_of_reach_allows_for_the_floor_and_the_bound():
    # (9 · 1 + 4) / 10 = 1.3, and (n + 4) / (n + 1) ≤ 1.2 from n = 14.
    reason = crc.calibrate(column((9, 1)), [0], alpha=1.2, bound=4).reason
    assert "n = 14 examples" in reason and reason.endswith("reach is 1.3.")


def test_the_advice_for_a_quantile_gives_the_least_n():
    assert (
        "n = 9 examples" in crc.calibrate_quantile(column((8, 0)), [0], alpha=0.1, beta=0.9).reason
    )
    assert crc.calibrate_quantile(column((9, 0)), [0], alpha=0.1, beta=0.9).feasible


def test_a_quantile_near_the_highest_reachable_one_is_doubted():
    with pytest.warns(crc.NearFloorWarning, match="highest reachable β"):
        result = crc.calibrate_quantile(column((92, 0), (8, 1)), [0], alpha=0.1, beta=0.9)
    assert "8.00% of examples above α" in result.guarantee


def test_the_lowest_alpha_of_rcps_is_in_the_unit_of_the_loss():
    # With no loss at all, the bound is (1 − α / B)ⁿ ≤ δ.
    reason = crc.calibrate_rcps(column((10, 0)), [0], alpha=0.1, delta=0.1, bound=4).reason
    assert float(reason.split()[-1][:-1]) == pytest.approx(4 * (1 - 0.1**0.1), abs=1e-5)


def test_a_stream_remembers_a_stuck_example_of_an_earlier_batch():
    stream = crc.Calibrator([0])
    stream.update(column((1, 1)))
    stream.update(column((500, 0)))
    assert "Even the largest sets" in stream.compute(alpha=0.1).guarantee


def test_a_typical_test_point_weighs_what_the_shifted_distribution_expects():
    rng, lambdas = np.random.default_rng(0), np.linspace(0, 1, 501)
    table, weights = rng.random((200, 1)) > lambdas, rng.exponential(size=200) ** 2
    result = crc.calibrate_shifted(table, lambdas, alpha=0.2, weights=weights)
    assert result.lambda_hat == result.lambda_at([weights @ weights / weights.sum()]).item()


@pytest.mark.parametrize("weight", [-1.0, torch.nan])
def test_a_senseless_weight_gets_the_set_of_everything(weight):
    scores, guarantee = torch.randn(50, 4), crc.CovariateShift(lambda x, w: w)
    predictor = crc.MultilabelPredictor(lambda x, w: x, guarantee=guarantee)
    predictor.calibrate([((scores, torch.ones(50)), torch.ones(50, 4))])
    assert predictor(scores, torch.full((50,), weight)).all()


def test_the_unseen_example_weighs_max_weight_and_not_the_largest_seen():
    def feasible(limit):
        return crc.calibrate_weighted(
            column((18, 0)), [0], alpha=0.1, weights=np.ones(18), max_weight=limit
        ).feasible

    assert feasible(2) and not feasible(2.1)


def test_each_of_several_risks_has_its_own_bound():
    table = np.zeros((9, 2, 1))
    result = crc.calibrate_multiple(table, [0], alphas=[0.1, 0.1], bounds=[1, 2])
    assert [part.feasible for part in result.parts] == [True, False]


def test_the_bounds_on_the_risk_scale_with_the_bound_on_the_loss():
    assert crc.risk_bounds(alpha=1, n=19, bound=4).lower == pytest.approx(1 - 2 * 4 / 20)
    bounds = crc.drift_bounds([0.1, 0.2], alpha=1, bound=4, weights=[1, 0.5])
    assert bounds.upper == pytest.approx(1 + 2 * 4 * 0.2 / 2.5)


def test_the_exact_threshold_spends_all_that_a_floor_leaves():
    # Of a budget of 0.2 · 100 − 1 = 19, ten unanswerable questions leave 9 to miss.
    found = [[("right", float(i))] for i in range(89)] + [[("wrong", 0.0)]] * 10
    with pytest.warns(crc.NearFloorWarning):
        result = crc.AnswerSetPredictor(alpha=0.2).calibrate([(found, [["right"]] * 99)])
    assert result.threshold == 9


def test_the_risk_of_several_classes_is_the_worst():
    scores = torch.stack([torch.arange(19.0), torch.zeros(19)], 1)
    result = crc.MultilabelPredictor(alpha=0.2, per_class=True).calibrate([(scores, scores > -1)])
    assert [result.empirical_risk, result.parts[1].empirical_risk] == [3 / 19, 0]


def test_bonferroni_divides_delta_by_the_number_of_lambdas():
    # With no loss at all, p = 0.9ⁿ, which is 0.0523 for n = 28 and 0.0471 for n = 29.
    for n, feasible in ((28, False), (29, True)):
        assert (
            crc.calibrate_ltt(np.zeros((n, 2)), [0, 1], alpha=0.1, delta=0.1).feasible is feasible
        )
