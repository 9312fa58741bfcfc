"""Building a :class:`Calibration` from a rule's numbers, and one result from several."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from . import messages
from .grid import Candidates
from .result import Calibration, Id
from .solution import Solution
from .target import RiskTarget


def to_calibration(
    solution: Solution,
    candidates: Candidates,
    target: RiskTarget,
    kind: type[Calibration] = Calibration,
    **fields: Any,
) -> Calibration:
    """Build one stratum's result. ``fields`` holds its sentences and whatever else it has."""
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
    """Build the result of the paper's rule, with whatever weakens it.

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
        guarantee = f"{guarantee} {messages.only_if_feasible(solution)}"
        if solution.is_near_floor(target, test_weight, effective_n):
            fields["caution"] = messages.near_floor(solution, target, test_weight, effective_n)
    return to_calibration(solution, candidates, target, guarantee=guarantee, **fields)


def combine(
    parts: Sequence[Calibration], kind: str, guarantee: str, names: Sequence[object] = ()
) -> Calibration:
    """Join the results of several classes, groups or risks under the one with the largest λ̂.

    Args:
        kind: The word for one part.
        names: The name of each part. By default they are numbered.
    """
    named = list(zip(names or range(len(parts)), parts, strict=True))
    failed = [name for name, part in named if not part.feasible]
    reason = None
    if failed:
        first_reason = next(part.reason for part in parts if not part.feasible)
        reason = messages.parts_failed(kind, failed, len(parts), first_reason)
    cautions = (f"For {kind} {name}, {part.caution}" for name, part in named if part.caution)
    return replace(
        max(parts, key=_lambda_hat_or_infinity),
        parts=tuple(parts),
        feasible=not failed,
        reason=reason,
        guarantee=guarantee,
        caution=next(cautions, None),
    )


def combine_classes(parts: Sequence[Calibration], background: int | None) -> Calibration:
    """Join the results of all classes. The ``background`` has nothing to find, and no set."""
    parts = list(parts)
    if background is not None:
        parts[background] = replace(
            parts[background], lambda_hat=0.0, threshold=math.inf, feasible=True, reason=None
        )
    guarantee = next(part.guarantee for k, part in enumerate(parts) if k != background)
    result = combine(parts, "class", f"For each class on its own: {guarantee}")
    return replace(result, empirical_risk=max(part.empirical_risk for part in parts))


def combine_groups(groups: dict[Id, Calibration]) -> Calibration:
    """Join the results of all groups, with the risk taken over all of their examples."""
    parts = list(groups.values())
    guarantee = next((part for part in parts if part.feasible), parts[0]).guarantee
    result = combine(parts, "group", f"For each group on its own: {guarantee}", list(groups))
    n = sum(part.n for part in parts)
    notes = (f"For group {name}: {part.note}" for name, part in groups.items() if part.note)
    # The lists among the details belong to a single group.
    details = {key: value for key, value in result.details.items() if not isinstance(value, list)}
    return replace(
        result,
        parts=(),
        groups=groups,
        n=n,
        n_skipped=sum(part.n_skipped for part in parts),
        empirical_risk=sum(part.empirical_risk * part.n for part in parts) / n,
        floor=sum(part.floor * part.n for part in parts) / n,
        note=next(notes, None),
        details=details,
    )


def _lambda_hat_or_infinity(result: Calibration) -> float:
    return math.inf if result.lambda_hat is None else result.lambda_hat
