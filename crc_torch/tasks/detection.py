"""Object detection: which of a detector's boxes to keep, so that few true boxes are missed."""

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
from ..predictors.task import Layout, Select, select_outputs
from ..tensors import Array, Shape, as_tensor, move, to_float64
from .box_diagnosis import count_evidence, diagnose
from .box_matching import match
from .boxes import Boxes, format_of
from .candidates import ListPredictor
from .detr_targets import from_detr_targets, is_detr_target
from .false_negative import misses_of_all_classes
from .pictures.boxes import boxes_svg

# The attributes by which torchvision's detectors drop boxes before anyone sees them.
_MODEL_LIMITS = ("score_thresh", "detections_per_img")
# Misread boxes are looked for in this many images of each batch.
_CHECKED_IMAGES = 64
# A box takes as much working memory as this many scores of a task whose outputs are tensors.
_SCORES_PER_BOX = 128
_CPU = torch.device("cpu")


class Detections(NamedTuple):
    """A batch of a detector's outputs, as they came and as flat tensors."""

    records: Sequence[Mapping[str, Any]]
    boxes: Boxes


class DetectionPredictor(ListPredictor):
    """Keeps boxes so that, on average, at most the share α of an image's true boxes is missed.

    A set holds the boxes of score ≥ 1 − λ̂. Outputs are torchvision's: for each image a dict of
    ``"boxes"`` (m, 4) as xyxy, ``"labels"`` and ``"scores"``. Targets have ``"boxes"`` and
    ``"labels"``, and those with ``"iscrowd"`` or ``"ignore"`` set need not be found. They may
    also come from torchvision's ``wrap_dataset_for_transforms_v2``, or be the ``"labels"`` of
    ``DetrImageProcessor``. ``forward`` returns the outputs without the boxes that fall below the
    threshold.

    Args:
        iou: The least overlap at which a detection matches a true box of its class. As in COCO,
            matching is one to one, and greedy in the order of falling score.

    For the other arguments, see :class:`Predictor`.

    >>> truth = {"boxes": [[0, 0, 9, 9]], "labels": [1]}
    >>> output = {"boxes": [[0, 0, 9, 8], [5, 5, 7, 7]], "labels": [1, 1], "scores": [0.6, 0.2]}
    >>> predictor = DetectionPredictor(alpha=0.1)
    >>> _ = predictor.calibrate([([output] * 10, [truth] * 10)])
    >>> predictor([output])[0]["boxes"]
    tensor([[0, 0, 9, 8]])
    """

    task = "detection"
    size_unit = "boxes"
    truth_name = "true boxes"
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
        class_names: Sequence[str] | None = None,
        iou: float = 0.5,
    ) -> None:
        self.iou = check_share("iou", iou)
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
            class_names=class_names,
        )

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "iou":
            self.loss_name = f"the share of an image's true boxes missed (at an IoU of {value:g})"

    # From outputs to losses and sets.

    def scores(self, outputs: Sequence[Mapping[str, Any]]) -> Detections:
        return Detections(outputs, Boxes.from_outputs(outputs))

    def steps(self, scores: Detections, targets: Sequence[Any]) -> Steps:
        """Return each image's loss, which is the share of its true boxes that the set misses.

        Each matched true box is one step, at the score of its detection. The share of unmatched
        boxes is the floor of the loss. Matching goes by falling score, so dropping the low-scoring
        detections changes no other match, and one matching serves every threshold.

        Args:
            scores: The detector's dicts as ``records``, and the same ``boxes`` as flat tensors.
            targets: A dict of true boxes for each image.
        """
        detected = scores.boxes
        truth = Boxes.from_targets(targets, detected.labels.device)
        matches = match(detected, truth, self.iou)
        # An unmatched box has the index −1, which picks this 0.
        match_scores = torch.cat([detected.scores, detected.scores.new_zeros(1)])[matches]
        step_scores, _ = truth.by_image(match_scores)
        is_matched, _ = truth.by_image(matches >= 0)
        n_required = to_float64(_count_required(truth))
        floor = (n_required - to_float64(is_matched.sum(1))) / n_required.clamp_min(1)
        faults = _box_faults(detected, truth)
        return Steps(step_scores, is_matched, total=n_required, floor=floor, faults=faults)

    def sets(self, scores: Detections, threshold: Tensor) -> list[dict[str, Any]]:
        """Return each image's dict with only the boxes that reach the threshold."""
        detected = scores.boxes
        thresholds = move(threshold.to(detected.scores.dtype), detected.scores.device).flatten()
        threshold_of_box = thresholds.expand(len(detected.counts))[detected.images]
        # The shapes of the result depend on how many boxes are kept, so one sync is needed.
        is_kept = in_set(detected.scores, threshold_of_box).cpu().split(detected.counts)
        return [
            _keep_boxes(record, mask) for record, mask in zip(scores.records, is_kept, strict=True)
        ]

    def size_steps(self, scores: Detections) -> Steps:
        detected = scores.boxes
        return Steps(*detected.by_image(detected.scores), total=1)

    # Reading a batch.

    def is_example(self, item: Any) -> bool:
        """Say whether ``item`` is one image: a (C, H, W) array, a PIL image, a path or a dict."""
        if isinstance(item, Tensor | np.ndarray):
            return item.ndim == 3
        return hasattr(item, "getpixel") or isinstance(item, str | Mapping)

    def model_arguments(self, inputs: Any) -> tuple[Any, ...]:
        """Pass a tuple of images as the list that torchvision's detectors take."""
        arguments = super().model_arguments(inputs)
        is_tuple_of_images = isinstance(inputs, tuple) and arguments[0] is inputs
        if is_tuple_of_images:
            return (list(inputs),)
        return arguments

    def read_outputs(self, returned: Any) -> list[Any]:
        outputs = select_outputs(returned, self.select)
        if hasattr(outputs, "pred_boxes"):
            raise ValueError(
                "These are DETR's raw outputs. Wrap the model in a function that passes them "
                "through post_process_object_detection(outputs, threshold=0, target_sizes=…)."
            )
        if isinstance(outputs, tuple) and len(outputs) == 2 and isinstance(outputs[1], list):
            outputs = outputs[1]  # A scripted torchvision detector gives (losses, detections).
        if not isinstance(outputs, Mapping | list | tuple):
            raise ValueError(
                f"Expected a dict of boxes, labels and scores for each image; got {outputs!r:.100}."
            )
        return _as_records(outputs)

    def read_pair(self, outputs: list[Any], targets: Any) -> tuple[list[Any], list[Any]]:
        outputs, targets = super().read_pair(outputs, _as_records(targets))
        if targets and all(map(is_detr_target, targets)):
            targets = from_detr_targets(targets, outputs)
        return outputs, targets

    def read_layout(
        self, outputs: Any, targets: Any, frame: Shape | None, known: dict[str, Any] | None
    ) -> Layout:
        """State the size of the most crowded image, so that a large batch is scored in slices.

        The steps of every image in a slice are padded to that size.
        """
        layout = Layout(outputs, targets)
        most_boxes = max(map(_count_listed_boxes, [*outputs, *(targets or ())]), default=0)
        layout.width = _SCORES_PER_BOX * most_boxes
        return layout

    def sums(self, scores: Detections, targets: Sequence[Any]) -> dict[str, Tensor]:
        """Count the matches with each usual mistake in the boxes undone, for ``doubt``."""
        if not self.check_alignment:
            return {}
        detected = Boxes.from_outputs(scores.records[:_CHECKED_IMAGES], _CPU)
        truth = Boxes.from_targets(targets[:_CHECKED_IMAGES], _CPU)
        return {"_boxes": count_evidence(detected, truth, self.iou)}

    def doubt(self, facts: dict[str, Any]) -> str | None:
        """Warn if the boxes seem to have another format, scale or numbering of classes."""
        return diagnose(facts["_boxes"]) if "_boxes" in facts else None

    def why_floor(self, floor: float) -> str:
        reason = (
            f"On average, {floor:.1%} of an image's true boxes match no box at an IoU of "
            f"{self.iou:g}, at any score."
        )
        limits = self._model_limits()
        if not limits:
            return f"{reason} If a score threshold or a cap has dropped boxes, keep more."
        listed = " and ".join(f"{name} = {value:g}" for name, value in limits.items())
        return f"{reason} The model drops boxes by its own {listed}: loosen those."

    # What a calibration stores.

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"iou": self.iou}

    def remarks(self) -> dict[str, Any]:
        return self._model_limits()

    def _model_limits(self) -> dict[str, float]:
        """Return the score threshold and the cap on boxes of a torchvision detector."""
        limits: dict[str, float] = {}
        for network in self.networks():
            # Two-stage detectors, such as Faster R-CNN, keep these limits in roi_heads.
            head = getattr(network, "roi_heads", network)
            for name in _MODEL_LIMITS:
                value = getattr(head, name, None)
                if isinstance(value, int | float):
                    limits[name] = value
        return limits

    # What a report shows.

    def misses(
        self, scores: Any, targets: Any, steps: Steps, threshold: Tensor
    ) -> tuple[Tensor, Tensor]:
        return misses_of_all_classes(steps, threshold)

    def true_sizes(self, scores: Detections, targets: Sequence[Any]) -> Tensor:
        return _count_required(Boxes.from_targets(targets))

    def picture(
        self,
        sets: list[Any],
        target: Any,
        class_names: Sequence[str] | None,
        image: Tensor | None = None,
    ) -> str:
        detected = Boxes.from_outputs(sets, _CPU)
        truth = Boxes.from_targets([target], _CPU)
        return boxes_svg(detected, truth, self.iou, class_names, image)


