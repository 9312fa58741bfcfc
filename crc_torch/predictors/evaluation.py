"""The result of ``Predictor.evaluate``, and how it is printed."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch

from ..calibration.result import Id
from ..calibration.risk import exceeds
from ..guarantees.learn_then_test import FLAGGED_RULE, describe_nonempty_sets
from ..guarantees.selective import AmongAccepted
from .verdict import NO_GUARANTEE

_MOST_LISTED = 12
_ALPHA_AND_INTERVAL = "α       95% interval"


@dataclass(frozen=True)
class ClassRisk:
    """What the prediction sets miss of one class.

    Attributes:
        n: The examples that hold the class.
        risk: The mean over them of the share missed.
        pooled_risk: The share missed of all its pixels or labels together.
    """

    n: int
    risk: float
    pooled_risk: float


def pooling_matters(classes: Iterable[ClassRisk]) -> bool:
    """Say whether any class's pooled risk differs from its risk. For labels, none does."""
    return not all(math.isclose(part.risk, part.pooled_risk) for part in classes)


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The risk and the size of a predictor's sets on labelled data.

    With a threshold for each class, ``parts`` has each class's own figures. ``risk`` and
    ``within_alpha`` are then the worst of them, and ``set_size`` is their sum.

    Attributes:
        risk: The mean loss of the ``n`` examples or clusters that have one.
        alpha: The α that ``risk`` is compared with.
        set_size: The mean over all examples, including the ``n_skipped`` that have no loss.
        within_alpha: The share of the ``n`` whose loss is at most α, for a quantile guarantee.
        interval: A 95% confidence interval for the risk, which assumes only bounded, independent
            losses. It is None where a loss is negative, and in ``parts`` if there are over 30.
        too_high: Whether the risk is above α by more than chance in the test set and in the
            calibration set explains. With several thresholds, it is true if that holds for any.
            If nothing has shifted, it is true in at most 5% of runs. Under covariate shift, that
            is only approximate.
        not_judged: Why these figures say nothing about a guarantee, if that is so.
        rule: The name of the calibration's rule.
        cluster: The word for a cluster, if ``n`` counts clusters.
        pooled_risk: The share missed of all true pixels, labels, boxes or items together.
        false_alarms: The share of the examples with nothing to find whose set is not empty.
        share_not_empty: For ``Precision``, the share of the sets that are not empty.
        risk_not_empty: The mean loss among those sets, which is not guaranteed. With a threshold
            for each class, these two belong to the class in which it is highest.
        share_kept: For abstention and claims, the share of the predictions or claims that are kept.
        share_emptied: The share of the examples that have lost all of theirs.
        note: Those figures in words.
        names, losses, sizes: One entry for each example. A loss is NaN where there is none.
        cluster_losses: Each cluster's mean loss, by its id, if the examples have clusters.
        truth_name: What ``pooled_risk`` counts, such as "true labels".
        size_sentence: ``set_size`` in words, with its unit.
        classes: For masks and labels, what is missed of each class that occurs.
        groups: Each group's own figures.
        class_names: What the text of this evaluation calls the classes, if not by their numbers.
    """

    risk: float
    set_size: float
    within_alpha: float
    n: int
    n_skipped: int = 0
    alpha: float = field(default=math.nan, compare=False, repr=False)
    parts: tuple["Evaluation", ...] = ()
    interval: tuple[float, float] | None = None
    too_high: bool = False
    not_judged: str | None = None
    rule: str = field(default="mean", compare=False, repr=False)
    cluster: str | None = None
    pooled_risk: float | None = None
    false_alarms: float | None = None
    share_not_empty: float | None = None
    risk_not_empty: float | None = None
    share_kept: float | None = None
    share_emptied: float | None = None
    note: str | None = field(default=None, compare=False, repr=False)
    names: tuple[str, ...] = field(default_factory=tuple, compare=False, repr=False)
    losses: tuple[float, ...] = field(default_factory=tuple, compare=False, repr=False)
    sizes: tuple[float, ...] = field(default_factory=tuple, compare=False, repr=False)
    cluster_losses: dict[str, float] = field(default_factory=dict, compare=False, repr=False)
    truth_name: str = field(default="true entries", compare=False, repr=False)
    size_sentence: str | None = field(default=None, compare=False, repr=False)
    classes: dict[int, ClassRisk] = field(default_factory=dict, compare=False, repr=False)
    groups: dict[Id, "Evaluation"] = field(default_factory=dict, compare=False, repr=False)
    class_names: list[str] | None = field(default=None, compare=False, repr=False)

    @property
    def counts_only_nonempty(self) -> bool:
        """Whether ``risk`` and ``n`` are over only what was accepted or flagged."""
        return self.rule in (AmongAccepted.rule, FLAGGED_RULE)

    def worst(self, count: int = 5) -> list[tuple[str, float]]:
        """Return the names and the losses of the examples with the highest losses above 0."""
        return _highest(zip(self.names, self.losses, strict=True), count)

    def __str__(self) -> str:
        return "\n".join([self._headline(), *self.findings()])

    def _headline(self) -> str:
        counted = "clusters" if self.cluster else "examples"
        if self.counts_only_nonempty:
            counted = "accepted examples" if self.note else "sets that are not empty"
        sentences = [f"Risk {self.risk:.6f} on {self.n} {counted}."]
        if self.parts:
            groups = ", over all groups together" if self.groups else ""
            worst = max(range(len(self.parts)), key=lambda k: self.parts[k].risk)
            name = self.class_names[worst] if self.class_names else worst
            sentences = [f"Risk {self.risk:.6f} in the worst class ({name}){groups}."]

        if self.n_skipped and not self.counts_only_nonempty:
            sentences.append(f"Examples with nothing to find are left out ({self.n_skipped} here).")
        if self.rule == "quantile" or not self._is_all_or_nothing():
            share = f"Of the {self.n}, {self.within_alpha:.1%}"
            if self.parts:
                share = f"In every class, at least {self.within_alpha:.1%} of the {counted}"
            sentences.append(f"{share} have a loss of at most α.")
        if self.size_sentence and not self.note:  # a note gives the share kept, in clearer words
            sentences.append(self.size_sentence)
        return " ".join(sentences)

    def _is_all_or_nothing(self) -> bool:
        """Say whether every loss is 0 or 1, so that the risk already tells how many are which."""
        if self.cluster or not self.losses:
            return False
        return all(loss in (0, 1) or math.isnan(loss) for loss in self.losses)

    def findings(self, class_names: list[str] | None = None) -> list[str]:
        """Return everything but the headline figures, as lines of text."""
        class_names = class_names or self.class_names
        lines = []
        if self.interval is not None:
            by = f", by {self.cluster}" if self.cluster else ""
            risk = "that worst class's risk" if self.parts else "the risk"
            lines.append(f"95% confidence interval for {risk}{by}: {_span(self.interval)}.")
        lines.append(self._verdict(class_names))
        if self.note:
            lines.append(self.note)
        if self.share_not_empty is not None:
            figures = describe_nonempty_sets(self.share_not_empty, self.risk_not_empty)
            where = "In the class whose sets are most often wrong" if self.parts else "Here"
            lines.append(f"The risk counts an empty set as right. {where}, {figures}.")
        lines += self._pooled()
        if self.false_alarms is not None:
            lines.append(
                f"Of the examples with nothing to find, {self.false_alarms:.1%} get a set that "
                "is not empty."
            )
        lines += self._worst_examples()
        return lines + self._class_table(class_names) + self._group_table(class_names)

    def _pooled(self) -> list[str]:
        """Return a line on the pooled risk, unless the risk or the table by class says it all."""
        if self.pooled_risk is None:
            return []
        line = f"Of all the {self.truth_name} together, {self.pooled_risk:.1%} are missed."
        if self.rule == "adversarial":
            return [f"{line} That, and any figure by class, is without the perturbations."]
        if self.parts or math.isclose(self.pooled_risk, self.risk):
            return []
        return [f"{line} That pooled figure has no guarantee."]

    def _worst_examples(self) -> list[str]:
        """Return a line on the examples with the highest losses, and one on the clusters."""
        worst = self.worst()
        if not worst:
            return []
        if self._is_all_or_nothing():
            first = ", ".join(name for name, _ in worst)
            n_failed = self.losses.count(1)
            more = f" and {n_failed - len(worst)} more" if n_failed > len(worst) else ""
            return [f"It went wrong on these examples: {first}{more}."]

        lines = [f"Some of the worst examples, with their losses: {_with_losses(worst)}."]
        worst_clusters = _highest(self.cluster_losses.items(), len(worst))
        if worst_clusters:
            lines.append(f"The worst by {self.cluster}: {_with_losses(worst_clusters)}.")
        return lines

    def _verdict(self, class_names: list[str] | None) -> str:
        excess = "the losses lie too far above α"
        if self.rule == "quantile":
            excess = "too many losses lie above α"
        if self.not_judged and self.too_high:
            return f"Here {excess} to be chance, but {self.not_judged}."
        if self.not_judged:
            return f"Whether a guarantee is kept is not judged, since {self.not_judged}."

        if self.too_high:
            cause = "Probably the data differ from the calibration data"
            if self.rule == "covariate-shift":
                cause = "Probably the data do not follow the distribution that the weights describe"
            verdict = (
                f"The guarantee is not kept {self._where_not_kept(class_names)}: {excess} to be "
                f"chance. {cause}, or the model has changed. At most 1 evaluation in 20 says so "
                "wrongly."
            )
        elif self.rule == "quantile":
            verdict = (
                "The guarantee is about the share of losses within α, and not their mean. In one "
                "test set, that share may come out below β by chance."
            )
        else:
            verdict = self._no_contradiction(class_names)
        return verdict + self._without_guarantee(class_names)

    def _no_contradiction(self, class_names: list[str] | None) -> str:
        """Say where the risk is above α, given that it is nowhere too high to be chance."""
        judged = _judged(self._by_group(class_names))
        kind = "group"
        if not judged:
            judged = _judged(self._by_class(class_names))
            kind = "class"
        above = [name for name, part in judged if part._is_above_alpha()]

        by_chance = "but not by enough to rule out chance"
        if above:
            comparison = f"above α for {_some(above)}, {by_chance}"
        elif judged:
            comparison = f"within α in each {kind} that has a guarantee"
        elif self._is_above_alpha():
            comparison = f"above α = {self.alpha:g}, {by_chance}"
        else:
            comparison = f"within α = {self.alpha:g}"
        return f"The measured risk is {comparison}. These data do not contradict the guarantee."

    def _is_above_alpha(self) -> bool:
        return bool(exceeds(torch.tensor(self.risk, dtype=torch.float64, device="cpu"), self.alpha))

    def _by_class(self, class_names: list[str] | None) -> "_Named":
        names = class_names or [f"class {k}" for k in range(len(self.parts))]
        return list(zip(names, self.parts, strict=False))

    def _by_group(self, class_names: list[str] | None) -> "_Named":
        """Name each group's evaluation or, if it has a threshold for each class, each of those."""
        named = []
        for name, group in self.groups.items():
            if not group.parts:
                named.append((str(name), group))
            for class_name, part in group._by_class(class_names):
                # If the group has no guarantee of its own, then neither have its classes.
                part = replace(part, not_judged=part.not_judged or group.not_judged)
                named.append((f"{class_name} in {name}", part))
        return named

    def _without_guarantee(self, class_names: list[str] | None) -> str:
        """Return a further sentence that names any infeasible groups or classes."""
        groups = [name for name, group in self.groups.items() if group.not_judged == NO_GUARANTEE]
        classes = [
            name
            for name, part in self._by_class(class_names)
            if part.n and part.not_judged == NO_GUARANTEE
        ]
        names = groups or classes
        return f" There is no guarantee to judge for {_some(names)}." if names else ""

    def _where_not_kept(self, class_names: list[str] | None) -> str:
        groups = [
            name for name, group in self.groups.items() if group.too_high and not group.not_judged
        ]
        if groups:
            return f"in the groups {_some(groups)}"
        classes = [name for name, part in self._by_class(class_names) if part.too_high]
        if classes:
            return f"for {_some(classes)}"
        return "on these data"

    def _class_table(self, class_names: list[str] | None) -> list[str]:
        if self.parts:
            rows = _rows_with_intervals(self._by_class(class_names))
            return _table(rows, "class", "risk", _ALPHA_AND_INTERVAL)
        show_pooled = pooling_matters(self.classes.values())
        rows = []
        for index, part in self.classes.items():
            name = class_names[index] if class_names else index
            pooled = f"{part.pooled_risk:.4f}" if show_pooled else ""
            rows.append(_Row(str(name), part.n, part.risk, pooled))
        return _table(rows, "class", "missed", "pooled" if show_pooled else "")

    def _group_table(self, class_names: list[str] | None) -> list[str]:
        rows = _rows_with_intervals(self._by_group(class_names))
        return _table(rows, "group", "risk", _ALPHA_AND_INTERVAL)


