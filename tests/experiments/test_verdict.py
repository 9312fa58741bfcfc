"""Trials by cluster, by group and under any guarantee, and a verdict that can say no."""

import base64
import io
import json
import re

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import crc_torch as crc
from crc_torch.experiments import run_trials, write_report
from crc_torch.experiments.report import summarize
from crc_torch.guarantees.mean import Mean
from tests.task_cases import TASKS, custom

N = 120
PATIENTS, SITES = torch.arange(N) % 47, torch.arange(N) % 2
GUARANTEES = {
    "mean": None,
    "quantile": crc.Quantile(beta=0.7),
    "rcps": crc.HighProbability(delta=0.2),
    "wsr": crc.HighProbability(delta=0.2, method="wsr"),
    "ltt": crc.LearnThenTest(delta=0.2, method="fixed-sequence"),
    "precision": crc.Precision(delta=0.2),
    "adversarial": crc.Adversarial([lambda x, y: x - 0.5]),
}


@pytest.fixture
def tags():
    truth = torch.rand(N, 7) < 0.4
    truth[:, 0] = True
    return torch.randn(N, 7) + 2 * truth, truth, PATIENTS, SITES


def rows(data, mask):
    return [[column[mask] for column in data]]


@pytest.mark.parametrize("unit", ["examples", "clusters", "clusters in groups"])
@pytest.mark.parametrize("name", GUARANTEES)
def test_trials_match_calibrating_each_split(name, unit, tags):
    fields = crc.Fields(
        inputs=0,
        targets=1,
        cluster=2 if "clusters" in unit else None,
        group=3 if "groups" in unit else None,
    )
    predictor = crc.MultilabelPredictor(
        alpha=0.4, grid=201, guarantee=GUARANTEES[name], fields=fields
    )
    trials = run_trials(predictor, [tags], n_calibration=35, trials=4)
    keys = sorted(set(map(str, PATIENTS.tolist())))
    owner = (
        torch.tensor([keys.index(str(p)) for p in PATIENTS.tolist()])
        if fields.cluster
        else torch.arange(N)
    )
    generator = torch.Generator().manual_seed(0)
    for risk in trials.risks:
        member = (torch.randperm(owner.max() + 1, generator=generator) < 35)[owner]
        predictor.calibrate(rows(tags, member))
        found = predictor.evaluate(rows(tags, ~member))
        parts = list(found.groups.values()) or [found]
        assert risk == pytest.approx(sum(p.risk * p.n for p in parts) / sum(p.n for p in parts))
    assert trials.n_test == owner.max() + 1 - 35


def test_trials_under_shift_weigh_the_test_rows(tags):
    guarantee, data = crc.CovariateShift(lambda x: (0.5 * x[:, 0]).exp()), tags[:2]
    predictor = crc.MultilabelPredictor(alpha=0.3, grid=201, guarantee=guarantee)
    trials = run_trials(predictor, [data], n_calibration=80, trials=300)
    member = torch.randperm(N, generator=torch.Generator().manual_seed(0)) < 80
    predictor.calibrate(rows(data, member))
    ((x, y),) = rows(data, ~member)
    weights = guarantee.weights(x).double()
    assert trials.risks[0] == pytest.approx(
        predictor.losses(x, y, inputs=x) @ weights / weights.sum()
    )
    assert trials.holds and "shifted" in summarize(trials)[0][1]


@pytest.mark.parametrize("name", ["quantile", "rcps"])
def test_each_guarantee_is_judged_by_its_own_promise(name, tags, tmp_path):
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


def test_a_custom_loss_runs_under_learn_then_test():
    task = custom(300)
    predictor = task.make(alpha=0.2, guarantee=GUARANTEES["ltt"])
    assert run_trials(predictor, task.batches(), n_calibration=0.5, trials=30).holds


