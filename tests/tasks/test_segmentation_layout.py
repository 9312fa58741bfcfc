"""The axes and the size of score maps are stated, stored and checked."""

import json
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import crc_torch as crc
from crc_torch import SegmentationPredictor
from crc_torch.transforms import CumulativeShare, DivideByTotal, Smooth
from tests.task_cases import missed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def crop(x):
    return x[..., 5:-5, 5:-5]


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (crop, (1, 28, 28)),
        (lambda x: x[..., 1:-1, 1:-1, 1:-1], (1, 10, 10, 10)),
        (lambda x: x[..., 4:8, :, :], (1, 12, 8, 8)),
        (lambda x: x[..., 8:16, 8:16], (1, 24, 24)),
        (nn.Upsample(scale_factor=4), (1, 6, 6)),
        (nn.Conv1d(12, 3, 1), (12, 64)),
    ],
)
def test_outputs_that_no_stride_explains_need_resize(model, shape):
    x = torch.randn(30, *shape)
    outputs = model(x).detach()
    data = [(x, outputs + torch.randn_like(outputs) > 0)]
    with pytest.warns(UserWarning, match='resize="none"'):
        guessed = SegmentationPredictor(model).calibrate(data)
    stretched, kept, loaded = (
        SegmentationPredictor(model, resize="input"),
        SegmentationPredictor(model, resize="none"),
        SegmentationPredictor(model),
    )
    assert stretched.calibrate(data) == guessed
    loaded.calibration = result = kept.calibrate(data)
    assert torch.equal(loaded(x), outputs >= result.threshold)
    loaded.calibration = stretched.calibration
    assert torch.equal(loaded(x), stretched(x))
    for predictor, other in ((stretched, result), (kept, guessed)):
        with pytest.raises(ValueError, match="resize"):
            predictor.calibration = other


def test_a_crop_is_not_stretched_over_whole_labels_in_silence():
    x = torch.randn(20, 1, 28, 28)
    with pytest.warns(UserWarning, match="crop the labels"):
        SegmentationPredictor(crop, resize="none").calibrate([(x, x > 0)])
    with pytest.warns(UserWarning, match="crop the labels"):
        guessed = SegmentationPredictor().calibrate([(crop(x), x > 0)])
    assert SegmentationPredictor(resize="input").calibrate([(crop(x), x > 0)]) == guessed


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (nn.AvgPool2d(2), (1, 16, 24)),
        (nn.AvgPool2d(4), (1, 30, 35)),
        (nn.AvgPool2d(8, ceil_mode=True), (1, 33, 65)),
        (nn.AvgPool2d(3), (1, 12, 18)),
        (nn.AvgPool3d((1, 2, 2)), (1, 5, 12, 12)),
    ],
)
def test_an_ordinary_stride_is_resized_quietly(model, shape):
    x, predictor = torch.randn(20, *shape), SegmentationPredictor(model)
    result = predictor.calibrate([(x, x > 0)])
    assert np.mean(missed(predictor(x), x > 0)) == pytest.approx(result.empirical_risk)
    assert predictor.losses(model(x), x > 0).mean().item() == pytest.approx(result.empirical_risk)
    with pytest.warns(UserWarning, match="inputs="):
        predictor.losses(model(x), model(x) > 0)


@pytest.mark.parametrize(
    "options", [{"multiclass": True}, {"per_class": True}, {"transform": Smooth(1)}]
)
@pytest.mark.parametrize("stride", [1, 2])
def test_classes_last_give_the_sets_of_classes_first(options, stride):
    x = torch.randn(40, 3, 12, 16)
    truth = x.argmax(1) if "multiclass" in options else x > 0
    labels = truth if "multiclass" in options else truth.movedim(1, -1)

    def model(x):
        return F.avg_pool2d(x, stride).movedim(1, -1)

    options = options | {"spatial_dims": 2}
    first = SegmentationPredictor(nn.AvgPool2d(stride), **options)
    last, loaded = (
        SegmentationPredictor(model, class_axis=-1, **options),
        SegmentationPredictor(model, **options),
    )
    loaded.calibration = last.calibrate([(x, labels)])
    assert loaded.calibration == first.calibrate([(x, truth)])
    assert torch.equal(loaded(x), first(x).movedim(1, -1))
    with pytest.raises(ValueError, match="class_axis"):
        last.calibration = first.calibration
    with pytest.raises((UserWarning, ValueError), match="class_axis=-1"):
        SegmentationPredictor(model, **options).calibrate([(x, labels)])


