"""Each example's loss and set size at every threshold that the trials choose among."""

from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..calibration import exact
from ..calibration.grid import Grid
from ..calibration.observed import Observed
from ..calibration.packed import Packed
from ..calibration.ranks import Ranks
from ..calibration.rows import Rows
from ..calibration.rule import envelope
from ..calibration.steps import Steps
from ..predictors.base import Predictor

# Between two thresholds of the trials' grid, the risk changes by at most 1 / KNOTS.
KNOTS = 2000


class Tables(NamedTuple):
    """One row for each example, on the CPU. A loss is NaN where there is none."""

    grid: Grid
    losses: Tensor
    controlled: Tensor | None  # what the rule sees, if not the losses
    sizes: Tensor
    true_sizes: Tensor | None
    rows: Rows
    facts: dict[str, Any]

    @staticmethod
    def of(predictor: Predictor, data: Iterable[Any]) -> "Tables":
        grid, guarantee = predictor.fixed_grid() or _knots(predictor, data), predictor.guarantee
        losses, sizes, truths, rows, observed, monotonize = [], [], [], [], Observed.join(), False
        for views in predictor.scored(data):
            view, monotonize = views[0], views[0].steps.monotonize
            # The test rows are judged by their own losses, and not by the envelope.
            tables = (
                v.steps.table(grid) if monotonize else guarantee.losses(v.steps, grid)
                for v in views
            )
            losses.append(reduce(torch.maximum, tables)[:, 0].cpu())
            sizes.append(
                predictor.labelled_size_steps(view.scores, view.targets).reached(grid)[:, 0].cpu()
            )
            truths.append(predictor.true_sizes(view.scores, view.targets))
            rows.append(view.rows)
            observed = Observed.join([observed, view.observed])
        if not losses:
            raise ValueError("There are no examples.")
        table, known = (
            torch.cat(losses),
            [truth.cpu().double() for truth in truths if truth is not None],
        )
        upper, true = envelope(table) if monotonize else None, torch.cat(known) if known else None
        return Tables(grid, table, upper, torch.cat(sizes), true, Rows.join(rows), observed.plain())


def _knots(predictor: Predictor, data: Iterable[Any]) -> Grid:
    """Thresholds where the risk changes, which an even grid misses for an overconfident model."""
    parts, dtype = [], torch.float32
    for views in predictor.scored(data):
        parts += [view.steps.packed() for view in views if isinstance(view.steps, Steps)]
        dtype = views[0].steps.dtype
    return exact.knots(Packed.join(parts), KNOTS, predictor.scale, dtype, Ranks())
