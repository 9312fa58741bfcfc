"""The share of an example's true pixels or labels that its set misses (Sections 3.1, 3.2)."""

import torch
from torch import Tensor

from ..calibration.cpu_kernels import any_other, differs
from ..calibration.grid import LOGIT, PROBABILITY, Grid
from ..calibration.steps import FixedSetLoss, Steps
from ..predictors.task import check_batch, class_indices, nan_if_faulty, score_faults
from ..tensors import Array, as_tensor, nearest, placed, to_score_dtype


def false_negative_table(
    scores: Array,
    targets: Array,
    lambdas: int | Array,
    *,
    from_logits: bool = False,
    ignore_index: int | None = None,
) -> Tensor:
    """``Lᵢ(λ) = 1 − |Yᵢ ∩ C_λ| / |Yᵢ|``, where C_λ holds the entries of probability ≥ 1 − λ.

    Args:
        scores: (n, labels) or (n, …, H, W).
        targets: Binary, of the same shape.
        lambdas: An ascending grid, or a number m for ``linspace(0, 1, m)``.
        from_logits: Whether the scores are logits, and not probabilities.
        ignore_index: The label of entries that count for nothing.

    >>> false_negative_table([[0.9, 0.4, 0.1]], [[1, 1, 0]], [0.0, 0.5, 1.0]).tolist()
    [[1.0, 0.5, 0.0]]
    """
    steps, grid, faults = _prepare(scores, targets, lambdas, from_logits, ignore_index)
    return nan_if_faulty(steps.table(grid)[:, 0], faults)


def false_discovery_table(
    scores: Array,
    targets: Array,
    lambdas: int | Array,
    *,
    from_logits: bool = False,
    ignore_index: int | None = None,
) -> Tensor:
    """``Lᵢ(λ) = |C_λ ∖ Yᵢ| / |C_λ|``, or 0 if C_λ is empty. Not monotone: use ``calibrate_ltt``.

    Args:
        scores: (n, labels) or (n, …, H, W).
        targets: Binary, of the same shape.
        lambdas: An ascending grid, or a number m for ``linspace(0, 1, m)``.
        from_logits: Whether the scores are logits, and not probabilities.
        ignore_index: The label of entries that count for nothing.

    >>> false_discovery_table([[0.9, 0.4]], [[1, 0]], [0.0, 0.5, 1.0]).tolist()
    [[0.0, 0.0, 0.5]]
    """
    steps, grid, faults = _prepare(scores, targets, lambdas, from_logits, ignore_index)
    return nan_if_faulty(steps.false_discoveries(grid)[:, 0], faults)


def _prepare(
    scores: Array, targets: Array, lambdas: int | Array, from_logits: bool, ignore_index: int | None
) -> tuple[Steps, Grid, dict[str, Tensor]]:
    scores = to_score_dtype(as_tensor(scores, "scores"))
    steps = binary_steps(scores, placed(as_tensor(targets, "targets"), scores.device), ignore_index)
    grid = Grid.of(lambdas, LOGIT if from_logits else PROBABILITY)
    return steps, grid, score_faults(scores, from_logits) | steps.faults


def binary_steps(
    scores: Tensor, targets: Tensor, ignore_index: int | None, *, per_class: bool = False
) -> Steps:
    """One step at each true entry. With ``per_class``, axis 1 holds the classes."""
    scores = at_label_size(scores, targets, per_class=per_class)
    flat = (*scores.shape[:2], -1) if per_class else (len(scores), -1)
    truth, counted, faults = _binarize(targets.reshape(flat), ignore_index)
    return Steps(scores.reshape(flat), truth, candidates=counted, faults=faults)


def at_label_size(scores: Tensor, targets: Tensor, *, per_class: bool) -> Tensor:
    """Return the scores with one entry for each entry of the binary ``targets``."""
    check_batch(scores, targets)
    shapes = _shapes(scores, targets)
    if scores.ndim == targets.ndim + 1 >= 4 and scores.shape[1] == 1:
        targets = targets[:, None]
    elif targets.ndim == scores.ndim + 1 >= 4 and targets.shape[1] == 1:
        scores = scores[:, None]
    # Axis 1 of four may hold classes or slices, so only the last two are surely spatial.
    fixed = 1 if scores.ndim == 3 and not per_class else 2
    if (
        scores.ndim < 2
        or scores.ndim != targets.ndim
        or scores.shape[:fixed] != targets.shape[:fixed]
    ):
        hint = " If axis 1 holds classes and labels are their indices, pass multiclass=True."
        raise ValueError(f"{shapes} do not match.{hint * (scores.ndim > 3)}")
    return match_size(scores, targets.shape[fixed:])


