"""What a result says of itself, where it has several parts or an easily misread guarantee."""

import numpy as np
import pytest
import torch

import crc_torch as crc
from crc_torch.experiments import run_trials
from crc_torch.experiments.summary import summarize

ignore_infeasible = pytest.mark.filterwarnings("ignore::crc_torch.InfeasibleWarning")


@pytest.mark.parametrize(("easy", "hard"), ["ab", "ba"])
def test_a_condition_is_stated_for_the_group_that_has_it(easy, hard):
    predictor = crc.RetrievalPredictor(alpha=0.3)
    retrieved = [[("doc", score)] for score in torch.randn(1000).tolist()]
    relevant = [["doc"]] * 900 + [["lost"]] * 100
    predictor.update(retrieved, relevant, groups=[easy] * 500 + [hard] * 500)
    result = predictor.compute()
    shared, own = result.guarantee.split(f" For group {hard}: ")
    assert shared == f"For each group on its own: {result.groups[easy].guarantee}"
    assert own.startswith("Even the largest sets have a risk of 0.2,")


def test_each_group_states_its_own_effective_n():
    x = torch.randn(1040)
    predictor = crc.MultilabelPredictor(guarantee=crc.CovariateShift(lambda x: (x / 4).exp()))
    predictor.update(x, torch.ones(1040), inputs=x, groups=["a"] * 1000 + ["b"] * 40)
    result = predictor.compute()
    for name, group in result.groups.items():
        size = group.details["effective_n"]
        assert f"For group {name}: The effective sample size is {size:.1f}." in result.guarantee
    assert "for an input of typical weight." in str(result)
    assert "Weighted risk on" in str(result)


@ignore_infeasible
@pytest.mark.parametrize(
    "rule",
    [
        crc.calibrate,
        lambda *table, alpha: crc.calibrate(*table, alpha=alpha, monotonize="risk"),
        lambda *table, alpha: crc.calibrate_quantile(*table, alpha=alpha, beta=0.9),
        lambda *table, alpha: crc.calibrate_rcps(*table, alpha=alpha, delta=0.1),
        lambda *table, alpha: crc.calibrate_ltt(*table, alpha=alpha, delta=0.1),
        lambda *table, alpha: crc.calibrate_shifted(*table, alpha=alpha, weights=[1] * 50),
        lambda losses, grid, alpha: crc.calibrate_multiple(losses[:, None], grid, alphas=[alpha]),
    ],
)
def test_an_infeasible_result_states_no_guarantee(rule):
    result = rule(np.full((50, 2), 0.5), [0.0, 1.0], alpha=0.1)
    assert result.guarantee.startswith("Nothing is guaranteed")


def rare_class():
    truth = torch.rand(600, 3) < 0.5
    truth[:, 1] = torch.arange(600) < 3
    return (torch.randn(600, 3) + 4 * truth - 2).sigmoid().numpy(), truth.numpy()


def test_a_summary_by_class_names_classes_and_says_whose_risk_it_gives(calibrate, tmp_path):
    scores, truth = rare_class()
    scores[:, 1] *= 0.01
    np.savez(tmp_path / "d.npz", scores=scores, truth=truth)
    (tmp_path / "c.txt").write_text("1AVB\n2AVB\n3AVB\n")
    files = ("--scores", f"{tmp_path}/d.npz:scores", "--labels", f"{tmp_path}/d.npz:truth")
    files += ("--classes", tmp_path / "c.txt")

    result = calibrate("multilabel", *files, "--per-class", status=3)
    assert "failed (class 2AVB)" in result.reason
    assert result.guarantee.startswith("For each feasible class on its own:")
    assert "The highest risk in calibration is" in calibrate.printed
    assert "a risk of 100.0% in the worst class" in calibrate.printed

    calibrate("multilabel", *files, "--report", tmp_path / "r")
    assert "The worst class is 2AVB," in (tmp_path / "r/report.html").read_text("utf-8")


def test_a_guarantee_says_if_it_leaves_examples_out():
    truth = torch.arange(100) < 50
    some = crc.MultilabelPredictor().calibrate([(torch.randn(100) + 3 * truth, truth)])
    every = crc.MultilabelPredictor().calibrate([(torch.randn(100), torch.ones(100))])
    scope = " The guarantee covers only the examples that have something to find."
    assert some.guarantee == every.guarantee + scope


@ignore_infeasible
def test_groups_that_each_lack_one_class_keep_their_other_guarantees():
    scores, truth = rare_class()
    predictor = crc.MultilabelPredictor(per_class=True, from_logits=False)
    predictor.update(scores, truth, groups=np.arange(600) % 2)
    result = predictor.compute()
    assert result.guarantee.startswith("For each group and each feasible class on its own:")
    assert result.guarantee in str(result)


@ignore_infeasible
def test_an_evaluation_names_what_it_did_not_judge():
    batch = {"x": torch.randn(105), "y": torch.ones(105), "site": ["big"] * 100 + ["tiny"] * 5}
    predictor = crc.MultilabelPredictor(fields=crc.Fields(group="site"))
    predictor.calibrate([batch])
    assert "no guarantee to judge for tiny" in str(predictor.evaluate([batch]))


def test_a_task_that_may_have_a_floor_states_the_assumption_even_if_it_shows_none():
    predictor = crc.RetrievalPredictor()
    result = predictor.calibrate([([[("a", float(i))] for i in range(20)], [["a"]] * 20)])
    assert result.floor == 0 and "largest sets never have a loss above α" in result.guarantee


