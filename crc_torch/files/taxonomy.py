"""A hierarchy from its file, with the list of classes and their names."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from ..tasks.hierarchy import Hierarchy
from .class_lists import read_class_names
from .formats.sheets import TextTable
from .formats.text import (
    FileError,
    decoding,
    listed,
    log_inferred,
    naming,
    read_json,
    read_lines,
    read_names,
    warn_ambiguous,
)
from .trees import NO_PARENT, from_records


def read_hierarchy(
    path: str | Path,
    classes: str | Path | Sequence[Any] | None = None,
    *,
    names: str | Path | None = None,
    ranks: Sequence[str] | None = None,
) -> Hierarchy:
    """From ``parent child`` lines, nested JSON, or records with a parent, children or ranks.

    Args:
        path: A text, CSV or JSON file.
        classes: The classes' ids, or a file whose line k starts with that of class k.
        names: A file with a readable name after each id, as that of the classes may have too.
        ranks: The columns of a table of ranks, from the top down.

    >>> tree = crc.read_hierarchy("tree.txt", ["cat", "dog", "fox"])  # doctest: +SKIP
    """
    path = Path(path)
    is_json = path.suffix.lower() == ".json"
    data = read_json(path, read_names) if is_json else _read_records(path)
    with naming(path):
        found = from_records(_records_in(data), _mentions(classes), ranks)
    if found is not None:
        tree: Any = found.pairs
    else:
        tree = _as_edges(data) if is_json else _read_edges(path)
    ids, own = _strings_in(tree), {} if found is None else found.names
    # Classes may be listed by their names, where those are unique.
    times = Counter(own.values())
    by_name = {name: key for key, name in own.items() if times[name] == 1 and name not in ids}
    if isinstance(classes, str | Path):
        listing = _ids_and_names(Path(classes), ids | by_name.keys())
    else:
        listing = [] if classes is None else [(str(key), "") for key in classes]
    listing = [(by_name.get(key, key), name) for key, name in listing]
    pairs = listing + ([] if names is None else _ids_and_names(Path(names), ids))
    readable = own | {key: name for key, name in pairs if name}
    leaves = None if classes is None else [key for key, _ in listing]
    with naming(path):
        hierarchy = _build(tree, ids, leaves, readable)
    # One misspelt parent splits a tree in two, and changes every distance across the split.
    if hierarchy.ids[hierarchy.path(0)[0]] not in ids:
        roots = sorted({hierarchy.ids[hierarchy.path(k)[1]] for k in range(hierarchy.n_classes)})
        tell = (
            log_inferred if own.keys() >= set(roots) else warn_ambiguous
        )  # a record declares its own
        tell(f"{path} has {len(roots)} roots, which got a common parent: {listed(roots)}.")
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


def _ids_and_names(path: Path, ids: Collection[str]) -> list[tuple[str, str]]:
    """An id may hold spaces, so the hierarchy's own ids tell where it ends."""
    pairs = []
    for line in read_class_names(path, ids):
        ends = [len(line), *(match.start() for match in re.finditer(r"[\s,;]", line))]
        end = max((i for i in ends if line[:i].strip('"') in ids), default=ends[:2][-1])
        pairs.append((line[:end].strip('"'), line[end + 1 :].strip(' \t"')))
    return pairs


def _mentions(classes: str | Path | Sequence[Any] | None) -> set[str]:
    """Whatever may be the id of a class."""
    if not isinstance(classes, str | Path):
        return set(map(str, () if classes is None else classes))
    lines = read_class_names(classes)
    return {*lines, *(re.split(r"[\s,;]", line)[0].strip('"') for line in lines)}


def _records_in(data: Any) -> list[Any]:
    if not isinstance(data, dict):
        return data if isinstance(data, list) else []
    for key in ("edges", "categories", "nodes", "taxa"):
        if isinstance(data.get(key), list) and "id" not in data and "name" not in data:
            return list(data[key])
    # Records may be keyed by their ids.
    if all(
        isinstance(v, dict) and {"parent", "parent_id", "child_ids"} & v.keys()
        for v in data.values()
    ):
        return [{"id": key} | value for key, value in data.items()]
    return [data] if any(isinstance(value, str | int) for value in data.values()) else []


def _read_records(path: Path) -> list[dict[str, str]]:
    """The rows of a table whose first line is a header; none for plain edges."""
    table = TextTable.read(path)
    if not any(row.cells[-1] for row in table.top):  # a delimiter ends each line
        text = re.sub(f"(?m){re.escape(table.delimiter)}$", "", table.text)
        table = TextTable(table.source, text, table.delimiter)
    rows = [row.cells for row in table.top if not row.cells[0].startswith("#")]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    start = next(
        (i for i, row in enumerate(table.top) if len(row.cells) == width and all(row.cells[1:])),
        None,
    )
    if start is None or width < 2:
        return []
    header = table.top[start].cells
    named = any(
        re.search("(?i)parent|child|^(class|family|genus|species|(super)?category)$", c)
        for c in header
    )
    if any(name in cells for cells in rows[start + 1 :] for name in header if name) or not (
        named or width > 2
    ):
        return []
    sheet = table.sheet(start, headed=True)
    sheet.check_rectangular()
    columns = {name: sheet.text(j) for j, name in enumerate(sheet.header or ()) if name}
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


def _as_edges(tree: Any) -> Any:
    """JSON's flat ways to list edges, as [parent, child] pairs. Nested JSON stays as it is."""
    if isinstance(tree, dict) and isinstance(tree.get("edges"), list):
        tree = tree["edges"]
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
    columns = [0, 1]
    for number, cells in rows:
        header = [cell.lower() for cell in cells]
        if not edges and {"parent", "child"} == set(header):
            columns = [header.index("parent"), header.index("child")]
        elif len(cells) == 2:
            parent, child = (cells[j] for j in columns)
            edges.append([None if parent in NO_PARENT else parent, child])
        elif any(cells) and (edges or len(cells) > 1):
            got = delimiter.join(cells)
            raise FileError(
                f"{path}, line {number}: expected a parent and a child; got {got!r:.80}. A table "
                "needs a header, with a column of parents or with the classes below its --ranks."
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
