"""The report shows the data, and keeps a user's text as text."""

import base64
import io
import json
import re

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import crc_torch as crc
from crc_torch.errors import CrcWarning
from crc_torch.experiments import run_trials, write_report
from crc_torch.experiments.summary import summarize
from tests.experiments.cases import random_scores
from tests.task_cases import TASKS


@random_scores
@pytest.mark.parametrize("name", TASKS)
def test_the_report_is_self_contained_and_keeps_text_as_text(name, tmp_path):
    evil, task = "<script>$\\frac{$</script>", TASKS[name](30)
    if name == "qa":
        task = task._replace(outputs=[[(evil, 9.0), *answers] for answers in task.outputs])
    if name == "claims":
        task = task._replace(outputs=[[(evil, x) for _, x in claims] for claims in task.outputs])
    trials = run_trials(
        task.make(alpha=0.2), task.batches(), n_calibration=20, trials=50, groups=[evil] * 30
    )
    page = write_report(
        trials, tmp_path, title=evil, names=[evil] * 30, class_names=[evil] * 7
    ).read_text("utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    n_charts = 5 if name == "claims" else 6  # whose losses of 0 or 1 get no histogram
    assert page.count("<img") == page.count('src="data:image/png') >= n_charts
    assert page.count("<article") == 6
    assert trials.examples[0].loss == trials.losses.max()
    assert (tmp_path / "risk.png").exists()
    assert (
        json.loads((tmp_path / "results.json").read_text("utf-8"))["risk_mean"] == trials.risk_mean
    )


@pytest.mark.parametrize("shape", [(3, 20, 24), (1, 5, 8, 8)])
def test_masks_are_drawn_over_the_inputs_and_the_worst_are_named(shape, tmp_path):
    x, names = torch.randn(30, *shape), [f"<scan {i}>" for i in range(30)]
    batch = {"image": x, "mask": x[:, :1] + torch.randn(30, 1, *shape[1:]) > 1, "name": names}
    model = (nn.Conv2d if len(shape) == 3 else nn.Conv3d)(shape[0], 1, 1)
    trials = run_trials(crc.SegmentationPredictor(model), iter([batch]), n_calibration=20, trials=5)
    page = write_report(trials, tmp_path).read_text("utf-8")
    assert f"<td>&lt;scan {trials.examples[0].index}&gt;</td>" in page
    last = re.findall(r'base64,([^"]+)', page)[-1]
    assert len(np.unique(Image.open(io.BytesIO(base64.b64decode(last))))) > 50


@random_scores
def test_the_report_shows_each_class_and_warns_of_the_background(tmp_path):
    labels = (torch.rand(40, 12, 12) < 0.05).long()
    scores = torch.stack([torch.full(labels.shape, 3.0), torch.randn(labels.shape)], 1)
    with pytest.warns(CrcWarning, match="background=0"):
        trials = run_trials(
            TASKS["multiclass"](1).make(), [(scores, labels)], n_calibration=30, trials=5
        )
    assert trials.classes[1].risk > 0.9 and "The worst class is 1," in summarize(trials)[3][1]
    assert "<td>organ</td>" in write_report(
        trials, tmp_path, class_names=["air", "organ"]
    ).read_text("utf-8")
