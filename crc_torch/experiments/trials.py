"""The paper's check: calibrate and test on many random splits of one data set."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..calibration.checks import option
from ..calibration.solver import RiskTarget
from ..calibration.strata import Ids, SampleInfo
from ..errors import warn
from ..predictors.base import Predictor
from ..predictors.data import cluster_word
from ..predictors.evaluation import Evaluation
from ..predictors.fitting import needs_fit
from ..predictors.kept import Kept
from ..predictors.measuring import NonemptySets, nonempty_sets
from ..predictors.whole_arrays import in_batches
from ..tasks.selective import SelectivePredictor
from ..tensors import Array
from . import verdict
from .abstention import Abstention
from .arrangement import Arrangement
from .examples import Inspection, inspect_examples
from .outcome import Trials
from .splits import LOSSES, SIZES, TRUE_SIZES, Pool, Splits, draw_calibration_sets
from .tables import Tables, tabulate

# The curve over α runs from a tenth of the predictor's α to three times it, in tenths.
_CURVE_TENTHS = range(1, 31)
# If the rule must be solved split by split, which is slow, the curve uses only this many splits.
_CURVE_SPLITS = 20


def run_trials(
    predictor: Predictor,
    loader: Any,
    targets: Any = None,
    *,
    batch_size: int = 32,
    n_calibration: int | float,
    trials: int = 1000,
    seed: int = 0,
    groups: Ids | None = None,
    clusters: Ids | None = None,
    per_group: bool = False,
    images: Mapping[int, Array] | None = None,
) -> Trials:
    """Calibrate on ``n_calibration`` random examples and test on the rest, ``trials`` times.

    The model runs once, and its outputs are kept in memory. The predictor is left as it was.

    Args:
        predictor: Any predictor without ``per_class``. It need not be calibrated.
        loader: Labelled batches, or all the inputs if ``targets`` are given.
        targets: All the targets, as for :meth:`Predictor.calibrate`.
        batch_size: With ``targets``, how many inputs the model is given at a time.
        n_calibration: The size of each calibration set: a number of examples or clusters, or
            below 1 their share. Those with nothing to find do not count. A learned transform is
            fitted once, on a third of that number.
        trials: The number of random splits.
        seed: The seed from which the splits are drawn.
        groups: Each example's group, in the loader's order. Under one threshold for all, the
            results are broken down by group, and each group is left out of calibration in turn.
        clusters: Each example's cluster, such as its patient. A split keeps each cluster whole.
            By default, they come from the predictor's cluster field.
        per_group: Calibrate each group on its own, as a predictor with a group field does.
        images: What a report draws examples over, by their position in the data: an image, or a
            text's words. For masks, the default is the model's inputs.

    >>> data = [(torch.arange(100.0), torch.ones(100))]  # one logit each, and its label
    >>> round(run_trials(crc.MultilabelPredictor(), data, n_calibration=49).risk_mean, 2)
    0.1
    """
    _check_arguments(predictor, trials)
    if targets is not None:
        loader = in_batches(loader, targets, batch_size, predictor.model)
    batches = _record_outputs(predictor, loader)
    per_group = per_group or predictor.fields.group is not None
    ids = _read_ids(clusters, groups, per_group)

    experiment = _prepare(predictor, batches, ids, per_group, n_calibration)
    results = _calibrate_and_test(experiment, trials, seed)
    at_median = _apply_median_threshold(experiment, results, images)
    baseline = _evaluate_baseline(experiment)
    return _assemble(experiment, results, at_median, baseline, seed)


def _check_arguments(predictor: Predictor, trials: int) -> None:
    if predictor.per_class:
        raise ValueError(
            f"Trials follow one threshold, and {option('per_class')} has one for each class. "
            "Use evaluate on a test set instead."
        )
    if trials < 2:
        raise ValueError(f"trials must be at least 2; got {trials}.")


def _record_outputs(predictor: Predictor, loader: Iterable[Any]) -> Sequence[Any]:
    """Return batches that can be read many times without running the model again."""
    if predictor.model is None and isinstance(loader, Sequence):
        return loader  # the batches already hold outputs, and can be read again
    return list(predictor.record(loader))


def _read_ids(clusters: Ids | None, groups: Ids | None, per_group: bool) -> SampleInfo:
    """Read the user's ids. Without ``per_group``, examples with no group go into "(none)"."""
    ids = SampleInfo.of(clusters, groups)
    if per_group or ids.groups is None or None not in ids.groups:
        return ids
    warn('Some examples have no group, and are shown as the group "(none)".')
    return ids._replace(groups=["(none)" if group is None else group for group in ids.groups])


