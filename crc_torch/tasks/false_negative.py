"""The false-negative rate: the share of true pixels or labels that a set misses (§3.1, §3.2).

Each true entry is one step of its example's loss. The loss falls by 1 / |Yᵢ| when the threshold
reaches that entry's score.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..calibration.checks import by_interface, option
from ..calibration.cpu_kernels import any_other, differs
from ..calibration.grid import LOGIT, PROBABILITY, Grid
from ..calibration.steps import FIXED_SET, FixedSetLoss, Steps
from ..predictors.task import check_batch, class_indices, nan_if_faulty, score_faults
from ..tensors import Array, as_tensor, nearest, placed, to_float64, to_score_dtype

# Loss tables, for users who calibrate without a predictor.


def false_negative_table(
    scores: Array,
    targets: Array,
    lambdas: int | Array,
    *,
    from_logits: bool = False,
    ignore_index: int | None = None,
) -> Tensor:
    """Return the false-negative rates ``Lᵢ(λ) = 1 − |Yᵢ ∩ C_λ| / |Yᵢ|``, as float64 (n, m).

    The prediction set C_λ holds the entries of probability ≥ 1 − λ.

    Args:
        scores: (n, labels) or (n, …, H, W).
        targets: Binary, of the same shape.
        lambdas: An ascending grid, or a number m for ``linspace(0, 1, m)``.
        from_logits: Whether the scores are logits, and not probabilities.
        ignore_index: The label of entries that count for nothing.

    >>> false_negative_table([[0.9, 0.4, 0.1]], [[1, 1, 0]], [0.0, 0.5, 1.0]).tolist()
    [[1.0, 0.5, 0.0]]
    """
    steps, grid, faults = _read_table_inputs(scores, targets, lambdas, from_logits, ignore_index)
    return nan_if_faulty(steps.table(grid)[:, 0], faults)


def false_discovery_table(
    scores: Array,
    targets: Array,
    lambdas: int | Array,
    *,
    from_logits: bool = False,
    ignore_index: int | None = None,
) -> Tensor:
    """Return the false-discovery rates ``Lᵢ(λ) = |C_λ ∖ Yᵢ| / |C_λ|``, as float64 (n, m).

    An empty set has a loss of 0. This loss is not monotone, so use it with ``calibrate_ltt``.

    Args:
        scores: (n, labels) or (n, …, H, W).
        targets: Binary, of the same shape.
        lambdas: An ascending grid, or a number m for ``linspace(0, 1, m)``.
        from_logits: Whether the scores are logits, and not probabilities.
        ignore_index: The label of entries that count for nothing.

    >>> false_discovery_table([[0.9, 0.4]], [[1, 0]], [0.0, 0.5, 1.0]).tolist()
    [[0.0, 0.0, 0.5]]
    """
    steps, grid, faults = _read_table_inputs(scores, targets, lambdas, from_logits, ignore_index)
    return nan_if_faulty(steps.false_discoveries(grid)[:, 0], faults)


class _TableInputs(NamedTuple):
    steps: Steps
    grid: Grid
    faults: dict[str, Tensor]


def _read_table_inputs(
    scores: Array, targets: Array, lambdas: int | Array, from_logits: bool, ignore_index: int | None
) -> _TableInputs:
    scores = to_score_dtype(as_tensor(scores, "scores"))
    targets = placed(as_tensor(targets, "targets"), scores.device)
    steps = binary_steps(scores, targets, ignore_index)
    grid = Grid.of(lambdas, LOGIT if from_logits else PROBABILITY)
    return _TableInputs(steps, grid, score_faults(scores, from_logits) | steps.faults)


# The steps of the loss.


def binary_steps(
    scores: Tensor, targets: Tensor, ignore_index: int | None, *, per_class: bool = False
) -> Steps:
    """Return the share of each example's true entries that are missed, with a step at each one.

    The steps are (n, entries). With ``per_class``, axis 1 of the scores holds the classes, and the
    steps are (n, classes, entries).
    """
    scores = at_label_size(scores, targets, per_class=per_class)
    shape = (*scores.shape[:2], -1) if per_class else (len(scores), -1)
    labels = _read_binary_labels(targets.reshape(shape), ignore_index)
    return Steps(
        scores.reshape(shape), labels.is_true, candidates=labels.is_counted, faults=labels.faults
    )


def multiclass_steps(
    scores: Tensor, targets: Tensor, ignore_index: int | None, *, per_class: bool = False
) -> Steps:
    """Return the share of each example's pixels whose true class is missed.

    Each pixel that is not void is one step, at the score of its true class.

    Args:
        scores: (n, classes, …).
        targets: (n, …) or (n, 1, …), class indices.

    Returns:
        Steps of shape (n, pixels), or (n, classes, pixels) with ``per_class``.
    """
    check_batch(scores, targets)
    if targets.ndim == scores.ndim and targets.shape[1] == 1:
        targets = targets[:, 0]
    _check_multiclass_shapes(scores, targets)
    n_classes = scores.shape[1]
    scores = match_size(scores, targets.shape[1:]).flatten(2)
    targets = targets.flatten(1)
    is_counted = not_void(targets, ignore_index).expand_as(targets)
    labels, faults = class_indices(targets, n_classes, is_counted)
    if per_class:
        classes = torch.arange(n_classes, device=labels.device)
        candidates = is_counted[:, None]
        is_true = (labels[:, None] == classes[:, None]) & candidates
        return Steps(scores, is_true, candidates=candidates, faults=faults)
    # Steps.candidates is left out, since Precision does not support a set of classes per pixel.
    true_class_scores = scores.gather(1, labels[:, None])[:, 0]
    return Steps(true_class_scores, is_counted, faults=faults)


def misses_by_class(steps: Steps, threshold: Tensor, n_classes: int) -> tuple[Tensor, Tensor]:
    """Count the missed entries and the true entries, each as (n, ``n_classes``).

    An example's entries must lie class by class, as they do in flattened (n, classes, …) scores.
    """
    shape = (len(steps.mask), n_classes)
    loss = steps.cut(threshold)
    if loss.classes != n_classes:  # Split each example's single row into a row for each class.
        loss = FixedSetLoss(
            loss.scores.reshape(*shape, -1),
            loss.mask.reshape(*shape, -1),
            loss.members.reshape(*shape, -1),
        )
    n_hits, n_true = loss.counts
    n_true = n_true.view(shape)
    return n_true - n_hits.view(shape), n_true


def misses_of_all_classes(steps: Steps, threshold: Tensor) -> tuple[Tensor, Tensor]:
    """Count the missed entries and the true entries, each as (n, 1).

    This is for steps whose ``total`` counts the true entries, some of which have no step because
    the model never proposed them.
    """
    assert isinstance(steps.total, Tensor)
    n_true = to_float64(steps.total)[:, None]
    shares_missed = steps.cut(threshold).table(FIXED_SET)[..., 0].nan_to_num()
    return (shares_missed * n_true).round(), n_true


# Reading labels.


class _BinaryLabels(NamedTuple):
    is_true: Tensor
    is_counted: Tensor  # a 0-d True if no label can be void
    faults: dict[str, Tensor]


def not_void(targets: Tensor, ignore_index: int | None) -> Tensor:
    """Return a mask of the labels other than ``ignore_index``, or a 0-d True if none can be it."""
    # A narrow integer type would wrap −100 around to another value, and so match a real label.
    if ignore_index is None or _is_out_of_range(ignore_index, targets.dtype):
        return torch.ones((), dtype=torch.bool, device=targets.device)
    return differs(targets, ignore_index)


def _is_out_of_range(value: int, dtype: torch.dtype) -> bool:
    if dtype.is_floating_point or dtype == torch.bool:
        return False
    limits = torch.iinfo(dtype)
    return not limits.min <= value <= limits.max


def _read_binary_labels(targets: Tensor, ignore_index: int | None) -> _BinaryLabels:
    """Read labels that are bool, 0/1 or 0/255. The last axis holds an example's entries."""
    targets = _narrow_integers(targets)
    is_counted = not_void(targets, ignore_index)
    if is_counted.ndim:  # Set the void labels to 0, by a product that keeps the dtype.
        factors = is_counted if targets.dtype == torch.bool else is_counted.view(torch.uint8)
        targets = targets * factors
    if targets.dtype == torch.bool:
        return _BinaryLabels(targets, is_counted, {})
    # uint8 labels of 0 and 1 can be viewed as bools. Checking the maximum would sync a GPU.
    if targets.is_cpu and targets.dtype == torch.uint8 and targets.numel() and targets.max() <= 1:
        return _BinaryLabels(targets.view(torch.bool), is_counted, {})
    if targets.dtype == torch.int8:  # in which 255 would wrap around to −1
        targets = targets.short()
    # An example's true entries must be all 1 or all 255. Its largest label says which.
    largest = targets.amax(-1, keepdim=True)
    true_value = largest.masked_fill(largest != 255, 1)
    message = (
        "Labels must be bool, 0/1 or 0/255, but an example holds other values or both 1 and 255. "
        f"Pass a void label as {option('ignore_index')}, and {option('multiclass', True)} for "
        "class indices."
    )
    return _BinaryLabels(targets.bool(), is_counted, {message: any_other(targets, true_value)})


