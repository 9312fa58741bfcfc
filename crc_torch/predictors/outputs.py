"""Finding the scores among a model's outputs, and checking them."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..calibration.checks import DeferredChecks
from ..tensors import as_tensor, move

Select = int | str | Callable[[Any], Any] | None


def score_faults(scores: Tensor, from_logits: bool) -> dict[str, Tensor]:
    """Flags for NaN and for probabilities outside [0, 1], from one pass over ``scores``."""
    if not scores.numel():
        return {}
    low, high = scores.aminmax()
    least, most = (-math.inf, math.inf) if from_logits else (0, 1)
    if scores.is_cpu and least <= low.item() and high.item() <= most:
        return {}
    faults = {"A score is NaN, so the model or the file is broken.": high.isnan()}
    if not from_logits:
        message = (
            "from_logits=False, but a score lies outside [0, 1]. If the scores are logits, pass "
            "from_logits=True."
        )
        faults[message] = (low < 0) | (high > 1)
    return faults


def distribution_faults(scores: Tensor, from_logits: bool) -> dict[str, Tensor]:
    faults = score_faults(scores, from_logits)
    if not from_logits:
        message = "from_logits=False, but a row of class probabilities does not sum to 1."
        faults[message] = ((scores.sum(1) - 1).abs() > 0.05).any()
    return faults


def checked(table: Tensor, faults: dict[str, Tensor]) -> Tensor:
    """Raise on a fault on the CPU. Elsewhere spare the sync: all NaN is refused by every rule."""
    waiting = DeferredChecks()
    waiting.add(faults)
    if table.is_cpu or not faults:  # also the table of a device that has no float64
        waiting.raise_any()
        return table
    faults = {message: move(flag, table.device) for message, flag in faults.items()}
    return table.where(~torch.stack(list(faults.values())).any(), torch.nan)


def check_batch(scores: Tensor, targets: Tensor) -> None:
    if not targets.ndim or len(scores) != len(targets):
        raise ValueError(
            f"Scores of shape {tuple(scores.shape)} and labels of shape {tuple(targets.shape)} "
            "differ in their number of examples."
        )


def class_indices(
    labels: Tensor, classes: int, counted: Tensor | None = None
) -> tuple[Tensor, dict[str, Tensor]]:
    """Return int64 labels that are safe to index with, and a flag for those that were not.

    Args:
        counted: bool, of the shape of ``labels``. Any label is allowed where it is false.
    """
    indices = labels.long().clamp(0, classes - 1)
    is_wrong = indices != labels
    message = f"A label is out of range: not a class from 0 to {classes - 1}."
    if counted is not None:
        is_wrong = is_wrong & counted
        message += " Pass a void label as ignore_index."
    return indices, {message: is_wrong.any()}


def selected(outputs: Any, select: Select) -> Any:
    """What ``select`` names among a model's outputs; all of them if it is None."""
    if callable(select):
        outputs = select(outputs)
    elif select is not None:
        if isinstance(outputs, (Tensor, np.ndarray)):
            raise ValueError(f"select={select!r} needs several outputs, but got a single tensor.")
        try:
            named = isinstance(select, str) and not isinstance(outputs, Mapping)
            outputs = getattr(outputs, str(select)) if named else outputs[select]
        except (LookupError, AttributeError, TypeError):
            raise ValueError(f"select={select!r} is not among {_listed(outputs)}.") from None
    return outputs


def pick(outputs: Any, select: Select) -> Tensor:
    """The scores among a model's outputs."""
    outputs = selected(outputs, select)
    if isinstance(outputs, Tensor):
        return outputs
    if hasattr(outputs, "logits"):
        return pick(outputs.logits, None)
    if isinstance(outputs, Mapping):
        keys = [key for key in ("logits", "out") if key in outputs]
        keys = keys or [key for key in outputs if hasattr(outputs[key], "shape")] or list(outputs)
        if len(keys) == 1:
            return pick(outputs[keys[0]], None)
    elif not (isinstance(outputs, (tuple, list)) and outputs and hasattr(outputs[0], "shape")):
        return as_tensor(outputs, "The scores")
    elif len(outputs) == 1:
        return pick(outputs[0], None)
    raise ValueError(
        f"The model gave {_listed(outputs)}, and no default is right for every model. Pass "
        "select= an index, a key or a function (for PraNet, select=-1)."
    )


def _listed(outputs: Any) -> str:
    if isinstance(outputs, Mapping):
        return f"the outputs {list(outputs)}"
    return f"{len(outputs)} outputs" if isinstance(outputs, (tuple, list)) else repr(type(outputs))
