"""Batches as frameworks make them."""

from collections import namedtuple
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import monai
import pytest
import torch
from monai.inferers import SlidingWindowInferer, sliding_window_inference
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

import crc_torch as crc
from tests.task_cases import TASKS

# The networks here are untrained, so their scores do say nothing about the labels.
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:The scores and labels may not"
)
S, Fields = crc.SegmentationPredictor, crc.Fields
PATHS = [f"{i}.png" for i in range(20)]
Sample = namedtuple("Sample", "weight x y")


def coarse(values):
    """Multiples of 1/256, whose products and sums here are exact in float32.

    Some CPUs convolve one image and a batch in different orders, and would round them differently.
    """
    return (values * 256).round() / 256


@pytest.fixture
def net():
    net = nn.Conv2d(3, 1, 2, stride=2)
    net.load_state_dict({name: coarse(values) for name, values in net.state_dict().items()})
    return net


@pytest.fixture
def data():
    x = coarse(torch.randn(20, 3, 8, 8))
    return x, x[:, :1] > 0


FORMS = {
    "label": (lambda x, y: {"image": x, "label": y}, None),
    "mask and path": (lambda x, y: {"image": x, "mask": y, "path": PATHS}, None),
    "other tensors": (lambda x, y: {"id": torch.arange(20), "img": x, "seg": y}, None),
    "one tensor of any name": (lambda x, y: {"ct": x, "target": y, "path": PATHS}, None),
    "a label for the image": (lambda x, y: {"image": x, "mask": y, "label": torch.ones(20)}, None),
    "lists": (lambda x, y: {"image": list(x), "mask": list(y), "path": PATHS}, None),
    "paths last": (lambda x, y: (x, y, PATHS), None),
    "keys": (lambda x, y: {"a": -x, "b": x, "label": ~y, "c": y}, Fields(inputs="b", targets="c")),
    "input key alone": (lambda x, y: {"a": -x, "b": x, "label": y}, Fields(inputs="b")),
    "indices": (lambda x, y: (y, -x, x), Fields(inputs=-1, targets=0)),
    "target index alone": (lambda x, y: (y, x), Fields(targets=0)),
    "function": (lambda x, y: (x, ~y), Fields(targets=lambda batch: ~batch[1])),
    "input function": (lambda x, y: (-x, y), Fields(inputs=lambda batch: -batch[0])),
    "named tuple": (lambda x, y: Sample(1, x, y), Fields(inputs="x", targets="y")),
    "object": (lambda x, y: SimpleNamespace(x=x, y=y), Fields(inputs="x", targets="y")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_batch_gives_the_same_calibration(form, net, data):
    make, fields = FORMS[form]
    predictor, plain = S(net, fields=fields), S(net)
    assert predictor.calibrate([make(*data)] * 2).threshold == plain.calibrate([data] * 2).threshold
    assert predictor.evaluate([make(*data)]).risk == pytest.approx(plain.evaluate([data]).risk)
    assert torch.equal(predictor(data[0]), plain(data[0]))


@pytest.mark.parametrize("name", TASKS)
def test_any_predictor_takes_fields(name):
    task = TASKS[name](30)
    predictor = task.make(fields=Fields(inputs="found", targets="truth"))
    batch = {"truth": task.targets, "found": task.outputs}
    assert predictor.calibrate([batch]) == task.make().calibrate(task.batches())
    assert task.members(predictor(batch)) == task.members(predictor(task.outputs))


@pytest.mark.parametrize(
    ("make", "fields", "message"),
    [
        (lambda x, y: {"image": x, "mask": y, "seg": y}, None, "may be the targets.*Fields"),
        (lambda x, y: {"image": x, "organ": y}, None, "no .labels.*Fields"),
        (lambda x, y: (x, x, y), None, "3 items.*Fields"),
        (lambda x, y: {"image": x, "label": y}, Fields(inputs="ct"), "inputs='ct'.*'image'"),
        (lambda x, y: {"image": x, "label": y, "mask": ~y}, None, "not 'mask'.*Fields"),
    ],
)
def test_an_unclear_batch_names_fields(make, fields, message, net, data):
    with pytest.raises((ValueError, UserWarning), match=message):
        S(net, fields=fields).calibrate([make(*data)])


def test_a_model_of_a_dict_gets_it_and_one_of_keywords_gets_those_it_names(net, data):
    expected, got = S(net).calibrate([data]), []
    batch = {"image": data[0], "mask": data[1], "path": PATHS}
    assert S(lambda x: got.append(list(x)) or net(x["image"])).calibrate([batch]) == expected
    assert got == [["image", "path"]]
    assert S(lambda image: net(image)).calibrate([batch]) == expected


def test_weights_and_perturbations_get_what_the_model_gets(net, data):
    batch = {"image": data[0], "mask": data[1], "path": PATHS}
    for guarantee in (
        crc.Adversarial([lambda x, y: x - 1]),
        crc.CovariateShift(lambda x: x.mean((1, 2, 3)).exp()),
    ):
        predictor = S(net, guarantee=guarantee)
        assert predictor.calibrate([batch]) == S(net, guarantee=guarantee).calibrate([data])


def test_a_models_own_failure_on_a_dict_is_not_hidden(data):
    with pytest.raises(Exception) as caught:
        S(lambda batch: batch["depth"]).calibrate([{"image": data[0], "label": data[1]}])
    assert repr(caught.value.__context__) == "KeyError('depth')"


INFERERS = {
    "direct": lambda net: net,
    "function": lambda net: lambda x: sliding_window_inference(x, (8, 8, 8), 4, net),
    "partial": lambda net: partial(SlidingWindowInferer((8, 8, 8), 4), network=net),
}


@pytest.mark.parametrize("inferer", INFERERS)
def test_monai(inferer):
    net = monai.networks.nets.UNet(3, 1, 1, (2, 4), (2,), dropout=0.5, norm="batch")
    x = torch.rand(12, 1, 8, 8, 8)
    rows = [{"image": volume[0], "label": (volume[0] > 0.7).float()} for volume in x]
    steps = monai.transforms.Compose(
        [
            monai.transforms.EnsureChannelFirstd(["image", "label"], channel_dim="no_channel"),
            monai.transforms.Flipd(["image", "label"], 0),
        ]
    )
    loader = monai.data.DataLoader(monai.data.Dataset(rows, steps), batch_size=5)
    assert isinstance(next(iter(loader))["label"], monai.data.MetaTensor)
    predictor, plain = S(INFERERS[inferer](net), alpha=0.2), S(net, alpha=0.2)
    result, expected = predictor.calibrate(loader), plain.calibrate([(x.flip(2), x.flip(2) > 0.7)])
    assert (result.n, result.threshold) == (12, pytest.approx(expected.threshold, abs=1e-5))
    assert predictor.is_current() and net.training
    batch = next(iter(loader))
    assert torch.equal(predictor(batch), predictor(batch["image"].as_tensor()))
    assert predictor.calibrate(loader.dataset).n == 12


@pytest.mark.parametrize("shapes", [((40,), (40,)), ((40, 1), (40,)), ((40,), (40, 1))])
def test_one_binary_logit(shapes):
    scores, truth = torch.randn(40), torch.rand(40) < 0.6
    predictor = crc.MultilabelPredictor(alpha=0.2)
    result = predictor.calibrate([(scores.view(shapes[0]), truth.view(shapes[1]))])
    assert result.threshold == scores[truth].sort().values[int(0.2 * (truth.sum() + 1)) - 1]
    assert torch.equal(
        predictor(scores.view(shapes[0])), scores.view(shapes[0]) >= result.threshold
    )


class Rows(Dataset):
    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, i):
        return self.rows[i % len(self.rows)]  # never an IndexError


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = iter(rows)

    def __iter__(self):
        return self.rows


@pytest.mark.parametrize("model", [None, nn.Conv2d(3, 3, 1)])
def test_a_dataset_counts_examples_and_not_channels(model):
    x = torch.randn(40, 3, 8, 8)
    expected, rows = S(model).calibrate([(x, x > 0)]), list(zip(x, x > 0, strict=True))
    results = [S(model).calibrate(TensorDataset(x, x > 0))]
    for dataset in (Rows(rows), Stream(rows)):
        with pytest.warns(UserWarning, match="read as single examples"):
            results.append(S(model).calibrate(dataset))
    for result in results:
        assert (result.n, result.threshold) == (40, pytest.approx(expected.threshold, abs=1e-6))


def test_items_that_can_only_be_examples_pass_quietly(net, data):
    x, y = data
    for masks in (y, y[:, 0]):
        assert S(net).calibrate(Rows(list(zip(x, masks, map(Path, PATHS), strict=True)))).n == 20
    squeezed = crc.MultilabelPredictor(lambda x: x.mean((1, 2, 3)).squeeze())
    assert squeezed.calibrate(Rows([(image, 1) for image in x])).n == 20


@pytest.mark.parametrize("shape", [(4, 8, 8), (8, 1, 8, 8)])
def test_a_stream_of_batches_stays_one(shape):
    x = torch.randn(10, *shape)
    batches = list(zip(x, x > 0, strict=True))
    with pytest.warns(UserWarning, match="read as batches"):
        assert S().calibrate(Stream(batches)) == S().calibrate(batches)


def test_forward_applies_an_input_function_to_a_batch(net, data):
    predictor = S(net, fields=Fields(inputs=lambda batch: batch["image"] + 3))
    batch = {"image": data[0], "label": data[1]}
    predictor.calibrate([batch])
    assert torch.equal(predictor(batch), predictor(data[0] + 3))


@pytest.mark.parametrize("name", TASKS)
def test_a_dataset_serves_every_task(name):
    task = TASKS[name](30)
    result = task.make().calibrate(Rows(list(zip(task.outputs, task.targets, strict=True))))
    assert (result.n, result.threshold) == (30, task.make().calibrate(task.batches()).threshold)


def test_a_dataset_of_batches_still_works_and_a_doubtful_one_warns(net, data):
    with pytest.warns(UserWarning, match="read as batches"):
        assert S(net).calibrate(Rows([data] * 2)) == S(net).calibrate([data] * 2)
    stored = Rows([(data[0][:, :1], data[1])] * 10)
    with pytest.warns(UserWarning, match="batch_size=None"):
        assert S().calibrate(stored).n == 10
    assert S().calibrate(DataLoader(stored, batch_size=None)).n == 200
