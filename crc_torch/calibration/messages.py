"""The sentences that explain a result of the paper's rule. Nothing here chooses a λ."""

import math
import re
from collections.abc import Callable, Sequence

from .risk import ROUNDING
from .solver import RiskTarget, Solution

# Says what an α that is out of reach would need. Its argument is the largest share of the total
# weight that the test point could have, which is 1 / (n + 1) without weights.
Remedy = Callable[[float], str]

NO_GUARANTEE = "Nothing is guaranteed, because the calibration is infeasible."

_MOST_LISTED = 20
_SENTENCE_BREAK = re.compile(r"(?<=\.) ")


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


def only_if_feasible(solution: Solution, target: RiskTarget, *, is_near_floor: bool) -> str:
    """Qualify a guarantee for which some loss at the largest λ is above α."""
    floor = (
        f"Even the {target.safest} sets have a risk of {solution.floor:.4g}, and some of them have "
        "a loss above α."
    )
    if is_near_floor:
        return f"{floor} Since α is close to that risk, the guarantee is in doubt."
    return f"{floor} But α is well above that risk, so in practice the guarantee still holds."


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
    return (
        f"{len(failed)} of the {n_parts} calibrations failed ({kind} {_listed(failed)}). "
        f"For {kind} {failed[0]}, {reason}"
    )


def first_remark(kind: str, remarks: Sequence[tuple[object, str | None]]) -> str | None:
    """Give the first remark about a class or group, and name the others that have one.

    Args:
        remarks: The name of each part, and its remark if it has any.
    """
    present = [(name, remark) for name, remark in remarks if remark]
    if not present:
        return None
    (name, remark), *others = present
    text = f"For {kind} {name}: {remark}"
    if others:
        text += f" See also the result of {kind} {_listed([name for name, _ in others])}."
    return text


def each_on_its_own(kind: str, guarantees: Sequence[tuple[object, str]], *, are_all: bool) -> str:
    """State several guarantees: once what they all say, and then what only some of them say.

    Args:
        kind: The word for one part, such as "group".
        guarantees: The name of each feasible part, and its guarantee.
        are_all: Whether no part is infeasible.
    """
    if not guarantees:
        return NO_GUARANTEE
    names_by_text: dict[str, list[object]] = {}
    for name, text in guarantees:
        names_by_text.setdefault(text, []).append(name)
    sentences_by_text = {text: _SENTENCE_BREAK.split(text) for text in names_by_text}
    first, *others = sentences_by_text.values()
    shared = [sentence for sentence in first if all(sentence in other for other in others)]

    exceptions = []
    for text, names in names_by_text.items():
        own = [sentence for sentence in sentences_by_text[text] if sentence not in shared]
        if own:
            exceptions.append(f"For {kind} {_listed(names)}: {' '.join(own)}")
    if len(exceptions) > _MOST_LISTED:
        exceptions[_MOST_LISTED:] = [f"More such terms are in the result of each {kind}."]
    subject = f"each {kind}" if are_all else f"each feasible {kind}"
    # The first sentence states the guarantee, so it comes first even where it is not shared.
    sentences = [*shared, *exceptions] if first[0] in shared else [*exceptions, *shared]
    text = " ".join([f"For {subject} on its own:", *sentences])
    return text.replace(" on its own: For each ", " and each ", 1)  # classes within groups


def _listed(names: Sequence[object]) -> str:
    listed = ", ".join(map(str, names[:_MOST_LISTED]))
    return listed + ", …" if len(names) > _MOST_LISTED else listed


def round_up(alpha: float) -> str:
    """Print a lowest α with six decimals, rounded so that the printed value is reachable too."""
    millionths = math.ceil(alpha * 1e6 * (1 - ROUNDING / 2))
    return f"{millionths / 1e6:.6f}".rstrip("0").rstrip(".")
