"""Single examples as HTML. Every piece of a user's text is escaped here."""

import base64
import io
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import numpy as np
import torch
from PIL import Image

from ..losses.answers import gold_texts, token_f1
from ..losses.false_negative import resample
from ..tensors import as_tensor
from .trials import Example

_SHOWN = 12
# Indexed by 2 · true + predicted: neither, false positive, miss, hit.
_COLOURS = np.array([[16, 16, 20], [52, 110, 235], [228, 46, 46], [255, 255, 255]], np.uint8)


def mask_picture(example: Example, predictor: Any) -> Image.Image:
    """Hits white, false positives blue, misses red. Of a volume, the slice with the most truth."""
    truth, predicted = as_tensor(example.target, "labels").cpu(), example.prediction[0].cpu()
    void = torch.zeros_like(truth, dtype=torch.bool)
    if predictor.ignore_index is not None:
        void = truth.double() == predictor.ignore_index
    if predictor.multiclass:
        # A pixel is a hit where its set holds the true class, and blue where it holds others too.
        shape = truth.shape[1 - predicted.ndim :]
        truth, void, predicted = (
            truth.reshape(shape),
            void.reshape(shape),
            resample(predicted, shape),
        )
        found = predicted.gather(0, truth.long().clamp(0, len(predicted) - 1)[None])[0]
        kinds = torch.where(found, torch.where(predicted.sum(0) > 1, 1, 3), 2)
    else:
        predicted = resample(predicted, truth.shape[-min(truth.ndim, predicted.ndim) :])
        kinds = 2 * (truth != 0) + predicted.reshape(truth.shape)
    slices = kinds.masked_fill(void, 0).reshape(-1, *kinds.shape[-2:])
    image = Image.fromarray(_COLOURS[slices[(slices >= 2).sum((1, 2)).argmax()].numpy()])
    scale = 320 / max(image.size)
    size = (max(1, round(image.width * scale)), max(1, round(image.height * scale)))
    return image.resize(size, Image.Resampling.NEAREST)


def embedded(png: bytes, description: str) -> str:
    data = base64.b64encode(png).decode()
    return f'<img src="data:image/png;base64,{data}" alt="{escape(description)}">'


def render(
    examples: Sequence[Example],
    predictor: Any,
    names: Sequence[str] | None,
    class_names: Sequence[str] | None,
) -> str:
    """A legend and one card for each example; nothing for a task of a user's own."""
    if predictor.task not in _TASKS:
        return ""
    body, legend = _TASKS[predictor.task]
    if getattr(predictor, "multiclass", False):
        legend = "White: the true class alone. Blue: with other classes. Red: missed."
    cards = []
    for example in examples:
        name = str(example.index) if names is None else str(names[example.index])
        title = escape(f"Example {name}" if name.isdecimal() else name)
        cards.append(
            f'<article><h3>{title}</h3><p class="loss">loss {example.loss:.3f}</p>'
            f"{body(example, predictor, class_names)}</article>"
        )
    return (
        f"<h2>Examples, worst first</h2><p>At the median threshold. {legend}</p>"
        f'<div class="cards">{"".join(cards)}</div>'
    )


def _chips(items: Sequence[tuple[str, str]]) -> str:
    """(style, text) pairs."""
    more = f"<li>and {len(items) - _SHOWN} more</li>" if len(items) > _SHOWN else ""
    chips = "".join(f'<li class="{style}">{escape(text)}</li>' for style, text in items[:_SHOWN])
    return f'<ul class="chips">{chips or "<li>(empty)</li>"}{more}</ul>'


def _masks(example: Example, predictor: Any, _: Any) -> str:
    stream = io.BytesIO()
    mask_picture(example, predictor).save(stream, "PNG")
    return embedded(stream.getvalue(), "The predicted mask against the true one")


def _labels(example: Example, predictor: Any, class_names: Sequence[str] | None) -> str:
    kinds = {(True, False): "miss", (True, True): "hit", (False, True): "extra"}
    pairs = zip(
        as_tensor(example.target, "labels").tolist(), example.prediction[0].tolist(), strict=True
    )
    found = [None if t == predictor.ignore_index else kinds.get((t != 0, p)) for t, p in pairs]
    return _chips(
        [
            (style, f"class {k}" if class_names is None else class_names[k])
            for style in kinds.values()
            for k, kind in enumerate(found)
            if kind == style
        ]
    )


def _node(example: Example, predictor: Any, _: Any) -> str:
    tree, node, label = (
        predictor.hierarchy,
        int(example.prediction.node[0]),
        int(as_tensor(example.target, "labels")),
    )
    right = set(tree.path(label))

    def short(node: int) -> str:
        return escape(tree.name(node).partition(",")[0])

    path = " › ".join(
        f'<span class="{"hit" if step in right else "miss"}">{short(step)}</span>'
        for step in tree.path(node)
    )
    size = int(example.prediction.leaves.sum())
    return (
        f"<p>Predicted: <b>{short(node)}</b> ({size} {'class' if size == 1 else 'classes'})<br>"
        f'True: <b>{short(label)}</b></p><p class="path">{path}</p>'
    )


def _answers(example: Example, predictor: Any, _: Any) -> str:
    gold, chips = gold_texts(example.target), []
    for answer in example.prediction[0]:
        f1 = token_f1(answer.text, gold, tokenize=predictor.tokenize)
        style = "right" if f1 == 1 else "extra" if f1 else "wrong"
        chips.append((style, f"{answer.text} (F1 {f1:.2f})"))
    return f"<p>Gold: <b>{escape(' | '.join(gold))}</b></p>{_chips(chips)}"


_TASKS: dict[str, tuple[Callable[[Example, Any, Any], str], str]] = {
    "segmentation": (_masks, "Hits are white, false positives blue and misses red."),
    "multilabel": (_labels, "Hits are black, false positives blue, and misses red and struck out."),
    "hierarchical": (_node, "On the path to the node, steps that miss the true class are red."),
    "qa": (_answers, "Right answers are green, partly right ones blue and wrong ones grey."),
}
