"""A table of losses, and its λ."""

import numpy as np

from ..formats.arrays import is_array
from ..formats.cells import number
from ..formats.text import FileError, warn_ambiguous
from .table import read_table


def read_losses(spec: str, lambdas: str | None) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """(n, m) losses, the λ of the file ``lambdas`` or the header, if any, and the rows' names."""
    table = read_table(spec)
    losses, grid = np.array(table.values), None
    if losses.ndim != 2:
        raise FileError(f"{spec}: has shape {losses.shape}, and not (examples, λ).")
    given = None if lambdas is None else np.array(read_table(lambdas).values, np.float64).ravel()
    if table.columns:
        # "0.25" and "lambda=0.25" both name a λ, while pandas' "0,1,2" only counts columns.
        named = [number(name.rpartition("=")[2].rpartition("_")[2]) for name in table.columns]
        if None not in named and named != list(range(len(named))):
            grid = np.array(named, np.float64)
    elif not is_array(spec) and losses.shape[1] > 1:
        rising = np.diff(losses).min(1) > 0
        if given is None and rising[0] and rising[1:].any():
            raise FileError(f"{spec}: its first row may be λ or losses. Pass --lambdas.")
        if rising[0] and (given is None or _alike(given, losses[0])):
            warn_ambiguous(f"The first row of {spec} rises throughout, and was read as the λ.")
            losses, grid = losses[1:], losses[0]
    if given is not None and grid is not None and not _alike(given, grid):
        raise FileError(f"The λ in {lambdas} differ from those in the header of {spec}.")
    names = table.ids[-len(losses) :] if table.ids else [str(i) for i in range(len(losses))]
    return losses, grid if given is None else given, names


def _alike(a: np.ndarray, b: np.ndarray) -> bool:
    """Equal, apart from the rounding of a header."""
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-3)
