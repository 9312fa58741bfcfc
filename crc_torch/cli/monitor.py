"""``crc-torch monitor``: a nightly job that alarms once the risk is credibly above α.

Each run reads labelled data, leaves out what earlier runs have counted, and adds the remaining
losses to the monitor in the state file.
"""

import math
import random
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import torch

from ..atomic import atomic_write
from ..calibration.result import Calibration
from ..calibration.risk import exceeds
from ..errors import MissingExtraError, require, warn
from ..experiments.figures import plot_stream
from ..files.formats.messages import list_some, warn_ambiguous
from ..files.ids import read_ids
from ..files.output import check_not_input
from ..files.registry import reopen
from ..files.tables.losses import read_losses
from . import exit_status, loss_table, repeats_v1
from .inputs import id_and_length_files, load_calibration, read_options
from .monitor_state import MonitorState
from .repeats import cluster_key, digest

_DEFAULT_DELTA = 0.05
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


class _Examples(NamedTuple):
    """The examples of one run, with one entry for each in every list.

    Attributes:
        ids: None if the files give the examples no ids.
        contents: The digest of each example's scores and labels.
        losses: NaN where an example has nothing to find.
        read: Returns an example's scores and labels as they are batched, from its row.
    """

    names: list[str]
    ids: list[str] | None
    contents: list[str]
    losses: list[float]
    read: Callable[[int], tuple[Any, Any]]


def monitor(arguments: Namespace) -> int:
    """Add the new examples' losses to the state file, and print whether the alarm is on."""
    plot_path = arguments.plot or arguments.state.with_suffix(".png")
    _check_output_paths(arguments, plot_path)
    calibration = load_calibration(arguments)
    _check_not_per_class(calibration)
    # Only a quantile guarantee has a β. It bounds how often a loss exceeds α, so the monitor then
    # gets a 0/1 indicator of that event in the place of each loss.
    beta = calibration.details.get("beta")
    state = _open_state(arguments, calibration, beta)
    is_first_run = state.monitor.n == 0

    examples = _read_examples(calibration, arguments)
    rows_with_loss = [i for i, loss in enumerate(examples.losses) if not math.isnan(loss)]
    new_rows = _take_new_rows(examples, rows_with_loss, state)
    if arguments.clusters is None:
        _warn_if_clusters_are_missing(calibration)
        losses = _watched_losses([examples.losses[i] for i in new_rows], calibration)
    else:
        loss_of_cluster = _losses_of_clusters(examples, new_rows, calibration, arguments)
        losses = _take_new_clusters(loss_of_cluster, state)
    if not arguments.in_order:
        # Files are often stored class by class, and a run of one hard class looks like a shift.
        # Each run is shuffled differently, but in the same way if it is made again.
        random.Random(f"{arguments.seed} {state.monitor.n}").shuffle(losses)
    state.add(losses)
    state.save()

    unit = "clusters" if arguments.clusters else "examples"
    n_seen_before = len(rows_with_loss) - len(new_rows)
    n_without_loss = len(examples.losses) - len(rows_with_loss)
    lacked = "were not accepted" if "n_accepted" in calibration.details else "had nothing to find"
    print(
        f"Added {len(losses)} {unit}. {n_seen_before} examples had been counted before, and "
        f"{n_without_loss} {lacked}."
    )
    if beta is not None:
        whose = "cluster's" if arguments.clusters else "example's"
        print(f"A loss here is 1 where the {whose} own is above {calibration.alpha:g}, and else 0.")
    print(state.monitor)
    if state.monitor.alarm:
        print(f"It went off in the run of {state.time_of_alarm()}")
        print("It stays on. Once the cause is mended, start a new --state file.")
        if not arguments.in_order:
            print("Each run's losses were shuffled, so their numbers are not rows of a file.")
    for line in _caveats(calibration, arguments, is_first_run=is_first_run):
        print(line)
    if _plot_risk(state, plot_path):
        print(f"Wrote {state.path} and {plot_path}")
    return exit_status.ALARM if state.monitor.alarm else exit_status.SUCCESS


