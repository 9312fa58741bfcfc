"""Any loss, against the rules for a table that is built by hand."""

import json

import numpy as np
import pytest
import torch
import transformers
from torch import nn

import crc_torch as crc
from crc_torch.callbacks import CalibrationCallback
from crc_torch.experiments import run_trials, write_report
from tests.task_cases import custom

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LAMBDAS = torch.linspace(0, 12, 301, dtype=torch.float64)


@pytest.fixture
def task():
    return custom(200)


def table_of(task):
    x = task.outputs
    return np.array([task.losses((x - lam, x + lam), task.targets) for lam in LAMBDAS]).T


RULES = {
    "mean": (None, crc.calibrate, {}),
    "quantile": (crc.Quantile, crc.calibrate_quantile, {"beta": 0.8}),
    "rcps": (crc.HighProbability, crc.calibrate_rcps, {"delta": 0.1, "method": "wsr"}),
    "ltt": (crc.LearnThenTest, crc.calibrate_ltt, {"delta": 0.1}),
    "sequence": (crc.LearnThenTest, crc.calibrate_ltt, {"delta": 0.1, "method": "fixed-sequence"}),
}


@pytest.mark.parametrize("rule", RULES)
def test_each_guarantee_gives_what_its_table_function_gives(task, rule):
    kind, function, options = RULES[rule]
    calls, guarantee = [], kind and kind(**options)
    predictor = task.make(lambda x: calls.append(1) or x, alpha=0.2, guarantee=guarantee)
    result = predictor.calibrate(task.batches(64))
    expected = function(table_of(task), LAMBDAS, alpha=0.2, **options)
    assert (result.lambda_hat, result.n, len(calls)) == (pytest.approx(expected.lambda_hat), 200, 4)
    assert (result.guarantee, result.rule) == (expected.guarantee, expected.rule)
    assert torch.equal(predictor(task.outputs)[1], task.outputs + result.lambda_hat)
    evaluation = predictor.evaluate(task.batches(7))
    assert evaluation.risk == pytest.approx(expected.empirical_risk)
    assert evaluation.set_size == pytest.approx(2 * result.lambda_hat)
    assert "Threshold" not in str(result)


def test_it_streams_saves_loads_and_compiles(task, tmp_path):
    predictor, stream, loaded, restored = (task.make(nn.Identity()) for _ in range(4))
    result = predictor.calibrate(task.batches())
    for outputs, targets in task.batches(33):
        padded = torch.cat([outputs, outputs * torch.nan]), targets.repeat(2)
        stream.update(*padded, keep=torch.arange(2 * len(targets)) < len(targets))
    assert (stream.compute().lambda_hat, stream.calibration.n) == (result.lambda_hat, 200)
    result.save(tmp_path / "c.json")
    loaded.calibration = crc.Calibration.load(tmp_path / "c.json")
    restored.load_state_dict(predictor.state_dict())
    for other in (loaded, restored, torch.compile(predictor, fullgraph=True, backend="eager")):
        assert torch.equal(other(task.outputs)[0], task.outputs - result.lambda_hat)
    with pytest.raises(ValueError, match="made with"):
        crc.Predictor().calibration = result


def test_each_input_gets_its_own_lambda_under_shift(task):
    weights = (0.5 * task.outputs).exp()
    predictor = task.make(guarantee=crc.CovariateShift(lambda x: (0.5 * x).exp()))
    predictor.calibrate(task.batches(64))
    shifted = crc.calibrate_shifted(table_of(task), LAMBDAS, alpha=0.1, weights=weights)
    sets, expected = predictor(task.outputs), shifted.lambda_at(weights)
    assert len(expected.unique()) > 1 and torch.allclose(sets[1] - task.outputs, expected)
    losses = predictor.losses(task.outputs, task.targets, inputs=task.outputs)
    assert losses.tolist() == task.losses(sets, task.targets)


def dice(model=None, **options):
    def loss(sets, truth):
        return 1 - 2 * (sets & truth).sum(1) / (sets.sum(1) + truth.sum(1))

    return crc.CustomPredictor(
        model, sets=lambda p, lam: p >= 1 - lam, loss=loss, grid=21, alpha=0.5, **options
    )


@pytest.fixture
def tags():
    truth = torch.rand(300, 30) < 0.5
    return (torch.randn(300, 30) + 3 * truth - 1.5).sigmoid(), truth


