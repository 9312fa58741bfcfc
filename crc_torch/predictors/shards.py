"""Loaders that give each rank its share, and the examples that they repeat to even those out."""

import warnings
from collections.abc import Callable, Sized
from typing import Any

from torch.utils.data import DistributedSampler

# From the rows of the next batch to how many of the first are no repeats.
Counter = Callable[[int], int]


def is_sharded(loader: Any) -> bool:
    loader = _unwrapped(loader)
    return _sampling(loader) is not None or _shard(loader) is not None or is_dispatched(loader)


def is_dispatched(loader: Any) -> bool:
    """Whether accelerate sends its batches on from rank 0, so that a read is a collective."""
    loader = _unwrapped(loader)
    return hasattr(loader, "slice_fn") and loader.state.num_processes > 1


def real_examples(loader: Any) -> Counter | None:
    """For one pass over ``loader``; None if it repeats nothing."""
    loader = _unwrapped(loader)
    holder, shard = _sampling(loader), _shard(loader)
    inner = getattr(shard, "batch_sampler", None)
    if _sampling(inner) is not None or (holder is not None and is_dispatched(loader)):
        raise ValueError(
            "The loader is sharded twice, by a DistributedSampler and by accelerate. Prepare one "
            "that has no DistributedSampler."
        )
    if is_dispatched(loader):
        # Only its last batch is padded, and it tells how many rows all ranks have there.
        rank = loader.state.process_index
        return lambda n: loader.remainder - rank * n if loader.end_of_dataloader else n
    if shard is None:
        if holder is None:
            return None
        sampler = holder.sampler
        real = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))
        # A loader with no batch size takes single items. A batch sampler may not tell its own.
        size = getattr(holder, "batch_size", None) or (1 if holder is loader else None)
        return _first(real, size, len(sampler))
    if shard.drop_last or not getattr(shard, "even_batches", True):
        return None
    if shard.batch_size is None:  # batches of any size are repeated whole
        real = len(range(shard.process_index, shard.total_length, shard.num_processes))
        return _first(real, 1, real + 1)
    examples = shard.dataset if inner is None else getattr(inner, "sampler", loader.dataset)
    if not isinstance(examples, Sized):
        raise ValueError(
            "accelerate pads this stream with repeats that cannot be told from its examples. Give "
            "the data set a __len__, or prepare it with dispatch_batches=True."
        )
    size = shard.batch_size // (shard.num_processes if shard.split_batches else 1)
    rounds, rest = divmod(len(examples), size * shard.num_processes)
    real = rounds * size + min(size, max(0, rest - shard.process_index * size))
    return _first(real, size, (rounds + 1) * size)


def _first(real: int, size: int | None, total: int) -> Counter:
    """Of ``total`` items in batches of ``size``, the first ``real`` count.

    An item may become any number of rows, as when an image is cut into crops.
    """
    start = 0

    def rows_that_count(rows: int) -> int:
        nonlocal start
        items = rows if size is None else min(size, total - start)
        kept, start = max(0, real - start), start + items
        if kept >= items:
            return rows
        if kept and rows % items:
            warnings.warn(
                f"The last batch has {rows} rows for {items} items, of which {items - kept} only "
                "even the shards out. Those are taken to be its last rows, so n may be off.",
                stacklevel=2,
            )
        return rows * kept // items

    return rows_that_count


def _unwrapped(loader: Any) -> Any:
    """The loader inside a progress bar."""
    return loader.iterable if hasattr(type(loader), "format_meter") else loader


def _sampling(loader: Any) -> Any:
    """The batch sampler or loader that draws a share from a DistributedSampler."""
    for holder in (
        getattr(loader, "batch_sampler", None),
        getattr(loader, "sampler", None),
        loader,
    ):
        sampler = getattr(holder, "sampler", None)
        if isinstance(sampler, DistributedSampler) and sampler.num_replicas > 1:
            return holder
    return None


def _shard(loader: Any) -> Any:
    """The part of a loader from ``accelerator.prepare`` that picks this rank's batches."""
    parts: list[Any] = [
        getattr(loader, name, None) for name in ("batch_sampler", "sampler", "dataset")
    ]
    return next((p for p in parts if hasattr(p, "split_batches") and p.num_processes > 1), None)
