"""A small network and its data, which the tests of every trainer share."""

import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, Dataset

import crc_torch as crc

# A network that has hardly been trained scores no better than chance.
ignore_weak_model = pytest.mark.filterwarnings("ignore:The scores and labels may not belong")


class NoisyDataset(Dataset):
    """Draws on every random stream, without changing its examples."""

    def __init__(self, seed):
        self.x = torch.randn(32, 4, generator=torch.Generator().manual_seed(seed))

    def __len__(self):
        return 32

    def __getitem__(self, i):
        random.random()
        np.random.rand()
        torch.rand(1)
        return {"x": self.x[i], "labels": (self.x[i] > -0.5).float()}


TRAIN = DataLoader(NoisyDataset(seed=0), 8, shuffle=True)
HELD_OUT = DataLoader(NoisyDataset(seed=1), 8, shuffle=True)
FINAL = DataLoader(NoisyDataset(seed=2), 8, shuffle=True)


class Net(nn.Module):
    """Has batch norm and dropout, so that it shows any change of mode or of a random stream."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 4)
        )

    def forward(self, x, labels=None):
        logits = self.layers(x)
        if labels is None:
            return {"logits": logits}
        return {"loss": F.binary_cross_entropy_with_logits(logits, labels), "logits": logits}

    def freeze_statistics(self):
        self.layers[1].momentum = 0


def make_predictor(net):
    return crc.MultilabelPredictor(net, alpha=0.2)


def fresh_threshold(net, loader=HELD_OUT):
    """Return the threshold that a new predictor finds for ``net``, to compare with ``==``."""
    return pytest.approx(make_predictor(net).calibrate(loader).threshold, abs=1e-6)


def assert_same_weights(a, b):
    torch.testing.assert_close(a.state_dict(), b.state_dict(), rtol=0, atol=0)
