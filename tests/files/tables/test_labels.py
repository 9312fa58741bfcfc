"""Labels in each layout, and the options that settle what a layout leaves open."""

import numpy as np
import pandas as pd
import pytest

from tests.files import small_table
from tests.files.tables.samples import (
    CLASSES,
    IDS,
    LABEL_TABLE,
    LAYOUTS,
    SCORES,
    THRESHOLD,
    TRUTH,
    N,
    long_table,
    reference_threshold,
    table_of,
    written_labels,
)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_with_one_reading_need_no_option(run, layout):
    result = run(LAYOUTS[layout].sample(frac=1, random_state=0))
    assert result.threshold == THRESHOLD
    assert result.n + result.n_skipped == N
    assert pd.read_csv("p.csv", dtype=str, keep_default_na=False)["id"].tolist() == IDS


@pytest.mark.parametrize(
    ("header", "lines_of"),
    [
        ("file,labels\n", lambda i, names: f"img{i}.jpg,{';'.join(names)}\n"),
        ("", lambda i, names: f"img{i}.jpg,{'|'.join(names)}\n"),
        ("file;labels\n", lambda i, names: f'img{i}.jpg;"{", ".join(names)}"\n'),
        ("", lambda i, names: ",".join([f"img{i}.jpg", *names]) + "\n"),
        (
            "file,label\n",
            lambda i, names: "".join(f"img{i}.jpg,{name}\n" for name in names or [""]),
        ),
    ],
)
def test_labels_may_be_class_names(calibrate, header, lines_of, tmp_path):
    arguments = small_table.save_files(tmp_path, ids="file")
    classes = np.array(small_table.CLASSES)
    lines = [lines_of(i, classes[row].tolist()) for i, row in enumerate(small_table.LABELS)]
    (tmp_path / "l.csv").write_text(header + "".join(reversed(lines)), "utf-8")
    assert calibrate("multilabel", *arguments).threshold == small_table.THRESHOLD


def test_class_names_may_begin_far_down_the_file(run):
    labelled = table_of(
        found=written_labels(CLASSES, no_label="No Finding"), visit=np.arange(N) % 4
    )
    unlabelled = pd.DataFrame(
        {"found": "No Finding", "visit": 1}, pd.RangeIndex(1000, 1300, name="image")
    )
    table = pd.concat([unlabelled, labelled]).rename_axis("image")
    assert run(table, "--pair-by name").threshold == THRESHOLD


def test_names_that_are_no_classes_need_a_label_map(run):
    table = table_of(labels=written_labels(["Oedema", *CLASSES[1:]], no_label="Clear"))
    assert "--label-map" in run(table, status=2)
    assert run(table, "--label-map Oedema=Edema,Clear=none").threshold == THRESHOLD
    table["labels"] += "|Hernia"
    assert run(table, "--label-map Oedema=Edema,*=none").threshold == THRESHOLD


def test_the_columns_of_labels_and_ids_can_be_stated(run):
    table = table_of(guess=written_labels(CLASSES[::-1]), truth=written_labels(CLASSES))
    run(table, warning="--label-columns")
    assert run(table, "--label-columns truth").threshold == THRESHOLD

    renamed = LABEL_TABLE.reset_index().set_axis(["key", *"abcd"], axis=1)
    with_misleading_ids = renamed.set_index([IDS[::-1]])
    options = "--id-column image,key --label-columns a,b,c,d"
    assert run(with_misleading_ids[::-1], options).threshold == THRESHOLD
    assert "Its columns are" in run(LABEL_TABLE, "--label-columns nothing", status=2)


def test_a_column_that_may_say_present_is_never_dropped_or_used_in_silence(run):
    table = table_of(labels=written_labels(CLASSES), verified=np.arange(N) % 2)
    assert run(table, warning="verified").threshold == THRESHOLD
    assert "line 2: Confidence is '0.1'" in run(long_table("Confidence", (0.1, 0.9)), status=2)


def test_a_presence_column_of_an_unknown_name_warns_until_it_is_stated(run):
    table = long_table("checked")
    run(table, warning="--label-columns 'LabelName,checked'")
    assert run(table, "--label-columns LabelName,checked").threshold == THRESHOLD


def test_minus_one_beside_0_and_1_needs_its_meaning(run, rng):
    is_unsure = rng.random(TRUTH.shape) < 0.1
    with_minus_ones = LABEL_TABLE.mask(is_unsure, -1)
    with_blanks = LABEL_TABLE.mask(is_unsure)
    assert "--minus-one" in run(with_minus_ones, status=2)
    for meaning, truth in (
        ("unknown", TRUTH & ~is_unsure),
        ("absent", TRUTH & ~is_unsure),
        ("present", TRUTH | is_unsure),
    ):
        expected = reference_threshold(SCORES, truth)
        assert run(with_minus_ones, f"--minus-one {meaning}").threshold == expected
        assert run(with_blanks, f"--blank {meaning}").threshold == expected


def test_an_example_missing_from_a_long_table_of_vectors_has_no_labels(run):
    scores = "id,cat,dog,cow\na,.9,.6,.2\nb,.2,.8,.1\nc,.1,.2,.7\n"
    labels = "id,labels\na,[1 0 0]\na,[0 1 0]\nc,[0 0 1]\n"
    with_b = run(labels + "b,[0 0 0]\n", scores=scores, status=3)
    without_b = run(labels, scores=scores, status=3)
    assert (without_b.n, without_b.n_skipped) == (with_b.n, with_b.n_skipped) == (2, 1)