# Preparing the data.


@dataclass(frozen=True)
class _Experiment:
    """All that is fixed before the first split is drawn.

    Attributes:
        predictor: The user's predictor, or a copy of it whose learned transform is fitted.
        n_calibration: The number of clusters in each split's calibration set.
        n_fitted: The number of clusters on which the transform was fitted. They are in no split.
        n_skipped: The number of examples that have no loss, apart from those used for fitting.
    """

    predictor: Predictor
    batches: Sequence[Any]
    tables: Tables
    arrangement: Arrangement
    pool: Pool
    n_calibration: int
    n_fitted: int
    n_skipped: int

    @property
    def target(self) -> RiskTarget:
        predictor = self.predictor
        return RiskTarget(predictor.alpha, predictor.bound, safest=predictor.safest_sets)


def _prepare(
    predictor: Predictor,
    batches: Sequence[Any],
    ids: SampleInfo,
    per_group: bool,
    n_calibration: float,
) -> _Experiment:
    """Fit any learned transform, tabulate losses and sizes, and arrange them as the rule's rows."""
    used_for_fitting = None
    if needs_fit(predictor.transform):
        # The fit uses a third of the calibration set's size. That size can depend on how many
        # clusters have a loss, which is not known yet, so it is passed as a function of that count.
        calibration_size = partial(_as_count, n_calibration)
        predictor, used_for_fitting = predictor.fitted(
            batches, among=calibration_size, clusters=ids.clusters
        )

    tables = tabulate(predictor, batches, ids, per_group)
    is_skipped = ~tables.has_loss()
    n_fitted = 0
    if used_for_fitting is not None:
        # The examples used for fitting are set aside once. NaN keeps them out of every split.
        is_skipped &= ~used_for_fitting
        n_fitted = tables.count_clusters(used_for_fitting)
        tables.losses[used_for_fitting] = torch.nan
        tables.sizes[used_for_fitting] = torch.nan

    arrangement = Arrangement(tables, per_group)
    predictor.guarantee.check_rows(tables.info)

    # The clusters used for fitting count towards the user's n_calibration.
    n_with_loss = arrangement.n_clusters + n_fitted
    n_per_split = _as_count(n_calibration, n_with_loss) - n_fitted
    if not 0 < n_per_split < arrangement.n_clusters:
        counted = "examples" if tables.info.clusters is None else "clusters"
        loss_phrase = "something to find" if predictor.safest_sets == "largest" else "a loss"
        raise ValueError(
            f"n_calibration must be from {n_fitted + 1} to {n_with_loss - 1}, since "
            f"{n_with_loss} {counted} have {loss_phrase} and some must be left to test on; got "
            f"{n_calibration}."
        )

    return _Experiment(
        predictor=predictor,
        batches=batches,
        tables=tables,
        arrangement=arrangement,
        pool=arrangement.pool(predictor),
        n_calibration=n_per_split,
        n_fitted=n_fitted,
        n_skipped=int(is_skipped.sum()),
    )


def _as_count(n_calibration: float, n: int) -> int:
    """Read ``n_calibration`` as a share of n if it is below 1, and otherwise as a count."""
    if 0 < n_calibration < 1:
        return int(n_calibration * n)
    return int(n_calibration)


# Running the splits.


class _SplitResults(NamedTuple):
    """What the splits gave. In each ``Splits``, the first α is the predictor's own.

    Attributes:
        by_stratum: One entry for each group that has its own threshold, or else a single one.
        pooled: The test rows of all strata together.
        curve: (alphas, 3), other values of α, each with its mean risk and mean set size.
    """

    by_stratum: list[Splits]
    pooled: Splits
    curve: Tensor


