"""An alarm for a deployed predictor whose risk has risen above α."""

import math
from collections.abc import Mapping
from typing import Any

from ..calibration.checks import check_number
from ..tensors import Array, as_tensor

FORMAT_VERSION = 1
_BETS = (0.05, 0.1, 0.2, 0.4, 0.8)  # over α, so that no loss of 0 or more ruins one
_PATIENCE = 100  # half of the stake waits for a start after this many losses
_TERMS = ("alpha", "delta", "bound")


class RiskMonitor:
    """Takes losses as labels come back, and alarms once the risk is credibly above ``alpha``.

    While each loss has a mean of at most α, given all before it, the chance of ever alarming is at
    most ``delta``, however often one looks. The evidence is the wealth Π(1 + b · (L − α)), averaged
    over bets b and over the times at which betting starts. That is a supermartingale, so by Ville's
    inequality it rarely reaches 1 / δ. Memory and the time for a loss are constant.

    Args:
        alpha: The risk to watch for. Set it a margin above the calibration's own.
        delta: The chance of a false alarm, over the whole stream.
        bound: The largest loss. The least is 0.

    Attributes:
        n: The losses so far, apart from NaN.
        alarm_at: The ``n`` at which the alarm went off, which then stays on. None before that.

    >>> monitor = RiskMonitor(alpha=0.1)
    >>> monitor.update([0.0, 0.1, 0.05] * 10), monitor.update([0.6] * 10)
    (False, True)
    >>> monitor.alarm_at
    36
    """

    def __init__(self, *, alpha: float = 0.1, delta: float = 0.05, bound: float = 1.0) -> None:
        self.bound = check_number("bound", bound, math.inf)
        self.alpha, self.delta = (
            check_number("alpha", alpha, self.bound),
            check_number("delta", delta),
        )
        self.n, self._total = 0, 0.0
        self.alarm_at: int | None = None
        self._found: list[float] = []  # at the alarm: the likeliest start, and the risk since
        # For each bet: its log wealth, and that of its best start with the n and the total there.
        self._bets = [[-1e300, -1e300, 0, 0.0] for _ in _BETS]

    @property
    def alarm(self) -> bool:
        """Whether the evidence has ever reached 1 / δ."""
        return self.alarm_at is not None

    @property
    def risk(self) -> float:
        """The mean of all losses so far; NaN before the first."""
        return self._total / self.n if self.n else math.nan

    @property
    def evidence(self) -> float:
        """The e-value against a risk of at most α. It starts at 1."""
        return math.exp(min(self._log_evidence(), 700))

    def update(self, losses: Array | float) -> bool:
        """Add (n,) losses in the order that they came, and return :attr:`alarm`.

        NaN, which ``predictor.losses`` gives where there is nothing to find, is skipped. A loss
        outside 0 to ``bound`` is an error, and then none is added.
        """
        values = as_tensor(losses, "losses")
        if values.ndim > 1 and values.shape[1:] != (1,):
            raise ValueError(
                f"losses must have shape (n,); got {tuple(values.shape)}. With a threshold for "
                "each class, give each class a monitor."
            )
        found, margin = values.flatten().tolist(), 1e-6 * self.bound  # for float32's rounding
        for i, loss in enumerate(found):
            if loss < -margin or loss > self.bound + margin:
                raise ValueError(f"losses[{i}] is {loss:g}, outside 0 to bound={self.bound:g}.")
        for loss in found:
            if loss == loss:
                self._add(min(max(float(loss), 0.0), self.bound))
        return self.alarm

    def state_dict(self) -> dict[str, Any]:
        """Plain numbers, which pass through JSON or ``torch.save``, and resume exactly."""
        state = {"n": self.n, "total": self._total, "alarm_at": self.alarm_at}
        more = {"found": list(self._found), "bets": [list(bet) for bet in self._bets]}
        return (
            {"format_version": FORMAT_VERSION}
            | {key: getattr(self, key) for key in _TERMS}
            | state
            | more
        )

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from :meth:`state_dict`. The evidence holds only for the same α, δ and bound."""
        try:
            if state["format_version"] > FORMAT_VERSION:
                raise ValueError("The monitor's state is of a newer format. Upgrade crc-torch.")
            for key in (key for key in _TERMS if state[key] != getattr(self, key)):
                raise ValueError(
                    f"The state is for {key} = {state[key]}, but this monitor has "
                    f"{getattr(self, key)}."
                )
            bets, found = (
                [[x + 0 for x in bet] for bet in state["bets"]],
                [x + 0 for x in state["found"]],
            )
            n, total, alarm_at = state["n"] + 0, state["total"] + 0.0, state["alarm_at"]
            if [len(bet) for bet in bets] != [4] * len(_BETS) or len(found) != 2 * (
                alarm_at is not None
            ):
                raise TypeError
        except (LookupError, TypeError):
            raise ValueError("This is not the state of a RiskMonitor, or it is damaged.") from None
        self.n, self._total, self.alarm_at, self._found, self._bets = (
            n,
            total,
            alarm_at,
            found,
            bets,
        )

    def __str__(self) -> str:
        if not self.n:
            return "No losses yet."
        now = (
            f"The mean of all {self.n} is {self.risk:.4f}, and the evidence is {self.evidence:.3g}"
        )
        if not self.alarm:
            return (
                f"No alarm on these losses. {now}, of the {1 / self.delta:.3g} that an alarm takes."
            )
        start, since = self._found
        return (
            f"Alarm at loss {self.alarm_at}: the risk is above {self.alpha:g}. The evidence "
            f"reached {1 / self.delta:.3g}, which at or below that risk happens in at most "
            f"{self.delta * 100:g}% of streams. It rests most on the losses from {int(start) + 1} "
            f"on, whose mean was then {since:.4f}. {now}."
        )

    def __repr__(self) -> str:
        return f"RiskMonitor(alpha={self.alpha:g}, n={self.n}, alarm={self.alarm})"

    def _add(self, loss: float) -> None:
        stake = math.log(_PATIENCE / ((self.n + _PATIENCE) * (self.n + _PATIENCE + 1)))
        for size, bet in zip(_BETS, self._bets, strict=True):
            if stake > bet[1]:
                bet[1:] = stake, self.n, self._total
            gain = math.log1p(size * (loss / self.alpha - 1))
            bet[:2] = _log_sum([bet[0], stake]) + gain, bet[1] + gain
        self.n, self._total = self.n + 1, self._total + loss
        if self.alarm_at is None and self._log_evidence() >= -math.log(self.delta):
            _, _, start, before = max(self._bets, key=lambda bet: bet[1])
            self.alarm_at, self._found = self.n, [start, (self._total - before) / (self.n - start)]

    def _log_evidence(self) -> float:
        waiting = math.log(_PATIENCE / (self.n + _PATIENCE))
        return _log_sum([waiting, *(bet[0] - math.log(len(_BETS)) for bet in self._bets)])


def _log_sum(logs: list[float]) -> float:
    top = max(logs)
    return top + math.log(sum(math.exp(value - top) for value in logs))
