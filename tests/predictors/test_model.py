"""Real model classes, and the ways in which models take inputs and give outputs."""

import copy
import csv
import functools

import numpy as np
import pytest
import timm
import torch
import torch.nn.functional as F
import torchvision
import transformers
from PIL import Image
from torch import nn

import crc_torch as crc
from crc_torch.files.taxonomy import read_hierarchy
from tests.task_cases import TREE, missed


def check(predictor, inputs, truth):
    """The reported risk is that of the masks, and the model is left as it was."""
    state, modes = (
        copy.deepcopy(predictor.model.state_dict()),
        [m.training for m in predictor.modules()],
    )
    result = predictor.calibrate([(inputs, truth)])
    sets = predictor(inputs)
    assert [m.training for m in predictor.modules()] == modes
    torch.testing.assert_close(predictor.model.state_dict(), state, rtol=0, atol=0)
    if sets.ndim > 2:
        sets = F.interpolate(sets.float(), truth.shape[-2:], mode="nearest-exact")
    assert np.mean(missed(sets, truth)) == pytest.approx(result.empirical_risk)
    assert 0 < result.empirical_risk < predictor.alpha
    return result


def segformer(classes):
    config = transformers.SegformerConfig(
        num_labels=classes, depths=[1] * 4, decoder_hidden_size=16
    )
    return transformers.SegformerForSemanticSegmentation(config)


@pytest.mark.parametrize("name", ["resnet18", "tresnet_m"])
def test_timm_classifiers_in_train_mode(name):
    model = timm.create_model(name, num_classes=12, drop_rate=0.5)
    next(m for m in model.modules() if isinstance(m, nn.BatchNorm2d)).eval()
    check(crc.MultilabelPredictor(model, alpha=0.3), torch.randn(10, 3, 64, 64), torch.ones(10, 12))


def test_torchvisions_segmentation_dict():
    build = torchvision.models.segmentation.deeplabv3_mobilenet_v3_large
    model = build(weights_backbone=None, num_classes=1, aux_loss=True)
    check(
        crc.SegmentationPredictor(model, alpha=0.3),
        torch.randn(8, 3, 64, 64) * 1e4,
        torch.rand(8, 64, 64) < 0.3,
    )


@pytest.mark.parametrize("labels", [32, 50])
def test_low_resolution_logits_are_resized_to_the_input(labels):
    predictor, images = (
        crc.SegmentationPredictor(segformer(1), alpha=0.3),
        torch.randn(8, 3, 32, 32),
    )
    truth = torch.rand(8, labels, labels) < 0.3
    result = check(predictor, images, truth)
    logits = predictor.model.eval()(images).logits
    expected = F.interpolate(logits, size=32, mode="bilinear") >= result.threshold
    assert torch.equal(predictor(pixel_values=images), expected)
    assert predictor.calibrate([{"pixel_values": images, "labels": truth}]) == result


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.filterwarnings("ignore:The calibration saw outputs")
def test_update_and_forward_cut_the_same_scores(told):
    model, images, truth = (
        segformer(1).eval(),
        torch.randn(8, 3, 32, 32),
        torch.rand(8, 32, 32) < 0.3,
    )
    predictor = crc.SegmentationPredictor(model, alpha=0.3)
    predictor.update(model(images), truth, inputs=images if told else None)
    risk = predictor.compute().empirical_risk
    assert np.mean(missed(predictor(images), truth)) == pytest.approx(risk)


def test_volumes_are_resized_too():
    model = nn.Conv3d(1, 1, 2, stride=2)
    predictor, volumes = crc.SegmentationPredictor(model, alpha=0.3), torch.randn(8, 1, 4, 6, 6)
    truth = torch.rand(8, 4, 6, 6) < 0.5
    risk = predictor.calibrate([(volumes, truth)]).empirical_risk
    assert np.mean(missed(predictor(volumes), truth)) == pytest.approx(risk)


def test_a_tuple_needs_select():
    def pranet(x):
        return x * 0, -x, x + 1, x

    batch = [(torch.randn(12, 1, 4, 4), torch.ones(12, 4, 4))]
    with pytest.raises(ValueError, match="select="):
        crc.SegmentationPredictor(pranet).calibrate(batch)
    expected = crc.SegmentationPredictor().calibrate(batch)
    for select in (-1, 3, lambda outputs: outputs[0] + outputs[3]):
        assert crc.SegmentationPredictor(pranet, select=select).calibrate(batch) == expected


