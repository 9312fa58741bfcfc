"""The risk of k examples taken together (Section 4.5, Proposition 7).

Of the C(n + k, k) subsets of the calibration and test examples, the C(n, k) that hold only
calibration examples have a known loss. The rule assumes the loss B for all others. That is the
weighted rule, with the share of those others as the test point's weight.
"""

import math
from functools import partial

from ..calibration import messages
from ..calibration.assembly import conformal_calibration
from ..calibration.checks import check_table
from ..calibration.grid import Candidates
from ..calibration.result import Calibration, warn_if_weak
from ..calibration.solver import RiskTarget, conformal_risk_control
from ..calibration.tables import LossTable
from ..tensors import Array


def calibrate_u_risk(
    losses: Array, lambdas: Array, *, alpha: float, n: int, k: int, bound: float = 1.0
) -> Calibration:
    """Control the expected loss of k new examples taken together, such as a ranked pair.

    Args:
        losses: (C(n, k), m), one row for each k-subset of the calibration examples.
        lambdas: (m,), ascending and fixed before the data is seen.
        alpha: The risk to guarantee.
        n: The number of calibration examples.
        k: How many examples one loss takes.
        bound: B, the largest loss that any example can have.

    >>> crc.calibrate_u_risk([[1, 0]] * 190, [0, 1], alpha=0.3, n=20, k=2).lambda_hat
    1.0
    """
    target = RiskTarget(alpha, bound)
    if not (n == int(n) and k == int(k) and 1 <= k <= n):
        raise ValueError(f"n and k must be whole numbers with 1 ≤ k ≤ n; got n={n}, k={k}.")
    n = int(n)
    k = int(k)
    table, grid = check_table(losses, lambdas, target.bound)
    if len(table) != math.comb(n, k):
        raise ValueError(
            f"losses has {len(table)} rows, but needs one for each {k}-subset of {n} examples: "
            f"C({n}, {k}) = {math.comb(n, k)}."
        )

    # Each subset weighs 1 / C(n + k, k). The lower limit keeps that from underflowing to 0.
    row_weight = max(1 / math.comb(n + k, k), 1e-300)
    sums = LossTable.of(table, table.new_full((len(table),), row_weight)).sums()
    test_weight = _unknown_share(n, k)
    (solution,) = conformal_risk_control(sums, target, test_weight)
    result = conformal_calibration(
        solution._replace(n=n),
        Candidates.of_lambdas(grid),
        target,
        guarantee=target.promise(f"groups of {k} new examples like the calibration ones"),
        test_weight=test_weight,
        remedy=partial(_examples_needed, n, k, target),
        rule="u-risk",
        details={"k": k},
    )
    return warn_if_weak(result)


def _unknown_share(n: int, k: int) -> float:
    """Return the share of the k-subsets of n + k examples that hold a test example."""
    # Python divides these integers exactly, even where they would overflow a float.
    subsets = math.comb(n + k, k)
    return (subsets - math.comb(n, k)) / subsets


def _examples_needed(n: int, k: int, target: RiskTarget, share: float) -> str:
    """Name the smallest number of examples above n whose unknown share is at most ``share``."""
    too_few = n
    enough = 2 * n
    while _unknown_share(enough, k) > share:
        enough *= 2
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if _unknown_share(middle, k) <= share * (1 + 1e-12):
            enough = middle
        else:
            too_few = middle
    return messages.needs_examples(enough, target)
