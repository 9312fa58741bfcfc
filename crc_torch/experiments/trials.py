"""The paper's check: calibrate and test on many random splits of one data set."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..calibration import exact
from ..calibration.grid import Grid
from ..calibration.packed import Packed
from ..calibration.ranks import Ranks
from ..calibration.rule import Goal, envelope
from ..calibration.steps import Steps
from ..predictors.base import Predictor
from ..predictors.evaluation import Evaluation

# Between two thresholds of the trials' grid, the risk changes by at most 1 / KNOTS.
KNOTS = 2000


class Example(NamedTuple):
    """One example at the median threshold: its place in the data, and its set beside the truth."""

    index: int  # type: ignore[assignment]
    loss: float
    prediction: Any
    target: Any


class Splits(NamedTuple):
    """For each split and each α: the chosen column, and the test means of each table there."""

    columns: Tensor  # (trials, alphas)
    feasible: Tensor  # (trials, alphas)
    means: list[Tensor]  # each (trials, alphas)


@dataclass(frozen=True, kw_only=True, eq=False)
class Trials:
    """What happened over all splits. Tensors of shape (trials,) hold one test mean for each.

    Attributes:
        relative_sizes: For binary masks, the set's size over the true mask's.
        curve: (alphas, 3): other values of α, each with its mean risk and set size.
        losses: (examples,) at the median threshold, for the examples at ``indices``.
        floor: The mean loss of the largest sets.
        lower_bound: Theorem 2's bound on the mean risk; ``None`` with ties, a grid or a floor.
        baseline: How the model is used without calibration, and what that gives.
    """

    alpha: float
    n_calibration: int
    n_test: int
    n_skipped: int
    seed: int
    risks: Tensor
    set_sizes: Tensor
    relative_sizes: Tensor | None
    thresholds: Tensor
    feasible: Tensor
    curve: Tensor
    losses: Tensor
    indices: Tensor
    group_risks: dict[str, tuple[float, int]]
    floor: float
    lower_bound: float | None
    baseline: tuple[str, Evaluation] | None
    examples: list[Example] = field(repr=False)
    predictor: Predictor = field(repr=False)

    @property
    def risk_mean(self) -> float:
        return self.risks.mean().item()

    @property
    def risk_std(self) -> float:
        return self.risks.std().item()

    @property
    def set_size_mean(self) -> float:
        return self.set_sizes.mean().item()

    @property
    def standard_error(self) -> float:
        """The Monte Carlo error of ``risk_mean``."""
        return self.risk_std / math.sqrt(len(self.risks))

    @property
    def holds(self) -> bool:
        """Whether the mean risk is at most α, within three standard errors."""
        return self.risk_mean <= self.alpha + 3 * self.standard_error

    def __str__(self) -> str:
        return (
            f"Mean risk {self.risk_mean:.4f} (sd {self.risk_std:.4f}) at α = {self.alpha:g} over "
            f"{len(self.risks)} splits of {self.n_calibration} / {self.n_test} examples. The "
            "promise is for that mean, so single splits may exceed α."
        )


def run_trials(
    predictor: Predictor,
    loader: Iterable[Any],
    *,
    n_calibration: int,
    trials: int = 1000,
    seed: int = 0,
    groups: Sequence[Any] | None = None,
) -> Trials:
    """Calibrate on ``n_calibration`` random examples and test on the rest, ``trials`` times.

    The model runs once, and its outputs are kept in memory. ``groups`` names each example's group,
    in the loader's order. The predictor itself is left as it was.
    """
    if predictor.per_class or not predictor.guarantee.additive:
        raise ValueError("Trials check the expected loss, with no per_class and no guarantee=.")
    if trials < 2:
        raise ValueError(f"trials must be at least 2; got {trials}.")
    replayable = predictor.model is None and isinstance(loader, Sequence)
    data = loader if replayable else list(predictor.record(loader))
    fixed = predictor.fixed_grid()
    grid = _grid(predictor, data) if fixed is None else fixed
    tables = _tables(predictor, data, grid)
    seen = len(tables[0])
    if groups is not None and len(groups) != seen:
        raise ValueError(f"groups has {len(groups)} entries for {seen} examples.")
    indices = (~tables[0][:, -1].isnan()).nonzero().flatten()
    tables, n = [table[indices] for table in tables], len(indices)
    if not 0 < n_calibration < n:
        raise ValueError(
            f"n_calibration must be from 1 to {n - 1}, since {n} examples have something to find "
            f"and some must be left to test on; got {n_calibration}."
        )

    alpha, bound = predictor.alpha, predictor.bound
    others = [alpha * k / 10 for k in range(1, 31) if alpha * k / 10 < bound]
    goals = [Goal(level, bound) for level in (alpha, *others)]
    columns, feasible, means = split_means(tables, goals, n_calibration, trials, seed)
    median = int(columns[:, 0].median())
    losses = tables[0][:, median]
    thresholds = torch.from_numpy(grid.thresholds)

    # Theorem 2 rests on the risk never jumping by more than one example's loss.
    jumps = -tables[0].sum(0).diff()[(columns[:, 0] - 1).clamp_min(0)]
    tight = feasible[:, 0].all() and columns[:, 0].min() > 0 and tables[0][:, -1].max() <= alpha
    tight = tight and jumps.max() <= bound * (1 + n / KNOTS)

    members: dict[str, list[int]] = {}
    if groups is not None:
        for row, index in enumerate(indices.tolist()):
            members.setdefault(str(groups[index]), []).append(row)
    return Trials(
        alpha=alpha,
        n_calibration=n_calibration,
        n_test=n - n_calibration,
        n_skipped=seen - n,
        seed=seed,
        risks=means[0][:, 0],
        set_sizes=means[1][:, 0],
        relative_sizes=means[2][:, 0] if len(means) > 2 else None,
        thresholds=thresholds[columns[:, 0]],
        feasible=feasible[:, 0],
        curve=torch.stack([losses.new_tensor(others), *(m[:, 1:].mean(0) for m in means[:2])], 1),
        losses=losses,
        indices=indices,
        group_risks={g: (losses[rows].mean().item(), len(rows)) for g, rows in members.items()},
        floor=tables[0][:, -1].mean().item(),
        lower_bound=alpha - 2 * bound / (n_calibration + 1) if tight and fixed is None else None,
        baseline=predictor.uncalibrated(data),
        examples=_examples(predictor, data, indices, losses, thresholds[median]),
        predictor=predictor.variant(model=None, select=None),
    )


def split_means(
    tables: Sequence[Tensor], goals: Sequence[Goal], n_calibration: int, trials: int, seed: int
) -> Splits:
    """Calibrate on the losses ``tables[0]`` (n, m), and average every table over the test rows.

    A split's sums are its 0/1 row of membership times the table, so no table is ever permuted.
    """
    (n, m), generator = tables[0].shape, torch.Generator().manual_seed(seed)
    budgets = torch.tensor([goal.budget(n_calibration) for goal in goals], dtype=torch.float64)
    totals = [table.sum(0) for table in tables]
    # A loss that rises was let through only to be monotonised.
    upper = envelope(tables[0]) if (tables[0].diff() > 0).any() else None
    columns, means = [], []
    for count in map(len, torch.arange(trials).split(max(1, 2**23 // n))):
        chosen = torch.stack([torch.randperm(n, generator=generator) for _ in range(count)])
        member = (chosen < n_calibration).double()
        sums = [member @ table for table in tables]
        controlled = sums[0] if upper is None else member @ upper
        column = torch.searchsorted(-controlled, -budgets.expand(count, -1).contiguous())
        at = column.clamp(max=m - 1)
        columns.append(column)
        means.append([(t[at] - s.gather(1, at)) for t, s in zip(totals, sums, strict=True)])
    column = torch.cat(columns)
    tests = [
        torch.cat(parts).clamp_min(0) / (n - n_calibration) for parts in zip(*means, strict=True)
    ]
    return Splits(column.clamp(max=m - 1), column < m, tests)


def _grid(predictor: Predictor, data: Iterable[Any]) -> Grid:
    """Thresholds where the risk changes, which an even grid misses for an overconfident model."""
    parts, dtype = [], torch.float32
    for (view,) in predictor.scored(data):
        assert isinstance(view.steps, Steps)
        parts.append(view.steps.packed())
        dtype = view.steps.dtype
    return exact.knots(Packed.join(parts), KNOTS, predictor.scale, dtype, Ranks())


def _tables(predictor: Predictor, data: Iterable[Any], grid: Grid) -> list[Tensor]:
    """(n, m) losses and set sizes, and the size over the truth's where the task measures that."""
    parts = []
    for (view,) in predictor.scored(data):
        sizes = predictor.size_steps(view.scores).reached(grid)[:, 0].cpu()
        parts.append([view.steps.table(grid)[:, 0].cpu(), sizes])
        if (true := predictor.true_sizes(view.scores, view.targets)) is not None:
            parts[-1].append(sizes / true.cpu()[:, None])
    if not parts:
        raise ValueError("There are no examples.")
    return [torch.cat(tables) for tables in zip(*parts, strict=True)]


def _examples(
    predictor: Predictor, data: Iterable[Any], indices: Tensor, losses: Tensor, threshold: Tensor
) -> list[Example]:
    """The two worst, and four more spread evenly over the ranking by loss."""
    ranking = losses.argsort(descending=True, stable=True)
    places = sorted({0, 1, *(int((len(ranking) - 1) * q) for q in (0.1, 0.3, 0.6, 0.9))})
    wanted = {int(indices[ranking[p]]): losses[ranking[p]].item() for p in places}
    found, start = [], 0
    for (view,) in predictor.scored(data):
        for row in (i - start for i in wanted if start <= i < start + len(view.targets)):
            sets = predictor.sets(view.scores_of(slice(row, row + 1)), threshold)
            found.append(Example(start + row, wanted[start + row], sets, view.targets[row]))
        start += len(view.targets)
    return sorted(found, key=lambda example: -example.loss)
