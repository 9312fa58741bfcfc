"""A tree over a classifier's classes."""

import graphlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..errors import warn

MAX_DEPTH = 200


class Hierarchy(nn.Module):
    """A tree whose leaves are the classes. Build one with ``from_edges`` or ``from_nested``.

    Nodes are numbered: class k is node k, and inner nodes follow. It is a module only so that its
    tables move with a predictor.

    Args:
        ids: One for each node.
        parents: The number of each node's parent, and the root's own for the root.
        names: A readable one for each node.
        n_classes: How many of the first nodes are classes.

    Attributes:
        ids: The id of each node, as a string.
        depth: D, the edges between the root and the deepest class.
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
        self.ids, self.n_classes = tuple(ids), n_classes
        self._parents, self._names = list(parents), list(names)
        parent = torch.tensor(self._parents)
        levels = [torch.arange(n_classes)]
        while not torch.equal(parent[levels[-1]], levels[-1]):
            levels.append(parent[levels[-1]])
            if len(levels) > MAX_DEPTH + 1:
                raise ValueError(f"The hierarchy's depth is above the limit of {MAX_DEPTH}.")
        self.depth = len(levels) - 1
        paths = torch.stack(levels, dim=1)
        order = torch.tensor(sorted(range(n_classes), key=lambda k: self.path(k)))
        position = order.argsort()
        nodes, places = paths.flatten(), position.repeat_interleave(self.depth + 1)
        start = torch.full_like(parent, n_classes).scatter_reduce(0, nodes, places, "amin")
        end = torch.zeros_like(parent).scatter_reduce(0, nodes, places + 1, "amax")
        spans = torch.stack([start, end], dim=1)
        for name, table in {
            "paths": paths,
            "order": order,
            "position": position,
            "spans": spans,
        }.items():
            self.register_buffer(name, table, persistent=False)

    @staticmethod
    def from_edges(
        edges: Iterable[Sequence[Any]],
        classes: Sequence[Any],
        *,
        names: Mapping[Any, str] | None = None,
    ) -> "Hierarchy":
        """From (parent, child) ids; ``classes[k]`` is the id of the model's class k.

        Nodes above no class are dropped, and several roots get a common one. A node with several
        parents keeps the deepest, or of equally deep ones the id that sorts first; a warning
        counts these nodes. A class with classes below it gets a leaf of its own.

        >>> tree = Hierarchy.from_edges([("pet", "cat"), ("pet", "dog")], ["cat", "dog"])
        >>> [tree.name(node) for node in tree.path(1)]
        ['pet', 'dog']
        """
        leaves = [str(leaf) for leaf in classes]
        known = {str(key): str(name) for key, name in (names or {}).items()}
        parent = _choose_parents(edges, leaves)
        for leaf in set(leaves) & set(parent.values()):
            inner = _unused(f"{leaf} and below", parent)
            parent = {node: inner if above == leaf else above for node, above in parent.items()}
            parent[inner], parent[leaf], known[inner] = parent[leaf], inner, known.get(leaf, leaf)
        roots = [node for node, above in parent.items() if above is None]
        if len(roots) > 1:
            root = _unused("root", parent)
            parent |= dict.fromkeys(roots, root) | {root: None}

        ids = leaves + sorted(parent.keys() - set(leaves))
        number = {node: i for i, node in enumerate(ids)}
        parents = [number[node if (above := parent[node]) is None else above] for node in ids]
        return Hierarchy(ids, parents, [known.get(node, node) for node in ids], len(leaves))

    @staticmethod
    def from_nested(
        tree: Any, classes: Sequence[Any] | None = None, *, names: Mapping[Any, str] | None = None
    ) -> "Hierarchy":
        """From nested JSON: ``{"id", "name", "children"}`` nodes, or ``{"pet": ["cat", "dog"]}``.

        A name with no id that has other children in two places is two nodes.
        ``classes`` may be left out where the leaves carry their class's ``"index"``.
        """
        nodes = _walk(tree)
        keys = _told_apart(nodes)
        edges = [
            (None if n.above is None else keys[n.above], key)
            for n, key in zip(nodes, keys, strict=True)
        ]
        found: dict[Any, str] = {}
        indexed: dict[Any, str] = {}
        for node, key in zip(nodes, keys, strict=True):
            if node.name is not None or key != node.key:
                name = node.name or node.key
                found[key] = min(found.get(key, name), name)
            if node.place is not None and indexed.setdefault(node.place, key) != key:
                raise ValueError(f"Two nodes claim to be class {node.place}.")
        if classes is None:
            if not indexed or set(indexed) != set(range(len(indexed))):
                raise ValueError('Give the classes, since the leaves\' "index" does not list them.')
            classes = [indexed[k] for k in range(len(indexed))]
        return Hierarchy.from_edges(edges, classes, names=found | dict(names or {}))

    def name(self, node: int | Tensor) -> str:
        """A node's readable name, or its id if it has none."""
        return self._names[int(node)]

    def path(self, node: int | Tensor) -> list[int]:
        """The nodes from the root down to ``node``."""
        nodes = [int(node)]
        while self._parents[nodes[-1]] != nodes[-1]:
            nodes.append(self._parents[nodes[-1]])
        return nodes[::-1]

    def description(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values."""
        return {
            "ids": list(self.ids),
            "parents": list(self._parents),
            "names": list(self._names),
            "n_classes": self.n_classes,
        }

    def extra_repr(self) -> str:
        return f"classes={self.n_classes}, nodes={len(self.ids)}, depth={self.depth}"


class _Mention(NamedTuple):
    """One place at which nested JSON names a node."""

    above: int | None  # the mention that holds it
    key: str
    name: str | None = None
    place: Any = None  # its "index" among the classes
    has_id: bool = False


def _walk(tree: Any) -> list[_Mention]:
    found: list[_Mention] = []
    pending: list[tuple[int | None, Any]] = [(None, tree)]
    while pending:
        above, node = pending.pop()
        if isinstance(node, list):
            pending += [(above, child) for child in node]
        elif not isinstance(node, Mapping):
            found += [] if node is None else [_Mention(above, str(node))]
        elif isinstance(key := node.get("id", node.get("name")), str | int):
            pending.append((len(found), node.get("children")))
            name = str(node.get("name", key))
            found.append(_Mention(above, str(key), name, node.get("index"), "id" in node))
        else:
            for key, children in node.items():
                pending.append((len(found), children))
                found.append(_Mention(above, str(key)))
    return found


def _told_apart(nodes: list[_Mention]) -> list[str]:
    """Each mention's id: its key, or its whole path where one key heads different subtrees."""
    below: list[set[int]] = [set() for _ in nodes]
    subtrees: dict[tuple[str, frozenset[int]], int] = {}
    kinds: dict[str, set[int]] = defaultdict(set)
    own = [0] * len(nodes)
    for i, node in reversed(list(enumerate(nodes))):  # children come after their parent
        own[i] = subtrees.setdefault((node.key, frozenset(below[i])), len(subtrees))
        if node.above is not None:
            below[node.above].add(own[i])
        # A bare name refers to a node that is given elsewhere, unless it is its parent's own.
        if below[i] or (node.above is not None and node.key == nodes[node.above].key):
            kinds[node.key].add(own[i])
    keys, paths = list[str](), list[str]()
    for i, node in enumerate(nodes):
        paths.append(("" if node.above is None else paths[node.above]) + node.key + "/")
        several = len(kinds[node.key]) > 1
        keys.append(paths[i] if several and below[i] and not node.has_id else node.key)
    return keys


def _choose_parents(edges: Iterable[Sequence[Any]], leaves: list[str]) -> dict[str, str | None]:
    """One parent, or None, for each class and each of its ancestors."""
    options: dict[str, set[str]] = defaultdict(set)
    for edge in edges:
        if isinstance(edge, str) or len(edge) != 2:
            raise ValueError(f"An edge must be a (parent, child) pair; got {edge!r}.")
        options[str(edge[1])].update([] if edge[0] is None else [str(edge[0])])
    depth: dict[str, int] = {}
    try:
        for node in graphlib.TopologicalSorter(options).static_order():
            depth[node] = 1 + max((depth[above] for above in options.get(node, ())), default=-1)
    except graphlib.CycleError as error:
        raise ValueError(f"The hierarchy has a cycle: {' → '.join(error.args[1][:20])}.") from None

    if len(leaves) < 2:
        raise ValueError(f"A hierarchy needs at least two classes; got {len(leaves)}.")
    first: dict[str, int] = {}
    for k, leaf in enumerate(leaves):
        if leaf not in depth:
            raise ValueError(f"Class {k}, {leaf!r}, is not in the hierarchy.")
        if first.setdefault(leaf, k) != k:
            raise ValueError(f"Classes {first[leaf]} and {k} have the same id, {leaf!r}.")

    parent: dict[str, str | None] = {}
    pending = list(leaves)
    while pending:
        if (node := pending.pop()) not in parent:
            above = min(options[node], key=lambda p: (-depth[p], p), default=None)
            parent[node] = above
            pending += [] if above is None else [above]
    if touched := sum(len(options[node]) > 1 for node in parent):
        warn(
            f"The hierarchy is not a tree: {touched} nodes have several parents. Each keeps its "
            "deepest parent, or of equally deep ones the id that sorts first."
        )
    return parent


def _unused(name: str, taken: Mapping[str, Any]) -> str:
    while name in taken:
        name += "*"
    return name
