import dataclasses
import json

import numpy as np
import pytest
import torch
from torch import nn

from crc_torch.experiments import run_trials, write_report
from crc_torch.experiments.report import summarize
from tests.task_cases import TASKS


def one_by_one(task, n_calibration, trials, alpha, grid=None):
    """The exact method on the same seeded splits."""
    generator, predictor, found = (
        torch.Generator().manual_seed(0),
        task.make(alpha=alpha, grid=grid),
        [],
    )
    for _ in range(trials):
        member = torch.randperm(len(task.targets), generator=generator) < n_calibration
        predictor.calibrate(task.batches(rows=member.nonzero().flatten().tolist()))
        test = predictor.evaluate(task.batches(rows=(~member).nonzero().flatten().tolist()))
        found.append((test.risk, test.set_size))
    return np.array(found).T


@pytest.mark.parametrize("name", TASKS)
@pytest.mark.parametrize("on_grid", [False, True])
def test_trials_match_calibrating_each_split(name, on_grid):
    task = TASKS[name](40)
    grid = None if not on_grid else task.grid[::100] if name in ("qa", "retrieval") else 6
    predictor = task.make(alpha=0.2, grid=grid)
    trials = run_trials(predictor, iter(task.batches(7)), n_calibration=25, trials=20)
    risks, sizes = one_by_one(task, 25, 20, 0.2, grid)
    assert np.allclose(trials.risks, risks)
    assert np.allclose(trials.set_sizes, sizes)


def test_the_grid_follows_an_overconfident_model():
    truth = torch.rand(60, 1, 40, 40) < 0.5
    task = TASKS["segmentation"](1)._replace(
        outputs=torch.randn(60, 1, 40, 40) * 3 + 30, targets=truth
    )
    trials = run_trials(task.make(alpha=0.1), task.batches(), n_calibration=40, trials=20)
    assert 0 <= one_by_one(task, 40, 20, 0.1)[0].mean() - trials.risk_mean < 0.001
    assert trials.lower_bound == 0.1 - 2 / 41


def test_theorem_2_is_not_claimed_for_tied_scores():
    task = TASKS["segmentation"](200)
    tied = [(task.outputs.round(), task.targets)]
    assert run_trials(task.make(alpha=0.2), tied, n_calibration=100).lower_bound is None


def test_the_model_runs_once_and_groups_skip_empty_masks():
    task, model, calls = TASKS["segmentation"](40), nn.AvgPool2d(2), []
    task.targets[0] = False
    model.register_forward_hook(lambda *_: calls.append(1))
    predictor = task.make(model, alpha=0.2)
    trials = run_trials(predictor, task.batches(), n_calibration=20, groups=["a"] * 10 + ["b"] * 30)
    assert (len(calls), predictor.calibration, predictor.model) == (1, None, model)
    assert (trials.n_skipped, trials.n_test) == (1, 19)
    assert trials.group_risks["a"] == (pytest.approx(trials.losses[:9].mean().item()), 9)


@pytest.mark.parametrize("name", TASKS)
def test_the_report_is_self_contained_and_keeps_text_as_text(name, tmp_path):
    evil, task = "<script>$\\frac{$</script>", TASKS[name](30)
    if name == "qa":
        task = task._replace(outputs=[[(evil, 9.0), *found] for found in task.outputs])
    trials = run_trials(
        task.make(alpha=0.2), task.batches(), n_calibration=20, trials=50, groups=[evil] * 30
    )
    page = write_report(
        trials, tmp_path, title=evil, names=[evil] * 30, class_names=[evil] * 7
    ).read_text("utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert page.count("<img") == page.count('src="data:image/png') >= 6
    assert page.count("<article") == 6
    assert trials.examples[0].loss == trials.losses.max()
    assert (tmp_path / "risk.png").exists()
    assert (
        json.loads((tmp_path / "results.json").read_text("utf-8"))["risk_mean"] == trials.risk_mean
    )


def test_trials_refuse_what_they_cannot_check():
    task = TASKS["multilabel"](10)
    with pytest.raises(ValueError, match="from 1 to 9"):
        run_trials(task.make(), task.batches(), n_calibration=10)
    with pytest.raises(ValueError, match="per_class"):
        run_trials(task.make(per_class=True), task.batches(), n_calibration=5)
    with pytest.raises(ValueError, match="9 cluster ids for 10 examples"):
        run_trials(task.make(), task.batches(), n_calibration=5, clusters=range(9))


def test_the_demo_ends_with_a_report(cli, tmp_path, root):
    printed = cli("demo", "--out", tmp_path)
    assert "generated" in printed and "Held out: Risk" in printed
    results = json.loads((tmp_path / "results.json").read_text("utf-8"))
    assert 0.09 < results["risk_mean"] < 0.102 < results["uncalibrated"]["risk"]
    assert results["set_size_mean"] < 0.3
    assert (tmp_path / "masks.png").exists() and (tmp_path / "report.html").exists()
    for sample in root.glob("tests/samples/results_v*.json"):
        assert results.keys() >= json.loads(sample.read_text()).keys()


def test_the_verdict_follows_the_mean_risk(tmp_path):
    task = TASKS["multilabel"](80)
    trials = run_trials(task.make(alpha=0.2), task.batches(), n_calibration=40, trials=200)
    for errors, holds in ((2.9, True), (3.1, False)):
        risks = trials.risks - trials.risk_mean + 0.2 + errors * trials.standard_error
        moved = dataclasses.replace(trials, risks=risks)
        assert moved.holds is holds
        assert summarize(moved)[1][1].startswith("Yes" if holds else "No")
