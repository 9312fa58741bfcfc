"""From a full accumulator to a result, with the task's advice and doubts."""

from dataclasses import replace

import torch

from ..calibration import alignment
from ..calibration.accumulators import Accumulator
from ..calibration.distributed import Collectives
from ..calibration.result import Calibration
from ..calibration.solver import RiskTarget
from ..calibration.steps import FIXED_SET
from ..errors import warn
from ..transforms import Learned
from .data import cluster_word
from .fitting import Fit
from .task import Task


def solve(
    task: Task, accumulator: Accumulator, alpha: float, ranks: Collectives, fit: Fit | None
) -> Calibration:
    """``fit`` is the learned transform that scored the batches, if any."""
    goal = RiskTarget(alpha, task.bound, task.loss_name, cluster_word(task.fields))
    result = accumulator.compute(goal, ranks, per_class=task.per_class)
    if fit is not None and isinstance(task.transform, Learned):
        settings = result.settings | {"fitted": fit.weights}
        result = replace(result, n_fitted=fit.n_fitted, settings=settings)
    evidence, sizes = zip(
        *ranks.gather((accumulator.sample.evidence(), _sampled_sizes(task, accumulator, result))),
        strict=True,
    )
    if (sampled := [size for some in sizes for size in some]) and (
        advice := task.advice(sum(sampled) / len(sampled))
    ):
        result = replace(result, note=" ".join(filter(None, (result.note, advice))))
    if not result.feasible and result.floor > 0 and task.guarantee.monotone:
        why = task.why_floor(result.floor) if result.floor > goal.alpha / 2 else None
        result = replace(result, reason=" ".join(filter(None, (result.reason, why))))
    misread = alignment.misalignment_warning(evidence)
    for doubt in filter(None, (misread, task.doubt(result.settings))):
        warn(doubt)
    return result


def _sampled_sizes(task: Task, accumulator: Accumulator, result: Calibration) -> list[float]:
    """The sizes of a few sets. A pass keeps nothing else of what is not true."""
    if (
        not task.transforms
        or task.transform is not None
        or result.threshold is None
        or result.parts
        or not result.feasible
    ):
        return []
    threshold = torch.tensor(result.threshold, dtype=torch.float64)
    steps = (task.size_steps(task.scores(outputs)) for outputs in accumulator.sample.outputs())
    return [size for s in steps for size in s.cut(threshold).reached(FIXED_SET).flatten().tolist()]
