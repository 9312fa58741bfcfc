"""The guarantee, the verdict and the cost of trials, in plain words."""

from collections.abc import Sequence

from ..calibration.messages import only_the_safest_sets
from ..calibration.solver import RiskTarget
from ..guarantees.learn_then_test import describe_nonempty_sets
from .outcome import Trials, counted, has_sizes

_MOST_GROUPS_NAMED = 10


def summarize(trials: Trials, class_names: Sequence[str] | None = None) -> list[tuple[str, str]]:
    """Return headings, each with its paragraph. The second pair is the verdict."""
    sections = [
        ("The guarantee.", _guarantee(trials)),
        ("Do the trials bear it out?", _verdict(trials)),
        ("The cost.", _cost(trials)),
    ]
    breakdown = _groups_and_classes(trials, class_names or trials.class_names)
    if breakdown:
        sections.append(("What the average hides.", breakdown))
    return sections


def _target(trials: Trials) -> RiskTarget:
    predictor = trials.predictor
    return RiskTarget(
        trials.alpha,
        predictor.bound,
        loss=predictor.guarantee.loss_name or predictor.loss_name,
        cluster=trials.cluster,
        safest=predictor.safest_sets,
    )


# What is guaranteed.


def _guarantee(trials: Trials) -> str:
    """State what is guaranteed, and what is not."""
    guarantee = trials.predictor.guarantee
    terms = guarantee.terms()
    target = _target(trials)

    if trials.cluster:
        subject = f"For a new {trials.cluster} like these{guarantee.condition}"
    else:
        subject = f"On new examples like these{guarantee.condition}"
    if trials.per_group:
        subject += ", in each group on its own"

    how_often = "on average"
    if "beta" in terms:  # a quantile guarantee
        how_often = f"in at least {terms['beta'] * 100:.12g}% of cases"
    if "delta" in terms:  # a high-probability guarantee
        how_often += f", with at least {(1 - terms['delta']) * 100:.12g}% confidence"

    not_covered = f"one {trials.cluster or 'example'}"
    if not trials.per_group:
        not_covered += ", one group"

    sentences = [
        f"{subject}, {target.claim} {how_often}.",
        f"Nothing is guaranteed for {not_covered} or one test set.",
    ]
    if guarantee.per_example:
        sentences.append("It is exact for the true weights, and approximate for estimated ones.")
    if "beta" not in terms:
        sentences.append(f"Below, that average is called the risk, and {trials.alpha:g} is α.")
    if trials.floor > 0 and guarantee.monotone and "beta" in terms:
        sentences.append(
            f"Even the {target.safest} sets have losses, and the share of them above α must lie "
            f"well below {1 - terms['beta']:g}."
        )
    elif trials.floor > 0 and guarantee.monotone:
        sentences.append(
            f"Even the {target.safest} sets have a risk of {trials.floor:.4f}, and the guarantee "
            "needs α to lie well above that."
        )
    return " ".join(sentences)


# Whether the trials bear it out.


def _verdict(trials: Trials) -> str:
    """Answer yes or no, and give the evidence."""
    sentences = [_answer(trials), _spread_of_risk(trials)]
    criterion = _criterion_result(trials)
    if criterion is not None:
        sentences.append(criterion)

    n_infeasible = int((~trials.feasible).sum())
    if n_infeasible:
        where = " for some group" if trials.per_group else ""
        sentences.append(
            f"In {n_infeasible:,} splits α was out of reach{where}: raise it, or add "
            f"{counted(trials)}."
        )
    if trials.n_fitted:
        sentences.append(
            f"{trials.n_fitted:,} other {counted(trials)} went to fitting the transform."
        )
    if trials.n_skipped:
        lacked = "nothing to find" if trials.predictor.safest_sets == "largest" else "no loss"
        sentences.append(f"{trials.n_skipped:,} examples had {lacked} and were left out.")
    return " ".join(sentences)