def test_printed_limits_are_not_rounded_past_the_truth():
    with pytest.warns(crc.InfeasibleWarning, match="can reach is 0.857142"):
        crc.calibrate_quantile([[1, 0]] * 6, [0, 1], alpha=0.1, beta=0.9)
    with pytest.warns(crc.InfeasibleWarning, match="at least n = 25"):
        crc.calibrate_rcps([[1, 0]] * 24, [0, 1], alpha=0.1, delta=0.1, method="wsr")
    sure = crc.calibrate_rcps([[1, 0]] * 200, [0, 1], alpha=0.1, delta=1e-7)
    assert "at least 99.99999%" in sure.guarantee


@pytest.mark.parametrize("per_class", [False, True])
def test_a_threshold_set_by_hand_applies_and_claims_nothing(per_class):
    scores = torch.randn(100, 3)
    predictor = crc.MultilabelPredictor(per_class=per_class)
    predictor.calibrate([(scores, torch.ones(100, 3))])
    fixed = predictor.at(0.0)
    assert torch.equal(fixed(scores), scores >= 0)
    last_line = "Threshold 0 (in the paper's terms, λ̂ = 0.5)."
    if per_class:
        last_line = "0 for class 1 (a probability of 0.5); 0 for class 2 (a probability of 0.5)."
    assert str(fixed.calibration).endswith(last_line)


def screening(*shape, rate=0.05):
    truth = torch.rand(shape) < rate
    return torch.randn(shape) + 3 * truth - 3, truth


@pytest.mark.parametrize("shape", [(), (4,)])
def test_precision_reports_the_error_among_the_sets_that_are_not_empty(device, shape):
    predictor = crc.MultilabelPredictor(guarantee=crc.Precision(delta=0.1), per_class=bool(shape))
    scores, truth = (values.to(device) for values in screening(2000, *shape))
    batches = list(zip(scores.split(700), truth.split(700), strict=True))
    with pytest.warns(UserWarning, match="only because an empty set counts as right"):
        result = predictor.calibrate(batches)
    assert "does not bound the share that is wrong among what is flagged" in result.guarantee

    flagged = predictor(scores).view(2000, -1)
    shares = flagged.double().mean(0).tolist()
    errors = ((flagged & ~truth.view(2000, -1)).sum(0).double() / flagged.sum(0)).tolist()
    evaluation = predictor.evaluate(batches)
    for k, part in enumerate(result.parts or [result]):
        measured = (evaluation.parts or [evaluation])[k]
        assert part.details["share_not_empty"] == pytest.approx(shares[k])
        assert part.details["risk_not_empty"] == pytest.approx(errors[k])
        assert (measured.share_not_empty, measured.risk_not_empty) == pytest.approx(
            (shares[k], errors[k])
        )
    for text in (str(result), str(evaluation)):
        assert f"on average {max(errors):.1%} of such a set is wrong" in text


def test_precision_does_not_warn_if_few_sets_are_empty():
    predictor = crc.MultilabelPredictor(guarantee=crc.Precision(delta=0.1))
    batches = [screening(500, 20, rate=0.4)]
    result = predictor.calibrate(batches)
    assert result.caution is None and result.details["share_not_empty"] > 0.99


def test_precision_bounds_what_it_says_and_the_report_gives_the_rest():
    guarantee = crc.Precision(delta=0.1)
    predictor = crc.MultilabelPredictor(grid=101, guarantee=guarantee)
    trials = run_trials(predictor, [screening(20_000)], n_calibration=500, trials=200)
    assert trials.judged.mean() <= 0.1
    assert trials.risk_not_empty > 0.5
    assert f"{trials.risk_not_empty:.1%} of such a set is wrong" in summarize(trials)[-1][1]


@pytest.mark.filterwarnings("ignore::crc_torch.NearFloorWarning")
@pytest.mark.parametrize(("alpha", "is_in_doubt"), [(0.11, True), (0.2, False)])
def test_a_guarantee_with_a_floor_says_whether_alpha_is_far_enough_above_it(alpha, is_in_doubt):
    losses = torch.tensor([[1.0, 0.0]] * 360 + [[1.0, 1.0]] * 40)
    result = crc.calibrate(losses, [0.0, 1.0], alpha=alpha)
    assert ("is in doubt" in result.guarantee) == is_in_doubt
    assert ("still holds" in result.guarantee) == (not is_in_doubt)


def calibrations_with_a_floor(alpha):
    """A tenth of the examples are missed at every λ. The others are found at a uniform λ."""
    generator = np.random.default_rng(0)
    lambdas = np.linspace(0, 1, 201)
    for _ in range(400):
        found_at = np.where(generator.random(400) < 0.1, np.inf, generator.random(400))
        yield crc.calibrate((found_at[:, None] > lambdas) * 1.0, lambdas, alpha=alpha)


@pytest.mark.filterwarnings("ignore::crc_torch.NearFloorWarning")
def test_well_above_the_floor_the_mean_risk_over_calibration_sets_is_within_alpha():
    results = list(calibrations_with_a_floor(alpha=0.17))
    assert np.mean(["still holds" in result.guarantee for result in results]) > 0.8
    assert np.mean([0.1 + 0.9 * (1 - result.lambda_hat) for result in results]) <= 0.17


@pytest.mark.filterwarnings("ignore::crc_torch.NearFloorWarning")
@ignore_infeasible
def test_at_the_floor_the_guarantee_is_hardly_ever_said_to_hold():
    results = list(calibrations_with_a_floor(alpha=0.1))
    assert np.mean([result.feasible for result in results]) > 0.3
    assert np.mean(["still holds" in result.guarantee for result in results]) <= 0.01
