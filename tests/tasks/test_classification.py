"""Sets of classes, against split conformal prediction."""

import json
import math

import numpy as np
import pytest
import timm
import torch
import torchvision
import transformers

import crc_torch as crc
from tests.reference import cut
from tests.task_cases import TASKS


@pytest.mark.parametrize("n", [9, 19, 109, 200])
def test_classification_is_split_conformal_prediction(n):
    task = TASKS["classification"](n)
    true_class_scores = task.outputs.softmax(1).gather(1, task.targets[:, None]).flatten()
    rank = math.ceil((n + 1) * 9 / 10)
    assert (
        task.make().calibrate(task.batches(50)).threshold
        == true_class_scores.sort(descending=True).values[rank - 1]
    )


def test_each_class_gets_its_own_coverage():
    task = TASKS["classification"](300)
    labels, predictor = task.targets.clamp(max=4), task.make(alpha=0.2, per_class=True)
    with pytest.warns(crc.InfeasibleWarning, match="class 5"):
        result = predictor.calibrate([(task.outputs, labels)])
    p = task.outputs.softmax(1)
    assert [x.threshold for x in result.parts[:5]] == [
        cut(list(p[labels == k, k, None].numpy())) for k in range(5)
    ]
    assert predictor(task.outputs)[:, 5].all()
    assert predictor.evaluate([(task.outputs, labels)]).risk <= 0.2


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_one_binary_logit_gives_sets_of_two_classes(shape, cli, calibrate, tmp_path):
    labels = torch.rand(100) < 0.4
    logits = torch.randn(100) + 2 * labels - 1
    both, one = (crc.ClassificationPredictor(alpha=0.2) for _ in range(2))
    right = both.calibrate(
        [(pairs := torch.stack([0 * logits, logits], 1), labels.long())]
    ).threshold
    assert one.calibrate([(logits.view(shape), labels)]).threshold == pytest.approx(right)
    assert one(logits.view(shape)).equal(both(pairs))
    (tmp_path / "s.csv").write_text("\n".join(["p", *map(str, logits.sigmoid().tolist())]))
    np.save(tmp_path / "y.npy", labels.view(shape))
    files = ("--scores", tmp_path / "s.csv", "--labels", tmp_path / "y.npy")
    assert calibrate("classification", *files).threshold == pytest.approx(right)
    cli("predict", tmp_path / "c.json", *files[:2], "--out", tmp_path / "p.npy")
    assert np.array_equal(np.load(tmp_path / "p.npy"), both(pairs))


def test_classes_by_name_in_tables(cli, calibrate, tmp_path):
    task, names = TASKS["classification"](60), list("abcdef")
    rows = [[f"x{i}", *map(repr, row)] for i, row in enumerate(task.outputs.tolist())]
    (tmp_path / "s.csv").write_text("\n".join(map(",".join, [["id", *names], *rows])))
    (tmp_path / "y.csv").write_text(
        "\n".join(["id,label", *[f"x{i},{names[y]}" for i, y in enumerate(task.targets)][::-1]])
    )
    files, predictor = (
        ("--scores", tmp_path / "s.csv", "--labels", tmp_path / "y.csv"),
        task.make(alpha=0.2),
    )
    assert calibrate("classification", *files).threshold == pytest.approx(
        predictor.calibrate(task.batches()).threshold
    )
    cli("predict", tmp_path / "c.json", *files[:2], "--out", tmp_path / "p.json")
    written = [set(r["labels"]) for r in json.loads((tmp_path / "p.json").read_text())]
    assert written == [{names[k] for k in kept} for kept in task.members(predictor(task.outputs))]


@pytest.mark.filterwarnings("ignore:The scores and labels may not")
@pytest.mark.parametrize(
    "build",
    [
        lambda: timm.create_model("test_resnet", num_classes=4),
        lambda: torchvision.models.squeezenet1_1(num_classes=4),
        lambda: transformers.ResNetForImageClassification(
            transformers.ResNetConfig(depths=[1], hidden_sizes=[8], num_labels=4)
        ),
    ],
)
def test_classifiers_as_they_come(build):
    model, images, labels = build().train(), torch.randn(20, 3, 32, 32), torch.arange(20) % 4
    predictor = crc.ClassificationPredictor(model, alpha=0.3)
    result = predictor.calibrate([{"pixel_values": images, "labels": labels}])
    assert 1 - predictor(images)[range(20), labels].double().mean() == pytest.approx(
        result.empirical_risk
    )


@pytest.mark.parametrize(
    ("outputs", "targets", "message"),
    [
        (torch.rand(4, 3), torch.eye(4)[:, :3], "argmax"),
        (torch.rand(4, 3), torch.arange(4), "out of range"),
        (torch.rand(4, 3, 2), torch.zeros(4), r"\(N, K\)"),
    ],
)
def test_bad_input_is_named(outputs, targets, message):
    with pytest.raises(ValueError, match=message):
        TASKS["classification"](1).make().calibrate([(outputs, targets)])
