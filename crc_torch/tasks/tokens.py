"""The tokens of a text that are not background, such as the names to redact."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..calibration.alignment import Glimpse
from ..calibration.cpu_kernels import finite
from ..calibration.curve import Losses
from ..calibration.grid import LOGIT
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..predictors.base import Predictor
from ..predictors.data import Fields
from ..predictors.model import Model
from ..predictors.task import HALF, Baseline, Layout, Select, class_indices, sets_as_scores
from ..tensors import Array, Shape, as_tensor, move
from ..transforms import TOP_ONLY, Custom
from .false_negative import not_void

_GLIMPSE = 64  # the first tokens of a text, on which alignment is checked
_SHOWN = 200


class Tags(NamedTuple):
    tagged: Tensor  # (n, T): 1 − P(background)
    classes: int


class TokenPredictor(Predictor):
    """The tokens with 1 − P(background) ≥ 1 − λ̂, which miss at most the share α of a text's tagged.

    Outputs are (N, T, C), or (N, T) for one binary logit, and T may differ between batches. Targets
    are (N, T) class indices. ``forward`` returns bool (N, T), which is false wherever the inputs
    have an ``attention_mask`` of 0.

    Args:
        background: The class that is nothing to find, which taggers call O.
        ignore_index: The label of tokens that count for nothing, such as padding and the later
            pieces of a word.
        transform: A ``Custom`` one, which gets the probabilities as (N, C, T).

    For the other arguments, see :class:`Predictor`.

    >>> logits, tags = torch.tensor([[[3.0, 0.0], [0.0, 1.0]]] * 10), torch.tensor([[0, 1]] * 10)
    >>> predictor = TokenPredictor(alpha=0.1)
    >>> _ = predictor.calibrate([(logits, tags)])
    >>> predictor(logits[:1])
    tensor([[False,  True]])
    """

    task = "tokens"
    loss_name = "the share of a text's tagged tokens missed"
    size_unit = "tokens"
    legend = "Hits are green, false positives blue, and misses red."
    score_unit = "probability"
    target_axes = 2

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: float = 0.1,
        from_logits: bool = True,
        grid: int | Array | None = None,
        select: Select = None,
        transform: Custom | None = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
        check_alignment: bool = True,
        background: int = 0,
        ignore_index: int | None = -100,
    ) -> None:
        if isinstance(background, str) or background < 0 or background == ignore_index:
            raise ValueError(
                f"background must be the index of a class that is not ignored; got {background!r}."
            )
        if transform is not None and not isinstance(transform, Custom):
            raise ValueError(
                "A batch's padding would change a transform of its texts: use a Custom one."
            )
        self.background = int(background)
        self.ignore_index = None if ignore_index is None else int(ignore_index)
        super().__init__(
            model,
            alpha=alpha,
            from_logits=from_logits,
            grid=grid,
            select=select,
            transform=transform,
            guarantee=guarantee,
            modules=modules,
            fields=fields,
            check_alignment=check_alignment,
        )

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """bool (N, T): the tokens that are kept."""
        sets: Tensor = super().forward(*args, **kwargs)
        given = args[0] if len(args) == 1 and isinstance(args[0], Mapping) else kwargs
        if given.get("attention_mask") is None:
            return sets
        real = as_tensor(given["attention_mask"], "attention_mask")
        return sets & (move(real, sets.device) != 0) if real.shape == sets.shape else sets

    def scores(self, outputs: Tensor) -> Tags:
        if outputs.shape[2] == 1:
            p = LOGIT.probabilities(outputs) if self.from_logits else outputs
            p = torch.cat([1 - p, p], 2)
        else:
            p = finite(outputs).contiguous().softmax(2) if self.from_logits else outputs
        k, p = self.background, self.transformed(p.mT).mT
        # A running sum keeps the resolution that 1 − P would lose, and adds in one order.
        tagged = torch.cat([p[..., :k], p[..., k + 1 :]], 2).cumsum(2)[..., -1]
        return Tags(tagged.clamp(max=1), p.shape[2])

    def steps(self, scores: Tags, targets: Tensor) -> Steps:
        counted = not_void(targets, self.ignore_index).expand_as(targets)
        _, faults = class_indices(targets, scores.classes, counted)
        return Steps(
            scores.tagged, counted & (targets != self.background), candidates=counted, faults=faults
        )

    def sets(self, scores: Tags, threshold: Tensor) -> Tensor:
        return super().sets(scores.tagged, threshold)

    def size_steps(self, scores: Tags) -> Losses:
        return super().size_steps(scores.tagged)

    def labelled_size_steps(self, scores: Tags, targets: Tensor) -> Steps:
        return Steps(
            scores.tagged, not_void(targets, self.ignore_index).expand_as(targets), total=1
        )

    def served_steps(self, sets: Any, scores: Tags, layout: Layout) -> Steps:
        return self.steps(
            scores._replace(tagged=sets_as_scores(sets, scores.tagged)), layout.targets
        ).cut(HALF)

    def true_sizes(self, scores: Tags, targets: Tensor) -> Tensor:
        return self.steps(scores, targets).mask.sum(1)

    def misses(
        self, scores: Tags, targets: Tensor, steps: Steps, threshold: Tensor
    ) -> tuple[Tensor, Tensor]:
        missed = steps.mask & ~steps.inside(threshold)
        return _by_class(missed, targets, scores.classes), _by_class(
            steps.mask, targets, scores.classes
        )

    def sums(self, scores: Tags, targets: Tensor) -> dict[str, Tensor]:
        counted = not_void(targets, self.ignore_index).expand_as(targets)
        return {"class_tokens": _by_class(counted, targets, scores.classes).sum(0)}

    def doubt(self, facts: dict[str, Any]) -> str | None:
        counts = facts.get("class_tokens", [0])
        most = counts.index(max(counts))
        if most == self.background or counts[most] <= 0.6 * sum(counts):
            return None
        return (
            f"Class {most} holds {counts[most] / sum(counts):.0%} of the labelled tokens, and "
            "counts as something to find. If it is O, or the label of padding, pass "
            f"background={most} or give those tokens the label of ignore_index."
        )

    def glimpse(self, outputs: Tensor, targets: Tensor, rows: np.ndarray) -> Glimpse:
        at = move(torch.from_numpy(rows), outputs.device)
        steps = self.steps(self.scores(outputs[at, :_GLIMPSE]), targets[at, :_GLIMPSE])
        assert steps.candidates is not None
        scores, more = (
            steps.scores.where(steps.candidates, torch.nan),
            (0, _GLIMPSE - steps.mask.shape[1]),
        )
        return Glimpse(
            F.pad(scores, more, value=torch.nan)[:, None], F.pad(steps.mask, more)[:, None]
        )

    def read_layout(
        self,
        outputs: Tensor,
        targets: Tensor | None,
        frame: Shape | None,
        known: dict[str, Any] | None,
    ) -> Layout:
        shape = tuple(outputs.shape)
        if len(shape) not in (2, 3) or (targets is not None and targets.shape != shape[:2]):
            labels = "" if targets is None else f" and labels of shape {tuple(targets.shape)}"
            raise ValueError(
                "Token scores must be (N, T, classes) or (N, T), and labels (N, T); got "
                f"{shape}{labels}. Each token needs a label: give special tokens and later pieces "
                "of a word -100."
            )
        outputs = outputs if len(shape) == 3 else outputs[..., None]
        if self.background >= (classes := outputs.shape[2]):
            raise ValueError(f"background={self.background} is not one of the {classes} classes.")
        return Layout(outputs, targets, classes=max(2, classes))

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"background": self.background}

    def remarks(self) -> dict[str, Any]:
        return {"ignore_index": self.ignore_index}

    def baseline(self) -> Baseline:
        return Baseline("the top tag alone", 0.5, TOP_ONLY)

    def picture(
        self, sets: Tensor, target: Tensor, class_names: object, image: Sequence[str] | None = None
    ) -> str:
        """``image`` holds the tokens' words. Without it, each token is a square."""
        kinds = {(True, True): "right", (True, False): "miss", (False, True): "extra"}
        found = [
            (
                kinds.get((tag != self.background, kept), "wrong"),
                "■" if image is None else str(image[t]),
            )
            for t, (tag, kept) in enumerate(zip(target.tolist(), sets[0].tolist(), strict=True))
            if tag != self.ignore_index
        ]
        words = (f'<span class="{kind}">{escape(word)}</span>' for kind, word in found[:_SHOWN])
        return f"<p>{' '.join(words)}{' …' * (len(found) > _SHOWN)}</p>"


def _by_class(marked: Tensor, targets: Tensor, classes: int) -> Tensor:
    """(n, classes): how many of the ``marked`` tokens have each label."""
    counts = torch.zeros(len(targets), classes, dtype=torch.long, device=targets.device)
    return counts.scatter_add_(1, targets.long().clamp(0, classes - 1), marked.long())
