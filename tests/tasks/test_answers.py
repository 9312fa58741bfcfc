"""Sets of answers, against a plain token F1."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import crc_torch as crc
from tests.reference import f1

TEXT = st.lists(
    st.sampled_from(["The", "a", "cat", "Cat.", "dog", "up-to", "é", "!"]), max_size=4
).map(" ".join)
CANDIDATES = st.lists(st.tuples(TEXT, st.integers(-3, 3)), max_size=6)


@given(
    st.lists(st.tuples(CANDIDATES, st.lists(TEXT, min_size=1, max_size=3)), min_size=1, max_size=5)
)
def test_the_table_matches_f1_pair_by_pair(questions):
    lambdas = [-4, -1, 0, 2, math.inf]
    expected = [
        [
            1 - float(max((f1(a, g) for a, s in candidates if s >= -lam for g in gold), default=0))
            for lam in lambdas
        ]
        for candidates, gold in questions
    ]
    assert np.allclose(crc.losses.answer_table(*zip(*questions, strict=True), lambdas), expected)


def test_duplicates_are_kept_once_at_their_best_score():
    predictor = crc.AnswerSetPredictor(alpha=0.5)
    predictor.calibrate([([[("x", 1.0)]] * 3, [["x"]] * 3)])
    candidates = [
        {"text": "the Rhine.", "score": 2},
        {"text": "Elbe", "score": 3},
        {"text": "Rhine", "score": 5},
    ]
    nan = {"low": 0.0, "broken": math.nan}
    first, second, third = predictor([candidates, [], nan])
    assert (first, second) == ([("Rhine", 5), ("Elbe", 3)], [])
    assert [answer.text for answer in third] == ["broken"]


def test_no_candidates_lose_everything_and_no_gold_is_left_out():
    questions = [[("x", 1.0)]] * 8 + [[], [("x", 1.0)]]
    with pytest.warns(crc.NearFloorWarning):
        result = crc.AnswerSetPredictor(alpha=0.3).calibrate([(questions, [["x"]] * 9 + [[]])])
    assert (result.n, result.n_skipped, result.empirical_risk) == (9, 1, pytest.approx(1 / 9))


def test_the_tokeniser_can_be_replaced():
    assert crc.losses.token_f1("丹佛野马", ["野马"]) == 0
    assert crc.losses.token_f1("丹佛野马", ["野马"], tokenize=list) == pytest.approx(2 / 3)
    predictor = crc.AnswerSetPredictor(alpha=0.5, tokenize=list)
    assert predictor.calibrate(
        [([[("丹佛野马", 1)]] * 9, [["野马"]] * 9)]
    ).empirical_risk == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("candidates", "gold", "message"),
    [
        ([[("x", math.nan)]], [["x"]], "NaN"),
        ([["x1", "y2"]], [["x"]], "pairs"),
        ([[("x", 1)]], [[3]], "strings"),
        ([[("x", 1)]], [["x"], ["y"]], "as many"),
    ],
)
def test_bad_questions_are_refused(candidates, gold, message):
    with pytest.raises(ValueError, match=message):
        crc.AnswerSetPredictor().calibrate([(candidates, gold)])


def test_unbounded_scores_need_their_own_grid():
    with pytest.raises(ValueError, match="tensor of λ"):
        crc.AnswerSetPredictor(grid=100)
