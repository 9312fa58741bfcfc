"""The paper's check: calibrate and test on many random splits of one data set."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..calibration.risk import exceeds
from ..calibration.solver import RiskTarget
from ..calibration.strata import Ids, SampleInfo
from ..errors import warn
from ..guarantees.bounds import risk_bounds
from ..predictors.base import Predictor
from ..predictors.data import cluster_word
from ..predictors.fitting import needs_fit
from ..predictors.measuring import class_risks, class_sums
from ..tensors import Array, as_tensor, to_float64
from .arrangement import Arrangement
from .outcome import Example, Trials, of_use
from .splits import Splits, memberships
from .tables import KNOTS, Tables

# A rule that must be solved split by split draws its curve over α from this many.
_CURVE_SPLITS = 20


def run_trials(
    predictor: Predictor,
    loader: Iterable[Any],
    *,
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
        predictor: Any with one threshold. It need not be calibrated.
        loader: Labelled batches.
        trials: How many splits.
        seed: Of the splits.
        n_calibration: A number of examples or clusters, or below 1 their share. A learned
            transform takes a third of them, once.
        clusters: Each example's id, in the loader's order. Whole clusters are then split. By
            default, those of the predictor's cluster field.
        groups: Each example's group. The results are broken down by it, and each is left out in
            turn, under one threshold for all.
        per_group: Calibrate each group on its own, as a predictor with a group field does.
        images: What to draw some examples over, by their place: an image, or a text's words.
            For masks, the inputs by default.

    >>> data = [(torch.arange(100.0), torch.ones(100))]  # one logit each, and its label
    >>> round(run_trials(crc.MultilabelPredictor(), data, n_calibration=49).risk_mean, 2)
    0.1
    """
    if predictor.per_class:
        raise ValueError("Trials follow one threshold, and per_class has one for each class.")
    if trials < 2:
        raise ValueError(f"trials must be at least 2; got {trials}.")
    replayable = predictor.model is None
    data = loader if replayable and isinstance(loader, Sequence) else list(predictor.record(loader))
    per_group = per_group or predictor.fields.group is not None
    given = SampleInfo.of(clusters, groups)
    if not per_group and None in (given.groups or ()):
        warn("Some examples have no group, and are shown as one more.")
        given = given._replace(groups=["(none)" if g is None else g for g in given.groups or ()])
    aside = None
    if needs_fit(predictor.transform):
        # The third is set aside once, and the splits are of the rest.
        predictor, aside = predictor.fitted(data, partial(_count, n_calibration), given.clusters)
    tables = Tables.of(predictor, data, given, per_group)
    n_fitted, skipped = 0, int(tables.losses[:, -1].isnan().sum())
    if aside is not None:
        n_fitted = tables.units_in(aside)
        skipped = int((tables.losses[:, -1].isnan() & ~aside).sum())
        tables.losses[aside] = tables.sizes[aside] = torch.nan
    guarantee, alpha = predictor.guarantee, predictor.alpha
    for doubt in tables.doubts:
        warn(doubt)
    units = Arrangement(tables, per_group)
    guarantee.check_rows(units.rows)
    n = units.n_clusters
    size = _count(n_calibration, n + n_fitted) - n_fitted
    if not 0 < size < n:
        rows = "examples" if units.rows.clusters is None else "clusters"
        raise ValueError(
            f"n_calibration must be from 1 to {n + n_fitted - 1}, since {n + n_fitted} {rows} have "
            f"something to find and some must be left to test on; got {n_calibration}."
        )

    pool, bound = units.pool(predictor), predictor.bound
    others = [alpha * k / 10 for k in range(1, 31) if alpha * k / 10 < bound]
    goals = [RiskTarget(level, bound) for level in (alpha, *others)]

    def run(goals: list[RiskTarget], trials: int) -> list[Splits]:
        """One for each group that has a threshold of its own."""
        pools = [(pool.take(at) if per_group else pool, units.cluster[at]) for at in units.parts]
        found = [
            [some.run(goals, member[:, owners]) for some, owners in pools]
            for member in memberships(n, size, trials, seed)
        ]
        return [Splits.join(parts) for parts in zip(*found, strict=True)]

    parts = run(goals if guarantee.additive else goals[:1], trials)
    whole = Splits.pooled(parts)
    curve = whole if guarantee.additive else Splits.pooled(run(goals, min(trials, _CURVE_SPLITS)))
    risks, sizes = whole.means[:2, :, 0]
    columns = whole.columns[:, 0].median().repeat(len(tables.losses))
    for name, part in zip(units.names, parts, strict=False):
        columns[units.in_group[name]] = part.columns[:, 0].median()
    losses, chosen = (t.gather(1, columns[:, None])[:, 0] for t in (tables.losses, tables.sizes))
    thresholds, indices = torch.from_numpy(tables.grid.thresholds), units.counted.nonzero()[:, 0]
    examples, pictures, classes = _look(predictor, data, losses, thresholds[columns], images)

    baseline = predictor.uncalibrated(data)
    if baseline is not None:  # on the same rows as the trials
        risk, usual = (
            units.mean(torch.tensor(x, dtype=torch.float64))
            for x in (baseline[1].losses, baseline[1].sizes)
        )
        baseline = baseline[0], replace(baseline[1], risk=risk, set_size=usual)
    alarms = chosen[~units.counted & ~chosen.isnan()]
    has_truth, is_share = tables.true_sizes is not None, predictor.size_unit.startswith("share")
    judged, level = _judged(predictor, [pool.tables[0][at] for at in units.parts], parts)
    ends_whole = bool(thresholds[-1] == predictor.scale.bottom)
    useless = [
        name
        for name, part, at in zip(units.names, parts, units.parts, strict=False)
        if ends_whole
        and has_truth
        and not of_use(
            part.means[1, :, 0].nanmean().item(),
            pool.tables[2][at, 0].mean().item(),
            pool.tables[1][at, -1].mean().item(),
        )
    ]
    plain = judged is None and predictor.fixed_grid() is None
    return Trials(
        alpha=alpha,
        n_calibration=size,
        n_test=n - size,
        n_skipped=skipped,
        n_fitted=n_fitted,
        seed=seed,
        risks=risks,
        set_sizes=sizes,
        relative_sizes=sizes / whole.means[2, :, 0] if has_truth and is_share else None,
        thresholds=thresholds[whole.columns[:, 0]],
        feasible=whole.feasible[:, 0],
        curve=torch.stack([risks.new_tensor(others), *curve.means[:2, :, 1:].mean(1)], 1),
        losses=losses[indices],
        indices=indices,
        group_risks={name: units.mean_in(name, losses) for name in units.present},
        floor=pool.tables[0][:, -1].mean().item(),
        lower_bound=_lower_bound(pool.tables[0], whole, goals[0], size) if plain else None,
        baseline=baseline,
        examples=examples,
        predictor=predictor.variant(model=None, select=None),
        cluster=None if units.rows.clusters is None else cluster_word(predictor.fields),
        per_group=per_group,
        judged=judged,
        level=level,
        left_out={} if per_group or guarantee.per_example else units.left_out(pool, goals[0]),
        classes={} if classes is None else class_risks(classes),
        false_alarms=(alarms > 0).double().mean().item() if len(alarms) else None,
        true_size=None if tables.true_sizes is None else units.mean(tables.true_sizes),
        largest_size=units.mean(tables.sizes[:, -1]) if ends_whole else None,
        names=None if units.rows.names is None else list(map(str, units.rows.names)),
        clusters=None if units.rows.clusters is None else list(map(str, units.rows.clusters)),
        useless_groups=useless,
        images=pictures,
    )


