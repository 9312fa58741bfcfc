"""The known answers on the real data, on the CPU and on the simulated device."""

import numpy as np
import pytest
import torch
from PIL import Image

import crc_torch as crc
from crc_torch.predictors.task import Task


@pytest.fixture
def coco(data):
    stored = np.load(data / "coco/coco-tresnetxl.npz")
    return torch.tensor(stored["sgmd"]), torch.tensor(stored["labels"] > 0)


def polyps(data, device):
    for mask in sorted((data / "polyps/masks").glob("*/*.png")):
        scores = data / "polyps/predictions" / mask.parent.name / mask.name
        levels, truth = (torch.tensor(np.array(Image.open(path))) for path in (scores, mask))
        yield (levels / 255)[None].to(device), (truth > 127)[None].to(device)


def check_polyps(data, device):
    predictor = crc.SegmentationPredictor(alpha=0.1, from_logits=False)
    for batch in polyps(data, device):
        predictor.update(*batch)
    result = predictor.compute()
    assert (result.threshold, result.n) == (pytest.approx(3 / 255), 510)
    assert result.empirical_risk == pytest.approx(0.097098, abs=1e-6)
    assert predictor.compute(alpha=0.05).threshold == 0


def check_coco(coco, device):
    scores, truth = (values.to(device) for values in coco)
    predictor = crc.MultilabelPredictor(alpha=0.1, from_logits=False)
    result = predictor.calibrate(zip(scores[:4000].split(64), truth[:4000].split(64), strict=True))
    assert result.threshold == pytest.approx(0.75768900, abs=3e-8)
    assert result.empirical_risk == pytest.approx(0.099760, abs=1e-6)
    evaluation = predictor.evaluate([(scores[4000:], truth[4000:])])
    assert evaluation.risk == pytest.approx(0.112059, abs=1e-6)
    assert evaluation.set_size == pytest.approx(2.819, abs=1e-3)


def test_on_the_cpu(data, coco):
    check_polyps(data, "cpu")
    check_coco(coco, "cpu")


def test_on_a_device(data, coco, sim):
    check_polyps(data, "cuda")
    check_coco(coco, "cuda")


def test_the_command_line_with_its_batches_moved_to_a_device(
    data, coco, sim, calibrate, monkeypatch, tmp_path
):
    read = Task.read_outputs
    monkeypatch.setattr(Task, "read_outputs", lambda task, outputs: read(task, outputs).cuda())
    folders = ["--scores", data / "polyps/predictions", "--labels", data / "polyps/masks"]
    result = calibrate("segmentation", *folders, alpha=0.1)
    assert result.threshold == pytest.approx(3 / 255)
    assert result.empirical_risk == pytest.approx(0.097098, abs=1e-6)

    np.save(tmp_path / "scores.npy", coco[0][:4000])
    np.save(tmp_path / "labels.npy", coco[1][:4000])
    files = ["--scores", tmp_path / "scores.npy", "--labels", tmp_path / "labels.npy"]
    sim.take()
    result = calibrate("multilabel", *files, alpha=0.1)
    assert sim.counts.kernels["searchsorted"]
    assert result.threshold == pytest.approx(0.75768900, abs=3e-8)
