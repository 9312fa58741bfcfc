"""The names that the docstrings' examples take for granted."""

import pytest
import torch

import crc_torch
import crc_torch.experiments


@pytest.fixture(autouse=True)
def examples_names(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, crc=crc_torch)
