"""Tables of numbers in each form that programs write, and the errors for damaged ones."""

from contextlib import nullcontext

import numpy as np
import pytest

from crc_torch.errors import CrcWarning
from crc_torch.files.tables.table import read_table
from tests.files import small_table
from tests.files.tables.samples import CLASSES, LABEL_TABLE, SCORE_TABLE, SCORES
from tests.forms import TABLE_FORMS, save_table


@pytest.mark.parametrize("form", TABLE_FORMS)
def test_every_form_of_table_gives_the_same_threshold(calibrate, form, tmp_path):
    result = calibrate("multilabel", *small_table.save_files(tmp_path, **TABLE_FORMS[form]))
    assert result.threshold == small_table.THRESHOLD
    assert result.n + result.n_skipped == 20


@pytest.mark.parametrize("form", TABLE_FORMS)
def test_a_table_of_many_rows_is_read_bit_for_bit(form, rng, tmp_path):
    values = rng.random((300, 3)) * [1, 1e-7, 1]
    path = save_table(tmp_path / "s.csv", values, CLASSES[:3], **TABLE_FORMS[form])
    with pytest.warns(CrcWarning, match="Windows-1252") if form == "windows" else nullcontext():
        assert np.array_equal(read_table(str(path)).values, values)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("s.csv", str(small_table.SCORES[5, 1]), "", "line 7, column 3: the cell is empty"),
        ("s.csv", str(small_table.SCORES[0, 1]), "n/a", "'n/a' is not a number"),
        ("s.csv", str(small_table.SCORES[5, 1]), "nan", "NaN"),
        ("s.csv", str(small_table.SCORES[5, 1]), '"1,234"', "ambiguous"),
        ("s.csv", str(small_table.SCORES[5, 1]), "0.1,0.2", "line 7 has 6"),
        ("l.csv", "img7.jpg", "img77.jpg", "img77.jpg"),
        ("l.csv", "img7.jpg", "img8.jpg", "repeated"),
        ("l.csv", "cat", "dog", "dog"),
        ("s.csv", "img19.jpg", "Mean", "line 21: a summary"),
    ],
)
def test_an_error_names_the_file_and_the_fault(calibrate, file, old, new, message, tmp_path):
    arguments = small_table.save_files(tmp_path, ids="file")
    path = tmp_path / file
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    refusal = calibrate("multilabel", *arguments, status=2)
    assert message in refusal
    assert file in refusal


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (f"{SCORES[250, 1]}", "", "line 252, column 3: the cell is empty"),
        (f"{SCORES[250, 1]}", "x", "line 252, column 3: 'x' is not"),
        (f"{SCORES[250, 1]}", "1,2", "line 252 has 6 cells"),
        (f"{SCORES[250, 1]},", "", "line 252 has 4 cells"),
    ],
)
def test_a_fault_far_down_is_found_by_its_line(run, old, new, message):
    assert message in run(LABEL_TABLE, scores=SCORE_TABLE.to_csv().replace(old, new), status=2)


def test_a_truncated_row_is_not_read_as_blanks(run):
    assert "line 261 has 3 cells" in run(LABEL_TABLE.to_csv()[:-5], status=2)