def _count(n_calibration: float, n: int) -> int:
    return int(n_calibration * n) if 0 < n_calibration < 1 else int(n_calibration)


def _judged(
    predictor: Predictor, losses: list[Tensor], parts: list[Splits]
) -> tuple[Tensor | None, float]:
    """What the guarantee promises of each group's splits, and the level that its mean must keep."""
    terms = predictor.guarantee.terms()
    if "beta" in terms:
        return torch.stack([part.means[3, :, 0] for part in parts], 1), 1 - terms["beta"]
    if "delta" in terms:
        # The promise is about the true risk, for which all the data stands in.
        above = [
            exceeds(table.mean(0)[part.columns[:, 0]], predictor.alpha) & part.feasible[:, 0]
            for table, part in zip(losses, parts, strict=True)
        ]
        return torch.stack(above, 1).double(), terms["delta"]
    if len(parts) == 1 and not predictor.guarantee.per_example:
        return None, predictor.alpha
    # Under weights the promise is E[w · L] ≤ α · E[w], and the weights have a mean of 1.
    return torch.stack([p.sums[0, :, 0] / p.tested[:, 0] for p in parts], 1), predictor.alpha


def _lower_bound(
    losses: Tensor, splits: Splits, goal: RiskTarget, n_calibration: int
) -> float | None:
    """Theorem 2, which rests on the risk never jumping by more than one example's loss."""
    columns = splits.columns[:, 0]
    if not splits.feasible[:, 0].all() or columns.min() == 0 or losses[:, -1].max() > goal.alpha:
        return None
    jumps = -losses.sum(0).diff()[columns - 1]
    tight = jumps.max() <= goal.bound * (1 + len(losses) / KNOTS)
    return risk_bounds(alpha=goal.alpha, n=n_calibration, bound=goal.bound).lower if tight else None


def _backdrop(values: Any) -> Any:
    """An image as a tensor, or a text's words."""
    is_text = len(values) > 0 and isinstance(values[0], str)
    return values if is_text else as_tensor(values, "An image")


def _look(
    predictor: Predictor,
    data: Iterable[Any],
    losses: Tensor,
    thresholds: Tensor,
    images: Mapping[int, Array] | None,
) -> tuple[list[Example], dict[int, Tensor], Tensor | None]:
    """Some examples with their images, and what is missed of each class, at ``thresholds``.

    They are the two worst, and four more from along the ranking of those that have an image.
    """
    ranking = [
        i
        for i in losses.nan_to_num(-torch.inf).argsort(descending=True, stable=True).tolist()
        if not losses[i].isnan()
    ]
    rest = [i for i in ranking if i in (images or ())] or ranking
    wanted = {*ranking[:2], *(rest[int((len(rest) - 1) * q)] for q in (0.1, 0.3, 0.6, 0.9))}
    found, sums, start = [], [], 0
    pictures = {i: _backdrop(images[i]) for i in wanted if images and i in images}
    for view, *_ in predictor.scored(data):
        end = start + len(view.targets)
        counts = predictor.misses(
            view.scores, view.targets, view.steps, thresholds[start:end, None]
        )
        counted = ~losses[start:end].isnan()
        sums += (
            [] if counts is None else [class_sums(*(to_float64(x).cpu()[counted] for x in counts))]
        )
        for i in (i for i in wanted if start <= i < end):
            sets = predictor.sets(view.scores_of(slice(i - start, i - start + 1)), thresholds[i])
            found.append(Example(i, losses[i].item(), sets, view.targets[i - start]))
            if view.previews is not None:
                pictures.setdefault(i, view.previews[i - start])
        start = end
    found.sort(key=lambda example: (-example.loss, example.index))
    return found, pictures, torch.stack(sums).sum(0) if sums else None
