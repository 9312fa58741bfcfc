"""The boxes of many images as flat tensors, and COCO's matching between two such sets."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..tensors import as_tensor, move


class Boxes(NamedTuple):
    """Image by image. For true boxes, ``scores`` says whether each is to be found."""

    corners: Tensor  # (m, 4): x₁, y₁, x₂, y₂
    labels: Tensor  # (m,)
    scores: Tensor  # (m,)
    images: Tensor  # (m,)
    counts: list[int]

    @staticmethod
    def of(records: Sequence[Any], *, true: bool, device: torch.device | None = None) -> "Boxes":
        """From torchvision's dicts."""
        columns = [_columns(record, true) for record in records]
        # An empty list has no dtype or device of its own.
        filled = (
            [found for found in columns if len(found[0])] or columns[:1] or [_columns({}, true)]
        )
        corners, labels, scores = (torch.cat(parts) for parts in zip(*filled, strict=True))
        # Scores and overlaps are float64, whatever an empty list is taken as. MPS has no such type.
        device = (
            torch.device("cpu")
            if (device or corners.device).type == "mps"
            else device or corners.device
        )
        corners, labels, scores = (x.to(device) for x in (corners, labels, scores))
        counts = [len(found[0]) for found in columns]
        images = move(
            torch.repeat_interleave(torch.tensor(counts, dtype=torch.long)), labels.device
        )
        return Boxes(
            corners.double(), labels.long(), scores if true else scores.double(), images, counts
        )

    def rows(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """One value for each box as (images, most boxes), and the mask of the real entries."""
        counts = torch.tensor(self.counts, dtype=torch.long)
        places = torch.arange(max(1, *self.counts, 1))
        mask, at = places < counts[:, None], (counts.cumsum(0) - counts)[:, None] + places
        ended = torch.cat([values, values.new_zeros(1)])
        return ended[move(at.where(mask, len(values)), values.device)], move(mask, values.device)


def _columns(record: Any, true: bool) -> tuple[Tensor, Tensor, Tensor]:
    keys = ("boxes", "labels") if true else ("boxes", "labels", "scores")
    if not isinstance(record, Mapping) or (record and not all(key in record for key in keys)):
        has = list(record) if isinstance(record, Mapping) else type(record).__name__
        raise ValueError(
            f"Each image's {'targets' if true else 'outputs'} must be a dict of {', '.join(keys)}, "
            f"with boxes as x₁, y₁, x₂, y₂ in pixels; got {has}."
        )
    if (form := getattr(getattr(record.get("boxes"), "format", None), "name", "XYXY")) != "XYXY":
        raise ValueError(f"The boxes have the format {form}. Convert them to XYXY.")

    def column(key: str) -> Tensor:
        values = as_tensor(record.get(key, []), key)
        return values if type(values) is Tensor else values.as_subclass(Tensor)

    boxes, *rest = map(column, keys)
    flags = [column(key) for key in ("iscrowd", "ignore") if true and key in record]
    n = len(boxes) if boxes.numel() else 0
    if (n and boxes.shape != (n, 4)) or any(
        x.shape != (n,) and (n or x.numel()) for x in rest + flags
    ):
        shapes = ", ".join(f"{tuple(x.shape)}" for x in (boxes, *rest, *flags))
        raise ValueError(f"An image needs (m, 4) boxes and (m,) of all else; got {shapes}.")
    if true:
        rest.append(torch.ones(n, dtype=torch.bool, device=boxes.device))
        for flag in flags if n else ():
            rest[1] = rest[1] & (move(flag, boxes.device) == 0)
    return boxes.reshape(n, 4), rest[0].reshape(n), rest[1].reshape(n)


def match(found: Boxes, true: Boxes, iou: float) -> Tensor:
    """(true boxes,): the detection that takes each, or −1.

    Detections choose by falling score, each the free box of its class that it overlaps most.
    """
    detections, boxes = _same_class(found, true)
    overlaps = _iou(found.corners[detections], true.corners[boxes])
    close = (overlaps >= min(iou, 1 - 1e-10)).nonzero()[:, 0]
    # Of equal overlaps, pycocotools takes the later box.
    close = close.flip(0)[overlaps[close].flip(0).argsort(descending=True, stable=True)]
    turns = found.scores.argsort(descending=True, stable=True).argsort()
    close = close[turns[detections[close]].argsort(stable=True)]
    detections, boxes = detections[close], boxes[close]

    # A pair that comes first for both of its boxes is one that the greedy order would reach.
    taker = torch.full_like(true.labels, -1)
    while len(boxes):
        places = torch.arange(len(boxes), device=boxes.device)
        first = torch.ones_like(places, dtype=torch.bool)
        for side, n in ((detections, len(turns)), (boxes, len(taker))):
            first &= (
                places.new_full((n,), len(places)).scatter_reduce_(0, side, places, "amin")[side]
                == places
            )
        won = first.nonzero()[:, 0]
        taker[boxes[won]] = detections[won]
        spent = torch.zeros_like(turns, dtype=torch.bool).index_fill_(0, detections[won], True)
        left = (~spent[detections] & (taker[boxes] < 0)).nonzero()[:, 0]
        detections, boxes = detections[left], boxes[left]
    return taker


def _same_class(found: Boxes, true: Boxes) -> tuple[Tensor, Tensor]:
    """Every pair of a detection and a box to find that share their image and class."""
    classes, kinds = torch.cat([found.labels, true.labels]).unique(return_inverse=True)
    keys = torch.cat([found.images, true.images]) * len(classes) + kinds
    mine, theirs = keys[: len(found.labels)], keys[len(found.labels) :].where(true.scores, -1)
    theirs, order = theirs.sort(stable=True)
    start = torch.searchsorted(theirs, mine)
    counts = torch.searchsorted(theirs, mine, right=True) - start
    detections = torch.repeat_interleave(counts)
    within = (
        torch.arange(len(detections), device=keys.device) - (counts.cumsum(0) - counts)[detections]
    )
    return detections, order[start[detections] + within]


def _iou(a: Tensor, b: Tensor) -> Tensor:
    shared = (a[:, 2:].minimum(b[:, 2:]) - a[:, :2].maximum(b[:, :2])).clamp_min(0).prod(1)
    areas = (a[:, 2:] - a[:, :2]).prod(1) + (b[:, 2:] - b[:, :2]).prod(1)
    return (shared / (areas - shared)).where(shared > 0, 0)
