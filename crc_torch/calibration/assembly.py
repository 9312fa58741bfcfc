"""Building a :class:`Calibration` from a rule's numbers, and one result from several."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from . import messages
from .cpu_kernels import any_true
from .grid import Candidates
from .result import Calibration, Id, fast_replace
from .solver import RiskTarget, Solution
from .stats import PassSummary
from .strata import Strata


def to_calibration(
    solution: Solution,
    candidates: Candidates,
    target: RiskTarget,
    kind: type[Calibration] = Calibration,
    **fields: Any,
) -> Calibration:
    """Build one stratum's result of the class ``kind``, with any further ``fields``."""
    if not solution.feasible:
        fields["guarantee"] = messages.NO_GUARANTEE
    return kind(
        lambda_hat=candidates.lambda_at(solution.column),
        threshold=candidates.thresholds[solution.column],
        alpha=target.alpha,
        bound=target.bound,
        cluster=target.cluster,
        n=solution.n,
        empirical_risk=solution.risk,
        floor=solution.floor,
        feasible=solution.feasible,
        **fields,
    )


def conformal_calibration(
    solution: Solution,
    candidates: Candidates,
    target: RiskTarget,
    *,
    guarantee: str | None = None,
    test_weight: float = 1.0,
    effective_n: float | None = None,
    remedy: messages.Remedy | None = None,
    **fields: Any,
) -> Calibration:
    """Build the result of the paper's rule, with a reason if it failed or a caveat if it is weak.

    Args:
        guarantee: The guarantee in words, if it is not the plain one.
        test_weight: The weight that the rule gave to the test point.
        effective_n: How many examples of equal weight the weighted ones are worth.
        remedy: Says what an α that is out of reach needs, if not simply more examples.
        fields: Passed on to :func:`to_calibration`.
    """
    guarantee = guarantee or target.promise()
    effective_n = effective_n or solution.n
    if not solution.feasible:
        fields["reason"] = messages.out_of_reach(solution, target, test_weight, remedy)
    elif solution.last_max > target.alpha:
        # Theorem 1 assumes L(λ_max) ≤ α. Without that, only E[L · 1{feasible}] ≤ α holds.
        is_near_floor = solution.is_near_floor(target, test_weight, effective_n)
        condition = messages.only_if_feasible(solution, target, is_near_floor=is_near_floor)
        guarantee = f"{guarantee} {condition}"
        if is_near_floor:
            fields["caution"] = messages.near_floor(solution, target, test_weight, effective_n)
    return to_calibration(solution, candidates, target, guarantee=guarantee, **fields)


def combine(
    parts: Sequence[Calibration], kind: str, guarantee: str, names: Sequence[object] = ()
) -> Calibration:
    """Join the results of several classes, groups or risks as the ``parts`` of one result.

    The joined result takes its numbers from the part with the largest λ̂.

    Args:
        kind: The word for one part in messages, such as "class".
        names: The name of each part. By default they are numbered.
    """
    named = list(zip(names or range(len(parts)), parts, strict=True))
    failed = [name for name, part in named if not part.feasible]
    reason = None
    if failed:
        first_reason = next(part.reason for part in parts if not part.feasible)
        reason = messages.parts_failed(kind, failed, len(parts), first_reason)
    return replace(
        max(parts, key=_lambda_hat_or_infinity),
        parts=tuple(parts),
        feasible=not failed,
        reason=reason,
        guarantee=guarantee,
        caution=messages.first_remark(kind, [(name, part.caution) for name, part in named]),
        note=messages.first_remark(kind, [(name, part.note) for name, part in named]),
    )


def combine_classes(
    parts: Sequence[Calibration], background: int | None, class_names: Sequence[str]
) -> Calibration:
    """Join the results of all classes. The ``background`` has nothing to find, and no set."""
    parts = list(parts)
    if background is not None:
        parts[background] = replace(
            parts[background],
            lambda_hat=0.0,
            threshold=math.inf,
            feasible=True,
            reason=None,
            guarantee="The background has nothing to find, so nothing is guaranteed for it.",
        )
    names: Sequence[object] = class_names if len(class_names) == len(parts) else range(len(parts))
    controlled = [(names[k], part) for k, part in enumerate(parts) if k != background]
    result = combine(parts, "class", _joint_guarantee("class", controlled), names)
    return replace(
        result,
        alpha=max(part.alpha for _, part in controlled),
        empirical_risk=max(part.empirical_risk for part in parts),
    )


def combine_groups(groups: dict[Id, Calibration]) -> Calibration:
    """Join the results of all groups, with the risk taken over all of their examples."""
    parts = list(groups.values())
    result = combine(parts, "group", _joint_guarantee("group", list(groups.items())), list(groups))
    n = sum(part.n for part in parts)
    # Some rules average over only the examples that they accept.
    counts = [part.details.get("n_accepted", part.n) for part in parts]
    loss = sum(part.empirical_risk * count for part, count in zip(parts, counts, strict=True))
    # The lists among the details belong to a single group.
    details = {key: value for key, value in result.details.items() if not isinstance(value, list)}
    return replace(
        result,
        parts=(),
        groups=groups,
        n=n,
        n_skipped=sum(part.n_skipped for part in parts),
        empirical_risk=loss / max(1, sum(counts)),
        floor=sum(part.floor * part.n for part in parts) / n,
        details=details,
    )


