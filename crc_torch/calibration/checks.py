"""Checks of what users pass in, made once at the public edge."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors import as_tensor, on_host, wide

# The relative error allowed to float64 sums, so that equality counts as met.
ROUNDING = 1e-14
_FOR_RISES = (
    'Use Learn-then-Test (calibrate_ltt), or calibrate(monotonize="losses") if the loss at the '
    "largest λ is at most α."
)


class Faults:
    """Failed value checks. The CPU raises at once; other devices wait, to spare a sync."""

    def __init__(self) -> None:
        self._flags: dict[str, Tensor] = {}

    def add(self, flags: dict[str, Tensor]) -> None:
        """Take 0-d bool tensors, each keyed by the message to raise if it is true."""
        for message, flag in flags.items():
            if flag.device.type != "cpu":
                self._flags[message] = self._flags.get(message, flag) | flag
            elif flag:
                raise ValueError(message)

    def raise_any(self) -> None:
        for message, flag in zip(self._flags, on_host(list(self._flags.values())), strict=True):
            if flag:
                raise ValueError(message)


def either(*faults: dict[str, Tensor]) -> dict[str, Tensor]:
    """Each message's flag, set if it is set in any of ``faults``."""
    joined: dict[str, Tensor] = {}
    for flags in faults:
        for message, flag in flags.items():
            joined[message] = joined[message] | flag if message in joined else flag
    return joined


def check_number(name: str, value: Any, below: float = 1.0) -> float:
    """``value`` as a float strictly between 0 and ``below``."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number; got {value!r}.") from None
    if 0 < number < below:
        return number
    if below == math.inf:
        raise ValueError(f"{name} must be positive and finite; got {number:g}.")
    percentage = below == 1 and 1 <= number < 100
    hint = f" For the percentage {number:g}%, pass {number / 100:g}." if percentage else ""
    raise ValueError(f"{name} must be above 0 and below {below:g}; got {number:g}.{hint}")


def check_share(name: str, value: Any) -> float:
    """``value`` as a float above 0 and at most 1."""
    return 1.0 if value == 1 else check_number(name, value)


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_lambdas(lambdas: Any) -> np.ndarray:
    """A strictly ascending grid, as a float64 array."""
    if isinstance(lambdas, Tensor):
        lambdas = lambdas.detach().cpu().double().numpy()
    grid = np.array(lambdas, dtype=np.float64)
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"lambdas must be a non-empty 1-D grid; got shape {grid.shape}.")
    if np.isnan(grid).any():
        raise ValueError("lambdas holds NaN.")
    for j in np.flatnonzero(grid[1:] <= grid[:-1])[:1]:
        raise ValueError(
            f"lambdas must be strictly ascending, with no value repeated; lambdas[{j + 1}] = "
            f"{grid[j + 1]:g} follows {grid[j]:g}."
        )
    return grid


def as_table(losses: Any, m: int, axes: tuple[str, ...] = ("n",)) -> Tensor:
    """``losses`` as a floating tensor with the leading ``axes`` and one column for each λ."""
    table = as_tensor(losses, "losses")
    if table.ndim != len(axes) + 1 or table.shape[-1] != m:
        raise ValueError(
            f"losses must have shape ({', '.join(axes)}, {m}), one column for each of the {m} "
            f"lambdas; got {tuple(table.shape)}."
        )
    return table if table.is_floating_point() else wide(table)


def is_sound(table: Tensor, bound: float, monotone: bool) -> Tensor:
    """0-d bool: whether :func:`check_values` would pass. Needs no host sync."""
    sound = (table.isfinite() & (table <= bound)).all()
    return sound & ~_rises(table, bound).any() if monotone else sound


def check_values(
    table: Tensor,
    lambdas: np.ndarray | list[float],
    bound: float,
    *,
    monotone: bool = True,
    first_row: int = 0,
    remedy: str = _FOR_RISES,
) -> None:
    """Name the first loss that is not finite, is above ``bound`` or rises with λ."""
    if is_sound(table, bound, monotone):
        return

    def first(flags: Tensor) -> tuple[str, Tensor, int]:
        row, *rest, j = flags.nonzero()[0].tolist()
        return f"losses[{', '.join(map(str, [row + first_row, *rest]))}]", table[(row, *rest)], j

    if not table.isfinite().all():
        name, row, j = first(~table.isfinite())
        value = "NaN" if row[j].isnan() else f"{row[j]:g}"
        hint = " Leave out examples that have no loss, such as empty masks." * bool(
            row.isnan().all()
        )
        raise ValueError(f"{name} is {value} at λ={lambdas[j]:g}; losses must be finite.{hint}")
    if (table > bound).any():
        name, row, j = first(table > bound)
        raise ValueError(
            f"{name} is {row[j]:.9g} at λ={lambdas[j]:g}, above bound={bound:g}. Pass the "
            "largest loss that any example can have as bound."
        )
    name, row, j = first(_rises(table, bound))
    raise ValueError(
        f"{name} rises from {row[j]:.9g} to {row[j + 1]:.9g} between λ={lambdas[j]:g} and "
        f"λ={lambdas[j + 1]:g}, and the guarantee needs monotone losses. {remedy}"
    )


def check_table(
    losses: Any,
    lambdas: Any,
    bound: float,
    *,
    axes: tuple[str, ...] = ("n",),
    monotone: bool = True,
) -> tuple[Tensor, np.ndarray]:
    """A whole loss table in float64, and its grid."""
    grid = check_lambdas(lambdas)
    table = as_table(losses, len(grid), axes)
    if not table.numel():
        raise ValueError(f"losses has shape {tuple(table.shape)}: there are no examples.")
    check_values(table, grid, bound, monotone=monotone)
    return wide(table), grid


def check_weights(weights: Any, n: int) -> Tensor:
    """(n,) float64 weights: finite, not negative and not all zero."""
    values = wide(as_tensor(weights, "weights"))
    if values.shape != (n,):
        raise ValueError(f"weights must have shape ({n},); got {tuple(values.shape)}.")
    for i in torch.nonzero(~(values.isfinite() & (values >= 0))).flatten()[:1].tolist():
        raise ValueError(f"weights[{i}] is {values[i]:g}; weights must be finite and not negative.")
    if not values.any():
        raise ValueError("The weights are all zero, so no example counts.")
    return values


def _rises(table: Tensor, bound: float) -> Tensor:
    return table.diff(dim=-1) > ROUNDING * bound


def exceeds(losses: Tensor, alpha: float) -> Tensor:
    """Which losses lie above ``alpha`` by more than rounding."""
    return losses > alpha * (1 + ROUNDING)
