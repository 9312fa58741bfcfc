"""From a task's name and files to a predictor and its data: shared by configs and commands."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration
from ..files.answers import StoredAnswers
from ..files.classes import StoredClasses
from ..files.maps import StoredMaps
from ..files.stored import Stored, Survey
from ..files.taxonomy import read_class_names, read_hierarchy
from ..files.text import FileError, note
from ..guarantees.learn_then_test import Precision
from ..predictors.base import Predictor
from ..tasks.answers import AnswerSetPredictor
from ..tasks.hierarchical import HierarchicalPredictor
from ..tasks.hierarchy import Hierarchy
from ..tasks.multilabel import MultilabelPredictor
from ..tasks.segmentation import SegmentationPredictor
from ..transforms import Transform, rebuild


@dataclass(frozen=True, kw_only=True)
class Request:
    """Stored outputs and what to do with them. ``logits=None`` lets the whole input decide."""

    task: str
    scores: str
    labels: str | None = None
    need_labels: bool = True
    alpha: float
    logits: bool | None = None
    grid: int | None = None
    transform: Transform | None = None
    guarantee: Guarantee | None = None
    multiclass: bool = False
    per_class: bool = False
    ignore_index: int | None = None
    temperature: float = 1.0
    classes: str | list[str] | None = None
    hierarchy: str | Hierarchy | None = None
    names: str | None = None


def open_task(request: Request) -> tuple[Predictor, Stored]:
    """The predictor and the data that ``request`` describes."""
    opener, takes = _TASKS[request.task]
    for option in _OPTIONS - takes:
        if getattr(request, option) != getattr(Request, option):
            raise ValueError(f"The task {request.task} has no use for the option {option}.")
    if request.need_labels and request.labels is None and request.task != "qa":
        raise ValueError(f"The task {request.task} needs labels (--labels).")
    return opener(request)


def reopen(
    calibration: Calibration, scores: str, labels: str | None, *, need_labels: bool
) -> tuple[Predictor, Stored]:
    """The calibrated predictor that a calibration file describes, and new data for it."""
    if calibration.task not in _TASKS or calibration.rule == "covariate-shift":
        raise ValueError(
            f"A calibration of the task {calibration.task} with the guarantee {calibration.rule} "
            "needs its author's own code, so use it from Python."
        )
    settings = calibration.settings
    if need_labels and settings.get("tokenizer", "squad") != "squad":
        raise ValueError("This calibration scores F1 with a custom tokeniser: evaluate in Python.")
    try:
        options = {key: settings[key] for key in _TASKS[calibration.task][1] & settings.keys()}
        options |= {"classes": settings.get("class_names")}
        if calibration.task == "hierarchical":
            tree = (settings[key] for key in ("ids", "parents", "names", "classes"))
            options["hierarchy"] = Hierarchy(*tree)
            del options["names"]
        if calibration.rule == Precision.rule:
            options["guarantee"] = Precision(delta=calibration.details["delta"])
        options["transform"] = rebuild(settings["transform"])
        options["logits"] = None if calibration.task == "qa" else settings["from_logits"]
    except (LookupError, TypeError, RuntimeError) as error:
        raise ValueError(f"The calibration's settings are damaged ({error!r}).") from None
    request = Request(task=calibration.task, scores=scores, alpha=calibration.alpha, **options)
    predictor, data = open_task(replace(request, labels=labels, need_labels=need_labels))
    predictor.calibration = calibration
    return predictor, data


def _shared(request: Request, survey: Survey) -> dict[str, Any]:
    logits = not survey.in_unit_interval if request.logits is None else request.logits
    span = f"{request.scores}: the scores run from {survey.low:g} to {survey.high:g}"
    if not logits and not survey.in_unit_interval:
        raise FileError(f"{span}, but probabilities in [0, 1] are expected (from_logits=False).")
    if logits and survey.in_unit_interval:
        note(f"{span} like probabilities, but are read as logits.")
    if survey.binary:
        note(
            f"{request.scores}: the scores are already binary, like 0/1, so there is no threshold "
            "to tune. Are --scores and --labels swapped, or were the scores cut before saving?"
        )
    return {
        "alpha": request.alpha,
        "from_logits": logits,
        "grid": request.grid,
        "transform": request.transform,
        "guarantee": request.guarantee,
    }


def _segmentation(request: Request) -> tuple[Predictor, Stored]:
    options = {key: getattr(request, key) for key in ("multiclass", "per_class", "ignore_index")}
    data = StoredMaps(request.scores, request.labels, **options)
    return SegmentationPredictor(None, **options, **_shared(request, data.survey)), data


def _multilabel(request: Request) -> tuple[Predictor, Stored]:
    names = request.classes
    known = [] if names is None else [read_class_names(names) if isinstance(names, str) else names]
    data = StoredClasses(request.scores, request.labels, single=False, known=known)
    options = {key: getattr(request, key) for key in ("per_class", "ignore_index")}
    return MultilabelPredictor(None, **options, **_shared(request, data.survey)), data


def _hierarchical(request: Request) -> tuple[Predictor, Stored]:
    tree = request.hierarchy
    if tree is None:
        raise ValueError("The task hierarchical needs a hierarchy (--hierarchy and --classes).")
    if not isinstance(tree, Hierarchy):
        classes = request.classes if isinstance(request.classes, str) else None
        tree = read_hierarchy(tree, classes, names=request.names)
    known = [[tree.name(k) for k in range(tree.n_classes)], tree.ids[: tree.n_classes]]
    data = StoredClasses(request.scores, request.labels, single=True, known=known)
    options = _shared(request, data.survey)
    return HierarchicalPredictor(None, tree, temperature=request.temperature, **options), data


def _qa(request: Request) -> tuple[Predictor, Stored]:
    data = StoredAnswers(request.scores, request.labels, need_gold=request.need_labels)
    return AnswerSetPredictor(None, alpha=request.alpha, guarantee=request.guarantee), data


_TENSOR = {"logits", "grid", "transform"}
# Each task's opener, and the options that mean something to it.
_TASKS: dict[str, tuple[Callable[[Request], tuple[Predictor, Stored]], set[str]]] = {
    "segmentation": (_segmentation, _TENSOR | {"multiclass", "per_class", "ignore_index"}),
    "multilabel": (_multilabel, _TENSOR | {"per_class", "ignore_index", "classes"}),
    "hierarchical": (_hierarchical, _TENSOR | {"temperature", "classes", "hierarchy", "names"}),
    "qa": (_qa, set()),
}
_OPTIONS = set().union(*(takes for _, takes in _TASKS.values()))
TASKS = tuple(_TASKS)
