"""A predictor that is saved whole opens in every later release."""

import io
import pickletools
import zipfile

import pytest
import torch
from torch import nn

import crc_torch as crc
from crc_torch.predictors import pickling
from tests import pickles
from tests.task_cases import TASKS, take

SAMPLES = ["pickle_184dbca.pt", "pickle_0f69dde.pt", "pickle_v1.pt"]


def saved(value):
    stream = io.BytesIO()
    torch.save(value, stream)
    return io.BytesIO(stream.getvalue())


def reopened(value):
    return torch.load(saved(value), weights_only=False)


def own_modules_named_by(value):
    with zipfile.ZipFile(saved(value)) as archive:
        pickle = archive.read("archive/data.pkl")
    names = [text for code, text, _ in pickletools.genops(pickle) if code.name == "GLOBAL"]
    return {name.split()[0] for name in names if name.startswith("crc_torch")}


@pytest.fixture(params=SAMPLES)
def sample(request, root):
    return torch.load(root / "tests/samples" / request.param, weights_only=False)


@pytest.mark.parametrize("saved_again", [False, True])
def test_a_sample_gives_its_sets_and_finishes_its_pass(sample, saved_again):
    cases = reopened(sample)["predictors"] if saved_again else sample["predictors"]
    assert len(cases) >= 9
    for name, case in cases.items():
        predictor = case["predictor"]
        assert torch.equal(pickles.sets(name, predictor, case["rest"][0]), case["sets"]), name
        n, risk, sets = pickles.finish(name, predictor, *case["rest"])
        assert (n, risk) == pytest.approx(case["finished"][:2], abs=1e-12), name
        assert torch.equal(sets, case["finished"][2]), name


def test_a_sample_still_notices_other_weights(sample):
    predictor = sample["predictors"]["exact"]["predictor"]
    assert predictor.is_current() is True
    predictor.model.weight.data += 1
    assert predictor.is_current() is False


def test_a_sampled_calibrator_finishes_its_pass(sample):
    calibrator = sample["calibrator"]
    assert calibrator.compute(alpha=0.3).lambda_hat == 2
    calibrator.update(torch.tensor([[1.0, 0.0, 0.0]] * 6))
    result = calibrator.compute(alpha=0.3)
    assert (result.n, result.lambda_hat) == (10, 1)


def test_a_sample_that_is_saved_again_names_no_inner_module(sample):
    assert own_modules_named_by(sample) == {"crc_torch"}


@pytest.mark.parametrize("name", TASKS)
def test_a_new_pickle_names_no_inner_module_and_finishes_its_pass(name):
    task = TASKS[name](40)
    first, second = task.batches(20)
    predictor = task.make(alpha=0.4)
    predictor.calibrate([first])
    assert own_modules_named_by(predictor) - {"crc_torch.losses"} == {"crc_torch"}

    opened = reopened(predictor)
    outputs = take(task.outputs, [0, 1, 2])
    assert task.members(opened(outputs)) == task.members(predictor(outputs))
    opened.update(*second)
    assert opened.compute().threshold == predictor.calibrate([first, second]).threshold


def test_a_monitor_and_an_online_predictor_go_on_after_pickling():
    task = TASKS["multilabel"](60)
    first, second, third = task.batches(20)
    predictor = task.make(alpha=0.3)
    predictor.calibrate([first])
    monitor = crc.RiskMonitor(alpha=0.3)
    online = crc.OnlinePredictor(predictor)
    monitor.update(online.update(*second))
    assert own_modules_named_by((monitor, online)) == {"crc_torch"}

    opened_monitor, opened_online = reopened((monitor, online))
    monitor.update(online.update(*third))
    opened_monitor.update(opened_online.update(*third))
    assert (opened_monitor.n, opened_monitor.risk) == (monitor.n, monitor.risk)
    assert torch.equal(opened_online(task.outputs), online(task.outputs))


def test_an_opened_predictor_still_takes_a_state_dict():
    task = TASKS["multilabel"](40)
    calibrated = task.make(nn.PReLU(), alpha=0.3)
    calibrated.calibrate(task.batches())
    opened = reopened(task.make(nn.PReLU(init=0.5), alpha=0.3))
    opened.load_state_dict(calibrated.state_dict())
    assert opened.is_current() is True
    assert torch.equal(opened(task.outputs), calibrated(task.outputs))


def test_a_pickle_from_a_later_release_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(pickling, "FORMAT_VERSION", pickling.FORMAT_VERSION + 1)
        stream = saved(crc.MultilabelPredictor())
    with pytest.raises(ValueError, match="Upgrade crc-torch"):
        torch.load(stream, weights_only=False)