def _caveats(calibration: Calibration, arguments: Namespace, *, is_first_run: bool) -> list[str]:
    """Say where the watched level is not one that the calibration guarantees."""
    lines = []
    infeasible = [name for name, group in calibration.groups.items() if not group.feasible]
    if infeasible:
        lines.append(
            f"Nothing is guaranteed for any examples of the groups {list_some(infeasible)}."
        )
    elif not calibration.feasible:
        lines.append(
            f"The calibration is infeasible, so α was never guaranteed: {calibration.reason}"
        )
    if arguments.clusters is not None and calibration.cluster is None:
        lines.append(
            "The calibration was made without clusters, so nothing was guaranteed for one."
        )

    # A guarantee with δ holds for most calibration sets, and not just on average over them.
    if is_first_run and arguments.alpha is None and "delta" not in calibration.details:
        figure = "risk"
        level = calibration.alpha
        if "beta" in calibration.details:
            figure = f"share of losses above {calibration.alpha:g}"
            level = 1 - calibration.details["beta"]
        lines.append(
            f"The guarantee is an average over calibration sets, so this one's {figure} may well "
            f"lie a little above {level:g}, which would alarm in the end. To allow for that, start "
            f"a state file with an --alpha a little above {level:g}."
        )
    return lines


def _check_output_paths(arguments: Namespace, plot_path: Path) -> None:
    input_files = [arguments.calibration, arguments.scores, arguments.labels]
    input_files += id_and_length_files(arguments)
    check_not_input([arguments.state, plot_path], input_files)
    if plot_path == arguments.state or plot_path.suffix.lower() not in _PLOT_SUFFIXES:
        raise ValueError(
            f"--plot must be a .png, .svg or .pdf file other than the state; got {plot_path}."
        )


def _check_not_per_class(calibration: Calibration) -> None:
    if calibration.groups:
        is_per_class = any(group.parts for group in calibration.groups.values())
    else:
        is_per_class = bool(calibration.parts)
    if is_per_class:
        raise ValueError(
            "The calibration has a guarantee for each class, and a monitor follows one."
        )


def _open_state(arguments: Namespace, calibration: Calibration, beta: float | None) -> MonitorState:
    """Load the state file, or start a new state whose defaults come from the calibration."""
    if beta is None:
        defaults = {"alpha": calibration.alpha, "delta": _DEFAULT_DELTA, "bound": calibration.bound}
    else:
        # The monitored losses are 0/1 indicators, whose mean may be at most 1 − β.
        defaults = {"alpha": 1 - beta, "delta": _DEFAULT_DELTA, "bound": 1.0}
    flags = {"alpha": arguments.alpha, "delta": arguments.delta}
    stated = {name: value for name, value in flags.items() if value is not None}
    return MonitorState(arguments.state, calibration, stated=stated, defaults=defaults)


def _read_examples(calibration: Calibration, arguments: Namespace) -> _Examples:
    if calibration.task == "losses":
        return _read_loss_table(calibration, arguments)
    predictor, data = reopen(
        calibration, arguments.scores, arguments.labels, read_options(arguments), need_labels=True
    )
    losses: list[float] = []
    with data.naming_files():
        for batch in data.with_ids(predictor, clusters=None, groups=arguments.groups):
            groups = batch.get("group")
            losses += predictor.losses(batch["scores"], batch["labels"], groups=groups).tolist()
    contents = [digest(data.content(i)) for i in range(len(losses))]
    return _Examples(data.names, data.ids, contents, losses, lambda i: data.read(slice(i, i + 1)))


def _read_loss_table(calibration: Calibration, arguments: Namespace) -> _Examples:
    table, _, names, ids = read_losses(arguments.scores, None)
    losses, _ = loss_table.losses_at_lambda_hat(calibration, arguments)
    # A whole row of losses stands in for an example's scores, and there are no labels.
    contents = [digest(row) for row in table]
    return _Examples(names, ids, contents, losses.flatten().tolist(), lambda i: (table[i], None))


