"""The promise, the verdict and the cost of trials, in plain words."""

import math

from ..calibration.solver import RiskTarget
from .outcome import Trials


def summarize(trials: Trials) -> list[tuple[str, str]]:
    """Headings, each with its paragraph."""
    found = [
        ("The promise.", _promise(trials)),
        ("Do the trials bear it out?", _verdict(trials)),
        ("The cost.", _cost(trials)),
    ]
    return found + [("What the average hides.", text) for text in [_hidden(trials)] if text]


def has_sizes(trials: Trials) -> bool:
    return not math.isnan(trials.set_size_mean)


def _promise(trials: Trials) -> str:
    predictor, terms = trials.predictor, trials.predictor.guarantee.terms()
    goal = RiskTarget(
        trials.alpha,
        predictor.bound,
        predictor.guarantee.loss_name or predictor.loss_name,
        trials.cluster,
    )
    subject = (
        f"For a new {trials.cluster} like these" if trials.cluster else "On new examples like these"
    )
    subject += predictor.guarantee.condition + ", in each group on its own" * trials.per_group
    text = f"{subject}, {goal.claim} "
    text += f"in at least {terms['beta'] * 100:g}% of cases" if "beta" in terms else "on average"
    if "delta" in terms:
        text += f", for at least {(1 - terms['delta']) * 100:g}% of calibration sets"
    one = f"one {trials.cluster or 'example'}" + ", one group" * (not trials.per_group)
    text += f". Nothing is promised for {one} or one test set."
    if trials.floor > 0 and predictor.guarantee.monotone:
        text += (
            f" Even the largest sets have a risk of {trials.floor:.4f}, and the promise needs α to "
            "lie well above that."
        )
    return text


def _verdict(trials: Trials) -> str:
    count, alpha, terms = len(trials.risks), trials.alpha, trials.predictor.guarantee.terms()
    text = "Yes."
    if not trials.reachable:
        text = "No: α is out of reach."
    elif not trials.kept:
        text = "No: the promise was not kept."
    elif not trials.useful:
        held = (
            "nothing"
            if trials.set_size_mean < 0.5 * (trials.largest_size or 0)
            else "nearly everything"
        )
        text = f"No: the promise is kept only by sets that hold {held}, and are of no use."
        if trials.useless_groups:
            names = ", ".join(trials.useless_groups[:10])
            text = f"No: in the groups {names}, the sets are of no use."
    rows = "clusters" if trials.cluster else "examples"
    text += (
        f" Over {count:,} random splits ({trials.n_calibration:,} {rows} to calibrate, "
        f"{trials.n_test:,} to test) the mean risk was {trials.risk_mean:.4f}, give or take "
        f"{trials.standard_error:.4f}. Single test sets varied with a standard deviation of "
        f"{trials.risk_std:.4f}, and {(trials.risks > alpha).double().mean():.0%} came out above "
        f"{alpha:g}."
    )
    if trials.judged is not None:
        worst = trials.judged.nanmean(0).nan_to_num().max().item()
        where = " in the worst group" * trials.per_group
        if "beta" in terms:
            text += f" The loss was at most α for {1 - worst:.1%} of the test {rows}{where}."
        elif "delta" in terms:
            text += (
                f" The risk on all the data was above α after {worst:.1%} of the calibrations"
                f"{where}, and {trials.level * 100:g}% are allowed."
            )
        elif trials.per_group:
            text += f" The mean risk{where} was {worst:.4f}."
    if infeasible := int((~trials.feasible).sum()):
        whom = " for some group" * trials.per_group
        text += f" In {infeasible:,} splits α was out of reach{whom}: raise it, or add {rows}."
    if trials.n_fitted:
        text += f" {trials.n_fitted:,} other {rows} went to fitting the transform."
    if trials.n_skipped:
        text += f" {trials.n_skipped:,} examples had nothing to find and were left out."
    return text


def _cost(trials: Trials) -> str:
    if not has_sizes(trials):
        return "It is unknown, since the predictor has no size= to measure its sets."
    words, size = trials.predictor.size_in_words, trials.set_size_mean
    text = "Where there is something to find, the" if trials.n_skipped else "The"
    text += f" mean set is {words(size)}"
    if trials.true_size:
        text += f", or {size / trials.true_size:.3g} times the truth ({words(trials.true_size)})"
    text += "."
    if trials.baseline is not None:
        usage, plain = trials.baseline
        text += (
            f" Without calibration, {usage} gives {words(plain.set_size)} and a risk of "
            f"{plain.risk:.4f}."
        )
    if trials.largest_size and not trials.useless_groups:
        ruled_out = max(0.0, 1 - size / trials.largest_size)
        use = "of no use" if not trials.useful else "of use" if ruled_out > 0.5 else "large"
        text += f" The calibrated sets are {use}: they rule out {ruled_out:.0%} of everything."
    if trials.false_alarms is not None:
        text += (
            f" Of the examples with nothing to find, {trials.false_alarms:.0%} get a false alarm."
        )
    if (
        trials.feasible & (trials.thresholds == trials.predictor.scale.bottom)
    ).double().mean() > 0.5:
        text += (
            " The sets hold everything because many true scores tie at the very bottom, or lie "
            "below the grid. A transform that breaks ties can make them far smaller."
        )
    return " ".join(filter(None, (text, trials.predictor.advice(size))))


def _hidden(trials: Trials) -> str:
    found = []
    if trials.group_risks and not trials.per_group:
        name, (risk, _) = max(trials.group_risks.items(), key=lambda item: item[1])
        found.append(f"The worst group, {name}, has a risk of {risk:.3f}.")
    risks = [group.risk for group in trials.left_out.values() if group.feasible]
    if len(risks) < len(trials.left_out):
        found.append(
            f"For {len(trials.left_out) - len(risks)} of the {len(trials.left_out)} groups, the "
            "data outside the group is too little to calibrate on."
        )
    if risks:
        found.append(
            f"A group that took no part in calibrating has a risk of {sum(risks) / len(risks):.3f} "
            f"on average, and of up to {max(risks):.3f}."
        )
        if trials.cluster is None:
            found.append(
                "The splits mix each group's examples: if the groups are patients or videos, give "
                "them as clusters."
            )
    if trials.classes:
        k, worst = max(trials.classes.items(), key=lambda item: item[1].risk)
        found.append(f"Of class {k}, the worst, {worst.risk:.1%} is missed on average.")
    return " ".join(found)
