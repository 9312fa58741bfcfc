"""One function for each command. Each prints its result and returns the exit status."""

import json
import re
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path

from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration, map_json
from ..experiments.demo import run_demo
from ..experiments.report import REPORT_FILES, write_report
from ..experiments.run import run_config
from ..experiments.summary import summarize
from ..experiments.trials import run_trials
from ..files.ids import is_by_name
from ..files.output import check_not_input
from ..files.registry import OPTIONS, open_task, reopen
from ..files.request import Request, guarantee_of
from ..guarantees.learn_then_test import LTT_METHODS
from ..guarantees.quantile import Quantile
from ..transforms import Transform, rebuild
from . import given, loss_table
from .monitor import monitor as monitor

# The report's splits calibrate on this share of the examples or clusters.
_REPORT_SHARE = 0.75


def demo(arguments: Namespace) -> int:
    run_demo(arguments.out, print)
    return 0


def run(arguments: Namespace) -> int:
    trials = run_config(arguments.config, arguments.data, arguments.out)
    for heading, text in summarize(trials):
        print(heading, text)
    print(f"Wrote results.json and report.html to {arguments.out}")
    return 0


def calibrate(arguments: Namespace) -> int:
    files = ("scores", "labels", "classes", "hierarchy", "names", "lambdas", "images")
    inputs = [getattr(arguments, name) for name in files] + given.side_files(arguments)
    pages = [arguments.report / name for name in REPORT_FILES] if arguments.report else []
    check_not_input([arguments.out, *pages], inputs)
    if arguments.method is not None and arguments.delta is None:
        raise ValueError("--method needs --delta.")
    if arguments.images is not None and arguments.report is None:
        raise ValueError("--images needs --report.")
    if arguments.report is not None and arguments.per_class:
        raise ValueError("--report follows one threshold, and --per-class has one for each class.")
    table = arguments.task == "losses"
    for name in [*sorted(OPTIONS), "report"] if table else ("lambdas", "bound", "monotonize"):
        if getattr(arguments, name) not in (None, getattr(Request, name, None)):
            raise ValueError(f"The task {arguments.task} has no use for the option {name}.")

    if table:
        return _save(loss_table.calibrate(arguments), arguments)
    return _calibrate_task(arguments)


def predict(arguments: Namespace) -> int:
    inputs = [arguments.calibration, arguments.scores, *given.side_files(arguments)]
    check_not_input([arguments.out], inputs)
    calibration = given.calibration(arguments)
    if calibration.task == "losses":
        raise ValueError(f"A loss table has no sets to predict. Use λ̂ = {calibration.lambda_hat}.")
    predictor, data = reopen(
        calibration, arguments.scores, None, given.reading(arguments), need_labels=False
    )
    data.with_ids(predictor, None, arguments.groups)
    with data.blamed():
        data.write(predictor, arguments.out, inputs)
    print(f"Wrote the sets of {len(data.names)} examples to {arguments.out}")
    if not calibration.feasible:
        print(f"The calibration is infeasible, so some sets hold everything: {calibration.reason}")
    return 0


def evaluate(arguments: Namespace) -> int:
    calibration, class_names = given.calibration(arguments), None
    if calibration.task == "losses":
        for name in given.reading(arguments).stated():
            raise ValueError(f"The task losses has no use for the option {name}.")
        found, size = loss_table.evaluate(calibration, arguments), "none for a loss table"
    else:
        predictor, data = reopen(
            calibration,
            arguments.scores,
            arguments.labels,
            given.reading(arguments),
            need_labels=True,
        )
        with data.blamed():
            found = predictor.evaluate(
                data.with_ids(predictor, arguments.clusters, arguments.groups)
            )
        size = f"{found.set_size:.6f} ({predictor.size_in_words(found.set_size)})"
        class_names = data.class_names
    if arguments.json:
        more = {"alpha": calibration.alpha, "inferred": arguments.inferred}
        print(json.dumps(map_json(asdict(found), lambda x: None if x != x else x) | more))
        return 0
    worst = " (the worst class)" if found.parts else ""
    print(
        f"risk: {found.risk:.6f}{worst}\nset_size: {size}\nn: {found.n}"
        + " clusters" * bool(found.cluster)
    )
    if calibration.rule == Quantile.rule:
        print(f"within_alpha: {found.within_alpha:.6f}{worst}")
    if found.n_skipped:
        print(f"{found.n_skipped} examples had nothing to find and were left out.")
    print(*found.findings(class_names), sep="\n")
    print(f"The promise: {calibration.guarantee}" if calibration.feasible else calibration.reason)
    return 0


