"""The verdict judges each guarantee by what it claims, and can say no."""

import dataclasses
import json
import math

import numpy as np
import pytest
import torch

import crc_torch as crc
from crc_torch.experiments import run_trials, write_report
from crc_torch.experiments.summary import summarize
from crc_torch.guarantees.mean import Mean
from tests.experiments.cases import GUARANTEES, tagged_examples
from tests.task_cases import TASKS


@pytest.fixture
def tags():
    return tagged_examples()


@pytest.fixture
def maps():
    truth = torch.rand(200, 1, 12, 12) < 0.1
    return (torch.randn(truth.shape) + 5 * truth - 4).sigmoid(), truth


def test_the_verdict_follows_the_mean_risk():
    task = TASKS["multilabel"](80)
    trials = run_trials(task.make(alpha=0.2), task.batches(), n_calibration=40, trials=200)
    for errors, holds in ((2.9, True), (3.1, False)):
        risks = trials.risks - trials.risk_mean + 0.2 + errors * trials.standard_error
        moved = dataclasses.replace(trials, risks=risks)
        assert moved.holds is holds
        assert summarize(moved)[1][1].startswith("Yes" if holds else "No")


@pytest.mark.parametrize("name", ["quantile", "rcps"])
def test_each_guarantee_is_judged_by_what_it_claims(name, tags, tmp_path):
    honest = GUARANTEES[name]

    class Cheat(type(honest)):
        """Says what the honest rule says, and keeps only the mean."""

        def solve(self, table, lambdas, goal, weights=None):
            return Mean().solve(table, lambdas, goal)

    terms = {"beta": 0.9} if name == "quantile" else {"delta": 0.05}
    for kind, kept in ((type(honest), True), (Cheat, False)):
        predictor = crc.MultilabelPredictor(alpha=0.2, guarantee=kind(**terms))
        trials = run_trials(predictor, [tags[:2]], n_calibration=60, trials=200)
        assert trials.risk_mean < 0.2 and trials.kept is kept
        assert summarize(trials)[1][1].startswith("Yes" if kept else "No")
    write_report(trials, tmp_path)
    assert json.loads((tmp_path / "results.json").read_text())["verdict"]["holds"] is False


@pytest.mark.parametrize(
    "kind", ["infeasible", "zeros", "clamped logits", "coarse grid", "floor", "empty"]
)
def test_the_verdict_says_no(kind, maps):
    scores, truth = maps
    zeros, S = scores * (torch.rand(scores.shape) < 0.7), crc.SegmentationPredictor
    answers = [[("b" if i % 2 else "z", 1.0)] for i in range(200)]
    predictor, data, n = {
        "infeasible": (S(from_logits=False), (scores, truth), 5),
        "zeros": (S(from_logits=False), (zeros, truth), 100),
        "clamped logits": (S(), (zeros.logit(1e-6), truth), 100),
        "coarse grid": (S(from_logits=False, grid=3), (scores / 2, truth), 100),
        "floor": (crc.AnswerSetPredictor(alpha=0.2), (answers, [["b"]] * 200), 100),
        "empty": (S(grid=11, guarantee=crc.Precision(delta=0.1)), (scores + 20, truth), 100),
    }[kind]
    trials = run_trials(predictor, [data], n_calibration=n, trials=20)
    verdict = summarize(trials)[1][1]
    assert not trials.holds and verdict.startswith("No") and "Yes" not in verdict
    assert ("out of reach" if kind in ("infeasible", "floor") else "of no use") in verdict


def test_the_size_is_a_ratio_of_totals(maps):
    scores, truth = maps
    truth[:100] = False
    truth[:100, 0, 0, 0] = True  # tiny findings, which would dominate a mean of ratios
    scores[:100, 0, 0, 0] = 0.99
    trials = run_trials(crc.SegmentationPredictor(from_logits=False), [maps], n_calibration=100)
    ratio = trials.set_size_mean / truth.double().mean().item()
    assert trials.holds and trials.relative_sizes.mean() == pytest.approx(ratio, rel=0.02)
    assert f"{ratio:.3g} times the truth" in summarize(trials)[2][1]


def test_a_useless_group_and_a_group_that_cannot_be_left_out_are_named(maps):
    maps[0][150:] *= torch.rand(50, 1, 12, 12) > 0.4
    predictor, sites = crc.SegmentationPredictor(from_logits=False), ["a"] * 150 + ["b"] * 50
    trials = run_trials(
        predictor, [maps], n_calibration=0.75, trials=20, groups=sites, per_group=True
    )
    assert trials.kept and summarize(trials)[1][1].startswith("No: in the groups b,")
    views = {"clusters": torch.arange(200) // 2, "groups": ["front", "side"] * 100}
    hidden = summarize(run_trials(predictor, [maps], n_calibration=0.75, trials=2, **views))[3][1]
    assert "out of reach on the data outside" in hidden and "took no part" not in hidden


def test_theorem_2_is_not_claimed_for_tied_scores():
    task = TASKS["segmentation"](200)
    tied = [(task.outputs.round(), task.targets)]
    assert run_trials(task.make(alpha=0.2), tied, n_calibration=100).lower_bound is None


def claim_filter():
    """Return a predictor that keeps the claims above a confidence, and loses by a false one."""

    class ClaimFilter(crc.CustomPredictor):
        safest_sets = "smallest"

    return ClaimFilter(
        sets=lambda confidence, lam: confidence > lam,
        loss=lambda kept, is_true: (kept & ~is_true).any(1),
        grid=[-math.inf, *np.linspace(0, 1, 101), math.inf],
    )


def test_where_the_smallest_sets_are_safest_full_sets_are_of_use():
    confidence = torch.rand(200, 5)
    all_true = torch.ones(200, 5, dtype=torch.bool)
    trials = run_trials(claim_filter(), [(confidence, all_true)], n_calibration=100, trials=20)
    assert trials.holds and trials.set_size_mean == trials.largest_size == 5
    assert "of use: they keep 100% of the candidates" in summarize(trials)[2][1]


def test_where_the_smallest_sets_are_safest_empty_sets_are_of_no_use():
    data = [(torch.full((200, 5), 2.0), torch.zeros(200, 5, dtype=torch.bool))]
    trials = run_trials(claim_filter(), data, n_calibration=100, trials=20)
    assert trials.kept and not trials.useful
    assert "hold nearly nothing" in str(trials)
    _, (_, verdict), (_, cost) = summarize(trials)
    assert verdict.startswith("No") and "hold nearly nothing" in verdict
    assert "The sets are empty" in cost and "hold everything" not in cost
    with_floor = dataclasses.replace(trials, floor=0.01)
    assert "Even the smallest sets" in summarize(with_floor)[0][1]


def test_where_the_smallest_sets_are_safest_a_group_with_empty_sets_is_named():
    is_true = torch.ones(200, 5, dtype=torch.bool)
    is_true[100:] = False
    data = [(torch.full((200, 5), 0.5), is_true)]
    groups = ["right"] * 100 + ["wrong"] * 100
    trials = run_trials(
        claim_filter(), data, n_calibration=100, trials=20, groups=groups, per_group=True
    )
    assert trials.useless_groups == ["wrong"]
