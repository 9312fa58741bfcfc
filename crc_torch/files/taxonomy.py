"""Hierarchies, class lists and name lists."""

import csv
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..losses.hierarchy import Hierarchy
from .text import FileError, naming, read_json, read_lines


def read_hierarchy(
    path: str | Path, classes: str | Path | None = None, names: str | Path | None = None
) -> Hierarchy:
    """From nested JSON, or from a file of ``parent child`` lines.

    Line k of ``classes`` starts with the id of class k. It and ``names`` may give a readable name
    after an id.
    """
    path = Path(path)
    tree: Any = read_json(path) if path.suffix.lower() == ".json" else _read_edges(path)
    is_edges = isinstance(tree, list) and all(isinstance(e, list) and len(e) == 2 for e in tree)
    ids = _strings_in(tree)
    listing = None if classes is None else _ids_and_names(Path(classes), ids)
    pairs = (listing or []) + ([] if names is None else _ids_and_names(Path(names), ids))
    readable = {key: name for key, name in pairs if name}
    leaves = None if listing is None else [key for key, _ in listing]
    with naming(path):
        if not is_edges:
            return Hierarchy.from_nested(tree, leaves, names=readable)
        if leaves is None:
            raise ValueError("an edge list needs the list of classes too (--classes).")
        if ids.issuperset(leaves) and not {str(child) for _, child in tree}.intersection(leaves):
            raise ValueError("no class has a parent. Each line must be parent first, then child.")
        return Hierarchy.from_edges(tree, leaves, names=readable)


def read_class_names(path: str | Path) -> list[str]:
    """One class on each line, or a JSON list."""
    path = Path(path)
    if path.suffix.lower() != ".json":
        return [line for _, line in read_lines(path)]
    listing = read_json(path)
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


def _read_edges(path: Path) -> list[list[str]]:
    lines = [(number, line) for number, line in read_lines(path) if not line.startswith("#")]
    if not lines:
        raise FileError(f"{path}: is empty.")

    def split(line: str, delimiter: str) -> list[str]:
        if delimiter == " ":
            return line.split()
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells if cell.strip()]

    delimiter = max("\t;, ", key=lambda d: sum(len(split(line, d)) == 2 for _, line in lines[:200]))
    edges: list[list[str]] = []
    for number, line in lines:
        cells = split(line, delimiter)
        if len(cells) == 2:
            edges.append(cells)
        elif cells and (edges or delimiter in line.strip(delimiter)):
            raise FileError(
                f"{path}, line {number}: expected a parent and a child; got {line!r:.80}."
            )
    header = [cell.lower() for cell in edges[0]] if edges else []
    if header == ["child", "parent"]:
        return [edge[::-1] for edge in edges[1:]]
    return edges[1:] if header == ["parent", "child"] else edges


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
