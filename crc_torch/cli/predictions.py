"""Each task's sets in the form that the output's name asks for."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..files.images import suffix_of
from ..files.maps import StoredMaps
from ..files.output import check_not_input, write_array, write_json, write_rows
from ..files.stored import Stored
from ..predictors.base import Predictor

_ARRAYS, _SHEETS, _JSON = (".npy", ".npz"), (".csv", ".tsv"), (".json", ".jsonl")


class _Sets(NamedTuple):
    matrix: np.ndarray | None
    rows: Iterable[Sequence[Any]]
    records: Iterable[dict[str, Any]]


def write_predictions(predictor: Predictor, data: Stored, out: Path, inputs: list[Any]) -> None:
    if isinstance(data, StoredMaps):
        _write_masks(predictor, data, out, inputs)
        return
    suffix = out.suffix.lower()
    allowed = _SHEETS + _JSON + (() if predictor.task == "qa" else _ARRAYS)
    if suffix not in allowed:
        raise ValueError(f"--out must end in one of {', '.join(allowed)}; got {out}.")
    sets = _TASKS[predictor.task](predictor, data, [predictor(scores) for scores, _ in data])
    if suffix in _SHEETS:
        write_rows(out, sets.rows)
    elif sets.matrix is None or suffix in _JSON:
        write_json(out, list(sets.records))
    else:
        write_array(out, sets.matrix)


def _write_masks(predictor: Predictor, data: StoredMaps, out: Path, inputs: list[Any]) -> None:
    masks = (predictor(scores).numpy() for scores, _ in data)
    if data.stacked and out.suffix.lower() in _ARRAYS:
        write_array(out, np.stack([data.restore(i, mask)[0] for i, mask in enumerate(masks)]))
    elif (suffix_of(out) or out.suffix.lower() in _SHEETS + _JSON) and not out.is_dir():
        raise ValueError(f"These masks are written as files, so --out must be a folder; got {out}.")
    else:
        check_not_input([out / name for name in data.mask_files()], inputs)
        data.write(out, masks)


def _labels(predictor: Any, data: Stored, batches: list[Any]) -> _Sets:
    matrix = np.concatenate(batches)
    classes: Sequence[Any] = data.class_names or range(matrix.shape[1])
    named = list(zip(data.names, matrix, strict=True))
    return _Sets(
        matrix,
        [["id", *classes], *([name, *row.astype(int).tolist()] for name, row in named)],
        (
            {"id": name, "labels": [classes[k] for k in np.flatnonzero(row).tolist()]}
            for name, row in named
        ),
    )


def _nodes(predictor: Any, data: Stored, batches: list[Any]) -> _Sets:
    tree = predictor.hierarchy
    nodes, leaves = (np.concatenate(parts) for parts in zip(*batches, strict=True))
    records = [
        {"id": name, "node": tree.ids[node], "name": tree.name(node), "size": int(row.sum())}
        for name, node, row in zip(data.names, nodes, leaves, strict=True)
    ]
    return _Sets(
        leaves,
        [list(records[0]), *(list(record.values()) for record in records)],
        (
            r | {"classes": np.flatnonzero(row).tolist()}
            for r, row in zip(records, leaves, strict=True)
        ),
    )


def _answers(predictor: Any, data: Any, batches: list[Any]) -> _Sets:
    found = [answers for batch in batches for answers in batch]
    ids = [i if key is None else key for i, key in enumerate(data.ids)]
    questions = list(zip(ids, data.names, found, strict=True))
    rows = [[key, q, *answer] for key, q, answers in questions for answer in answers or [("", "")]]
    return _Sets(
        None,
        [["id", "question", "answer", "score"], *rows],
        (
            {"id": key, "question": q, "answers": [answer._asdict() for answer in answers]}
            for key, q, answers in questions
        ),
    )


_TASKS: dict[str, Callable[[Any, Any, list[Any]], _Sets]] = {
    "multilabel": _labels,
    "hierarchical": _nodes,
    "qa": _answers,
}
