"""An alarm for a deployed predictor whose risk has risen above α."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from .. import _compat
from ..calibration.checks import check_number
from ..tensors import Array, as_tensor

FORMAT_VERSION = 1
# The bets are these numbers divided by α, so that no loss of 0 or more takes all of the wealth.
_BETS = (0.05, 0.1, 0.2, 0.4, 0.8)
# Half of the wealth is kept for bets that start after this many losses.
_PATIENCE = 100
_OPTIONS = ("alpha", "delta", "bound")
# This stands in for log(0), the log of no wealth, since JSON has no −inf.
_LOG_ZERO = -1e300


class _Bettor(NamedTuple):
    """One bet, summed over all the times at which it may have started.

    Attributes:
        log_wealth: The log of the wealth of all those starts together.
        best_log_wealth: The log of the wealth of the richest start.
        best_start: The number of losses before that start.
        total_before: The sum of those losses.
    """

    log_wealth: float = _LOG_ZERO
    best_log_wealth: float = _LOG_ZERO
    best_start: int = 0
    total_before: float = 0.0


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
        self.alpha = check_number("alpha", alpha, below=self.bound)
        self.delta = check_number("delta", delta)
        self.n = 0
        self.alarm_at: int | None = None
        self._total = 0.0
        self._bettors = [_Bettor()] * len(_BETS)
        # Empty until the alarm. Then it holds the number of losses before the likeliest change
        # point, and the mean loss from there to the alarm.
        self._change: list[float] = []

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
        return math.exp(min(self._log_evidence(), 700))  # exp overflows just below 710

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
        numbers = values.flatten().tolist()
        margin = 1e-6 * self.bound  # for the rounding of float32
        for i, loss in enumerate(numbers):
            if loss < -margin or loss > self.bound + margin:
                raise ValueError(f"losses[{i}] is {loss:g}, outside 0 to bound={self.bound:g}.")
        for loss in numbers:
            if not math.isnan(loss):
                self._add(min(max(float(loss), 0.0), self.bound))
        return self.alarm

    def state_dict(self) -> dict[str, Any]:
        """Return plain numbers, which pass through JSON or ``torch.save`` and resume exactly."""
        return {
            "format_version": FORMAT_VERSION,
            "alpha": self.alpha,
            "delta": self.delta,
            "bound": self.bound,
            "n": self.n,
            "total": self._total,
            "alarm_at": self.alarm_at,
            "found": list(self._change),
            "bets": [list(bettor) for bettor in self._bettors],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from :meth:`state_dict`. The evidence holds only for the same α, δ and bound."""
        if not _is_state(state):
            raise ValueError("This is not the state of a RiskMonitor, or it is damaged.")
        for option in _OPTIONS:
            if state[option] != getattr(self, option):
                raise ValueError(
                    f"The state is for {option} = {state[option]}, but this monitor has "
                    f"{getattr(self, option)}."
                )
        self.n = state["n"]
        self.alarm_at = state["alarm_at"]
        self._total = float(state["total"])
        self._change = list(state["found"])
        self._bettors = [_Bettor(*numbers) for numbers in state["bets"]]

    def __getstate__(self) -> dict[str, Any]:
        """Give plain values, so that a pickle names no private class."""
        return vars(self) | {"_bettors": [list(bettor) for bettor in self._bettors]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _compat.upgrade_monitor(state)
        vars(self).update(state)
        self._bettors = [_Bettor(*numbers) for numbers in state["_bettors"]]

    def __str__(self) -> str:
        if not self.n:
            return "No losses yet."
        needed = f"{1 / self.delta:.3g}"
        overall = f"The mean of all {self.n} losses is {self.risk:.4f}."
        if not self.alarm:
            return (
                f"No alarm. {overall} The evidence of a risk above {self.alpha:g} starts at 1, and "
                f"raises the alarm at {needed}. It is now {self.evidence:.3g}."
            )
        start, mean_since = self._change
        return (
            f"Alarm after {self.alarm_at} losses: the risk is above {self.alpha:g}. If it were "
            f"not, the chance of an alarm would be at most {self.delta * 100:g}%. The evidence "
            f"comes mostly from losses {int(start) + 1} to {self.alarm_at}, whose mean is "
            f"{mean_since:.4f}. {overall}"
        )

    def __repr__(self) -> str:
        return f"RiskMonitor(alpha={self.alpha:g}, n={self.n}, alarm={self.alarm})"

    def _add(self, loss: float) -> None:
        # The share of the wealth that starts betting now. Over all times, these shares sum to 1.
        log_stake = math.log(_PATIENCE / ((self.n + _PATIENCE) * (self.n + _PATIENCE + 1)))
        bettors = []
        for bet, bettor in zip(_BETS, self._bettors, strict=True):
            if log_stake > bettor.best_log_wealth:  # starting now beats every earlier start
                bettor = bettor._replace(
                    best_log_wealth=log_stake, best_start=self.n, total_before=self._total
                )
            log_gain = math.log1p(bet * (loss / self.alpha - 1))
            bettor = bettor._replace(
                log_wealth=_logsumexp([bettor.log_wealth, log_stake]) + log_gain,
                best_log_wealth=bettor.best_log_wealth + log_gain,
            )
            bettors.append(bettor)
        self._bettors = bettors
        self.n += 1
        self._total += loss

        if self.alarm_at is None and self._log_evidence() >= -math.log(self.delta):
            best = max(bettors, key=lambda bettor: bettor.best_log_wealth)
            mean_since = (self._total - best.total_before) / (self.n - best.best_start)
            self.alarm_at = self.n
            self._change = [best.best_start, mean_since]

    def _log_evidence(self) -> float:
        """Return the log of the mean wealth of the bettors, with what has yet to be staked."""
        not_yet_staked = math.log(_PATIENCE / (self.n + _PATIENCE))
        staked = [bettor.log_wealth - math.log(len(_BETS)) for bettor in self._bettors]
        return _logsumexp([not_yet_staked, *staked])


def _is_state(state: Mapping[str, Any]) -> bool:
    """Say whether ``state`` has the form of a state dict. One of a newer format is an error."""
    try:
        if state["format_version"] > FORMAT_VERSION:
            raise ValueError("The monitor's state is of a newer format. Upgrade crc-torch.")
        numbers = [state[key] for key in (*_OPTIONS, "n", "total")]
        numbers += state["found"]
        for bettor in state["bets"]:
            numbers += bettor
        has_all_bets = list(map(len, state["bets"])) == [len(_Bettor._fields)] * len(_BETS)
        has_change = len(state["found"]) == (0 if state["alarm_at"] is None else 2)
    except (LookupError, TypeError):
        return False
    return has_all_bets and has_change and all(isinstance(x, Real) for x in numbers)


def _logsumexp(logs: list[float]) -> float:
    largest = max(logs)
    return largest + math.log(sum(math.exp(value - largest) for value in logs))
