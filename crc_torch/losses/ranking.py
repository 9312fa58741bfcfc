"""A loss on pairs of examples, for U-risk control (Section 4.5)."""

import torch
from torch import Tensor

from ..calibration.checks import check_lambdas
from ..tensors import Array, as_tensor, to_float64


def pairwise_ranking_table(scores: Array, targets: Array, lambdas: Array) -> Tensor:
    """Return a loss table with a row for each pair of examples, which is 1 where it is misordered.

    Args:
        scores: (n,). A pair is ordered if its scores differ by more than λ, and else is undecided.
        targets: (n,), the values that give the right order. A pair with equal targets has no wrong
            order.
        lambdas: (m,), ascending. End them at ``inf``, where no pair is ordered.

    Returns:
        float64 (C(n, 2), m).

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
    grid = torch.from_numpy(check_lambdas(lambdas)).to(scores.device)

    i, j = torch.triu_indices(len(scores), len(scores), offset=1, device=scores.device)
    score_gaps = scores[i] - scores[j]
    target_gaps = targets[i] - targets[j]
    is_reversed = score_gaps.sign() * target_gaps.sign() < 0
    is_ordered = score_gaps.abs()[:, None] > grid
    return (is_reversed[:, None] & is_ordered).double()
