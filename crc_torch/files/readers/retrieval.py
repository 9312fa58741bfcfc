"""The files of the retrieval task: TREC runs, and qrels in TREC's or BEIR's form."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...atomic import replacing
from ...tasks.retrieval import RetrievalPredictor
from ..dataset import FileDataset
from ..formats.cells import number
from ..formats.sheets import TextTable
from ..formats.text import FileError, listed, log_inferred, read_json, read_lines, warn_ambiguous
from ..output import ARRAYS, JSON, SHEETS, write_sets
from ..request import Request
from .joining import by_number, common_ids

# For each query, its documents with their scores or relevances.
Judged = dict[str, list[tuple[str, float]]]
_HEADS = ("query", "qid", "query-id", "query_id", "queryid", "topic", "id")


class RetrievalFiles(FileDataset):
    """The examples are the queries that are judged. One that the run lacks misses everything."""

    options = frozenset({"labels", "pair_by"})
    batch_size = 512

    def __init__(self, request: Request) -> None:
        self.where, self._run = request.scores, _read(Path(request.scores), is_run=True)
        self.names, self._relevant = list(self._run), {}
        if request.labels is None:
            return
        qrels = _read(Path(request.labels), is_run=False)
        queries = common_ids(self._run, qrels, request, "queries")
        documents = [
            {d for pairs in side.values() for d, _ in pairs} for side in (self._run, qrels)
        ]
        written = {} if documents[0] & documents[1] else by_number(*documents)
        for query, key in queries.items():
            self._relevant[query] = [
                written.get(d, d) for d, relevance in qrels[key] if relevance > 0
            ]
        if unjudged := [query for query in self._run if query not in queries]:
            log_inferred(
                f"{len(unjudged)} queries have no judgement and were left out: "
                f"{listed(unjudged, 3)}."
            )
        self.names = list(queries)
        _check_order(request.scores, self._run, self._relevant)

    @classmethod
    def open(cls, request: Request) -> tuple[RetrievalPredictor, FileDataset]:
        return RetrievalPredictor(alpha=request.alpha, guarantee=request.guarantee), cls(request)

    def read(self, rows: slice) -> tuple[Any, Any]:
        names = self.names[rows]
        return [self._run.get(name, []) for name in names], [
            self._relevant.get(name, []) for name in names
        ]

    def write(self, predictor: RetrievalPredictor, out: Path, inputs: list[Any]) -> None:
        """As a TREC run, unless the name asks for a sheet or for JSON."""
        found = list(
            zip(
                self.names,
                (items for batch in self.sets(predictor) for items in batch),
                strict=True,
            )
        )
        rows = [
            [query, item.id, rank, item.score]
            for query, items in found
            for rank, item in enumerate(items, 1)
        ]
        if out.suffix.lower() in SHEETS + JSON + ARRAYS:
            records = (
                {"id": query, "items": [item._asdict() for item in items]} for query, items in found
            )
            write_sets(out, [["query", "document", "rank", "score"], *rows], records)
            return
        for name in (name for row in rows for name in row[:2] if len(str(name).split()) != 1):
            raise ValueError(
                f"A TREC run cannot hold the id {name!r}. Let --out end in .csv or .json."
            )
        with replacing(out) as draft:
            draft.write_text(
                "".join("{} Q0 {} {} {!r} crc\n".format(*row) for row in rows), "utf-8"
            )


def _read(path: Path, *, is_run: bool) -> Judged:
    found: Judged = {}
    for query, document, value in (
        _from_json(path) if path.suffix.lower() in JSON else _from_text(path, is_run)
    ):
        found.setdefault(query, []).extend([] if document is None else [(document, value)])
    if not found:
        raise FileError(f"{path}: holds no queries.")
    return found


def _from_text(path: Path, is_run: bool) -> Iterator[tuple[str, str | None, float]]:
    lines = read_lines(path)
    rows = [(at, line.split()) for at, line in lines if not line.startswith("#")]
    if (
        len({len(cells) for _, cells in rows}) > 1
        or (rows and len(rows[-1][1]) < 3)
        or (lines and lines[-1][1].count("\t") == 2)
    ):
        table = TextTable.read(path)
        rows = (
            rows
            if table.delimiter == " " or len(table.top[-1].cells) < 3
            else [(at, list(filter(None, cells))) for at, cells in table.rows()]
        )
    # query Q0 document rank score tag; query iteration document relevance; query document value
    places = {6: (2, 4), 5: (2, 4), 4: (1, 3), 3: (1, 2)} if is_run else {4: (2, 3), 3: (1, 2)}
    form = "query Q0 document rank score tag" if is_run else "query 0 document relevance"
    width = len(rows[-1][1]) if rows else 0
    if is_run and width == 4 and all(cells[1] in ("0", "Q0") for _, cells in rows[1:]):
        raise FileError(f"{path}: looks like qrels. Are --scores and --labels swapped?")
    for i, (at, cells) in enumerate(rows):
        value = number(cells[places[width][1]]) if len(cells) == width and width in places else None
        if value is None and i == 0 and len(rows) > 1 and cells[0].lower() in _HEADS:
            continue
        if value is None or math.isnan(value):
            raise FileError(
                f"{path}, line {at}: expected '{form}', or 'query document "
                f"{'score' if is_run else 'relevance'}'; got {' '.join(cells)!r:.80}."
            )
        yield cells[0], cells[places[width][0]], value


def _from_json(path: Path) -> Iterator[tuple[str, str | None, float]]:
    """``{query: {document: value}}``, or records with BEIR's three keys."""
    data = read_json(path)
    try:
        if isinstance(data, list):
            triples = [(r["query-id"], r["corpus-id"], r["score"]) for r in data]
        else:
            triples = [
                (q, d, v) for q, found in data.items() for d, v in found.items() or [(None, 0)]
            ]
        yield from [(str(q), d if d is None else str(d), float(v)) for q, d, v in triples]
    except (LookupError, TypeError, ValueError, AttributeError):
        raise FileError(
            f"{path}: must map each query to its documents and their numbers."
        ) from None


def _check_order(source: str, run: Judged, relevant: dict[str, list[str]]) -> None:
    """Distances and ranks put the best item lowest."""
    above = total = 0
    for query, ids in relevant.items():
        scores = sorted(score for _, score in run.get(query, ()))
        for score in (score for document, score in run.get(query, ()) if document in ids):
            total += score != scores[len(scores) // 2]
            above += score > scores[len(scores) // 2]
    if total >= 20 and above < 0.3 * total:
        warn_ambiguous(
            f"{source}: most relevant documents score below their query's median. If these are "
            "distances or ranks, negate them: higher must be better."
        )
