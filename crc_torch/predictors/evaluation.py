"""What a predictor's sets cost and miss on labelled data."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Evaluation:
    """The mean loss of the ``n`` examples that have one, and the mean set size of all.

    With a threshold for each class, ``parts`` has each class's own figures, ``risk`` is the worst
    class's, and ``set_size`` sums over the classes.
    """

    risk: float
    set_size: float
    n: int
    n_skipped: int = 0
    parts: tuple["Evaluation", ...] = ()

    def __str__(self) -> str:
        return (
            f"Risk {self.risk:.6f} and mean set size {self.set_size:.4g} on {self.n} examples. "
            "The promise is an average over calibration and test sets, so one may exceed α."
        )


def summarize(rows: list[Tensor], per_class: bool) -> Evaluation:
    """``rows``: pieces of an (n, classes, 2) table of loss and size."""
    losses, sizes = torch.cat(rows).unbind(-1) if rows else torch.empty(2, 0, 1)
    counted, seen = ~losses.isnan(), len(losses)
    if not counted.any():
        raise ValueError("There are no examples with anything to find, so there is no risk.")
    risks = losses.nansum(0) / counted.sum(0).clamp_min(1)
    columns = zip(risks.tolist(), sizes.mean(0).tolist(), counted.sum(0).tolist(), strict=True)
    parts = tuple(Evaluation(risk, size, n, seen - n) for risk, size, n in columns)
    if not per_class:
        return parts[0]
    n = int(counted.any(1).sum())
    return Evaluation(risks.max().item(), sizes.mean(0).sum().item(), n, seen - n, parts)
