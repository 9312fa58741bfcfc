import json
import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.files.tables.samples import SCORE_TABLE


def save(stem, content):
    """Save an array, a data frame or the text of a CSV, and return the file's name."""
    if isinstance(content, np.ndarray):
        np.save(f"{stem}.npy", content)
        return f"{stem}.npy"
    text = content if isinstance(content, str) else content.to_csv()
    Path(f"{stem}.csv").write_text(text)
    return f"{stem}.csv"


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def run(calibrate, cli, tmp_path, monkeypatch):
    """Calibrates on a table of labels, and returns the result or the message of a refusal.

    A run that succeeds must print the expected ``warning`` or none. Its calibration must also read
    the same files alike when it evaluates, and predict into p.csv.
    """
    monkeypatch.chdir(tmp_path)

    def attempt(labels, options="", scores=SCORE_TABLE, warning=None, status=0, task="multilabel"):
        score_arguments = ["--scores", save("scores", scores)]
        files = [*score_arguments, "--labels", save("labels", labels)]
        result = calibrate(task, *files, *shlex.split(options), status=status)
        if status != 0:
            return result
        if warning is None:
            assert not cli.err
        else:
            assert warning in cli.err
        # A calibration keeps its options, except those that hold only for these very rows.
        repeated_options = options if "--where" in options or "position" in options else ""
        cli("evaluate", "c.json", *files, "--json", *shlex.split(repeated_options))
        assert json.loads(cli.out)["risk"] == pytest.approx(result.empirical_risk)
        cli("predict", "c.json", *score_arguments, "--out", "p.csv")
        return result

    return attempt
