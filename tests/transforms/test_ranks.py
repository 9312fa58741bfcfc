"""Distinct and PerLeaf against their definitions."""

import math

import numpy as np
import pytest
import torch

import crc_torch as crc
from crc_torch.transforms import Distinct, Learned, PerLeaf
from tests.reference import f1
from tests.task_cases import TASKS

TEXTS = ["red fox", "The red fox", "fox fox red", "fox", "red hen", "owl", ""]

# The hierarchical task's logits are drawn without regard to its labels.
ignore_random_scores = pytest.mark.filterwarnings("ignore:The scores and labels may not belong")


def test_distinct_scores_match_the_recipe():
    scores = torch.randn(7).double().tolist()
    ranked = sorted(zip(TEXTS, scores, strict=True), key=lambda pair: -pair[1])
    distinct = {}
    for text, score in ranked:
        if all(f1(text, better) < 1 for better in distinct):
            distinct[text] = score
    log_total = math.log(sum(map(math.exp, distinct.values())))
    expected = {}
    for text, score in distinct.items():
        overlap = max((f1(text, better) for better in expected), default=0)
        expected[text] = score - log_total + 3 * math.log(1 - overlap)

    predictor = crc.AnswerSetPredictor(transform=Distinct())
    (rescored,) = predictor.scores([list(zip(TEXTS, scores, strict=True))])
    assert dict(zip(*rescored, strict=True)) == pytest.approx(expected)
    assert list(rescored.scores) == sorted(rescored.scores, reverse=True)


def test_distinct_takes_any_candidates():
    predictor = crc.AnswerSetPredictor(alpha=0.3, transform=Distinct())
    odd = [[], [("a b", math.inf), ("b a", -math.inf), ("c", 0)], [("x", -math.inf)]]
    with pytest.warns(crc.NearFloorWarning, match="within three standard errors"):
        predictor.calibrate([(odd + [[("x", 1.0)]] * 20, [["x"]] * 23)])
    assert [[a.text for a in answers] for answers in predictor(odd)] == [[], ["a b"], ["x"]]
    with pytest.raises(ValueError, match="NaN"):
        predictor.calibrate([([[("x", math.nan), ("y", 1)]], [["x"]])])


def test_per_leaf_scores_match_the_recipe():
    outside = torch.rand(50, 6).double().sort(descending=True).values
    leaves = torch.randint(3, (50, 7)).cumsum(1) + 1
    outside[:20, 4:], leaves[:20, 5:] = 0, leaves[:20, 4:5]  # a path that reaches the root early

    def gain(o, s, i, j):
        saved = sum(o[i : j + 1])
        added = s[j + 1] - s[i]
        if added:
            return saved / added
        return math.inf if saved else 0

    expected = [
        [min(max(gain(o, s, i, j) for j in range(k, 6)) for i in range(k + 1)) for k in range(6)]
        for o, s in zip(outside.tolist(), leaves.tolist(), strict=True)
    ]
    np.testing.assert_allclose(PerLeaf().rescore(outside, leaves), expected)


@ignore_random_scores
@pytest.mark.parametrize(("name", "transform"), [("qa", Distinct()), ("hierarchical", PerLeaf())])
def test_calibrate_and_forward_use_the_same_scores_and_record_the_transform(name, transform):
    task = TASKS[name](60)
    predictor, other = (task.make(alpha=0.2, transform=transform) for _ in range(2))
    result = predictor.calibrate(task.batches(7))
    other.calibration = crc.Calibration.from_dict(result.to_dict())
    assert np.mean(task.losses(other(task.outputs), task.targets)) == pytest.approx(
        result.empirical_risk
    )
    assert predictor.uncalibrated(task.batches())[1].set_size == 1
    with pytest.raises(ValueError, match=r"transform|unit"):
        task.make().calibration = result


@ignore_random_scores
def test_per_leaf_exports():
    task = TASKS["hierarchical"](60)
    predictor = task.make(alpha=0.1, transform=PerLeaf())
    predictor.calibrate(task.batches())
    program = torch.export.export(predictor, (task.outputs,), strict=False).module()
    assert torch.equal(program(task.outputs)[1], predictor(task.outputs).leaves)


@pytest.mark.parametrize(
    ("name", "transform"),
    [
        ("multilabel", Learned()),
        ("segmentation", PerLeaf()),
        ("hierarchical", Distinct()),
        ("qa", PerLeaf()),
    ],
)
def test_a_transform_of_another_task_is_refused(name, transform):
    with pytest.raises(ValueError, match="transform"):
        TASKS[name](5).make(transform=transform)


@ignore_random_scores
def test_large_sets_name_the_transform_to_try():
    candidates = [[(f"w{k}", float(k)) for k in range(40)]] * 30
    for transform, gold, named in (
        (None, "w3", True),
        (None, "w38", False),
        (Distinct(), "w3", False),
    ):
        result = crc.AnswerSetPredictor(transform=transform).calibrate(
            [(candidates, [[gold]] * 30)]
        )
        assert ("Distinct()" in str(result)) == named
    task = TASKS["hierarchical"](300)
    assert "PerLeaf()" in str(task.make(alpha=0.02).calibrate(task.batches()))
    assert "PerLeaf()" not in str(task.make(alpha=0.6).calibrate(task.batches()))
