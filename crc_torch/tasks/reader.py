"""Candidate answers from an extractive question-answering model."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..predictors.model import device_of, eval_mode
from .answers import Answer
from .candidates import is_question

_DEFAULT_MAX_LENGTH = 512  # tokens
# Neighbouring windows share this many tokens, or half a window if that is less.
_WINDOW_OVERLAP = 128

# Where a piece of a passage's text starts and ends.
_Characters = tuple[int, int]


class Spans(NamedTuple):
    """The best spans of some windows, best first. Each field is (windows, k)."""

    scores: Tensor  # −inf where a window has fewer than k spans
    first: Tensor  # the position of the first token
    last: Tensor


class _Passage(NamedTuple):
    question_index: int
    title: str
    text: str
    relevance: float


class _Encoding(NamedTuple):
    """The tokens of a question and a whole passage, which may be too many for the model."""

    ids: list[int]
    type_ids: list[int]
    text_positions: range  # where the tokens of the passage's text are
    offsets: list[_Characters]  # for each of those tokens
    word_ids: list[int | None]


class _Window(NamedTuple):
    """A question with as much of one passage as the model can take."""

    passage_index: int
    ids: list[int]
    type_ids: list[int]
    text_start: int  # where the tokens of the passage's text start
    offsets: list[_Characters]  # for each of those tokens
    starts_word: list[bool]
    ends_word: list[bool]

    def characters(self, first: int, last: int) -> _Characters:
        """Locate the span from the window's token ``first`` to ``last`` in the passage's text."""
        # NaN logits can put a span outside the text. Clamp it, so that calibration sees the NaN.
        max_index = len(self.offsets) - 1
        start, _ = self.offsets[min(max(first - self.text_start, 0), max_index)]
        _, end = self.offsets[min(max(last - self.text_start, 0), max_index)]
        return start, end


def best_spans(
    start: Tensor, end: Tensor, may_start: Tensor, may_end: Tensor, max_length: int, k: int
) -> Spans:
    """Find the k highest start[i] + end[j] with i ≤ j < i + ``max_length``.

    Args:
        start: (windows, T), the logits of a span's first token.
        end: (windows, T), the logits of its last token.
        may_start: bool (windows, T), the tokens that may come first.
        may_end: bool (windows, T), the tokens that may come last.
    """
    start = start.masked_fill(~may_start, -torch.inf)
    end = end.masked_fill(~may_end, -torch.inf)
    end = F.pad(end, (0, max_length - 1), value=-torch.inf)
    # Rank the starts by their best span. The k best spans all begin at the k best starts.
    best_end = F.max_pool1d(end[:, None], max_length, stride=1)[:, 0]
    firsts = (start + best_end).topk(min(k, start.shape[1]), sorted=False).indices
    # Each of those starts is paired with all of its max_length ends.
    lasts = (firsts[..., None] + torch.arange(max_length, device=firsts.device)).flatten(1)
    pair_scores = start.gather(1, firsts).repeat_interleave(max_length, 1) + end.gather(1, lasts)
    scores, pairs = pair_scores.topk(min(k, pair_scores.shape[1]))
    return Spans(scores, firsts.gather(1, pairs // max_length), lasts.gather(1, pairs))


class ExtractiveReader(nn.Module):
    """Turns questions and their retrieved passages into scored answers.

    A span scores its start logit plus its end logit, plus DPR's relevance logit, plus the passage's
    own ``relevance_score`` if it has one. Answers are whole words, taken from the passage's text. A
    long passage is read in overlapping windows.

    Args:
        model: transformers' ``DPRReader``, or any ``AutoModelForQuestionAnswering``.
        tokenizer: Its fast tokeniser.
        top_k: How many spans are kept from each passage.
        max_answer_length: The most tokens in an answer.
        max_length: The most tokens in a window; by default what the model allows, up to 512.
        batch_size: How many windows the model reads at once.

    An untrained model shows the form of the result. In use, load both with ``from_pretrained``.

    >>> import tokenizers, transformers
    >>> words = tokenizers.Tokenizer(tokenizers.models.WordLevel({"[UNK]": 0}, unk_token="[UNK]"))
    >>> words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    >>> tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words)
    >>> config = transformers.BertConfig(vocab_size=1, hidden_size=12, num_hidden_layers=1)
    >>> reader = crc.ExtractiveReader(transformers.BertForQuestionAnswering(config), tokenizer)
    >>> (answers,) = reader([("Where is it?", ["In Oslo"])])
    >>> sorted(answer.text for answer in answers)
    ['In', 'In Oslo', 'Oslo']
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
        if not max_length:
            positions = getattr(config, "max_position_embeddings", _DEFAULT_MAX_LENGTH)
            max_length = min(tokenizer.model_max_length, positions, _DEFAULT_MAX_LENGTH)
        self.model = model
        self.tokenizer = tokenizer
        self.top_k = top_k
        self.max_answer_length = max_answer_length
        self.max_length = max_length
        self.batch_size = batch_size
        self._is_dpr = config.model_type == "dpr"

    def forward(
        self, questions: Sequence[Any], passages: Sequence[Any] | None = None
    ) -> list[list[Answer]]:
        """Return each question's candidates, best first.

        Pass the questions and a list of passages for each, or one list of (question, passages)
        pairs or ``{"question", "passages"}`` records. A passage is a string, or a record with
        ``text`` and optionally ``title`` and ``relevance_score``.
        """
        question_texts, all_passages = _read_batch(questions, passages)
        windows: list[_Window] = []
        for i, passage in enumerate(all_passages):
            windows += self._split_into_windows(question_texts[passage.question_index], passage, i)
        span_scores = self._score_spans(windows, len(all_passages))

        answers: list[list[Answer]] = [[] for _ in question_texts]
        for passage, scores in zip(all_passages, span_scores, strict=True):
            best_first = sorted(scores.items(), key=lambda item: -item[1])
            for (start, end), score in best_first[: self.top_k]:
                answer = Answer(passage.text[start:end], score + passage.relevance)
                answers[passage.question_index].append(answer)
        return [sorted(candidates, key=lambda answer: -answer.score) for candidates in answers]

    def _split_into_windows(
        self, question: str, passage: _Passage, passage_index: int
    ) -> Iterator[_Window]:
        """Yield overlapping windows of the passage's text, each with the whole question."""
        encoding = self._encode_passage(question, passage)
        text_positions = encoding.text_positions
        n_text_tokens = len(text_positions)
        if not text_positions:
            return
        # The number of text tokens that fit beside the question, title and special tokens.
        room = self.max_length - (len(encoding.ids) - n_text_tokens)
        if room < min(n_text_tokens, self.max_answer_length):
            raise ValueError(
                f"The question {question!r:.80} leaves {room} of {self.max_length} tokens for its "
                "passage, too few for an answer. Shorten it, or lower max_answer_length."
            )
        # Entry i says whether a word ends before token i of the text, so there is one more entry.
        is_word_boundary = [True, *(a != b for a, b in pairwise(encoding.word_ids)), True]
        # Windows overlap by at least a whole answer, so every span lies inside one of them.
        overlap = max(self.max_answer_length, min(_WINDOW_OVERLAP, room // 2))
        stride = max(1, room - overlap)
        excess = max(n_text_tokens - room, 0)
        for start in range(0, excess + stride, stride):
            stop = min(start + room, n_text_tokens)
            positions = [
                *range(text_positions.start),
                *text_positions[start:stop],
                *range(text_positions.stop, len(encoding.ids)),
            ]
            yield _Window(
                passage_index=passage_index,
                ids=[encoding.ids[i] for i in positions],
                type_ids=[encoding.type_ids[i] for i in positions],
                text_start=text_positions.start,
                offsets=encoding.offsets[start:stop],
                starts_word=is_word_boundary[start:stop],
                ends_word=is_word_boundary[start + 1 : stop + 1],
            )

    def _encode_passage(self, question: str, passage: _Passage) -> _Encoding:
        if self._is_dpr:  # [CLS] question [SEP] title [SEP] text
            head = self._encode(question, passage.title)
            text = self._encode(passage.text, add_special_tokens=False)
            ids = head.ids + text.ids
            positions = range(len(head), len(ids))
            return _Encoding(
                ids=ids,
                type_ids=[0] * len(ids),
                text_positions=positions,
                offsets=text.offsets,
                word_ids=text.word_ids,
            )
        pair = self._encode(question, passage.text)
        # Sequence 0 is the question, and sequence 1 is the passage's text.
        in_text = [i for i, sequence in enumerate(pair.sequence_ids) if sequence == 1]
        positions = range(in_text[0], in_text[-1] + 1) if in_text else range(0)
        part = slice(positions.start, positions.stop)
        return _Encoding(
            ids=pair.ids,
            type_ids=pair.type_ids,
            text_positions=positions,
            offsets=pair.offsets[part],
            word_ids=pair.word_ids[part],
        )

    def _encode(self, text: str, pair: str | None = None, **options: Any) -> Any:
        # Use the backend directly, since DPR's tokeniser overrides __call__ and gives no offsets.
        backend = self.tokenizer.backend_tokenizer
        backend.no_truncation()
        backend.no_padding()
        return backend.encode(text, pair, **options)

    def _score_spans(
        self, windows: list[_Window], n_passages: int
    ) -> list[dict[_Characters, float]]:
        """Return, for each passage, the scores of the best spans of all its windows."""
        span_scores: list[dict[_Characters, float]] = [{} for _ in range(n_passages)]
        for i in range(0, len(windows), self.batch_size):
            batch = windows[i : i + self.batch_size]
            spans = self._run_model(batch)
            rows = zip(
                spans.scores.tolist(), spans.first.tolist(), spans.last.tolist(), strict=True
            )
            for window, row in zip(batch, rows, strict=True):
                scores = span_scores[window.passage_index]
                for score, first, last in zip(*row, strict=True):
                    if score == -torch.inf:
                        continue
                    span = window.characters(first, last)
                    # Keep the larger of two windows' scores. Unlike <=, "not >" stores a NaN too.
                    if not scores.get(span, -torch.inf) > score:
                        scores[span] = score
        return span_scores

    @torch.no_grad()
    def _run_model(self, windows: list[_Window]) -> Spans:
        width = max(len(window.ids) for window in windows)
        device = device_of(self.model)

        def pad(rows: list[list[Any]], fill: Any) -> Tensor:
            return torch.tensor([row + [fill] * (width - len(row)) for row in rows], device=device)

        inputs = {
            "input_ids": pad([w.ids for w in windows], self.tokenizer.pad_token_id or 0),
            "attention_mask": pad([[1] * len(w.ids) for w in windows], 0),
        }
        # DPR's reader takes no token types, and models such as RoBERTa have only one type.
        if not self._is_dpr and getattr(self.model.config, "type_vocab_size", 1) > 1:
            inputs["token_type_ids"] = pad([w.type_ids for w in windows], 0)
        with eval_mode([self.model]):
            output = self.model(**inputs)
        spans = best_spans(
            output.start_logits.float(),
            output.end_logits.float(),
            may_start=pad([[False] * w.text_start + w.starts_word for w in windows], False),
            may_end=pad([[False] * w.text_start + w.ends_word for w in windows], False),
            max_length=self.max_answer_length,
            k=self.top_k,
        )
        if self._is_dpr:
            return spans._replace(scores=spans.scores + output.relevance_logits.float()[:, None])
        return spans


def _read_batch(questions: Sequence[Any], passages: Any) -> tuple[list[str], list[_Passage]]:
    """Return the questions' texts, and every question's passages in one flat list."""
    if passages is None:
        questions, passages = _unzip_examples(questions)
    if isinstance(questions, str) or len(questions) != len(passages):
        raise ValueError("Pass a list of questions, and as many lists of passages.")
    all_passages = []
    for i, retrieved in enumerate(passages):
        if isinstance(retrieved, str | Mapping):  # a single passage in the place of a list
            all_passages.append(_read_passage(retrieved, i))
        else:
            all_passages += [_read_passage(passage, i) for passage in retrieved]
    return list(questions), all_passages


def _unzip_examples(examples: Sequence[Any]) -> tuple[list[str], list[Any]]:
    """Split (question, passages) pairs, or records with those keys, into two lists."""
    questions, passages = [], []
    for example in examples:
        if not is_question(example):
            raise ValueError(
                "Give each question as (question, list of passages). A DataLoader's default "
                "collation scrambles these: pass collate_fn=lambda rows: tuple(zip(*rows))."
            )
        is_record = isinstance(example, Mapping)
        questions.append(example["question"] if is_record else example[0])
        passages.append(example["passages"] if is_record else example[1])
    return questions, passages


def _read_passage(passage: Any, question_index: int) -> _Passage:
    record = passage if isinstance(passage, Mapping) else {"text": passage}
    if not isinstance(record.get("text"), str):
        raise ValueError(f'A passage must be a string or have "text"; got {passage!r:.80}.')
    relevance = float(record.get("relevance_score", 0))
    return _Passage(question_index, record.get("title") or "", record["text"], relevance)
