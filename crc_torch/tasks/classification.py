"""Sets of classes that cover the true one: split conformal prediction (Section 2.3)."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration.alignment import Glimpse
from ..calibration.cpu_kernels import finite
from ..calibration.grid import LOGIT
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..predictors.base import Predictor
from ..predictors.data import Fields
from ..predictors.model import Model
from ..predictors.task import (
    Alpha,
    Baseline,
    Layout,
    Select,
    class_indices,
    distribution_faults,
    score_faults,
)
from ..tensors import Array, Shape, move
from ..transforms import TOP_ONLY, Transform
from .pictures.text import classes_html

# The CPU's softmax is much faster on slices that stay in its cache. Layout.width, an example's
# working memory, is overstated by this factor so that a batch is scored in smaller slices.
_CPU_WIDTH_FACTOR = 8


class ClassificationPredictor(Predictor):
    """Predicts sets of classes that hold the true one with probability at least 1 − α.

    A set holds the classes of probability ≥ 1 − λ̂. Outputs are (N, K), or (N,) for one binary logit
    or probability of class 1. Targets are (N,) class indices, and ``forward`` returns bool (N, K),
    with K = 2 for a binary model.

    Args:
        per_class: Give each class its own threshold, so that each is covered in its own examples.

    For the other arguments, see :class:`Predictor`.

    >>> logits, labels = torch.tensor([[2.0, 0.0, -2.0]] * 10), torch.tensor([0] * 8 + [1] * 2)
    >>> predictor = ClassificationPredictor(alpha=0.1)
    >>> _ = predictor.calibrate([(logits, labels)])
    >>> predictor(logits[:1])
    tensor([[ True,  True, False]])
    """

    task = "classification"
    loss_name = "the share of sets that miss the true class"
    size_unit = "classes"
    legend = "The true class is green, or red and struck out where it is missed."
    score_unit = "probability"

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
    ) -> None:
        self.per_class = bool(per_class)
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

    def scores(self, outputs: Tensor) -> Tensor:
        """Return the (n, K) class probabilities, transformed. One binary output gives K = 2."""
        if outputs.shape[1] > 1:
            probabilities = finite(outputs).softmax(1) if self.from_logits else outputs
        elif self.from_logits:
            probabilities = LOGIT.probabilities(torch.cat([-outputs, outputs], 1))
        else:
            probabilities = torch.cat([1 - outputs, outputs], 1)
        return self.transformed(probabilities)

    def steps(self, scores: Tensor, targets: Tensor) -> Steps:
        """Return each example's loss, which is 1 if its set misses the true class and else 0.

        The only step is at the score of the true class. With ``per_class``, an example has a loss
        in its true class alone. Targets are (n, 1).
        """
        n_classes = scores.shape[1]
        labels, faults = class_indices(targets, n_classes)
        if self.per_class:
            return Steps(scores[..., None], _one_hot(labels, n_classes)[..., None], faults=faults)
        true_class_scores = scores.gather(1, labels)
        is_step = torch.ones_like(true_class_scores, dtype=torch.bool)
        return Steps(true_class_scores, is_step, faults=faults)

    def true_sizes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return torch.ones(len(targets))

    def misses(
        self, scores: Tensor, targets: Tensor, steps: Steps, threshold: Tensor
    ) -> tuple[Tensor, Tensor]:
        is_true = _one_hot(targets, scores.shape[1])
        if threshold.ndim:
            threshold = move(threshold.to(scores.dtype), scores.device)
        return is_true & ~self.sets(scores, threshold), is_true

    def glimpse(self, outputs: Tensor, targets: Tensor, rows: np.ndarray) -> Glimpse:
        index = move(torch.from_numpy(rows), outputs.device)
        return Glimpse(self.scores(outputs[index]), targets[index])

    def read_layout(
        self,
        outputs: Tensor,
        targets: Tensor | None,
        frame: Shape | None,
        known: dict[str, Any] | None,
    ) -> Layout:
        """Bring the outputs to (N, K), or (N, 1) for a binary model, and the targets to (N, 1)."""
        if outputs.ndim > 2 or outputs.shape[1:] == (0,):
            raise ValueError(
                f"Class scores must have shape (N, K) or (N,); got {tuple(outputs.shape)}."
            )
        if targets is not None and targets.shape[1:] not in ((), (1,)):
            raise ValueError(
                f"Labels must be class indices of shape (N,); got {tuple(targets.shape)}. Take the "
                "argmax of one-hot labels, smoothed or not, and for several true classes use "
                "MultilabelPredictor."
            )
        if outputs.ndim != 2:
            outputs = outputs[:, None]
        labels = None if targets is None else targets.reshape(-1, 1)
        layout = Layout(outputs, labels, classes=max(2, outputs.shape[1]))
        if outputs.is_cpu:
            layout.width = _CPU_WIDTH_FACTOR * outputs.shape[1]
        return layout

    def output_faults(self, outputs: Tensor) -> dict[str, Tensor]:
        if outputs.shape[1] > 1:
            return distribution_faults(outputs, self.from_logits)
        return score_faults(outputs, self.from_logits)

    def baseline(self) -> Baseline:
        return Baseline("the top class alone", threshold=0.5, transform=TOP_ONLY)

    def picture(self, sets: Tensor, target: Tensor, class_names: Sequence[str] | None) -> str:
        return classes_html(sets[0], int(target), class_names)


def _one_hot(labels: Tensor, n_classes: int) -> Tensor:
    """Turn (n, 1) class indices into bool (n, ``n_classes``)."""
    return labels == torch.arange(n_classes, device=labels.device)
