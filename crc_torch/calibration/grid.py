"""How λ maps to a threshold on scores, and grids of such thresholds."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors import move
from .checks import check_lambdas
from .lookup import Lookup

# A lookup is worth building for this many scores, and small enough for this many thresholds.
_MANY, _MOST = 2**16, 2**14


@dataclass(frozen=True)
class Scale:
    """A unit of scores. The threshold falls from ``top`` to ``bottom`` as λ grows.

    Where scores stand for a probability p, the set at λ is p ≥ 1 − λ. Otherwise it is score ≥ −λ.
    """

    unit: str
    top: float
    bottom: float

    @property
    def bounded(self) -> bool:
        return self.unit != "score"

    def thresholds(self, lambdas: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            match self.unit:
                case "probability":
                    return 1 - lambdas
                case "log-probability":
                    return np.log1p(-lambdas)
                case "logit":
                    return np.log1p(-lambdas) - np.log(lambdas)
        return -lambdas

    def lambda_of(self, threshold: float) -> float:
        """The λ of ``threshold``, rounded toward larger sets."""
        value = self._nearest_lambda(threshold)
        step = math.ulp(value)
        while self.thresholds(np.array(value)) > threshold and math.isfinite(value):
            value, step = min(value + step, 1.0 if self.bounded else math.inf), 2 * step
        return value

    def _nearest_lambda(self, threshold: float) -> float:
        match self.unit:
            case "probability":
                return 1 - threshold
            case "log-probability":
                return abs(math.expm1(threshold))
            case "logit":
                return float(np.exp(-np.logaddexp(0, threshold)))
        return -threshold

    def probabilities(self, scores: Tensor) -> Tensor:
        match self.unit:
            case "log-probability":
                return scores.exp()
            case "logit":
                # torch.sigmoid rounds a CPU tensor's tail differently, so batching would matter.
                return 1 / (1 + (-scores).exp())
        return scores


PROBABILITY = Scale("probability", 1.0, 0.0)
LOG_PROBABILITY = Scale("log-probability", 0.0, -math.inf)
LOGIT = Scale("logit", math.inf, -math.inf)
SCORE = Scale("score", math.inf, -math.inf)
SCALES = {scale.unit: scale for scale in (PROBABILITY, LOG_PROBABILITY, LOGIT, SCORE)}


@dataclass(frozen=True, eq=False)
class Grid:
    """Ascending λ and their descending thresholds, as float64 arrays."""

    lambdas: np.ndarray
    thresholds: np.ndarray
    uniform_on: Scale | None = None  # set where the λ are evenly spaced from 0 to 1

    @staticmethod
    def of(spec: Any, scale: Scale, *, to_everything: bool = False) -> "Grid":
        """``linspace(0, 1, spec)`` or the λ in ``spec``; ``to_everything`` appends λ_max."""
        if isinstance(spec, Integral):
            if not scale.bounded:
                raise ValueError("These scores are unbounded, so grid must be a tensor of λ.")
            if int(spec) < 2:
                raise ValueError(f"A grid needs at least 2 points; got {spec}.")
            spec = np.linspace(0, 1, int(spec))
        lambdas = check_lambdas(spec)
        if scale.bounded and (lambdas[0] < 0 or lambdas[-1] > 1):
            raise ValueError(
                f"λ must lie in [0, 1], since a set is probability ≥ 1 − λ; the grid runs from "
                f"{lambdas[0]:g} to {lambdas[-1]:g}."
            )
        last = scale.lambda_of(scale.bottom)
        if to_everything and lambdas[-1] < last:
            lambdas = np.append(lambdas, last)
        m = len(lambdas)
        uniform = 1 < m < 2**18 and np.abs(lambdas - np.linspace(0, 1, m)).max() < 1e-7
        return Grid(
            lambdas, scale.thresholds(lambdas), scale if uniform and scale.bounded else None
        )

    @staticmethod
    def at(thresholds: Any) -> "Grid":
        """A grid of descending thresholds, whose λ are just their positions."""
        thresholds = np.asarray(thresholds, dtype=np.float64)
        return Grid(np.arange(len(thresholds), dtype=np.float64), thresholds)

    def __len__(self) -> int:
        return len(self.lambdas)

    def entries(self, scores: Tensor) -> Tensor:
        """For each score, the index of the first λ whose set holds it; m if none does."""
        # Thresholds round to the scores' dtype exactly as they do in prediction.
        cuts = move(torch.from_numpy(self.thresholds).to(scores.dtype), scores.device)
        if self.uniform_on is None:
            many = scores.is_cpu and scores.dtype == torch.float32 and scores.numel() >= _MANY
            return self._lookup(scores) if many and len(self) <= _MOST else _search(scores, cuts)
        # Arithmetic finds the nearest λ several times faster than a search, and one comparison
        # with its threshold makes the answer exact.
        last = len(self) - 1
        position = torch.rsub(self.uniform_on.probabilities(scores), last + 0.5, alpha=last)
        nearest = position.nan_to_num_(0).clamp_(0, last).floor_()
        cut = cuts.expand(*scores.shape[:-1], -1).gather(-1, nearest.long())
        # A comparison into floats is vectorised on the CPU, and one into bools is not.
        return nearest.add_(cut.gt_(scores)).long()

    @cached_property
    def _lookup(self) -> Lookup:
        cuts = torch.from_numpy(self.thresholds).float()
        return Lookup(lambda scores: _search(scores, cuts), cuts)


def _search(scores: Tensor, cuts: Tensor) -> Tensor:
    return torch.bucketize(-scores.contiguous(), -cuts)