def test_a_rising_loss_needs_one_of_two_remedies(tags):
    with pytest.raises(ValueError, match=r'rises.*LearnThenTest.*monotonize="losses"'):
        dice().calibrate([tags])
    lambdas, (scores, truth) = np.linspace(0, 1, 21), tags
    sets = scores[..., None] >= torch.tensor(1 - lambdas).float()
    table = 1 - 2 * (sets & truth[..., None]).sum(1) / (sets.sum(1) + truth.sum(1)[:, None])
    for options, expected in (
        ({"monotonize": "losses"}, crc.calibrate(table, lambdas, alpha=0.5, monotonize="losses")),
        (
            {"guarantee": crc.LearnThenTest(delta=0.1)},
            crc.calibrate_ltt(table, lambdas, alpha=0.5, delta=0.1),
        ),
    ):
        predictor = dice(**options)
        result = predictor.calibrate([tags])
        assert result.lambda_hat == expected.lambda_hat
        assert result.empirical_risk == pytest.approx(expected.empirical_risk)
        column = list(lambdas).index(result.lambda_hat)
        assert torch.equal(predictor.losses(*tags), table[:, column].double())
        assert predictor.evaluate([tags]).set_size == sets[..., column].sum().item() / 300


@pytest.mark.parametrize("kind", ["intervals", "dice"])
def test_trials_match_calibrating_each_split(kind, task, tags, tmp_path):
    predictor, (x, y) = task.make(nn.Identity()), (task.outputs, task.targets)
    if kind == "dice":
        predictor, (x, y) = dice(monotonize="losses"), tags
    trials = run_trials(predictor, [(x, y)], n_calibration=100, trials=5)
    generator = torch.Generator().manual_seed(0)
    for risk, size in zip(trials.risks, trials.set_sizes, strict=True):
        member = torch.randperm(len(x), generator=generator) < 100
        predictor.calibrate([(x[member], y[member])])
        test = predictor.evaluate([(x[~member], y[~member])])
        assert (risk, size) == pytest.approx((test.risk, test.set_size))
    assert "Without calibration" not in write_report(trials, tmp_path).read_text("utf-8")


def test_outputs_and_targets_of_any_form_with_no_size(tmp_path):
    def model(x):
        return transformers.modeling_outputs.ImageClassifierOutput(logits=x)

    predictor = crc.CustomPredictor(
        model,
        sets=lambda out, lam: [range(int(x - lam), int(x + lam)) for x in out.logits],
        loss=lambda sets, y: [
            3.0 * (a not in s or b not in s) for s, a, b in zip(sets, *y, strict=True)
        ],
        grid=range(30),
        alpha=0.6,
        bound=3,
    )
    data = [(torch.zeros(19), [torch.arange(19), -torch.arange(19)])]
    assert predictor.calibrate(data).lambda_hat == 16
    assert "size" not in str(predictor.evaluate(data))
    assert CalibrationCallback(predictor, data).on_train_end().keys() == {
        "crc_lambda_hat",
        "crc_empirical_risk",
    }
    write_report(run_trials(predictor, data, n_calibration=10, trials=5), tmp_path)
    assert json.loads((tmp_path / "results.json").read_text())["set_size_mean"] is None


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda lam, y: y.mean(), r"one value for each example, shape \(20,\)"),
        (lambda lam, y: y[:5], "one value for each example"),
        (lambda lam, y: y + 2, "above bound"),
        (lambda lam, y: y / lam, "NaN at λ=0"),
        (lambda lam, y: y / y, "NaN"),
    ],
)
def test_a_bad_loss_is_named(loss, message):
    predictor = crc.CustomPredictor(sets=lambda x, lam: lam, loss=loss, grid=5)
    with pytest.raises(ValueError, match=message):
        predictor.calibrate([(torch.zeros(20), torch.zeros(20))])


def test_an_example_with_no_loss_is_skipped_and_a_nan_output_is_refused(task):
    task.targets[:3] = torch.nan
    result = task.make().calibrate(task.batches())
    assert (result.n, result.n_skipped) == (197, 3)
    task.outputs[5] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        task.make().calibrate(task.batches())


def test_out_of_reach_deploys_the_last_lambda(task):
    predictor = task.make(grid=[0, 0.1])
    with pytest.warns(crc.InfeasibleWarning):
        assert predictor.calibrate(task.batches()).lambda_hat == 0.1
