"""Hierarchies, class lists and name lists."""

import csv
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from ..tasks.hierarchy import Hierarchy
from .text import FileError, decoding, listed, naming, note, read_json, read_lines, read_names

_LIST_HEADERS = ("class", "classes", "class_name", "id", "id name", "id,name", "label", "name")
_NO_PARENT = ("", "NA", "None", "null", "nan", "NaN")


def read_hierarchy(
    path: str | Path,
    classes: str | Path | Sequence[Any] | None = None,
    *,
    names: str | Path | None = None,
) -> Hierarchy:
    """From nested JSON, or from a file of ``parent child`` lines.

    ``classes`` is the list of the classes' ids, or a file whose line k starts with that of class k.
    That file and ``names`` may give a readable name after an id.
    """
    path = Path(path)
    is_json = path.suffix.lower() == ".json"
    tree: Any = _as_edges(read_json(path, read_names)) if is_json else _read_edges(path)
    ids = _strings_in(tree)
    if isinstance(classes, str | Path):
        listing = _ids_and_names(Path(classes), ids)
    else:
        listing = [] if classes is None else [(str(key), "") for key in classes]
    pairs = listing + ([] if names is None else _ids_and_names(Path(names), ids))
    readable = {key: name for key, name in pairs if name}
    leaves = None if classes is None else [key for key, _ in listing]
    with naming(path):
        hierarchy = _build(tree, ids, leaves, readable)
    # One misspelt parent splits a tree in two, and changes every distance across the split.
    if hierarchy.ids[hierarchy.path(0)[0]] not in ids:
        roots = sorted({hierarchy.ids[hierarchy.path(k)[1]] for k in range(hierarchy.n_classes)})
        note(f"{path} has {len(roots)} roots, which got a common parent: {listed(roots)}.")
    return hierarchy


def _build(tree: Any, ids: set[str], leaves: list[str] | None, names: dict[str, str]) -> Hierarchy:
    if not (isinstance(tree, list) and all(isinstance(e, list) and len(e) == 2 for e in tree)):
        return Hierarchy.from_nested(tree, leaves, names=names)
    if leaves is None:
        raise ValueError("an edge list needs the list of classes too (--classes).")
    children = {str(child) for above, child in tree if above is not None}
    if ids.issuperset(leaves) and children.isdisjoint(leaves):
        raise ValueError("no class has a parent. Each line must be parent first, then child.")
    return Hierarchy.from_edges(tree, leaves, names=names)


def read_class_names(path: str | Path) -> list[str]:
    """One class on each line, or a JSON list."""
    path = Path(path)
    if path.suffix.lower() != ".json":
        lines = [re.sub(r'^"([^"]*)"$', r"\1", line) for _, line in read_lines(path)]
        if not lines:
            raise FileError(f"{path}: is empty.")
        return lines[1:] if lines[0].lower() in _LIST_HEADERS else lines
    listing = read_json(path, read_names)
    if isinstance(listing, dict) and listing.keys() == set(map(str, range(len(listing)))):
        listing = [listing[str(k)] for k in range(len(listing))]
    if not isinstance(listing, list):
        raise FileError(f"{path}: must hold a list of classes.")
    return ["\t".join(map(str, item)) if isinstance(item, list) else str(item) for item in listing]


def _ids_and_names(path: Path, ids: Collection[str]) -> list[tuple[str, str]]:
    """An id may hold spaces, so the hierarchy's own ids tell where it ends."""
    pairs = []
    for line in read_class_names(path):
        ends = [len(line), *(match.start() for match in re.finditer(r"[\s,;]", line))]
        end = max((i for i in ends if line[:i].strip('"') in ids), default=ends[:2][-1])
        pairs.append((line[:end].strip('"'), line[end + 1 :].strip(' \t"')))
    return pairs


def _as_edges(tree: Any) -> Any:
    """JSON's flat ways to list edges, as [parent, child] pairs. Nested JSON stays as it is."""
    if isinstance(tree, dict) and isinstance(tree.get("edges"), list):
        tree = tree["edges"]
    if isinstance(tree, list) and all(isinstance(item, dict) and "parent" in item for item in tree):
        return [
            [item["parent"], item.get("child", item.get("id", item.get("name")))] for item in tree
        ]
    # A map from each parent to a single child could not branch, so this one points upward.
    if isinstance(tree, dict) and all(isinstance(item, str | int | None) for item in tree.values()):
        return [[parent, child] for child, parent in tree.items()]
    return tree


def _read_edges(path: Path) -> list[list[Any]]:
    lines = [(number, line) for number, line in read_lines(path) if not line.startswith("#")]

    def split(line: str, delimiter: str) -> list[str]:
        line = " ".join(line.split()) if delimiter == " " else line.rstrip(delimiter)
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]

    with decoding(path):
        delimiter = max("\t;, ", key=lambda d: sum(len(split(x, d)) > 1 for _, x in lines[:200]))
        rows = [(number, split(line, delimiter)) for number, line in lines]
    edges: list[list[Any]] = []
    width, columns = 2, [0, 1]
    for number, cells in rows:
        header = [cell.lower() for cell in cells]
        if not edges and {"parent", "child"} <= set(header):
            width, columns = len(cells), [header.index("parent"), header.index("child")]
        elif len(cells) == width:
            parent, child = (cells[j] for j in columns)
            edges.append([None if parent in _NO_PARENT else parent, child])
        elif any(cells) and (edges or len(cells) > 1):
            got = delimiter.join(cells)
            raise FileError(
                f"{path}, line {number}: expected a parent and a child; got {got!r:.80}."
            )
    if not edges:
        raise FileError(f"{path}: holds no edges.")
    return edges


def _strings_in(tree: Any) -> set[str]:
    found, pending = set(), [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, dict):
            pending += (
                [node["id"], node.get("children")] if "id" in node else [*node, *node.values()]
            )
        elif isinstance(node, list):
            pending += node
        else:
            found.add(str(node))
    return found