def test_each_group_is_left_out_in_turn(tags):
    scores, _, patients, _ = tags
    sites = ["a"] * 40 + ["b"] * 60 + ["c"] * 20
    scores[100:] -= 2
    predictor = crc.MultilabelPredictor(
        alpha=0.2, fields=crc.Fields(inputs=0, targets=1, cluster=2)
    )
    trials = run_trials(predictor, [tags], n_calibration=30, trials=5, groups=sites)
    inside = torch.arange(N) >= 100
    predictor.calibrate(rows(tags, ~torch.isin(patients, patients[inside])))
    expected = predictor.evaluate(rows(tags, inside))
    assert trials.left_out["c"][:3] == pytest.approx((expected.risk, expected.set_size, 20))
    assert expected.risk > trials.group_risks["c"][0] > 0.2
    each = run_trials(predictor, [tags], n_calibration=30, trials=50, groups=sites, per_group=True)
    assert each.kept and each.group_risks["c"][0] < 0.2 and not each.left_out


@pytest.fixture
def maps():
    truth = torch.rand(200, 1, 12, 12) < 0.1
    return (torch.randn(truth.shape) + 5 * truth - 4).sigmoid(), truth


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


@pytest.mark.parametrize("shape", [(3, 20, 24), (1, 5, 8, 8)])
def test_masks_are_drawn_over_the_inputs_and_the_worst_are_named(shape, tmp_path):
    x, names = torch.randn(30, *shape), [f"<scan {i}>" for i in range(30)]
    batch = {"image": x, "mask": x[:, :1] + torch.randn(30, 1, *shape[1:]) > 1, "name": names}
    model = (nn.Conv2d if len(shape) == 3 else nn.Conv3d)(shape[0], 1, 1)
    trials = run_trials(crc.SegmentationPredictor(model), iter([batch]), n_calibration=20, trials=5)
    page = write_report(trials, tmp_path).read_text("utf-8")
    assert f"<td>&lt;scan {trials.examples[0].index}&gt;</td>" in page
    last = re.findall(r'base64,([^"]+)', page)[-1]
    assert len(np.unique(Image.open(io.BytesIO(base64.b64decode(last))))) > 50


def test_the_report_shows_each_class_and_warns_of_the_background(tmp_path):
    labels = (torch.rand(40, 12, 12) < 0.05).long()
    scores = torch.stack([torch.full(labels.shape, 3.0), torch.randn(labels.shape)], 1)
    with pytest.warns(UserWarning, match="background=0"):
        trials = run_trials(
            TASKS["multiclass"](1).make(), [(scores, labels)], n_calibration=30, trials=5
        )
    assert trials.classes[1].risk > 0.9 and "Of class 1, the worst" in summarize(trials)[3][1]
    assert "<td>organ</td>" in write_report(
        trials, tmp_path, class_names=["air", "organ"]
    ).read_text("utf-8")


def test_a_useless_group_and_a_group_that_cannot_be_left_out_are_named(maps):
    maps[0][150:] *= torch.rand(50, 1, 12, 12) > 0.4
    predictor, sites = crc.SegmentationPredictor(from_logits=False), ["a"] * 150 + ["b"] * 50
    trials = run_trials(
        predictor, [maps], n_calibration=0.75, trials=20, groups=sites, per_group=True
    )
    assert trials.kept and summarize(trials)[1][1].startswith("No: in the groups b,")
    views = {"clusters": torch.arange(200) // 2, "groups": ["front", "side"] * 100}
    hidden = summarize(run_trials(predictor, [maps], n_calibration=0.75, trials=2, **views))[3][1]
    assert "too little to calibrate on" in hidden and "took no part" not in hidden


def test_a_huge_cluster_does_not_take_all_the_thresholds():
    ids = torch.cat([torch.arange(60), torch.full((5000,), 60)])
    scores = torch.randn(len(ids), 20) + 5 * (ids == 60)[:, None]
    predictor = crc.MultilabelPredictor()
    trials = run_trials(
        predictor, [(scores, scores > -99)], n_calibration=45, trials=200, clusters=ids
    )
    assert trials.risk_mean == pytest.approx(0.1 - 1 / 46, abs=0.003)


def test_examples_with_no_group_are_shown_apart(tags):
    with pytest.warns(UserWarning, match="no group"):
        trials = run_trials(
            crc.MultilabelPredictor(),
            [tags[:2]],
            n_calibration=60,
            trials=2,
            groups=["a", None] * 60,
        )
    assert trials.group_risks.keys() == {"a", "(none)"}
