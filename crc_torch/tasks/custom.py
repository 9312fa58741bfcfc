"""Any set function with any bounded loss, on a grid: the paper's general form (Section 1.1)."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration.checks import check_choice, check_number
from ..calibration.curve import Curve, lambdas_on
from ..calibration.grid import SCORE, Grid
from ..calibration.guarantee import Guarantee
from ..predictors.base import Predictor
from ..predictors.data import Fields, count_examples, take_rows
from ..predictors.model import Model, map_arrays
from ..predictors.task import HALF, Layout, Select, score_faults, select_outputs
from ..tensors import Array, Shape, as_tensor, placed


@dataclass(frozen=True)
class _Part:
    """Some rows of a batch. A user's outputs may be of any form, so only results are indexed."""

    whole: Any
    device: torch.device
    n: int = 0
    rows: list[int] | None = None

    def __len__(self) -> int:
        return self.n if self.rows is None else len(self.rows)

    def __getitem__(self, at: int | slice | list[int]) -> Any:
        rows = list(range(self.n)) if self.rows is None else self.rows
        if isinstance(at, int):
            return _each(lambda values: values[rows[at]], self.n, self.whole)
        rows = take_rows(rows, at)
        return self if len(rows) == self.n else replace(self, rows=rows)

    def of(self, results: Any) -> Any:
        rows = self.rows
        return results if rows is None else _each(lambda x: take_rows(x, rows), self.n, results)


class CustomPredictor(Predictor):
    """Returns ``sets(outputs, λ̂)``, whose expected ``loss`` is at most ``alpha``.

    Args:
        sets: From the model's outputs and a 0-d tensor λ to whatever ``loss`` takes.
        loss: From those sets and the targets to (n,) values. An example whose loss is NaN at every
            λ has none, and is left out.
        grid: The ascending λ, fixed before the data is seen; or a number of them from 0 to 1.
        bound: The largest loss that any example can have.
        size: From the sets to (n,) sizes. By default, the true entries of a bool tensor.
        monotonize: ``"losses"`` controls the upper envelope of a loss that may rise with λ.

    For the other arguments, see :class:`Predictor`.

    >>> predictor = CustomPredictor(
    ...     sets=lambda guess, lam: (guess - lam, guess + lam),
    ...     loss=lambda ends, y: (y < ends[0]) | (y > ends[1]),
    ...     grid=torch.arange(30),
    ... )
    >>> predictor.calibrate([(torch.zeros(19), torch.arange(19))]).lambda_hat
    17.0
    """

    score_unit = "score"

    def __init__(
        self,
        model: Model = None,
        *,
        sets: Callable[[Any, Tensor], Any],
        loss: Callable[[Any, Any], Array],
        grid: int | Array,
        alpha: float = 0.1,
        bound: float = 1.0,
        size: Callable[[Any], Array] | None = None,
        monotonize: Literal["losses"] | None = None,
        select: Select = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
    ) -> None:
        if not (callable(sets) and callable(loss) and (size is None or callable(size))):
            raise ValueError("sets, loss and size must be functions.")
        if grid is None:
            raise ValueError("A custom loss is read on a grid: pass grid= the ascending λ.")
        check_choice("monotonize", monotonize, (None, "losses"))
        self.bound, self.monotonize = check_number("bound", bound, math.inf), monotonize
        # In a tuple, so that a loss that is a module does not join the state dict.
        self._functions = (sets, loss, size)
        super().__init__(
            model,
            alpha=alpha,
            grid=np.linspace(0, 1, int(grid)) if isinstance(grid, Integral) else grid,
            select=select,
            guarantee=guarantee,
            modules=modules,
            fields=fields,
        )

    def fixed_grid(self) -> Grid:
        return Grid.of(self._grid, SCORE)

    def steps(self, scores: _Part, targets: _Part) -> Curve:
        sets, loss, _ = self._functions

        def at(lam: Tensor) -> Tensor:
            return scores.of(
                _values("loss", loss(sets(scores.whole, lam), targets.whole), scores.n)
            )

        monotone = self.guarantee.monotone and not self.monotonize
        return Curve(at, scores.device, self.bound, monotone, bool(self.monotonize))

    def served_steps(self, sets: Any, scores: _Part, layout: Layout) -> Curve:
        losses = _values("loss", self._functions[1](sets, layout.targets.whole), scores.n)
        return Curve(lambda _: losses, scores.device, self.bound).cut(HALF)

    def size_steps(self, scores: _Part) -> Curve:
        sets, _, given_size = self._functions
        size = given_size or _count_true_entries

        def at(lam: Tensor) -> Tensor:
            sizes = size(sets(scores.whole, lam))
            unknown = torch.full((scores.n,), math.nan, device=scores.device)
            return scores.of(unknown if sizes is None else _values("size", sizes, scores.n))

        return Curve(at, scores.device)

    def sets(self, scores: _Part, threshold: Tensor) -> Any:
        make, lambdas = self._functions[0], lambdas_on(threshold, scores.device)
        if lambdas.numel() == 1:
            return scores.of(make(scores.whole, lambdas.reshape(())))
        # Each example has its own λ, and takes its row of the batch's sets at that λ.
        distinct, column = lambdas[:, 0].unique(return_inverse=True)

        def mixed(*options: Any) -> Any:
            rows = [options[k][i] for i, k in enumerate(column.tolist())]
            return torch.stack(rows) if isinstance(options[0], Tensor) else rows

        return _each(mixed, len(column), *(make(scores.whole, lam) for lam in distinct))

    def read_outputs(self, returned: Any) -> Any:
        return map_arrays(
            select_outputs(returned, self.select), lambda x: as_tensor(x, "The outputs")
        )

    def read_pair(self, outputs: Any, targets: Any) -> tuple[Any, Any]:
        device = _device_of(outputs)
        return outputs, map_arrays(targets, lambda x: placed(as_tensor(x, "The targets"), device))

    def read_layout(
        self, outputs: Any, targets: Any, frame: Shape | None, known: dict[str, Any] | None
    ) -> Layout:
        device, n = _device_of(outputs), 0
        if isinstance(targets, (tuple, list)) and all(isinstance(x, Tensor) for x in targets):
            # These may be one tensor for each example or several for the batch. The loss knows.
            sets, loss, _ = self._functions
            lam = lambdas_on(torch.tensor(self.fixed_grid().thresholds[-1]), device)
            n = as_tensor(loss(sets(outputs, lam), targets), "The loss").numel()
            n = n if n > 1 and targets[0].shape[:1] == (n,) else len(targets)
        elif targets is not None:
            n = count_examples(targets)
        layout = Layout(_Part(outputs, device, n), _Part(targets, device, n))
        layout.width = None
        return layout

    def output_faults(self, outputs: _Part) -> dict[str, Tensor]:
        whole = outputs.whole
        checked = isinstance(whole, Tensor) and whole.is_floating_point()
        return score_faults(outputs.of(whole), from_logits=True) if checked else {}

    def settings(self) -> dict[str, Any]:
        return {"unit": "lambda"}

    def remarks(self) -> dict[str, Any]:
        return {"bound": self.bound, "monotonize": self.monotonize or "no"}


