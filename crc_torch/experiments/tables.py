"""Each example's loss and set size at every threshold that the trials choose among."""

from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..calibration import alignment
from ..calibration.distributed import Collectives
from ..calibration.exact import ExactLosses
from ..calibration.grid import Grid
from ..calibration.risk import envelope
from ..calibration.stats import BatchStats
from ..calibration.steps import PackedSteps, Steps
from ..calibration.strata import SampleInfo, Strata, numbered
from ..predictors.base import Predictor
from ..tensors import to_host

# Between two thresholds of the trials' grid, the risk changes by at most 1 / KNOTS.
KNOTS = 2000


class Tables(NamedTuple):
    """One row for each example, on the CPU. A loss is NaN where there is none."""

    grid: Grid
    losses: Tensor
    controlled: Tensor | None  # what the rule sees, if not the losses
    sizes: Tensor
    true_sizes: Tensor | None
    rows: SampleInfo
    doubts: list[str]

    def units_in(self, chosen: Tensor) -> int:
        """How many of the ``chosen`` examples, or of their clusters, have a loss."""
        at = (chosen & ~self.losses[:, -1].isnan()).nonzero()[:, 0].tolist()
        clusters = self.rows.take(at).clusters
        return len(at if clusters is None else set(map(str, clusters)))

    @staticmethod
    def of(
        predictor: Predictor, data: Iterable[Any], given: SampleInfo, per_group: bool
    ) -> "Tables":
        """The ids that are ``given`` take the place of the data's own."""
        grid = predictor.fixed_grid() or _knots(predictor, data, given, per_group)
        guarantee = predictor.guarantee
        losses, sizes, truths, rows, observed, monotonize = [], [], [], [], BatchStats.join(), False
        sample = alignment.AlignmentSample()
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
            view.offer(predictor, sample, ~losses[-1][:, -1:].isnan())
            observed = BatchStats.join([observed, view.observed])
        if not losses:
            raise ValueError("There are no examples.")
        table, known = (
            torch.cat(losses),
            [truth.cpu().double() for truth in truths if truth is not None],
        )
        upper, true = envelope(table) if monotonize else None, torch.cat(known) if known else None
        doubts = (
            alignment.misalignment_warning([sample.evidence()]),
            predictor.doubt(observed.plain()),
        )
        return Tables(
            grid,
            table,
            upper,
            torch.cat(sizes),
            true,
            _joined(rows, given, len(table)),
            list(filter(None, doubts)),
        )


def _joined(rows: list[SampleInfo], given: SampleInfo, n: int) -> SampleInfo:
    own = SampleInfo.join(rows)
    return own._replace(
        clusters=own.clusters if given.clusters is None else given.clusters,
        groups=own.groups if given.groups is None else given.groups,
    ).check(n)


def _knots(predictor: Predictor, data: Iterable[Any], given: SampleInfo, per_group: bool) -> Grid:
    """Thresholds where the risk changes, which an even grid misses for an overconfident model."""
    parts, rows = [], []
    for views in predictor.scored(data):
        parts.append([view.steps.packed() for view in views if isinstance(view.steps, Steps)])
        rows.append(views[0].rows)
    if not parts:
        raise ValueError("There are no examples.")
    by_view = [PackedSteps.cat(view) for view in zip(*to_host(parts), strict=True)]
    # Each cluster and each group gets its share of the thresholds, however few its examples.
    weights = (by_view[0].total != 0).double()
    ids = _joined(rows, given, len(weights))
    for column in filter(None, (ids.clusters, ids.groups if per_group else None)):
        index, keys = numbered(column)
        shared = weights.new_zeros(len(keys)).index_add_(0, index, weights)
        weights = (weights / shared[index]).nan_to_num()
    weighted = [view._replace(total=(view.total / weights).nan_to_num()) for view in by_view]
    steps = PackedSteps.cat(weighted)
    one_stratum = Strata(Collectives(), 1, torch.zeros_like(steps.counts))
    knots = ExactLosses([steps], one_stratum, predictor.scale).knots(KNOTS)
    return Grid.at(knots[0].unique_consecutive().numpy())
