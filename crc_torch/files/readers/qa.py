"""The files of the question-answering task."""

from pathlib import Path
from typing import Any

from ...tasks.answers import AnswerSetPredictor
from ...transforms import Distinct
from ..dataset import FileDataset
from ..formats.text import FileError, listed, log_inferred, naming, warn_ambiguous
from ..maps.pairing import first_group, pattern_of
from ..output import write_sets
from ..request import Request
from .questions import Keys, read_records


class AnswerFiles(FileDataset):
    """Each question's (text, score) candidates and, where they are needed, its gold answers."""

    options = frozenset({"labels", "transform", "pair_by", "keys", "unanswerable"})
    batch_size = 256
    holds_labels = True

    def __init__(self, request: Request) -> None:
        scores, labels, keys = request.scores, request.labels, Keys.of(request.keys)
        self.where, records = scores, read_records(Path(scores), keys)
        golds = (
            records if labels is None else _matched(scores, records, labels, keys, request.pair_by)
        )
        self.ids = [record.get("id") for record in records]
        self.names = [
            str(gold.get("question", record.get("question", record.get("id", i))))
            for i, (record, gold) in enumerate(zip(records, golds, strict=True))
        ]
        self._candidates, self._gold = [], []
        keys = keys.found_in(scores, records)
        for i, (record, gold) in enumerate(zip(records, golds, strict=True), start=1):
            with naming(f"{scores}, question {i}"):
                self._candidates.append(keys.candidates_of(record))
            with naming(f"{labels or scores}, question {i}"):
                taken = keys.candidates if gold is record else None
                self._gold.append(keys.gold_of(gold, taken) if request.need_labels else [])
        if request.need_labels:
            self._read_unanswerable(golds, request.unanswerable)

    def _read_unanswerable(self, golds: list[dict[str, Any]], meaning: str | None) -> None:
        """In SQuAD 2, the empty answer is the right one for a question that has no other."""
        bare = [i for i, gold in enumerate(self._gold) if not gold]
        if bare and meaning is None:
            flagged = any(golds[i].get("is_impossible") for i in bare)
            can_abstain = any(not text for found in self._candidates for text, _ in found)
            told = f"{len(bare)} questions have no answer"
            if can_abstain:
                meaning, self.reading = "empty", {"unanswerable": "empty"}
                told += ", and for them the empty answer was taken as right (--unanswerable empty)."
                tell = log_inferred if flagged else warn_ambiguous
                tell(told + " Confirm that, or pass --unanswerable skip." * (not flagged))
            elif flagged or len(bare) > len(golds) / 10:
                warn_ambiguous(
                    f"{told} and no candidate is empty, so they are left out of the promise. "
                    "Confirm that with --unanswerable skip, or count them with "
                    "--unanswerable empty."
                )
        for i in bare if meaning == "empty" else ():
            self._gold[i] = [""]

    def read(self, rows: slice) -> tuple[Any, Any]:
        return self._candidates[rows], self._gold[rows]

    @classmethod
    def open(cls, request: Request) -> tuple[AnswerSetPredictor, FileDataset]:
        data = cls(request)
        if not isinstance(request.transform, Distinct | None):
            raise ValueError("Answer scores are not probabilities: the one transform is distinct.")
        options: dict[str, Any] = {
            key: getattr(request, key) for key in ("alpha", "guarantee", "transform")
        }
        return AnswerSetPredictor(**options), data

    @staticmethod
    def images(request: Request) -> None:
        return None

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


def _matched(
    scores: str, records: list[dict[str, Any]], labels: str, keys: Keys, how: str | None
) -> list[dict[str, Any]]:
    """The gold record of each question: by id, else by question, else by position."""
    golds, pattern = read_records(Path(labels), keys), pattern_of(how)
    for key in () if how == "position" else ("id", "question"):
        if not all(key in record for record in records + golds):
            continue
        mine, theirs = ([str(record[key]).strip() for record in side] for side in (records, golds))
        if pattern is not None:
            mine, theirs = ([first_group(pattern)(x) for x in side] for side in (mine, theirs))
        if mine == theirs:
            return golds
        missing, extra = set(mine) - set(theirs), set(theirs) - set(mine)
        if missing or (extra and how is None):
            way = (
                "--pair-by position if they are in step"
                if missing
                else "--pair-by name to leave those out"
            )
            raise FileError(
                f"These are in only one of {scores} and {labels}: "
                f"{listed(sorted(missing | extra), 5)}. Pass {way}."
            )
        if len(set(theirs)) < len(theirs):
            raise FileError(f"{labels}: has a repeated {key}, and another order than {scores}.")
        by_key = dict(zip(theirs, golds, strict=True))
        return [by_key[value] for value in mine]
    if len(golds) != len(records):
        raise FileError(f"{scores} has {len(records)} questions, but {labels} has {len(golds)}.")
    if how != "position":
        told = f"{scores} and {labels} share neither ids nor questions"
        if how or all(
            any(key in side[0] for key in ("id", "question")) for side in (records, golds)
        ):
            raise FileError(f"{told} to match them by. Pass --keys id=KEY, or --pair-by position.")
        warn_ambiguous(
            f"{told}, so were matched by position. Confirm that with --pair-by position."
        )
    return golds
