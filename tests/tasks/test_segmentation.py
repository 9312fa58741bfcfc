"""Masks in every form, against a threshold that is found by brute force."""

from fractions import Fraction

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import crc_torch as crc
from tests.reference import exact_threshold, true_scores
from tests.task_cases import missed

ALPHA = Fraction(1, 5)


@pytest.fixture
def maps():
    truth = torch.rand(24, 6, 8) < 0.4
    return torch.randn(24, 6, 8) + truth, truth


def threshold(batches, **options):
    return crc.SegmentationPredictor(alpha=0.2, **options).calibrate(batches).threshold


FORMS = {
    "0/1": lambda s, y: (s, y.long()),
    "0/255": lambda s, y: (s, y.to(torch.uint8) * 255),
    "half 0/255": lambda s, y: (s, y.half() * 255),
    "channel on scores": lambda s, y: (s[:, None], y),
    "channel on labels": lambda s, y: (s, y[:, None]),
    "channels last": lambda s, y: (s[:, None].contiguous(memory_format=torch.channels_last), y),
    "sliced": lambda s, y: (s.repeat_interleave(2, 2)[..., ::2], F.pad(y, (1, 0))[..., 1:]),
    "unaligned": lambda s, y: (s, F.pad(y.flatten(), (3, 0))[3:].view_as(y)),
    "volume": lambda s, y: (s.view(24, 1, 2, 3, 8), y.view(24, 2, 3, 8)),
    "arrays": lambda s, y: (s.numpy()[:, ::-1], y.numpy()[:, ::-1]),
    "lists": lambda s, y: (list(s), list(y)),
    "larger labels": lambda s, y: (s, y.repeat_interleave(3, 1).repeat_interleave(2, 2)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_mask_gives_the_same_threshold(maps, form):
    assert threshold([FORMS[form](*maps)]) == exact_threshold(true_scores(*maps), ALPHA)[0]


def test_images_of_unequal_size():
    images = [torch.randn(1, 3 + i % 4, 5 + i % 3) for i in range(20)]
    truths = [image[0] + torch.randn_like(image[0]) > -1 for image in images]
    examples = [image[0][truth].tolist() for image, truth in zip(images, truths, strict=True)]
    predictor = crc.SegmentationPredictor(nn.Identity(), alpha=0.2)
    result = predictor.calibrate([(images, truths)])
    assert result.threshold == exact_threshold(examples, ALPHA)[0]
    assert np.mean(missed(predictor(images), truths)) == pytest.approx(result.empirical_risk)


@pytest.mark.parametrize(("void", "dtype"), [(255, torch.uint8), (-100, torch.long)])
def test_void_pixels_and_empty_masks_are_left_out(maps, void, dtype):
    scores, truth = maps
    ignored = torch.rand(truth.shape) < 0.3
    ignored[0], truth[1] = True, False
    labels = truth.to(dtype).masked_fill(ignored, void)
    result = crc.SegmentationPredictor(alpha=0.2, ignore_index=void).calibrate([(scores, labels)])
    assert result.threshold == exact_threshold(true_scores(scores, truth & ~ignored), ALPHA)[0]
    assert (result.n, result.n_skipped) == (22, 2)
    with pytest.raises(ValueError, match="ignore_index"):
        threshold([(scores, labels)])


@pytest.mark.parametrize(
    ("scores", "labels", "message"),
    [
        (torch.zeros(2, 3, 4, 4), torch.ones(2, 4, 4), "multiclass=True"),
        (torch.zeros(2, 2, 4, 4), torch.ones(2, 1, 4, 4), "do not match"),
        (torch.zeros(2, 4, 4), torch.ones(1, 4, 4), "number of examples"),
        (torch.zeros(2, 4, 6), torch.ones(2, 6, 4), "transposed"),
        (torch.zeros(2, 4, 6), torch.ones(2, 12, 8), "transposed"),
        (torch.zeros(2, 4, 4), torch.full((2, 4, 4), 0.5), "0/1"),
        (torch.zeros(2, 4, 4), torch.full((2, 4, 4), torch.nan), "0/1"),
        (torch.zeros(2, 4, 4), torch.zeros(2, 4, 4), "no examples"),
        (torch.zeros(4, 4), torch.ones(4, 4), r"\(N, H, W\)"),
    ],
)
def test_mismatches_are_errors(scores, labels, message):
    with pytest.raises(ValueError, match=message):
        threshold([(scores, labels)])


@pytest.mark.parametrize("grid", [None, 50])
def test_nan_is_an_error_in_calibration_and_in_the_set_in_use(maps, grid):
    scores, truth = maps
    predictor = crc.SegmentationPredictor(alpha=0.2, grid=grid)
    predictor.calibrate([maps])
    scores[3, 0, 0], truth[3, 0, 0] = torch.nan, False
    assert predictor(scores)[3, 0, 0]
    with pytest.raises(ValueError, match="NaN"):
        predictor.calibrate([maps])


def test_logits_are_never_guessed(maps):
    with pytest.raises(ValueError, match="from_logits"):
        threshold([maps], from_logits=False)
    result = crc.SegmentationPredictor(alpha=0.2).calibrate([(maps[0].sigmoid(), maps[1])])
    assert result.lambda_hat == pytest.approx(1 / (1 + np.exp(result.threshold)))


def test_tiny_probabilities_keep_their_threshold(maps):
    scores = maps[0].sigmoid() * 1e-9
    expected = exact_threshold(true_scores(scores, maps[1]), ALPHA)[0]
    assert threshold([(scores, maps[1])], from_logits=False) == expected


def test_ties_at_the_bottom_point_to_transforms(maps):
    result = crc.SegmentationPredictor(alpha=0.1, from_logits=False).calibrate(
        [(maps[0].clamp(0, 1) * 0, maps[1])]
    )
    assert result.feasible
    assert "smoothing" in str(result)


def test_multiclass_compares_log_softmax():
    logits, labels = torch.randn(24, 3, 4, 4) * 3, torch.randint(3, (24, 4, 4))
    logits[0, 0, 0, 0], labels[0, 0, 0] = torch.inf, 0
    true_class_scores = logits.clamp(max=1e4).log_softmax(1).gather(1, labels[:, None])[:, 0]
    void = torch.rand(labels.shape) < 0.2
    calibrated = threshold(
        [(logits, labels.masked_fill(void, 255))], multiclass=True, ignore_index=255
    )
    assert calibrated == exact_threshold(true_scores(true_class_scores, ~void), ALPHA)[0]
    with pytest.raises(ValueError, match="classes must come first"):
        threshold([(logits.movedim(1, -1), labels)], multiclass=True, class_axis=1)
    with pytest.raises(ValueError, match="out of range"):
        threshold([(logits, labels + 1)], multiclass=True)


@pytest.mark.parametrize("kind", ["labels", "channels", "multiclass"])
def test_each_class_gets_its_own_threshold(kind):
    if kind == "multiclass":
        logits, labels = torch.randn(40, 4, 4, 4), torch.randint(2, (40, 4, 4))
        labels[:3, 0, 0] = 2
        scores, truth = logits.log_softmax(1), F.one_hot(labels, 4).movedim(-1, 1)
    else:
        scores = logits = torch.randn(40, 4) if kind == "labels" else torch.randn(40, 4, 4, 4)
        truth = labels = torch.rand(scores.shape) < 0.7
        truth[:3, 2], truth[3:, 2], truth[:, 3] = True, False, False
    make = crc.MultilabelPredictor if kind == "labels" else crc.SegmentationPredictor
    options = {"alpha": 0.2, "per_class": True, "check_alignment": False}
    if kind != "labels":
        options |= {"multiclass": kind == "multiclass", "class_axis": 1}
    predictor, batches = make(**options), list(zip(logits.split(9), labels.split(9), strict=True))
    with pytest.warns(crc.InfeasibleWarning, match="class 2, 3"):
        result, coarse = predictor.calibrate(batches), make(grid=200, **options).calibrate(batches)
    assert [(p.feasible, p.n) for p in result.parts[2:]] == [(False, 3), (False, 0)]
    sets, evaluation = predictor(logits), predictor.evaluate(batches)
    for c, part in enumerate(result.parts):
        expected, risk = exact_threshold(
            true_scores(scores[:, c, None], truth[:, c, None]), ALPHA, -np.inf
        )
        assert part.threshold == expected >= coarse.parts[c].threshold
        assert torch.equal(sets[:, c], scores[:, c] >= expected)
        assert evaluation.parts[c].risk == pytest.approx(float(risk))


def test_a_batch_that_does_not_fit_the_model_is_explained():
    batch = {"t1": torch.rand(2, 1, 4, 4), "t2": torch.rand(2, 1, 4, 4), "y": torch.ones(2, 4, 4)}
    with pytest.raises(TypeError, match=r"(?s)called with \(a dict of \['t1', 't2'\]\).*Fields"):
        crc.SegmentationPredictor(torch.nn.Conv2d(1, 1, 1)).calibrate([batch])
