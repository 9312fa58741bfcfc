"""Loaders that give each rank its share, and the examples that they repeat to even those out."""

from collections.abc import Callable, Sized
from typing import Any

from torch.utils.data import DistributedSampler

# From the size of the next batch to how many of its first examples are no repeats.
Counter = Callable[[int], int]


def is_sharded(loader: Any) -> bool:
    return bool(_sampler(loader) is not None or _shard(loader) is not None or is_dispatched(loader))


def is_dispatched(loader: Any) -> bool:
    """Whether accelerate sends its batches on from rank 0, so that a read is a collective."""
    return hasattr(loader, "slice_fn") and loader.state.num_processes > 1


def real_examples(loader: Any) -> Counter | None:
    """For one pass over ``loader``; None if it repeats nothing."""
    sampler, shard = _sampler(loader), _shard(loader)
    if is_dispatched(loader):
        # Only its last batch is padded, and it tells how many examples all ranks have there.
        rank = loader.state.process_index
        return lambda n: loader.remainder - rank * n if loader.end_of_dataloader else n
    if shard is None:
        if sampler is None:
            return None
        return _first(len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas)))
    inner = getattr(shard, "batch_sampler", None)
    if _sampler(inner) is not None:
        raise ValueError(
            "The loader is sharded twice, by a DistributedSampler and by accelerate. Prepare one "
            "that has no DistributedSampler."
        )
    if shard.drop_last or not getattr(shard, "even_batches", True):
        return None
    if shard.batch_size is None:  # batches of any size are repeated whole
        left = iter(range(shard.process_index, shard.total_length, shard.num_processes))
        return lambda n: n * (next(left, None) is not None)
    examples = shard.dataset if inner is None else getattr(inner, "sampler", loader.dataset)
    if not isinstance(examples, Sized):
        raise ValueError(
            "accelerate pads this stream with repeats that cannot be told from its examples. Give "
            "the data set a __len__, or prepare it with dispatch_batches=True."
        )
    size = shard.batch_size // (shard.num_processes if shard.split_batches else 1)
    rounds, rest = divmod(len(examples), size * shard.num_processes)
    return _first(rounds * size + min(size, max(0, rest - shard.process_index * size)))


def _first(left: int) -> Counter:
    def real(n: int) -> int:
        nonlocal left
        left -= n
        return left + n

    return real


def _sampler(loader: Any) -> Any:
    holders = (loader, getattr(loader, "batch_sampler", None))
    samplers = (getattr(holder, "sampler", None) for holder in holders)
    return next((s for s in samplers if isinstance(s, DistributedSampler)), None)


def _shard(loader: Any) -> Any:
    """The part of a loader from ``accelerator.prepare`` that picks this rank's batches."""
    parts: list[Any] = [
        getattr(loader, name, None) for name in ("batch_sampler", "sampler", "dataset")
    ]
    return next((p for p in parts if hasattr(p, "split_batches") and p.num_processes > 1), None)
