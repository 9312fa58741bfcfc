"""The one inequality behind most rules: (Σ wᵢ Lᵢ(λ) + u·B) / (Σ wᵢ + u) ≤ α.

With all weights and u equal to 1, it is the paper's λ̂ (Section 1.1, Theorem 1).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .checks import ROUNDING, check_number
from .result import Calibration

ON_AVERAGE = (
    "The average also runs over calibration sets, so one test set may come out above {alpha:g}."
)


@dataclass(frozen=True)
class Goal:
    """Keep ``loss``, which never exceeds ``bound``, at or below ``alpha``.

    ``cluster`` is the word for a row that holds several examples, such as "patient".
    """

    alpha: float
    bound: float = 1.0
    loss: str = "the loss"
    cluster: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bound", check_number("bound", self.bound, math.inf))
        object.__setattr__(self, "alpha", check_number("alpha", self.alpha, self.bound))

    def budget(self, weight: float, unseen: float = 1.0) -> float:
        """The largest Σ wᵢ Lᵢ that meets the inequality."""
        return self.alpha * (weight + unseen) * (1 + ROUNDING) - unseen * self.bound

    @property
    def claim(self) -> str:
        """That one row's loss is at most α, in words."""
        loss = self.loss
        if self.cluster is not None:
            loss = f"{loss.rstrip(',')}, averaged over that {self.cluster}'s examples,"
        return f"{loss} is at most {self.alpha:g}"

    def promise(self, examples: str | None = None) -> str:
        """The guarantee in expectation, in words."""
        subject = f"On {examples or 'new examples like the calibration ones'}"
        if self.cluster is not None:
            subject = f"For a new {self.cluster} like the calibration ones"
            subject += f", on {examples}" if examples else ""
        return f"{subject}, {self.claim} on average. {ON_AVERAGE.format(alpha=self.alpha)}"


@dataclass(frozen=True)
class Totals:
    """All that the inequality needs of a loss table, in O(m) numbers that add over batches."""

    sums: np.ndarray  # float64 (m,): Σ wᵢ Lᵢ(λ)
    n: int
    weight: float  # Σ wᵢ
    last_squares: float  # Σ wᵢ Lᵢ(λ_max)²
    last_max: float

    @staticmethod
    def of(table: Tensor, weights: Tensor | None = None) -> "Totals":
        weighted = table if weights is None else table * weights[:, None]
        last, n = table[:, -1].numpy(force=True), len(table)
        squares = last * last if weights is None else weights.numpy(force=True) * last * last
        return Totals(
            weighted.sum(0).numpy(force=True),
            n,
            n if weights is None else weights.sum().item(),
            float(squares.sum()),
            float(last.max()) if n else 0.0,
        )

    @staticmethod
    def of_runs(table: np.ndarray, sizes: np.ndarray) -> list["Totals"]:
        """Of consecutive runs of rows, which have these ``sizes``."""
        starts, columns = (sizes.cumsum() - sizes)[sizes > 0], np.ascontiguousarray(table.T)
        found = np.zeros((len(columns) + 2, len(sizes)))
        # Along the contiguous axis NumPy adds in pairs, so long runs do not drift.
        found[:-1, sizes > 0] = np.add.reduceat(np.vstack([columns, columns[-1] ** 2]), starts, 1)
        found[-1, sizes > 0] = np.maximum.reduceat(columns[-1], starts)
        each = zip(found[:-2].T, sizes.tolist(), *found[-2:].tolist(), strict=True)
        return [Totals(sums, n, n, squares, top) for sums, n, squares, top in each]

    def plus(self, other: "Totals") -> "Totals":
        return Totals(
            self.sums + other.sums,
            self.n + other.n,
            self.weight + other.weight,
            self.last_squares + other.last_squares,
            max(self.last_max, other.last_max),
        )

    def risk(self, index: int) -> float:
        return self.sums[index].item() / self.weight if self.weight else 0.0


def envelope(values: Tensor) -> Tensor:
    """sup over λ′ ≥ λ along the last axis: the least non-increasing function above ``values``."""
    return values.flip(-1).cummax(-1).values.flip(-1)


def first_within(sums: np.ndarray, budget: float) -> int:
    """The first index from which ``sums`` stays within ``budget``; ``len(sums)`` if none."""
    (above,) = (~(sums <= budget)).nonzero()
    return int(above[-1]) + 1 if len(above) else 0


def examples_needed(share: float) -> str:
    """Plain calibration leaves the share 1 / (n + 1) unseen."""
    return f"it needs at least n = {math.ceil((1 - 1e-12) / share) - 1} examples"


