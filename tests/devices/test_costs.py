"""Host syncs and device memory, as the simulated GPU counts them."""

import pytest
import torch
from torch import nn

import crc_torch as crc
from crc_torch.callbacks import CalibrationCallback
from tests.devices.test_contract import GUARANTEES, KINDS, Unchanged
from tests.simdevice import SimDevice

STATIC = [kind for kind in KINDS if kind not in ("objects", "detection")]


@pytest.fixture
def sim():
    with SimDevice() as device:
        yield device


@pytest.mark.parametrize("name", ["mean", "quantile", "shift"])
@pytest.mark.parametrize("kind", STATIC)
def test_forward_and_a_grids_update_never_wait(sim, kind, name):
    task = KINDS[kind](40)
    guarantee = None if (kind, name) == ("per class", "shift") else GUARANTEES[name]
    grid = torch.linspace(0, 10, 9) if kind == "custom" else 41
    predictor = task.make(Unchanged().to("cuda"), alpha=0.4, grid=grid, guarantee=guarantee)
    x, y = task.outputs.to("cuda"), task.targets.to("cuda")
    predictor.calibrate([(x, y)])
    predictor.reset()
    sim.take()
    predictor.update(x, y, inputs=x)
    predictor.update(x, y, inputs=x)
    if (kind, name) != ("custom", "shift"):  # which calls sets once for each distinct λ
        predictor(x)
    assert sim.counts.syncs == 0, sim.counts.waits


@pytest.mark.parametrize(
    "options", [{}, {"grid": 11}, {"guarantee": crc.HighProbability(delta=0.3), "grid": 11}]
)
def test_the_waits_do_not_grow_with_the_classes_or_the_layers(sim, options):
    def waits(classes):
        model = nn.Sequential(*(Unchanged() for _ in range(classes))).to("cuda")
        predictor = crc.MultilabelPredictor(model, alpha=0.4, per_class=True, **options)
        batch = (torch.randn(20, classes).to("cuda"), torch.ones(20, classes).to("cuda"))
        sim.take()
        predictor.calibrate([batch])
        predictor.compute(alpha=0.5)
        return sim.counts.syncs

    assert waits(3) == waits(60) <= 30


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((16, 1, 64, 64), {}),
        ((16, 1, 64, 64), {"ignore_index": 255}),
        ((16, 4, 64, 64), {"multiclass": True}),
        ((16, 1, 64, 64), {"transform": crc.transforms.Smooth(1)}),
    ],
)
def test_the_grid_path_adds_less_than_the_batch(sim, shape, options, dtype):
    scores = torch.randn(shape).to("cuda", dtype)
    truth = torch.randint(2, (shape[0], *shape[2:]), dtype=torch.uint8).to("cuda")
    predictor, batch = crc.SegmentationPredictor(grid=101, **options), sim.held
    sim.take()
    predictor.update(scores, truth)
    assert sim.peak - batch <= (1 if dtype == torch.float32 else 2) * batch


def test_one_large_volume_adds_less_than_itself(sim):
    scores, truth = (
        torch.randn(1, 1, 80, 80, 80).to("cuda"),
        (torch.rand(1, 80, 80, 80) < 0.3).to("cuda"),
    )
    batch = sim.held
    sim.take()
    crc.SegmentationPredictor(grid=101).update(scores, truth)
    assert sim.peak - batch <= batch


@pytest.mark.parametrize(
    "options", [{}, {"grid": 101}, {"guarantee": crc.HighProbability(delta=0.3, method="wsr")}]
)
def test_a_callback_leaves_nothing_on_the_device(sim, options):
    loader = [(torch.randn(2, 3, 16, 16), torch.randint(4, (2, 16, 16))) for _ in range(10)]
    model = nn.Conv2d(3, 4, 1).to("cuda")
    callback = CalibrationCallback(
        crc.SegmentationPredictor(model, alpha=0.4, multiclass=True, **options), loader
    )
    before = sim.held
    callback.on_epoch_end(1)
    assert sim.held == before


def test_a_long_exact_stream_stays_on_the_host(sim):
    predictor, held = crc.SegmentationPredictor(), []
    for _ in range(5):
        predictor.update(torch.randn(4, 32, 32).to("cuda"), torch.ones(4, 32, 32))
        held.append(sim.held)
    assert held[-1] == held[1] < 100


def test_the_memory_for_each_class_on_a_grid_does_not_grow_with_the_batch(sim):
    def peak(n):
        scores, truth = torch.randn(n, 400).to("cuda"), torch.ones(n, 400).bool().to("cuda")
        sim.take()
        crc.MultilabelPredictor(per_class=True, grid=1001).update(scores, truth)
        return sim.peak

    assert peak(80) < 1.1 * peak(20)
