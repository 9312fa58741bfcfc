"""The loss and the size of a mask: which pixels are to be found, and which count toward a size."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..calibration.checks import option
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
_SAMPLED_LABELS = 2**16


class PixelLoss(NamedTuple):
    """The false-negative rate over pixels, under the options of a ``SegmentationPredictor``.

    Attributes:
        has_classes: Whether axis 1 of the scores holds classes. If not, all axes are one map.
        multiclass: Whether the targets are class indices, and not binary masks.
        per_class: Whether each class has a loss of its own.
        ignore_index: The label of void pixels.
        background: The class that is nothing to find.
    """

    has_classes: bool
    multiclass: bool
    per_class: bool
    ignore_index: int | None
    background: int | None

    @property
    def counts_every_class(self) -> bool:
        return self.has_classes and self.background is None

    def steps(self, scores: Tensor, targets: Tensor) -> Steps:
        """Return the share of true pixels missed, with one step at each true pixel.

        The steps are (n, pixels), or (n, classes, pixels) with ``per_class``. Pixels of the
        background are no steps.
        """
        make_steps = multiclass_steps if self.multiclass else binary_steps
        steps = make_steps(scores, targets, self.ignore_index, per_class=self.per_class)
        if self.background is None:
            return steps
        if self.multiclass and not self.per_class:
            is_foreground = targets.flatten(1) != self.background
            return replace(steps, mask=steps.mask & is_foreground)
        return self._without_background_channel(steps, scores)

    def size_steps(self, scores: Tensor, targets: Tensor | None = None) -> Steps:
        """Return the share of the image that a mask marks, summed over the classes.

        If ``targets`` are given, void pixels count toward neither the mask nor the image's area.
        """
        is_counted = scores.new_ones((), dtype=torch.bool)
        if targets is not None and self.ignore_index is not None:
            is_counted = not_void(targets, self.ignore_index).expand_as(targets)
            if self.multiclass:
                scores = match_size(scores, targets.shape[2 - scores.ndim :])
            else:
                scores = at_label_size(scores, targets, per_class=self.has_classes)

        n = len(scores)
        n_classes = self._n_classes(scores)
        by_class = scores.reshape(n, n_classes, -1)
        n_pixels = by_class.shape[2]
        area: Tensor | int = n_pixels
        if is_counted.ndim:  # The area is the number of pixels with a label in some channel.
            is_counted = is_counted.reshape(n, -1, n_pixels)
            labelled_pixels = count_true(any_true(is_counted, 1))
            area = labelled_pixels[:, None].expand(-1, n_classes if self.per_class else 1)
        if self.background is not None:
            is_counted = is_counted & self._foreground_classes(by_class)
        shape = by_class.shape if self.per_class else (n, -1)
        mask = is_counted.expand_as(by_class).reshape(shape)
        return Steps(by_class.reshape(shape), mask, total=area)

    def true_sizes(self, scores: Tensor, targets: Tensor) -> Tensor:
        """Return the (n,) sizes of the true masks, in the unit of :meth:`size_steps`."""
        n_true = count_true(self.steps(scores, targets).mask.flatten(1))
        is_counted = not_void(targets, self.ignore_index).expand_as(targets)
        n_labels = count_true(is_counted.flatten(1))
        labels_per_pixel = 1 if self.multiclass else self._n_classes(scores)
        return n_true * labels_per_pixel / n_labels

    def misses(
        self, scores: Tensor, targets: Tensor, steps: Steps, threshold: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Count the missed pixels and the true pixels, each as (n, classes)."""
        n_classes = self._n_classes(scores)
        if not self.multiclass or self.per_class:
            return misses_by_class(steps, threshold, n_classes)
        # One histogram gives both counts. A class has three bins: nothing to find, hit and missed.
        is_missed = steps.mask & ~steps.inside(threshold)
        outcomes = steps.mask.byte().add_(is_missed)  # 0, 1 or 2, in that order
        labels = targets.flatten(1).long().clamp(0, n_classes - 1)
        bins = labels.mul_(3).add_(outcomes)
        histogram = bins.new_zeros(len(bins), 3 * n_classes)
        histogram.scatter_add_(1, bins, bins.new_ones(()).expand_as(bins))
        n_hits = histogram[:, 1::3]
        n_missed = histogram[:, 2::3]
        return n_missed, n_hits + n_missed

    def class_pixels(self, targets: Tensor, n_classes: int) -> Tensor:
        """Estimate each class's number of pixels from a sample of the labels, as (classes,)."""
        # Make the stride odd. An even stride would sample only some columns of an even-width image.
        stride = (targets.numel() // _SAMPLED_LABELS) | 1
        labels = targets.reshape(-1)[::stride]
        weights = not_void(labels, self.ignore_index).expand_as(labels).long() * stride
        indices = labels.long().clamp(0, n_classes - 1)
        return weights.new_zeros(n_classes).scatter_add_(0, indices, weights)

    def maps_and_truth(
        self, scores: Tensor, targets: Tensor, spatial_dims: int
    ) -> tuple[Tensor, Tensor]:
        """Return the score maps and the bool truth to which a learned transform is fitted.

        Both are (n, channels, …) and end in ``spatial_dims`` spatial axes, whose sizes may differ
        between the two. Each slice of a stack becomes a channel. The background class is dropped.
        """
        n = len(scores)
        n_classes = self._n_classes(scores)
        is_true = self._replace(per_class=self.has_classes).steps(scores, targets).mask
        truth = is_true.reshape(n, n_classes, -1, *targets.shape[-spatial_dims:])
        maps = scores.reshape(n, n_classes, -1, *scores.shape[-spatial_dims:])
        n_slices = truth.shape[2]
        maps = resample(maps, (n_slices, *maps.shape[3:]))
        if self.background is not None:
            maps = _without_channel(maps, self.background)
            truth = _without_channel(truth, self.background)
        return maps.flatten(1, 2), truth.flatten(1, 2)

    def _without_background_channel(self, steps: Steps, scores: Tensor) -> Steps:
        """Drop the steps of the background from steps that have a channel for each class."""
        assert steps.candidates is not None
        by_class = (*scores.shape[:2], -1)
        is_foreground = self._foreground_classes(scores)
        is_true = steps.mask.reshape(by_class)
        is_counted = steps.candidates.expand_as(steps.mask).reshape(by_class)
        is_to_find = is_true & is_foreground

        faults = dict(steps.faults)
        if not self.multiclass:
            message = (
                f"{option('background', self.background)} needs one-hot labels, in which that "
                "channel is true just where no other is. Leave it out for binary masks and for "
                "volumes."
            )
            is_both_or_neither = is_true[:, self.background] == is_to_find.any(1)
            faults[message] = (is_both_or_neither & is_counted.all(1)).any()
        return replace(
            steps,
            mask=is_to_find.reshape(steps.mask.shape),
            candidates=(is_counted & is_foreground).reshape(steps.mask.shape),
            faults=faults,
        )

    def _foreground_classes(self, scores: Tensor) -> Tensor:
        """Return bool (classes, 1), which is true for every class but the background."""
        assert self.background is not None
        classes = torch.arange(scores.shape[1], device=scores.device)
        return (classes != self.background)[:, None]

    def _n_classes(self, scores: Tensor) -> int:
        return scores.shape[1] if self.has_classes else 1


def _without_channel(maps: Tensor, channel: int) -> Tensor:
    return torch.cat([maps[:, :channel], maps[:, channel + 1 :]], 1)
