"""Abstention: both guarantees against plain references, and on real files as populations."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binom

import crc_torch as crc
from crc_torch.guarantees.concentration import binomial_cdf
from crc_torch.guarantees.multistart import Walk, even_shares, front_loaded_shares

S = crc.SelectivePredictor
ignore_infeasible = pytest.mark.filterwarnings("ignore::crc_torch.InfeasibleWarning")


def calibrated(confidence, correct, **options):
    predictor = S(form="confidence", **options)
    predictor.calibrate([(confidence, correct)])
    return predictor


def informative(n):
    confidence = torch.rand(n)
    return confidence, torch.rand(n) < 1 - 0.6 * (1 - confidence) ** 3


def table(data, name):
    frame = pd.read_csv(data / "selective" / name)
    return torch.tensor(frame.confidence.values), torch.tensor(
        (frame.label == frame.prediction).values
    )


def test_the_binomial_tail_is_scipys():
    n = torch.tensor([0, 1, 7, 100, 100, 100, 5000, 10**6, 10**6])
    k = torch.tensor([0, 0, 7, 0, 3, 60, 230, 49_500, 10])
    assert np.allclose(binomial_cdf(k, n, 0.05), binom.cdf(k, n, 0.05), rtol=1e-7, atol=0)


@pytest.mark.parametrize("n", [0, 5, 60, 1000, 10**7])
def test_the_starting_points_share_exactly_delta(n):
    assert sum(front_loaded_shares(100, n, 0.05, 0.1)) == pytest.approx(0.1)
    shares = even_shares(n % 997 + 1, 0.1)
    assert sum(shares) == pytest.approx(0.1) and np.count_nonzero(shares) == min(len(shares), 12)


def test_a_failure_empties_the_budget_and_a_pass_carries_it_on():
    walk = Walk(0, [], [], [0.0, 0.02, 0.04, 0.2, 0.0, 0.04, 0.0], [0, 0.03, 0.03, 0, 0, 0.03, 0])
    assert walk.passed() == [False, True, True, False, False, False, False]


def test_a_grid_gives_the_plain_walk_in_any_order():
    confidence, correct = informative(800)
    confidence = (confidence * 22).round() / 22
    grid = torch.linspace(0, 1, 23)
    budget, expected = 0, None
    for i, threshold in enumerate(grid.flip(0)):
        budget += 0.1 / 12 * (i % 2 == 0)
        accepted = confidence >= threshold
        if budget and binom.cdf((accepted & ~correct).sum(), accepted.sum(), 0.08) <= budget:
            expected = threshold.item()
        else:
            budget = 0
    for order in (torch.arange(800), confidence.argsort()):
        predictor = calibrated(confidence[order], correct[order], alpha=0.08, grid=grid)
        assert predictor.calibration.threshold == expected
    accepted = predictor(confidence).accepted
    assert torch.equal(accepted, confidence >= expected)
    error = (~correct[accepted]).double().mean().item()
    evaluation = predictor.evaluate([(confidence, correct)])
    assert predictor.calibration.empirical_risk == pytest.approx(error) == evaluation.risk
    assert evaluation.set_size == pytest.approx(accepted.double().mean().item())
    assert predictor.losses(confidence, correct).isnan().equal(~accepted)


@pytest.mark.parametrize(("n", "alpha"), [(109, 0.1), (19, 0.05), (200, 0.033)])
def test_among_all_accepts_strictly_above_the_deciding_error(n, alpha):
    confidence, correct = torch.randint(30, (n,)).float(), torch.rand(n) < 0.6
    k = math.floor(Fraction(str(alpha)) * (n + 1)) - 1
    deciding = confidence[~correct].sort(descending=True).values[k]
    predictor = calibrated(confidence, correct, alpha=alpha, among="all")
    assert predictor.calibration.threshold == deciding
    assert torch.equal(predictor(confidence).accepted, confidence > deciding)


def test_the_right_answers_on_real_data(data):
    confidence, correct = table(data, "imagenet.csv")
    predictor = calibrated(confidence, correct, alpha=0.05, among="all")
    accepted = predictor(confidence).accepted
    assert predictor.calibration.threshold == pytest.approx(0.81654274, abs=1e-8)
    assert (accepted.sum(), (accepted & ~correct).sum()) == (33_991, 2499)
    assert "7.4% of those are wrong. That share is not guaranteed" in str(predictor.calibration)

    cifar = np.load(data / "selective/cifar10.npz")
    predictor = S(alpha=0.02, among="all", from_logits=False)
    result = predictor.calibrate([(cifar["probs"], cifar["labels"])])
    assert (result.threshold, result.empirical_risk) == pytest.approx((0.93320751, 0.0199))
    assert predictor(cifar["probs"]).accepted.sum() == 8670


def population(name, data):
    if name.endswith(".csv"):
        return table(data, name)
    confidence = torch.rand(20_000)
    error = {"right": 0, "wrong": 1, "says nothing": 0.105}[name]
    return confidence, torch.rand(20_000) >= error


def true_outcomes(confidence, correct, n, draws, **options):
    """Calibrate on i.i.d. draws, and return the true share accepted, and accepted and wrong."""
    outcomes = []
    for _ in range(draws):
        rows = torch.randint(len(correct), (n,))
        accepted = calibrated(confidence[rows], correct[rows], **options)(confidence).accepted
        outcomes.append([accepted.double().mean(), (accepted & ~correct).double().mean()])
    return torch.tensor(outcomes).T


POPULATIONS = [
    ("imagenet.csv", 0.05, 1000),
    ("imagenet.csv", 0.2, 30),
    ("stance.csv", 0.2, 300),
    ("right", 0.1, 40),
    ("wrong", 0.1, 200),
    ("says nothing", 0.1, 500),
]


@ignore_infeasible
@pytest.mark.parametrize("grid", [None, 21])
@pytest.mark.parametrize(("name", "alpha", "n"), POPULATIONS)
def test_the_error_among_the_accepted_is_above_alpha_in_at_most_delta(data, name, alpha, n, grid):
    shares, errors = true_outcomes(*population(name, data), n, 150, alpha=alpha, grid=grid)
    assert (errors > alpha * shares).double().mean() <= 0.1
    if name == "wrong":
        assert not shares.any()
    if name == "right" and grid is None:
        assert shares.min() == 1


@pytest.mark.parametrize(("name", "alpha", "n"), POPULATIONS)
def test_the_error_among_all_is_at_most_alpha_on_average(data, name, alpha, n):
    _, errors = true_outcomes(*population(name, data), n, 150, alpha=alpha, among="all")
    assert errors.mean() <= alpha + 2 * errors.std() / math.sqrt(150)


@ignore_infeasible
def test_the_default_rule_automates_as_much_as_it_should(data):
    cifar, judges = (np.load(data / f"selective/{name}.npz") for name in ("cifar10", "judges"))

    def top(probabilities, labels):
        return torch.tensor(probabilities.max(1)), torch.tensor(probabilities.argmax(1) == labels)

    for examples, alpha, n, target in [
        (table(data, "imagenet.csv"), 0.05, 1000, 0.43),
        (top(cifar["probs"], cifar["labels"]), 0.02, 1000, 0.75),
        (top(judges["probs"][:, -1], judges["labels"]), 0.15, 250, 0.34),
    ]:
        assert true_outcomes(*examples, n, 200, alpha=alpha)[0].mean() >= target


def test_accepting_nothing_says_why_and_the_advice_works():
    def outcome(confidence, correct):
        with pytest.warns(crc.InfeasibleWarning, match="nothing is accepted") as caught:
            predictor = calibrated(confidence, correct, alpha=0.05)
        new = torch.tensor([0.5, torch.inf])
        assert not predictor(new).accepted.any()
        assert predictor.evaluate([(new, torch.zeros(2))]).set_size == 0
        return str(caught[0].message)

    assert "about 50 examples" in outcome(torch.rand(30), torch.ones(30))
    assert calibrated(torch.rand(50), torch.ones(50), alpha=0.05).calibration.feasible
    assert "unlikely to help" in outcome(torch.rand(500), torch.zeros(500))
    flat = torch.zeros(300), torch.arange(300) % 25 > 0
    needed = int(outcome(*flat).split("roughly ")[1].split()[0].replace(",", ""))
    assert calibrated(
        torch.zeros(needed), torch.arange(needed) % 25 > 0, alpha=0.05
    ).calibration.feasible


@pytest.mark.parametrize("among", ["accepted", "all"])
def test_nan_is_an_error_in_calibration_and_an_abstention_in_use(among):
    logits, labels = 5 * torch.eye(3).repeat(40, 1) + torch.randn(120, 3), torch.arange(120) % 3
    predictor = S(among=among)
    predictor.calibrate([(logits, labels)])
    logits[0, 1] = torch.nan
    assert predictor(logits[:2]).accepted.tolist() == [False, True]
    with pytest.raises(ValueError, match="NaN"):
        predictor.calibrate([(logits, labels)])


@pytest.mark.parametrize("from_logits", [True, False])
def test_a_binary_model_is_confident_at_both_ends(from_logits):
    logits = 3 * torch.randn(600)
    labels = (torch.rand(600) < logits.sigmoid()).long()
    predictor = S(from_logits=from_logits)
    outputs = logits if from_logits else logits.sigmoid()
    predictor.calibrate([(outputs, labels)])
    decision = predictor(outputs)
    assert torch.equal(decision.prediction, (logits > 0).long())
    assert torch.allclose(decision.confidence, logits.abs().sigmoid())
    assert torch.equal(decision.accepted, decision.confidence >= predictor.calibration.threshold)


@ignore_infeasible
def test_groups_state_and_batching(device):
    confidence, correct = informative(1500)
    sites = ["a"] * 1000 + ["b"] * 490 + ["tiny"] * 10
    predictor = S(form="confidence")
    for rows in (slice(0, 700), slice(700, None)):
        predictor.update(confidence[rows].to(device), correct[rows].to(device), groups=sites[rows])
    result = pickle.loads(pickle.dumps(predictor)).compute()
    assert result == predictor.compute() and not result.groups["tiny"].feasible
    assert (
        result.groups["a"].threshold
        == calibrated(confidence[:1000], correct[:1000]).calibration.threshold
    )

    restored = S(form="confidence")
    restored.load_state_dict(predictor.state_dict())
    expected = confidence >= torch.tensor([result.groups[site].threshold for site in sites])
    decision = restored(confidence.to(device), groups=sites)
    assert decision.prediction is None and torch.equal(decision.accepted.cpu(), expected)
    with pytest.raises(ValueError, match="among"):
        S(form="confidence", among="all").load_state_dict(predictor.state_dict())


@pytest.mark.parametrize("form", ["classes", "confidence"])
@pytest.mark.parametrize("among", ["accepted", "all"])
def test_forward_never_waits_for_a_device(sim, among, form):
    outputs, targets = informative(400)
    if form == "classes":
        outputs = torch.stack([torch.zeros(400), 5 * outputs], 1)
    predictor = S(torch.nn.Identity(), among=among, form=form)
    predictor.calibrate([(outputs.to("cuda"), targets.to("cuda"))])
    on_device = outputs.to("cuda")
    sim.take()
    assert predictor(on_device).accepted.is_cuda and sim.counts.syncs == 0


@pytest.mark.parametrize("form", ["classes", "confidence"])
def test_the_default_rule_compiles_and_exports(form):
    outputs, targets = informative(400)
    if form == "classes":
        outputs = torch.stack([torch.zeros(400), 5 * outputs], 1)
    predictor = S(torch.nn.Identity(), form=form).eval()
    predictor.calibrate([(outputs, targets)])
    expected = predictor(outputs).accepted
    compiled = torch.compile(predictor, fullgraph=True, backend="aot_eager")
    exported = torch.export.export(predictor, (outputs,), strict=False).module()
    for module in (compiled, exported):
        assert torch.equal(module(outputs).accepted, expected)


def test_evaluate_seldom_calls_luck_a_failure_and_sees_a_shift():
    test = [informative(5000)]
    alarms = 0
    for _ in range(60):
        predictor = calibrated(*informative(400), delta=0.5)
        alarms += predictor.evaluate(test).too_high
    assert alarms <= 3
    confidence, correct = informative(2000)
    assert predictor.evaluate([(confidence, correct & (torch.rand(2000) < 0.8))]).too_high


def test_what_has_no_proof_is_refused():
    confidence, correct = informative(300)
    with pytest.raises(ValueError, match="no proof for it under Quantile"):
        S(guarantee=crc.Quantile(beta=0.9))
    with pytest.raises(ValueError, match="needs independent predictions"):
        S(form="confidence").update(confidence, correct, clusters=range(300))
    with pytest.raises(ValueError, match="need not do"):
        crc.OnlinePredictor(calibrated(confidence, correct))
    with pytest.raises(ValueError, match="whether the answer was right"):
        calibrated(confidence, torch.full((300,), 2))
    with pytest.warns(UserWarning, match="delta has no effect"):
        S(among="all", delta=0.05)


def test_a_clean_top_that_was_never_tested_is_not_called_too_little_evidence():
    # The most confident 15% are all right, and the test starts at about 30%.
    confidence = torch.rand(1500, generator=torch.Generator().manual_seed(0))
    correct = confidence > 0.85
    predictor = crc.SelectivePredictor(alpha=0.05, delta=0.01, form="confidence")
    with pytest.warns(crc.InfeasibleWarning, match="Stricter ones look good, but were not tested"):
        predictor.calibrate(confidence, correct)
    larger_delta = crc.SelectivePredictor(alpha=0.05, delta=0.4, form="confidence")
    assert larger_delta.calibrate(confidence, correct).feasible
