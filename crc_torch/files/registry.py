"""The table of tasks: from a name and files to a predictor and its data."""

import shlex
from dataclasses import replace

from ..calibration.result import Calibration
from ..guarantees.learn_then_test import Precision
from ..guarantees.shift import CovariateShift
from ..predictors.base import Predictor
from .dataset import FileDataset
from .formats.text import log_inferred
from .read_options import ReadOptions, flag, reusable
from .readers.classes import ClassificationFiles, MultilabelFiles
from .readers.detection import DetectionFiles
from .readers.hierarchical import HierarchicalFiles
from .readers.qa import AnswerFiles
from .readers.retrieval import RetrievalFiles
from .readers.segmentation import SegmentationFiles
from .readers.tokens import TokenFiles
from .request import Request

TASKS: dict[str, type[FileDataset]] = {
    "segmentation": SegmentationFiles,
    "multilabel": MultilabelFiles,
    "hierarchical": HierarchicalFiles,
    "qa": AnswerFiles,
    "classification": ClassificationFiles,
    "tokens": TokenFiles,
    "retrieval": RetrievalFiles,
    "detection": DetectionFiles,
}
OPTIONS = frozenset().union(*(reader.options for reader in TASKS.values()))


def open_task(request: Request) -> tuple[Predictor, FileDataset]:
    """The predictor and the data that ``request`` describes."""
    reader = TASKS[request.task]
    for option in sorted(OPTIONS - reader.options):
        if getattr(request, option) != getattr(Request, option):
            raise ValueError(f"The task {request.task} has no use for the option {option}.")
    if request.need_labels and request.labels is None and not reader.holds_labels:
        raise ValueError(f"The task {request.task} needs labels (--labels).")
    return reader.open(request)


def reopen(
    calibration: Calibration,
    scores: str,
    labels: str | None,
    stated: ReadOptions,
    *,
    need_labels: bool,
) -> tuple[Predictor, FileDataset]:
    """The calibrated predictor that a calibration file describes, and new data for it.

    The data is read as the calibration's was, apart from what is ``stated``.
    """
    if calibration.task not in TASKS or calibration.rule == CovariateShift.rule:
        raise ValueError(
            f"A calibration of the task {calibration.task} with the guarantee {calibration.rule} "
            "needs its author's own code, so use it from Python."
        )
    if need_labels and calibration.settings.get("tokenizer", "squad") != "squad":
        raise ValueError("This calibration scores F1 with a custom tokeniser: evaluate in Python.")
    try:
        options = TASKS[calibration.task].requested(calibration.settings)
        stored = reusable(calibration.settings.get("reading", {}))
        reused = {name: value for name, value in stored.items() if getattr(stated, name) is None}
        # An order that was stated holds even where the files allow another.
        firm = {"axis_order"} - set(calibration.settings.get("inferred", ()))
        options |= ReadOptions(**reused).stated() | stated.stated()
        options["reused"] = frozenset(reused.keys() - firm)
        if calibration.rule == Precision.rule:
            options["guarantee"] = Precision(delta=calibration.details["delta"])
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"The calibration's settings are damaged ({error!r}).") from None
    if reused:
        flags = (f"{flag(name)} {shlex.quote(str(value))}" for name, value in reused.items())
        log_inferred(f"Where they apply, the calibration's options were used: {' '.join(flags)}")
    request = Request(task=calibration.task, scores=scores, alpha=calibration.alpha, **options)
    predictor, data = open_task(replace(request, labels=labels, need_labels=need_labels))
    predictor.calibration = calibration
    return predictor, data
