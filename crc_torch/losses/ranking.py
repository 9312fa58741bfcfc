"""A loss on pairs of examples, for U-risk control."""

import torch
from torch import Tensor

from ..calibration.checks import check_lambdas
from ..tensors import Array, as_tensor, to_float64


def pairwise_ranking_table(scores: Array, targets: Array, lambdas: Array) -> Tensor:
    """1 where a pair is put in the wrong order, one row for each of the C(n, 2) pairs.

    Args:
        scores: (n,). A pair is ordered when these differ by more than λ, and else left undecided.
        targets: (n,). A pair of equal ones cannot be wrong.
        lambdas: Ascending. End them at ``inf``, where no pair is ordered.

    >>> pairwise_ranking_table([0.0, 1.0, 0.5], [0, 1, 2], [0.0, 0.5]).tolist()
    [[0.0, 0.0], [0.0, 0.0], [1.0, 0.0]]
    """
    scores = to_float64(as_tensor(scores, "scores"))
    targets = to_float64(as_tensor(targets, "targets")).to(scores.device)
    if scores.ndim != 1 or scores.shape != targets.shape:
        raise ValueError(
            f"scores and targets must both have shape (n,); got {tuple(scores.shape)} and "
            f"{tuple(targets.shape)}."
        )
    if not (scores.isfinite() & targets.isfinite()).all():
        raise ValueError("scores and targets must hold no NaN or infinity.")
    i, j = torch.triu_indices(len(scores), len(scores), 1, device=scores.device)
    gap = scores[i] - scores[j]
    wrong = gap.sign() * (targets[i] - targets[j]).sign() < 0
    grid = torch.from_numpy(check_lambdas(lambdas)).to(scores.device)
    return (wrong[:, None] & (gap.abs()[:, None] > grid)).double()
