"""Guarantees in expectation, for a table of losses over a grid of λ.

Throughout, ``losses`` is (n, m) with one row for each example unless said otherwise, ``lambdas``
is (m,) and ascending, and no loss exceeds ``bound``. Tensors and arrays both work.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Any, Literal

from ..tensors import as_tensor, wide
from .checks import (
    Faults,
    as_table,
    check_choice,
    check_lambdas,
    check_number,
    check_table,
    check_values,
    check_weights,
    is_sound,
)
from .guarantees import Quantile, worst_case
from .result import Calibration, announce
from .rule import Goal, RunningTotals, Totals, combine, conformal, envelope
from .shift import effective_n, weights_needed


def calibrate(
    losses: Any,
    lambdas: Any,
    *,
    alpha: float,
    bound: float = 1.0,
    monotonize: Literal["losses", "risk"] | None = None,
) -> Calibration:
    """The smallest λ with (Σ Lᵢ(λ) + B) / (n + 1) ≤ α, which gives E[L(λ̂)] ≤ α (Theorem 1).

    Rows must not rise with λ, unless ``monotonize`` takes the upper envelope of each row
    (``"losses"``, Corollary 1) or of their mean (``"risk"``, valid only asymptotically).

    >>> calibrate([[1, 0, 0]] * 8 + [[1, 1, 0]], [0.0, 0.5, 1.0], alpha=0.2).lambda_hat
    0.5
    """
    check_choice("monotonize", monotonize, (None, "losses", "risk"))
    goal = Goal(alpha, bound)
    table, grid = check_table(losses, lambdas, goal.bound, monotone=monotonize is None)
    if monotonize == "losses":
        table = envelope(table)
    result = conformal(Totals.of(table), grid, goal)
    if monotonize == "risk":
        caveat = "Only asymptotic, with no promise at any finite n. As n grows: "
        result = replace(result, rule="monotonized-risk", guarantee=caveat + result.guarantee)
    return announce(result)


class Calibrator:
    """:func:`calibrate` batch by batch, in O(m) memory.

    >>> stream = Calibrator([0.0, 0.5, 1.0])
    >>> stream.update([[1, 0, 0]] * 8)
    >>> stream.update([[1, 1, 0]])
    >>> stream.compute(alpha=0.2).lambda_hat
    0.5
    """

    def __init__(self, lambdas: Any, *, bound: float = 1.0) -> None:
        self._lambdas = check_lambdas(lambdas)
        self._bound = check_number("bound", bound, math.inf)
        self.reset()

    def reset(self) -> None:
        """Forget every batch."""
        self._running: RunningTotals | None = None
        self._faults = Faults()
        self._n = 0

    def update(self, losses: Any) -> None:
        """Add rows. Bad values raise here on the CPU, and at ``compute`` on other devices."""
        table = as_table(losses, len(self._lambdas))
        if not len(table):
            return
        if table.device.type == "cpu":
            check_values(table, self._lambdas, self._bound, first_row=self._n)
        else:
            message = "A loss is NaN, above bound or rises with λ. On the CPU, update names it."
            self._faults.add({message: ~is_sound(table, self._bound, monotone=True)})
        batch = RunningTotals(wide(table)[:, None])
        if self._running is None:
            self._running = batch
        else:
            self._running.add(batch)
        self._n += len(table)

    def compute(self, *, alpha: float) -> Calibration:
        """λ̂ for the rows so far. They are kept, so another α costs nothing."""
        goal = Goal(alpha, self._bound)
        if self._running is None:
            raise ValueError("There are no examples: call update first.")
        self._faults.raise_any()
        return announce(conformal(self._running.totals()[0], self._lambdas, goal))


def calibrate_quantile(
    losses: Any, lambdas: Any, *, alpha: float, beta: float, bound: float = 1.0
) -> Calibration:
    """Control the β-quantile: P(L(λ̂) ≤ α) ≥ β, by the plain rule on 1{L > α} at level 1 − β."""
    goal = Goal(alpha, bound)
    return announce(Quantile(beta=beta).solve(*check_table(losses, lambdas, goal.bound), goal))


def calibrate_multiple(
    losses: Any, lambdas: Any, *, alphas: Sequence[float], bounds: Sequence[float] | None = None
) -> Calibration:
    """Control several risks at once, by the largest of their own λ̂.

    ``losses`` is (n, risks, m). Each risk has its own α and B (1 by default), and its own entry
    in the result's ``parts``.
    """
    grid = check_lambdas(lambdas)
    table = as_table(losses, len(grid), ("n", "risks"))
    risks = table.shape[1]
    bounds = [1.0] * risks if bounds is None else bounds
    for name, values in (("alphas", alphas), ("bounds", bounds)):
        if not risks or as_tensor(values, name).shape != (risks,):
            raise ValueError(f"{name} needs one value for each of the {risks} risks; got {values}.")
    parts = []
    for risk, (alpha, bound) in enumerate(zip(alphas, bounds, strict=True)):
        try:
            goal = Goal(alpha, bound, f"loss {risk}")
            rows, _ = check_table(table[:, risk], grid, goal.bound)
        except ValueError as error:
            raise ValueError(f"In risk {risk}: {error}") from None
        parts.append(conformal(Totals.of(rows), grid, goal))
    guarantee = "All of these hold at once. " + " ".join(part.guarantee for part in parts)
    return announce(replace(combine(parts, "risk", guarantee), rule="multiple"))


def calibrate_adversarial(
    losses: Any, lambdas: Any, *, alpha: float, bound: float = 1.0
) -> Calibration:
    """Control E[max over perturbations of L], with ``losses`` of shape (n, perturbations, m)."""
    goal = Goal(alpha, bound)
    table, grid = check_table(losses, lambdas, goal.bound, axes=("n", "perturbations"))
    return announce(worst_case(table.amax(1), grid, goal))


def calibrate_weighted(
    losses: Any, lambdas: Any, *, alpha: float, weights: Any, max_weight: float, bound: float = 1.0
) -> Calibration:
    """The smallest λ with (Σ wᵢ Lᵢ(λ) + W·B) / (Σ wᵢ + W) ≤ α, where W is ``max_weight``.

    ``weights`` (n,) is a density ratio known up to a constant, or weights fixed beforehand for
    drifting data. W bounds the weight of any example, on the same scale.
    """
    goal = Goal(alpha, bound)
    table, grid = check_table(losses, lambdas, goal.bound)
    limit = check_number("max_weight", max_weight, math.inf)
    given = as_tensor(weights, "weights")
    values = check_weights(given, len(table)).to(table.device)
    if (given > limit).any():
        i = int(values.argmax())
        raise ValueError(f"weights[{i}] is {values[i]:g}, above max_weight={limit:g}.")
    guarantee = (
        goal.promise("new examples from the distribution that the weights describe")
        + " For weights fixed beforehand on drifting data, add the term of drift_bounds."
    )
    totals = Totals.of(table, values / limit)
    result = conformal(totals, grid, goal, guarantee=guarantee, remedy=weights_needed(totals, 1))
    return announce(replace(result, rule="weighted", details={"effective_n": effective_n(values)}))


def calibrate_u_risk(
    losses: Any, lambdas: Any, *, alpha: float, n: int, k: int, bound: float = 1.0
) -> Calibration:
    """Control the expected loss of k new examples taken together, such as a ranked pair.

    ``losses`` is (C(n, k), m): one row for each k-subset of the n calibration examples.
    """
    goal = Goal(alpha, bound)
    if not (n == int(n) and k == int(k) and 1 <= k <= n):
        raise ValueError(f"n and k must be whole numbers with 1 ≤ k ≤ n; got n={n}, k={k}.")
    n, k = int(n), int(k)
    table, grid = check_table(losses, lambdas, goal.bound)
    if len(table) != math.comb(n, k):
        raise ValueError(
            f"losses has {len(table)} rows, but needs one for each {k}-subset of {n} examples: "
            f"C({n}, {k}) = {math.comb(n, k)}."
        )

    def unseen(size: int) -> float:
        # A share, divided as Python integers: the counts themselves can overflow a float.
        subsets = math.comb(size + k, k)
        return (subsets - math.comb(size, k)) / subsets

    def remedy(share: float) -> str:
        low, high = n, next(n * 2**i for i in count(1) if unseen(n * 2**i) <= share)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if unseen(middle) <= share * (1 + 1e-12) else (middle, high)
        return f"it needs at least n = {high} examples"

    # Rows that weigh less than a float can hold change nothing.
    weights = table.new_full((len(table),), max(1 / math.comb(n + k, k), 1e-300))
    result = conformal(
        replace(Totals.of(table, weights), n=n),
        grid,
        goal,
        unseen=unseen(n),
        guarantee=goal.promise(f"groups of {k} new examples like the calibration ones"),
        remedy=remedy,
    )
    return announce(replace(result, rule="u-risk", details={"k": k}))
