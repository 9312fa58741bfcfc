"""Eight species in four genera and two families."""

import pandas as pd

import crc_torch as crc

CLASSES = [f"sp{k}" for k in range(8)]
PARENT = {
    **{f"sp{k}": f"genus{k // 2}" for k in range(8)},
    **{f"genus{k}": f"family{k // 2}" for k in range(4)},
    "family0": "life",
    "family1": "life",
}
RANKS = [
    {"family": PARENT[PARENT[species]], "genus": PARENT[species], "species": species}
    for species in CLASSES
]


def as_csv(records, *, index=False, sep=","):
    return pd.DataFrame(records).to_csv(index=index, sep=sep)


def structure(tree):
    """List the classes below each ancestor of each class, which no naming of nodes changes."""
    paths = [tree.path(k) for k in range(tree.n_classes)]

    def classes_below(node):
        return [k for k, path in enumerate(paths) if node in path]

    return [[classes_below(node) for node in path] for path in paths]


_edges = [(parent, child) for child, parent in PARENT.items()]
STRUCTURE = structure(crc.Hierarchy.from_edges(_edges, CLASSES))