def test_tuple_dict_and_keyword_inputs(device):
    class Pair(nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = nn.Parameter(torch.ones(()))

        def forward(self, a, b):
            return (a - b) * self.scale

    a, b, truth = torch.randn(20, 4), torch.randn(20, 4), torch.ones(20, 4)
    expected = crc.MultilabelPredictor().calibrate([(a - b, truth)])
    predictor = crc.MultilabelPredictor(Pair().to(device))
    for inputs in ((a, b), [a.numpy(), b], {"b": b, "a": a}):
        assert predictor.calibrate([(inputs, truth)]) == expected
    for sets in (predictor(a, b), predictor(a, b=b), predictor({"a": a, "b": b})):
        assert torch.equal(sets.cpu(), a - b >= expected.threshold)
    whole = crc.MultilabelPredictor(lambda batch: batch["a"] - batch["b"])
    assert whole.calibrate([({"a": a, "b": b}, truth)]) == expected


@pytest.mark.parametrize(
    "build",
    [
        lambda: torchvision.models.resnet152(num_classes=5),
        lambda: transformers.ResNetForImageClassification(
            transformers.ResNetConfig(num_labels=5, depths=[1] * 4)
        ),
    ],
)
def test_hierarchical_wraps_classifiers_with_a_temperature(build):
    model, images, labels = build(), torch.randn(10, 3, 32, 32), torch.arange(10) % 5
    with torch.no_grad():
        output = copy.deepcopy(model).eval()(images)
    logits = getattr(output, "logits", output)
    temperature = logits.std().item()
    live = crc.HierarchicalPredictor(model, TREE, alpha=0.25, temperature=temperature)
    stored = crc.HierarchicalPredictor(None, TREE, alpha=0.25)
    assert (
        live.calibrate([(images, labels)]).threshold
        == stored.calibrate([(logits / temperature, labels)]).threshold
    )
    assert 0 < live.calibration.threshold < 1
    assert torch.equal(live(images).node, stored(logits / temperature).node)


def test_pretrained_resnet18_on_imagenet(data, download):
    folder, model = (
        data / "imagenet",
        download(timm.create_model, "resnet18.a1_in1k", pretrained=True),
    )
    rows = list(csv.DictReader((folder / "image_labels.csv").read_text().splitlines()))
    pixels = np.stack([Image.open(folder / "images" / row["file"]).convert("RGB") for row in rows])
    normalize = torchvision.transforms.Normalize(
        model.pretrained_cfg["mean"], model.pretrained_cfg["std"]
    )
    images = normalize(torch.tensor(pixels).permute(0, 3, 1, 2) / 255)
    labels = torch.tensor([int(row["label"]) for row in rows])
    tree = read_hierarchy(
        folder / "wordnet_tree.txt", folder / "synset_words.txt", names=folder / "words.txt"
    )
    predictor = crc.HierarchicalPredictor(model, tree, alpha=0.03)
    result, sets = predictor.calibrate([(images, labels)]), predictor(images)
    edges = [
        len(set(tree.path(v)) - set(tree.path(y))) for v, y in zip(sets.node, labels, strict=True)
    ]
    assert np.mean(edges) / 18 == pytest.approx(result.empirical_risk)
    assert (
        0.3 < (sets.node == labels).float().mean() < sets.leaves[range(64), labels].float().mean()
    )


@pytest.mark.parametrize(
    "wrap", [lambda net: lambda x: net(x), functools.partial, lambda net: net.forward]
)
def test_a_module_inside_a_callable_runs_in_eval_mode(wrap):
    net, batch = (
        nn.Sequential(nn.BatchNorm1d(4), nn.Dropout()),
        [(torch.randn(30, 4), torch.ones(30, 4))],
    )
    predictor = crc.MultilabelPredictor(wrap(net))
    assert predictor.calibrate(batch) == crc.MultilabelPredictor(net).calibrate(batch)
    assert (net.training, net[0].num_batches_tracked) == (True, 0)
    torch.compiler.reset()
    assert torch.equal(
        torch.compile(predictor, fullgraph=True, backend="eager")(batch[0][0]),
        predictor(batch[0][0]),
    )
    net[0].weight.data += 1
    assert not predictor.is_current()


def test_the_image_is_found_among_other_inputs_and_channels_last():
    def model(prompt, prior, image):
        return prior

    inputs = {
        "prompt": torch.randn(12, 7, 64),
        "prior": torch.randn(12, 1, 4, 4),
        "image": torch.randn(12, 3, 16, 16),
    }
    predictor = crc.SegmentationPredictor(model)
    predictor.calibrate([(inputs, torch.ones(12, 16, 16))])
    assert predictor(**inputs).shape == (12, 1, 16, 16)
    assert predictor(**inputs | {"image": torch.randn(12, 16, 16, 3)}).shape == (12, 1, 16, 16)


@pytest.mark.filterwarnings("ignore:The calibration saw outputs")
def test_update_with_labels_at_the_outputs_size():
    model, images, truth = nn.AvgPool2d(4), torch.randn(20, 1, 16, 16), torch.rand(20, 4, 4) < 0.7
    predictor = crc.SegmentationPredictor(model, alpha=0.3)
    predictor.update(model(images), truth)
    assert predictor.compute().empirical_risk == pytest.approx(
        predictor.evaluate([(images, truth)]).risk
    )


def test_batches_from_other_weights_are_not_passed_off_as_current():
    model = nn.EmbeddingBag(5000, 6)
    predictor = crc.MultilabelPredictor(model)
    predictor.calibrate([(torch.randint(50, (30, 2)), torch.ones(30, 6))])
    model.weight.data[7] -= 2
    with pytest.warns(UserWarning, match="reset"):
        predictor.compute(alpha=0.2)
    assert not predictor.is_current()


def test_an_attack_leaves_the_models_gradients_alone():
    model = nn.Linear(4, 4)

    def attack(inputs, targets):
        inputs = inputs.clone().requires_grad_()
        model(inputs).sum().backward()
        return inputs - 0.5 * inputs.grad.sign()

    batch = [(torch.randn(30, 4), torch.ones(30, 4))]
    with torch.inference_mode():
        robust = crc.MultilabelPredictor(model, guarantee=crc.Adversarial([attack])).calibrate(
            batch
        )
    assert robust.threshold < crc.MultilabelPredictor(model).calibrate(batch).threshold
    assert model.weight.grad is None


class Holder:
    def __init__(self):
        self.net = nn.Sequential(nn.BatchNorm1d(8), nn.Dropout())
        self.ensemble, self.unrelated = [self.net], nn.Linear(1, 1)

    def __call__(self, x):
        return self.direct(x)

    def direct(self, x):
        return self.net(x)


@pytest.mark.parametrize(
    "reach",
    [
        lambda holder: holder,
        lambda holder: holder.direct,
        lambda holder: lambda x: holder.net(x),
        lambda holder: lambda x: sum(net(x) for net in holder.ensemble),
    ],
)
def test_a_network_inside_a_plain_object_runs_in_eval_mode(reach):
    holder, x = Holder(), torch.randn(50, 8)
    predictor = crc.MultilabelPredictor(reach(holder))
    result = predictor.calibrate([(x, x > 0)])
    assert holder.net.training and holder.net[0].num_batches_tracked == 0
    assert result == crc.MultilabelPredictor(holder.net).calibrate([(x, x > 0)])
    holder.unrelated.weight.data += 1
    assert predictor.is_current()
    holder.net[0].weight.data += 1
    assert not predictor.is_current()


@pytest.mark.filterwarnings("ignore:The scores and labels may not")
def test_a_perturbation_gets_its_own_batch_and_gradients(device):
    net, x = nn.Linear(8, 8).to(device), torch.randn(50, 8)

    def in_place(inputs, targets):
        (slope,) = torch.autograd.grad((net(inputs.requires_grad_()) * targets).sum(), inputs)
        return inputs.detach().add_(slope.sign())  # helps, so the clean batch is often the worst

    def threshold(change):
        guarantee = crc.Adversarial([change])
        with torch.inference_mode():
            batch = (x.clone(), x > 0)
            return crc.MultilabelPredictor(net, guarantee=guarantee).calibrate([batch]).threshold

    assert threshold(in_place) == threshold(lambda inputs, y: in_place(inputs.clone(), y))
