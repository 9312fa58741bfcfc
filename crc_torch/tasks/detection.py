"""The boxes of a detector that are kept."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration.checks import check_share
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps, in_set
from ..predictors.data import Fields
from ..predictors.model import Model
from ..predictors.task import Select, select_outputs
from ..tensors import Array, as_tensor, move, to_float64
from . import box_faults
from .box_picture import box_picture
from .boxes import Boxes, match
from .candidates import ListPredictor

# Under these names torchvision's detectors drop boxes before anyone sees them.
_LIMITS = ("score_thresh", "detections_per_img")
_CHECKED = 64  # the images of a batch on which other readings of the boxes are tried


class Detections(NamedTuple):
    records: Sequence[Mapping[str, Any]]
    boxes: Boxes


class DetectionPredictor(ListPredictor):
    """The boxes of score ≥ 1 − λ̂, which miss at most the share α of an image's true boxes.

    Outputs are torchvision's: for each image a dict of ``"boxes"`` (m, 4) as xyxy, ``"labels"`` and
    ``"scores"``. Targets have ``"boxes"`` and ``"labels"``, and those with ``"iscrowd"`` or
    ``"ignore"`` set are nothing to find. ``forward`` returns the outputs, cut.

    Args:
        iou: The overlap at which a box finds a true one of its class. As in COCO, boxes choose by
            falling score, one to one.

    For the other arguments, see :class:`Predictor`.

    >>> true = {"boxes": [[0, 0, 9, 9]], "labels": [1]}
    >>> found = {"boxes": [[0, 0, 9, 8], [5, 5, 7, 7]], "labels": [1, 1], "scores": [0.6, 0.2]}
    >>> predictor = DetectionPredictor(alpha=0.1)
    >>> _ = predictor.calibrate([([found] * 10, [true] * 10)])
    >>> predictor([found])[0]["boxes"]
    tensor([[0, 0, 9, 8]])
    """

    task = "detection"
    size_unit = "boxes"
    legend = "Hits are green, false positives blue, and missed boxes red."
    score_unit = "probability"

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: float = 0.1,
        grid: int | Array | None = None,
        select: Select = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
        check_alignment: bool = True,
        iou: float = 0.5,
    ) -> None:
        self.iou = check_share("iou", iou)
        self.loss_name = f"the share of an image's true boxes missed (at an IoU of {self.iou:g})"
        super().__init__(
            model,
            alpha=alpha,
            from_logits=False,
            grid=grid,
            select=select,
            guarantee=guarantee,
            modules=modules,
            fields=fields,
            check_alignment=check_alignment,
        )

    def scores(self, outputs: Sequence[Mapping[str, Any]]) -> Detections:
        return Detections(outputs, Boxes.of(outputs, true=False))

    def steps(self, scores: Detections, targets: Sequence[Any]) -> Steps:
        found = scores.boxes
        true = Boxes.of(targets, true=True, device=found.labels.device)
        takers, total = match(found, true, self.iou), true.rows(true.scores)[0].sum(1)
        own = torch.cat([found.scores, found.scores.new_zeros(1)])[takers]
        mask, total = true.rows(takers >= 0)[0], to_float64(total)
        faults = {
            "A score or a box is NaN, so the model or the file is broken.": (
                found.scores.isnan().any()
                | found.corners.isnan().any()
                | true.corners.isnan().any()
            ),
            "A box's score lies outside [0, 1]. Pass probabilities.": (
                (found.scores < 0) | (found.scores > 1)
            ).any(),
            "A true box ends before it starts. Boxes must be corners (xyxy), and these look like "
            "x, y, width, height (xywh) or like centres and sizes.": (
                true.corners[:, 2:] < true.corners[:, :2]
            ).any(),
        }
        floor = (total - to_float64(mask.sum(1))) / total.clamp_min(1)
        return Steps(true.rows(own)[0], mask, total=total, floor=floor, faults=faults)

    def sets(self, scores: Detections, threshold: Tensor) -> list[dict[str, Any]]:
        found = scores.boxes
        cuts = move(threshold.to(found.scores.dtype), found.scores.device).flatten()
        # How many boxes are kept sets the shapes of the result, so this waits for a device once.
        inside = in_set(found.scores, cuts.expand(len(found.counts))[found.images]).cpu()
        pairs = zip(scores.records, inside.split(found.counts), strict=True)
        return [_cut(record, kept) for record, kept in pairs]

    def size_steps(self, scores: Detections) -> Steps:
        return Steps(*scores.boxes.rows(scores.boxes.scores), total=1)

    def true_sizes(self, scores: Detections, targets: Sequence[Any]) -> Tensor:
        true = Boxes.of(targets, true=True)
        return true.rows(true.scores)[0].sum(1)

    def sums(self, scores: Detections, targets: Sequence[Any]) -> dict[str, Tensor]:
        if not self.check_alignment:
            return {}
        found = Boxes.of(scores.records[:_CHECKED], true=False, device=torch.device("cpu"))
        true = Boxes.of(targets[:_CHECKED], true=True, device=torch.device("cpu"))
        return {"_boxes": box_faults.tally(found, true, self.iou)}

    def doubt(self, facts: dict[str, Any]) -> str | None:
        return box_faults.doubt(facts["_boxes"]) if "_boxes" in facts else None

    def why_floor(self, floor: float) -> str:
        reason = (
            f"No box finds that share of the true ones at an IoU of {self.iou:g}, at any score."
        )
        if limits := self._limits():
            named = " and ".join(f"{name} = {value:g}" for name, value in limits.items())
            return f"{reason} The model drops boxes by its own {named}: loosen those."
        return f"{reason} If a score threshold or a cap has dropped boxes, keep more."

    def is_example(self, item: Any) -> bool:
        is_image = isinstance(item, Tensor | np.ndarray) and item.ndim == 3
        return is_image or hasattr(item, "getpixel") or isinstance(item, str | Mapping)

    def model_arguments(self, inputs: Any) -> tuple[Any, ...]:
        arguments = super().model_arguments(inputs)
        return (
            (list(inputs),) if arguments[0] is inputs and isinstance(inputs, tuple) else arguments
        )

    def read_outputs(self, returned: Any) -> list[Any]:
        raw = select_outputs(returned, self.select)
        if hasattr(raw, "pred_boxes"):
            raise ValueError(
                "These are DETR's raw outputs. Wrap the model in a function that passes them "
                "through post_process_object_detection(outputs, threshold=0, target_sizes=…)."
            )
        if isinstance(raw, tuple) and len(raw) == 2 and isinstance(raw[1], list):
            raw = raw[1]  # a scripted torchvision detector gives (losses, detections)
        if not isinstance(raw, Mapping | list | tuple):
            raise ValueError(
                f"Expected a dict of boxes, labels and scores for each image; got {raw!r:.100}."
            )
        return _by_image(raw)

    def read_pair(self, outputs: list[Any], targets: Any) -> tuple[list[Any], list[Any]]:
        return super().read_pair(outputs, _by_image(targets))

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"iou": self.iou}

    def remarks(self) -> dict[str, Any]:
        return dict(self._limits())

    def picture(
        self,
        sets: list[Any],
        target: Any,
        class_names: Sequence[str] | None,
        image: Tensor | None = None,
    ) -> str:
        cpu = torch.device("cpu")
        found, true = (
            Boxes.of(sets, true=False, device=cpu),
            Boxes.of([target], true=True, device=cpu),
        )
        return box_picture(found, true, match(found, true, self.iou).tolist(), class_names, image)

    def _limits(self) -> dict[str, float]:
        holders = (getattr(net, "roi_heads", net) for net in self.networks())
        found = ((name, getattr(holder, name, None)) for holder in holders for name in _LIMITS)
        return {name: value for name, value in found if isinstance(value, int | float)}


def _by_image(values: Any) -> list[Any]:
    """A dict of stacked tensors, as a plain DataLoader makes it, becomes a dict for each image."""
    if not isinstance(values, Mapping):
        return list(values)
    if getattr(values.get("boxes"), "ndim", 0) != 3:
        raise ValueError(
            f"Expected a list with a dict for each image; got one dict of {list(values)}."
        )
    n = len(values["boxes"])
    return [
        {k: v[i] for k, v in values.items() if hasattr(v, "__len__") and len(v) == n}
        for i in range(n)
    ]


def _cut(record: Mapping[str, Any], kept: Tensor) -> dict[str, Any]:
    """Every entry that has a row for each box, such as a mask, keeps the rows of the kept ones."""
    at, found = kept.nonzero()[:, 0], dict(record)
    for key, values in record.items():
        if key in ("boxes", "labels", "scores") or getattr(values, "shape", ())[:1] == kept.shape:
            if isinstance(values, np.ndarray) and values.dtype.kind not in "biuf":
                found[key] = values[at.numpy()]
                continue
            values = as_tensor(values, key)
            found[key] = values[move(at, values.device)]
        elif isinstance(values, list) and len(values) == len(kept):
            found[key] = [values[i] for i in at.tolist()]
    return found
