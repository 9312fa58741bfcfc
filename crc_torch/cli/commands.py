"""One function for each command. Each prints its result and returns the exit status."""

import json
from argparse import Namespace
from dataclasses import asdict, replace
from typing import Any

from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration
from ..experiments.demo import run_demo
from ..experiments.run import run_config
from ..experiments.summary import summarize
from ..files.output import check_not_input
from ..files.request import Request
from ..files.tasks import OPTIONS, open_task, reopen
from ..guarantees.high_probability import HighProbability
from ..guarantees.learn_then_test import LTT_METHODS
from ..guarantees.quantile import Quantile
from ..transforms import Transform, rebuild
from . import loss_table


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
    files = ("scores", "labels", "classes", "hierarchy", "names", "lambdas")
    check_not_input([arguments.out], [getattr(arguments, name) for name in files])
    if arguments.method is not None and arguments.delta is None:
        raise ValueError("--method needs --delta.")
    table = arguments.task == "losses"
    for name in sorted(OPTIONS) if table else ("lambdas", "bound", "monotonize"):
        if getattr(arguments, name) not in (None, getattr(Request, name, None)):
            raise ValueError(f"The task {arguments.task} has no use for the option {name}.")

    result, lines = (loss_table.calibrate(arguments), []) if table else _calibrate_task(arguments)
    result.save(arguments.out)
    print(result, *lines, f"Wrote {arguments.out}", sep="\n")
    return 0 if result.feasible else 3


def predict(arguments: Namespace) -> int:
    inputs = [arguments.calibration, arguments.scores]
    check_not_input([arguments.out], inputs)
    calibration = Calibration.load(arguments.calibration)
    if calibration.task == "losses":
        raise ValueError(f"A loss table has no sets to predict. Use λ̂ = {calibration.lambda_hat}.")
    predictor, data = reopen(calibration, arguments.scores, None, need_labels=False)
    with data.blamed():
        data.write(predictor, arguments.out, inputs)
    print(f"Wrote the sets of {len(data.names)} examples to {arguments.out}")
    if not calibration.feasible:
        print(f"The calibration is infeasible, so some sets hold everything: {calibration.reason}")
    return 0


def evaluate(arguments: Namespace) -> int:
    calibration = Calibration.load(arguments.calibration)
    figures: dict[str, Any]
    if calibration.task == "losses":
        figures, size = loss_table.evaluate(calibration, arguments.scores), "none for a loss table"
    else:
        predictor, data = reopen(calibration, arguments.scores, arguments.labels, need_labels=True)
        with data.blamed():
            figures = asdict(predictor.evaluate(data))
        size = f"{figures['set_size']:.6f} ({predictor.size_in_words(figures['set_size'])})"
    if arguments.json:
        print(json.dumps(figures | {"alpha": calibration.alpha}))
        return 0
    worst = " (the worst class)" if figures.get("parts") else ""
    print(f"risk: {figures['risk']:.6f}{worst}\nset_size: {size}\nn: {figures['n']}")
    if calibration.rule == Quantile.rule:
        print(f"within_alpha: {figures['within_alpha']:.6f}{worst}")
    if figures.get("n_skipped"):
        print(f"{figures['n_skipped']} more had nothing to find and were left out.")
    print(f"The promise: {calibration.guarantee}" if calibration.feasible else calibration.reason)
    return 0


def _calibrate_task(arguments: Namespace) -> tuple[Calibration, list[str]]:
    given = {name: value for name in OPTIONS if (value := getattr(arguments, name)) is not None}
    given["transform"] = _transform(arguments.transform)
    request = Request(
        task=arguments.task,
        scores=arguments.scores,
        alpha=arguments.alpha,
        guarantee=_guarantee(arguments),
        **given,
    )
    predictor, data = open_task(request)
    with data.blamed():
        result = predictor.calibrate(data)
        size = predictor.evaluate(data).set_size
        baseline = predictor.uncalibrated(data)
    lines = [f"The mean set is {predictor.size_in_words(size)}."]
    if baseline is not None:
        usage, plain = baseline
        lines[0] += (
            f" Without calibration, {usage} gives {predictor.size_in_words(plain.set_size)} and a "
            f"risk of {plain.risk:.1%}."
        )
    if "logits" in data.options:
        lines.append(
            f"Scores were read as {'logits' if predictor.from_logits else 'probabilities'}."
        )
    return replace(result, settings=result.settings | data.remarks()), lines


def _guarantee(arguments: Namespace) -> Guarantee | None:
    if arguments.quantile is not None:
        return Quantile(beta=arguments.quantile)
    if arguments.method in LTT_METHODS:
        raise ValueError(f"--method {arguments.method} is for the task losses.")
    if arguments.method == "wsr" and arguments.task == "qa":
        raise ValueError("For qa, --method wsr needs a grid that only Python takes. Leave it out.")
    if arguments.delta is not None:
        return HighProbability(
            delta=arguments.delta, method=arguments.method or "hoeffding-bentkus"
        )
    return None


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
