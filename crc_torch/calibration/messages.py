"""The sentences that explain a result of the paper's rule. Nothing here chooses a λ."""

import math
from collections.abc import Callable, Sequence

from .risk import ROUNDING
from .solver import RiskTarget, Solution

# Says what an α that is out of reach would need. Its argument is the largest share of the total
# weight that the test point could have, which is 1 / (n + 1) without weights.
Remedy = Callable[[float], str]

_MOST_LISTED = 20


def out_of_reach(
    solution: Solution, target: RiskTarget, test_weight: float, remedy: Remedy | None
) -> str:
    """Explain why no λ qualifies."""
    if solution.floor >= target.alpha:
        cause = f"even the {target.safest} sets have a risk of {solution.floor:.6f}"
    else:
        # At λ_max the rule is (1 − s) · floor + s · B ≤ α, where s is the test point's share of
        # the weight. Without weights, s is 1 / (n + 1).
        largest_test_share = (target.alpha - solution.floor) / (target.bound - solution.floor)
        needed = math.ceil((1 - 1e-12) / largest_test_share) - 1
        cause = needs_examples(needed, target) if remedy is None else remedy(largest_test_share)
    lowest = solution.lowest_alpha(target.bound, test_weight)
    return (
        f"α = {target.alpha:g} is out of reach with n = {solution.n}: {cause}. "
        f"{lowest_reachable(lowest, target)}"
    )


def needs_examples(n: int, target: RiskTarget) -> str:
    return f"it needs at least n = {n} {target.counted}"


def lowest_reachable(alpha: float, target: RiskTarget) -> str:
    return f"The lowest α that these {target.counted} can reach is {round_up(alpha)}."


def only_if_feasible(solution: Solution, target: RiskTarget) -> str:
    """Qualify a guarantee for which some loss at the largest λ is above α."""
    return (
        f"Even the {target.safest} sets have a risk of {solution.floor:.4g}, so this holds only "
        "where calibration is all but sure to be feasible."
    )


def only_the_safest_sets(target: RiskTarget) -> str:
    """Explain a λ̂ of λ_max, whose sets hold everything or nothing."""
    if target.safest == "smallest":
        return (
            "The sets are empty: too many of the entries that cause a loss tie at the most "
            "confident score, or lie beyond the grid."
        )
    return (
        "The sets hold everything: too many true scores tie at the very bottom, or lie below the "
        "grid. A transform that breaks ties, such as smoothing for masks, can make them far "
        "smaller. Choose it without looking at the calibration data."
    )


def near_floor(
    solution: Solution, target: RiskTarget, test_weight: float, effective_n: float
) -> str:
    """Warn that another calibration set might not have reached α."""
    error = solution.floor_error(effective_n)
    lowest = solution.lowest_alpha(target.bound, test_weight)
    return (
        f"α = {target.alpha:g} is within three standard errors ({error:.2g} each) of the lowest "
        f"reachable α, {round_up(lowest)}. Another calibration set could be infeasible, and the "
        f"risk of a feasible one can exceed α. Raise α or add {target.counted}."
    )


def parts_failed(kind: str, failed: Sequence[object], n_parts: int, reason: str | None) -> str:
    """List the classes, groups or risks that ``failed``, with the ``reason`` of the first."""
    listed = ", ".join(map(str, failed[:_MOST_LISTED]))
    if len(failed) > _MOST_LISTED:
        listed += ", …"
    return (
        f"{len(failed)} of {n_parts} parts failed ({kind} {listed}). "
        f"For {kind} {failed[0]}, {reason}"
    )


def round_up(alpha: float) -> str:
    """Print a lowest α with six decimals, rounded so that the printed value is reachable too."""
    millionths = math.ceil(alpha * 1e6 * (1 - ROUNDING / 2))
    return f"{millionths / 1e6:.6f}".rstrip("0").rstrip(".")
