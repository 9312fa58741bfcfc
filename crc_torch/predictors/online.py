"""A threshold that moves as labels come back (Feldman, Ringel, Bates and Romano 2023)."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import _pickling
from ..calibration.checks import check_number
from ..calibration.risk import exceeds
from ..calibration.steps import FIXED_SET, Steps
from ..errors import NotCalibratedError, warn
from .base import Predictor
from .scoring import Scored

FORMAT_VERSION = 1
# The scale of θ is drawn from this many of the latest examples, with this many scores of each.
_EXAMPLES, _POINTS = 256, 64
_HEAD = 6  # the numbers of the state that come before those scores
# From θ to log-odds. On masks, classes and labels alike, less lags and more makes the sets swing.
_GAIN = 20


class OnlinePredictor(nn.Module):
    """Moves a predictor's threshold so that the long-run mean loss is at most α, on any sequence.

    After each example, θ ← θ + rate · (loss − α). At θ = 0 the threshold is the calibration's. From
    there, 20 θ is added to the log-odds that a recent score is in the set, which needs no unit and
    follows a drift. From θ = 1 the sets hold everything, and from −1 nothing.

    If every example is labelled in the end, at most d examples late, the mean loss of T examples is
    at most α + (1 / rate + (d + 1) · bound) / T, provided that the largest set's loss is always at
    most α. Nothing is promised for the next example.

    Args:
        predictor: One with a single threshold, whose calibration gives α and the start. It is left
            as it is.
        rate: The step. A larger one follows a shift sooner, with less steady sets.

    Attributes:
        theta: θ, which is never clamped.
        n: The examples so far that had a loss.

    >>> import crc_torch as crc
    >>> predictor, truth = crc.MultilabelPredictor(alpha=0.2), torch.ones(50, 4)
    >>> _ = predictor.calibrate([(torch.randn(50, 4), truth)])
    >>> online = OnlinePredictor(predictor)
    >>> for outputs in torch.randn(500, 1, 4) - 9:  # far below all that it was calibrated on
    ...     _ = online.update(outputs, truth[:1], sets=online(outputs))
    >>> online.risk < 0.25
    True
    """

    def __init__(self, predictor: Predictor, *, rate: float = 0.05) -> None:
        super().__init__()
        if not isinstance(predictor, Predictor):
            raise ValueError(f"predictor must be a crc_torch predictor; got {type(predictor)}.")
        self.predictor, self.rate = predictor, check_number("rate", rate, math.inf)
        self.theta, self.n, self._total, self._seen = 0.0, 0, 0.0, 0
        self._recent = np.full((_EXAMPLES, _POINTS), np.nan)
        self._start = math.nan
        # In a list, so that it does not join the state dict. It shares the predictor's modules.
        self._serving: list[Predictor] = []
        self._warned = False
        self.register_load_state_dict_post_hook(_after_loading)
        if predictor.calibration is not None:
            self._current()

    @property
    def risk(self) -> float:
        """The mean loss so far; NaN before the first."""
        return self._total / self.n if self.n else math.nan

    @property
    def threshold(self) -> float:
        """The cut in force, in the units of the predictor's own."""
        calibration = self._current().calibration
        assert calibration is not None and calibration.threshold is not None
        return calibration.threshold

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The predictor's sets at the present threshold."""
        return self._current()(*args, **kwargs)

    def update(self, outputs: Any, targets: Any, sets: Any = None, *, inputs: Any = None) -> Tensor:
        """Learn from a batch of the model's outputs, and return float64 (n,) losses.

        Where the threshold has moved since the batch was served, pass the served ``sets``: their
        loss is the one that counts. ``inputs`` is as in :meth:`Predictor.update`. An example with
        nothing to find has a loss of NaN, and moves nothing. After an error, nothing has moved.
        """
        serving = self._current()
        assert serving.calibration is not None
        alpha = serving.calibration.alpha
        losses = serving.losses(outputs, targets, inputs=inputs, sets=sets)
        views = list(serving.as_deployed(outputs, targets, inputs=inputs))
        last = torch.tensor(self._ends()[0], dtype=torch.float64)
        floors = [view.steps.cut(last).table(FIXED_SET).flatten().cpu() for view in views]
        if not self._warned and (stuck := sum(int(exceeds(x, alpha).sum()) for x in floors)):
            self._warned = True
            warn(
                f"For {stuck} of these examples, even the largest set has a loss above α = "
                f"{alpha:g}. Online control then keeps its promise only while the largest sets' "
                "mean loss stays below α."
            )
        for view in views:
            self._remember(view)
        for loss in losses[~losses.isnan()].tolist():
            self.theta += self.rate * (loss - alpha)
            self.n, self._total = self.n + 1, self._total + loss
        self._serving = [self.predictor.at(self._cut())]
        return losses

    def get_extra_state(self) -> Tensor:
        """The bytes of float64 numbers, which casts and moving averages leave alone."""
        head = [FORMAT_VERSION, self.theta, self.n, self._total, self._seen, self._start]
        return torch.from_numpy(np.r_[head, self._recent.ravel()].astype("<f8").view(np.uint8))

    def set_extra_state(self, state: Tensor) -> None:
        data = state.detach().cpu().to(torch.uint8).numpy().tobytes()
        values = np.frombuffer(data[: len(data) // 8 * 8], "<f8")
        if values[:1].tolist() != [FORMAT_VERSION] or len(values) != _HEAD + self._recent.size:
            raise ValueError(
                "The online state is damaged, or of a newer format than this release's."
            )
        _, self.theta, n, self._total, seen, self._start = values[:_HEAD].tolist()
        self.n, self._seen = int(n), int(seen)
        self._recent = values[_HEAD:].reshape(self._recent.shape).copy()

    def extra_repr(self) -> str:
        return f"rate={self.rate:g}, theta={self.theta:.4g}, n={self.n}"

    def __getstate__(self) -> dict[str, Any]:
        return _pickling.without_own_hook(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _pickling.restore_own_hook(self, _after_loading)

    def _current(self) -> Predictor:
        if self._serving:
            return self._serving[0]
        calibration, guarantee = self.predictor.calibration, self.predictor.guarantee
        if calibration is None or calibration.threshold is None:
            raise NotCalibratedError(
                "Online control starts from a threshold: calibrate the predictor."
            )
        if calibration.parts or calibration.groups or guarantee.per_example:
            raise ValueError(
                "Online control moves a single threshold, and this predictor has one for each "
                "class, group or example. Wrap a predictor for each."
            )
        if guarantee.loss_name:
            raise ValueError(
                f"Online control needs a loss that falls as the sets grow, and not {guarantee}."
            )
        self._start = calibration.threshold if math.isnan(self._start) else self._start
        self._serving = [self.predictor.at(self._cut())]
        return self._serving[0]

    def _ends(self) -> tuple[float, float]:
        """The thresholds of the largest and of the smallest set."""
        if self.predictor.settings()["unit"] != "lambda":
            return -math.inf, math.inf
        grid = self.predictor.fixed_grid()
        assert grid is not None
        return float(grid.thresholds[-1]), float(grid.thresholds[0])

    def _remember(self, view: Scored) -> None:
        sizes = self.predictor.labelled_size_steps(view.scores, view.targets)
        for scores in _spread(sizes, self._seen) if isinstance(sizes, Steps) else ():
            self._recent[self._seen % _EXAMPLES] = scores
            self._seen += 1

    def _cut(self) -> float:
        """The threshold at which the odds of a recent score to be in the set have moved by θ."""
        scores, (largest, smallest) = np.sort(self._recent[np.isfinite(self._recent)]), self._ends()
        if self.predictor.settings()["unit"] == "lambda":  # a loss of one's own has no scores
            scores = np.sort((self.predictor.fixed_grid() or FIXED_SET).thresholds)
        if abs(self.theta) >= 1:
            return largest if self.theta > 0 else smallest
        if not self.theta or not len(scores):
            return self._start
        cuts = np.r_[largest, np.unique(scores), smallest]
        inside = len(scores) - np.searchsorted(scores, np.append(cuts, self._start))
        odds = (inside[-1] + 0.5) / (len(scores) - inside[-1] + 0.5) * math.exp(_GAIN * self.theta)
        # The nearest, so that a step into a tie does not take all of it.
        wanted = (len(scores) + 1) * odds / (1 + odds) - 0.5
        found = float(cuts[1 + np.abs(inside[1:-1] - wanted).argmin()])
        return min(found, self._start) if self.theta > 0 else max(found, self._start)


def _spread(steps: Steps, first: int) -> np.ndarray:
    """(n, points): some scores of each row's steps, from all along it; NaN for a row with none."""
    counts = steps.mask.cumsum(1)
    # The golden ratio's multiples are even, and fall in step with no image's width.
    turns = torch.arange(len(counts) * _POINTS, device=counts.device) + first * _POINTS
    shares = turns.view(-1, _POINTS) * 40503 % 65536
    places = torch.searchsorted(counts, counts[:, -1:] * shares // 65536 + 1)
    scores = steps.scores.gather(1, places.clamp(max=counts.shape[1] - 1))
    return scores.where(counts[:, -1:] > 0, torch.nan).cpu().double().numpy()


def _after_loading(module: OnlinePredictor, _: Any) -> None:
    # The predictor's own calibration loads after this module's state.
    module._serving = []
