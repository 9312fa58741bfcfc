"""A loss that is known only as a function of λ, and so is read on a grid."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..tensors import move, wide
from .checks import check_values, is_sound
from .grid import Grid
from .steps import Steps

_REMEDY = (
    'Pass guarantee=crc.LearnThenTest(delta=…), or monotonize="losses" if the loss at the largest '
    "λ is at most α."
)


@dataclass(frozen=True)
class Curve:
    """The values of a batch at any λ. The engine reads it as it reads :class:`Steps`.

    Attributes:
        at: From a 0-d λ to (n,) values. Its threshold is −λ.
        monotone: Whether a loss that rises with λ is an error.
        monotonize: Whether each row's upper envelope is controlled in its place (Corollary 1).
    """

    at: Callable[[Tensor], Tensor]
    device: torch.device
    bound: float = 1.0
    monotone: bool = False
    monotonize: bool = False
    threshold: Tensor | None = None  # where it was cut
    faults: dict[str, Tensor] = field(default_factory=dict)

    classes = 1
    dtype = torch.float64

    def reached(self, grid: Grid) -> Tensor:
        """float64 (n, 1, m): the values at each λ, unchecked."""
        return wide(self._values(grid))[:, None]

    def table(self, grid: Grid) -> Tensor:
        """The same, checked as losses. A row that is NaN throughout has none."""
        values = self._values(grid)
        counted = values.where(~values.isnan().all(1, keepdim=True), 0)
        if values.device.type != "cpu":
            message = "A loss is NaN, above bound or rises with λ. On the CPU, the error names it."
            self.faults[message] = ~is_sound(counted, self.bound, self.monotone)
        else:
            lambdas = grid.lambdas if self.threshold is None else [-float(self.threshold.min())]
            check_values(counted, lambdas, self.bound, monotone=self.monotone, remedy=_REMEDY)
        return wide(values)[:, None]

    def cut(self, threshold: Tensor) -> "Curve":
        """The values at ``threshold`` alone, which is a scalar or (n, 1)."""
        return replace(self, threshold=threshold, faults={})

    def checks(self, bound: float) -> dict[str, Tensor]:
        """The faults of the tables so far."""
        return self.faults

    def _values(self, grid: Grid) -> Tensor:
        if self.threshold is None:
            return self._columns(torch.from_numpy(grid.thresholds))
        if not self.threshold.ndim:
            return self._columns(self.threshold[None])
        thresholds, column = self.threshold.unique(return_inverse=True)
        values = self._columns(thresholds)
        return values.gather(1, column.to(values.device))

    def _columns(self, thresholds: Tensor) -> Tensor:
        return torch.stack(
            [self.at(lam).detach() for lam in lambdas_on(thresholds, self.device)], 1
        )


def lambdas_on(thresholds: Tensor, device: torch.device) -> Tensor:
    """The λ of ``thresholds``, the very same in calibration and prediction."""
    lambdas = 0 - thresholds
    return move(lambdas.float() if device.type == "mps" else lambdas, device)


Losses = Steps | Curve