def conformal(
    totals: Totals,
    lambdas: np.ndarray,
    goal: Goal,
    *,
    unseen: float = 1.0,
    guarantee: str | None = None,
    remedy: Callable[[float], str] = examples_needed,
    effective_n: float | None = None,
) -> Calibration:
    """The smallest λ that meets the inequality, with ``unseen`` as u.

    ``remedy`` words what an infeasible α needs, given the largest u / (Σ wᵢ + u) that it allows.
    ``effective_n`` is how many examples of equal weight these are worth.
    """
    alpha, bound, floor = goal.alpha, goal.bound, totals.risk(-1)
    index = first_within(totals.sums, goal.budget(totals.weight, unseen))
    feasible = index < len(lambdas)
    index = min(index, len(lambdas) - 1)
    lowest = (floor * totals.weight + unseen * bound) / (totals.weight + unseen)
    guarantee = guarantee or goal.promise()
    reason = caution = None

    if not feasible:
        cause = (
            remedy((alpha - floor) / (bound - floor))
            if floor < alpha
            else f"even the largest sets have a risk of {floor:.6f}"
        )
        reason = (
            f"α = {alpha:g} is out of reach with n = {totals.n}: {cause}. "
            f"The lowest α that these examples can reach is {round_up(lowest)}."
        )
    elif totals.last_max > alpha:
        # Theorem 1 assumes L(λ_max) ≤ α. Without that, only E[L · 1{feasible}] ≤ α holds.
        guarantee += (
            f" Even the largest sets have a risk of {floor:.4g}, so this holds only where "
            "calibration is all but sure to be feasible."
        )
        variance = max(totals.last_squares / totals.weight - floor**2, 0)
        error = math.sqrt(variance / (effective_n or totals.n))
        if alpha - lowest < 3 * error:
            caution = (
                f"α = {alpha:g} is within three standard errors ({error:.2g} each) of the lowest "
                f"reachable α, {round_up(lowest)}. Another calibration set could be infeasible, "
                "and the risk of a feasible one can exceed α. Raise α or add examples."
            )

    return Calibration(
        lambda_hat=float(lambdas[index]),
        alpha=alpha,
        n=totals.n,
        bound=bound,
        empirical_risk=totals.risk(index),
        floor=floor,
        feasible=feasible,
        reason=reason,
        guarantee=guarantee,
        caution=caution,
    )


def round_up(level: float) -> str:
    """Six decimals of a lowest α, rounded so that the printed value is itself reachable."""
    return f"{math.ceil(level * 1e6 * (1 - ROUNDING / 2)) / 1e6:.6f}".rstrip("0").rstrip(".")


def combine(
    parts: Sequence[Calibration], kind: str, guarantee: str, names: Sequence[object] = ()
) -> Calibration:
    """One result for several classes, groups or risks, with the figures of the most cautious."""
    failed = [i for i, part in enumerate(parts) if not part.feasible]
    names, reason = names or range(len(parts)), None
    if failed:
        listed = ", ".join(str(names[i]) for i in failed[:20]) + ", …" * (len(failed) > 20)
        reason = (
            f"{len(failed)} of {len(parts)} parts failed ({kind} {listed}). "
            f"For {kind} {names[failed[0]]}, {parts[failed[0]].reason}"
        )
    cautious = max(parts, key=lambda p: math.inf if p.lambda_hat is None else p.lambda_hat)
    return replace(
        cautious,
        parts=tuple(parts),
        feasible=not failed,
        reason=reason,
        guarantee=guarantee,
        caution=next(
            (f"For {kind} {names[i]}, {p.caution}" for i, p in enumerate(parts) if p.caution), None
        ),
    )


class RunningTotals:
    """:class:`Totals` for each of several classes, added up on the device with no host sync."""

    def __init__(self, table: Tensor) -> None:
        """``table``: float64 (n, classes, m), NaN where an example has no loss."""
        counted = ~table[..., -1:].isnan()
        last = table[..., -1:].nan_to_num(0.0)
        # One row for each class: the m sums, Σ L(λ_max)² and n.
        self._sums = torch.cat([table.nansum(0), last.square().sum(0), counted.sum(0)], dim=-1)
        self._lost = torch.zeros_like(self._sums)
        self._last_max = last.amax((0, 2))

    def add(self, other: "RunningTotals") -> None:
        # Knuth's two-sum keeps what each addition rounds away, so that many batches cannot drift.
        self.move(other._sums.device)
        a, b = self._sums, other._sums
        self._sums = a + b
        part = self._sums - a
        self._lost = self._lost + other._lost + (a - (self._sums - part)) + (b - part)
        self._last_max = torch.maximum(self._last_max, other._last_max)

    def move(self, device: torch.device | str) -> None:
        self._sums, self._lost, self._last_max = (
            x.to(device) for x in (self._sums, self._lost, self._last_max)
        )

    def totals(self) -> list[Totals]:
        rows = zip((self._sums + self._lost).cpu().numpy(), self._last_max.tolist(), strict=True)
        return [Totals(r[:-2].copy(), int(r[-1]), int(r[-1]), r[-2].item(), top) for r, top in rows]
