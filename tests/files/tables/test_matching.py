"""Matching rows of scores to rows of labels, where a file has more rows or another order."""

import numpy as np
import pandas as pd

from tests.files.tables.samples import (
    CLASSES,
    LABEL_TABLE,
    SCORE_TABLE,
    SCORES,
    THRESHOLD,
    TRUTH,
    N,
    long_table,
    reference_threshold,
)

# The first 100 examples are the split "val", and also the folds 0 and 1.
WITH_SPLITS = LABEL_TABLE.assign(
    split=np.where(np.arange(N) < 100, "val", "train"), fold=np.arange(N) // 50
)
VAL_THRESHOLD = reference_threshold(SCORES[:100], TRUTH[:100])


def test_where_chooses_a_split(run):
    for scores in (SCORE_TABLE, SCORE_TABLE[:100]):
        for condition in ("split=val", "fold=0|1", "split!=train,fold!=3"):
            result = run(WITH_SPLITS, f"--where {condition}", scores=scores)
            assert result.threshold == VAL_THRESHOLD


def test_where_also_filters_scores_that_are_matched_by_position(run):
    table = WITH_SPLITS.drop(columns="fold")
    for scores in (SCORES, SCORES[:100]):
        result = run(table, "--where split=val --pair-by position", scores=scores)
        assert result.threshold == VAL_THRESHOLD


def test_errors_suggest_a_split_and_explain_a_wrong_one(run):
    assert "--where split=val" in run(WITH_SPLITS, scores=SCORES[:100], status=2)
    table = WITH_SPLITS.drop(columns="fold")
    assert "holds train, val" in run(table, "--where split=dev", status=2)
    assert "No table has a column 'part'" in run(table, "--where part=val", status=2)


def test_labels_without_scores_are_left_out_only_on_request(run):
    scores = SCORE_TABLE[:100]
    assert "--pair-by name" in run(LABEL_TABLE, scores=scores, status=2)
    assert run(LABEL_TABLE, "--pair-by name", scores=scores).threshold == VAL_THRESHOLD


def test_an_example_with_no_row_in_a_long_table_has_no_label(run):
    only_present = long_table().query("Confidence == 1")
    assert run(only_present, warning="no row for").threshold == THRESHOLD


def test_the_scores_decide_what_a_shuffled_index_in_one_file_means(run, rng):
    order = rng.permutation(N)
    labels = pd.DataFrame(TRUTH.astype(int), columns=CLASSES).iloc[order]
    shuffled_alike = pd.DataFrame(SCORES[order], columns=CLASSES)
    unshuffled = pd.DataFrame(SCORES, columns=CLASSES)

    for scores in (shuffled_alike, SCORES[order]):
        assert run(labels, scores=scores, warning="by position").threshold == THRESHOLD
    assert run(labels, scores=unshuffled).threshold == THRESHOLD
    assert run(labels, "--pair-by name", scores=SCORES).threshold == THRESHOLD
    assert run(labels.set_axis(order + 99), scores=shuffled_alike).threshold == THRESHOLD
    assert "say which" in run(labels, scores=rng.random(SCORES.shape), status=2)
