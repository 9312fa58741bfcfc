"""The table of commands, and the commands that are too short for a file of their own.

A command takes the parsed arguments, prints its result and returns the exit status.
"""

from argparse import Namespace
from collections.abc import Callable

from ..experiments.demo import run_demo
from ..experiments.run import run_config
from ..experiments.summary import summarize
from ..files.output import check_not_input
from ..files.registry import reopen
from . import exit_status
from .calibrate import calibrate
from .evaluate import evaluate
from .inputs import id_and_length_files, load_calibration, read_options
from .monitor import monitor


def demo(arguments: Namespace) -> int:
    """Train, calibrate and report on generated images."""
    run_demo(arguments.out, say=print)
    return exit_status.SUCCESS


def run(arguments: Namespace) -> int:
    """Run the trials that a config describes, and write their report."""
    trials = run_config(arguments.config, root=arguments.data, out=arguments.out)
    for heading, text in summarize(trials):
        print(heading, text)
    print(f"Wrote results.json and report.html to {arguments.out}")
    return exit_status.SUCCESS


def predict(arguments: Namespace) -> int:
    """Write the prediction sets that a stored calibration gives for new scores."""
    input_files = [arguments.calibration, arguments.scores, *id_and_length_files(arguments)]
    check_not_input([arguments.out], input_files)
    calibration = load_calibration(arguments)
    if calibration.task == "losses":
        has_one_lambda = not calibration.groups and "limits" not in calibration.details
        advice = f"λ̂ = {calibration.lambda_hat}" if has_one_lambda else "each example's own λ̂"
        raise ValueError(f"A loss table has no sets to predict. Use {advice}.")

    predictor, data = reopen(
        calibration,
        arguments.scores,
        labels=None,
        stated=read_options(arguments),
        need_labels=False,
    )
    # This is called for its side effect: it sets data.groups, which data.write uses.
    data.with_ids(predictor, clusters=None, groups=arguments.groups)
    with data.naming_files():
        data.write(predictor, arguments.out, input_files)

    print(f"Wrote the predictions for {len(data.names)} examples to {arguments.out}")
    if not calibration.feasible:
        # An infeasible calibration falls back on the safest sets.
        outcome = "hold everything" if predictor.safest_sets == "largest" else "are empty"
        print(f"The calibration is infeasible, so some sets {outcome}: {calibration.reason}")
    return exit_status.SUCCESS


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "demo": demo,
    "calibrate": calibrate,
    "predict": predict,
    "evaluate": evaluate,
    "monitor": monitor,
    "run": run,
}
