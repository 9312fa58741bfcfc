import json
import subprocess
import sys

import numpy as np
import pytest

import crc_torch as crc
from crc_torch.calibration.checks import option
from crc_torch.cli.commands import COMMANDS
from crc_torch.transforms import Smooth
from tests.task_cases import TASKS

LAMBDAS = np.linspace(0, 2, 21)
LOSSES = (np.random.default_rng(0).random((80, 1)) * 2 > LAMBDAS) * 0.8


def saved(folder, task):
    """Save the task's data, and return the flags that name it."""
    np.savez(folder / "d.npz", s=task.outputs, y=task.targets)
    return "--scores", f"{folder}/d.npz:s", "--labels", f"{folder}/d.npz:y"


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ([], {}),
        (["--grid", 20], {"grid": 20}),
        (["--quantile", 0.8], {"guarantee": crc.Quantile(beta=0.8)}),
        (["--delta", 0.1], {"guarantee": crc.HighProbability(delta=0.1)}),
        (["--transform", "smooth:sigma=1,radius=2"], {"transform": Smooth(1, radius=2)}),
    ],
)
def test_flags_mean_what_the_python_options_mean(cli, calibrate, flags, options, tmp_path):
    task = TASKS["segmentation"](50)
    predictor = task.make(alpha=0.2, **options)
    expected = predictor.calibrate(task.batches())
    arguments = saved(tmp_path, task)
    result = calibrate("segmentation", *arguments, *flags)
    assert (result.threshold, result.guarantee) == (expected.threshold, expected.guarantee)
    assert "read as logits" in calibrate.printed
    figures = json.loads(cli("evaluate", tmp_path / "c.json", *arguments, "--json"))
    evaluation = predictor.evaluate(task.batches())
    assert [figures[key] for key in ("risk", "set_size", "n")] == pytest.approx(
        [evaluation.risk, evaluation.set_size, 50]
    )


def test_logits_or_probabilities_can_be_stated_and_are_checked_later(cli, calibrate, tmp_path):
    task = TASKS["multilabel"](30)
    assert "[0, 1]" in calibrate("multilabel", *saved(tmp_path, task), "--probabilities", status=2)
    arguments = saved(tmp_path, task._replace(outputs=task.outputs.sigmoid()))
    assert calibrate("multilabel", *arguments, "--logits").settings["unit"] == "logit"
    assert calibrate("multilabel", *arguments).settings["unit"] == "probability"
    assert "[0, 1]" in cli("evaluate", tmp_path / "c.json", *saved(tmp_path, task), status=2)


def test_infeasible_exits_with_3_and_still_writes_strict_json(calibrate, tmp_path):
    assert not calibrate("multilabel", *saved(tmp_path, TASKS["multilabel"](3)), status=3).feasible
    assert json.loads((tmp_path / "c.json").read_text("utf-8"))["threshold"] == "-inf"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--multiclass"], "no use"),
        (["--bound", 2], "no use"),
        (["--method", "wsr"], "--delta"),
        (["--transform", "blur"], "smooth"),
    ],
)
def test_options_that_do_not_apply_are_refused(calibrate, flags, message, tmp_path):
    assert message in calibrate(
        "multilabel", *saved(tmp_path, TASKS["multilabel"](9)), *flags, status=2
    )


@pytest.mark.parametrize(
    ("flags", "rule", "options"),
    [
        ([], crc.calibrate, {}),
        (["--bound", 0.8], crc.calibrate, {"bound": 0.8}),
        (["--quantile", 0.9], crc.calibrate_quantile, {"beta": 0.9}),
        (["--delta", 0.1, "--method", "wsr"], crc.calibrate_rcps, {"delta": 0.1, "method": "wsr"}),
        (["--delta", 0.1, "--method", "holm"], crc.calibrate_ltt, {"delta": 0.1, "method": "holm"}),
    ],
)
def test_flags_choose_the_rule_for_a_loss_table(cli, calibrate, flags, rule, options, tmp_path):
    expected = rule(LOSSES, LAMBDAS, alpha=0.2, **options)
    np.savez(tmp_path / "t.npz", losses=LOSSES, lambdas=LAMBDAS)
    np.savetxt(tmp_path / "t.csv", [LAMBDAS, *LOSSES], delimiter=",")
    for source in (
        [f"{tmp_path}/t.npz:losses", "--lambdas", f"{tmp_path}/t.npz:lambdas"],
        [tmp_path / "t.csv"],
    ):
        result = calibrate("losses", "--scores", *source, *flags)
        assert (result.lambda_hat, result.n) == (expected.lambda_hat, 80)
        assert f"risk: {expected.empirical_risk:.6f}" in cli(
            "evaluate", tmp_path / "c.json", "--scores", source[0]
        )


@pytest.mark.parametrize(
    "flags",
    [
        ["--temperature", 2],
        ["--per-class"],
        ["--grid", 5],
        ["--probabilities"],
        ["--no-alignment-check"],
    ],
)
def test_a_loss_table_refuses_the_options_of_other_tasks(calibrate, flags, tmp_path):
    np.save(tmp_path / "t.npy", LOSSES)
    message = calibrate("losses", "--scores", tmp_path / "t.npy", *flags, status=2)
    assert f"no use for the option {flags[0]}." in message


@pytest.mark.parametrize(
    ("safest_sets", "outcome"), [("largest", "hold everything"), ("smallest", "are empty")]
)
def test_predict_says_what_the_sets_of_an_infeasible_calibration_are(
    cli, calibrate, safest_sets, outcome, tmp_path, monkeypatch
):
    arguments = saved(tmp_path, TASKS["multilabel"](3))
    calibrate("multilabel", *arguments, status=3)
    monkeypatch.setattr(crc.MultilabelPredictor, "safest_sets", safest_sets)
    printed = cli("predict", tmp_path / "c.json", *arguments[:2], "--out", tmp_path / "p.npy")
    assert f"infeasible, so some sets {outcome}:" in printed


@pytest.mark.parametrize(
    ("arguments", "spelling"),
    [
        (["demo"], "--per-class"),
        (["evaluate", "c.json", "--scores", "x"], "--per-class"),
        (["run", "c.toml", "--out", "x"], "per_class=True"),
    ],
)
def test_messages_name_flags_in_every_command_but_run(cli, arguments, spelling, monkeypatch):
    def refuse(_):
        raise ValueError(f"Pass {option('per_class', True)}.")

    monkeypatch.setitem(COMMANDS, arguments[0], refuse)
    assert cli(*arguments, status=2) == f"crc-torch: error: Pass {spelling}.\n"
    assert option("per_class", True) == "per_class=True"


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def test_bad_input_ends_in_one_line_and_status_2():
    done = python("-m", "crc_torch", "evaluate", "absent.json", "--scores", "x")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


def test_importing_loads_nothing_heavy_and_a_missing_extra_is_explained():
    program = """
import sys, crc_torch, crc_torch.callbacks
heavy = {"PIL", "matplotlib", "timm", "torchvision", "transformers", "lightning", "scipy"}
print(heavy & set(sys.modules))
sys.modules["lightning"] = sys.modules["pytorch_lightning"] = None
crc_torch.callbacks.LightningCalibration
"""
    done = python("-c", program)
    assert done.stdout == "set()\n"
    assert "pip install lightning" in done.stderr
