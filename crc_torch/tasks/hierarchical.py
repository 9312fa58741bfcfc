"""A node of a taxonomy (Section 3.3).

The loss is the edges from the node up to an ancestor of the true class, over the tree's depth.
The set climbs past an ancestor of the top class when that ancestor's mass is at most λ, that is,
when the mass *outside* it is at least 1 − λ. Outside masses are what is summed and compared: they
keep their resolution where a mass is too near 1 for a float.
"""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration.alignment import Glimpse
from ..calibration.checks import check_number
from ..calibration.cpu_kernels import finite
from ..calibration.grid import PROBABILITY, SCORE, Grid, Scale
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps, in_set
from ..predictors.base import Predictor
from ..predictors.data import Fields
from ..predictors.model import Model, device_of
from ..predictors.task import (
    HALF,
    Baseline,
    Layout,
    Select,
    check_batch,
    class_indices,
    distribution_faults,
    nan_if_faulty,
)
from ..tensors import Array, Shape, as_tensor, move, placed, to_score_dtype
from ..transforms import PerLeaf, Transform
from .hierarchy import Hierarchy


class Ancestry(NamedTuple):
    """The way from each example's top class up to the root."""

    nodes: Tensor  # (n, D + 1), padded with the root
    spans: Tensor  # (n, D + 1, 2): each node's run of leaves in depth-first order
    outside: Tensor  # (n, D): the probability that lies outside each node, or its transform


class NodeSet(NamedTuple):
    """A hierarchical prediction: ``node`` (N,) and the classes under it, ``leaves`` bool (N, K)."""

    node: Tensor
    leaves: Tensor


