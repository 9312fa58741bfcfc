"""The task ``losses``: a table of one's own, with one row for each example."""

import math
from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from ..calibration.assembly import combine_groups
from ..calibration.checks import check_table
from ..calibration.result import Calibration, strict_json
from ..calibration.strata import SampleInfo, members
from ..files.formats.text import naming, warn_ambiguous
from ..files.ids import read_ids
from ..files.tables.losses import read_losses
from ..guarantees import mean
from ..guarantees.high_probability import calibrate_rcps
from ..guarantees.learn_then_test import LTT_METHODS, calibrate_ltt
from ..guarantees.quantile import calibrate_quantile
from ..predictors.evaluation import Evaluation
from ..predictors.measuring import Measurements, summarize


def calibrate(arguments: Namespace) -> Calibration:
    losses, lambdas, names = read_losses(arguments.scores, arguments.lambdas)
    if lambdas is None:
        warn_ambiguous(
            f"{arguments.scores} gives no λ, so they are taken as evenly spaced from 0 to 1."
        )
        lambdas = np.linspace(0, 1, losses.shape[1])
    rule: Any = partial(mean.calibrate, monotonize=arguments.monotonize)
    if arguments.quantile is not None:
        rule = partial(calibrate_quantile, beta=arguments.quantile)
    elif arguments.delta is not None:
        method = arguments.method or "hoeffding-bentkus"
        rule = calibrate_ltt if method in LTT_METHODS else calibrate_rcps
        rule = partial(rule, delta=arguments.delta, method=method)
    bound = 1.0 if arguments.bound is None else arguments.bound
    rule, rows = partial(rule, alpha=arguments.alpha, bound=bound), _rows(arguments, names)
    with naming(arguments.scores):
        # The whole table goes first in any case, so that an error names the file's own row.
        result = rule(losses, lambdas, clusters=rows.clusters)
        if rows.groups is not None:
            places = members(rows.groups).values()
            result = combine_groups(
                {
                    rows.groups[at[0]]: rule(losses[at], lambdas, clusters=rows.take(at).clusters)
                    for at in places
                }
            )
    return replace(result, settings={"lambdas": strict_json(lambdas.tolist())})


def deployed(calibration: Calibration, arguments: Namespace) -> tuple[torch.Tensor, SampleInfo]:
    """(n, 1): each row's loss at its λ̂."""
    losses, lambdas, names = read_losses(arguments.scores, None)
    if lambdas is None:
        lambdas = np.array(calibration.settings.get("lambdas", []), dtype=np.float64)
    rows, parts = _rows(arguments, names), [calibration] * len(losses)
    with naming(arguments.scores):
        if calibration.groups:
            known = {str(name): part for name, part in calibration.groups.items()}
            for name in sorted(members(rows.groups or ()).keys() - known.keys()):
                raise ValueError(f"the group {name!r} was never seen in calibration.")
            parts = [known[str(name)] for name in rows.groups or ()]
        columns = {value: j for j, value in enumerate(lambdas.tolist())}
        for part in (part for part in parts if part.lambda_hat not in columns):
            raise ValueError(f"no column is known to be for λ̂ = {part.lambda_hat}.")
        table, _ = check_table(losses, lambdas, calibration.bound, monotone=False)
    return table.gather(1, torch.tensor([[columns[part.lambda_hat]] for part in parts])), rows


def evaluate(calibration: Calibration, arguments: Namespace) -> Evaluation:
    found, rows = deployed(calibration, arguments)
    measured = Measurements(found, torch.full_like(found, math.nan), rows)
    return summarize(measured, calibration, calibration.cluster or "cluster", per_class=False)


def _rows(arguments: Namespace, names: list[str]) -> SampleInfo:
    clusters, groups = (
        None if spec is None else read_ids(spec, kind, names).values
        for kind, spec in (("cluster", arguments.clusters), ("group", arguments.groups))
    )
    return SampleInfo.of(clusters, groups, names)