def _answer(trials: Trials) -> str:
    if not trials.reachable:
        return (
            f"No: α is out of reach with {trials.n_calibration:,} {counted(trials)} to calibrate."
        )
    if not trials.kept:
        return "No: the guarantee was not kept."
    if trials.useless_groups:
        names = ", ".join(trials.useless_groups[:_MOST_GROUPS_NAMED])
        return f"No: in the groups {names}, the sets are of no use."
    if trials.useful:
        return "Yes."

    if trials.predictor.safest_sets == "smallest":
        contents = "nearly nothing"
    elif trials.set_size_mean < 0.5 * (trials.largest_size or 0):
        # Useless sets are nearly empty or nearly full, and half the full size tells which.
        contents = "nothing"
    else:
        contents = "nearly everything"
    return f"No: the guarantee is kept only by sets that hold {contents}, and are of no use."


def _spread_of_risk(trials: Trials) -> str:
    share_above = (trials.risks > trials.alpha).double().mean()
    return (
        f"Over {len(trials.risks):,} random splits ({trials.n_calibration:,} {counted(trials)} to "
        f"calibrate, {trials.n_test:,} to test) the mean risk was {trials.risk_mean:.4f}, give or "
        f"take {trials.standard_error:.4f}. Single test sets varied with a standard deviation of "
        f"{trials.risk_std:.4f}, and {share_above:.0%} came out above {trials.alpha:g}."
    )


def _criterion_result(trials: Trials) -> str | None:
    """Report on what the guarantee bounds, where that is not the mean risk over all the data."""
    if trials.judged is None:
        return None
    terms = trials.predictor.guarantee.terms()
    # The mean over the splits in the worst stratum. Trials.judged says what is averaged.
    worst = trials.judged.nanmean(0).nan_to_num().max().item()
    where = " in the worst group" if trials.per_group else ""
    if "beta" in terms:
        return f"The loss was at most α for {1 - worst:.1%} of the test {counted(trials)}{where}."
    if "delta" in terms:
        return (
            "A small test set is noisy, so each split's calibration was also checked on all the "
            f"examples. {worst:.1%} of the calibrations{where} then had a risk above α, and the "
            f"guarantee allows {trials.level * 100:g}%."
        )
    if trials.per_group:
        return f"The mean risk{where} was {worst:.4f}."
    return None


# What it costs.


def _cost(trials: Trials) -> str:
    """Say how large the prediction sets are, beside the truth and the uncalibrated sets."""
    if not has_sizes(trials):
        return "It is unknown, since the predictor has no size= to measure its sets."
    predictor = trials.predictor

    sentences = [_mean_size(trials), "That is the mean over all the splits' thresholds."]
    if trials.left_in_sets is not None:
        sentences.append(f"At the median threshold, {predictor.describe_kept(trials.left_in_sets)}")
    if trials.baseline is not None:
        usage, uncalibrated = trials.baseline
        sentences.append(
            f"Without calibration, {usage} has a risk of {uncalibrated.risk:.4f} "
            f"({predictor.size_in_words(uncalibrated.set_size)} on average)."
        )
    if trials.largest_size and not trials.useless_groups and trials.left_in_sets is None:
        sentences.append(_share_of_everything(trials, trials.set_size_mean / trials.largest_size))
    if trials.false_alarms is not None:
        sentences.append(
            f"Of the examples with nothing to find, {trials.false_alarms:.0%} get a false alarm."
        )
    if predictor.guarantee.searchable and _mostly_chose_the_safest_sets(trials):
        sentences.append(_why_the_safest_sets(trials))
    advice = predictor.advice(trials.set_size_mean)
    if advice:
        sentences.append(advice)
    return " ".join(sentences)


def _mean_size(trials: Trials) -> str:
    predictor = trials.predictor
    if not trials.n_skipped and not trials.true_size:
        return predictor.describe_size(trials.set_size_mean)
    if not trials.n_skipped:
        subject = "The mean set size"
    elif predictor.safest_sets == "largest":
        subject = "Where there is something to find, the mean set size"
    else:
        subject = "Where there is a loss, the mean set size"

    size = predictor.size_in_words(trials.set_size_mean)
    if not trials.true_size or trials.true_size == 1:  # a ratio to 1 would repeat the size
        return f"{subject} is {size}."
    ratio = trials.set_size_mean / trials.true_size
    true_size = predictor.size_in_words(trials.true_size)
    return f"{subject} is {size}, or {ratio:.3g} times the truth ({true_size})."


