"""The share of objects missed, against a flood fill."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from crc_torch import SegmentationPredictor
from tests.reference import exact_threshold

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ALPHA = Fraction(1, 5)


def deciding_scores(scores, labels, share):
    """For each object of a map of class numbers, by flood fill: the score that finds it."""
    unvisited, thresholds = {tuple(pixel) for pixel in np.argwhere(labels.numpy() > 0).tolist()}, []
    while unvisited:
        piece = [unvisited.pop()]
        for pixel in piece:
            for step in product((-1, 0, 1), repeat=labels.ndim):
                near = tuple(a + b for a, b in zip(pixel, step, strict=True))
                if near in unvisited and labels[near] == labels[pixel]:
                    unvisited.remove(near)
                    piece.append(near)
        ranked = sorted((scores[pixel].item() for pixel in piece), reverse=True)
        thresholds.append(ranked[math.ceil(share * len(piece)) - 1])
    return thresholds


@pytest.mark.parametrize("share", [Fraction(1, 10), Fraction(1, 2), Fraction(1)])
@pytest.mark.parametrize(
    ("shape", "density", "dims"),
    [((9, 11), 0.25, 2), ((14, 15), 0.8, 2), ((4, 5, 6), 0.12, 3), ((4, 5, 6), 0.2, 2)],
)
def test_each_object_is_one_step(shape, density, dims, share):
    scores, truth = torch.randn(25, *shape), torch.rand(25, *shape) < density
    truth[3] = False
    maps = (-1, *shape[-dims:])
    examples = [
        [
            x
            for pair in zip(s.view(maps), y.view(maps), strict=True)
            for x in deciding_scores(*pair, share)
        ]
        for s, y in zip(scores, truth, strict=True)
    ]
    expected, risk = exact_threshold(examples, ALPHA)
    predictor = SegmentationPredictor(alpha=0.2, object_coverage=float(share), spatial_dims=dims)
    for batch in ((scores, truth), (scores[:, None], truth), (list(scores), list(truth))):
        result = predictor.calibrate([batch])
        assert (result.threshold, result.n) == (expected, 24)
    loaded = SegmentationPredictor(alpha=0.2, object_coverage=float(share))
    loaded.calibration = result
    assert loaded.evaluate([(scores, truth)]).risk == pytest.approx(float(risk))
    assert "objects missed" in result.guarantee


def test_a_share_that_floats_overshoot_needs_no_pixel_more():
    scores = torch.arange(100.0).view(1, 10, 10).expand(20, 10, 10)
    assert (
        SegmentationPredictor(object_coverage=0.07).calibrate([(scores, scores >= 0)]).threshold
        == 93
    )


@pytest.mark.parametrize("per_class", [False, True])
def test_touching_objects_of_two_classes_stay_apart(per_class):
    labels = torch.randint(3, (30, 4, 5)).repeat_interleave(2, 1).repeat_interleave(2, 2)
    scores = (torch.randn(30, 3, 4, 5) + F.one_hot(labels[:, ::2, ::2]).movedim(-1, 1)).softmax(1)
    true_class_scores = F.interpolate(scores, scale_factor=2).gather(1, labels[:, None])[:, 0]
    options = {"alpha": 0.2, "from_logits": False, "multiclass": True, "per_class": per_class}
    result = SegmentationPredictor(background=0, object_coverage=0.5, **options).calibrate(
        [(scores, labels)]
    )
    kept = labels * (labels == 2) if per_class else labels
    examples = [deciding_scores(*pair, 0.5) for pair in zip(true_class_scores, kept, strict=True)]
    assert (result.parts or [result])[-1].threshold == exact_threshold(examples, ALPHA)[0]


def test_objects_of_a_stack_need_spatial_dims():
    with pytest.warns(UserWarning, match="spatial_dims=3"):
        SegmentationPredictor(object_coverage=0.5).calibrate(
            [(torch.randn(20, 3, 5, 5), torch.ones(20, 3, 5, 5))]
        )