class HierarchicalPredictor(Predictor):
    """The lowest ancestor of the top class whose mass exceeds λ̂, or else the root.

    Outputs are (N, K) and targets (N,) class indices. ``forward`` returns ``.node`` (N,), which
    ``hierarchy.name`` makes readable, and ``.leaves`` bool (N, K). The threshold is 1 − λ̂, the
    mass outside a node.

    Args:
        hierarchy: The tree over the K classes.
        temperature: Divides the logits.

    For the other arguments, see :class:`Predictor`.

    >>> tree = crc.Hierarchy.from_nested([{"pet": ["cat", "dog"]}, "fox"], ["cat", "dog", "fox"])
    >>> logits, labels = torch.tensor([[2.0, 1.0, -5.0]] * 20), torch.arange(20) % 2
    >>> predictor = crc.HierarchicalPredictor(None, tree, alpha=0.1)
    >>> _ = predictor.calibrate([(logits, labels)])
    >>> tree.name(predictor(logits).node[0])
    'pet'
    """

    task = "hierarchical"
    loss_name = "the distance up to an ancestor of the true class, as a share of the tree's depth,"
    size_unit = "classes"
    legend = "On the path to the node, steps that miss the true class are red."
    score_unit = "probability"
    transforms = (PerLeaf,)

    def __init__(
        self,
        model: Model,
        hierarchy: Hierarchy,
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
            modules=modules,
            fields=fields,
            check_alignment=check_alignment,
        )
        self.hierarchy = hierarchy.to(device_of(model))
        self.temperature = check_number("temperature", temperature, math.inf)

    @property
    def scale(self) -> Scale:
        return SCORE if isinstance(self.transform, PerLeaf) else super().scale

    def scores(self, outputs: Tensor) -> Ancestry:
        if torch.compiler.is_compiling() or not outputs.is_cpu:
            return self._ancestry(outputs)
        # The CPU is much faster on pieces whose temporaries stay in its cache.
        pieces = map(self._ancestry, outputs.split(max(1, 2**19 // outputs.shape[1])))
        return Ancestry(*map(torch.cat, zip(*pieces, strict=True)))

    def _ancestry(self, outputs: Tensor) -> Ancestry:
        if self.from_logits or self.temperature != 1:
            logits = finite(outputs if self.from_logits else outputs.log())
            outputs = (logits if self.temperature == 1 else logits / self.temperature).softmax(1)
        way = ancestry(self.transformed(outputs), self.hierarchy)
        if not isinstance(self.transform, PerLeaf):
            return way
        return way._replace(
            outside=self.transform.rescore(way.outside, way.spans.diff(dim=2)[..., 0])
        )

    def steps(self, scores: Ancestry, targets: Tensor) -> Steps:
        return hierarchical_steps(scores, targets, self.hierarchy)

    def sets(self, scores: Ancestry, threshold: Tensor) -> NodeSet:
        return node_sets(scores, threshold, self.hierarchy)

    def size_steps(self, scores: Ancestry) -> Steps:
        """The number of classes under the node."""
        sizes = scores.spans.diff(dim=2)[..., 0]
        every = torch.ones_like(scores.outside, dtype=torch.bool)
        return Steps(scores.outside, every, drops=sizes.diff(dim=1), total=1, floor=sizes[:, 0])

    def served_steps(self, sets: Any, scores: Ancestry, layout: Layout) -> Steps:
        nodes = placed(
            as_tensor(sets[0] if isinstance(sets, tuple) else sets, "sets"), scores.nodes.device
        )
        if (
            nodes.shape != scores.nodes.shape[:1]
            or not (scores.nodes == nodes[:, None]).any(1).all()
        ):
            raise ValueError(
                "sets must be what forward returned for these outputs: nodes above the top class."
            )
        climbed = (scores.nodes[:, :-1] == nodes[:, None]).cumsum(1) == 0
        return self.steps(scores._replace(outside=climbed.float()), layout.targets).cut(HALF)

    def glimpse(self, outputs: Tensor, targets: Tensor, rows: np.ndarray) -> Glimpse:
        at = move(torch.from_numpy(rows), outputs.device)
        return Glimpse(outputs[at], targets[at].view(-1, 1))

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "classes": self.hierarchy.n_classes,
            "temperature": self.temperature,
            "parents": self.hierarchy.description()["parents"],
        }

    def remarks(self) -> dict[str, Any]:
        description = self.hierarchy.description()
        return {"ids": description["ids"], "names": description["names"]}

    def output_faults(self, outputs: Tensor) -> dict[str, Tensor]:
        return distribution_faults(outputs, self.from_logits)

    def read_layout(
        self,
        outputs: Tensor,
        targets: Tensor | None,
        frame: Shape | None,
        known: dict[str, Any] | None,
    ) -> Layout:
        check_width(outputs, self.hierarchy)
        return Layout(outputs, targets)

    def true_sizes(self, scores: Ancestry, targets: Tensor) -> Tensor:
        return torch.ones(len(targets))

    def baseline(self) -> Baseline:
        return Baseline("the top class alone", PROBABILITY.top)

    def advice(self, size: float) -> str | None:
        if self.transform is not None or size <= min(20, max(3, self.hierarchy.n_classes / 2)):
            return None
        return (
            "The nodes hold many classes. The transform per-leaf "
            "(transform=crc.transforms.PerLeaf()) often makes them far smaller."
        )

    def picture(self, sets: NodeSet, target: Tensor, class_names: Sequence[str] | None) -> str:
        tree, node, label = self.hierarchy, int(sets.node[0]), int(target)
        right = set(tree.path(label))

        def short(node: int) -> str:
            return escape(tree.name(node).partition(",")[0])

        path = " › ".join(
            f'<span class="{"hit" if step in right else "miss"}">{short(step)}</span>'
            for step in tree.path(node)
        )
        return (
            f"<p>Predicted: <b>{short(node)}</b> ({self.size_in_words(int(sets.leaves.sum()))})<br>"
            f'True: <b>{short(label)}</b></p><p class="path">{path}</p>'
        )


def hierarchical_table(
    scores: Array,
    labels: Array,
    hierarchy: Hierarchy,
    lambdas: int | Array,
    *,
    from_logits: bool = False,
) -> Tensor:
    """Lᵢ(λ) for the lowest ancestor of the top class whose mass exceeds λ, or else the root.

    Args:
        scores: (n, K).
        labels: (n,) class indices.
        hierarchy: The tree over those classes.
        lambdas: An ascending grid, or a number m for ``linspace(0, 1, m)``.
        from_logits: Whether the scores are logits, and not probabilities.

    >>> tree = crc.Hierarchy.from_nested([{"pet": ["cat", "dog"]}, "fox"], ["cat", "dog", "fox"])
    >>> hierarchical_table([[0.6, 0.3, 0.1]], [1], tree, [0.5, 0.7]).tolist()
    [[0.5, 0.0]]
    """
    scores = to_score_dtype(as_tensor(scores, "scores"))
    check_width(scores, hierarchy)
    probabilities = finite(scores).softmax(1) if from_logits else scores
    steps = hierarchical_steps(
        ancestry(probabilities, hierarchy),
        placed(as_tensor(labels, "labels"), scores.device),
        hierarchy,
    )
    faults = distribution_faults(scores, from_logits) | steps.faults
    return nan_if_faulty(steps.table(Grid.of(lambdas, PROBABILITY))[:, 0], faults)


def check_width(scores: Tensor, hierarchy: Hierarchy) -> None:
    if scores.ndim != 2 or scores.shape[1] != hierarchy.n_classes:
        raise ValueError(
            f"The hierarchy has {hierarchy.n_classes} classes, so scores must have shape "
            f"(N, {hierarchy.n_classes}); got {tuple(scores.shape)}."
        )


def ancestry(probabilities: Tensor, hierarchy: Hierarchy) -> Ancestry:
    """Outside masses as a sum before each node's run plus a sum after it, with no subtraction."""
    device, k = probabilities.device, hierarchy.n_classes
    nodes = move(hierarchy.paths, device)[probabilities.argmax(1)]
    spans = move(hierarchy.spans, device)[nodes]
    start, end = spans[:, :-1].unbind(2)
    ordered = probabilities.gather(1, move(hierarchy.order, device).expand_as(probabilities))
    after = ordered.flip(1).cumsum_(1).gather(1, (k - 1 - end).clamp_min(0)).where(end < k, 0)
    running = ordered.cumsum_(1)
    before = running.gather(1, (start - 1).clamp_min(0)).where(start > 0, 0)
    return Ancestry(nodes, spans, (before + after) / running[:, -1:])


def hierarchical_steps(way: Ancestry, labels: Tensor, hierarchy: Hierarchy) -> Steps:
    """One step of 1 / D at each ancestor that misses the true class."""
    check_batch(way.outside, labels)
    if labels.shape[1:] not in ((), (1,)):
        raise ValueError(f"Labels must be class indices of shape (N,); got {tuple(labels.shape)}.")
    labels, faults = class_indices(labels.reshape(-1, 1), hierarchy.n_classes)
    place = move(hierarchy.position, labels.device)[labels]
    start, end = way.spans[:, :-1].unbind(2)
    missed = (place < start) | (place >= end)
    return Steps(way.outside, missed, total=hierarchy.depth, faults=faults)


def node_sets(way: Ancestry, threshold: Tensor, hierarchy: Hierarchy) -> NodeSet:
    """Climb past every ancestor with an outside mass of at least ``threshold``."""
    device = way.outside.device
    levels = torch.arange(1, hierarchy.depth + 1, device=device)
    node = way.nodes.gather(1, (in_set(way.outside, threshold) * levels).amax(1, keepdim=True))
    start, end = move(hierarchy.spans, device)[node].unbind(2)
    position = move(hierarchy.position, device)
    return NodeSet(node[:, 0], (position >= start) & (position < end))
