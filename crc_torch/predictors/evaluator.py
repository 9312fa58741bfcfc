"""Measuring the losses and the sizes of the prediction sets that a calibration in force gives."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..calibration.checks import DeferredChecks
from ..calibration.curve import Losses, Sizes
from ..calibration.steps import FIXED_SET, FixedSetLoss, Steps
from ..tensors import is_same_view, to_float64
from .data import Recorded, cluster_word
from .evaluation import Evaluation
from .kept import Kept
from .measuring import Measurements, class_sums, summarize
from .pipeline import Scored, Scorer
from .state import Deployment
from .task import Task


class Evaluator:
    """Measures one pass of labelled batches. It syncs with a device only at the end."""

    def __init__(self, task: Task, scorer: Scorer, deployment: Deployment) -> None:
        self._task = task
        self._scorer = scorer
        self._deployment = deployment
        self._checks = DeferredChecks()
        self._measured: list[Measurements] = []

    def evaluate_batch(self, batch: Recorded) -> None:
        for views in self._scorer.score_batch(batch):
            self._measured.append(self._measure(views))

    def measurements(self) -> Measurements | None:
        """Return this rank's measurements on the host, or None if it has had no batch."""
        self._checks.raise_any()
        return Measurements.join(self._measured) if self._measured else None

    def summarize(self, by_rank: list[Measurements | None]) -> Evaluation:
        """Turn the :meth:`measurements` of all ranks into one evaluation."""
        parts = [part for part in by_rank if part is not None]
        if not parts:
            raise ValueError("There are no examples to evaluate on.")
        calibration = self._deployment.calibration
        cluster = calibration.cluster or cluster_word(self._task.fields)
        task = self._task
        measured = Measurements.join(parts)
        among_nonempty = task.guarantee.among_nonempty
        evaluation = summarize(
            measured, calibration, cluster, task.per_class, among_nonempty=among_nonempty
        )
        n_classes = max(len(evaluation.parts), max(evaluation.classes, default=0) + 1)
        class_names = task.names_of_classes(n_classes)
        evaluation = replace(evaluation, class_names=class_names, truth_name=task.truth_name)
        if not math.isnan(evaluation.set_size):
            evaluation = replace(evaluation, size_sentence=task.describe_size(evaluation.set_size))
        # Where a set is empty for another reason than that nothing was found, it is no false alarm.
        if task.safest_sets == "smallest" or among_nonempty:
            evaluation = replace(evaluation, false_alarms=None)
        if measured.n_entries is None:
            return evaluation

        # Under perturbations, the losses are not those of the sets whose sizes were measured.
        loss = None if task.guarantee.variants() else float(measured.losses.nansum())
        kept = Kept.of(measured.n_entries, measured.sizes[:, 0].round(), loss)
        return replace(
            evaluation,
            share_kept=kept.share_kept,
            share_emptied=kept.share_emptied,
            note=f"Here, {task.describe_kept(kept)}",
        )

    def losses(self, batches: Iterable[Recorded], sets: Any = None) -> Tensor:
        """Return the (n, classes) losses of the sets in force, or of ``sets`` served earlier."""
        parts = []
        if sets is None:
            for batch in batches:
                for views in self._scorer.score_batch(batch):
                    parts.append(self._worst_losses(self._at_threshold(views)))
        else:
            for served in self._scorer.losses_of_sets(list(batches), sets):
                parts.append(self._worst_losses([served]))
        self._checks.raise_any()
        return torch.cat(parts) if parts else torch.empty(0, 1, dtype=torch.float64)

    def _measure(self, views: list[Scored]) -> Measurements:
        """Measure one slice of a batch. Only the losses take the perturbed views into account."""
        task = self._task
        as_given = views[0]
        threshold = self._threshold(as_given)
        fixed_losses = self._at_threshold(views)
        losses = self._worst_losses(fixed_losses)

        size_steps = task.labelled_size_steps(as_given.scores, as_given.targets)
        sizes = _fix_set(size_steps, threshold, like=fixed_losses[0]).reached(FIXED_SET)[..., 0]

        counts = task.misses(as_given.scores, as_given.targets, fixed_losses[0], threshold)
        by_class = None if counts is None else class_sums(*map(to_float64, counts))
        entries = task.entry_scores(as_given.scores)
        n_entries = None if entries is None else (~entries.isnan()).sum(1)
        return Measurements(losses, sizes, as_given.rows, by_class, n_entries)

    def _threshold(self, view: Scored) -> Tensor:
        return self._deployment.threshold(self._task.guarantee, view.rows.weights, view.rows.groups)

    def _at_threshold(self, views: list[Scored]) -> list[Losses]:
        """Return each view's losses at the threshold in force, and collect the views' faults."""
        for view in views:
            self._checks.add(view.faults)
        return [view.steps.cut(self._threshold(view)) for view in views]

    def _worst_losses(self, views: list[Losses]) -> Tensor:
        """Return each example's worst loss over its views, as (n, classes)."""
        losses = []
        for view in views:
            losses.append(self._task.guarantee.measured_losses(view))
            self._checks.add(view.checks(self._task.bound))
        return reduce(torch.maximum, losses)


def _fix_set(steps: Sizes, threshold: Tensor, like: Losses) -> Sizes:
    """Return ``steps.cut(threshold)``, reusing the sets of ``like`` if it has the same scores.

    ``like`` has been cut at the same threshold, so the scores need not be compared again.
    """
    if (
        isinstance(steps, Steps)
        and isinstance(like, FixedSetLoss)
        and is_same_view(steps.scores, like.scores)
    ):
        return steps.marked(like.members)
    return steps.cut(threshold)
