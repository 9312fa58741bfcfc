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
from .evaluation import ClassRisk, Evaluation

# The chance that an interval misses the risk, and that a guarantee is wrongly called broken.
_DELTA = 0.05
# The standard normal quantile at 1 − _DELTA.
_Z = 1.645
# Only this many of the classes with the worst losses are tested for ``too_high``.
_MOST_SUSPECTS = 10


class Measurements(NamedTuple):
    """What was measured on some examples.

    Attributes:
        losses: float64 (n, classes), with NaN where there is none. ``classes`` is 1 unless each
            class has its own threshold.
        sizes: float64 (n, classes), of the prediction sets.
        rows: The cluster, group and name of each example.
        classes: As from :func:`class_sums`, if the task counts what is missed of each class.
    """

    losses: Tensor
    sizes: Tensor
    rows: SampleInfo
    classes: Tensor | None = None

    @staticmethod
    def join(parts: Sequence["Measurements"]) -> "Measurements":
        """Join several batches in order, on the host."""
        by_class = [part.classes for part in parts if part.classes is not None]
        return Measurements(
            losses=torch.cat([part.losses for part in parts]).cpu(),
            sizes=torch.cat([part.sizes for part in parts]).cpu(),
            rows=SampleInfo.join([part.rows._replace(weights=None) for part in parts]),
            classes=torch.stack(by_class).sum(0).cpu() if by_class else None,
        )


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


def summarize(
    measured: Measurements, calibration: Calibration, cluster: str, per_class: bool
) -> Evaluation:
    """Evaluate a whole test set, and each of its groups.

    Args:
        cluster: The word for a cluster, should the examples have any.
    """
    losses = measured.losses
    has_no_loss = losses.isnan().all(1)
    if has_no_loss.all():
        raise ValueError("There are no examples with anything to find, so there is no risk.")
    if calibration.cluster is not None and measured.rows.clusters is None:
        how = by_interface(python="fields=crc.Fields(cluster=…)", command_line="--clusters")
        warn(
            f"The guarantee is about a new {calibration.cluster}, but these examples have no "
            f"clusters, so each counts alone. Name them with {how}."
        )

    whole = _evaluate(measured, calibration, cluster, per_class, _DELTA)
    groups = _evaluate_groups(measured, calibration, cluster, per_class)
    # A group's risk was guaranteed only if it had a threshold of its own.
    has_failed_group = bool(calibration.groups) and any(part.too_high for part in groups.values())
    worst_losses = losses.nan_to_num(-math.inf).amax(1).masked_fill(has_no_loss, math.nan)
    return replace(
        whole,
        too_high=whole.too_high or has_failed_group,
        names=tuple(map(str, measured.rows.names or range(len(losses)))),
        losses=tuple(worst_losses.tolist()),
        sizes=tuple(measured.sizes.sum(1).tolist()),
        pooled_risk=_pooled_risk(measured.classes),
        classes={} if measured.classes is None else class_risks(measured.classes),
        groups=groups,
    )


def _evaluate_groups(
    measured: Measurements, calibration: Calibration, cluster: str, per_class: bool
) -> dict[Id, Evaluation]:
    ids = measured.rows.groups
    if not ids:
        return {}
    calibration_of = {str(name): part for name, part in calibration.groups.items()}
    delta = _DELTA / len(set(ids))  # Bonferroni's correction over the groups
    groups = {}
    for name, rows in members(ids).items():
        part = Measurements(measured.losses[rows], measured.sizes[rows], measured.rows.take(rows))
        its_calibration = calibration_of.get(name, calibration)
        groups[ids[rows[0]]] = _evaluate(part, its_calibration, cluster, per_class, delta)
    return groups