def _narrow_integers(targets: Tensor) -> Tensor:
    """Convert wide integers to a narrower type that holds them, which is faster to scan.

    This is done only on the CPU, where looking at the values needs no sync.
    """
    if targets.is_cpu and targets.numel() and targets.dtype in (torch.int32, torch.int64):
        low, high = targets.aminmax()
        for dtype in (torch.uint8, torch.int16):
            limits = torch.iinfo(dtype)
            if limits.min <= int(low) and int(high) <= limits.max:
                return targets.to(dtype)
    return targets


# Bringing scores to the size of their labels.


def at_label_size(scores: Tensor, targets: Tensor, *, per_class: bool) -> Tensor:
    """Return the scores with one entry for each entry of the binary ``targets``.

    Either side may have a channel axis of size 1 that the other lacks, as (N, 1, H, W) scores have
    beside (N, H, W) masks.
    """
    check_batch(scores, targets)
    given_shapes = _describe_shapes(scores, targets)
    if scores.ndim == targets.ndim + 1 >= 4 and scores.shape[1] == 1:
        targets = targets[:, None]
    elif targets.ndim == scores.ndim + 1 >= 4 and targets.shape[1] == 1:
        scores = scores[:, None]
    # The leading axes must match, and the others are resampled. Axis 1 may hold classes or slices,
    # so it must match too, except in (N, H, W) maps, where it is the height.
    fixed_axes = 1 if scores.ndim == 3 and not per_class else 2
    if (
        scores.ndim < 2
        or scores.ndim != targets.ndim
        or scores.shape[:fixed_axes] != targets.shape[:fixed_axes]
    ):
        message = f"{given_shapes} do not match."
        if scores.ndim > 3:
            message += (
                " If axis 1 holds classes and labels are their indices, pass "
                f"{option('multiclass', True)}."
            )
        raise ValueError(message)
    return match_size(scores, targets.shape[fixed_axes:])


