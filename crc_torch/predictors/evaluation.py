"""What a predictor's sets cost and miss on labelled data."""

import math
from dataclasses import dataclass, field

from ..calibration.result import Id

_SHOWN = 12


@dataclass(frozen=True)
class ClassRisk:
    """Of the ``n`` examples that hold a class: the mean share of it missed, and the pooled one."""

    n: int
    risk: float
    pooled_risk: float


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The mean loss of the ``n`` examples or clusters that have one, and the mean set size of all.

    With a threshold for each class, ``parts`` has each class's own figures, ``risk`` and
    ``within_alpha`` are the worst of them, and ``set_size`` sums over the classes.

    Attributes:
        within_alpha: The share of the ``n`` whose loss is at most α, for a quantile guarantee.
        interval: A 95% confidence interval for the risk, which assumes only bounded, independent
            rows. None where a loss is negative.
        too_high: Whether the promise is missed by more than the luck of the test set and of the
            calibration set explains; with a threshold for each group or class, in any of them.
        cluster: The word for a cluster, if ``n`` counts those.
        pooled_risk: For masks and labels, the share missed of all true entries together.
        false_alarms: The share of the examples with nothing to find whose set is not empty.
        names, losses, sizes: One entry for each example. A loss is NaN where there is none.
        classes: For masks and labels, what is missed of each class that occurs.
        groups: Each group's own figures.
    """

    risk: float
    set_size: float
    within_alpha: float
    n: int
    n_skipped: int = 0
    parts: tuple["Evaluation", ...] = ()
    interval: tuple[float, float] | None = None
    too_high: bool = False
    cluster: str | None = None
    pooled_risk: float | None = None
    false_alarms: float | None = None
    names: tuple[str, ...] = field(default_factory=tuple, compare=False, repr=False)
    losses: tuple[float, ...] = field(default_factory=tuple, compare=False, repr=False)
    sizes: tuple[float, ...] = field(default_factory=tuple, compare=False, repr=False)
    classes: dict[int, ClassRisk] = field(default_factory=dict, compare=False, repr=False)
    groups: dict[Id, "Evaluation"] = field(default_factory=dict, compare=False, repr=False)

    def worst(self, count: int = 5) -> list[tuple[str, float]]:
        """The names and losses of the examples that lose most."""
        pairs = [pair for pair in zip(self.names, self.losses, strict=True) if pair[1] > 0]
        return sorted(pairs, key=lambda pair: -pair[1])[:count]

    def __str__(self) -> str:
        size = "" if math.isnan(self.set_size) else f" and mean set size {self.set_size:.4g}"
        rows = "clusters" if self.cluster else "examples"
        head = (
            f"Risk {self.risk:.6f}{size} on {self.n} {rows}, of which {self.within_alpha:.1%} "
            "have a loss of at most α."
        )
        return "\n".join([head, *self.findings()])

    def findings(self, class_names: list[str] | None = None) -> list[str]:
        """All but the headline figures, as lines of text."""
        lines = []
        if self.interval is not None:
            by = f", by {self.cluster}" if self.cluster else ""
            lines.append(f"95% confidence interval for the risk{by}: {_span(self.interval)}.")
        failed = [str(name) for name, group in self.groups.items() if group.too_high]
        where = f"in the groups {', '.join(failed[:_SHOWN])}" if failed else "on these data"
        lines.append(
            f"The promise is not kept {where}: the losses lie too far above α to be chance. The "
            "data differ from the calibration data, or the model has changed."
            if self.too_high
            else "Nothing is promised for one test set, which may come out above α by chance."
        )
        if self.pooled_risk is not None:
            lines.append(
                f"Pooled over all true pixels or labels, {self.pooled_risk:.1%} are missed."
            )
        if self.false_alarms is not None:
            lines.append(
                f"False alarms: {self.false_alarms:.1%} of the examples with nothing to find have "
                "a set that is not empty."
            )
        if worst := self.worst():
            lines.append(f"Worst: {', '.join(f'{name} ({loss:.3f})' for name, loss in worst)}.")
        classes = [
            (str(class_names[k] if class_names else k), c.n, c.risk, f"{c.pooled_risk:.4f}")
            for k, c in self.classes.items()
        ]
        groups = [
            (str(name), g.n, g.risk, _span(g.interval) + ", too high" * g.too_high)
            for name, g in self.groups.items()
            if g.n
        ]
        return (
            lines
            + _table("class", "missed", "pooled", classes)
            + _table("group", "risk", "95% interval", groups)
        )


def _span(interval: tuple[float, float] | None) -> str:
    return "unknown" if interval is None else f"{interval[0]:.4f} to {interval[1]:.4f}"


def _table(kind: str, risk: str, last: str, rows: list[tuple[str, int, float, str]]) -> list[str]:
    """The rows of the highest risk."""
    shown = sorted(rows, key=lambda row: -row[2])[:_SHOWN]
    width = max(len(name) for name in (kind, *(row[0] for row in shown)))
    lines = [f"{name:{width}}  {n:6}  {value:6.4f}  {rest}" for name, n, value, rest in shown]
    more = [f"… and {len(rows) - _SHOWN} more"] * (len(rows) > _SHOWN)
    return [f"{kind:{width}}  {'n':>6}  {risk:>6}  {last}", *lines, *more] if rows else []