def _evaluate(
    measured: Measurements, calibration: Calibration, cluster: str, per_class: bool, delta: float
) -> Evaluation:
    """Evaluate some examples. ``delta`` is the chance allowed to a false ``too_high``."""
    losses = measured.losses  # (examples or clusters, classes)
    word = None
    if measured.rows.clusters is not None:
        index, names = numbered(measured.rows.clusters)
        losses = mean_by(losses, index, len(names))
        word = cluster

    counts = (~losses.isnan()).sum(0)
    risks = losses.nansum(0) / counts.clamp_min(1)
    within_alpha = 1 - exceeds(losses, calibration.alpha).sum(0).double() / counts.clamp_min(1)
    is_skipped = measured.losses.isnan()
    columns = (risks, measured.sizes.nanmean(0), within_alpha, counts, is_skipped.sum(0))
    parts = tuple(
        Evaluation(risk=risk, set_size=size, within_alpha=share, n=n, n_skipped=k, cluster=word)
        for risk, size, share, n, k in zip(*(column.tolist() for column in columns), strict=True)
    )

    n_classes = len(parts)
    worst = int(risks.argmax())
    # A quantile guarantee bounds the share of losses above α, and not their mean.
    is_quantile = "beta" in calibration.details
    badness = -within_alpha if is_quantile else risks
    suspects = badness.argsort(descending=True)[:_MOST_SUSPECTS].tolist()
    calibration_of = calibration.parts or (calibration,) * n_classes
    has_no_loss = is_skipped.all(1)
    return Evaluation(
        risk=parts[worst].risk,
        set_size=sum(part.set_size for part in parts),
        within_alpha=min(part.within_alpha for part in parts),
        n=int((~losses.isnan()).any(1).sum()),
        n_skipped=int(has_no_loss.sum()),
        parts=parts if per_class else (),
        # The worst class was chosen from the data, so apply Bonferroni's correction.
        interval=_interval(losses[:, worst], calibration.bound, _DELTA / n_classes),
        too_high=any(
            _is_too_high(losses[:, k], calibration_of[k], delta / n_classes) for k in suspects
        ),
        cluster=word,
        false_alarms=_share_not_empty(measured.sizes.sum(1)[has_no_loss]),
    )


def _interval(losses: Tensor, bound: float, delta: float) -> tuple[float, float] | None:
    losses = losses[~losses.isnan()]
    if not len(losses) or losses.min() < 0:
        return None
    return mean_interval(losses.numpy(), bound, delta)


def _is_too_high(losses: Tensor, calibration: Calibration, delta: float) -> bool:
    """Test whether the (n,) ``losses`` exceed the guaranteed level by more than chance."""
    losses = losses[~losses.isnan()]
    level = calibration.alpha
    bound = calibration.bound
    if "beta" in calibration.details:  # a quantile bounds the risk of the loss 1{L > α}
        losses = exceeds(losses, calibration.alpha).double()
        level = 1 - calibration.details["beta"]
        bound = 1.0
    if len(losses) < 2 or losses.min() < 0 or losses.mean() <= level:
        return False

    if "delta" not in calibration.details and calibration.n:
        # Without a delta, the guarantee holds on average over calibration sets, so this one's risk
        # may lie a little above the level. Allow _Z standard errors for that. A loss in [0, bound]
        # whose mean is the level has a variance of at most level · (bound − level).
        spread = min(float(losses.std()), math.sqrt(level * (bound - level)))
        n: float = calibration.n
        if "effective_n" in calibration.details:
            # A sample misses the heaviest weights, and so overstates their effective n.
            n = calibration.details["effective_n"] / 4
        level += _Z * spread / math.sqrt(n)
    lower, _ = mean_interval(losses.numpy(), bound, 2 * delta)  # two-sided, so each end has delta
    return lower > level


def _pooled_risk(sums: Tensor | None) -> float | None:
    if sums is None:
        return None
    _, _, missed, true = sums
    return float(missed.sum() / true.sum()) if true.any() else None


def _share_not_empty(sizes: Tensor) -> float | None:
    is_known = ~sizes.isnan()
    return float((sizes > 0).sum() / is_known.sum()) if is_known.any() else None