@pytest.mark.parametrize("shape", [(20, 20, 5), (24, 16, 2), (6, 6, 6), (8, 8, 8, 3), (16, 20, 10)])
def test_stored_scores_whose_classes_may_be_last_warn(shape):
    data = [(torch.randn(20, *shape), torch.ones(20, *shape))]
    with pytest.warns(UserWarning, match="class_axis=-1"):
        guessed = SegmentationPredictor(per_class=True).calibrate(data)
    assert SegmentationPredictor(per_class=True, class_axis=1).calibrate(data) == guessed
    assert (
        len(SegmentationPredictor(per_class=True, class_axis=-1).calibrate(data).parts) == shape[-1]
    )


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("transform", [DivideByTotal(), Smooth(1), CumulativeShare()])
def test_a_stack_means_the_same_in_python_and_in_files(transform, dims, cli, tmp_path):
    truth = torch.rand(30, 5, 8, 8) < 0.2
    scores = (torch.randn(truth.shape) + 3 * truth).sigmoid()
    options = {"from_logits": False, "transform": transform}
    stated, loaded = (
        SegmentationPredictor(spatial_dims=dims, **options),
        SegmentationPredictor(**options),
    )
    loaded.calibration = result = stated.calibrate([(scores, truth)])
    expected = transform(scores) if dims == 2 else transform(scores[:, None])[:, 0]
    assert torch.equal(loaded(scores), expected >= result.threshold)
    assert torch.equal(loaded(scores[:, None])[:, 0], loaded(scores))
    with pytest.raises(ValueError, match="spatial_dims"):
        SegmentationPredictor(spatial_dims=5 - dims, **options).calibration = result

    result.save(tmp_path / "c.json")
    np.savez(tmp_path / "d.npz", s=scores, y=truth)
    files = ("--scores", f"{tmp_path}/d.npz:s", "--labels", f"{tmp_path}/d.npz:y")
    figures = json.loads(cli("evaluate", tmp_path / "c.json", *files, "--json"))
    assert figures["risk"] == pytest.approx(result.empirical_risk)


def test_an_unstated_stack_warns_on_both_sides_and_is_stored(calibrate, tmp_path):
    truth = torch.rand(30, 5, 8, 8) < 0.2
    scores = (torch.rand(30, 5, 8, 8) + truth / 4) / 1.25
    predictor = SegmentationPredictor(alpha=0.2, from_logits=False, transform=DivideByTotal())
    with pytest.warns(UserWarning, match="spatial_dims=3"):
        slices = predictor.calibrate([(scores, truth)])
    np.savez(tmp_path / "d.npz", s=scores, y=truth)
    files = ("--scores", f"{tmp_path}/d.npz:s", "--labels", f"{tmp_path}/d.npz:y")
    flags = ("segmentation", *files, "--transform", "divide-by-total")
    assert calibrate(*flags, "--spatial-dims", 2).threshold == slices.threshold
    assert "warning" not in calibrate.printed
    predictor.calibration = volume = calibrate(*flags)
    assert "--spatial-dims 2" in calibrate.printed
    assert predictor.evaluate([(scores, truth)]).risk == pytest.approx(volume.empirical_risk)


def test_classes_last_in_files(calibrate, cli, tmp_path):
    labels = torch.randint(3, (30, 6, 8))
    scores = torch.randn(30, 6, 8, 3) + F.one_hot(labels)
    np.savez(tmp_path / "d.npz", s=scores, y=labels)
    files = ("--scores", f"{tmp_path}/d.npz:s", "--labels", f"{tmp_path}/d.npz:y")
    first = ("--multiclass", "--class-axis", 1)
    assert "--class-axis -1" in calibrate("segmentation", *files, *first, status=2)
    predictor = SegmentationPredictor(alpha=0.2, multiclass=True, class_axis=-1)
    expected = predictor.calibrate([(scores, labels)])
    assert calibrate("segmentation", *files, "--multiclass", "--class-axis", -1) == expected
    assert calibrate("segmentation", *files, "--multiclass") == expected
    cli("predict", tmp_path / "c.json", *files[:2], "--out", tmp_path / "p.npy")
    assert np.array_equal(np.load(tmp_path / "p.npy"), predictor(scores))


@pytest.mark.parametrize("option", [{"resize": "crop"}, {"spatial_dims": 1}, {"class_axis": 0}])
def test_other_values_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        SegmentationPredictor(**option)


def test_an_export_leaves_the_image_size_free():
    warnings.filterwarnings("ignore", module="torch")
    predictor, x = SegmentationPredictor(nn.Conv2d(3, 1, 2, stride=2)), torch.randn(20, 3, 32, 48)
    predictor.calibrate([(x, x[:, 0] > 0)])
    free = {"args": (dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC),)}
    program = torch.export.export(predictor, (x,), dynamic_shapes=free, strict=False).module()
    other = torch.randn(3, 3, 20, 36)
    assert torch.equal(program(other), predictor(other))


def test_moving_a_calibration_between_live_and_stored_outputs_is_never_silent():
    net, x = nn.AvgPool2d(4), torch.randn(30, 1, 16, 16)
    live, stored, masks = crc.SegmentationPredictor(net), crc.SegmentationPredictor(), net(x) > 0
    with pytest.warns(UserWarning, match="resized linearly"):
        stored.calibration = live.calibrate([(x, masks)])
    for labels in (masks, F.interpolate(masks.float(), scale_factor=4)):
        live.calibration = stored.calibrate([(net(x), labels)])
        with pytest.warns(UserWarning, match="nearest"):
            assert torch.equal(live(x), F.interpolate(stored(net(x)).float(), scale_factor=4) > 0)


@pytest.mark.parametrize("channels", [3, 13])
def test_inputs_with_channels_last_keep_their_size(channels):
    x = torch.randn(20, 8, 8, channels)
    predictor = crc.SegmentationPredictor(lambda x: x[..., 0])
    threshold = predictor.calibrate([(x, x[..., 0] > 0)]).threshold
    assert torch.equal(predictor(x), x[..., 0] >= threshold)
