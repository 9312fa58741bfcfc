"""A taxonomy's edges from records that have a parent, children, or a column for each rank."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from .formats.text import listed, log_inferred, warn_ambiguous

NO_PARENT = ("", "NA", "None", "null", "NULL", "\\N", "N/A", "none", "-", "nan", "NaN")
_ID = (
    "child",
    "childid",
    "id",
    "nodeid",
    "taxonid",
    "taxid",
    "categoryid",
    "classid",
    "wnid",
    "mid",
    "code",
    "key",
    "labelname",
    "node",
    "name",
    "label",
    "title",
)
_NAME = ("name", "displayname", "label", "title", "scientificname")
_PARENT = re.compile(
    r"parent(s|ids?|name|code|key|node|taxid|taxonid|nameusageid|categoryid)?|isa|broader"
)
_CHILDREN = re.compile(
    r"child(ren|s|ids|nodes|renids)|sub(categor(y|ies)|class(es)?|nodes)|narrower|hyponyms"
)
_LINNAEAN = (
    "domain",
    "kingdom",
    "phylum",
    "class",
    "order",
    "family",
    "subfamily",
    "tribe",
    "genus",
    "species",
)
_NO_RANK = re.compile(r"(.*(name|description|url|uri|count|index|idx)|id|label|title|)")


class Edges(NamedTuple):
    pairs: list[list[Any]]  # [parent or None, child]
    names: dict[str, str]


def from_records(
    records: Sequence[Any], classes: Collection[str], ranks: Sequence[str] | None
) -> Edges | None:
    """None where ``records`` are no flat records, or nodes in a layout other than our own."""
    if not records or not all(isinstance(record, dict) for record in records):
        return None
    keys = {_plain(key): key for record in records for key in record}
    parent = next((key for word, key in keys.items() if _PARENT.fullmatch(word)), None)
    parent = keys.get("parentid", parent)
    children = next((key for word, key in keys.items() if _CHILDREN.fullmatch(word)), None)
    own = [keys[word] for word in _ID if word in keys]
    if ranks or (parent is None and children is None):
        flat = all(not isinstance(v, dict) for record in records for v in record.values())
        return (
            _from_ranks(records, classes, ranks)
            if flat and len(records) > 1 and len(keys) > 1
            else None
        )
    if parent is not None:
        above = {str(x) for record in records for x in _several(record.get(parent))}
        own = own or [key for key in keys.values() if key != parent]
        # A parent may be given by its id or by its name.
        own.sort(key=lambda key: -len(above & {str(record.get(key)) for record in records}))
    if not own or (children == "children" and parent is None and own[0] in ("id", "name")):
        return None
    name = next((keys[word] for word in _NAME if word in keys), own[0])
    found = Edges([], {})
    pending: list[tuple[Any, Any]] = [(None, record) for record in records]
    while pending:
        holder, record = pending.pop()
        if not isinstance(record, dict):
            found.pairs.append([holder, _id(record)])
            continue
        if own[0] not in record:
            raise ValueError(f"a node has no {own[0]!r}: {record!r:.80}")
        key = _id(record[own[0]])
        found.names[key] = str(record.get(name) or key)
        parents = [_id(x) for x in _several(record.get(parent)) if str(x) not in NO_PARENT]
        found.pairs.extend([p, key] for p in [p for p in parents if p != key] or [holder])
        pending += [(key, child) for child in _several(record.get(children))]
    found = _without_placeholders(found)
    tops = {p for p, _ in found.pairs if p is not None and p not in found.names}
    if len(tops) == 1 and _plain(own[0]) != "child" and sum(p in tops for p, _ in found.pairs) == 1:
        warn_ambiguous(
            f"The parent {tops.pop()!r} has no record, and was read as the root. If it only marks "
            "a node as the root, leave it empty."
        )
    return found


def _without_placeholders(found: Edges) -> Edges:
    """A parent of 0 or −1 that is no node marks a root."""
    marks = {"0", "-1"} - found.names.keys()
    return Edges([[None if p in marks else p, c] for p, c in found.pairs], found.names)


def _from_ranks(
    records: Sequence[dict[str, Any]], classes: Collection[str], stated: Sequence[str] | None
) -> Edges | None:
    columns = {
        key: ["" if record.get(key) is None else _id(record[key]) for record in records]
        for key in dict.fromkeys(key for record in records for key in record)
        if all(isinstance(record.get(key), str | int | float | None) for record in records)
    }
    wanted = set(classes)
    leaf = max(columns, key=lambda key: (len(wanted & set(columns[key])), len(set(columns[key]))))
    if stated:
        for rank in (rank for rank in stated if rank not in columns):
            raise ValueError(
                f"has no column {rank!r}. Its columns are {listed(list(columns), 30)}."
            )
    elif not wanted & set(columns[leaf]):
        return None
    ranks = [rank for rank in stated or _ranks(columns, leaf) if rank != leaf]
    if not ranks:
        return None
    found, taken = Edges([], {}), set(columns[leaf])
    paths = [
        [(rank, columns[rank][i]) for rank in ranks if columns[rank][i] not in NO_PARENT]
        for i in range(len(records))
    ]
    nodes = list(dict.fromkeys(tuple(path[: k + 1]) for path in paths for k in range(len(path))))
    uses = Counter(node[-1][1] for node in nodes)
    # One name under two parents, or at two ranks, is two nodes.
    ids = {
        node: node[-1][1]
        if uses[node[-1][1]] == 1 and node[-1][1] not in taken
        else "/".join(v for _, v in node) + "/"
        for node in nodes
    }
    found.pairs.extend([ids.get(node[:-1]), ids[node]] for node in nodes)
    found.pairs.extend(
        [ids.get(tuple(p)), key] for p, key in zip(paths, columns[leaf], strict=True)
    )
    found.names.update({key: node[-1][1] for node, key in ids.items()})
    found.names.update(zip(columns[leaf], columns.get("name", columns[leaf]), strict=True))
    return found


def _ranks(columns: dict[str, list[str]], leaf: str) -> list[str]:
    """The columns above ``leaf``, from the top down."""
    plain = {_plain(key): key for key in columns}
    sizes = {key: len(set(cells)) for key, cells in columns.items()}
    # A column with a value for each class only names the classes again.
    others = [k for k in columns if k != leaf and sizes[k] < sizes[leaf]]
    ranks = [plain[word] for word in _LINNAEAN if plain.get(word) in others]
    rest = [k for k in others if k not in ranks and not _NO_RANK.fullmatch(_plain(k))] or (
        [] if ranks else others
    )
    # A rank's id says what its name does.
    rest = [
        k
        for k in rest
        if not (
            _plain(k).endswith("id")
            and any(
                _same(columns[k], columns[o]) for o in ranks + rest if not _plain(o).endswith("id")
            )
        )
    ]
    rest = [k for k in rest if sizes[k] > 1 or not ranks]  # one value for all is only a root
    mixed = len(ranks) == 2 and bool(rest)
    if len(ranks) < 3:
        ranks = [key for key in columns if key in ranks + rest]
        from_leaf = bool(ranks) and list(columns).index(leaf) < list(columns).index(ranks[0])
        ranks = sorted(ranks[:: -1 if from_leaf else 1], key=sizes.__getitem__)
    nested = all(
        len(set(zip(columns[a], columns[b], strict=True))) <= 1.1 * sizes[b]
        for a, b in pairwise(ranks)
    )
    told = f"The ranks above {leaf} were read as --ranks {','.join(ranks)}"
    if not nested:
        warn_ambiguous(
            f"{told}, though names recur under several parents. Confirm that, or pass others."
        )
    elif mixed:
        warn_ambiguous(
            f"{told}, though {listed(rest)} is no usual rank. Confirm that, or pass others."
        )
    elif ranks:
        log_inferred(f"{told}.")
    return ranks


def _same(a: list[str], b: list[str]) -> bool:
    """Whether two columns part the rows alike."""
    return len(set(zip(a, b, strict=True))) == len(set(a)) == len(set(b))


def _several(value: Any) -> list[Any]:
    if isinstance(value, str) and value.startswith("["):  # a list in one cell
        return re.findall(r"[^\s,'\"\[\]]+", value)
    return value if isinstance(value, list) else [] if value is None else [value]


def _id(value: Any) -> str:
    """pandas writes the whole numbers of a column with blanks as 7.0."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", str(value))


def _plain(key: str) -> str:
    return re.sub("[ _-]", "", key.lower())