def _count_required(truth: Boxes) -> Tensor:
    """Count the true boxes that are to be found in each image, as (n,)."""
    is_required, _ = truth.by_image(truth.scores)
    return is_required.sum(1)


def _count_listed_boxes(record: Any) -> int:
    """Count an image's boxes without reading them. A malformed record is refused later."""
    try:
        return len(record["boxes"])
    except (TypeError, LookupError):
        return 0


def _box_faults(detected: Boxes, truth: Boxes) -> dict[str, Tensor]:
    """Return 0-d flags for bad boxes, keyed by the message to raise."""
    has_nan = (
        detected.scores.isnan().any() | detected.corners.isnan().any() | truth.corners.isnan().any()
    )
    is_out_of_range = (detected.scores < 0) | (detected.scores > 1)
    is_inverted = truth.corners[:, 2:] < truth.corners[:, :2]
    return {
        "A score or a box is NaN, so the model or the file is broken.": has_nan,
        "A box's score lies outside [0, 1]. Pass probabilities.": is_out_of_range.any(),
        "A true box ends before it starts. Boxes must be corners (xyxy), and these look like "
        "x, y, width, height (xywh) or like centres and sizes.": is_inverted.any(),
    }


def _as_records(batch: Any) -> list[Any]:
    """Return a dict for each image. Split a DataLoader's single dict of stacked tensors."""
    if not isinstance(batch, Mapping):
        return list(batch)
    if getattr(batch.get("boxes"), "ndim", 0) != 3:
        raise ValueError(
            f"Expected a list with a dict for each image; got one dict of {list(batch)}."
        )
    n = len(batch["boxes"])
    keys = [key for key, values in batch.items() if hasattr(values, "__len__") and len(values) == n]
    return [{key: batch[key][i] for key in keys} for i in range(n)]


