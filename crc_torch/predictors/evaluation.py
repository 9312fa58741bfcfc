"""What a predictor's sets cost and miss on labelled data."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..calibration.checks import exceeds


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The mean loss of the ``n`` examples that have one, and the mean set size of all.

    ``within_alpha`` is the share of the ``n`` whose loss is at most α, which a quantile guarantee
    is about. With a threshold for each class, ``parts`` has each class's own figures, ``risk`` and
    ``within_alpha`` are the worst of them, and ``set_size`` sums over the classes.
    """

    risk: float
    set_size: float
    within_alpha: float
    n: int
    n_skipped: int = 0
    parts: tuple["Evaluation", ...] = ()

    def __str__(self) -> str:
        size = "" if math.isnan(self.set_size) else f" and mean set size {self.set_size:.4g}"
        return (
            f"Risk {self.risk:.6f}{size} on {self.n} examples, of "
            f"which {self.within_alpha:.1%} have a loss of at most α. Nothing is promised for one "
            "test set, which may come out above α."
        )


def within(losses: Tensor, alpha: float) -> Tensor:
    """The share of each column's losses that are at most ``alpha``. NaN is no loss."""
    above = exceeds(losses, alpha).sum(0).double()
    return 1 - above / (~losses.isnan()).sum(0).clamp_min(1)


def summarize(rows: list[Tensor], alpha: float, per_class: bool) -> Evaluation:
    """``rows``: pieces of an (n, classes, 2) table of loss and size."""
    losses, sizes = torch.cat(rows).unbind(-1) if rows else torch.empty(2, 0, 1)
    counted, seen = ~losses.isnan(), len(losses)
    if not counted.any():
        raise ValueError("There are no examples with anything to find, so there is no risk.")
    risks = losses.nansum(0) / counted.sum(0).clamp_min(1)
    columns = (risks, sizes.mean(0), within(losses, alpha), counted.sum(0))
    parts = tuple(
        Evaluation(risk=risk, set_size=size, within_alpha=share, n=n, n_skipped=seen - n)
        for risk, size, share, n in zip(*(column.tolist() for column in columns), strict=True)
    )
    if not per_class:
        return parts[0]
    n = int(counted.any(1).sum())
    return Evaluation(
        risk=max(part.risk for part in parts),
        set_size=sum(part.set_size for part in parts),
        within_alpha=min(part.within_alpha for part in parts),
        n=n,
        n_skipped=seen - n,
        parts=parts,
    )