def multiclass_steps(
    scores: Tensor, targets: Tensor, ignore_index: int | None, *, per_class: bool = False
) -> Steps:
    """One step at each pixel's true class. ``scores``: (n, classes, …); ``targets``: (n, …)."""
    check_batch(scores, targets)
    if targets.ndim == scores.ndim and targets.shape[1] == 1:
        targets = targets[:, 0]
    if targets.ndim != scores.ndim - 1:
        raise ValueError(
            f"{_shapes(scores, targets)} do not match: multiclass=True needs (N, classes, H, W) "
            "scores and (N, H, W) class indices."
        )
    if scores.shape[1:-1] == targets.shape[1:] != scores.shape[2:]:
        raise ValueError(
            f"{_shapes(scores, targets)}: the classes must come first, unless you pass "
            "class_axis=-1."
        )
    scores, classes = match_size(scores, targets.shape[1:]).flatten(2), scores.shape[1]
    targets = targets.flatten(1)
    counted = not_void(targets, ignore_index).expand_as(targets)
    labels, faults = class_indices(targets, classes, counted)
    labels = labels[:, None]
    counted = counted[:, None]
    if per_class:
        truth = (labels == torch.arange(classes, device=labels.device)[:, None]) & counted
        return Steps(scores, truth, candidates=counted, faults=faults)
    own = scores.gather(1, labels)
    return Steps(own[:, 0], counted[:, 0], faults=faults)


def _binarize(
    targets: Tensor, ignore_index: int | None
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Which entries are true and which are counted, from bool, 0/1 or 0/255 labels."""
    targets = _narrowed(targets)
    counted = not_void(targets, ignore_index)
    if counted.ndim:
        targets = targets * (counted if targets.dtype == torch.bool else counted.view(torch.uint8))
    if targets.dtype == torch.bool:
        return targets, counted, {}
    if targets.is_cpu and targets.dtype == torch.uint8 and targets.numel() and targets.max() <= 1:
        return targets.view(torch.bool), counted, {}
    if targets.dtype == torch.int8:  # in which 255 would wrap around to −1
        targets = targets.short()
    # Within one example, every true entry must carry the same one of the two values.
    largest = targets.amax(-1, keepdim=True)
    true_value = largest.masked_fill(largest != 255, 1)
    message = (
        "Labels must be bool, 0/1 or 0/255, but an example holds other values or both 1 and 255. "
        "Pass a void label as ignore_index, and multiclass=True for class indices."
    )
    return targets.bool(), counted, {message: any_other(targets, true_value)}


def _narrowed(targets: Tensor) -> Tensor:
    """Wide integers in a narrower type that holds them, where looking needs no sync."""
    if targets.is_cpu and targets.numel() and targets.dtype in (torch.int32, torch.int64):
        low, high = targets.aminmax()
        for kind in (torch.uint8, torch.int16):
            if torch.iinfo(kind).min <= int(low) and int(high) <= torch.iinfo(kind).max:
                return targets.to(kind)
    return targets


def _shapes(scores: Tensor, targets: Tensor) -> str:
    return f"Scores of shape {tuple(scores.shape)} and labels of shape {tuple(targets.shape)}"


def misses_by_class(steps: Steps, threshold: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """Counts of missed and of true entries, each (n, ``classes``), for rows laid out by class."""
    cut, shape = steps.cut(threshold), (len(steps.mask), classes)
    if cut.classes != classes:
        cut = FixedSetLoss(*(x.reshape(*shape, -1) for x in (cut.scores, cut.mask, cut.members)))
    found, true = (counts.view(shape) for counts in cut.counts)
    return true - found, true


def match_size(scores: Tensor, size: tuple[int, ...]) -> Tensor:
    """Resample the last axes to ``size`` by nearest neighbour, which commutes with any cut."""
    have = scores.shape[scores.ndim - len(size) :]
    flipped = len(size) == 2 and have[0] != have[1] and have[0] * size[0] == have[1] * size[1]
    if flipped or (have != size and sorted(have) == sorted(size)):
        raise ValueError(
            f"Scores of size {tuple(have)} look transposed beside labels of size {tuple(size)}."
        )
    return resample(scores, size)


def resample(scores: Tensor, size: tuple[int, ...]) -> Tensor:
    """Each new pixel takes the old one that its centre falls in."""
    for axis, new in enumerate(size, start=scores.ndim - len(size)):
        if (old := scores.shape[axis]) != new:
            at = nearest(torch.arange(new, device=scores.device), new, old)
            scores = scores.index_select(axis, at)
    return scores


def not_void(targets: Tensor, ignore_index: int | None) -> Tensor:
    # A narrow integer type would wrap −100 around to another value.
    integral = not targets.is_floating_point() and targets.dtype != torch.bool
    fits = not integral or (
        ignore_index is not None
        and torch.iinfo(targets.dtype).min <= ignore_index <= torch.iinfo(targets.dtype).max
    )
    if ignore_index is None or not fits:
        return torch.ones((), dtype=torch.bool, device=targets.device)
    return differs(targets, ignore_index)
