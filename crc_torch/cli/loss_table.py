"""The task ``losses``: a table of one's own, with one row for each example."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from ..calibration.checks import check_table, exceeds
from ..calibration.result import Calibration, strict_json
from ..files.loss_table import read_losses
from ..files.text import naming, note
from ..guarantees import mean
from ..guarantees.high_probability import calibrate_rcps
from ..guarantees.learn_then_test import LTT_METHODS, calibrate_ltt
from ..guarantees.quantile import calibrate_quantile


def calibrate(arguments: Namespace) -> Calibration:
    losses, lambdas = read_losses(arguments.scores, arguments.lambdas)
    if lambdas is None:
        note(f"{arguments.scores} gives no λ, so they are taken as evenly spaced from 0 to 1.")
        lambdas = np.linspace(0, 1, losses.shape[1])
    options: dict[str, Any] = {
        "alpha": arguments.alpha,
        "bound": 1.0 if arguments.bound is None else arguments.bound,
    }
    with naming(arguments.scores):
        if arguments.quantile is not None:
            result = calibrate_quantile(losses, lambdas, beta=arguments.quantile, **options)
        elif arguments.delta is None:
            result = mean.calibrate(losses, lambdas, monotonize=arguments.monotonize, **options)
        else:
            testing = arguments.method in LTT_METHODS
            rule = calibrate_ltt if testing else calibrate_rcps
            options |= {} if arguments.method is None else {"method": arguments.method}
            result = rule(losses, lambdas, delta=arguments.delta, **options)
    return replace(result, settings={"lambdas": strict_json(lambdas.tolist())})


def evaluate(calibration: Calibration, source: str) -> dict[str, Any]:
    losses, lambdas = read_losses(source, None)
    if lambdas is None:
        lambdas = np.array(calibration.settings.get("lambdas", []), dtype=np.float64)
    with naming(source):
        if calibration.lambda_hat not in lambdas:
            raise ValueError(f"no column is known to be for λ̂ = {calibration.lambda_hat}.")
        table, grid = check_table(losses, lambdas, calibration.bound, monotone=False)
    column = table[:, grid.tolist().index(calibration.lambda_hat)]
    share = 1 - exceeds(column, calibration.alpha).double().mean().item()
    return {"risk": column.mean().item(), "set_size": None, "within_alpha": share, "n": len(column)}
