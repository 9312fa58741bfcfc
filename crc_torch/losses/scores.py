"""What every tensor task checks of a model's outputs."""

import torch
from torch import Tensor

from ..calibration.checks import Faults


def score_faults(scores: Tensor, from_logits: bool) -> dict[str, Tensor]:
    """Flags for NaN and for probabilities outside [0, 1], from one pass over ``scores``."""
    if not scores.numel():
        return {}
    low, high = scores.aminmax()
    faults = {"A score is NaN, so the model or the file is broken.": high.isnan()}
    if not from_logits:
        message = (
            "from_logits=False, but a score lies outside [0, 1]. If the scores are logits, pass "
            "from_logits=True."
        )
        faults[message] = (low < 0) | (high > 1)
    return faults


def checked(table: Tensor, faults: dict[str, Tensor]) -> Tensor:
    """Raise on a fault on the CPU. Elsewhere spare the sync: all NaN is refused by every rule."""
    Faults().add(faults)
    if table.device.type == "cpu" or not faults:
        return table
    return table.where(~torch.stack(list(faults.values())).any(), torch.nan)


def check_batch(scores: Tensor, targets: Tensor) -> None:
    if not targets.ndim or len(scores) != len(targets):
        raise ValueError(
            f"Scores of shape {tuple(scores.shape)} and labels of shape {tuple(targets.shape)} "
            "differ in their number of examples."
        )


def index_faults(labels: Tensor, classes: int, counted: Tensor | None = None) -> dict[str, Tensor]:
    """Flags labels that are not the index of a class."""
    wrong = (labels.long() < 0) | (labels.long() >= classes)
    if labels.is_floating_point():
        wrong |= labels != labels.round()
    wrong = wrong if counted is None else wrong & counted
    hint = "" if counted is None else " Pass a void label as ignore_index."
    return {f"A label is out of range: not a class from 0 to {classes - 1}.{hint}": wrong.any()}
