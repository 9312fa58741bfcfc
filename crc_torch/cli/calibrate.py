"""``crc-torch calibrate``: from files of scores and labels to a calibration file."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration
from ..experiments.report import REPORT_FILES, write_report
from ..experiments.summary import summarize
from ..experiments.trials import run_trials
from ..files.dataset import Batches, FileDataset
from ..files.output import check_not_input
from ..files.registry import OPTIONS, open_task
from ..files.request import Request, guarantee_of
from ..guarantees.learn_then_test import LTT_METHODS
from ..predictors.base import Predictor
from ..transforms import Transform, rebuild
from . import exit_status, loss_table
from .inputs import id_and_length_files, reusable_id_sources, unused_option_error
from .task_help import LOSS_TABLE_OPTIONS

_INPUT_FILE_OPTIONS = ("scores", "labels", "classes", "hierarchy", "names", "lambdas", "images")
# The report's splits calibrate on this share of the examples or clusters.
_REPORT_CALIBRATION_SHARE = 0.75


def calibrate(arguments: Namespace) -> int:
    """Choose a threshold, write the calibration file, and print what it guarantees."""
    _check_no_input_is_overwritten(arguments)
    _check_flags_go_together(arguments)
    _check_flags_suit_the_task(arguments)
    if arguments.task == "losses":
        calibration = loss_table.calibrate(arguments)
        _save_and_print(calibration, arguments)
    else:
        calibration = _calibrate_task(arguments)
    return exit_status.SUCCESS if calibration.feasible else exit_status.INFEASIBLE


def _check_no_input_is_overwritten(arguments: Namespace) -> None:
    input_files = [getattr(arguments, name) for name in _INPUT_FILE_OPTIONS]
    input_files += id_and_length_files(arguments)
    output_files = [arguments.out]
    if arguments.report is not None:
        output_files += [arguments.report / name for name in REPORT_FILES]
    check_not_input(output_files, input_files)


def _check_flags_go_together(arguments: Namespace) -> None:
    if arguments.method is not None and arguments.delta is None:
        raise ValueError("--method needs --delta.")
    if isinstance(arguments.alpha, tuple) and not arguments.per_class:
        raise ValueError("An --alpha for each class needs --per-class.")
    if arguments.images is not None and arguments.report is None:
        raise ValueError("--images needs --report.")
    if arguments.report is not None and arguments.per_class:
        raise ValueError("--report follows one threshold, and --per-class has one for each class.")


def _check_flags_suit_the_task(arguments: Namespace) -> None:
    """Refuse a predictor's flags for the task ``losses``, and a loss table's flags for other tasks.

    ``open_task`` later checks which of a predictor's flags the chosen task takes.
    """
    if arguments.task == "losses":
        unused_options = [*sorted(OPTIONS), "report"]
    else:
        unused_options = list(LOSS_TABLE_OPTIONS)
    for name in unused_options:
        value = getattr(arguments, name)
        default = getattr(Request, name, None)
        if value is not None and value != default:
            raise unused_option_error(arguments.task, name, value)


def _calibrate_task(arguments: Namespace) -> Calibration:
    """Calibrate a task's predictor, save and print the result, and write any report."""
    request = _build_request(arguments)
    predictor, data = open_task(request)
    batches = data.with_ids(predictor, arguments.clusters, arguments.groups)
    # The images are opened first, so that a wrong --images fails before anything is written.
    images = (
        data.pictures(arguments.images, data.names) if arguments.images else data.report_backdrops()
    )
    with data.naming_files():
        calibration = predictor.calibrate(batches)
        summary_lines = _describe_sets(predictor, batches, calibration)
    if data.has_logits_or_probabilities():
        unit = "logits" if predictor.from_logits else "probabilities"
        summary_lines.append(f"Scores were read as {unit}.")

    settings = calibration.settings | _settings_of_files(request, data)
    _save_and_print(replace(calibration, settings=settings), arguments, summary_lines)

    if arguments.report is not None:
        trials = run_trials(
            predictor, batches, n_calibration=_REPORT_CALIBRATION_SHARE, images=images
        )
        report_path = write_report(
            trials,
            arguments.report,
            title=f"{arguments.task.capitalize()}: {Path(arguments.scores).name}",
            class_names=data.class_names,
            settings={"from_logits": predictor.from_logits},
            calibration=calibration,
        )
        # The second paragraph says whether the trials bear the guarantee out.
        heading, verdict = summarize(trials)[1]
        print(heading, verdict)
        print(f"Wrote the report to {report_path}")
    return calibration


