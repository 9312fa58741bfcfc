"""The charts show the data, and no artefacts of their bins or axes."""

from dataclasses import replace

import pytest
import torch
from matplotlib.figure import Figure

import crc_torch as crc
from crc_torch.experiments import plot_losses, plot_risk, run_trials


@pytest.fixture
def trials():
    data = [(torch.arange(100.0), torch.ones(100))]
    return run_trials(crc.MultilabelPredictor(), data, n_calibration=50, trials=20)


def heights_of_bars(trials):
    ax = Figure().subplots()
    plot_risk(trials, ax)
    return [bar.get_height() for bar in ax.containers[0]]


@pytest.mark.parametrize("n_values", [3, 29, 40, 62, 90])
def test_risks_that_are_equally_frequent_give_equally_high_bars(trials, n_values):
    risks = torch.arange(5, 5 + n_values, dtype=torch.float64) / 300
    heights = heights_of_bars(replace(trials, risks=risks))
    assert len(set(heights)) == 1
    assert sum(heights) == n_values


@pytest.mark.parametrize("risks", [[0.1] * 9, [0.0, 1.0] * 5, [0.1, 0.1 + 1e-11, 0.13, 0.7]])
def test_every_split_is_in_some_bar(trials, risks):
    heights = heights_of_bars(replace(trials, risks=torch.tensor(risks, dtype=torch.float64)))
    assert sum(heights) == len(risks)


def test_the_log_axis_of_the_losses_shows_a_bar_of_one_example(trials):
    ax = Figure().subplots()
    plot_losses(trials, ax)
    assert 0 < ax.get_ylim()[0] < 1
