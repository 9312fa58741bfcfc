"""Walking through a loader, so that each example counts once."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from ..calibration.rows import Rows
from ..tensors import Array, Shape, as_tensor
from .fields import Batch, Fields, unpack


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
    left, seen = _real_examples(loader), 0
    # The bar appears only on a terminal, and only once the work has taken a while.
    for batch in tqdm(loader, desc=action, unit="batch", delay=2, disable=None, leave=False):
        if isinstance(batch, Recorded):
            yield batch
            continue
        batch = unpack(batch, fields, axes, seen)
        seen += len(batch.rows.clusters or batch.rows.groups or batch.rows.names or ())
        if left is not None:
            n = count(batch.targets)
            batch = batch._replace(keep=torch.arange(n) < left if left < n else None)
            left -= n
        yield batch


def distributed_sampler(loader: Any) -> DistributedSampler[Any] | None:
    for holder in (loader, getattr(loader, "batch_sampler", None)):
        if isinstance(sampler := getattr(holder, "sampler", None), DistributedSampler):
            return sampler
    return None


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


def _real_examples(loader: Any) -> int | None:
    """DistributedSampler evens its shards out by repeating examples at their ends."""
    sampler: Any = distributed_sampler(loader)
    if sampler is None:
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))
