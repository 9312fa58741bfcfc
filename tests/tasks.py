"""Small random data for each predictor, with the loss of its sets written out plainly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

import crc_torch as crc
from tests.reference import f1, hierarchical_loss

PARENT = {
    "a": "ab",
    "b": "ab",
    "c": "cde",
    "d": "de",
    "e": "de",
    "de": "cde",
    "ab": "r",
    "cde": "r",
}
TREE = crc.Hierarchy.from_edges([(above, node) for node, above in PARENT.items()], "abcde")


class Task(NamedTuple):
    make: Callable[..., crc.Predictor]
    outputs: Any
    targets: Any
    losses: Callable[[Any, Any], list[float]]
    members: Callable[[Any], list[set]]
    grid: Any = 101

    def batches(self, size=1000, rows=None):
        rows = list(range(len(self.targets))) if rows is None else list(rows)
        return [
            (take(self.outputs, rows[i : i + size]), take(self.targets, rows[i : i + size]))
            for i in range(0, len(rows), size)
        ]


def take(values, rows):
    return values[rows] if torch.is_tensor(values) else [values[i] for i in rows]


def entries(sets):
    return [set(row.flatten().nonzero().flatten().tolist()) for row in sets]


def missed(sets, truth):
    return [len(t - s) / len(t) for s, t in zip(entries(sets), entries(truth), strict=True)]


def binary(kind, shape, n):
    truth = torch.rand(n, *shape) < 0.4
    truth.view(n, -1)[:, 0] = True
    return Task(
        lambda m=None, **o: kind(m, **o), torch.randn(n, *shape) + truth, truth, missed, entries
    )


def multiclass(n):
    def losses(sets, labels):
        return (~sets.gather(1, labels[:, None])).double().mean((1, 2, 3)).tolist()

    def make(model=None, **options):
        return crc.SegmentationPredictor(model, multiclass=True, **options)

    return Task(make, torch.randn(n, 3, 4, 4) * 2, torch.randint(3, (n, 4, 4)), losses, entries)


def hierarchical(n):
    def losses(sets, labels):
        pairs = zip(sets.node, labels, strict=True)
        return [float(hierarchical_loss(PARENT, "abcde", TREE.ids[v], y)) for v, y in pairs]

    def make(model=None, **options):
        return crc.HierarchicalPredictor(model, TREE, **options)

    return Task(
        make, torch.randn(n, 5) * 2, torch.randint(5, (n,)), losses, lambda s: entries(s.leaves)
    )


def answers(n):
    def losses(sets, gold):
        pairs = zip(sets, gold, strict=True)
        return [1 - float(max((f1(a.text, g[0]) for a in found), default=0)) for found, g in pairs]

    texts = ["red fox", "The red fox", "fox", "red hen", "owl"]
    found = [list(zip(texts, torch.randn(5).tolist(), strict=True)) for _ in range(n)]
    return Task(
        lambda m=None, **o: crc.AnswerSetPredictor(m, **o),
        found,
        [["red fox"]] * n,
        losses,
        lambda sets: [{answer.text for answer in found} for found in sets],
        np.linspace(-4, 4, 801),
    )


def custom(n):
    """Intervals around a guess, with a loss that grows with the distance to them."""

    def loss(ends, y):
        return (torch.maximum(ends[0] - y, y - ends[1]) * 2).clamp(0, 1)

    def make(model=None, grid=None, **options):
        return crc.CustomPredictor(
            model,
            sets=lambda guess, lam: (guess - lam, guess + lam),
            loss=loss,
            size=lambda ends: ends[1] - ends[0],
            grid=np.linspace(0, 12, 301) if grid is None else grid,
            **options,
        )

    guess = torch.randn(n, dtype=torch.float64)
    return Task(make, guess, guess + torch.randn(n), lambda s, y: loss(s, y).tolist(), None, None)


TASKS = {
    "segmentation": lambda n: binary(crc.SegmentationPredictor, (1, 4, 6), n),
    "multiclass": multiclass,
    "multilabel": lambda n: binary(crc.MultilabelPredictor, (7,), n),
    "hierarchical": hierarchical,
    "qa": answers,
}
TENSOR_TASKS = [name for name in TASKS if name != "qa"]
