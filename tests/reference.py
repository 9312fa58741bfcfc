"""Plain, slow versions of the rules and losses, in exact fractions."""

import bisect
import math
import re
import string
from collections import Counter
from fractions import Fraction

import numpy as np
from hypothesis import strategies as st

ALPHAS = st.sampled_from([Fraction(k, 20) for k in (1, 2, 4, 5, 6, 10, 15)])


@st.composite
def tables(draw, n=None, m=None, monotone=True):
    """Rows of losses in tenths, which make equality common."""
    n, m = n or draw(st.integers(1, 20)), m or draw(st.integers(1, 6))
    cell = st.sampled_from([0, 0, 0, 1, 2, 3, 5, 10]).map(lambda k: Fraction(k, 10))
    rows = draw(st.lists(st.lists(cell, min_size=m, max_size=m), min_size=n, max_size=n))
    return [sorted(row, reverse=True) for row in rows] if monotone else rows


def floats(rows):
    return [floats(row) for row in rows] if isinstance(rows, list) else float(rows)


def first_column(rows, alpha, bound=1, weights=None, unseen=1):
    """(index, feasible) by the weighted inequality."""
    weights = weights or [1] * len(rows)
    for j in range(len(rows[0])):
        total = sum(w * row[j] for w, row in zip(weights, rows, strict=True))
        if total + unseen * bound <= alpha * (sum(weights) + unseen):
            return j, True
    return len(rows[0]) - 1, False


def missed_share(true_scores, threshold):
    return Fraction(sum(score < threshold for score in true_scores), len(true_scores))


def exact_threshold(examples, alpha, bottom=0.0):
    """``examples``: the scores of each example's true entries."""
    examples = [scores for scores in examples if scores]
    for threshold in sorted({s for scores in examples for s in scores}, reverse=True):
        total = sum(missed_share(scores, threshold) for scores in examples)
        if total + 1 <= alpha * (len(examples) + 1):
            return threshold, total / len(examples)
    return bottom, 0


def true_scores(scores, truth):
    return [row[mask].tolist() for row, mask in zip(scores, truth.bool(), strict=True)]


def f1(answer, gold):
    def tokens(text):
        text = "".join(c for c in text.lower() if c not in string.punctuation)
        return re.sub(r"\b(a|an|the)\b", " ", text).split()

    a, g = tokens(answer), tokens(gold)
    shared = sum((Counter(a) & Counter(g)).values())
    if not a or not g or not shared:
        return Fraction(a == g)
    precision, recall = Fraction(shared, len(a)), Fraction(shared, len(g))
    return 2 * precision * recall / (precision + recall)


def ancestors(parent, node):
    return [node, *(ancestors(parent, parent[node]) if node in parent else [])]


def hierarchical_node(parent, classes, probabilities, lam):
    path = ancestors(parent, classes[probabilities.index(max(probabilities))])
    for node in path:
        below = (
            p for c, p in zip(classes, probabilities, strict=True) if node in ancestors(parent, c)
        )
        if sum(below) > lam:
            return node
    return path[-1]


def hierarchical_loss(parent, classes, node, label):
    depth = max(len(ancestors(parent, c)) - 1 for c in classes)
    right = ancestors(parent, classes[label])
    return Fraction(next(i for i, a in enumerate(ancestors(parent, node)) if a in right), depth)


def hoeffding_bentkus(column, alpha):
    n, total = len(column), sum(column)
    r = min(total / n, alpha)
    divergence = (r * math.log(r / alpha) if r else 0) + (1 - r) * math.log((1 - r) / (1 - alpha))
    tail = sum(
        math.comb(n, k) * alpha**k * (1 - alpha) ** (n - k) for k in range(math.ceil(total) + 1)
    )
    return min(math.exp(-n * divergence), math.e * tail)


def wsr_accepts(column, alpha, delta):
    wealth, total, squares, variance = 1.0, 0.5, 0.25, 0.25
    for i, loss in enumerate(column, start=1):
        bet = min(1, math.sqrt(2 * math.log(1 / delta) / (len(column) * variance)))
        wealth *= 1 - bet * (loss - alpha)
        if wealth >= 1 / delta:
            return True
        total += loss
        squares += (loss - total / (i + 1)) ** 2
        variance = squares / (i + 1)
    return False


def cut(true_scores, alpha=Fraction(1, 5)):
    """The exact threshold for each example's array of scores on its true entries."""
    values = np.unique(np.concatenate(true_scores))
    rows = [np.sort(row) for row in true_scores if len(row)]

    def too_high(value):
        total = sum(Fraction(int(np.searchsorted(row, value)), len(row)) for row in rows)
        return total + 1 > alpha * (len(rows) + 1)

    return float(values[bisect.bisect_left(values, True, key=too_high) - 1])


def greedy(found, true, least):
    """For each true box, the detection that takes it, or −1."""

    def iou(a, b):
        sides = [max(0, min(a[k + 2], b[k + 2]) - max(a[k], b[k])) for k in (0, 1)]
        areas = sum((x[2] - x[0]) * (x[3] - x[1]) for x in (a, b))
        return sides[0] * sides[1] / (areas - sides[0] * sides[1])

    takers, scores = [-1] * len(true["labels"]), found["scores"].tolist()
    for d in sorted(range(len(scores)), key=lambda d: -scores[d]):
        free = [
            (iou(found["boxes"][d].tolist(), box), g)
            for g, box in enumerate(true["boxes"].tolist())
            if takers[g] < 0 and int(true["labels"][g]) == int(found["labels"][d])
        ]
        if free and max(free)[0] >= least:
            takers[max(free)[1]] = d
    return takers
