"""What the engine and the predictor ask of a guarantee."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..tensors import Array
from .checks import check_table
from .curve import Losses
from .grid import Grid, Scale
from .result import Calibration
from .rows import Ids, Rows
from .rule import Goal, Totals, conformal, envelope
from .units import by_cluster

_NEEDED_IN_USE: set[str] = set()


class Guarantee:
    """The base of every ``guarantee=`` object. Only ``rule`` and :meth:`solve` have no default.

    Attributes:
        rule: The name that its results carry.
        loss_name: The loss that it controls, if not the task's own.
        condition: What a report adds to "new examples like these".
        searchable: The rule accepts every λ above one that it accepts, so a search can find λ̂. If
            not, its grid must be fixed before the data is seen.
        monotone: The rule needs losses that never rise with λ.
        summed: The rule reads only the number of losses and their sum.
        additive: It is the plain inequality, of which a grid keeps only those sums.
        per_example: Each input gets its own threshold, by its weight.
        needed_in_use: ``forward`` or ``evaluate`` needs this object, and not only the threshold.
    """

    rule: ClassVar[str]
    loss_name: ClassVar[str] = ""
    condition: ClassVar[str] = ""
    searchable: bool = True
    monotone: ClassVar[bool] = True
    summed: bool = False
    additive: ClassVar[bool] = False
    per_example: ClassVar[bool] = False
    needed_in_use: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if cls.needed_in_use:
            _NEEDED_IN_USE.add(cls.rule)

    # What it needs of each example.

    def variants(self) -> Sequence[Callable[[Any, Any], Any]]:
        """Functions from ``(inputs, targets)`` to other inputs. The worst loss counts."""
        return ()

    def weigh(self, run: Callable[[Callable[..., Array]], Array]) -> Tensor | None:
        """(n,) weights. ``run`` calls a function with the arguments that the model got."""
        return None

    def check_rows(self, rows: Rows) -> None:
        """Refuse clusters or groups for which the rule does not hold."""

    def losses(self, steps: Losses, grid: Grid) -> Tensor:
        """The controlled loss of one batch: float64 (n, classes, m), NaN where there is none."""
        table = steps.table(grid)
        return envelope(table) if steps.monotonize else table

    # Its rule.

    def default_grid(self, scale: Scale) -> Array | int:
        """The λ in [0, 1] for a rule that is not ``searchable``, where the user gave none."""
        return 1001

    def solve(
        self, table: Tensor, lambdas: np.ndarray, goal: Goal, weights: Tensor | None = None
    ) -> Calibration:
        """Choose λ̂ from a checked float64 (n, m) table."""
        raise NotImplementedError

    def on_table(
        self, losses: Array, lambdas: Array, goal: Goal, clusters: Ids | None = None
    ) -> Calibration:
        """:meth:`solve` for a user's (n, m) table, with a cluster's id for each row if given."""
        table, grid = check_table(losses, lambdas, goal.bound, monotone=self.monotone)
        return by_cluster(lambda rows, goal: self.solve(rows, grid, goal), table, goal, clusters)

    def terms(self) -> dict[str, float]:
        """The numbers besides α that the promise names, as a result's ``details`` hold them."""
        return {}

    # A rule that is ``summed`` needs no search, and runs for many classes at once.

    def budget(self, goal: Goal, n: int) -> float:
        """The largest sum of n losses that it accepts. Rounding may only raise this."""
        return goal.budget(n)

    def check_losses(self, table: Tensor) -> None:
        """Refuse losses for which the rule does not hold, before they are summed."""

    def on_totals(self, totals: Totals, lambdas: np.ndarray, goal: Goal) -> Calibration:
        """:meth:`solve`, from the sums of the table."""
        return conformal(totals, lambdas, goal)

    # Its thresholds at prediction.

    def check(self, result: Calibration) -> None:
        """Refuse a result that cannot be used under this guarantee."""
        if result.rule != self.rule and {result.rule, self.rule} & _NEEDED_IN_USE:
            raise ValueError(
                f"The calibration's guarantee is {result.rule} and this predictor's is "
                f"{self.rule}. Build the predictor with the same guarantee=."
            )

    def cuts(self, result: Calibration) -> list[Tensor]:
        """The thresholds in float64, and then whatever else :meth:`threshold` needs."""
        values = [part.threshold for part in result.parts] or result.threshold
        return [torch.tensor(values, dtype=torch.float64)]

    def threshold(self, cuts: Sequence[Tensor], weights: Tensor | None) -> Tensor:
        """A batch's threshold: a scalar, (classes,) or (n, 1)."""
        return cuts[0]