def _share_of_everything(trials: Trials, share: float) -> str:
    """Say what share the sets rule out or, if the smallest sets are the safest, what they keep.

    Args:
        share: The mean set size over the size of the sets that hold everything.
    """
    if trials.predictor.safest_sets == "smallest":
        merit = min(share, 1.0)
        verb = "keep"
        word_if_poor = "small"
    else:
        merit = max(0.0, 1 - share)
        verb = "rule out"
        word_if_poor = "large"

    if not trials.useful:
        judgement = "of no use"
    elif merit > 0.5:
        judgement = "of use"
    else:
        judgement = word_if_poor
    return f"The calibrated sets are {judgement}: they {verb} {merit:.0%} of the candidates."


def _mostly_chose_the_safest_sets(trials: Trials) -> bool:
    """Say whether most splits met α only at the largest λ, whose sets are the safest."""
    scale = trials.predictor.scale
    is_at_largest_lambda = trials.feasible & (trials.thresholds == scale.flipped(scale.bottom))
    return bool(is_at_largest_lambda.double().mean() > 0.5)


def _why_the_safest_sets(trials: Trials) -> str:
    if trials.predictor.safest_sets == "smallest":
        return only_the_safest_sets(_target(trials))
    return (
        "The sets hold everything because many true scores tie at the very bottom, or lie below "
        "the grid. A transform that breaks ties can make them far smaller."
    )


# What the average hides.


def _groups_and_classes(trials: Trials, class_names: Sequence[str] | None) -> str:
    """Name the worst group and class. The text is empty if there is nothing to say."""
    sentences = []
    if trials.share_not_empty is not None:
        figures = describe_nonempty_sets(trials.share_not_empty, trials.risk_not_empty)
        sentences.append(f"At the median threshold, {figures}. Nothing is guaranteed for that.")
    if trials.group_risks and not trials.per_group:
        name, (risk, _) = max(trials.group_risks.items(), key=lambda item: item[1])
        unweighted = " without the weights" if trials.predictor.guarantee.per_example else ""
        sentences.append(f"The worst group, {name}, has a risk of {risk:.3f}{unweighted}.")
    sentences += _groups_left_out(trials)
    if trials.abstention is not None and trials.abstention.by_class:
        number, least = min(trials.abstention.by_class.items(), key=lambda item: item[1].share)
        name = class_names[int(number)] if class_names else number
        sentences.append(
            f"Predictions of class {name} are accepted least, {least.share:.0%} of them."
        )
    if trials.classes:
        label, worst = max(trials.classes.items(), key=lambda item: item[1].risk)
        name = class_names[label] if class_names else str(label)
        how = ", without the perturbations" if trials.predictor.guarantee.variants() else ""
        sentences.append(
            f"The worst class is {name}, of which {worst.risk:.1%} is missed on average{how}. That "
            f"figure rests on {worst.n:,} examples."
        )
    return " ".join(sentences)


def _groups_left_out(trials: Trials) -> list[str]:
    """Return sentences on each group's risk under a threshold from the other groups."""
    n_groups = len(trials.left_out)
    risks = [group.risk for group in trials.left_out.values() if group.feasible]
    sentences = []
    if len(risks) < n_groups:
        sentences.append(
            f"For {n_groups - len(risks)} of the {n_groups} groups, α is out of reach on the data "
            "outside the group."
        )
    if not risks:
        return sentences

    sentences.append(
        f"A group that took no part in calibrating has a risk of {sum(risks) / len(risks):.3f} on "
        f"average, and of up to {max(risks):.3f}."
    )
    if trials.cluster is None:
        sentences.append(
            "The splits mix each group's examples: if the groups are patients or videos, give them "
            "as clusters."
        )
    return sentences
