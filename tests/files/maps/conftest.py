import json
import re
import shlex

import numpy as np
import pytest

from tests.files.maps.examples import SITE_MASKS, SITE_SCORES, write_png
from tests.forms import MASK_FORMS, SCORE_FORMS, save_maps


class Workspace:
    """A folder to save maps in, by default with the scores in ``s`` and the masks in ``m``.

    Attributes:
        stdout: What the latest calibration printed, which includes the options that it inferred.
    """

    def __init__(self, folder, cli, calibrate):
        self._folder = folder
        self._cli = cli
        self._calibrate = calibrate
        self.stdout = ""

    def save(self, pattern, maps, write=write_png):
        """Write each map to ``pattern.format(its index)``."""
        for i, values in enumerate(maps):
            path = self._folder / pattern.format(i)
            path.parent.mkdir(parents=True, exist_ok=True)
            write(path, values)

    def calibrate(self, options="", *, scores="s", labels="m", warning=None, status=0):
        """Calibrate into c.json. Stderr must contain ``warning``, or else be empty.

        ``evaluate`` must then read the files in the same way, without being given the options.
        """
        files = ("--scores", scores, "--labels", labels)
        result = self._calibrate("segmentation", *files, *shlex.split(options), status=status)
        if status != 0:
            return result
        if warning is None:
            assert not self._cli.err
        else:
            assert warning in self._cli.err
        self.stdout = self._cli.out
        self._cli("evaluate", "c.json", *files, "--json")
        assert json.loads(self._cli.out)["risk"] == pytest.approx(result.empirical_risk)
        return result

    def refusal(self, options="", **files):
        """Return the message with which the calibration must fail."""
        return self.calibrate(options, status=2, **files)

    def follow_advice(self, flag):
        """Calibrate with the value that the refusal suggests for ``flag``."""
        advice = re.search(rf"{flag} ('.+?'|\S+?)\.?(?=\s|$)", self.refusal())[0]
        return self.calibrate(advice.rstrip("."))

    def predict(self, scores="s"):
        """Write the predicted masks to ``p``, and return what was printed."""
        return self._cli("predict", "c.json", "--scores", scores, "--out", "p")


@pytest.fixture
def workspace(calibrate, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Workspace(tmp_path, cli, calibrate)


@pytest.fixture
def save_class_scores(workspace):
    """Saves a softmax over some classes to ``s``. Only the first four classes occur.

    Returns the (10, 12, 16) labels, and the score that each pixel has for its true class.
    """
    rng = np.random.default_rng(0)
    labels = rng.integers(4, size=(10, 3, 4)).repeat(4, 1).repeat(4, 2)
    labels[0][labels[0] == 1] = 0

    def save(n_classes):
        logits = 4 * np.eye(n_classes)[labels] + rng.normal(size=(*labels.shape, n_classes))
        weights = np.exp(logits).astype("f4")
        scores = np.moveaxis(weights / weights.sum(-1, keepdims=True), -1, 1)
        workspace.save("s/{}.npy", scores, np.save)
        return labels.astype("u1"), np.take_along_axis(scores, labels[:, None], 1)[:, 0]

    return save


@pytest.fixture
def save_sites(tmp_path):
    """Saves the maps of two sites to ``s`` and ``m``, and returns the flags that name them.

    The masks' names are in lower case, and system files lie among the scores.
    """

    def save(scores="png", masks="png"):
        score_folder = save_maps(tmp_path / "s", SITE_SCORES, SCORE_FORMS[scores])
        lower_case_masks = {name.lower(): mask for name, mask in SITE_MASKS.items()}
        mask_folder = save_maps(tmp_path / "m", lower_case_masks, MASK_FORMS[masks])
        for system_file in (".DS_Store", "site0/._Image0.png", "Thumbs.db"):
            (score_folder / system_file).write_bytes(b"x")
        return "--scores", score_folder, "--labels", mask_folder

    return save