def _calibrate_and_test(experiment: _Experiment, trials: int, seed: int) -> _SplitResults:
    """Run the splits at the predictor's α, and at other values of α for the curve."""
    target = experiment.target
    multiples = [target.alpha * tenths / 10 for tenths in _CURVE_TENTHS]
    curve_alphas = [alpha for alpha in multiples if alpha < target.bound]
    all_targets = [target] + [replace(target, alpha=alpha) for alpha in curve_alphas]

    if experiment.predictor.guarantee.additive:
        by_stratum = _run_splits(experiment, all_targets, trials, seed)
        pooled = Splits.pooled(by_stratum)
        curve_splits = pooled
    else:
        by_stratum = _run_splits(experiment, [target], trials, seed)
        pooled = Splits.pooled(by_stratum)
        n_curve_splits = min(trials, _CURVE_SPLITS)
        curve_splits = Splits.pooled(_run_splits(experiment, all_targets, n_curve_splits, seed))

    # Drop the first α, which is the predictor's own, and average over the splits.
    risks, sizes = curve_splits.means[LOSSES : SIZES + 1, :, 1:].mean(1)
    curve = torch.stack([risks.new_tensor(curve_alphas), risks, sizes], dim=1)
    return _SplitResults(by_stratum, pooled, curve)


def _run_splits(
    experiment: _Experiment, targets: list[RiskTarget], trials: int, seed: int
) -> list[Splits]:
    """Split the clusters ``trials`` times, and calibrate and test each stratum on each split."""
    arrangement = experiment.arrangement
    if arrangement.per_group:
        pools = [experiment.pool.take(rows) for rows in arrangement.rows_of_stratum]
    else:
        pools = [experiment.pool]
    clusters_by_stratum = [arrangement.cluster_of_row[rows] for rows in arrangement.rows_of_stratum]

    chunks_by_stratum: list[list[Splits]] = [[] for _ in pools]
    for in_calibration in draw_calibration_sets(
        arrangement.n_clusters, experiment.n_calibration, trials, seed
    ):
        for k, pool in enumerate(pools):
            rows_in_calibration = in_calibration[:, clusters_by_stratum[k]]
            chunks_by_stratum[k].append(pool.run(targets, rows_in_calibration))
    return [Splits.join(chunks) for chunks in chunks_by_stratum]


# Describing the results.


class _AtMedian(NamedTuple):
    """The (examples,) losses and set sizes, and the inspection, at the median threshold."""

    losses: Tensor
    sizes: Tensor
    inspection: Inspection


def _apply_median_threshold(
    experiment: _Experiment, results: _SplitResults, images: Mapping[int, Array] | None
) -> _AtMedian:
    """Give every example the median of the thresholds that the splits chose for its stratum."""
    tables = experiment.tables
    arrangement = experiment.arrangement
    columns = results.pooled.columns[:, 0].median().repeat(len(tables.losses))
    if arrangement.per_group:
        for name, splits in zip(arrangement.stratum_names, results.by_stratum, strict=True):
            columns[arrangement.examples_of_group[name]] = splits.columns[:, 0].median()

    losses = tables.losses.gather(1, columns[:, None])[:, 0]
    sizes = tables.sizes.gather(1, columns[:, None])[:, 0]
    thresholds = torch.from_numpy(tables.grid.thresholds)[columns]
    inspection = inspect_examples(
        experiment.predictor, experiment.batches, losses, thresholds, images
    )
    return _AtMedian(losses, sizes, inspection)


def _evaluate_baseline(experiment: _Experiment) -> tuple[str, Evaluation] | None:
    """Return how the model is used without calibration, and what that gives on the same rows."""
    baseline = experiment.predictor.uncalibrated(experiment.batches)
    if baseline is None:
        return None
    usage, evaluation = baseline
    risk = experiment.arrangement.mean(torch.tensor(evaluation.losses, dtype=torch.float64))
    set_size = experiment.arrangement.mean(torch.tensor(evaluation.sizes, dtype=torch.float64))
    return usage, replace(evaluation, risk=risk, set_size=set_size)