def _joint_guarantee(kind: str, named: Sequence[tuple[object, Calibration]]) -> str:
    # A group that is infeasible for one class keeps the guarantees of its other classes.
    usable = [(name, part.guarantee) for name, part in named if part._guarantees_anything()]
    return messages.each_on_its_own(kind, usable, are_all=len(usable) == len(named))


def _lambda_hat_or_infinity(result: Calibration) -> float:
    return math.inf if result.lambda_hat is None else result.lambda_hat


def finish(
    results: Sequence[Calibration],
    summary: PassSummary,
    groups: Strata,
    has_loss: Sequence[Tensor],
    target: RiskTarget,
    bottom: float | None,
    *,
    per_class: bool,
    states_scope: bool,
) -> Calibration:
    """Add the counts of skipped examples to the results, and nest them by group and class.

    Args:
        results: One for each class of each group.
        groups: The group and cluster of each of this process's examples.
        has_loss: For each batch that has groups or clusters, bool (n, classes).
        bottom: The threshold of λ_max, at which a feasible result gets a note. None gives no note.
        states_scope: Whether an example without a loss is one with nothing to find, which the
            guarantee then says that it leaves out.
    """
    settings = dict(summary.facts)
    # A task reports the index of its background class under the key "exempt".
    background = settings.pop("exempt", None)
    classes = summary.kind.classes
    if summary.kind.has_clusters or summary.kind.has_groups:
        sizes, skipped = _count_by_group(groups, has_loss, classes)
    else:
        sizes = [summary.n_with_loss]
        # Use the layout of _count_by_group: a count for each class, and then one for all classes.
        counted = [*(result.n for result in results), summary.n_with_loss]
        skipped = [[summary.n_seen - n for n in counted]]

    by_group = []
    for group, (n, skipped_in_group) in enumerate(zip(sizes, skipped, strict=True)):
        *skipped_by_class, skipped_in_all = skipped_in_group
        class_results = results[group * classes : (group + 1) * classes]
        parts = [
            _annotate(part, n_skipped, target, bottom)
            for part, n_skipped in zip(class_results, skipped_by_class, strict=True)
        ]
        if per_class:
            combined = combine_classes(parts, background, target.class_names)
            by_group.append(replace(combined, n=n, n_skipped=skipped_in_all))
        else:
            by_group.append(parts[0])

    if summary.groups is None:
        result = by_group[0]
    else:
        result = combine_groups(dict(zip(summary.groups, by_group, strict=True)))
    if states_scope and any(map(any, skipped)) and result.guarantee != messages.NO_GUARANTEE:
        scope = target.scope(per_class=per_class)
        result = replace(result, guarantee=f"{result.guarantee} {scope}")
    return replace(result, settings=settings)


def negate_thresholds(result: Calibration) -> Calibration:
    """Return ``result`` with every threshold negated, also in its classes and groups."""
    details = dict(result.details)
    if "thresholds" in details:
        details["thresholds"] = [0.0 - threshold for threshold in details["thresholds"]]
    return fast_replace(
        result,
        threshold=None if result.threshold is None else 0.0 - result.threshold,
        details=details,
        parts=tuple(map(negate_thresholds, result.parts)),
        groups={name: negate_thresholds(part) for name, part in result.groups.items()},
    )


def _annotate(
    result: Calibration, n_skipped: int, target: RiskTarget, bottom: float | None
) -> Calibration:
    """Record ``n_skipped``, and add a note if only the sets of λ_max meet the target."""
    is_at_lambda_max = result.feasible and bottom is not None and result.threshold == bottom
    note = messages.only_the_safest_sets(target) if is_at_lambda_max else result.note
    return fast_replace(result, n_skipped=n_skipped, note=note)


def _count_by_group(
    groups: Strata, batches: Sequence[Tensor], classes: int
) -> tuple[list[int], list[list[int]]]:
    """Count each group's n and its skipped examples, over all processes.

    Returns:
        Two lists with an entry for each group. The first counts the examples or clusters that have
        a loss in any class. The second has classes + 1 counts: for each class, the examples that
        have no loss in it, and then the examples that have no loss at all.
    """
    has_loss = torch.cat([torch.empty(0, classes, dtype=torch.bool), *batches])
    in_any_class = any_true(has_loss, 1)
    sizes = groups.sum(groups.row_weights(in_any_class)).round().long()
    is_skipped = ~torch.cat([has_loss, in_any_class[:, None]], dim=1)
    skipped = torch.zeros(groups.size, classes + 1, dtype=torch.int32)
    skipped.index_add_(0, groups.of_row, is_skipped.int())
    return sizes.tolist(), groups.collectives.sum(skipped).tolist()
