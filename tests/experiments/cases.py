"""Data and guarantees that the tests of trials share."""

import pytest
import torch

import crc_torch as crc

# Some tasks' test scores are random, and so have nothing to do with their labels.
random_scores = pytest.mark.filterwarnings("ignore:The scores and labels may not belong together")

N = 120
PATIENTS = torch.arange(N) % 47
SITES = torch.arange(N) % 2
GUARANTEES = {
    "mean": None,
    "quantile": crc.Quantile(beta=0.7),
    "rcps": crc.HighProbability(delta=0.2),
    "wsr": crc.HighProbability(delta=0.2, method="wsr"),
    "ltt": crc.LearnThenTest(delta=0.2, method="fixed-sequence"),
    "precision": crc.Precision(delta=0.2),
    "adversarial": crc.Adversarial([lambda x, y: x - 0.5]),
}


def tagged_examples():
    """Return multilabel logits, their labels, and each example's patient and site."""
    truth = torch.rand(N, 7) < 0.4
    truth[:, 0] = True
    return torch.randn(N, 7) + 2 * truth, truth, PATIENTS, SITES
