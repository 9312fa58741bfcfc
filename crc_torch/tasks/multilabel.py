"""Multilabel classification, with control of the false-negative rate (Section 3.2)."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration.alignment import Glimpse
from ..calibration.checks import option
from ..calibration.curve import Sizes
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..predictors.base import Predictor
from ..predictors.data import Fields
from ..predictors.model import Model
from ..predictors.task import Alpha, Layout, Select
from ..tensors import Array, Shape, move
from ..transforms import Transform
from .false_negative import binary_steps, misses_by_class, not_void
from .pictures.text import labels_html

# Label smoothing moves 0 and 1 by no more than this. A value nearer to ½ is a soft label.
_MOST_SMOOTHING = 0.25


class MultilabelPredictor(Predictor):
    """Predicts sets of labels that miss, on average, at most the share α of the true ones.

    A set holds the labels of probability ≥ 1 − λ̂. Outputs and binary targets are (N, K), or (N,)
    for one label, and ``forward`` returns bools of that shape. Targets may be smoothed, with one
    value up to 0.25 for an example's absent labels and one from 0.75 for its present ones.

    Args:
        per_class: Give each label its own threshold and guarantee.
        ignore_index: The target of a label that is unknown.

    For the other arguments, see :class:`Predictor`.

    >>> logits, truth = torch.tensor([[2.0, -1.0, -3.0]] * 10), torch.tensor([[1, 1, 0]] * 10)
    >>> predictor = crc.MultilabelPredictor(alpha=0.1)
    >>> _ = predictor.calibrate([(logits, truth)])
    >>> predictor(logits[:1])
    tensor([[ True,  True, False]])
    """

    task = "multilabel"
    loss_name = "the share of true labels missed"
    size_unit = "labels"
    truth_name = "true labels"
    pointwise = True
    legend = "Hits are black, false positives blue, and misses red and struck out."

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: Alpha = 0.1,
        from_logits: bool = True,
        grid: int | Array | None = None,
        select: Select = None,
        transform: Transform | None = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
        check_alignment: bool = True,
        class_names: Sequence[str] | None = None,
        per_class: bool = False,
        ignore_index: int | None = None,
    ) -> None:
        self.per_class = bool(per_class)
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
            class_names=class_names,
        )

    def steps(self, scores: Tensor, targets: Tensor) -> Steps:
        """Return each example's loss, which is the share of its true labels that the set misses.

        Each true label is one step, at its score. Both arguments are (n, K).
        """
        if _may_be_smoothed(targets):
            return _smoothed_steps(scores, targets, self.ignore_index, per_class=self.per_class)
        return binary_steps(scores, targets, self.ignore_index, per_class=self.per_class)

    def labelled_size_steps(self, scores: Tensor, targets: Tensor) -> Sizes:
        """Count the labels in each set, apart from those whose target is unknown."""
        if self.ignore_index is None:
            return self.size_steps(scores)
        shape = (*scores.shape, 1) if self.per_class else scores.shape
        is_known = not_void(targets, self.ignore_index).expand_as(scores)
        return Steps(scores.reshape(shape), is_known.reshape(shape), total=1)

    def true_sizes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return binary_steps(scores, _hard(targets), self.ignore_index).mask.sum(1)

    def misses(
        self, scores: Tensor, targets: Tensor, steps: Steps, threshold: Tensor
    ) -> tuple[Tensor, Tensor]:
        return misses_by_class(steps, threshold, scores.shape[1])

    def glimpse(self, outputs: Tensor, targets: Tensor, rows: np.ndarray) -> Glimpse:
        index = move(torch.from_numpy(rows), outputs.device)
        return Glimpse(outputs[index], _hard(targets[index]), void=self.ignore_index)

    def read_layout(
        self,
        outputs: Tensor,
        targets: Tensor | None,
        frame: Shape | None,
        known: dict[str, Any] | None,
    ) -> Layout:
        """Bring outputs and targets to (N, K), where a single label has K = 1."""
        if outputs.ndim > 2:
            raise ValueError(
                f"Multilabel scores must have shape (N, K) or (N,); got {tuple(outputs.shape)}."
            )
        if targets is not None and targets.ndim == 1 and outputs.shape[1:] in ((), (1,)):
            targets = targets[:, None]
        if outputs.ndim == 1:
            return _OneLabelLayout(outputs[:, None], targets, classes=1)
        return Layout(outputs, targets, classes=outputs.shape[1])

    def remarks(self) -> dict[str, Any]:
        return {"ignore_index": self.ignore_index}

    def picture(self, sets: Tensor, target: Tensor, class_names: Sequence[str] | None) -> str:
        return labels_html(sets[0], _hard(target), class_names, self.ignore_index)


def _may_be_smoothed(targets: Tensor) -> bool:
    if not targets.is_floating_point() or targets.ndim != 2 or not targets.numel():
        return False
    # Only the CPU can look at the values without a sync.
    return not (targets.is_cpu and torch.equal(targets, targets.round()))


def _hard(targets: Tensor) -> Tensor:
    return targets.round() if targets.is_floating_point() else targets


def _smoothed_steps(
    scores: Tensor, targets: Tensor, ignore_index: int | None, *, per_class: bool
) -> Steps:
    """Return :func:`binary_steps` for float (n, K) targets, and flag soft labels among them.

    An example's absent labels must share one value near 0, and its present ones one near 1. Each
    example is judged alone, so that the batches do not matter.
    """
    is_true = targets >= 1 - _MOST_SMOOTHING
    if ignore_index is None:
        low, high = targets.aminmax(dim=1, keepdim=True)
    else:
        is_known = not_void(targets, ignore_index)
        is_true = is_true & is_known
        low = targets.where(is_known, 1).amin(1, keepdim=True)
        high = targets.where(is_true, 0).amax(1, keepdim=True)
    present = high.where(high == 255, high.clamp_max(1))
    is_soft = targets != present.where(is_true, low.clamp(0, _MOST_SMOOTHING))

    steps = binary_steps(scores, is_true, None, per_class=per_class)
    if ignore_index is not None:
        is_soft = is_soft & is_known
        steps = replace(steps, candidates=is_known.reshape(steps.mask.shape))
    message = (
        "Labels must be bool, 0/1 or 0/255, or smoothed to two values, but an example holds "
        "others. Make soft labels hard, as in targets >= 0.5, and pass a void label as "
        f"{option('ignore_index')}."
    )
    return replace(steps, faults={message: is_soft.any()})


class _OneLabelLayout(Layout):
    """Outputs of shape (N,), which are scored as (N, 1) and get sets of shape (N,) back."""

    def restore(self, sets: Tensor) -> Tensor:
        return sets[:, 0]

    def arrange(self, sets: Tensor) -> Tensor:
        return sets[:, None]
