"""The organ and the lesion as the unit, against loops over pixels."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import crc_torch as crc
from tests.reference import exact_threshold, true_scores

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
S, ALPHA = crc.SegmentationPredictor, Fraction(1, 5)


@pytest.fixture
def organs():
    """Probabilities and labels of three classes, of which class 1 fills 94% of the frame."""
    labels = torch.where(torch.rand(40, 12, 14) < 0.94, 1, 2 * torch.randint(2, (40, 12, 14)))
    labels[0] = 1
    one_hot = F.one_hot(labels, 3).movedim(-1, 1)
    return (torch.randn(40, 3, 12, 14) + 2 * one_hot).softmax(1), labels, one_hot


@pytest.mark.parametrize("multiclass", [True, False])
def test_the_background_is_nothing_to_find_and_has_no_size(organs, multiclass):
    scores, labels, one_hot = organs
    data = [(scores, labels if multiclass else one_hot)]
    options = {"alpha": 0.2, "from_logits": False, "multiclass": multiclass, "background": 1}
    predictor = S(**options)
    result, evaluation = predictor.calibrate(data), predictor.evaluate(data)
    own = scores.gather(1, labels[:, None])[:, 0]
    assert result.threshold == exact_threshold(true_scores(own, labels != 1), ALPHA)[0]
    assert (result.n, result.n_skipped) == (39, 1) and "background" in result.guarantee
    assert 0 <= result.threshold - S(grid=1001, **options).calibrate(data).threshold < 0.001
    sets = predictor(scores)
    assert evaluation.set_size == pytest.approx(sets[:, [0, 2]].sum(1).double().mean().item())
    assert evaluation.pooled_risk == pytest.approx(
        (own < result.threshold)[labels != 1].double().mean()
    )
    assert evaluation.classes.keys() == {0, 2}
    assert evaluation.classes[2].pooled_risk == pytest.approx(
        (~sets[:, 2])[labels == 2].double().mean()
    )
    with pytest.raises(ValueError, match="background"):
        S(**options | {"background": None}).calibration = result


@pytest.mark.parametrize("guarantee", [None, crc.HighProbability(delta=0.3)])
@pytest.mark.parametrize("multiclass", [True, False])
def test_the_background_needs_no_threshold_of_its_own(organs, multiclass, guarantee):
    data = [(organs[0], organs[1 if multiclass else 2])]
    options = {"alpha": 0.3, "from_logits": False, "per_class": True, "multiclass": multiclass}
    predictor, plain = (
        S(background=1, guarantee=guarantee, **options),
        S(guarantee=guarantee, **options),
    )
    result, expected = predictor.calibrate(data), plain.calibrate(data)
    assert result.feasible and result.parts[::2] == expected.parts[::2]
    sizes = [part.set_size for part in plain.evaluate(data).parts]
    assert predictor.evaluate(data).set_size == pytest.approx(sizes[0] + sizes[2])


def test_a_dominant_class_warns_until_the_background_is_stated(organs):
    scores, labels, _ = organs
    options = {"from_logits": False, "multiclass": True}
    with pytest.warns(UserWarning, match="Class 1 holds 94%.*background=1"):
        guessed = S(**options).calibrate(zip(scores.split(7), labels.split(7), strict=True))
    assert (
        S(background="none", **options).calibrate([(scores, labels)]).threshold == guessed.threshold
    )
    # Void pixels are not labelled ones.
    void = labels.masked_fill((labels == 1) & (torch.rand(labels.shape) < 0.6), 255)
    S(ignore_index=255, **options).calibrate([(scores, void)])


@pytest.mark.parametrize(
    ("options", "shape", "message"),
    [
        ({"background": 0}, (1, 4, 5), "several classes"),
        ({"background": 0}, (3, 4, 5), "one-hot"),
        ({"background": 3}, (3, 4, 5), "several classes"),
        ({"background": 0.5}, (3, 4, 5), "index"),
        ({"background": 0, "ignore_index": 0}, (3, 4, 5), "both"),
        ({"object_coverage": 50}, (4, 5), "pass 0.5"),
        ({"object_coverage": 0}, (4, 5), "object_coverage"),
        ({"object_coverage": 0.5, "guarantee": crc.Precision(delta=0.1)}, (4, 5), "combined"),
    ],
)
def test_what_makes_no_sense_is_refused(options, shape, message):
    with pytest.raises(ValueError, match=message):
        S(**options).calibrate([(torch.randn(20, *shape), torch.ones(20, *shape))])


def deciding_scores(scores, labels, share):
    """For each object of a map of class numbers, by flood fill: the score that finds it."""
    left, found = {tuple(at) for at in np.argwhere(labels.numpy() > 0).tolist()}, []
    while left:
        piece = [left.pop()]
        for at in piece:
            for step in product((-1, 0, 1), repeat=labels.ndim):
                near = tuple(a + b for a, b in zip(at, step, strict=True))
                if near in left and labels[near] == labels[at]:
                    left.remove(near)
                    piece.append(near)
        ranked = sorted((scores[at].item() for at in piece), reverse=True)
        found.append(ranked[math.ceil(share * len(piece)) - 1])
    return found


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
    predictor = S(alpha=0.2, object_coverage=float(share), spatial_dims=dims)
    for batch in ((scores, truth), (scores[:, None], truth), (list(scores), list(truth))):
        result = predictor.calibrate([batch])
        assert (result.threshold, result.n) == (expected, 24)
    loaded = S(alpha=0.2, object_coverage=float(share))
    loaded.calibration = result
    assert loaded.evaluate([(scores, truth)]).risk == pytest.approx(float(risk))
    assert "objects missed" in result.guarantee


def test_a_share_that_floats_overshoot_needs_no_pixel_more():
    scores = torch.arange(100.0).view(1, 10, 10).expand(20, 10, 10)
    assert S(object_coverage=0.07).calibrate([(scores, scores >= 0)]).threshold == 93


@pytest.mark.parametrize("per_class", [False, True])
def test_touching_objects_of_two_classes_stay_apart(per_class):
    labels = torch.randint(3, (30, 4, 5)).repeat_interleave(2, 1).repeat_interleave(2, 2)
    scores = (torch.randn(30, 3, 4, 5) + F.one_hot(labels[:, ::2, ::2]).movedim(-1, 1)).softmax(1)
    own = F.interpolate(scores, scale_factor=2).gather(1, labels[:, None])[:, 0]
    options = {"alpha": 0.2, "from_logits": False, "multiclass": True, "per_class": per_class}
    result = S(background=0, object_coverage=0.5, **options).calibrate([(scores, labels)])
    kept = labels * (labels == 2) if per_class else labels
    examples = [deciding_scores(*pair, 0.5) for pair in zip(own, kept, strict=True)]
    assert (result.parts or [result])[-1].threshold == exact_threshold(examples, ALPHA)[0]


def test_objects_of_a_stack_need_spatial_dims():
    with pytest.warns(UserWarning, match="spatial_dims=3"):
        S(object_coverage=0.5).calibrate([(torch.randn(20, 3, 5, 5), torch.ones(20, 3, 5, 5))])


@pytest.mark.parametrize("kind", ["binary", "channels", "multiclass", "per_class", "labels"])
def test_ignored_padding_adds_nothing_to_the_size(kind):
    scores = torch.randn(30, 1 if kind == "binary" else 3, 6, 8)
    targets, options = (scores + torch.randn_like(scores) > 0).long(), {"ignore_index": 255}
    if kind in ("multiclass", "per_class"):
        targets, options = scores.argmax(1), options | {"multiclass": True}
    options |= {"per_class": kind == "per_class"}
    if kind == "labels":
        scores, targets = scores[..., 0, 0], targets[..., 0, 0]
    padded = [(F.pad(scores, (0, 5), value=9.0), F.pad(targets, (0, 5), value=255))]
    plain, other = (
        (crc.MultilabelPredictor if kind == "labels" else S)(**options) for _ in range(2)
    )
    assert plain.calibrate([(scores, targets)]).threshold == other.calibrate(padded).threshold
    assert other.evaluate(padded).set_size == pytest.approx(
        plain.evaluate([(scores, targets)]).set_size
    )
