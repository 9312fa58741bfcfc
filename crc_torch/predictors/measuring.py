"""From each example's loss and size to an evaluation."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..calibration.checks import by_interface
from ..calibration.result import Calibration
from ..calibration.risk import exceeds
from ..calibration.strata import SampleInfo, mean_by, members, numbered
from ..errors import warn
from ..guarantees.interval import mean_interval
from .evaluation import ClassRisk, Evaluation

_DELTA = 0.05


class Measurements(NamedTuple):
    """Some examples under the deployed sets."""

    losses: Tensor  # (n, classes): NaN where there is none
    sizes: Tensor  # (n, classes)
    rows: SampleInfo
    classes: Tensor | None = None  # (4, all classes), as from class_sums

    @staticmethod
    def join(parts: Sequence["Measurements"]) -> "Measurements":
        """All of ``parts`` on the CPU."""
        sums = [part.classes for part in parts if part.classes is not None]
        return Measurements(
            torch.cat([part.losses for part in parts]).cpu(),
            torch.cat([part.sizes for part in parts]).cpu(),
            SampleInfo.join([part.rows._replace(weights=None) for part in parts]),
            torch.stack(sums).sum(0).cpu() if sums else None,
        )


def class_sums(missed: Tensor, true: Tensor) -> Tensor:
    """Reduce float64 (n, classes) counts of the missed and of the true entries to (4, classes).

    The rows are the examples that hold the class, the sum of their shares missed, the entries
    missed and the true entries.
    """
    return torch.stack([true.sign(), missed / true, missed, true]).nansum(1)


def class_risks(sums: Tensor) -> dict[int, ClassRisk]:
    found = enumerate(sums.T.tolist() if sums.shape[1] > 1 else ())
    return {k: ClassRisk(int(n), s / n, missed / true) for k, (n, s, missed, true) in found if n}


def summarize(
    found: Measurements, promise: Calibration, cluster: str, per_class: bool
) -> Evaluation:
    """``cluster`` is the word for one, should the rows have any."""
    losses, sizes, rows, sums = found
    if losses.isnan().all():
        raise ValueError("There are no examples with anything to find, so there is no risk.")
    if promise.cluster is not None and rows.clusters is None:
        how = by_interface(python="fields=crc.Fields(cluster=…)", command_line="--clusters")
        warn(
            f"The promise is about a new {promise.cluster}, but these examples have no clusters, "
            f"so each counts alone. Name them with {how}."
        )
    ids, groups = rows.groups or [], {}
    promises, tests = {str(key): part for key, part in promise.groups.items()}, len(set(ids))
    for key, at in members(ids).items():
        some = Measurements(losses[at], sizes[at], rows.take(at))
        groups[ids[at[0]]] = _figures(some, promises.get(key, promise), cluster, per_class, tests)
    whole = _figures(found, promise, cluster, per_class, 1)
    worst = losses.nan_to_num(-math.inf).amax(1).where(~losses.isnan().all(1), math.nan)
    return replace(
        whole,
        too_high=whole.too_high or any(g.too_high for g in groups.values() if promise.groups),
        names=tuple(map(str, rows.names or range(len(losses)))),
        losses=tuple(worst.tolist()),
        sizes=tuple(sizes.sum(1).tolist()),
        pooled_risk=None
        if sums is None or not sums[3].any()
        else float(sums[2].sum() / sums[3].sum()),
        classes={} if sums is None else class_risks(sums),
        groups=groups,
    )


def _figures(
    found: Measurements, promise: Calibration, cluster: str, per_class: bool, tests: int
) -> Evaluation:
    """``tests`` is how many verdicts share the chance of a false one."""
    examples, sizes, rows, _ = found
    losses = examples
    if rows.clusters is not None:
        index, keys = numbered(rows.clusters)
        losses = mean_by(examples, index, len(keys))
    counts, skipped = (~losses.isnan()).sum(0), examples.isnan()
    risks = losses.nansum(0) / counts.clamp_min(1)
    within = 1 - exceeds(losses, promise.alpha).sum(0).double() / counts.clamp_min(1)
    columns = (risks, sizes.nanmean(0), within, counts, skipped.sum(0))
    word = None if rows.clusters is None else cluster
    parts = tuple(
        Evaluation(risk=r, set_size=size, within_alpha=share, n=n, n_skipped=k, cluster=word)
        for r, size, share, n, k in zip(*(column.tolist() for column in columns), strict=True)
    )
    # An interval for the class that came out worst must allow for having been chosen.
    worst, empty = int(risks.argmax()), skipped.all(1)
    column = losses[:, worst][~losses[:, worst].isnan()]
    alarms = sizes.sum(1)[empty]
    interval = None
    if len(column) and column.min() >= 0:
        interval = mean_interval(column.numpy(), promise.bound, _DELTA / len(parts))
    promises = promise.parts or (promise,) * len(parts)
    suspects = (-within if "beta" in promise.details else risks).argsort(descending=True)[:10]
    return Evaluation(
        risk=parts[worst].risk,
        set_size=sum(part.set_size for part in parts),
        within_alpha=min(part.within_alpha for part in parts),
        n=int((~losses.isnan()).any(1).sum()),
        n_skipped=int(empty.sum()),
        parts=parts if per_class else (),
        interval=interval,
        too_high=any(
            _too_high(losses[:, k], promises[k], _DELTA / tests / len(parts))
            for k in suspects.tolist()
        ),
        cluster=word,
        false_alarms=None
        if alarms.isnan().all()
        else float((alarms > 0).sum() / (~alarms.isnan()).sum()),
    )


def _too_high(losses: Tensor, promise: Calibration, delta: float) -> bool:
    losses, level, bound = losses[~losses.isnan()], promise.alpha, promise.bound
    if "beta" in promise.details:
        losses, level, bound = exceeds(losses, level).double(), 1 - promise.details["beta"], 1.0
    if len(losses) < 2 or losses.min() < 0 or losses.mean() <= level:
        return False
    if "delta" not in promise.details and promise.n:
        # A promise on average lets this calibration's own risk lie a little above α. At a mean of
        # α, no bounded loss has a larger spread than the second of these.
        spread = min(float(losses.std()), math.sqrt(level * (bound - level)))
        # A sample misses the heaviest weights, so it overstates their effective n: take a quarter.
        n = promise.details.get("effective_n", 4 * promise.n) / 4
        level += 1.645 * spread / math.sqrt(n)
    return mean_interval(losses.numpy(), bound, 2 * delta)[0] > level
