"""Why a detector seems to find so little: would it, had its boxes been read in another way?"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .boxes import Boxes, match

Change = Callable[[Boxes], Boxes]


def _corners(change: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]) -> Change:
    return lambda b: b._replace(corners=torch.cat(change(b.corners[:, :2], b.corners[:, 2:]), 1))


def _classes(change: Callable[[Tensor], Tensor]) -> Change:
    return lambda b: b._replace(labels=change(b.labels))


_FORMS = {
    "x, y, width, height (xywh) where corners (xyxy) are expected": _corners(
        lambda a, b: (a, a + b)
    ),
    "corners (xyxy) where x, y, width, height (xywh) are expected": _corners(
        lambda a, b: (a, b - a)
    ),
    "centres and sizes (cxcywh), and not corners": _corners(lambda a, b: (a - b / 2, a + b / 2)),
    "centres and sizes (cxcywh), and not xywh": _corners(
        lambda a, b: (a - (b - a) / 2, a + (b - a) / 2)
    ),
    "y before x": _corners(lambda a, b: (a.flip(1), b.flip(1))),
}
_SAME = _classes(lambda labels: labels)
_ANY = _classes(torch.zeros_like)
# Each is a cause, and what undoes it in the detections and in the truth.
_READINGS: list[tuple[str, Change, Change]] = [
    *((f"the detected boxes are {form}", undo, _SAME) for form, undo in _FORMS.items()),
    *((f"the true boxes are {form}", _SAME, undo) for form, undo in _FORMS.items()),
    ("the detector's category ids are 1 lower than the truth's", _classes(lambda k: k + 1), _SAME),
    ("the detector's category ids are 1 higher than the truth's", _classes(lambda k: k - 1), _SAME),
    ("the detector's category ids are not the truth's", _ANY, _ANY),
]


def tally(found: Boxes, true: Boxes, iou: float) -> Tensor:
    """Counts: true boxes; on each side all boxes and those within 0–1; the matches; and the
    matches under each other reading, which is tried only where few are found."""
    wanted, own = int(true.scores.sum()), int((match(found, true, iou) >= 0).sum())
    others = [own] * len(_READINGS)
    if own < 0.6 * wanted:
        others = [int((match(a(found), b(true), iou) >= 0).sum()) for _, a, b in _READINGS]
    small = [
        (len(side.labels), int((side.corners.abs() <= 1.5).all(1).sum())) for side in (found, true)
    ]
    return torch.tensor([wanted, *small[0], *small[1], own, *others])


def doubt(counts: Sequence[int]) -> str | None:
    """From the sum of each batch's :func:`tally`."""
    wanted, detected, small, labelled, small_true, own, *others = counts
    relative = small > 0.9 * detected, small_true > 0.9 * labelled
    if detected and labelled and relative[0] != relative[1]:
        side = "detected" if relative[0] else "true"
        return (
            f"The {side} boxes have coordinates from 0 to 1, and the others are in pixels. "
            "Multiply them by each image's width and height."
        )
    # A cause that names the shift says more than one that only drops the classes.
    best = max(range(len(others)), key=lambda i: others[i] * (0.8 if i == len(others) - 1 else 1))
    if others[best] - own >= max(5, 0.25 * wanted) or (
        others[best] >= max(10, 3 * own) and others[best] > 0.1 * wanted
    ):
        return (
            f"Only {own / wanted:.0%} of the true boxes are found at any score, and "
            f"{others[best] / wanted:.0%} would be if {_READINGS[best][0]}. Convert them."
        )
    if detected and wanted >= 20 and own < 0.05 * wanted:
        return (
            f"Only {own / wanted:.0%} of the true boxes are found at any score. Are the boxes of "
            "the same images, at the same size, with the same category ids, and both xyxy or both "
            "xywh?"
        )
    return None
