"""Questions in JSON, and the keys under which they hold candidates and gold answers."""

import ast
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..formats.text import FileError, listed, log_inferred, read_json

_CANDIDATES = ("candidates", "predictions")
_GOLD = ("gold_answers", "answers", "gold", "answer")
_IDS = ("qid", "question_id", "example_id", "_id")
_TEXTS = ("text", "answer", "prediction_text", "answer_text", "span", "data")
_SCORES = ("score", "probability", "confidence", "prob", "logit", "logprob", "log_prob")


class Keys(NamedTuple):
    """The option ``--keys``. Each that is None is found among the usual names."""

    candidates: str | None = None
    text: str | None = None
    score: str | None = None
    gold: str | None = None
    id: str | None = None

    @staticmethod
    def of(text: str | None) -> "Keys":
        pairs = [part.strip().partition("=") for part in (text or "").split(",") if part]
        if not all(role in Keys._fields and key for role, _, key in pairs):
            raise ValueError(
                f"--keys must look like candidates=hits,score=p, for any of "
                f"{listed(Keys._fields)}; got {text!r}."
            )
        return Keys(**{role: key for role, _, key in pairs})

    def found_in(self, source: str, records: list[dict[str, Any]]) -> "Keys":
        """With the one key that holds scored texts, where none of the usual ones is there."""
        if self.candidates or any(key in records[0] for key in _CANDIDATES):
            return self
        found = sorted(
            {key for r in records[:50] for key, v in r.items() if v and self._is_scored(v)}
        )
        if len(found) != 1:
            raise FileError(
                f"{source}: {len(found)} of the keys {listed(list(records[0]))} hold scored "
                "answers. Name them, as in --keys candidates=KEY,text=KEY,score=KEY."
            )
        log_inferred(f"In {source}, the candidates were read from {found[0]!r}.")
        return self._replace(candidates=found[0])

    def candidates_of(self, record: dict[str, Any]) -> list[tuple[str, float]]:
        return list(self._scored(_field(record, self.candidates, _CANDIDATES, "candidates")))

    def gold_of(self, record: dict[str, Any], taken: str | None = None) -> list[str]:
        """``taken`` is a key that holds the candidates."""
        if record.get("is_impossible") is True:
            return []
        answers = _field(record, self.gold, tuple(key for key in _GOLD if key != taken), "gold")
        answers = [] if answers is None else answers
        answers = answers.get("text") if isinstance(answers, dict) else answers
        if isinstance(answers, str) and answers.startswith(("['", '["')):  # as in DPR's CSVs
            with suppress(ValueError, SyntaxError):
                answers = ast.literal_eval(answers)
        answers = answers if isinstance(answers, list) else [answers]
        return [_text(item.get("text") if isinstance(item, dict) else item) for item in answers]

    def _is_scored(self, items: Any) -> bool:
        try:
            return isinstance(items, list) and bool(list(self._scored(items[:3])))
        except ValueError:
            return False

    def _scored(self, items: Any) -> Iterator[tuple[str, float]]:
        if not isinstance(items, list):
            raise ValueError(f"its candidates must be a list; got {items!r:.60}.")
        for item in items:
            if isinstance(item, list) and len(item) == 2:
                yield _text(item[0]), _score(item[1])
            elif not isinstance(item, dict):
                raise ValueError(f"a candidate must have a text and a score; got {item!r:.60}.")
            elif isinstance(item.get("predictions", item.get("prediction")), list | dict):
                # DPR has one entry for each top_k.
                yield from self._scored(item.get("predictions", [item.get("prediction")]))
            else:
                text = _field(item, self.text, (*_TEXTS, "prediction"), "text")
                if self.score is None and "score" not in item and "start_logit" in item:
                    score = _score(item["start_logit"]) + _score(item.get("end_logit"))
                else:
                    score = _score(_field(item, self.score, _SCORES, "score"))
                score += 0 if self.score else _score(item.get("relevance_score", 0))
                yield "" if text is None else _text(text), score  # Haystack's "no answer" is null


def read_records(path: Path, keys: Keys | None = None) -> list[dict[str, Any]]:
    """One record for each question, whatever the file's layout."""
    data, keys = read_json(path), keys or Keys()
    if isinstance(data, dict) and isinstance(data.get("data"), list):  # SQuAD
        try:
            data = [qa for a in data["data"] for p in a["paragraphs"] for qa in p["qas"]]
        except (KeyError, TypeError):
            data = data["data"]
    elif isinstance(data, dict) and data.keys() & {*_CANDIDATES, *_GOLD, keys.candidates}:
        data = [data]
    elif isinstance(data, dict):  # by id, as nbest_predictions.json is
        data = [
            {"id": key}
            | (value if isinstance(value, dict) else dict.fromkeys(_roles(value), value))
            for key, value in data.items()
        ]
    elif isinstance(data, list) and any(isinstance(item, list) for item in data):  # a pipeline's
        data = [{"candidates": item if isinstance(item, list) else [item]} for item in data]
    if not isinstance(data, list) or not data or not all(isinstance(item, dict) for item in data):
        raise FileError(f"{path}: holds no list of questions.")
    for item in data:
        texts, scores = (
            next((item[k] for k in some if k in item), None)
            for some in ((keys.text, *_TEXTS), (keys.score, *_SCORES))
        )
        if isinstance(texts, list) and isinstance(scores, list) and len(texts) == len(scores):
            item.setdefault("candidates", list(map(list, zip(texts, scores, strict=True))))
            item.pop("answer", None)  # which is then no gold answer
        if keys.id in item:
            item["id"] = item[keys.id]
        for key in filter(item.__contains__, _IDS):
            item.setdefault("id", item[key])
        if "query" in item:
            item.setdefault("question", item["query"])
    return data


def _roles(value: Any) -> list[str]:
    """Bare texts are gold answers."""
    items = value if isinstance(value, list) else [value]
    is_gold = all(isinstance(item, str | None) for item in items)
    return ["gold"] * is_gold + ["candidates"] * (not is_gold or not items)


def _field(record: dict[str, Any], stated: str | None, usual: tuple[str, ...], role: str) -> Any:
    keys = usual if stated is None else (stated,)
    for key in keys:
        if key in record:
            return record[key]
    hint = " Gold answers may be a file of their own (--labels)." * (role == "gold")
    raise ValueError(
        f"has none of the keys {listed(keys)}, but {listed(list(record))}. Name it with --keys "
        f"{role}=KEY.{hint}"
    )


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
