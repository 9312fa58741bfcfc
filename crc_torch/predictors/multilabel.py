"""Sets of labels."""

from typing import Any

from torch import Tensor

from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..losses.false_negative import binary_steps
from ..transforms import Transform
from .base import Predictor
from .running import Select


class MultilabelPredictor(Predictor):
    """The labels of probability ≥ 1 − λ̂, which miss at most the share α of the true ones.

    Outputs and binary targets are (N, K), and ``forward`` returns bool (N, K). ``per_class`` gives
    each label its own threshold and guarantee. Targets equal to ``ignore_index`` are unknown. For
    the other arguments, see :class:`Predictor`.
    """

    task = "multilabel"
    loss_name = "the share of true labels missed"

    def __init__(
        self,
        model: Any = None,
        *,
        alpha: float = 0.1,
        from_logits: bool = True,
        grid: Any = None,
        select: Select = None,
        transform: Transform | None = None,
        guarantee: Guarantee | None = None,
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
        )

    def steps(self, scores: Tensor, targets: Tensor) -> Steps:
        return binary_steps(scores, targets, self.ignore_index, per_class=self.per_class)

    def _facts(self, outputs: Tensor, images: Any) -> dict[str, Any]:
        if outputs.ndim != 2:
            raise ValueError(
                f"Multilabel scores must have shape (N, K); got {tuple(outputs.shape)}."
            )
        return {"classes": outputs.shape[1], "ignore_index": self.ignore_index}