def _values(name: str, values: Array, n: int) -> Tensor:
    """What a user's function gave, as (n,) floats."""
    found = as_tensor(values, f"The {name}")
    if found.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"{name} must give one value for each example, shape ({n},); got {tuple(found.shape)}."
        )
    return (found if found.is_floating_point() else found.float()).reshape(n)


def _count_true_entries(sets: Any) -> Tensor | None:
    is_mask = isinstance(sets, Tensor) and sets.dtype == torch.bool
    return sets.reshape(len(sets), -1).sum(1) if is_mask else None


def _each(function: Callable[..., Any], n: int, first: Any, *others: Any) -> Any:
    """``function`` of every part that has a row for each of ``n`` examples, in like batches."""
    if isinstance(first, Mapping):
        return {k: _each(function, n, first[k], *(x[k] for x in others)) for k in first}
    if isinstance(first, tuple) or (isinstance(first, list) and len(first) != n):
        parts = [_each(function, n, *same) for same in zip(first, *others, strict=True)]
        return type(first)(*parts) if hasattr(first, "_fields") else type(first)(parts)
    has_rows = isinstance(first, list) or getattr(first, "shape", ())[:1] == (n,)
    return function(first, *others) if has_rows else first


def _device_of(outputs: Any) -> torch.device:
    devices: list[torch.device] = []
    map_arrays(outputs, lambda x: devices.append(x.device))
    return devices[0] if devices else torch.device("cpu")
