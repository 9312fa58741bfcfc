"""A tree over a classifier's classes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .hierarchy_parsing import read_nested, tree_from_edges

MAX_DEPTH = 200


class Hierarchy(nn.Module):
    """A tree whose leaves are the classes. Build one with ``from_edges`` or ``from_nested``.

    Nodes are numbered: class k is node k, and inner nodes follow. A hierarchy is a module only so
    that its buffers move to a predictor's device.

    Args:
        ids: The id of each node.
        parents: The number of each node's parent. The root is its own parent.
        names: A readable name for each node.
        n_classes: How many of the first nodes are classes.

    Attributes:
        ids: The id of each node, as a string.
        depth: D, the number of edges between the root and the deepest class.
        n_classes: K.

    >>> tree = crc.Hierarchy.from_nested([{"pet": ["cat", "dog"]}, "fox"], ["cat", "dog", "fox"])
    >>> tree.depth, [tree.name(node) for node in tree.path(0)]
    (2, ['root', 'pet', 'cat'])
    """

    paths: Tensor  # (K, D + 1): each class's ancestors from itself upward, padded with the root
    order: Tensor  # (K,): the classes in depth-first order, in which every subtree is one run
    position: Tensor  # (K,): the inverse of order
    spans: Tensor  # (nodes, 2): where each node's run starts and ends

    def __init__(
        self, ids: Sequence[str], parents: Sequence[int], names: Sequence[str], n_classes: int
    ) -> None:
        super().__init__()
        self.ids = tuple(ids)
        self.n_classes = n_classes
        self._parents = list(parents)
        self._names = list(names)

        paths = _paths_to_root(self._parents, n_classes)
        self.depth = paths.shape[1] - 1
        # Sorting the classes by their paths from the root puts them in depth-first order.
        order = torch.tensor(sorted(range(n_classes), key=self.path))
        position = order.argsort()
        spans = _subtree_spans(paths, position, len(self._parents))
        self.register_buffer("paths", paths, persistent=False)
        self.register_buffer("order", order, persistent=False)
        self.register_buffer("position", position, persistent=False)
        self.register_buffer("spans", spans, persistent=False)

    @staticmethod
    def from_edges(
        edges: Iterable[Sequence[Any]],
        classes: Sequence[Any],
        *,
        names: Mapping[Any, str] | None = None,
    ) -> "Hierarchy":
        """Build a tree from (parent, child) ids. ``classes[k]`` is the id of the model's class k.

        Nodes above no class are dropped, and several roots get a common one. A node with several
        parents keeps the deepest, or of equally deep ones the id that sorts first; a warning
        counts these nodes. A class with classes below it gets a leaf of its own.

        >>> tree = Hierarchy.from_edges([("pet", "cat"), ("pet", "dog")], ["cat", "dog"])
        >>> [tree.name(node) for node in tree.path(1)]
        ['pet', 'dog']
        """
        tree = tree_from_edges(edges, classes, names or {})
        return Hierarchy(tree.ids, tree.parents, tree.names, tree.n_classes)

    @staticmethod
    def from_nested(
        tree: Any, classes: Sequence[Any] | None = None, *, names: Mapping[Any, str] | None = None
    ) -> "Hierarchy":
        """Build a tree from nested JSON.

        Nodes are ``{"id", "name", "children"}`` records, or are written as in ``{"pet": ["cat",
        "dog"]}``. A name without an id that has different children in two places is two nodes.
        ``classes`` may be left out where the leaves carry their class's ``"index"``.
        """
        nested = read_nested(tree)
        if classes is None:
            classes = nested.classes()
        return Hierarchy.from_edges(nested.edges, classes, names=nested.names | dict(names or {}))

    def name(self, node: int | Tensor) -> str:
        """Return a node's readable name, or its id if it has none."""
        return self._names[int(node)]

    def path(self, node: int | Tensor) -> list[int]:
        """Return the nodes from the root down to ``node``."""
        nodes = [int(node)]
        while self._parents[nodes[-1]] != nodes[-1]:
            nodes.append(self._parents[nodes[-1]])
        return nodes[::-1]

    def description(self) -> dict[str, Any]:
        """Return the constructor's arguments, as JSON values."""
        return {
            "ids": list(self.ids),
            "parents": list(self._parents),
            "names": list(self._names),
            "n_classes": self.n_classes,
        }

    def extra_repr(self) -> str:
        return f"classes={self.n_classes}, nodes={len(self.ids)}, depth={self.depth}"


def _paths_to_root(parents: list[int], n_classes: int) -> Tensor:
    """Return each class followed by its ancestors, padded with the root, as (K, D + 1)."""
    parent_of = torch.tensor(parents)
    levels = [torch.arange(n_classes)]
    while not torch.equal(parent_of[levels[-1]], levels[-1]):
        levels.append(parent_of[levels[-1]])
        if len(levels) > MAX_DEPTH + 1:
            raise ValueError(f"The hierarchy's depth is above the limit of {MAX_DEPTH}.")
    return torch.stack(levels, dim=1)


def _subtree_spans(paths: Tensor, position: Tensor, n_nodes: int) -> Tensor:
    """Return the first position of a class under each node, and one past the last: (nodes, 2)."""
    n_classes, path_length = paths.shape
    ancestors = paths.flatten()
    positions = position.repeat_interleave(path_length)
    start = paths.new_full((n_nodes,), n_classes).scatter_reduce(0, ancestors, positions, "amin")
    end = paths.new_zeros(n_nodes).scatter_reduce(0, ancestors, positions + 1, "amax")
    return torch.stack([start, end], dim=1)