def _assemble(
    experiment: _Experiment,
    results: _SplitResults,
    at_median: _AtMedian,
    baseline: tuple[str, Evaluation] | None,
    seed: int,
) -> Trials:
    """Gather all results, with the figures that the verdict and the report need."""
    predictor = experiment.predictor
    tables = experiment.tables
    arrangement = experiment.arrangement
    pool = experiment.pool
    pooled = results.pooled
    test_means = pooled.means[:, :, 0]  # (tables, splits), at the predictor's own α

    criterion = verdict.criterion_of(predictor, arrangement, pool, results.by_stratum)
    lower_bound = None
    # Theorem 2 covers only the plain bound on the mean risk, with one exact threshold for all.
    if criterion.values is None and predictor.fixed_grid() is None:
        lower_bound = verdict.theorem_2_bound(
            pool.tables[LOSSES], pooled, experiment.target, experiment.n_calibration
        )

    true_size = None
    relative_sizes = None
    if tables.true_sizes is not None:
        true_size = arrangement.mean(tables.true_sizes)
        if predictor.size_unit.startswith("share"):  # binary masks
            relative_sizes = test_means[SIZES] / test_means[TRUE_SIZES]

    largest_size = None
    full_column = verdict.column_of_full_sets(predictor, tables)
    if full_column is not None:
        largest_size = arrangement.mean(tables.sizes[:, full_column])

    group_risks = {}
    for group in arrangement.groups_with_loss:
        risk, n = arrangement.risk_in_group(group, at_median.losses, at_median.sizes, pool)
        group_risks[group] = (risk, n)
    left_out = {}
    # Leaving a group out needs one threshold that all examples share.
    if not arrangement.per_group and not predictor.guarantee.per_example:
        left_out = arrangement.leave_each_group_out(pool, experiment.target)

    indices = arrangement.has_loss.nonzero()[:, 0]
    thresholds = torch.from_numpy(tables.grid.thresholds)[pooled.columns[:, 0]]
    nonempty = NonemptySets()
    if predictor.guarantee.empty_sets_are_right and not predictor.guarantee.among_nonempty:
        nonempty = nonempty_sets(at_median.losses[indices], at_median.sizes[indices])
    kept = None
    if tables.entry_scores is not None:
        n_entries = (~tables.entry_scores.isnan()).sum(1)
        loss = None if predictor.guarantee.variants() else float(at_median.losses.sum())
        kept = Kept.of(n_entries, at_median.sizes.round(), loss)
    abstention = None
    if isinstance(predictor, SelectivePredictor):
        abstention = Abstention.of(tables, at_median.losses, at_median.sizes)

    return Trials(
        left_in_sets=kept,
        abstention=abstention,
        class_names=predictor.names_of_classes(tables.n_classes),
        horizon=at_median.inspection.horizon,
        alpha=predictor.alpha,
        n_calibration=experiment.n_calibration,
        n_test=arrangement.n_clusters - experiment.n_calibration,
        n_skipped=experiment.n_skipped,
        n_fitted=experiment.n_fitted,
        seed=seed,
        risks=test_means[LOSSES],
        set_sizes=test_means[SIZES],
        relative_sizes=relative_sizes,
        thresholds=predictor.scale.flipped(thresholds),
        feasible=pooled.feasible[:, 0],
        curve=results.curve,
        losses=at_median.losses[indices],
        indices=indices,
        group_risks=group_risks,
        floor=pool.tables[LOSSES][:, -1].mean().item(),
        lower_bound=lower_bound,
        baseline=baseline,
        examples=at_median.inspection.examples,
        images=at_median.inspection.images,
        classes=at_median.inspection.classes,
        predictor=predictor.variant(model=None, select=None),
        cluster=None if tables.info.clusters is None else cluster_word(predictor.fields),
        per_group=arrangement.per_group,
        judged=criterion.values,
        level=criterion.level,
        left_out=left_out,
        false_alarms=_false_alarm_rate(experiment, at_median.sizes),
        share_not_empty=nonempty.share,
        risk_not_empty=nonempty.risk,
        true_size=true_size,
        largest_size=largest_size,
        useless_groups=verdict.useless_groups(
            predictor, tables, arrangement, pool, results.by_stratum
        ),
        names=_as_text(tables.info.names),
        clusters=_as_text(tables.info.clusters),
    )


def _false_alarm_rate(experiment: _Experiment, sizes: Tensor) -> float | None:
    """Return the share of the examples with nothing to find whose prediction set is not empty."""
    if experiment.predictor.safest_sets == "smallest":
        # Such a task does not search for anything, so a set that is not empty raises no alarm.
        return None
    # A NaN size is unknown, or belongs to an example that was used for fitting.
    sizes_without_loss = sizes[~experiment.arrangement.has_loss & ~sizes.isnan()]
    if not len(sizes_without_loss):
        return None
    return (sizes_without_loss > 0).double().mean().item()


def _as_text(ids: list[Any] | None) -> list[str] | None:
    return None if ids is None else [str(value) for value in ids]
