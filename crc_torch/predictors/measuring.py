"""The statistics of an evaluation, from each example's loss and set size."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..calibration.checks import by_interface
from ..calibration.result import Calibration, Id
from ..calibration.risk import exceeds
from ..calibration.strata import SampleInfo, mean_by, members, numbered
from ..errors import warn
from ..guarantees.interval import mean_interval
from ..guarantees.learn_then_test import Precision
from .evaluation import ClassRisk, Evaluation
from .verdict import is_too_high, may_be_negative, why_not_judged

# The chance that an interval misses the risk, and that a guarantee is wrongly called broken.
_DELTA = 0.05
# Each interval is a numerical search, which is too slow to run for hundreds of classes.
_MOST_CLASS_INTERVALS = 30


class Measurements(NamedTuple):
    """What was measured on some examples.

    Attributes:
        losses: float64 (n, classes), with NaN where there is none. ``classes`` is 1 unless each
            class has its own threshold.
        sizes: float64 (n, classes), of the prediction sets.
        rows: The cluster, group, name and weight of each example.
        classes: As from :func:`class_sums`, if the task counts what is missed of each class.
        n_entries: (n,), how much each set could hold, if the task must say how much is kept.
    """

    losses: Tensor
    sizes: Tensor
    rows: SampleInfo
    classes: Tensor | None = None
    n_entries: Tensor | None = None

    @staticmethod
    def join(parts: Sequence["Measurements"]) -> "Measurements":
        """Join several batches in order, on the host."""
        by_class = [part.classes for part in parts if part.classes is not None]
        n_entries = [part.n_entries for part in parts if part.n_entries is not None]
        return Measurements(
            losses=torch.cat([part.losses for part in parts]).cpu(),
            sizes=torch.cat([part.sizes for part in parts]).cpu(),
            rows=SampleInfo.join([part.rows for part in parts]),
            classes=torch.stack(by_class).sum(0).cpu() if by_class else None,
            n_entries=torch.cat(n_entries).cpu() if n_entries else None,
        )


class NonemptySets(NamedTuple):
    """The share of the prediction sets that are not empty, and the mean loss among those."""

    share: float | None = None
    risk: float | None = None


def nonempty_sets(losses: Tensor, sizes: Tensor) -> NonemptySets:
    """Look at the sets that are not empty, from (n,) losses and sizes. A NaN loss is skipped."""
    has_loss = ~losses.isnan()
    is_nonempty = has_loss & (sizes > 0)
    if not is_nonempty.any():
        return NonemptySets(share=0.0)
    share = int(is_nonempty.sum()) / int(has_loss.sum())
    return NonemptySets(share, risk=float(losses[is_nonempty].mean()))


def class_sums(missed: Tensor, true: Tensor) -> Tensor:
    """Reduce float64 (n, classes) counts of the missed and of the true entries to (4, classes).

    The rows are the number of examples that hold the class, the sum of their shares missed, the
    number of entries missed and the number of true entries.
    """
    return torch.stack([true.sign(), missed / true, missed, true]).nansum(1)


def class_risks(sums: Tensor) -> dict[int, ClassRisk]:
    """Turn :func:`class_sums` into the risk of each class that occurs, if there are several."""
    if sums.shape[1] < 2:
        return {}
    risks = {}
    for index, (n, shares_missed, missed, true) in enumerate(sums.T.tolist()):
        if n:
            risks[index] = ClassRisk(int(n), shares_missed / n, missed / true)
    return risks


class _Plan(NamedTuple):
    """How the examples of one evaluation are counted and judged.

    Attributes:
        cluster: The word for a cluster, should the examples have any.
        delta: The chance of a false ``too_high`` that is allowed to each threshold.
        not_judged: Why no threshold can be judged, if that is so.
    """

    cluster: str
    per_class: bool
    delta: float
    not_judged: str | None


def summarize(
    measured: Measurements,
    calibration: Calibration,
    cluster: str,
    per_class: bool,
    *,
    among_nonempty: bool = False,
) -> Evaluation:
    """Evaluate a whole test set, and each of its groups.

    Args:
        cluster: The word for a cluster, should the examples have any.
        among_nonempty: Whether only the sets that are not empty have a loss. If there are none, the
            risk is then 0.
    """
    losses = measured.losses
    has_no_loss = losses.isnan().all(1)
    if has_no_loss.all() and not among_nonempty:
        raise ValueError("There are no examples with anything to find, so there is no risk.")
    if calibration.cluster is not None and measured.rows.clusters is None:
        how = by_interface(python="fields=crc.Fields(cluster=…)", command_line="--clusters")
        warn(
            f"The guarantee is about a new {calibration.cluster}, but these examples have no "
            f"clusters, so each counts alone. Name them with {how}."
        )

    # Bonferroni's correction shares the chance of a false verdict among the classes and groups.
    delta = _DELTA / losses.shape[1]
    plan = _Plan(cluster, per_class, delta, _why_units_differ(measured.rows, calibration))
    groups = _evaluate_groups(measured, calibration, plan)
    if calibration.groups:
        # Each group has its own guarantee, and their mean has none.
        any_group = next(iter(calibration.groups.values()))  # which has the α of each class
        any_group = replace(any_group, settings=calibration.settings)
        whole = _evaluate(measured, any_group, plan._replace(not_judged="it mixes groups"))
        reasons = [group.not_judged for group in groups.values() if group.n]
        whole = replace(
            whole,
            too_high=any(group.too_high for group in groups.values()),
            not_judged=reasons[0] if reasons and all(reasons) else None,
        )
    else:
        whole = _evaluate(measured, calibration, plan)

    worst_losses = losses.nan_to_num(-math.inf).amax(1).masked_fill(has_no_loss, math.nan)
    return replace(
        whole,
        names=tuple(map(str, measured.rows.names or range(len(losses)))),
        losses=tuple(worst_losses.tolist()),
        sizes=tuple(measured.sizes.sum(1).tolist()),
        cluster_losses=_cluster_losses(measured),
        pooled_risk=_pooled_risk(measured.classes),
        classes={} if measured.classes is None else class_risks(measured.classes),
        groups=groups,
    )


def _cluster_losses(measured: Measurements) -> dict[str, float]:
    """Return the mean loss of each cluster that has one, in its worst class."""
    if measured.rows.clusters is None:
        return {}
    index, names = numbered(measured.rows.clusters)
    means = mean_by(measured.losses, index, len(names))  # (clusters, classes)
    worst = means.nan_to_num(-math.inf).amax(1).tolist()
    pairs = zip(names, worst, strict=True)
    return {str(name): loss for name, loss in pairs if loss > -math.inf}


def _why_units_differ(rows: SampleInfo, calibration: Calibration) -> str | None:
    """Say if the test set counts clusters and the calibration did not, or the other way round."""
    if calibration.cluster is not None and rows.clusters is None:
        return f"the guarantee is about a new {calibration.cluster}, and these data name none"
    has_clusters = rows.clusters is not None and len(members(rows.clusters)) < len(rows.clusters)
    if calibration.cluster is None and has_clusters:
        return "the calibration was made without clusters, so nothing was guaranteed for one"
    return None


def _evaluate_groups(
    measured: Measurements, calibration: Calibration, plan: _Plan
) -> dict[Id, Evaluation]:
    ids = measured.rows.groups
    if not ids:
        return {}
    calibration_of = {str(name): part for name, part in calibration.groups.items()}
    rows_of_group = members(ids)
    plan = plan._replace(delta=plan.delta / len(rows_of_group))
    groups = {}
    for name, rows in rows_of_group.items():
        part = Measurements(measured.losses[rows], measured.sizes[rows], measured.rows.take(rows))
        its_calibration = calibration_of.get(name, calibration)
        its_calibration = replace(its_calibration, settings=calibration.settings)
        evaluation = _evaluate(part, its_calibration, plan)
        if not calibration.groups:
            reason = evaluation.not_judged or "nothing was guaranteed for this group on its own"
            evaluation = replace(evaluation, not_judged=reason)
        groups[ids[rows[0]]] = evaluation
    return groups


def _evaluate(measured: Measurements, calibration: Calibration, plan: _Plan) -> Evaluation:
    """Evaluate some examples that share their thresholds."""
    losses = measured.losses  # (examples or clusters, classes)
    word = None
    if measured.rows.clusters is not None:
        index, names = numbered(measured.rows.clusters)
        losses = mean_by(losses, index, len(names))
        word = plan.cluster

    counts = (~losses.isnan()).sum(0)
    risks = losses.nansum(0) / counts.clamp_min(1)
    alphas = losses.new_tensor([part.alpha for part in calibration.parts or (calibration,)])
    within_alpha = 1 - exceeds(losses, alphas).sum(0).double() / counts.clamp_min(1)
    is_skipped = measured.losses.isnan()
    columns = (risks, measured.sizes.nanmean(0), within_alpha, counts, is_skipped.sum(0))
    figures_by_class = zip(*(column.tolist() for column in columns), strict=True)

    parts = []
    for k, (risk, size, share, n, n_skipped) in enumerate(figures_by_class):
        its_calibration = calibration.parts[k] if calibration.parts else calibration
        not_judged = plan.not_judged or why_not_judged(losses[:, k], its_calibration)
        too_high = not not_judged and is_too_high(
            losses[:, k], its_calibration, plan.delta, measured.rows.weights
        )
        nonempty = NonemptySets()
        if calibration.rule == Precision.rule:
            nonempty = nonempty_sets(measured.losses[:, k], measured.sizes[:, k])
        interval = None
        if plan.per_class and len(counts) <= _MOST_CLASS_INTERVALS:
            interval = _interval(losses[:, k], calibration, _DELTA)
        part = Evaluation(
            risk=risk,
            alpha=its_calibration.alpha,
            interval=interval,
            set_size=size,
            within_alpha=share,
            n=n,
            n_skipped=n_skipped,
            cluster=word,
            rule=calibration.rule,
            too_high=too_high,
            not_judged=not_judged,
            share_not_empty=nonempty.share,
            risk_not_empty=nonempty.risk,
        )
        parts.append(part)

    worst = int(risks.argmax())
    most_wrong = max(
        parts, key=lambda part: -1 if part.risk_not_empty is None else part.risk_not_empty
    )
    reasons = [part.not_judged for part in parts if part.n or len(parts) == 1]
    has_no_loss = is_skipped.all(1)
    return Evaluation(
        risk=parts[worst].risk,
        alpha=parts[worst].alpha,
        set_size=sum(part.set_size for part in parts),
        within_alpha=min(part.within_alpha for part in parts),
        n=int((~losses.isnan()).any(1).sum()),
        n_skipped=int(has_no_loss.sum()),
        parts=tuple(parts) if plan.per_class else (),
        # The worst class was chosen from the data, so apply Bonferroni's correction.
        interval=_interval(losses[:, worst], calibration, _DELTA / len(parts)),
        too_high=any(part.too_high for part in parts),
        not_judged=reasons[0] if reasons and all(reasons) else None,
        cluster=word,
        rule=calibration.rule,
        share_not_empty=most_wrong.share_not_empty,
        risk_not_empty=most_wrong.risk_not_empty,
        false_alarms=_share_not_empty(measured.sizes.sum(1)[has_no_loss]),
    )


def _interval(losses: Tensor, calibration: Calibration, delta: float) -> tuple[float, float] | None:
    losses = losses[~losses.isnan()]
    if not len(losses) or may_be_negative(losses, calibration):
        return None
    return mean_interval(losses.numpy(), calibration.bound, delta)


def _pooled_risk(sums: Tensor | None) -> float | None:
    if sums is None:
        return None
    _, _, missed, true = sums
    return float(missed.sum() / true.sum()) if true.any() else None


def _share_not_empty(sizes: Tensor) -> float | None:
    is_known = ~sizes.isnan()
    return float((sizes > 0).sum() / is_known.sum()) if is_known.any() else None
