"""The edges from a chosen node up to an ancestor of the true class, over the tree's depth.

The set climbs past an ancestor of the top class when that ancestor's mass is at most λ, that is,
when the mass *outside* it is at least 1 − λ. Outside masses are what is summed and compared: they
keep their resolution where a mass is too near 1 for a float.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..calibration.grid import PROBABILITY, Grid
from ..calibration.steps import Steps, included
from ..tensors import as_tensor, comparable, finite, move
from .hierarchy import Hierarchy
from .scores import check_batch, checked, index_faults, score_faults


class Ancestry(NamedTuple):
    """The way from each example's top class up to the root."""

    nodes: Tensor  # (n, D + 1), padded with the root
    spans: Tensor  # (n, D + 1, 2): each node's run of leaves in depth-first order
    outside: Tensor  # (n, D): the probability that lies outside each node


class NodeSet(NamedTuple):
    """A hierarchical prediction: ``node`` (N,) and the classes under it, ``leaves`` bool (N, K)."""

    node: Tensor
    leaves: Tensor


def hierarchical_table(
    scores: Any, labels: Any, hierarchy: Hierarchy, lambdas: Any, *, from_logits: bool = False
) -> Tensor:
    """Lᵢ(λ) for the lowest ancestor of the top class whose mass exceeds λ, or else the root.

    ``scores`` is (n, K) and ``labels`` (n,) holds class indices.
    """
    scores = comparable(as_tensor(scores, "scores"))
    check_width(scores, hierarchy)
    probabilities = finite(scores).softmax(1) if from_logits else scores
    steps = hierarchical_steps(
        ancestry(probabilities, hierarchy), as_tensor(labels, "labels").to(scores.device), hierarchy
    )
    faults = distribution_faults(scores, from_logits) | steps.faults
    return checked(steps.table(Grid.of(lambdas, PROBABILITY))[:, 0], faults)


def check_width(scores: Tensor, hierarchy: Hierarchy) -> None:
    if scores.ndim != 2 or scores.shape[1] != hierarchy.n_classes:
        raise ValueError(
            f"The hierarchy has {hierarchy.n_classes} classes, so scores must have shape "
            f"(N, {hierarchy.n_classes}); got {tuple(scores.shape)}."
        )


def distribution_faults(scores: Tensor, from_logits: bool) -> dict[str, Tensor]:
    faults = score_faults(scores, from_logits)
    if not from_logits:
        message = "from_logits=False, but a row of class probabilities does not sum to 1."
        faults[message] = ((scores.sum(1) - 1).abs() > 0.05).any()
    return faults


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
    labels, k = labels.reshape(-1, 1), hierarchy.n_classes
    place = move(hierarchy.position, labels.device)[labels.long().clamp(0, k - 1)]
    start, end = way.spans[:, :-1].unbind(2)
    missed = (place < start) | (place >= end)
    return Steps(way.outside, missed, total=hierarchy.depth, faults=index_faults(labels, k))


def node_sets(way: Ancestry, threshold: Tensor, hierarchy: Hierarchy) -> NodeSet:
    """Climb past every ancestor with an outside mass of at least ``threshold``."""
    device = way.outside.device
    levels = torch.arange(1, hierarchy.depth + 1, device=device)
    node = way.nodes.gather(1, (included(way.outside, threshold) * levels).amax(1, keepdim=True))
    start, end = move(hierarchy.spans, device)[node].unbind(2)
    position = move(hierarchy.position, device)
    return NodeSet(node[:, 0], (position >= start) & (position < end))
