"""``crc-torch evaluate``: the risk and set size of a stored calibration on labelled data."""

import json
import math
from argparse import Namespace
from dataclasses import asdict
from typing import Any, NamedTuple

from ..calibration.result import Calibration, map_json
from ..files.registry import reopen
from ..guarantees.quantile import Quantile
from ..predictors.evaluation import Evaluation
from ..predictors.options import alpha_of
from . import exit_status, loss_table
from .inputs import load_calibration, read_options


class _Result(NamedTuple):
    """An evaluation, with the task's wording of the set size and the task's class names."""

    evaluation: Evaluation
    set_size_text: str
    class_names: list[str] | None = None


def evaluate(arguments: Namespace) -> int:
    """Print how a stored calibration does on labelled data, as text or as JSON."""
    calibration = load_calibration(arguments)
    if calibration.task == "losses":
        result = _Result(loss_table.evaluate(calibration, arguments), "none for a loss table")
    else:
        result = _evaluate_task(calibration, arguments)

    if arguments.json:
        figures = map_json(asdict(result.evaluation), _nan_to_none)
        print(
            json.dumps({**figures, "alpha": alpha_of(calibration), "inferred": arguments.inferred})
        )
    else:
        _print_as_text(result, calibration)
    return exit_status.SUCCESS


def _evaluate_task(calibration: Calibration, arguments: Namespace) -> _Result:
    predictor, data = reopen(
        calibration, arguments.scores, arguments.labels, read_options(arguments), need_labels=True
    )
    with data.naming_files():
        batches = data.with_ids(predictor, arguments.clusters, arguments.groups)
        evaluation = predictor.evaluate(batches)
    size = evaluation.set_size
    return _Result(evaluation, f"{size:.6f} ({predictor.size_in_words(size)})", data.class_names)


def _print_as_text(result: _Result, calibration: Calibration) -> None:
    evaluation = result.evaluation
    # With a threshold for each class, the risk and within_alpha are the worst class's values.
    worst_class_note = " (the worst class)" if evaluation.parts else ""
    print(f"risk: {evaluation.risk:.6f}{worst_class_note}")
    print(f"set_size: {result.set_size_text}")
    if evaluation.cluster:
        print(f"n: {evaluation.n} clusters")
    else:
        print(f"n: {evaluation.n}")
    if calibration.rule == Quantile.rule:
        print(f"within_alpha: {evaluation.within_alpha:.6f}{worst_class_note}")
    if evaluation.counts_only_nonempty:
        print("The risk and n are over only the examples that were accepted or flagged.")
    elif evaluation.n_skipped:
        print(f"{evaluation.n_skipped} examples had nothing to find and were left out.")
    if calibration.feasible:
        print(f"The guarantee: {calibration.guarantee}")
    else:
        print(calibration.reason)
    print("\n".join(evaluation.findings(result.class_names)))


def _nan_to_none(value: Any) -> Any:
    """Replace NaN with None, since JSON has no NaN."""
    return None if isinstance(value, float) and math.isnan(value) else value
