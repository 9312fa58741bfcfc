"""Turning users' edges and nested JSON into the numbered tree of a ``Hierarchy``."""

import graphlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ..errors import warn

_SHOWN_CYCLE_NODES = 20

# The id of each node's parent, which is None for a root.
_ParentOf = dict[str, str | None]


# From edges to a tree.


class NumberedTree(NamedTuple):
    """The arguments of ``Hierarchy``."""

    ids: list[str]
    parents: list[int]
    names: list[str]
    n_classes: int


def tree_from_edges(
    edges: Iterable[Sequence[Any]], classes: Sequence[Any], names: Mapping[Any, str]
) -> NumberedTree:
    """Reduce a graph to one tree whose leaves are the classes, as ``Hierarchy.from_edges`` says."""
    leaves = [str(leaf) for leaf in classes]
    name_of = {str(node): str(name) for node, name in names.items()}
    all_parents = _collect_parents(edges)
    depths = _depths(all_parents)
    _check_classes(leaves, depths)
    parent_of = _choose_parents(leaves, all_parents, depths)
    _make_classes_leaves(leaves, parent_of, name_of)
    _join_roots(parent_of)

    ids = leaves + sorted(parent_of.keys() - set(leaves))
    number_of = {node: i for i, node in enumerate(ids)}
    parents = []
    for node in ids:
        parent = parent_of[node]
        parents.append(number_of[node if parent is None else parent])
    return NumberedTree(ids, parents, [name_of.get(node, node) for node in ids], len(leaves))


def _collect_parents(edges: Iterable[Sequence[Any]]) -> dict[str, set[str]]:
    """Return all the parents of each child. An edge from None only says that its child exists."""
    all_parents: dict[str, set[str]] = {}
    for edge in edges:
        if isinstance(edge, str) or len(edge) != 2:
            raise ValueError(f"An edge must be a (parent, child) pair; got {edge!r}.")
        parents = all_parents.setdefault(str(edge[1]), set())
        if edge[0] is not None:
            parents.add(str(edge[0]))
    return all_parents


def _depths(all_parents: dict[str, set[str]]) -> dict[str, int]:
    """Return the length of the longest path from a root to each node."""
    depths: dict[str, int] = {}
    try:
        for node in graphlib.TopologicalSorter(all_parents).static_order():
            parents = all_parents.get(node, ())
            depths[node] = max((depths[parent] + 1 for parent in parents), default=0)
    except graphlib.CycleError as error:
        cycle = " → ".join(error.args[1][:_SHOWN_CYCLE_NODES])
        raise ValueError(f"The hierarchy has a cycle: {cycle}.") from None
    return depths


def _check_classes(leaves: list[str], nodes: Mapping[str, Any]) -> None:
    """Require at least two classes, with distinct ids that are all keys of ``nodes``."""
    if len(leaves) < 2:
        raise ValueError(f"A hierarchy needs at least two classes; got {len(leaves)}.")
    class_of: dict[str, int] = {}
    for k, leaf in enumerate(leaves):
        if leaf not in nodes:
            raise ValueError(f"Class {k}, {leaf!r}, is not in the hierarchy.")
        if leaf in class_of:
            raise ValueError(f"Classes {class_of[leaf]} and {k} have the same id, {leaf!r}.")
        class_of[leaf] = k


def _choose_parents(
    leaves: list[str], all_parents: dict[str, set[str]], depths: dict[str, int]
) -> _ParentOf:
    """Choose one parent for each class and each of its ancestors. Other nodes are dropped."""
    parent_of: _ParentOf = {}
    n_ambiguous = 0
    pending = list(leaves)
    while pending:
        node = pending.pop()
        if node in parent_of:
            continue
        parents = all_parents.get(node, ())
        if len(parents) > 1:
            n_ambiguous += 1
        deepest = min(parents, key=lambda parent: (-depths[parent], parent), default=None)
        parent_of[node] = deepest
        if deepest is not None:
            pending.append(deepest)
    if n_ambiguous:
        warn(
            f"The hierarchy is not a tree: {n_ambiguous} nodes have several parents. Each keeps "
            "its deepest parent, or of equally deep ones the id that sorts first."
        )
    return parent_of


def _make_classes_leaves(leaves: list[str], parent_of: _ParentOf, name_of: dict[str, str]) -> None:
    """Put a new inner node in the place of each class that has children.

    If "dog" and its child "poodle" are both classes, both become children of "dog and below".
    """
    for leaf in set(leaves) & set(parent_of.values()):
        inner = _unused_id(f"{leaf} and below", parent_of)
        children = [node for node, parent in parent_of.items() if parent == leaf]
        parent_of[inner] = parent_of[leaf]
        for node in (leaf, *children):
            parent_of[node] = inner
        name_of[inner] = name_of.get(leaf, leaf)


def _join_roots(parent_of: _ParentOf) -> None:
    """If there are several roots, put a new common root above them."""
    roots = [node for node, parent in parent_of.items() if parent is None]
    if len(roots) > 1:
        common_root = _unused_id("root", parent_of)
        parent_of[common_root] = None
        for root in roots:
            parent_of[root] = common_root


