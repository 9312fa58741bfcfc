"""Finding the columns of scores, and reading them together with their labels."""

import numpy as np
import pandas as pd
import pytest

from tests.files import small_table
from tests.files.tables.samples import (
    LABEL_TABLE,
    LAYOUTS,
    SCORE_TABLE,
    SCORES,
    THRESHOLD,
    TRUTH,
    N,
    reference_threshold,
    table_of,
)


@pytest.mark.parametrize("labels", [LABEL_TABLE, LAYOUTS["no finding"], LAYOUTS["numbers"]])
@pytest.mark.parametrize("heading", ["prob_{}", "{} (p)", "pred.{}.score"])
def test_score_columns_may_have_a_prefix_or_suffix(run, labels, heading):
    assert run(labels, scores=SCORE_TABLE.rename(columns=heading.format)).threshold == THRESHOLD


def test_score_columns_may_only_be_numbered(run):
    scores = SCORE_TABLE.set_axis([f"p{k}" for k in range(4)], axis=1)
    assert run(LABEL_TABLE, scores=scores).threshold == THRESHOLD


def test_one_file_may_hold_scores_and_labels(run):
    both = SCORE_TABLE.add_prefix("prob_").join(LABEL_TABLE.add_prefix("true_"))
    assert run(both, scores=both).threshold == THRESHOLD
    both = SCORE_TABLE.add_prefix("net_").join(LABEL_TABLE)
    assert "--score-columns" in run(both, scores=both, status=2)
    assert run(both, "--score-columns net_*", scores=both).threshold == THRESHOLD


def test_numbered_columns_that_are_sorted_as_text_are_matched_by_number(run, rng):
    truth = np.tile(TRUTH, 3) & (rng.random((N, 12)) < 0.6)
    values = (rng.random((N, 12)) + truth) / 2
    expected = reference_threshold(values, truth)
    ids = LABEL_TABLE.index
    scores = pd.DataFrame(values, ids).add_prefix("prob_").sort_index(axis=1)
    labels = pd.DataFrame(truth.astype(int), ids).add_prefix("label_").sort_index(axis=1)
    numbers = table_of(labels=[" ".join(map(str, np.flatnonzero(row))) for row in truth])

    assert run(labels, scores=scores).threshold == expected
    assert run(numbers, scores=scores).threshold == expected
    assert run(labels, scores=values, warning="by position").threshold == expected
    run(truth, scores=scores, warning="numbered out of order")


def test_the_error_for_pairs_of_probabilities_says_how_to_convert_them(run):
    assert "x[..., 1].T" in run(TRUTH, scores=np.stack([1 - SCORES.T, SCORES.T], -1), status=2)


def test_the_error_for_swapped_tables_suggests_the_swap(calibrate, tmp_path):
    _, scores, _, labels = small_table.save_files(tmp_path)
    assert "swapped" in calibrate("multilabel", "--scores", labels, "--labels", scores, status=2)


# A slash ends a line.
@pytest.mark.parametrize(
    ("scores", "labels"),
    [
        ("file,index,cat,dog/b,0,0.2,0.8/a,1,0.9,0.1", "file,index,cat,dog/a,0,1,0/b,1,0,1"),
        ("id,path,cat,dog/1,b.jpg,0.2,0.8/0,a.jpg,0.9,0.1", "id,cat,dog/0,1,0/1,0,1"),
        (",who,cat,dog/0,b,0.2,0.8/1,a,0.9,0.1", "who,cat,dog/a,1,0/b,0,1"),
        ("# cat dog/0.9,0.1/0.2,0.8", "# dog cat/0 1/1 0"),
        ("V1,V2/0.9,0.1/0.2,0.8", "cat,case/1,0/0,1"),
        ("id,cat,dog/z,0.1,0.1/a,0.9,0.1/b,0.2,0.8", "id,labels/z,[]/b,['dog']/a,['cat']"),
        ("id,cat,dog/a,0.9,0.1/b,0.2,0.8", "b dog/a cat"),
        ("18,3/0.9,0.1/0.2,0.8", "0,1/1,0/0,1"),
        ("id,cat,dog,notes/a,0.9,0.1,ok/b,0.2,0.8,", "id,cat,dog,by/b,0,1,me/a,1,0,me"),
        ("id,cat,dog/a,0.9,0.1/b,0.2,0.8", "labels,id,split/dog,b,val/cat,a,val"),
        ("id,caf\u00e9,dog/a,0.9,0.1/b,0.2,0.8", "id,label,by/b,dog,me/a,cafe\u0301,me"),
        ("1.0000001,0.1/0.2,0.8", "1,0/0,1"),
    ],
)
def test_a_perfect_model_is_seen_as_one_in_tiny_tables(calibrate, scores, labels, tmp_path):
    (tmp_path / "s.csv").write_text(scores.replace("/", "\n"), "utf-8")
    (tmp_path / "l.csv").write_text(labels.replace("/", "\n"), "utf-8")
    result = calibrate(
        "multilabel", "--scores", tmp_path / "s.csv", "--labels", tmp_path / "l.csv", alpha=0.4
    )
    assert (result.threshold, result.n, result.settings["unit"]) == (0.8, 2, "probability")
