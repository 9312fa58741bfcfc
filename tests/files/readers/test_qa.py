"""Candidates and gold answers as question-answering libraries write them."""

import json

import numpy as np
import pytest

from tests.forms import QA_FORMS
from tests.reference import cut
from tests.task_cases import TASKS

N = 60
_rng = np.random.default_rng(0)
RIGHT_SCORES = _rng.normal(3, 1, N).round(3)
WRONG_SCORES = _rng.normal(0, 1, N).round(3)
# Every third question is unanswerable.
ANSWERS = ["" if i % 3 == 0 else f"word{i}" for i in range(N)]
THRESHOLD = cut(list(RIGHT_SCORES[:, None]))


@pytest.fixture
def run(calibrate, tmp_path):
    """Calibrates on candidates and gold answers, each in a JSON file."""

    def attempt(scores, gold, *options, status=0):
        (tmp_path / "s.json").write_text(json.dumps(scores))
        (tmp_path / "g.json").write_text(json.dumps(gold))
        files = ("--scores", tmp_path / "s.json", "--labels", tmp_path / "g.json")
        return calibrate("qa", *files, *options, status=status)

    return attempt


def candidates(i, text_key="text", score_key="score", no_answer=""):
    """Return the right and a wrong candidate for question ``i``."""
    return [
        {text_key: ANSWERS[i] or no_answer, score_key: RIGHT_SCORES[i]},
        {text_key: "wrong", score_key: WRONG_SCORES[i]},
    ]


@pytest.mark.parametrize("form", QA_FORMS)
def test_every_form_of_answers_gives_the_sets_of_the_predictor(cli, calibrate, form, tmp_path):
    task = TASKS["qa"](20)
    questions = [
        (f"Q{i}?", gold, scored_answers)
        for i, (scored_answers, gold) in enumerate(zip(task.outputs, task.targets, strict=True))
    ]
    arguments = QA_FORMS[form](tmp_path, questions)
    predictor = task.make(alpha=0.2)
    expected = predictor.calibrate(task.batches())
    assert calibrate("qa", *arguments).threshold == pytest.approx(expected.threshold)

    cli("predict", tmp_path / "c.json", *arguments[:2], "--out", tmp_path / "p.json")
    records = json.loads((tmp_path / "p.json").read_text())
    written_sets = [{answer["text"] for answer in record["answers"]} for record in records]
    assert written_sets == task.members(predictor(task.outputs))


def test_the_empty_answer_can_be_right(run, cli):
    scores = {f"q{i}": candidates(i) for i in range(N)}
    gold_by_id = {f"q{i}": [text] if text else [] for i, text in enumerate(ANSWERS)}
    undeclared = [{"id": key, "answers": {"text": texts}} for key, texts in gold_by_id.items()]
    declared = [row | {"is_impossible": not row["answers"]["text"]} for row in undeclared]

    result = run(scores, {"data": [{"paragraphs": [{"qas": declared}]}]})
    assert (result.threshold, result.n, cli.err) == (THRESHOLD, N, "")
    assert run(scores, undeclared) == result
    assert "--unanswerable skip" in cli.err
    assert run(scores, undeclared, "--unanswerable", "skip").n == 40
    assert run(scores, gold_by_id) == result

    never_abstaining = {f"q{i}": candidates(i, no_answer="guess") for i in range(N)}
    assert run(never_abstaining, declared).n == 40
    assert "--unanswerable empty" in cli.err


@pytest.mark.parametrize(
    ("record_of", "options"),
    [
        (lambda i: {"query": f"Q{i}", "answers": candidates(i, "answer", no_answer=None)}, ()),
        (lambda i: {"query": f"Q{i}", "n_best": candidates(i, "span", "confidence")}, ()),
        (
            lambda i: {
                "query": f"Q{i}",
                "answer": [ANSWERS[i], "no"],
                "probability": [RIGHT_SCORES[i], WRONG_SCORES[i]],
            },
            (),
        ),
        (lambda i: candidates(i, "answer"), ("--pair-by", "position")),
        (lambda i: {"n": i, "hits": candidates(i, "t", "p")}, ("--keys", "text=t,score=p,id=n")),
    ],
)
def test_candidates_are_found_under_other_keys(run, cli, record_of, options):
    gold = [{"question": f"Q{i}", "n": i, "answers": [text]} for i, text in enumerate(ANSWERS)]
    scores = [record_of(i) for i in range(N)]
    assert run(scores, gold, *options).threshold == THRESHOLD
    assert not cli.err
    if "--keys" in options:
        assert "--keys" in run(scores, gold, status=2)


def test_candidates_are_never_their_own_gold(calibrate, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps([{"answers": candidates(1)}] * 9))
    assert "--labels" in calibrate("qa", "--scores", tmp_path / "s.json", status=2)
