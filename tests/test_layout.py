"""The shape of the package: which way its imports run, and how far a batch travels."""

import ast
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import crc_torch as crc

# Each part may import only those of a lower level.
LEVELS = {
    "calibration": 1,
    "guarantees": 2,
    "transforms": 2,
    "predictors": 3,
    "tasks": 4,
    "losses": 5,
    "files": 5,
    "callbacks": 5,
    "experiments": 6,
    "cli": 7,
}


def test_imports_run_one_way(root):
    crossings = set()
    for path in (root / "crc_torch").rglob("*.py"):
        *folder, name = path.relative_to(root / "crc_torch").parts
        if not folder and name.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(folder) + 1:
                modules = [node.module] if node.module else [alias.name for alias in node.names]
                crossings |= {("".join(folder[:1]), module.split(".")[0]) for module in modules}
    assert ("tasks", "predictors") in crossings
    assert not {(a, b) for a, b in crossings if b in LEVELS and LEVELS[b] >= LEVELS.get(a, 0)}


def files_entered_by(call):
    """The files of the package in which some function runs."""
    package = str(Path(crc.__file__).parent)
    entered = set()
    sys.setprofile(
        lambda frame, event, _: event == "call" and entered.add(frame.f_code.co_filename)
    )
    try:
        call()
    finally:
        sys.setprofile(None)
    return {name.removeprefix(package) for name in entered if name.startswith(package)}


@pytest.mark.parametrize("is_module", [True, False])
def test_calibrating_and_predicting_pass_through_few_files(is_module):
    network = nn.PReLU()
    model = network if is_module else lambda x: network(x)
    inputs = torch.randn(200, 6)
    loader = DataLoader(TensorDataset(inputs, (inputs > 0).float()), batch_size=16)
    predictor = crc.MultilabelPredictor(model)

    calibrating = files_entered_by(lambda: crc.MultilabelPredictor(model).calibrate(loader))
    assert {Path(name).name for name in calibrating} > {"base.py", "risk.py"}
    assert len(calibrating) <= 28, sorted(calibrating)

    predictor.calibrate(loader)
    predicting = files_entered_by(lambda: predictor(inputs))
    assert 0 < len(predicting) <= 10, sorted(predicting)
