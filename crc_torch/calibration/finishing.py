"""From the result of each stratum to the one result that a predictor reports."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from . import messages
from .assembly import combine_classes, combine_groups
from .cpu_kernels import any_true
from .result import Calibration, fast_replace
from .stats import PassSummary
from .strata import Strata


def finish(
    results: Sequence[Calibration],
    summary: PassSummary,
    groups: Strata,
    has_loss: Sequence[Tensor],
    bottom: float | None,
    *,
    per_class: bool,
) -> Calibration:
    """Add the counts of skipped examples to the results, and nest them by group and class.

    Args:
        results: One for each class of each group.
        groups: The group and cluster of each of this process's examples.
        has_loss: For each batch that has groups or clusters, bool (n, classes).
        bottom: The threshold that deserves a note, because its sets hold everything.
    """
    settings = dict(summary.facts)
    # Tasks report, as the fact "exempt", a class in which there is nothing to find.
    background = settings.pop("exempt", None)
    classes = summary.kind.classes
    if summary.kind.has_clusters or summary.kind.has_groups:
        sizes, skipped = _count_by_group(groups, has_loss, classes)
    else:
        sizes = [summary.n_with_loss]
        counted = [*(result.n for result in results), summary.n_with_loss]
        skipped = [[summary.n_seen - n for n in counted]]

    by_group = []
    for group, (n, (*by_class, in_all)) in enumerate(zip(sizes, skipped, strict=True)):
        own = results[group * classes : (group + 1) * classes]
        parts = [_annotate(part, k, bottom) for part, k in zip(own, by_class, strict=True)]
        if per_class:
            by_group.append(replace(combine_classes(parts, background), n=n, n_skipped=in_all))
        else:
            by_group.append(parts[0])

    if summary.groups is None:
        return replace(by_group[0], settings=settings)
    named = dict(zip(summary.groups, by_group, strict=True))
    return replace(combine_groups(named), settings=settings)


def _annotate(result: Calibration, n_skipped: int, bottom: float | None) -> Calibration:
    holds_everything = result.feasible and bottom is not None and result.threshold == bottom
    note = messages.SETS_HOLD_EVERYTHING if holds_everything else result.note
    return fast_replace(result, n_skipped=n_skipped, note=note)


def _count_by_group(
    groups: Strata, batches: Sequence[Tensor], classes: int
) -> tuple[list[int], list[list[int]]]:
    """Count, for each group, the rows of its rule and the examples that were skipped.

    Returns:
        The examples or clusters that have a loss in any class, and the examples that have none in
        each class, followed by those that have none at all.
    """
    has_loss = torch.cat([torch.empty(0, classes, dtype=torch.bool), *batches])
    in_any_class = any_true(has_loss, 1)
    sizes = groups.sum(groups.row_weights(in_any_class)).round().long()
    is_skipped = ~torch.cat([has_loss, in_any_class[:, None]], dim=1)
    skipped = torch.zeros(groups.size, classes + 1, dtype=torch.int32)
    skipped.index_add_(0, groups.of_row, is_skipped.int())
    return sizes.tolist(), groups.collectives.sum(skipped).tolist()
