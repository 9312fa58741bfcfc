"""Checks of what users pass in, made once at the public edge, and how messages name options."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import Tensor

from ..tensors import as_tensor, to_float64, to_host
from .risk import ROUNDING

_on_command_line = False


@contextmanager
def command_line_wording() -> Iterator[None]:
    """Make the messages that are built inside name flags, and not Python's arguments."""
    global _on_command_line
    before = _on_command_line
    _on_command_line = True
    try:
        yield
    finally:
        _on_command_line = before


def by_interface(*, python: str, command_line: str) -> str:
    """Choose the wording for the way in which the user runs the library."""
    return command_line if _on_command_line else python


def flag(name: str) -> str:
    """Spell an option as a flag: ``pair_by`` is ``--pair-by``."""
    return "--" + name.replace("_", "-")


def option(name: str, value: str | float | None = None) -> str:
    """Spell an option, with its value if one is given, as the user would type it.

    >>> option("background", "none"), option("multiclass", True), option("ignore_index")
    ('background="none"', 'multiclass=True', 'ignore_index')
    >>> with command_line_wording():
    ...     option("background", "none"), option("multiclass", True), option("ignore_index")
    ('--background none', '--multiclass', '--ignore-index')
    """
    if _on_command_line:
        return flag(name) if value is None or value is True else f"{flag(name)} {value}"
    if value is None:
        return name
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"


class DeferredChecks:
    """Flags for bad input. On the CPU they raise at once, and on a device only when asked.

    Reading a flag on a device would cost a sync in every batch.

    Attributes:
        flags: 0-d bool tensors, each keyed by the message to raise if it is true.
    """

    def __init__(self, flags: dict[str, Tensor] | None = None) -> None:
        self.flags = flags or {}

    def add(self, flags: dict[str, Tensor]) -> None:
        for message, flag in flags.items():
            if flag.is_cpu:
                if flag:
                    raise ValueError(message)
            elif message in self.flags:
                self.flags[message] = self.flags[message] | flag
            else:
                self.flags[message] = flag

    def raise_any(self) -> None:
        """Raise for the first flag that is set. This causes a sync."""
        for message, flag in to_host(self.flags).items():
            if flag:
                raise ValueError(message)


def merge_faults(*faults: dict[str, Tensor]) -> dict[str, Tensor]:
    """Join dicts of flags, so that a message's flag is set if it is set in any of them."""
    merged: dict[str, Tensor] = {}
    for flags in faults:
        for message, flag in flags.items():
            merged[message] = merged[message] | flag if message in merged else flag
    return merged


def check_number(name: str, value: Any, below: float = 1.0) -> float:
    """Return ``value`` as a float, which must lie strictly between 0 and ``below``."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number; got {value!r}.") from None
    if 0 < number < below:
        return number
    if below == math.inf:
        raise ValueError(f"{name} must be positive and finite; got {number:g}.")
    message = f"{name} must be above 0 and below {below:g}; got {number:g}."
    if below == 1 and 1 <= number < 100:
        message += f" For the percentage {number:g}%, pass {number / 100:g}."
    raise ValueError(message)


def check_share(name: str, value: Any) -> float:
    """Return ``value`` as a float, which must be above 0 and at most 1."""
    return 1.0 if value == 1 else check_number(name, value)


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_lambdas(lambdas: Any) -> np.ndarray:
    """Return a grid of λ as a float64 array, which must be strictly ascending."""
    if isinstance(lambdas, Tensor):
        lambdas = lambdas.detach().cpu().double().numpy()
    grid = np.array(lambdas, dtype=np.float64)
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"lambdas must be a non-empty 1-D grid; got shape {grid.shape}.")
    if np.isnan(grid).any():
        raise ValueError("lambdas holds NaN.")
    fails_to_rise = grid[1:] <= grid[:-1]
    if fails_to_rise.any():
        j = fails_to_rise.argmax()
        raise ValueError(
            f"lambdas must be strictly ascending, with no value repeated; lambdas[{j + 1}] = "
            f"{grid[j + 1]:g} follows {grid[j]:g}."
        )
    return grid


def check_table(
    losses: Any,
    lambdas: Any,
    bound: float,
    *,
    axes: tuple[str, ...] = ("n",),
    monotone: bool = True,
) -> tuple[Tensor, np.ndarray]:
    """Return a user's loss table in float64, and its grid, after every check of both."""
    grid = check_lambdas(lambdas)
    table = as_table(losses, len(grid), axes)
    if not table.numel():
        raise ValueError(f"losses has shape {tuple(table.shape)}: there are no examples.")
    check_values(table, grid, bound, monotone=monotone)
    return to_float64(table), grid