def _take_new_rows(examples: _Examples, rows: list[int], state: MonitorState) -> list[int]:
    """Return those of the ``rows`` that no earlier run has counted, and remember this input."""
    is_repeat = state.history.find_repeats(examples.ids, examples.contents)
    state.history.add(examples.ids, examples.contents)
    new_rows = [i for i in rows if not is_repeat[i]]
    if not state.old_runs:
        return new_rows

    keys = repeats_v1.example_keys(examples.names, map(examples.read, range(len(examples.names))))
    recognised = repeats_v1.recognised_keys([keys[i] for i in new_rows], state.old_runs)
    state.old_runs = repeats_v1.without_keys(state.old_runs, recognised)
    return [i for i in new_rows if keys[i] not in recognised]


def _warn_if_clusters_are_missing(calibration: Calibration) -> None:
    if calibration.cluster is not None:
        warn_ambiguous(
            f"The guarantee is about a new {calibration.cluster}, but each example is counted "
            "alone, which makes false alarms likelier. Pass --clusters."
        )


def _losses_of_clusters(
    examples: _Examples, rows: list[int], calibration: Calibration, arguments: Namespace
) -> dict[str, float]:
    """Return one loss for each cluster among the ``rows``, by the cluster's key.

    Where each group has its own threshold, the guarantee is about a cluster's mean within a group.
    A cluster that lies in several groups gets the mean of those means.
    """
    clusters = read_ids(arguments.clusters, "cluster", examples.names).values
    groups: list[Any] = [None] * len(clusters)
    if calibration.groups:
        groups = read_ids(arguments.groups, "group", examples.names, calibration.groups).values

    losses_by_cluster: dict[str, dict[str, list[float]]] = {}
    for i in rows:
        losses_by_group = losses_by_cluster.setdefault(cluster_key(str(clusters[i])), {})
        losses_by_group.setdefault(str(groups[i]), []).append(examples.losses[i])
    if len({len(losses_by_group) for losses_by_group in losses_by_cluster.values()}) > 1:
        warn_ambiguous(
            "Some clusters lie in more groups than others, and nothing is guaranteed for their "
            "mean across groups. To rule out false alarms, give each group its own --state."
        )

    loss_of_cluster = {}
    for key, losses_by_group in losses_by_cluster.items():
        means = [fmean(losses) for losses in losses_by_group.values()]
        loss_of_cluster[key] = fmean(_watched_losses(means, calibration))
    return loss_of_cluster


def _take_new_clusters(loss_of_cluster: dict[str, float], state: MonitorState) -> list[float]:
    """Return the losses of the clusters that no earlier run has counted, and remember them."""
    counted = state.counted_keys()
    losses = [loss for key, loss in loss_of_cluster.items() if key not in counted]
    state.history.keys |= dict.fromkeys(loss_of_cluster)
    n_seen_before = len(loss_of_cluster) - len(losses)
    if n_seen_before:
        warn_ambiguous(
            f"{n_seen_before} clusters were counted in an earlier run, so their new examples were "
            "left out. Give each cluster whole, under an id that no other has had."
        )
    return losses


def _watched_losses(losses: list[float], calibration: Calibration) -> list[float]:
    """Return the ``losses`` or, for a quantile guarantee, 1 for each that is above α and else 0."""
    if "beta" not in calibration.details:
        return losses
    is_above = exceeds(torch.tensor(losses, dtype=torch.float64), calibration.alpha)
    return is_above.double().tolist()


def _plot_risk(state: MonitorState, path: Path) -> bool:
    """Draw the risk over time, and say whether that worked. A failure must not hide an alarm."""
    try:
        figure_module = require("matplotlib.figure", "Drawing the risk")
        figure = figure_module.Figure(figsize=(7, 3.2), dpi=160, layout="constrained")
        axes = figure.subplots()
        plot_stream(state.losses, axes, alpha=state.monitor.alpha, alarm_at=state.monitor.alarm_at)
        with atomic_write(path) as draft:
            figure.savefig(draft)
    except (MissingExtraError, OSError, ValueError) as error:
        warn(f"The state is in {state.path}, but the risk was not drawn. {error}")
        return False
    return True