def _keep_boxes(record: Mapping[str, Any], is_kept: Tensor) -> dict[str, Any]:
    """Filter every entry of an image's dict that has a row for each box, such as its masks."""
    rows = is_kept.nonzero()[:, 0]
    filtered = dict(record)
    for key, values in record.items():
        is_array_of_rows = getattr(values, "shape", ())[:1] == is_kept.shape
        if is_array_of_rows or key in ("boxes", "labels", "scores"):
            filtered[key] = _take_rows(values, rows, key)
        elif isinstance(values, list) and len(values) == len(is_kept):
            filtered[key] = [values[i] for i in rows.tolist()]
    if format_of(record.get("boxes")) != "xyxy":
        # Indexing has made a plain tensor, which would pass for corners.
        from torchvision.tv_tensors import wrap

        filtered["boxes"] = wrap(filtered["boxes"], like=record["boxes"])
    return filtered


def _take_rows(values: Any, rows: Tensor, name: str) -> Tensor | np.ndarray:
    """Select ``rows`` as a tensor. A non-numeric NumPy array, such as of names, stays an array."""
    if isinstance(values, np.ndarray) and values.dtype.kind not in "biuf":
        return values[rows.numpy()]
    tensor = as_tensor(values, name)
    return tensor[move(rows, tensor.device)]