def _calibrate_task(arguments: Namespace) -> int:
    stated = {name: value for name in OPTIONS if (value := getattr(arguments, name)) is not None}
    stated["transform"] = _transform(arguments.transform)
    request = Request(
        task=arguments.task,
        scores=arguments.scores,
        alpha=arguments.alpha,
        guarantee=_guarantee(arguments),
        **stated,
    )
    predictor, data = open_task(request)
    batches = data.with_ids(predictor, arguments.clusters, arguments.groups)
    images = data.pictures(arguments.images, data.names) if arguments.images else data.backdrops()
    with data.blamed():
        result = predictor.calibrate(batches)
        own, baseline = predictor.beside_baseline(batches)
    size = own.set_size
    lines = [f"The mean set is {predictor.size_in_words(size)}."]
    if baseline is not None:
        usage, plain = baseline
        lines[0] += (
            f" Without calibration, {usage} gives {predictor.size_in_words(plain.set_size)} and a "
            f"risk of {plain.risk:.1%}."
        )
    if (advice := predictor.advice(size)) and advice not in (result.note or ""):
        lines.append(advice)
    if "logits" in data.options:
        lines.append(
            f"Scores were read as {'logits' if predictor.from_logits else 'probabilities'}."
        )
    remarks = data.remarks()
    if reading := request.stated() | dict(data.reading):
        remarks |= {
            "reading": reading,
            "inferred": sorted(reading.keys() - request.stated().keys()),
        }
    status = _save(replace(result, settings=result.settings | remarks), arguments, *lines)
    if arguments.report is not None:
        trials = run_trials(predictor, batches, n_calibration=_REPORT_SHARE, images=images)
        title = f"{arguments.task.capitalize()}: {Path(arguments.scores).name}"
        settings = {"from_logits": predictor.from_logits}
        page = write_report(
            trials, arguments.report, title=title, class_names=data.class_names, settings=settings
        )
        print(*summarize(trials)[1], f"\nWrote the report to {page}")
    return status


def _guarantee(arguments: Namespace) -> Guarantee | None:
    if arguments.method in LTT_METHODS:
        raise ValueError(f"--method {arguments.method} is for the task losses.")
    if arguments.method == "wsr" and arguments.task in ("qa", "retrieval"):
        raise ValueError(
            f"For {arguments.task}, --method wsr needs a grid that only Python takes. Leave it out."
        )
    return guarantee_of(arguments.quantile, arguments.delta, arguments.method)


def _transform(text: str | None) -> Transform | None:
    """``name`` or ``name:key=value,key=value``."""
    if text is None:
        return None
    name, _, rest = text.partition(":")
    try:
        pairs = [item.split("=") for item in rest.split(",") if item]
        options = {key.strip(): float(value) for key, value in pairs}
    except ValueError:
        raise ValueError(
            f"--transform must look like smooth:sigma=2,radius=8; got {text!r}."
        ) from None
    return rebuild({**options, "name": name})


def _save(result: Calibration, arguments: Namespace, *lines: str) -> int:
    specs = {f"{key}_from": getattr(arguments, key) for key in ("clusters", "groups")}
    reusable = {key: spec for key, spec in specs.items() if spec and is_by_name(spec)}
    replace(result, settings=result.settings | reusable).save(arguments.out)
    told = re.sub(
        r"(\S+) \(transform=crc\S+\)", r"\1 (--transform \1)", "\n".join([str(result), *lines])
    )
    print(told, f"Wrote {arguments.out}", sep="\n")
    return 0 if result.feasible else 3
