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


def test_distinct_scores_match_the_recipe():
    scores = torch.randn(7).double().tolist()
    ranked = sorted(zip(TEXTS, scores, strict=True), key=lambda pair: -pair[1])
    own = [(t, s) for i, (t, s) in enumerate(ranked) if all(f1(t, u) < 1 for u, _ in ranked[:i])]
    total = math.log(sum(math.exp(s) for _, s in own))
    expected = {
        text: score - total + 3 * math.log(1 - max((f1(text, u) for u, _ in own[:i]), default=0))
        for i, (text, score) in enumerate(own)
    }
    (found,) = crc.AnswerSetPredictor(transform=Distinct()).scores(
        [list(zip(TEXTS, scores, strict=True))]
    )
    assert dict(zip(*found, strict=True)) == pytest.approx(expected)
    assert list(found.scores) == sorted(found.scores, reverse=True)


def test_distinct_takes_any_candidates():
    predictor = crc.AnswerSetPredictor(alpha=0.3, transform=Distinct())
    odd = [[], [("a b", math.inf), ("b a", -math.inf), ("c", 0)], [("x", -math.inf)]]
    predictor.calibrate([(odd + [[("x", 1.0)]] * 20, [["x"]] * 23)])
    assert [[a.text for a in found] for found in predictor(odd)] == [[], ["a b"], ["x"]]
    with pytest.raises(ValueError, match="NaN"):
        predictor.calibrate([([[("x", math.nan), ("y", 1)]], [["x"]])])


def test_per_leaf_scores_match_the_recipe():
    outside = torch.rand(50, 6).double().sort(descending=True).values
    leaves = torch.randint(3, (50, 7)).cumsum(1) + 1
    outside[:20, 4:], leaves[:20, 5:] = 0, leaves[:20, 4:5]  # a path that reaches the root early

    def gain(o, s, i, j):
        saved, added = sum(o[i : j + 1]), s[j + 1] - s[i]
        return saved / added if added else math.inf if saved else 0

    expected = [
        [min(max(gain(o, s, i, j) for j in range(k, 6)) for i in range(k + 1)) for k in range(6)]
        for o, s in zip(outside.tolist(), leaves.tolist(), strict=True)
    ]
    np.testing.assert_allclose(PerLeaf().rescore(outside, leaves), expected)


@pytest.mark.parametrize(("name", "transform"), [("qa", Distinct()), ("hierarchical", PerLeaf())])
def test_both_paths_cut_the_same_scores_and_the_calibration_records_them(name, transform):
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


def test_large_sets_name_the_transform_to_try():
    found = [[(f"w{k}", float(k)) for k in range(40)]] * 30
    for transform, gold, named in (
        (None, "w3", True),
        (None, "w38", False),
        (Distinct(), "w3", False),
    ):
        result = crc.AnswerSetPredictor(transform=transform).calibrate([(found, [[gold]] * 30)])
        assert ("Distinct()" in str(result)) == named
    task = TASKS["hierarchical"](300)
    assert "PerLeaf()" in str(task.make(alpha=0.02).calibrate(task.batches()))
    assert "PerLeaf()" not in str(task.make(alpha=0.6).calibrate(task.batches()))
