"""A node of a taxonomy."""

import math
from typing import Any

import torch
from torch import Tensor

from ..calibration.checks import check_number
from ..calibration.grid import PROBABILITY, Scale
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..losses import hierarchical as loss
from ..losses.hierarchy import Hierarchy
from ..tensors import finite
from ..transforms import Transform
from .base import Predictor
from .modules import device_of
from .running import Select


class HierarchicalPredictor(Predictor):
    """The lowest ancestor of the top class whose mass exceeds λ̂, or else the root.

    Outputs are (N, K) and targets (N,) class indices. ``forward`` returns ``.node`` (N,), which
    ``hierarchy.name`` makes readable, and ``.leaves`` bool (N, K). The threshold is 1 − λ̂, the
    mass outside a node. ``temperature`` divides the logits. For the other arguments, see
    :class:`Predictor`.
    """

    task = "hierarchical"
    loss_name = "the distance up to an ancestor of the true class, as a share of the tree's depth,"

    def __init__(
        self,
        model: Any,
        hierarchy: Hierarchy,
        *,
        alpha: float = 0.1,
        from_logits: bool = True,
        grid: Any = None,
        select: Select = None,
        transform: Transform | None = None,
        guarantee: Guarantee | None = None,
        temperature: float = 1.0,
    ) -> None:
        if not isinstance(hierarchy, Hierarchy):
            raise ValueError(f"hierarchy must be a Hierarchy; got {type(hierarchy).__name__}.")
        super().__init__(
            model,
            alpha=alpha,
            from_logits=from_logits,
            grid=grid,
            select=select,
            transform=transform,
            guarantee=guarantee,
        )
        self.hierarchy = hierarchy.to(device_of(model))
        self.temperature = check_number("temperature", temperature, math.inf)

    @property
    def scale(self) -> Scale:
        return PROBABILITY

    def scores(self, outputs: Tensor) -> loss.Ancestry:
        if torch.compiler.is_compiling() or not outputs.is_cpu:
            return self._ancestry(outputs)
        # The CPU is much faster on pieces whose temporaries stay in its cache.
        pieces = map(self._ancestry, outputs.split(max(1, 2**19 // outputs.shape[1])))
        return loss.Ancestry(*map(torch.cat, zip(*pieces, strict=True)))

    def _ancestry(self, outputs: Tensor) -> loss.Ancestry:
        if self.from_logits or self.temperature != 1:
            logits = finite(outputs if self.from_logits else outputs.log())
            outputs = (logits if self.temperature == 1 else logits / self.temperature).softmax(1)
        outputs = outputs if self.transform is None else self.transform(outputs)
        return loss.ancestry(outputs, self.hierarchy)

    def steps(self, scores: loss.Ancestry, targets: Tensor) -> Steps:
        return loss.hierarchical_steps(scores, targets, self.hierarchy)

    def sets(self, scores: loss.Ancestry, threshold: Tensor) -> loss.NodeSet:
        return loss.node_sets(scores, threshold, self.hierarchy)

    def size_steps(self, scores: loss.Ancestry) -> Steps:
        """The number of classes under the node."""
        sizes = scores.spans.diff(dim=2)[..., 0]
        every = torch.ones_like(scores.outside, dtype=torch.bool)
        return Steps(scores.outside, every, drops=sizes.diff(dim=1), total=1, floor=sizes[:, 0])

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "classes": self.hierarchy.n_classes,
            "temperature": self.temperature,
            "parents": self.hierarchy.description()["parents"],
        }

    def _labels(self) -> dict[str, Any]:
        description = self.hierarchy.description()
        return {"ids": description["ids"], "names": description["names"]}

    def _faults(self, outputs: Tensor) -> dict[str, Tensor]:
        return loss.distribution_faults(outputs, self.from_logits)

    def _facts(self, outputs: Tensor, images: Any) -> dict[str, Any]:
        loss.check_width(outputs, self.hierarchy)
        return {}