def match_size(scores: Tensor, size: tuple[int, ...]) -> Tensor:
    """Resample the last axes of the scores to the labels' ``size``. Refuse transposed scores."""
    score_size = scores.shape[scores.ndim - len(size) :]
    if _looks_transposed(score_size, size):
        hint = by_interface(python="", command_line=" If they are, pass --axis-order reversed.")
        raise ValueError(
            f"Scores of size {tuple(score_size)} look transposed beside labels of size "
            f"{tuple(size)}.{hint}"
        )
    return resample(scores, size)


def resample(scores: Tensor, size: tuple[int, ...]) -> Tensor:
    """Resize the last axes by nearest neighbour: a new pixel takes the old one under its centre.

    Unlike interpolation, this gives the same mask whether it comes before or after thresholding.
    """
    for axis, new_length in enumerate(size, start=scores.ndim - len(size)):
        old_length = scores.shape[axis]
        if old_length != new_length:
            positions = torch.arange(new_length, device=scores.device)
            scores = scores.index_select(axis, nearest(positions, new_length, old_length))
    return scores


def _looks_transposed(score_size: tuple[int, ...], label_size: tuple[int, ...]) -> bool:
    """Say whether the axes seem swapped, as in scores of (4, 6) for labels of (6, 4) or (12, 8)."""
    if len(label_size) == 2:
        height, width = score_size
        has_inverse_aspect_ratio = height * label_size[0] == width * label_size[1]
        if height != width and has_inverse_aspect_ratio:
            return True
    return score_size != label_size and sorted(score_size) == sorted(label_size)


def _check_multiclass_shapes(scores: Tensor, targets: Tensor) -> None:
    if targets.ndim != scores.ndim - 1:
        raise ValueError(
            f"{_describe_shapes(scores, targets)} do not match: {option('multiclass', True)} needs "
            "(N, classes, H, W) scores and (N, H, W) class indices."
        )
    label_size = targets.shape[1:]
    if scores.shape[1:-1] == label_size and scores.shape[2:] != label_size:
        raise ValueError(
            f"{_describe_shapes(scores, targets)}: the classes must come first, unless you pass "
            f"{option('class_axis', -1)}."
        )


def _describe_shapes(scores: Tensor, targets: Tensor) -> str:
    return f"Scores of shape {tuple(scores.shape)} and labels of shape {tuple(targets.shape)}"
