"""What a new user tries first."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import crc_torch as crc
from crc_torch.cli import main
from crc_torch.experiments import run_trials, write_report
from crc_torch.files.registry import TASKS as FILE_TASKS
from tests.task_cases import TASKS

NAMES = ["naevus", "keratosis", "melanoma"]


@pytest.mark.parametrize("name", TASKS)
def test_inputs_and_targets_give_what_a_loader_gives(name):
    task, sizes = TASKS[name](50), []
    predictor = task.make(lambda batch: sizes.append(len(batch)) or batch, alpha=0.3)
    result = predictor.calibrate(task.outputs, task.targets, batch_size=20)
    assert sizes == [20, 20, 10]
    assert result.threshold == task.make(alpha=0.3).calibrate(task.batches()).threshold
    assert predictor.evaluate(task.outputs, task.targets).risk == pytest.approx(
        result.empirical_risk
    )


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame])
def test_numpys_float64_suits_a_float32_model(wrap):
    inputs, targets = np.random.default_rng(0).normal(size=(2, 40, 3))
    predictor = crc.IntervalPredictor(torch.nn.Linear(3, 3))
    expected = predictor.calibrate(torch.tensor(inputs).float(), targets)
    assert predictor.calibrate(wrap(inputs), wrap(targets)) == expected


def test_several_arguments_are_batched_together():
    a, b, targets = torch.randn(3, 70)
    predictor = crc.IntervalPredictor(lambda a, b: a + b)
    expected = crc.IntervalPredictor().calibrate(a + b, targets).threshold
    assert predictor.calibrate((a, b), targets).threshold == expected
    assert predictor.calibrate({"a": a, "b": b}, targets).threshold == expected
    with pytest.raises(ValueError, match="69 inputs, but 70 targets"):
        predictor.calibrate((a, b[1:]), targets)


def test_class_names_appear_everywhere_and_do_not_affect_a_fit(tmp_path):
    truth = torch.rand(90, 3) < 0.5
    truth[3:, 2] = False
    logits = torch.randn(90, 3) + 2 * truth
    predictor = crc.MultilabelPredictor(per_class=True, class_names=NAMES)
    with pytest.warns(crc.InfeasibleWarning, match="melanoma"):
        result = predictor.calibrate(logits, truth)
    assert "melanoma" in str(result) and "melanoma" in str(predictor.evaluate(logits, truth))
    crc.MultilabelPredictor(per_class=True, class_names=list("abc")).calibration = result

    trials = run_trials(predictor.variant(per_class=False), [(logits, truth)], n_calibration=40)
    assert "melanoma" in write_report(trials, tmp_path).read_text()


def test_too_few_class_names_only_warn(tmp_path):
    """A subclass that was written for 0.1 may have an attribute of that name for its own use."""
    truth = torch.rand(90, 3) < 0.5
    batches = [(torch.randn(90, 3) + 2 * truth, truth)]
    predictor = crc.MultilabelPredictor()
    predictor.class_names = NAMES[:2]
    with pytest.warns(UserWarning, match="2 names"):
        predictor.calibrate(batches)
    assert "naevus" not in str(predictor.evaluate(batches))
    trials = run_trials(predictor, batches, n_calibration=40)
    assert "naevus" not in write_report(trials, tmp_path).read_text()


def test_a_calibration_is_saved_in_a_folder(tmp_path):
    result = crc.IntervalPredictor().calibrate(*torch.randn(2, 30))
    for folder in (tmp_path, f"{tmp_path}/new/"):
        result.save(folder)
        assert crc.Calibration.load(folder) == result
        assert crc.Calibration.load(f"{folder}/calibration.json") == result


@pytest.mark.parametrize("task", [*FILE_TASKS, "losses"])
def test_a_tasks_help_has_an_example_and_only_its_own_flags(capsys, task):
    with pytest.raises(SystemExit):
        main(["calibrate", task, "--help"])
    text = capsys.readouterr().out
    assert f"example:\n  crc-torch calibrate {task} --scores" in text
    assert ("--iou" in text) == (task == "detection")
    assert ("--lambdas" in text) == (task == "losses")


def test_a_logit_comes_with_its_probability_in_results_and_reports(calibrate, tmp_path):
    np.save(tmp_path / "s.npy", np.linspace(-4, 4, 60)[:, None])
    np.save(tmp_path / "y.npy", np.ones((60, 1)))
    files = ["--scores", tmp_path / "s.npy", "--labels", tmp_path / "y.npy"]
    result = calibrate("multilabel", *files, "--report", tmp_path / "report")
    probability = f"a probability of {1 / (1 + math.exp(-result.threshold)):.6g}"
    assert probability in calibrate.printed
    top = (tmp_path / "report/report.html").read_text().partition("<figure>")[0]
    assert f"{result.threshold:#.6g}, at α = 0.2 with n = 60" in top
    assert probability in top and "Calibration.load" in top


@pytest.mark.parametrize(
    ("task", "its_own", "another_tasks"),
    [
        ("multilabel", "0/1 columns", "TREC"),
        ("retrieval", "TREC", "CoNLL"),
        ("qa", "gold", "spans"),
    ],
)
def test_the_help_of_a_task_describes_its_own_files(task, its_own, another_tasks, capsys):
    with pytest.raises(SystemExit):
        main(["calibrate", task, "--help"])
    text = " ".join(capsys.readouterr().out.split())
    assert its_own in text
    assert another_tasks not in text


def test_trials_take_whole_arrays_as_calibrate_does():
    logits = torch.randn(90, 3)
    truth = logits + torch.randn(90, 3) > 0
    predictor = crc.MultilabelPredictor(torch.nn.Identity())
    whole = run_trials(predictor, logits.numpy(), truth.numpy(), n_calibration=40)
    batched = run_trials(predictor, [(logits, truth)], n_calibration=40)
    assert torch.equal(whole.risks, batched.risks)


def test_scores_with_no_labels_are_named_with_a_way_out(tmp_path, capsys):
    (tmp_path / "s.csv").write_text("id,a,b\nx,0.9,0.1\ny,0.2,0.8\nz,0.6,0.4\n")
    (tmp_path / "l.csv").write_text("id,label\nx,a\ny,b\n")
    files = ["--scores", str(tmp_path / "s.csv"), "--labels", str(tmp_path / "l.csv")]
    out = ["--out", str(tmp_path / "c.json")]
    assert main(["calibrate", "classification", *files, "--alpha", "0.5", *out]) == 2
    assert "l.csv: z. Label them, or remove their scores." in capsys.readouterr().err
