"""Running a model once and replaying its outputs, calibrated or as it is usually cut."""

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..calibration.result import Calibration
from ..guarantees.mean import Mean
from ..predictors.base import Predictor
from ..predictors.batches import batches
from ..predictors.evaluation import Evaluation
from ..predictors.running import explained, run
from ..transforms import Custom


def record(predictor: Predictor, loader: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """(outputs, targets) on the CPU, which :func:`without_model` cuts as ``predictor`` would."""
    for batch, all_targets, _ in batches(loader, "Running the model"):
        for (inputs,), targets, _ in predictor._regular((batch,), all_targets, None):
            call = predictor._call(inputs)
            with torch.no_grad(), explained(call):
                outputs = predictor._outputs(run(predictor.model, call))
                outputs = predictor._resized(outputs, predictor._images(call))
            yield outputs.cpu() if isinstance(outputs, Tensor) else outputs, targets


def without_model(predictor: Predictor) -> Predictor:
    """An uncalibrated twin that takes stored outputs, and calibrates the expected loss exactly."""
    twin = copy.copy(predictor)
    twin._modules = {key: module for key, module in twin._modules.items() if key != "model"}
    twin.model, twin.select, twin.calibration = None, None, None
    twin.guarantee, twin._grid = Mean(), None
    twin.reset()
    return twin


def uncalibrated(predictor: Predictor, outputs: Iterable[Any]) -> tuple[str, Evaluation]:
    """How this kind of model is used without calibration, and what that gives on ``outputs``."""
    twin = without_model(predictor)
    twin.transform = None
    if twin.task == "hierarchical":
        usage, threshold = "the top class alone", twin.scale.top
    elif twin.task == "qa" or getattr(twin, "multiclass", False):
        usage = "the top answer alone" if twin.task == "qa" else "each pixel's top class alone"
        twin.transform, threshold = Custom(_top_only, label="top"), 0.5
    else:
        usage, threshold = "the usual cut at 0.5", 0.0 if twin.from_logits else 0.5
    twin.calibration = twin._stamp(
        Calibration(
            lambda_hat=twin.scale.lambda_of(threshold),
            threshold=threshold,
            alpha=twin.alpha,
            n=0,
            bound=twin.bound,
            empirical_risk=0.0,
            floor=0.0,
            feasible=False,
            guarantee="None.",
            settings={"dtype": "float64"},
        )
    )
    return usage, twin.evaluate(outputs)


def size_in_words(predictor: Predictor, size: float) -> str:
    """A mean set size with its unit."""
    if in_share_of_frame(predictor):
        return f"{size:.1%} of a frame"
    number, unit = f"{size:.4g}", size_unit(predictor)
    if number == "1":
        unit = unit.replace("classes", "class") if "classes" in unit else unit.removesuffix("s")
    return f"{number} {unit}"


def size_unit(predictor: Predictor) -> str:
    if in_share_of_frame(predictor):
        return "share of the frame"
    units = {
        "segmentation": "classes per pixel",
        "multilabel": "labels",
        "hierarchical": "classes",
        "qa": "answers",
    }
    return units.get(predictor.task, "items")


def in_share_of_frame(predictor: Predictor) -> bool:
    has_classes = predictor.per_class or getattr(predictor, "multiclass", False)
    return predictor.task == "segmentation" and not has_classes


def _top_only(scores: Tensor) -> Tensor:
    return torch.zeros_like(scores).scatter_(1, scores.argmax(1, keepdim=True), 1.0)
