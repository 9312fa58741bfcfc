"""The losses and sizes of the sets that a calibration in force gives."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..calibration.checks import DeferredChecks
from ..calibration.curve import Losses
from ..calibration.result import Calibration
from ..calibration.steps import FIXED_SET, FixedSetLoss, Steps
from ..tensors import is_same_view, to_float64
from .data import Recorded, cluster_word
from .evaluation import Evaluation
from .measuring import Measurements, class_sums, summarize
from .scoring import Scored, Scoring
from .task import Task
from .thresholds import Thresholds


class Judge:
    """One pass of labelled batches under the ``thresholds`` of a ``promise``."""

    def __init__(
        self, task: Task, scoring: Scoring, thresholds: Thresholds, promise: Calibration
    ) -> None:
        self._task, self._scoring = task, scoring
        self._thresholds, self._promise = thresholds, promise
        self._faults = DeferredChecks()
        self._parts: list[Measurements] = []

    def losses(self, batches: Iterable[Recorded], sets: Any = None) -> Tensor:
        """(n, classes): the losses of the deployed sets, or of the ``sets`` that were served."""
        if sets is None:
            parts = [self._worst(self._cuts(views)) for views in self._scoring.slices(batches)]
        else:
            parts = [self._worst([cut]) for cut in self._scoring.served(list(batches), sets)]
        self._faults.raise_any()
        return torch.cat(parts) if parts else torch.empty(0, 1, dtype=torch.float64)

    def add(self, batch: Recorded) -> None:
        """Measure a batch for :meth:`measured`."""
        self._parts += map(self._measure, self._scoring.slices([batch]))

    def measured(self) -> list[Measurements]:
        """All that was added, on the host; empty if nothing was."""
        self._faults.raise_any()
        return [Measurements.join(self._parts)] if self._parts else []

    def verdict(self, parts: list[Measurements]) -> Evaluation:
        """Of what every rank has :meth:`measured`."""
        if not parts:
            raise ValueError("There are no examples to evaluate on.")
        word = self._promise.cluster or cluster_word(self._task.fields)
        return summarize(Measurements.join(parts), self._promise, word, self._task.per_class)

    def _threshold(self, view: Scored) -> Tensor:
        return self._thresholds.of(self._task.guarantee, view.rows.weights, view.rows.groups)

    def _cuts(self, views: list[Scored]) -> list[Losses]:
        for view in views:
            self._faults.add(view.faults)
        return [view.steps.cut(self._threshold(view)) for view in views]

    def _worst(self, cuts: list[Losses]) -> Tensor:
        """(n, classes): each example's worst loss over its views."""
        losses = []
        for cut in cuts:
            losses.append(self._task.guarantee.losses(cut, FIXED_SET)[..., 0])
            self._faults.add(cut.checks(self._task.bound))
        return reduce(torch.maximum, losses)

    def _measure(self, views: list[Scored]) -> Measurements:
        task, view, cuts = self._task, views[0], self._cuts(views)
        losses, threshold = self._worst(cuts), self._threshold(view)
        size_steps = task.labelled_size_steps(view.scores, view.targets)
        sizes = _cut_alike(size_steps, threshold, view.steps, cuts[0]).reached(FIXED_SET)[..., 0]
        counts = task.misses(view.scores, view.targets, cuts[0], threshold)
        return Measurements(
            losses,
            sizes,
            view.rows,
            None if counts is None else class_sums(*map(to_float64, counts)),
        )


def _cut_alike(steps: Losses, threshold: Tensor, other: Losses, its_cut: Losses) -> Losses:
    """``steps.cut(threshold)``, with no second comparison if ``other`` has the very same scores."""
    if (
        isinstance(steps, Steps)
        and isinstance(other, Steps)
        and isinstance(its_cut, FixedSetLoss)
        and is_same_view(steps.scores, other.scores)
    ):
        return steps.marked(its_cut.members)
    return steps.cut(threshold)
