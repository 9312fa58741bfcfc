"""Which pixels are to be found, and which count toward a set's size."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..calibration.cpu_kernels import any_true, count_true
from ..calibration.steps import Steps
from .false_negative import (
    at_label_size,
    binary_steps,
    match_size,
    misses_by_class,
    multiclass_steps,
    not_void,
    resample,
)

# The warning about a dominant class needs only this many labels of each batch.
_SAMPLE = 2**16


class Pixels(NamedTuple):
    """How labels are read. With ``has_classes``, axis 1 of the scores holds classes."""

    has_classes: bool
    multiclass: bool
    per_class: bool
    ignore_index: int | None
    background: int | None

    @property
    def counts_every_class(self) -> bool:
        return self.has_classes and self.background is None

    def maps_and_truth(self, scores: Tensor, targets: Tensor, dims: int) -> tuple[Tensor, Tensor]:
        """Each (n, channels, ``dims`` axes) at its own size, without the background's channel."""
        mask = self._replace(per_class=self.has_classes).steps(scores, targets).mask
        truth = mask.reshape(
            *(scores.shape[:2] if self.has_classes else (len(scores), 1)),
            -1,
            *targets.shape[-dims:],
        )
        maps = scores.reshape(*truth.shape[:2], -1, *scores.shape[-dims:])
        maps = resample(maps, (truth.shape[2], *maps.shape[3:]))
        if (k := self.background) is not None:
            maps, truth = (torch.cat([x[:, :k], x[:, k + 1 :]], 1) for x in (maps, truth))
        return maps.flatten(1, 2), truth.flatten(1, 2)

    def steps(self, scores: Tensor, targets: Tensor) -> Steps:
        """One step at each true pixel."""
        make = multiclass_steps if self.multiclass else binary_steps
        steps = make(scores, targets, self.ignore_index, per_class=self.per_class)
        if self.background is None:
            return steps
        if self.multiclass and not self.per_class:
            return replace(steps, mask=steps.mask & (targets.flatten(1) != self.background))
        assert steps.candidates is not None
        shape, wanted = (*scores.shape[:2], -1), self._wanted(scores)
        true, counted = (
            steps.mask.reshape(shape),
            steps.candidates.expand_as(steps.mask).reshape(shape),
        )
        found, faults = true & wanted, dict(steps.faults)
        if not self.multiclass:
            message = (
                f"background={self.background} needs one-hot labels, in which that channel is true "
                "just where no other is. Leave it out for binary masks and for volumes."
            )
            faults[message] = ((true[:, self.background] == found.any(1)) & counted.all(1)).any()
        mask, candidates = (x.reshape(steps.mask.shape) for x in (found, counted & wanted))
        return replace(steps, mask=mask, candidates=candidates, faults=faults)

    def sizes(self, scores: Tensor, targets: Tensor | None = None) -> Steps:
        """The share of the frame, summed over classes. Void pixels are no part of the frame."""
        counted = scores.new_ones((), dtype=torch.bool)
        if targets is not None and self.ignore_index is not None:
            counted = not_void(targets, self.ignore_index).expand_as(targets)
            if self.multiclass:
                scores = match_size(scores, targets.shape[2 - scores.ndim :])
            else:
                scores = at_label_size(scores, targets, per_class=self.has_classes)
        flat = scores.reshape(len(scores), scores.shape[1] if self.has_classes else 1, -1)
        frame: Tensor | int = flat.shape[2]
        if counted.ndim:
            counted = counted.reshape(len(flat), -1, flat.shape[2])
            frame = count_true(any_true(counted, 1))[:, None]
            frame = frame.expand(-1, flat.shape[1] if self.per_class else 1)
        if self.background is not None:
            counted = counted & self._wanted(flat)
        shape = flat.shape if self.per_class else (len(flat), -1)
        return Steps(flat.reshape(shape), counted.expand_as(flat).reshape(shape), total=frame)

    def true_sizes(self, scores: Tensor, targets: Tensor) -> Tensor:
        steps = self.steps(scores, targets)
        frames = 1 if self.multiclass or not self.has_classes else scores.shape[1]
        labelled = count_true(not_void(targets, self.ignore_index).expand_as(targets).flatten(1))
        return count_true(steps.mask.flatten(1)) * frames / labelled

    def misses(
        self, scores: Tensor, targets: Tensor, steps: Steps, threshold: Tensor
    ) -> tuple[Tensor, Tensor]:
        classes = scores.shape[1] if self.has_classes else 1
        if not self.multiclass or self.per_class:
            return misses_by_class(steps, threshold, classes)
        # Three bins for each class: nothing to find, found and missed.
        kinds = steps.mask.byte().add_(steps.mask & ~steps.inside(threshold))
        bins = targets.flatten(1).long().clamp(0, classes - 1).mul_(3).add_(kinds)
        counts = bins.new_zeros(len(bins), 3 * classes).scatter_add_(
            1, bins, bins.new_ones(()).expand_as(bins)
        )
        return counts[:, 2::3], counts[:, 1::3] + counts[:, 2::3]

    def class_pixels(self, targets: Tensor, classes: int) -> Tensor:
        """(classes,): about how many pixels each class has."""
        stride = targets.numel() // _SAMPLE | 1
        labels = targets.reshape(-1)[::stride]
        counted = not_void(labels, self.ignore_index).expand_as(labels).long() * stride
        return counted.new_zeros(classes).scatter_add_(
            0, labels.long().clamp(0, classes - 1), counted
        )

    def _wanted(self, scores: Tensor) -> Tensor:
        """bool (classes, 1): all but the background."""
        assert self.background is not None
        return (torch.arange(scores.shape[1], device=scores.device) != self.background)[:, None]
