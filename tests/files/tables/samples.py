"""One multilabel data set, and ways to lay out its labels as public data sets do."""

import numpy as np
import pandas as pd

from tests.reference import cut

N = 260  # more rows than the top of a file, from which its layout is guessed
CLASSES = ["Edema", "Pleural Effusion", "Mass", "NA2"]
# The first ids are those that a careless reader would merge or take for missing.
IDS = ["007", "7", "NA", *(f"im{i}" for i in range(3, N))]

_rng = np.random.default_rng(0)
TRUTH = _rng.random((N, 4)) < 0.3
TRUTH[:3] = False
SCORES = (1 / (1 + np.exp(1.5 - 3 * TRUTH - _rng.normal(size=TRUTH.shape)))).round(6)

SCORE_TABLE = pd.DataFrame(SCORES, pd.Index(IDS, name="image"), CLASSES)
LABEL_TABLE = pd.DataFrame(TRUTH.astype(int), pd.Index(IDS, name="image"), CLASSES)


def reference_threshold(scores, truth):
    return cut([row[is_true] for row, is_true in zip(scores, truth, strict=True)])


THRESHOLD = reference_threshold(SCORES, TRUTH)


def written_labels(names, separator="|", no_label=""):
    """Return each example's labels as one cell, with ``names`` for the classes."""
    return [separator.join(np.array(names, str)[row]) or no_label for row in TRUTH]


def table_of(**columns):
    """Return a table with the examples' ids and these columns."""
    return pd.DataFrame(columns, LABEL_TABLE.index)


def long_table(presence_heading="Confidence", absent_and_present=(0, 1), **other_columns):
    """Return a table with a row for each class of each example, as Open Images has."""
    rows = LABEL_TABLE.stack().rename_axis(["image", "LabelName"])
    rows = rows.rename(presence_heading).reset_index()
    rows[presence_heading] = np.array(absent_and_present)[rows[presence_heading]]
    columns = ["image", *other_columns, "LabelName", presence_heading]
    return rows.assign(**other_columns)[columns].set_index("image")


LAYOUTS = {
    "a column between": table_of(
        split="val", fold=np.arange(N) % 5, labels=written_labels(CLASSES)
    ),
    "no finding": table_of(
        found=written_labels(CLASSES, no_label="No Finding"), visit=0, view="PA"
    ),
    "python lists": table_of(tags=[str(np.array(CLASSES)[row].tolist()) for row in TRUTH]),
    "numbers": table_of(Target=written_labels(range(4), " ")),
    "numbers from 1": table_of(age=40, labels=written_labels(range(1, 5), ",")),
    "number lists": table_of(y=[str(np.flatnonzero(row).tolist()) for row in TRUTH]),
    "marks in one cell": table_of(y=[str(row) for row in TRUTH.astype(int)]),
    "tuples": table_of(tags=[str(tuple(np.array(CLASSES)[row].tolist())) for row in TRUTH]),
    "letters": long_table("present", ("N", "Y")),
    "long with numbers": long_table("label")
    .rename(columns={"LabelName": "class_id"})
    .replace({name: str(k) for k, name in enumerate(CLASSES)}),
    "open images": long_table(Source="verification"),
    "presence in words": long_table("status", ("absent", "present")),
    "long, -1 and 1": long_table("value", (-1, 1)),
    "patient columns": LABEL_TABLE.assign(Sex="F", Age=[None, *range(1, N)], Extra=1).iloc[:, ::-1],
    "blanks": LABEL_TABLE.where(TRUTH),
    "-1 and 1": 2 * LABEL_TABLE - 1,
    "prefix": LABEL_TABLE.add_prefix("label_"),
    "underscores": LABEL_TABLE.rename(columns=lambda name: name.replace(" ", "_").upper()),
    "extensions": LABEL_TABLE.rename(index=lambda name: f"val/{name}.jpg"),
    "id last": LABEL_TABLE.reset_index().set_index(CLASSES),
    "text on two lines": LABEL_TABLE.assign(comment='a "b",\nc').iloc[:, ::-1],
    "splits": pd.concat(
        [LABEL_TABLE.assign(split="val"), LABEL_TABLE.add_prefix("t", axis=0).assign(split="train")]
    ),
}
