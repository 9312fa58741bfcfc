"""The boxes of many images as flat tensors, and COCO's matching of detections to true boxes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..tensors import as_tensor, move

# pycocotools lowers an IoU threshold of 1 to this, so that equal boxes match despite rounding.
_HIGHEST_IOU = 1 - 1e-10


class Boxes(NamedTuple):
    """The m boxes of a batch, one image after another.

    Attributes:
        corners: float64 (m, 4), as x₁, y₁, x₂, y₂.
        labels: int64 (m,).
        scores: (m,). For detections these are float64. For true boxes they are bools, which are
            false for a box that need not be found, such as a crowd.
        images: int64 (m,), the image that each box is in.
        counts: The number of boxes in each image.
    """

    corners: Tensor
    labels: Tensor
    scores: Tensor
    images: Tensor
    counts: list[int]

    @staticmethod
    def from_outputs(records: Sequence[Any], device: torch.device | None = None) -> "Boxes":
        """Read a detector's outputs, which are torchvision's dicts."""
        boxes = _join([_read_detections(record) for record in records], device)
        return boxes._replace(scores=boxes.scores.double())

    @staticmethod
    def from_targets(records: Sequence[Any], device: torch.device | None = None) -> "Boxes":
        """Read the true boxes, which are torchvision's dicts."""
        return _join([_read_truth(record) for record in records], device)

    def by_image(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Arrange (m,) ``values`` as a row for each image, padded with 0.

        Returns:
            The (images, most boxes in an image) values, and the mask of the real entries.
        """
        counts = torch.tensor(self.counts, dtype=torch.long)
        columns = torch.arange(max([1, *self.counts]))
        is_real = columns < counts[:, None]
        first_boxes = counts.cumsum(0) - counts
        # The padding points at a 0 that is put after the last value.
        index = (first_boxes[:, None] + columns).where(is_real, len(values))
        with_zero = torch.cat([values, values.new_zeros(1)])
        return with_zero[move(index, values.device)], move(is_real, values.device)


# Reading torchvision's dicts.


class _ImageBoxes(NamedTuple):
    """The first three fields of :class:`Boxes` for one image, in their original dtypes."""

    corners: Tensor
    labels: Tensor
    scores: Tensor


def _join(images: list[_ImageBoxes], device: torch.device | None) -> Boxes:
    """Concatenate the images' boxes on ``device``, which by default is the device they are on."""
    counts = [len(image.corners) for image in images]
    # Skip images without boxes, whose empty tensors may have another dtype or device. If no image
    # has a box, torch.cat still needs one empty part.
    parts = [image for image in images if len(image.corners)]
    if not parts:
        parts = images[:1] if images else [_read_truth({})]
    corners = torch.cat([part.corners for part in parts])
    labels = torch.cat([part.labels for part in parts])
    scores = torch.cat([part.scores for part in parts])

    if device is None:
        device = corners.device
    if device.type == "mps":  # Scores and overlaps are float64, and MPS has no such type.
        device = torch.device("cpu")
    image_of_box = torch.repeat_interleave(torch.tensor(counts, dtype=torch.long))
    labels = labels.to(device).long()
    return Boxes(
        corners=corners.to(device).double(),
        labels=labels,
        scores=scores.to(device),
        images=move(image_of_box, labels.device),
        counts=counts,
    )


def _read_detections(record: Any) -> _ImageBoxes:
    keys = ("boxes", "labels", "scores")
    _check_record(record, keys, "outputs")
    corners, labels, scores = [_read_entry(record, key) for key in keys]
    m = _count_boxes(corners, [labels, scores])
    return _ImageBoxes(corners.reshape(m, 4), labels.reshape(m), scores.reshape(m))


def _read_truth(record: Any) -> _ImageBoxes:
    _check_record(record, ("boxes", "labels"), "targets")
    corners = _read_entry(record, "boxes")
    labels = _read_entry(record, "labels")
    flags = [_read_entry(record, key) for key in ("iscrowd", "ignore") if key in record]
    m = _count_boxes(corners, [labels, *flags])
    is_required = torch.ones(m, dtype=torch.bool, device=corners.device)
    if m:
        for flag in flags:
            is_required = is_required & (move(flag, corners.device) == 0)
    return _ImageBoxes(corners.reshape(m, 4), labels.reshape(m), is_required)


def _check_record(record: Any, keys: tuple[str, ...], name: str) -> None:
    """Require a dict with all the ``keys``, or an empty one for an image without boxes."""
    if not isinstance(record, Mapping) or (record and not all(key in record for key in keys)):
        given = list(record) if isinstance(record, Mapping) else type(record).__name__
        raise ValueError(
            f"Each image's {name} must be a dict of {', '.join(keys)}, with boxes as x₁, y₁, x₂, "
            f"y₂ in pixels; got {given}."
        )
    # torchvision's BoundingBoxes know their format.
    box_format = getattr(record.get("boxes"), "format", None)
    format_name = getattr(box_format, "name", "XYXY")
    if format_name != "XYXY":
        raise ValueError(f"The boxes have the format {format_name}. Convert them to XYXY.")


def _read_entry(record: Mapping[str, Any], key: str) -> Tensor:
    """Return an entry as a plain tensor, and not a subclass such as ``BoundingBoxes``."""
    values = as_tensor(record.get(key, []), key)
    return values if type(values) is Tensor else values.as_subclass(Tensor)


def _count_boxes(corners: Tensor, others: list[Tensor]) -> int:
    """Return m, after checking that the corners are (m, 4) and the others (m,), or all empty."""
    m = len(corners) if corners.numel() else 0
    if m:
        shapes_fit = corners.shape == (m, 4) and all(other.shape == (m,) for other in others)
    else:
        shapes_fit = not any(other.numel() for other in others)
    if not shapes_fit:
        shapes = ", ".join(str(tuple(entry.shape)) for entry in (corners, *others))
        raise ValueError(f"An image needs (m, 4) boxes and (m,) of all else; got {shapes}.")
    return m


# Matching.


def match(detected: Boxes, truth: Boxes, iou: float) -> Tensor:
    """Return, for each true box, the index of the detection that is matched to it, or −1.

    As in COCO, detections choose in the order of falling score. Each takes the free true box of its
    class that it overlaps most, if their IoU is at least ``iou``.
    """
    detections, boxes = _pairs_in_greedy_order(detected, truth, iou)
    matches = torch.full_like(truth.labels, -1)
    # A greedy loop would accept every pair that is the first of both its detection and its box. So
    # each round accepts all such pairs at once, and drops the pairs that these rule out.
    while len(boxes):
        positions = torch.arange(len(boxes), device=boxes.device)
        first_for_detection = _is_first_occurrence(detections, len(detected.labels), positions)
        first_for_box = _is_first_occurrence(boxes, len(truth.labels), positions)
        settled = (first_for_detection & first_for_box).nonzero()[:, 0]
        matches[boxes[settled]] = detections[settled]
        is_used = torch.zeros_like(detected.labels, dtype=torch.bool)
        is_used.index_fill_(0, detections[settled], True)
        remaining = (~is_used[detections] & (matches[boxes] < 0)).nonzero()[:, 0]
        detections = detections[remaining]
        boxes = boxes[remaining]
    return matches


def _pairs_in_greedy_order(detected: Boxes, truth: Boxes, iou: float) -> tuple[Tensor, Tensor]:
    """Return the indices of the detection and of the true box in each pair that overlaps enough.

    The pairs are sorted by the detection's falling score, and then by falling overlap.
    """
    detections, boxes = _pairs_of_same_class(detected, truth)
    overlaps = _iou(detected.corners[detections], truth.corners[boxes])
    pairs = (overlaps >= min(iou, _HIGHEST_IOU)).nonzero()[:, 0]
    # Stable sorts apply the keys from the least significant to the most. The flip comes first,
    # because pycocotools takes the later of two boxes with equal overlaps.
    pairs = pairs.flip(0)
    pairs = pairs[overlaps[pairs].argsort(descending=True, stable=True)]
    score_ranks = detected.scores.argsort(descending=True, stable=True).argsort()
    pairs = pairs[score_ranks[detections[pairs]].argsort(stable=True)]
    return detections[pairs], boxes[pairs]


def _pairs_of_same_class(detected: Boxes, truth: Boxes) -> tuple[Tensor, Tensor]:
    """Return the indices of every detection and required true box that share image and class."""
    # A key numbers the combination of an image and a class.
    classes, class_numbers = torch.cat([detected.labels, truth.labels]).unique(return_inverse=True)
    keys = torch.cat([detected.images, truth.images]) * len(classes) + class_numbers
    n_detected = len(detected.labels)
    detection_keys = keys[:n_detected]
    is_required = truth.scores
    # A box that need not be found gets the key −1, which no detection has.
    box_keys, box_order = keys[n_detected:].where(is_required, -1).sort(stable=True)

    # The true boxes that share a detection's key are one contiguous run of the sorted keys.
    run_starts = torch.searchsorted(box_keys, detection_keys)
    run_lengths = torch.searchsorted(box_keys, detection_keys, right=True) - run_starts
    detections = torch.repeat_interleave(run_lengths)
    first_pairs = run_lengths.cumsum(0) - run_lengths
    within_run = torch.arange(len(detections), device=keys.device) - first_pairs[detections]
    return detections, box_order[run_starts[detections] + within_run]


def _is_first_occurrence(values: Tensor, n_values: int, positions: Tensor) -> Tensor:
    """Mark where each value from 0 to ``n_values`` − 1 first occurs. ``positions`` is 0, 1, …."""
    first_positions = positions.new_full((n_values,), len(positions))
    first_positions.scatter_reduce_(0, values, positions, "amin")
    return first_positions[values] == positions


def _iou(a: Tensor, b: Tensor) -> Tensor:
    """Return the intersection over union of each row of ``a`` with the same row of ``b``."""
    top_left = a[:, :2].maximum(b[:, :2])
    bottom_right = a[:, 2:].minimum(b[:, 2:])
    intersection = (bottom_right - top_left).clamp_min(0).prod(1)
    union = _area(a) + _area(b) - intersection
    return (intersection / union).where(intersection > 0, 0)


def _area(corners: Tensor) -> Tensor:
    return (corners[:, 2:] - corners[:, :2]).prod(1)
