"""Walking through a loader, so that each example counts once."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..calibration.rows import Rows
from ..tensors import Array, Shape, as_tensor
from .fields import Batch, Fields, unpack
from .shards import real_examples


class Recorded(NamedTuple):
    """A batch that the model has run on. Wherever a loader is taken, these can stand in for it."""

    views: list[tuple[Any, Shape | None]]  # outputs and the input's shape, for each variant
    targets: Any
    rows: Rows
    keep: Array | None
    previews: Tensor | None = None  # the inputs, small, for pictures


def batches(
    loader: Iterable[Any], fields: Fields, axes: int, action: str
) -> Iterator[Batch | Recorded]:
    """A loader's batches, without the examples that a sampler repeats."""
    from tqdm.auto import tqdm

    if isinstance(loader, Tensor | np.ndarray):
        raise ValueError("Pass an iterable of batches, such as [(inputs, targets)].")
    real, seen = real_examples(loader), 0
    # The bar appears only on a terminal, and only once the work has taken a while.
    for batch in tqdm(loader, desc=action, unit="batch", delay=2, disable=None, leave=False):
        if isinstance(batch, Recorded):
            yield batch
            continue
        batch = unpack(batch, fields, axes, seen)
        seen += len(batch.rows.clusters or batch.rows.groups or batch.rows.names or ())
        if real is not None and (left := real(n := count(batch.targets))) < n:
            batch = batch._replace(keep=torch.arange(n) < left)
        yield batch


def kept_rows(keep: Any, n: int) -> list[int]:
    """The positions that the bool mask ``keep`` marks."""
    mask = as_tensor(keep, "keep")
    if mask.dtype != torch.bool or mask.shape != (n,):
        raise ValueError(
            f"keep must be a bool mask of shape ({n},); got {mask.dtype} {mask.shape}."
        )
    return mask.nonzero().flatten().tolist()


def count(values: Any) -> int:
    """The examples in a batch's targets."""
    return count(next(iter(values.values()))) if isinstance(values, Mapping) else len(values)


def take(values: Any, rows: slice | list[int]) -> Any:
    """Some rows of a tensor, an array or a list."""
    if isinstance(values, list | tuple) and isinstance(rows, list):
        return [values[i] for i in rows]
    return values[rows]
