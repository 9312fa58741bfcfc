"""The risk of k examples taken together (Section 4.5, Proposition 7)."""

import math
from dataclasses import replace
from itertools import count

from ..calibration.checks import (
    check_table,
)
from ..calibration.result import Calibration, announce
from ..calibration.rule import (
    Goal,
    Totals,
    conformal,
)
from ..tensors import Array


def calibrate_u_risk(
    losses: Array, lambdas: Array, *, alpha: float, n: int, k: int, bound: float = 1.0
) -> Calibration:
    """Control the expected loss of k new examples taken together, such as a ranked pair.

    Args:
        losses: (C(n, k), m): one row for each k-subset of the calibration examples.
        lambdas: (m,), ascending and fixed before the data is seen.
        alpha: The risk to promise.
        n: The number of calibration examples.
        k: How many examples one loss takes.
        bound: B, the largest loss that any example can have.

    >>> crc.calibrate_u_risk([[1, 0]] * 190, [0, 1], alpha=0.3, n=20, k=2).lambda_hat
    1.0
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
