"""Holding a predictor's options against those that a calibration was made with."""

import json
from collections.abc import Iterator
from typing import Any, get_args

from torch import nn

from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration
from ..transforms import Plain, describe
from .quantization import LEVELS
from .task import Task


def stored_remarks(task: Task) -> dict[str, Any]:
    """The task's own remarks, and how it selects a model's outputs."""
    select = "a function" if callable(task.select) else task.select
    select = "the default" if select is None and task.model is not None else select
    return task.remarks() | {"select": select if isinstance(select, int | str) else None}


def check_options(task: Task) -> None:
    """Refuse options that do not go together."""
    if (told := describe(task.transform)) and not isinstance(
        task.transform, (*get_args(Plain), *task.transforms)
    ):
        raise ValueError(f"The transform {told['name']} does not suit the task {task.task}.")
    if not isinstance(task.guarantee, Guarantee):
        raise ValueError(f"guarantee must be an object such as Quantile; got {task.guarantee!r}.")
    if task.per_class and task.guarantee.per_example:
        raise ValueError("per_class=True cannot be combined with covariate shift.")


def check_fit(task: Task, result: Calibration) -> None:
    """Refuse a calibration whose scores mean something else than the task's."""
    if not isinstance(result, Calibration):
        raise ValueError(f"Expected a Calibration, as from Calibration.load; got {result!r}.")
    if result.task != task.task:
        raise ValueError(f"The calibration is for the task {result.task}, not {task.task}.")
    for key, mine in json.loads(json.dumps(task.settings())).items():
        if result.settings.get(key) != mine:
            raise ValueError(describe_difference(key, result.settings.get(key), mine))
    if result.settings.get("dtype") not in ("float32", "float64"):
        raise ValueError(f"The calibration's dtype cannot be {result.settings.get('dtype')!r}.")
    if result.settings.get("levels") not in (None, *LEVELS):
        raise ValueError(f"The calibration's levels cannot be {result.settings['levels']!r}.")
    task.guarantee.check(result)
    task.check_calibration(result)


def doubts(task: Task, result: Calibration) -> Iterator[str]:
    """How a calibration from elsewhere promises something else than the predictor was built to."""
    if result.alpha > task.alpha:
        yield (
            f"The calibration promises α = {result.alpha:g}, which is weaker than this predictor's "
            f"alpha={task.alpha:g}. Calibrate again, or build it with alpha={result.alpha:g}."
        )
    for kind, stored in (("cluster", result.cluster), ("group", result.groups)):
        if getattr(task.fields, kind) is not None and not stored:
            yield f"The predictor has a {kind} field, but the calibration was made without {kind}s."
    # The default guarantee, and an option of None, state nothing.
    if not task.guarantee.additive and result.rule != task.guarantee.rule:
        yield describe_difference("guarantee", result.rule, task.guarantee.rule)
    theirs = result.settings | result.details
    for key, mine in (stored_remarks(task) | task.guarantee.terms()).items():
        # Names only label things.
        if key != "names" and None not in (mine, theirs.get(key)) and theirs[key] != mine:
            yield describe_difference(key, theirs[key], mine)


def other_loss(task: Task, result: Calibration) -> Iterator[str]:
    """The options that one side leaves unstated. That suits prediction, but changes the loss."""
    for key, mine in task.remarks().items():
        if (theirs := result.settings.get(key, mine)) != mine and None in (mine, theirs):
            yield (
                describe_difference(key, theirs, mine)
                + " So its loss is not the one that was promised."
            )


def describe_difference(option: str, theirs: object, mine: object) -> str:
    return (
        f"The calibration was made with {option} = {theirs!r:.80}, but this predictor has "
        f"{option} = {mine!r:.80}."
    )


def snapshot(task: Task) -> dict[str, Any]:
    """Every option that the losses depend on, with the functions among them."""
    functions = {
        name: value
        for name, value in vars(task).items()
        if callable(value) and not name.startswith("_") and not hasattr(nn.Module, name)
    }
    told: dict[str, Any] = {"guarantee": task.guarantee, "select": task.select, "bound": task.bound}
    return task.settings() | task.remarks() | functions | told


def changed(then: dict[str, Any], task: Task) -> list[str]:
    """The options that differ from an earlier :func:`snapshot`."""
    now = snapshot(task)
    return [key for key, old in then.items() if now.get(key) is not old and now.get(key) != old]
