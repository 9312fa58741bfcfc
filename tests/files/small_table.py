"""Twenty multilabel examples, with class names that are awkward in a CSV."""

from fractions import Fraction

import numpy as np

from tests.forms import save_table
from tests.reference import exact_threshold

_rng = np.random.default_rng(0)
SCORES = _rng.random((20, 4)).round(4)
LABELS = _rng.random((20, 4)) < 0.5
CLASSES = ["cat", "traffic light", "café", "=SUM(A1)"]

_true_scores = [row[is_true].tolist() for row, is_true in zip(SCORES, LABELS, strict=True)]
THRESHOLD = exact_threshold(_true_scores, Fraction(1, 5))[0]


def save_files(folder, **options):
    """Save s.csv and l.csv, and return the command-line arguments that name them."""
    scores = save_table(folder / "s.csv", SCORES, CLASSES, **options)
    labels = save_table(folder / "l.csv", LABELS, CLASSES, **options)
    return "--scores", scores, "--labels", labels