def as_table(losses: Any, m: int, axes: tuple[str, ...] = ("n",)) -> Tensor:
    """Return ``losses`` as floats, which must have the named leading ``axes`` and m columns."""
    table = as_tensor(losses, "losses")
    if table.ndim != len(axes) + 1 or table.shape[-1] != m:
        raise ValueError(
            f"losses must have shape ({', '.join(axes)}, {m}), one column for each of the {m} "
            f"lambdas; got {tuple(table.shape)}."
        )
    return table if table.is_floating_point() else to_float64(table)


def is_sound(table: Tensor, bound: float, monotone: bool) -> Tensor:
    """Say whether :func:`check_values` would pass, as a 0-d bool tensor and with no sync."""
    sound = (table.isfinite() & (table <= bound)).all()
    if monotone:
        sound = sound & ~_rises(table, bound).any()
    return sound


def check_values(
    table: Tensor,
    lambdas: np.ndarray | list[float],
    bound: float,
    *,
    monotone: bool = True,
    first_row: int = 0,
    remedy: str | None = None,
) -> None:
    """Raise an error naming the first loss that is not finite, is above ``bound`` or rises with λ.

    Args:
        first_row: The number that the table's first row has in the user's data.
        remedy: What to advise for a loss that rises. The default suits a user's own loss table.
    """
    if is_sound(table, bound, monotone):
        return

    def locate(flags: Tensor) -> tuple[str, Tensor, int]:
        """Return the name of the first flagged row, its losses and the flagged column."""
        row, *inner, column = flags.nonzero()[0].tolist()
        index = ", ".join(map(str, [row + first_row, *inner]))
        return f"losses[{index}]", table[(row, *inner)], column

    if not table.isfinite().all():
        name, row, j = locate(~table.isfinite())
        value = "NaN" if row[j].isnan() else f"{row[j]:g}"
        message = f"{name} is {value} at λ={lambdas[j]:g}; losses must be finite."
        if row.isnan().all():
            message += " Leave out examples that have no loss, such as empty masks."
        raise ValueError(message)
    if (table > bound).any():
        name, row, j = locate(table > bound)
        raise ValueError(
            f"{name} is {row[j]:.9g} at λ={lambdas[j]:g}, above bound={bound:g}. Pass the "
            "largest loss that any example can have as bound."
        )
    name, row, j = locate(_rises(table, bound))
    if remedy is None:
        ltt = by_interface(python="calibrate_ltt", command_line="--delta with --method bonferroni")
        remedy = (
            f"Use Learn-then-Test ({ltt}), or {option('monotonize', 'losses')} if the loss at the "
            "largest λ is at most α."
        )
    raise ValueError(
        f"{name} rises from {row[j]:.9g} to {row[j + 1]:.9g} between λ={lambdas[j]:g} and "
        f"λ={lambdas[j + 1]:g}, and the guarantee needs monotone losses. {remedy}"
    )


def check_weights(weights: Any, n: int) -> Tensor:
    """Return (n,) weights in float64, which must be finite, not negative and not all zero."""
    values = to_float64(as_tensor(weights, "weights"))
    if values.shape != (n,):
        raise ValueError(f"weights must have shape ({n},); got {tuple(values.shape)}.")
    is_bad = ~(values.isfinite() & (values >= 0))
    if is_bad.any():
        i = int(is_bad.nonzero()[0])
        raise ValueError(f"weights[{i}] is {values[i]:g}; weights must be finite and not negative.")
    if not values.any():
        raise ValueError("The weights are all zero, so no example counts.")
    return values


def _rises(table: Tensor, bound: float) -> Tensor:
    return table.diff(dim=-1) > ROUNDING * bound
