"""Spans of text, such as names to redact, each of which is found only if all of it is kept."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration.checks import by_interface
from ..calibration.curve import Losses
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..predictors.data import Fields
from ..predictors.model import Call, Model
from ..predictors.task import Baseline, Layout, Select
from ..tensors import Array
from .candidates import ListPredictor, pad_rows, threshold_of_each
from .false_negative import misses_of_all_classes
from .pictures.text import spans_html
from .span_lists import Span, TextSpans, read_spans, read_true_spans


class SpanPredictor(ListPredictor):
    """Keeps spans of a text, so that on average at most the share α of its true spans are missed.

    The model is a scorer, such as a :class:`TextTagger`. It takes a list of texts, and gives each a
    list of spans, which may overlap. A span is ``(start, end, score)``, or a dict or an object with
    those three names. Targets are each text's true ``(start, end)``, in the same forms. Offsets are
    those of ``text[start:end]``. ``forward`` returns each text's kept spans in the scorer's order.

    A true span is found if each of its characters, white space aside, lies in a kept span. With no
    model, give each example as ``{"text": …, "spans": […]}``, since only the text shows where its
    white space is. A text with no true span has no loss.

    Args:
        grid: ``None`` for the exact threshold. A number of thresholds, evenly spaced from 1 to 0,
            or ascending λ, where a span is kept if its score is at least −λ.

    For the other arguments, see :class:`Predictor`.

    >>> scorer = lambda texts: [[(0, 4, 0.1), (5, 9, 0.9), (10, 13, 0.4)] for _ in texts]
    >>> predictor = SpanPredictor(scorer, alpha=0.1)
    >>> _ = predictor.calibrate([(["Then Anna Lee"] * 20, [[(5, 13)]] * 20)])
    >>> predictor(["Then Anna Lee"])
    [[Span(start=5, end=9, score=0.9), Span(start=10, end=13, score=0.4)]]
    """

    task = "spans"
    loss_name = "the share of a text's true spans that are not wholly kept"
    size_unit = "spans"
    truth_name = "true spans"
    legend = (
        "Kept text has a background: green within a true span, and blue outside. What is left of "
        "a true span is red and underlined."
    )
    score_unit = "score"

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: float = 0.1,
        grid: int | Array | None = None,
        select: Select = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
    ) -> None:
        super().__init__(
            model,
            alpha=alpha,
            grid=np.linspace(-1, 0, int(grid)) if isinstance(grid, Integral) else grid,
            select=select,
            guarantee=guarantee,
            modules=modules,
            fields=fields,
        )

    # From outputs to losses and sets.

    def scores(self, outputs: Sequence[Any]) -> list[TextSpans]:
        return [read_spans(spans) for spans in outputs]

    def steps(self, scores: list[TextSpans], targets: Sequence[Any]) -> Steps:
        """Return each text's loss, which is the share of its true spans that are not found.

        Each true span is one step, at the highest threshold that keeps all of it. One that the
        scorer's spans never cover is missed at every threshold, and adds to the floor of the loss.
        """
        rows = []
        n_true = []
        for i, (spans, target) in enumerate(zip(scores, targets, strict=True)):
            candidates = np.array(spans, np.float64).reshape(-1, 3)
            if np.isnan(candidates).any():
                raise ValueError("A span's score is NaN, so the model or the file is broken.")
            true_spans = read_true_spans(target, spans.text, f"example {i} of the batch")
            found_at = [_found_at(start, end, candidates, spans.text) for start, end in true_spans]
            rows.append([score for score in found_at if score is not None])
            n_true.append(len(true_spans))
        step_scores, is_step = pad_rows(rows)
        total = step_scores.new_tensor(n_true)
        never_found = total - is_step.sum(1)
        return Steps(step_scores, is_step, total=total, floor=never_found / total.clamp_min(1))

    def sets(self, scores: list[TextSpans], threshold: Tensor) -> list[TextSpans]:
        # A span whose score is NaN is kept, so that a broken model does not reveal a name.
        return [
            TextSpans([span for span in spans if not span.score < lowest], spans.text)
            for spans, lowest in zip(scores, threshold_of_each(threshold, len(scores)), strict=True)
        ]

    def misses(
        self, scores: Any, targets: Any, steps: Steps, threshold: Tensor
    ) -> tuple[Tensor, Tensor]:
        return misses_of_all_classes(steps, threshold)

    def size_steps(self, scores: list[TextSpans]) -> Steps:
        return Steps(*pad_rows([[span.score for span in spans] for spans in scores]), total=1)

    def served_steps(self, sets: Any, scores: list[TextSpans], layout: Layout) -> Losses:
        if len(sets) != len(scores):
            raise ValueError(f"There are {len(sets)} sets for {len(scores)} examples.")
        served = [read_spans(kept, spans.text) for kept, spans in zip(sets, scores, strict=True)]
        return super().served_steps(served, scores, layout)

    # Reading a batch.

    def is_example(self, item: Any) -> bool:
        return isinstance(item, str)

    def _add_from_inputs(self, outputs: list[Any], calls: list[Call]) -> list[Any]:
        """Give each list of spans the text that the scorer read."""
        for call in calls:
            for argument in (*call.args, *call.kwargs.values()):
                texts = _as_texts(argument)
                if texts is not None and len(texts) == len(outputs):
                    return [read_spans(*pair) for pair in zip(outputs, texts, strict=True)]
        return outputs

    # Warnings and reports.

    def sums(self, scores: list[TextSpans], targets: Sequence[Any]) -> dict[str, Tensor]:
        """Count the texts that are unknown, and in which a true span is covered only in parts."""
        n_with_gaps = sum(
            _has_true_span_with_gap(spans, target)
            for spans, target in zip(scores, targets, strict=True)
            if spans.text is None
        )
        return {"_n_with_gaps": torch.tensor(n_with_gaps)}

    def doubt(self, facts: dict[str, Any]) -> str | None:
        if not facts.get("_n_with_gaps"):
            return None
        how = by_interface(
            python='Pass the texts as inputs=, or each example as {"text": …, "spans": […]}.',
            command_line='Write each example as {"text": …, "spans": […]} in either file.',
        )
        return (
            f"In {facts['_n_with_gaps']} examples, the scored spans leave a gap in a true span. "
            f"With no text to show that it is white space, that counts as a miss. {how}"
        )

    def why_floor(self, floor: float) -> str:
        return (
            f"On average, {floor:.1%} of a text's true spans are not covered by the scorer's spans "
            "at any score. Lower its own threshold, or use one that scores every word."
        )

    def baseline(self) -> Baseline:
        return Baseline("the usual cut-off of 0.5", threshold=0.5)

    def picture(self, sets: list[TextSpans], target: Any, class_names: Sequence[str] | None) -> str:
        (kept,) = sets
        true_spans = read_true_spans(target, kept.text, "the example")
        return spans_html(kept.text, [(span.start, span.end) for span in kept], true_spans)


def _found_at(start: int, end: int, candidates: np.ndarray, text: str | None) -> float | None:
    """Return the highest threshold that keeps all of a true span, or None if none does.

    Args:
        candidates: (spans, 3), the start, end and score of each of the scorer's spans.
    """
    overlapping = candidates[(candidates[:, 0] < end) & (candidates[:, 1] > start)]
    starts, ends, scores = overlapping.T
    # Between two neighbouring boundaries, all characters lie in the same spans.
    boundaries = np.unique(np.concatenate([starts, ends, [start, end]]).clip(start, end))
    threshold = np.inf
    for left, right in pairwise(boundaries.astype(np.int64).tolist()):
        if text is not None and text[left:right].isspace():
            continue
        covering_scores = scores[(starts <= left) & (ends >= right)]
        if not len(covering_scores):
            return None
        threshold = min(threshold, float(covering_scores.max()))
    return threshold


def _has_true_span_with_gap(spans: Sequence[Span], target: Any) -> bool:
    """Say whether some true span is never found, though both of its ends are covered."""
    candidates = np.array(spans, np.float64).reshape(-1, 3)
    for start, end in read_true_spans(target, None, "an example"):
        whole, first, last = (
            _found_at(left, right, candidates, None)
            for left, right in ((start, end), (start, start + 1), (end - 1, end))
        )
        if whole is None and first is not None and last is not None:
            return True
    return False


def _as_texts(argument: Any) -> Sequence[str] | None:
    """Return the texts of one of the scorer's arguments, if that is what it holds."""
    if isinstance(argument, Mapping):
        argument = argument.get("text", argument.get("texts"))
    if isinstance(argument, str) or not hasattr(argument, "__len__") or torch.is_tensor(argument):
        return None
    texts = list(argument)
    return texts if all(isinstance(text, str) for text in texts) else None
