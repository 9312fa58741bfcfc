"""The files of the tokens task: padded arrays, or flat ones with each text's length."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...tasks.tokens import TokenPredictor
from ..dataset import FileDataset
from ..formats.arrays import as_scores, keys_of, read_array, split_key
from ..formats.text import FileError, log_inferred
from ..output import write_sets
from ..read_options import VOID
from ..request import TENSOR_OPTIONS, Request
from ..score_range import ScoreSummary
from ..tables.table import read_table


class TokenFiles(FileDataset):
    """Beside the scores, a .npz file may hold ``lengths``, ``words`` and ``label_names``."""

    options = TENSOR_OPTIONS - {"transform"} | {"background", "ignore_index", "lengths"}
    batch_size = 256

    def __init__(self, request: Request) -> None:
        self.where, self._void = (
            request.scores,
            VOID if request.ignore_index is None else request.ignore_index,
        )
        scores, labels = (
            read_table(request.scores).values,
            None if request.labels is None else read_table(request.labels).values,
        )
        lengths = request.lengths or _beside(request.scores, "lengths")
        given = None if lengths is None else _lengths(lengths)
        n = len(scores)
        # One number for each token of a flat array is a binary score.
        flat = given is not None and (scores.ndim == 1 or (scores.ndim == 2 and len(given) != n))
        if given is None and scores.ndim != 3:
            raise FileError(
                f"{request.scores}: has shape {scores.shape}, and not (texts, tokens, classes). "
                "For a flat array of all tokens, pass each text's length with --lengths. Save "
                "one binary score for each token as (texts, tokens, 1)."
            )
        self._lengths = np.full(n, scores.shape[1]) if given is None else given
        fits = (
            self._lengths.sum() == n
            if flat
            else len(self._lengths) == n and self._lengths.max() <= scores.shape[1]
        )
        if not fits:
            raise FileError(
                f"{lengths}: its {len(self._lengths)} lengths, which add up to "
                f"{self._lengths.sum()}, do not fit scores of shape {scores.shape}."
            )
        tokens = scores.shape[: 1 if flat else 2]
        if labels is not None and labels.reshape(len(labels), -1).shape != (*tokens, 1)[:2]:
            raise FileError(
                f"{request.labels}: has shape {labels.shape}, but the scores have {tokens} tokens."
            )
        self._tokens = tokens
        # From here on all is flat, and a text is a run of tokens.
        self._starts = (
            self._lengths.cumsum() - self._lengths if flat else np.arange(n) * scores.shape[1]
        )
        self._scores = scores.reshape(int(np.prod(tokens)), -1)
        self._labels = None if labels is None else labels.reshape(-1)
        self.names = [str(i) for i in range(len(self._lengths))]
        self.survey = ScoreSummary.of(
            (request.scores, as_scores(self._scores[at[real]]))
            for at, real in (
                self._places(slice(i, i + 4096)) for i in range(0, len(self.names), 4096)
            )
            if real.any()
        )
        self._words = _beside(request.scores, "words")
        if (names := _beside(request.scores, "label_names")) is not None:
            self.class_names = [str(name) for name in read_array(names, text=True)]

    @classmethod
    def open(cls, request: Request) -> tuple[TokenPredictor, FileDataset]:
        if isinstance(request.background, str):
            raise ValueError("The task tokens needs a background class, such as --background 0.")
        data = cls(request)
        options = request.tensor_options(data.survey)
        return TokenPredictor(
            background=request.background or 0, ignore_index=data._void, **options
        ), data

    def read(self, rows: slice) -> tuple[np.ndarray, np.ndarray | None]:
        at, real = self._places(rows)
        scores = self.survey.settle(np.where(real[..., None], as_scores(self._scores[at]), 0))
        if self._labels is None:
            return scores, None
        labels = self._labels[at]
        return scores, np.where(
            real, labels.astype(np.int64) if labels.dtype.kind in "ub" else labels, self._void
        )

    def backdrops(self) -> Mapping[int, np.ndarray] | None:
        words = None if self._words is None else read_array(self._words, text=True)
        if words is None or words.shape != self._tokens:
            return None
        runs = zip(self._starts.tolist(), self._lengths.tolist(), strict=True)
        return {i: words.reshape(-1)[start : start + n] for i, (start, n) in enumerate(runs)}

    def write(self, predictor: TokenPredictor, out: Path, inputs: list[Any]) -> None:
        kept, words = np.zeros(len(self._scores), bool), self.backdrops()
        for i, sets in enumerate(self.sets(predictor)):
            at, real = self._places(self.spans[i])
            kept[at[real]] = sets.numpy()[real]
        runs = zip(self._starts, self._lengths, strict=True)
        found = [np.flatnonzero(kept[start : start + n]).tolist() for start, n in runs]
        records = [
            {"id": name, "tokens": at}
            | ({} if words is None else {"words": [str(words[i][t]) for t in at]})
            for i, (name, at) in enumerate(zip(self.names, found, strict=True))
        ]
        rows = [
            [r["id"], *pair] for r in records for pair in zip(*list(r.values())[1:], strict=True)
        ]
        head = ["id", "token", "word"][: 2 if words is None else 3]
        write_sets(out, [head, *rows], records, kept.reshape(self._tokens))

    def _places(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """(texts, longest): where each token is, and which of these are no padding."""
        steps = np.arange(max(1, self._lengths[rows].max()))
        real = steps < self._lengths[rows, None]
        return np.where(real, self._starts[rows, None] + steps, 0), real


def _lengths(spec: str) -> np.ndarray:
    lengths = read_table(spec).values
    if lengths.ndim == 2 and lengths.shape[1] > 1:
        raise FileError(f"{spec}: has shape {lengths.shape}, and not one length for each text.")
    if ((lengths < 0) | (lengths != lengths.round())).any():
        raise FileError(f"{spec}: lengths are whole numbers of at least 0.")
    return lengths.ravel().astype(np.int64)


def _beside(spec: str, key: str) -> str | None:
    path = split_key(spec)[0]
    if path.suffix.lower() != ".npz" or key not in keys_of(path):
        return None
    if key == "lengths":
        log_inferred(f"The texts' lengths were read from {path}:{key}.")
    return f"{path}:{key}"
