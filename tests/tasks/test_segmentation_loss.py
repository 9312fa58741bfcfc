"""Which pixels count in the loss and in the size: background and void labels."""

from fractions import Fraction

import pytest
import torch
import torch.nn.functional as F

import crc_torch as crc
from crc_torch import SegmentationPredictor
from tests.reference import exact_threshold, true_scores

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ALPHA = Fraction(1, 5)


@pytest.fixture
def organs():
    """Probabilities and labels of three classes, of which class 1 fills 94% of the image."""
    labels = torch.where(torch.rand(40, 12, 14) < 0.94, 1, 2 * torch.randint(2, (40, 12, 14)))
    labels[0] = 1
    one_hot = F.one_hot(labels, 3).movedim(-1, 1)
    return (torch.randn(40, 3, 12, 14) + 2 * one_hot).softmax(1), labels, one_hot


@pytest.mark.parametrize("multiclass", [True, False])
def test_the_background_is_nothing_to_find_and_has_no_size(organs, multiclass):
    scores, labels, one_hot = organs
    data = [(scores, labels if multiclass else one_hot)]
    options = {"alpha": 0.2, "from_logits": False, "multiclass": multiclass, "background": 1}
    predictor = SegmentationPredictor(**options)
    result, evaluation = predictor.calibrate(data), predictor.evaluate(data)
    true_class_scores = scores.gather(1, labels[:, None])[:, 0]
    assert (
        result.threshold == exact_threshold(true_scores(true_class_scores, labels != 1), ALPHA)[0]
    )
    assert (result.n, result.n_skipped) == (39, 1) and "background" in result.guarantee
    assert (
        0
        <= result.threshold - SegmentationPredictor(grid=1001, **options).calibrate(data).threshold
        < 0.001
    )
    sets = predictor(scores)
    assert evaluation.set_size == pytest.approx(sets[:, [0, 2]].sum(1).double().mean().item())
    assert evaluation.pooled_risk == pytest.approx(
        (true_class_scores < result.threshold)[labels != 1].double().mean()
    )
    assert evaluation.classes.keys() == {0, 2}
    assert evaluation.classes[2].pooled_risk == pytest.approx(
        (~sets[:, 2])[labels == 2].double().mean()
    )
    with pytest.raises(ValueError, match="background"):
        SegmentationPredictor(**options | {"background": None}).calibration = result


@pytest.mark.parametrize("guarantee", [None, crc.HighProbability(delta=0.3)])
@pytest.mark.parametrize("multiclass", [True, False])
def test_the_background_needs_no_threshold_of_its_own(organs, multiclass, guarantee):
    data = [(organs[0], organs[1 if multiclass else 2])]
    options = {"alpha": 0.3, "from_logits": False, "per_class": True, "multiclass": multiclass}
    predictor, plain = (
        SegmentationPredictor(background=1, guarantee=guarantee, **options),
        SegmentationPredictor(guarantee=guarantee, **options),
    )
    result, expected = predictor.calibrate(data), plain.calibrate(data)
    assert result.feasible and result.parts[::2] == expected.parts[::2]
    sizes = [part.set_size for part in plain.evaluate(data).parts]
    assert predictor.evaluate(data).set_size == pytest.approx(sizes[0] + sizes[2])


def test_a_dominant_class_warns_until_the_background_is_stated(organs):
    scores, labels, _ = organs
    options = {"from_logits": False, "multiclass": True}
    with pytest.warns(UserWarning, match="Class 1 holds 94%.*background=1"):
        guessed = SegmentationPredictor(**options).calibrate(
            zip(scores.split(7), labels.split(7), strict=True)
        )
    assert (
        SegmentationPredictor(background="none", **options).calibrate([(scores, labels)]).threshold
        == guessed.threshold
    )
    # Void pixels are not labelled ones.
    void = labels.masked_fill((labels == 1) & (torch.rand(labels.shape) < 0.6), 255)
    SegmentationPredictor(ignore_index=255, **options).calibrate([(scores, void)])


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
        SegmentationPredictor(**options).calibrate(
            [(torch.randn(20, *shape), torch.ones(20, *shape))]
        )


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
        (crc.MultilabelPredictor if kind == "labels" else SegmentationPredictor)(**options)
        for _ in range(2)
    )
    assert plain.calibrate([(scores, targets)]).threshold == other.calibrate(padded).threshold
    assert other.evaluate(padded).set_size == pytest.approx(
        plain.evaluate([(scores, targets)]).set_size
    )
