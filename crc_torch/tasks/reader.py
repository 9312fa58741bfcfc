"""Candidate answers from an extractive question-answering model."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..predictors.model import device_of, evaluating
from .answers import Answer
from .candidates import is_question


class _Window(NamedTuple):
    """A question with as much of one passage as the model can take."""

    passage: int
    ids: list[int]
    types: list[int]
    first: int  # where the passage's tokens start
    offsets: list[tuple[int, int]]  # their characters
    starts: list[bool]  # whether each may start an answer
    ends: list[bool]


class _Passage(NamedTuple):
    question: int
    title: str
    text: str
    relevance: float


def best_spans(
    start: Tensor, end: Tensor, may_start: Tensor, may_end: Tensor, max_length: int, k: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The k highest start[i] + end[j] with i ≤ j < i + ``max_length``, for (windows, T) logits.

    Returns the scores, first tokens and last tokens, each (windows, k). A void span has −inf.
    """
    start = start.masked_fill(~may_start, -torch.inf)
    end = F.pad(end.masked_fill(~may_end, -torch.inf), (0, max_length - 1), value=-torch.inf)
    # Only a start whose best span is among the k best can have any span among them.
    best_end = F.max_pool1d(end[:, None], max_length, stride=1)[:, 0]
    first = (start + best_end).topk(min(k, start.shape[1]), sorted=False).indices
    last = (first[..., None] + torch.arange(max_length, device=first.device)).flatten(1)
    spans = start.gather(1, first).repeat_interleave(max_length, 1) + end.gather(1, last)
    scores, index = spans.topk(min(k, spans.shape[1]))
    return scores, first.gather(1, index // max_length), last.gather(1, index)


class ExtractiveReader(nn.Module):
    """Turns questions and their retrieved passages into scored answers.

    A span scores its start logit plus its end logit, plus DPR's relevance logit,
    plus the passage's own ``relevance_score`` if it has one. Answers are whole words, cut from the
    passage's text. A long passage is read in overlapping windows.

    Args:
        model: transformers' ``DPRReader``, or any ``AutoModelForQuestionAnswering``.
        tokenizer: Its fast tokeniser.
        top_k: Spans kept from each passage.
        max_answer_length: In tokens.
        max_length: Tokens in a window; by default what the model allows, up to 512.
        batch_size: Windows in each run of the model.

    >>> reader = crc.ExtractiveReader(model, tokenizer)  # doctest: +SKIP
    >>> reader([("Where is it?", ["It is in Oslo."])])[0][0].text  # doctest: +SKIP
    'Oslo'
    """

    def __init__(
        self,
        model: nn.Module,
        tokenizer: Any,
        *,
        top_k: int = 30,
        max_answer_length: int = 30,
        max_length: int | None = None,
        batch_size: int = 16,
    ) -> None:
        super().__init__()
        if not getattr(tokenizer, "is_fast", False):
            raise ValueError("ExtractiveReader needs a fast tokenizer, which knows the offsets.")
        if min(top_k, max_answer_length, batch_size) < 1:
            raise ValueError("top_k, max_answer_length and batch_size must be at least 1.")
        config: Any = model.config
        self.model, self.tokenizer = model, tokenizer
        self.top_k, self.max_answer_length, self.batch_size = top_k, max_answer_length, batch_size
        self.max_length = max_length or min(
            tokenizer.model_max_length, getattr(config, "max_position_embeddings", 512), 512
        )
        self._is_dpr = config.model_type == "dpr"

    def forward(
        self, questions: Sequence[Any], passages: Sequence[Any] | None = None
    ) -> list[list[Answer]]:
        """Each question's candidates, best first.

        Pass the questions and a list of passages for each, or one list of (question, passages)
        pairs or ``{"question", "passages"}`` records. A passage is a string, or a record with
        ``text`` and optionally ``title`` and ``relevance_score``.
        """
        asked, found = _read_batch(questions, passages)
        windows = [w for i, p in enumerate(found) for w in self._windows(i, asked[p.question], p)]
        spans: list[dict[tuple[int, int], float]] = [{} for _ in found]
        for i in range(0, len(windows), self.batch_size):
            batch = windows[i : i + self.batch_size]
            for window, *best in zip(
                batch, *(part.tolist() for part in self._read(batch)), strict=True
            ):
                for score, first, last in zip(*best, strict=True):
                    if score != -torch.inf:
                        span = _characters(window, first, last)
                        # The larger of two windows' scores; written so that NaN is not lost.
                        if not spans[window.passage].get(span, -torch.inf) > score:
                            spans[window.passage][span] = score

        answers: list[list[Answer]] = [[] for _ in asked]
        for passage, scored in zip(found, spans, strict=True):
            for (a, b), score in sorted(scored.items(), key=lambda item: -item[1])[: self.top_k]:
                answers[passage.question].append(
                    Answer(passage.text[a:b], score + passage.relevance)
                )
        return [sorted(candidates, key=lambda answer: -answer.score) for candidates in answers]

    def _encode(self, text: str, pair: str | None = None, **options: Any) -> Any:
        # DPR's tokenizer has a __call__ of its own, which gives no offsets.
        backend = self.tokenizer.backend_tokenizer
        backend.no_truncation()
        backend.no_padding()
        return backend.encode(text, pair, **options)

    def _windows(self, number: int, question: str, passage: _Passage) -> Iterator[_Window]:
        if self._is_dpr:  # [CLS] question [SEP] title [SEP] text
            head, text = (
                self._encode(question, passage.title),
                self._encode(passage.text, add_special_tokens=False),
            )
            ids, types = head.ids + text.ids, [0] * (len(head) + len(text))
            inside, offsets, words = range(len(head), len(ids)), text.offsets, text.word_ids
        else:
            pair = self._encode(question, passage.text)
            ids, types = pair.ids, pair.type_ids
            at = [i for i, owner in enumerate(pair.sequence_ids) if owner == 1]
            inside = range(at[0], at[-1] + 1) if at else range(0)
            offsets, words = (x[inside.start : inside.stop] for x in (pair.offsets, pair.word_ids))
        if not inside:
            return
        room = self.max_length - (len(ids) - len(inside))
        if room < min(len(inside), self.max_answer_length):
            raise ValueError(
                f"The question {question!r:.80} leaves {room} of {self.max_length} tokens for its "
                "passage, too few for an answer. Shorten it, or lower max_answer_length."
            )
        edges = [True, *(a != b for a, b in pairwise(words)), True]
        # Windows overlap by at least a whole answer, so every span lies inside one of them.
        stride = max(1, room - max(self.max_answer_length, min(128, room // 2)))
        for a in range(0, max(len(inside) - room, 0) + stride, stride):
            b = min(a + room, len(inside))
            keep = [*range(inside.start), *inside[a:b], *range(inside.stop, len(ids))]
            yield _Window(
                number,
                [ids[i] for i in keep],
                [types[i] for i in keep],
                inside.start,
                offsets[a:b],
                edges[a:b],
                edges[a + 1 : b + 1],
            )

    @torch.no_grad()
    def _read(self, windows: list[_Window]) -> tuple[Tensor, Tensor, Tensor]:
        width, device = max(len(window.ids) for window in windows), device_of(self.model)

        def stack(rows: list[list[Any]], fill: Any) -> Tensor:
            return torch.tensor([row + [fill] * (width - len(row)) for row in rows], device=device)

        inputs = {
            "input_ids": stack([w.ids for w in windows], self.tokenizer.pad_token_id or 0),
            "attention_mask": stack([[1] * len(w.ids) for w in windows], 0),
        }
        if not self._is_dpr and getattr(self.model.config, "type_vocab_size", 1) > 1:
            inputs["token_type_ids"] = stack([w.types for w in windows], 0)
        with evaluating([self.model]):
            output = self.model(**inputs)
        scores, first, last = best_spans(
            output.start_logits.float(),
            output.end_logits.float(),
            stack([[False] * w.first + w.starts for w in windows], False),
            stack([[False] * w.first + w.ends for w in windows], False),
            self.max_answer_length,
            self.top_k,
        )
        if self._is_dpr:
            scores = scores + output.relevance_logits.float()[:, None]
        return scores, first, last


def _characters(window: _Window, first: int, last: int) -> tuple[int, int]:
    # With NaN logits a span can fall anywhere. It is kept, so that calibration sees the NaN.
    first, last = (min(max(i - window.first, 0), len(window.offsets) - 1) for i in (first, last))
    return window.offsets[first][0], window.offsets[last][1]


def _read_batch(questions: Sequence[Any], passages: Any) -> tuple[list[str], list[_Passage]]:
    if passages is None:
        if not all(map(is_question, questions)):
            raise ValueError(
                "Give each question as (question, list of passages). A DataLoader's default "
                "collation scrambles these: pass collate_fn=lambda rows: tuple(zip(*rows))."
            )
        pairs = [(q["question"], q["passages"]) if isinstance(q, Mapping) else q for q in questions]
        questions, passages = [q for q, _ in pairs], [p for _, p in pairs]
    if isinstance(questions, str) or len(questions) != len(passages):
        raise ValueError("Pass a list of questions, and as many lists of passages.")
    found = []
    for i, group in enumerate(passages):
        for passage in [group] if isinstance(group, str | Mapping) else group:
            record = passage if isinstance(passage, Mapping) else {"text": passage}
            if not isinstance(record.get("text"), str):
                raise ValueError(f'A passage must be a string or have "text"; got {passage!r:.80}.')
            relevance = float(record.get("relevance_score", 0))
            found.append(_Passage(i, record.get("title") or "", record["text"], relevance))
    return list(questions), found
