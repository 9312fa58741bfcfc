"""Scored candidate answers: DPR reader files, Hugging Face n-best files and JSON Lines."""

import ast
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..tasks.answers import AnswerSetPredictor
from .output import write_sets
from .request import Request
from .stored import Stored
from .text import FileError, listed, naming, note, read_json

_CANDIDATES = ("candidates", "predictions")
_GOLD = ("gold_answers", "answers", "gold", "answer")
_IDS = ("qid", "question_id", "example_id", "_id")


class StoredAnswers(Stored):
    """Each question's (text, score) candidates, and its gold answers if ``need_gold``."""

    options = frozenset({"labels"})
    batch_size = 256
    holds_labels = True

    def __init__(self, scores: str, labels: str | None, *, need_gold: bool) -> None:
        self.where, records = scores, read_records(Path(scores))
        golds = records if labels is None else _matched(scores, records, labels)
        self.ids = [record.get("id") for record in records]
        self.names = [
            str(gold.get("question", record.get("question", record.get("id", i))))
            for i, (record, gold) in enumerate(zip(records, golds, strict=True))
        ]
        self._candidates, self._gold = [], []
        for i, (record, gold) in enumerate(zip(records, golds, strict=True), start=1):
            with naming(f"{scores}, question {i}"):
                self._candidates.append(list(_candidates(_field(record, _CANDIDATES))))
            with naming(f"{labels or scores}, question {i}"):
                self._gold.append(gold_answers(gold) if need_gold else [])

    def read(self, rows: slice) -> tuple[Any, Any]:
        return self._candidates[rows], self._gold[rows]

    @classmethod
    def open(cls, request: Request) -> tuple[AnswerSetPredictor, Stored]:
        data = cls(request.scores, request.labels, need_gold=request.need_labels)
        return AnswerSetPredictor(alpha=request.alpha, guarantee=request.guarantee), data

    def write(self, predictor: AnswerSetPredictor, out: Path, inputs: list[Any]) -> None:
        found = [answers for batch in self.sets(predictor) for answers in batch]
        ids = [i if key is None else key for i, key in enumerate(self.ids)]
        questions = list(zip(ids, self.names, found, strict=True))
        rows = [[key, q, *a] for key, q, answers in questions for a in answers or [("", "")]]
        records = (
            {"id": key, "question": q, "answers": [answer._asdict() for answer in answers]}
            for key, q, answers in questions
        )
        write_sets(out, [["id", "question", "answer", "score"], *rows], records)


def read_records(path: Path) -> list[dict[str, Any]]:
    """One record for each question, whatever the file's layout."""
    data = read_json(path)
    if isinstance(data, dict) and isinstance(data.get("data"), list):  # SQuAD
        try:
            data = [qa for a in data["data"] for p in a["paragraphs"] for qa in p["qas"]]
        except (KeyError, TypeError):
            data = data["data"]
    elif isinstance(data, dict) and data.keys() & {*_CANDIDATES, *_GOLD}:
        data = [data]
    elif isinstance(data, dict):  # nbest_predictions.json
        data = [{"id": key, "candidates": value} for key, value in data.items()]
    if not isinstance(data, list) or not data or not all(isinstance(item, dict) for item in data):
        raise FileError(f"{path}: holds no list of questions.")
    for item in data:
        for key in filter(item.__contains__, _IDS):
            item.setdefault("id", item[key])
    return data


def gold_answers(record: dict[str, Any]) -> list[str]:
    answers = _field(record, _GOLD)
    answers = answers.get("text") if isinstance(answers, dict) else answers
    if isinstance(answers, str) and answers.startswith(
        ("['", '["')
    ):  # a list, as DPR's CSVs hold it
        with suppress(ValueError, SyntaxError):
            answers = ast.literal_eval(answers)
    answers = answers if isinstance(answers, list) else [answers]
    return [_text(item.get("text") if isinstance(item, dict) else item) for item in answers]


def _matched(scores: str, records: list[dict[str, Any]], labels: str) -> list[dict[str, Any]]:
    """The gold record of each question: by id, else by question, else by position."""
    golds = read_records(Path(labels))
    for key in ("id", "question"):
        if not all(key in record for record in records + golds):
            continue
        mine, theirs = ([str(record[key]).strip() for record in side] for side in (records, golds))
        if mine == theirs:
            return golds
        if odd := sorted(set(mine) ^ set(theirs)):
            raise FileError(f"These are in only one of {scores} and {labels}: {listed(odd, 5)}.")
        if len(set(theirs)) < len(theirs):
            raise FileError(f"{labels}: has a repeated {key}, and another order than {scores}.")
        by_key = dict(zip(theirs, golds, strict=True))
        return [by_key[value] for value in mine]
    if len(golds) != len(records):
        raise FileError(f"{scores} has {len(records)} questions, but {labels} has {len(golds)}.")
    if all(any(key in side[0] for key in ("id", "question")) for side in (records, golds)):
        raise FileError(f"{scores} and {labels} share neither ids nor questions to match them by.")
    note(f"{scores} and {labels} share neither ids nor questions, so were matched by position.")
    return golds


def _field(record: dict[str, Any], keys: tuple[str, ...]) -> Any:
    for key in keys:
        if key in record:
            return record[key]
    hint = " Gold answers may be a file of their own (--labels)." if keys is _GOLD else ""
    raise ValueError(f"has none of the keys {listed(keys)}.{hint}")


def _candidates(items: Any) -> Iterator[tuple[str, float]]:
    if not isinstance(items, list):
        raise ValueError(f"its candidates must be a list; got {items!r:.60}.")
    for item in items:
        if isinstance(item, list) and len(item) == 2:
            yield _text(item[0]), _score(item[1])
        elif not isinstance(item, dict):
            raise ValueError(f"a candidate must have a text and a score; got {item!r:.60}.")
        elif "predictions" in item or "prediction" in item:  # DPR: one entry for each top_k
            yield from _candidates(item.get("predictions", [item.get("prediction")]))
        else:
            if "score" not in item and "start_logit" in item:
                score = _score(item["start_logit"]) + _score(item.get("end_logit"))
            else:
                score = _score(_field(item, ("score", "probability")))
            text = _text(_field(item, ("text", "answer")))
            yield text, score + _score(item.get("relevance_score", 0))


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"an answer must be text; got {value!r:.60}.")
    return str(value)


def _score(value: Any) -> float:
    try:
        score = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        score = math.nan
    if math.isnan(score):
        raise ValueError(f"the score {value!r:.40} is NaN or not a number.")
    return score
