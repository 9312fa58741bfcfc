"""Sets of classes: split conformal prediction (Section 2.3)."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration.alignment import Glimpse
from ..calibration.cpu_kernels import finite
from ..calibration.grid import LOGIT
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..markup import chips
from ..predictors.base import Predictor
from ..predictors.data import Fields
from ..predictors.model import Model
from ..predictors.task import (
    Baseline,
    Layout,
    Select,
    class_indices,
    distribution_faults,
    score_faults,
)
from ..tensors import Array, Shape, move
from ..transforms import TOP_ONLY, Transform


class ClassificationPredictor(Predictor):
    """The classes of probability ≥ 1 − λ̂, which hold the true one in all but the share α of cases.

    Outputs are (N, K), or (N,) for one binary logit or probability of class 1. Targets are (N,)
    class indices, and ``forward`` returns bool (N, K), with K = 2 for a binary model.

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
    loss_name = "the chance that the set misses the true class"
    size_unit = "classes"
    legend = "The true class is green, or red and struck out where it is missed."
    score_unit = "probability"

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: float = 0.1,
        from_logits: bool = True,
        grid: int | Array | None = None,
        select: Select = None,
        transform: Transform | None = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
        check_alignment: bool = True,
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
        )

    def scores(self, outputs: Tensor) -> Tensor:
        if outputs.shape[1] > 1:
            return self.transformed(finite(outputs).softmax(1) if self.from_logits else outputs)
        if self.from_logits:
            return self.transformed(LOGIT.probabilities(torch.cat([-outputs, outputs], 1)))
        return self.transformed(torch.cat([1 - outputs, outputs], 1))

    def steps(self, scores: Tensor, targets: Tensor) -> Steps:
        labels, faults = class_indices(targets, scores.shape[1])
        if self.per_class:
            return Steps(scores[..., None], _one_hot(labels, scores)[..., None], faults=faults)
        own = scores.gather(1, labels)
        return Steps(own, torch.ones_like(own, dtype=torch.bool), faults=faults)

    def true_sizes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return torch.ones(len(targets))

    def misses(
        self, scores: Tensor, targets: Tensor, steps: Steps, threshold: Tensor
    ) -> tuple[Tensor, Tensor]:
        true = _one_hot(targets, scores)
        threshold = move(threshold.to(scores.dtype), scores.device) if threshold.ndim else threshold
        return true & ~self.sets(scores, threshold), true

    def glimpse(self, outputs: Tensor, targets: Tensor, rows: np.ndarray) -> Glimpse:
        at = move(torch.from_numpy(rows), outputs.device)
        return Glimpse(self.scores(outputs[at]), targets[at])

    def read_layout(
        self,
        outputs: Tensor,
        targets: Tensor | None,
        frame: Shape | None,
        known: dict[str, Any] | None,
    ) -> Layout:
        if outputs.ndim > 2 or outputs.shape[1:] == (0,):
            raise ValueError(
                f"Class scores must have shape (N, K) or (N,); got {tuple(outputs.shape)}."
            )
        if targets is not None and targets.shape[1:] not in ((), (1,)):
            raise ValueError(
                f"Labels must be class indices of shape (N,); got {tuple(targets.shape)}. Take the "
                "argmax of one-hot labels, and for several true classes use MultilabelPredictor."
            )
        outputs = outputs if outputs.ndim == 2 else outputs[:, None]
        labels = None if targets is None else targets.reshape(-1, 1)
        layout = Layout(outputs, labels, classes=max(2, outputs.shape[1]))
        if outputs.is_cpu:  # whose softmax is much faster on slices that stay in its cache
            layout.width = 8 * outputs.shape[1]
        return layout

    def output_faults(self, outputs: Tensor) -> dict[str, Tensor]:
        return (distribution_faults if outputs.shape[1] > 1 else score_faults)(
            outputs, self.from_logits
        )

    def baseline(self) -> Baseline:
        return Baseline("the top class alone", 0.5, TOP_ONLY)

    def picture(self, sets: Tensor, target: Tensor, class_names: Sequence[str] | None) -> str:
        label, kept = int(target), sets[0].nonzero().flatten().tolist()

        def name(k: int) -> str:
            return f"class {k}" if class_names is None else class_names[k].partition(",")[0]

        others = [("extra", name(k)) for k in kept if k != label]
        found = chips([("right" if label in kept else "miss", name(label)), *others])
        return f"<p>True: <b>{escape(name(label))}</b></p>{found}"


def _one_hot(labels: Tensor, scores: Tensor) -> Tensor:
    return labels == torch.arange(scores.shape[1], device=labels.device)
