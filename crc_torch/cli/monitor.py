"""``crc-torch monitor``: a nightly job that alarms once the risk is credibly above α."""

import math
from argparse import Namespace
from statistics import fmean
from typing import Any

import torch

from ..atomic import replacing
from ..calibration.result import Calibration
from ..calibration.risk import exceeds
from ..calibration.strata import members
from ..errors import MissingExtraError, require
from ..experiments.figures import plot_stream
from ..files.formats.text import warn_ambiguous
from ..files.ids import read_ids
from ..files.output import check_not_input
from ..files.registry import reopen
from ..files.tables.losses import read_losses
from . import given, loss_table
from .stream import Stream, digest_of, keys_of

ALARM = 4


def monitor(arguments: Namespace) -> int:
    plot = arguments.plot or arguments.state.with_suffix(".png")
    inputs = [
        arguments.calibration,
        arguments.scores,
        arguments.labels,
        *given.side_files(arguments),
    ]
    check_not_input([arguments.state, plot], inputs)
    if plot == arguments.state or plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(
            f"--plot must be a .png, .svg or .pdf file other than the state; got {plot}."
        )
    calibration = given.calibration(arguments)
    if (calibration.parts and not calibration.groups) or any(
        g.parts for g in calibration.groups.values()
    ):
        raise ValueError("The calibration has a promise for each class, and a monitor follows one.")
    # A quantile promises how often the loss is above α, so that is what is watched.
    beta = calibration.details.get("beta")
    terms = {"alpha": calibration.alpha if beta is None else 1 - beta, "delta": 0.05}
    terms["bound"] = calibration.bound if beta is None else 1.0
    stream = Stream(
        arguments.state,
        calibration,
        {key: getattr(arguments, key) for key in ("alpha", "delta")},
        terms,
    )

    names, keys, losses = _read(calibration, arguments)
    counted = [i for i, loss in enumerate(losses) if not math.isnan(loss)]
    new = [i for i in counted if keys[i] not in stream.seen]
    rows, more = _units(calibration, arguments, names, new, stream)
    values = [fmean(losses[i] for i in row) for row in rows]
    if beta is not None:
        values = (
            exceeds(torch.tensor(values, dtype=torch.float64), calibration.alpha).double().tolist()
        )
    is_first = not stream.monitor.n
    stream.add(values, [keys[i] for i in new] + more)
    stream.save()

    print(
        f"Added {len(values)} {'clusters' if arguments.clusters else 'examples'}. "
        f"{len(counted) - len(new)} examples had been counted before, and "
        f"{len(losses) - len(counted)} had nothing to find."
    )
    if beta is not None:
        print(
            f"A loss here is 1 where the example's own is above {calibration.alpha:g}, and else 0."
        )
    print(stream.monitor)
    if stream.monitor.alarm:
        print(
            "It went off in the run of",
            next(t for t, n in stream.runs if n >= stream.monitor.alarm_at),
        )
    if is_first and arguments.alpha is None and "delta" not in calibration.details:
        print(
            "Up to half of all honest calibrations have a risk a little above their α, which would "
            "alarm in the end. To allow for that, start a state file with a higher --alpha."
        )
    _draw(stream, plot)
    return ALARM if stream.monitor.alarm else 0


def _read(
    calibration: Calibration, arguments: Namespace
) -> tuple[list[str], list[str], list[float]]:
    """Each example's name, key and loss."""
    if calibration.task == "losses":
        table, _, names = read_losses(arguments.scores, None)
        losses = loss_table.deployed(calibration, arguments)[0].flatten().tolist()
        return names, keys_of(names, ((row, None) for row in table)), losses
    predictor, data = reopen(
        calibration, arguments.scores, arguments.labels, given.reading(arguments), need_labels=True
    )
    losses = []
    with data.blamed():
        for batch in data.with_ids(predictor, None, arguments.groups):
            losses += predictor.losses(
                batch["scores"], batch["labels"], groups=batch.get("group")
            ).tolist()
    return (
        data.names,
        keys_of(data.names, (data.read(slice(i, i + 1)) for i in range(len(losses)))),
        losses,
    )


def _units(
    calibration: Calibration, arguments: Namespace, names: list[str], new: list[int], stream: Stream
) -> tuple[list[list[int]], list[str]]:
    """The examples of each new loss, and the keys of their clusters."""
    if arguments.clusters is None:
        if calibration.cluster is not None:
            warn_ambiguous(
                f"The promise is about a new {calibration.cluster}, but each example is counted "
                "alone, which makes false alarms likelier. Pass --clusters."
            )
        return [[i] for i in new], []
    ids = read_ids(arguments.clusters, "cluster", names).values
    found: dict[str, Any] = {
        digest_of(["cluster", key]): [new[j] for j in at]
        for key, at in members([ids[i] for i in new]).items()
    }
    if again := sum(key in stream.seen for key in found):
        warn_ambiguous(
            f"{again} clusters were counted in an earlier run, so their new examples were left "
            "out. Give each cluster whole, under an id that no other has had."
        )
    return [at for key, at in found.items() if key not in stream.seen], list(found)


def _draw(stream: Stream, path: Any) -> None:
    """A picture that fails must not hide an alarm."""
    try:
        figure = require("matplotlib.figure", "Drawing the risk").Figure(
            figsize=(7, 3.2), dpi=160, layout="constrained"
        )
        watch = stream.monitor
        plot_stream(stream.losses, figure.subplots(), alpha=watch.alpha, alarm_at=watch.alarm_at)
        with replacing(path) as draft:
            figure.savefig(draft)
        print(f"Wrote {stream.path} and {path}")
    except (MissingExtraError, OSError, ValueError) as error:
        warn_ambiguous(f"The state is in {stream.path}, but the risk was not drawn. {error}")