# Evaluations with the names of their classes or groups. Two classes may have the same name.
_Named = list[tuple[str, Evaluation]]


def _judged(named: _Named) -> _Named:
    return [(name, part) for name, part in named if part.n and not part.not_judged]


def _rows_with_intervals(named: _Named) -> list["_Row"]:
    rows = []
    for name, part in named:
        remark = f"{part.alpha:<6g}  {_span(part.interval)}"
        if part.too_high:
            remark += ", above α" if part.not_judged else ", too high"
        if part.n:
            rows.append(_Row(name, part.n, part.risk, remark))
    return rows


def _highest(losses: Iterable[tuple[str, float]], count: int) -> list[tuple[str, float]]:
    """Return the ``count`` pairs of a name and a loss whose losses are highest and above 0."""
    with_loss = [(name, loss) for name, loss in losses if loss > 0]
    return sorted(with_loss, key=lambda pair: -pair[1])[:count]


def _with_losses(losses: list[tuple[str, float]]) -> str:
    return ", ".join(f"{name} ({loss:.3f})" for name, loss in losses)


class _Row(NamedTuple):
    name: str
    n: int
    risk: float
    remark: str


def _table(rows: list[_Row], name: str, risk: str, remark: str) -> list[str]:
    """Lay out the riskiest rows. ``name``, ``risk`` and ``remark`` are the columns' headings."""
    if not rows:
        return []
    shown = sorted(rows, key=lambda row: -row.risk)[:_MOST_LISTED]
    width = max(len(name), *(len(row.name) for row in shown))
    lines = [f"{name:{width}}  {'n':>6}  {risk:>6}  {remark}"]
    lines += [f"{row.name:{width}}  {row.n:6}  {row.risk:6.4f}  {row.remark}" for row in shown]
    if len(rows) > len(shown):
        lines.append(f"… and {len(rows) - len(shown)} more")
    return [line.rstrip() for line in lines]


def _some(names: Sequence[Id]) -> str:
    listed = ", ".join(map(str, names[:_MOST_LISTED]))
    return listed + ", …" if len(names) > _MOST_LISTED else listed


def _span(interval: tuple[float, float] | None) -> str:
    return "unknown" if interval is None else f"{interval[0]:.4f} to {interval[1]:.4f}"