def _build_request(arguments: Namespace) -> Request:
    values = {name: getattr(arguments, name) for name in OPTIONS}
    stated = {name: value for name, value in values.items() if value is not None}
    stated["transform"] = _parse_transform(arguments.transform)
    return Request(
        task=arguments.task,
        scores=arguments.scores,
        alpha=arguments.alpha,
        guarantee=_choose_guarantee(arguments),
        **stated,
    )


def _choose_guarantee(arguments: Namespace) -> Guarantee | None:
    """Return the guarantee that the flags ask for, or None for the paper's bound on the mean."""
    if arguments.method in LTT_METHODS:
        raise ValueError(f"--method {arguments.method} is for the task losses.")
    has_unbounded_scores = arguments.task in ("qa", "retrieval", "claims", "intervals", "spans")
    if arguments.method == "wsr" and has_unbounded_scores:
        raise ValueError(
            f"For {arguments.task}, --method wsr needs a grid that only Python takes. Leave it out."
        )
    return guarantee_of(arguments.quantile, arguments.delta, arguments.method)


def _parse_transform(text: str | None) -> Transform | None:
    """Build the transform that ``text`` names, such as ``even`` or ``smooth:sigma=2,radius=8``."""
    if text is None:
        return None
    name, _, assignments = text.partition(":")
    try:
        pairs = [assignment.split("=") for assignment in assignments.split(",") if assignment]
        options = {key.strip(): float(value) for key, value in pairs}
    except ValueError:
        raise ValueError(
            f"--transform must look like smooth:sigma=2,radius=8; got {text!r}."
        ) from None
    return rebuild({**options, "name": name})


def _describe_sets(predictor: Predictor, batches: Batches, calibration: Calibration) -> list[str]:
    """Measure the prediction sets in one more pass, and return lines about their size."""
    evaluation, baseline = predictor.beside_baseline(batches)
    # Where the calibration's note gives the share that is kept, the size would only repeat it.
    sentences = [] if evaluation.note else [predictor.describe_size(evaluation.set_size)]
    if baseline is not None:
        usage, uncalibrated = baseline
        where = " in the worst class, which may be another one" if predictor.per_class else ""
        sentences.append(
            f"Without calibration, {usage} has a risk of {uncalibrated.risk:.1%}{where} "
            f"({predictor.size_in_words(uncalibrated.set_size)} on average)."
        )
    lines = [" ".join(sentences)] if sentences else []

    advice = predictor.advice(evaluation.set_size)
    # The calibration's note is printed too, and may hold the same advice.
    if advice and advice not in (calibration.note or ""):
        lines.append(advice)
    return lines


def _settings_of_files(request: Request, data: FileDataset) -> dict[str, Any]:
    """Return what a calibration must remember, so that later commands read files the same way."""
    settings = dict(data.remarks())
    stated = request.stated()
    read_options = stated | dict(data.inferred_options)
    if read_options:
        settings["reading"] = read_options
        settings["inferred"] = sorted(read_options.keys() - stated.keys())
    return settings


def _save_and_print(
    calibration: Calibration, arguments: Namespace, summary_lines: Sequence[str] = ()
) -> None:
    settings = calibration.settings | reusable_id_sources(arguments)
    replace(calibration, settings=settings).save(arguments.out)
    print(calibration)
    for line in summary_lines:
        print(line)
    print(f"Wrote {arguments.out}")
