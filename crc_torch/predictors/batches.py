"""Walking through a loader, so that each example counts once."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..calibration.samples import SampleInfo
from ..tensors import Array, Shape, as_tensor, is_numeric
from .fields import Batch, Fields, unpack
from .shards import real_examples


class Recorded(NamedTuple):
    """A batch that the model has run on. Wherever a loader is taken, these can stand in for it."""

    views: list[tuple[Any, Shape | None]]  # outputs and the input's shape, for each variant
    targets: Any
    rows: SampleInfo
    keep: Array | None
    previews: Tensor | None = None  # the inputs, small, for pictures
    checksums: list[int] | None = None  # of each example as the loader gave it, where needed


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


def checksums(n: int, inputs: Any, targets: Any) -> list[int]:
    """One for each of ``n`` examples. The bits from 32 up depend on its targets alone."""
    return [y << 32 | x for x, y in zip(_crcs(n, inputs), _crcs(n, targets), strict=True)]


def _crcs(n: int, parts: Any) -> list[int]:
    found = [0] * n
    for part in _leaves(parts, n):
        if is_numeric(part) and part.shape[:1] == (n,) and n:
            values = as_tensor(part, "A batch").cpu().contiguous().view(n, -1).view(torch.uint8)
            rows: Iterable[Any] = values.numpy()
        elif _are_texts(part, n):
            rows = (text.encode(errors="replace") for text in part)
        else:
            continue
        found = [zlib.crc32(row, before) for row, before in zip(rows, found, strict=True)]
    return found


def _are_texts(values: Any, n: int) -> bool:
    return (
        isinstance(values, (list, tuple))
        and len(values) == n
        and all(type(x) is str for x in values)
    )


def _leaves(values: Any, n: int) -> Iterator[Any]:
    if isinstance(values, Mapping):
        values = list(values.values())
    if isinstance(values, (list, tuple)) and not _are_texts(values, n):
        yield from (leaf for value in values for leaf in _leaves(value, n))
    else:
        yield values