def _unused_id(wanted: str, taken: Mapping[str, Any]) -> str:
    while wanted in taken:
        wanted += "*"
    return wanted


# From nested JSON to edges.


class NestedTree(NamedTuple):
    """What nested JSON says, in terms of the ids of its nodes."""

    edges: list[tuple[str | None, str]]
    names: dict[Any, str]
    id_of_class: dict[Any, str]  # from the nodes' "index"

    def classes(self) -> list[str]:
        """Return the ids of the classes in order, if the JSON numbers them from 0 with no gap."""
        indices = range(len(self.id_of_class))
        if not indices or set(self.id_of_class) != set(indices):
            raise ValueError('Give the classes, since the leaves\' "index" does not list them.')
        return [self.id_of_class[k] for k in indices]


class _Mention(NamedTuple):
    """One place at which nested JSON names a node. A node may be named in several."""

    parent: int | None  # the index of the enclosing mention
    key: str  # its "id", or else its name
    name: str | None = None
    class_index: Any = None
    has_id: bool = False


def read_nested(tree: Any) -> NestedTree:
    """Collect the edges, the readable names and the class indices that nested JSON gives."""
    mentions = _list_mentions(tree)
    ids = _assign_ids(mentions)
    nested = NestedTree(edges=[], names={}, id_of_class={})
    for mention, node in zip(mentions, ids, strict=True):
        parent = None if mention.parent is None else ids[mention.parent]
        nested.edges.append((parent, node))
        id_is_path = node != mention.key  # see _assign_ids
        if mention.name is not None or id_is_path:
            name = mention.name or mention.key
            # Of several names, the one that sorts first wins, whatever the order of the JSON.
            nested.names[node] = min(nested.names.get(node, name), name)
        if mention.class_index is not None:
            first_claim = nested.id_of_class.setdefault(mention.class_index, node)
            if first_claim != node:
                raise ValueError(f"Two nodes claim to be class {mention.class_index}.")
    return nested


def _list_mentions(tree: Any) -> list[_Mention]:
    """Flatten nested JSON, so that every mention comes after the one that holds it."""
    mentions: list[_Mention] = []
    pending: list[tuple[int | None, Any]] = [(None, tree)]
    while pending:
        parent, value = pending.pop()
        if value is None:
            continue
        if isinstance(value, list):
            pending += [(parent, child) for child in value]
        elif not isinstance(value, Mapping):
            mentions.append(_Mention(parent, str(value)))
        elif isinstance(_record_key(value), str | int):  # {"id": …, "name": …, "children": […]}
            key = _record_key(value)
            name = str(value.get("name", key))
            pending.append((len(mentions), value.get("children")))
            mentions.append(
                _Mention(
                    parent,
                    str(key),
                    name=name,
                    class_index=value.get("index"),
                    has_id="id" in value,
                )
            )
        else:  # {"pet": ["cat", "dog"]}
            for key, children in value.items():
                pending.append((len(mentions), children))
                mentions.append(_Mention(parent, str(key)))
    return mentions


def _record_key(record: Mapping[str, Any]) -> Any:
    return record.get("id", record.get("name"))


def _assign_ids(mentions: list[_Mention]) -> list[str]:
    """Return each mention's id: its key, or its whole path where the key heads different subtrees.

    In ``{"cat": {"other": ["lynx"]}, "dog": {"other": ["dingo"]}}``, the two "other" become
    "cat/other/" and "dog/other/".
    """
    ambiguous_keys = _ambiguous_keys(mentions)
    with_children = {mention.parent for mention in mentions}
    ids: list[str] = []
    paths: list[str] = []
    for i, mention in enumerate(mentions):
        parent_path = "" if mention.parent is None else paths[mention.parent]
        paths.append(f"{parent_path}{mention.key}/")
        needs_path = mention.key in ambiguous_keys and i in with_children and not mention.has_id
        ids.append(paths[i] if needs_path else mention.key)
    return ids


def _ambiguous_keys(mentions: list[_Mention]) -> set[str]:
    """Return the keys that head more than one distinct subtree."""
    # Equal subtrees get the same number, which follows from the key and the children's numbers.
    numbers: dict[tuple[str, frozenset[int]], int] = {}
    child_numbers: list[set[int]] = [set() for _ in mentions]
    subtrees_of_key: dict[str, set[int]] = defaultdict(set)
    for i, mention in reversed(list(enumerate(mentions))):  # children before their parent
        number = numbers.setdefault((mention.key, frozenset(child_numbers[i])), len(numbers))
        repeats_parent = False
        if mention.parent is not None:
            child_numbers[mention.parent].add(number)
            repeats_parent = mention.key == mentions[mention.parent].key
        # A mention without children may just refer to a node that is defined elsewhere, so it does
        # not count as a subtree. It does if it repeats its parent's key, as in {"dog": ["dog"]}.
        if child_numbers[i] or repeats_parent:
            subtrees_of_key[mention.key].add(number)
    return {key for key, subtrees in subtrees_of_key.items() if len(subtrees) > 1}
