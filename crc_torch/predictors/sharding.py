"""Loaders that give each rank its share, and the examples that they repeat to even those out."""

from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from ..calibration.distributed import Collectives
from ..errors import warn
from .model import device_of, is_fsdp, map_arrays, on_cpu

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
            warn(
                f"The last batch has {rows} rows for {items} items, of which {items - kept} only "
                "even the shards out. Those are taken to be its last rows, so n may be off."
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


T = TypeVar("T")


def tensor_parallel_peers(networks: list[nn.Module]) -> list[int]:
    """The ranks that compute each output together with this one, by tensor parallelism."""
    managed = {id(p) for n in networks for m in n.modules() if is_fsdp(m) for p in m.parameters()}
    for weight in (p for network in networks for p in network.parameters()):
        mesh, placements = getattr(weight, "device_mesh", None), getattr(weight, "placements", ())
        axes = [axis for axis, placement in enumerate(placements) if not placement.is_replicate()]
        # FSDP's own axis is the first that is split.
        for axis in axes[id(weight) in managed :]:
            if mesh is not None and mesh.size(axis) > 1:
                return dist.get_process_group_ranks(mesh.get_group(axis))
    return []


def needs_step(
    loader: Any, networks: list[nn.Module], ranks: Collectives, *, is_dataset: bool
) -> bool:
    """Whether ``ranks`` must go through their batches in step. Refuses what would not work."""
    if ranks.size == 1:
        return False
    assert ranks.group is not None
    if (
        len(set(tensor_parallel_peers(networks)) & set(dist.get_process_group_ranks(ranks.group)))
        > 1
    ):
        raise ValueError(
            "The model is tensor-parallel, so the ranks that share it must see the same batches. "
            "Give each the whole loader and no group=, or pass the data-parallel group."
        )
    parts = [part for network in networks for part in network.modules()]
    weights = (weight for network in networks for weight in network.parameters())
    # FSDP2, the first FSDP, and DeepSpeed's ZeRO-3.
    sharded = any(is_fsdp(part) or hasattr(type(part), "summon_full_params") for part in parts)
    sharded = sharded or any(hasattr(weight, "ds_id") for weight in weights)
    if sharded and is_dataset:
        raise ValueError(
            "A sharded model needs a loader of batches: wrap the data set in a DataLoader."
        )
    return sharded or is_dispatched(loader)


def in_step(
    batches: Iterable[T], ranks: Collectives, networks: list[nn.Module]
) -> Iterator[tuple[T, bool]]:
    """(batch, whether it counts): a rank that has run out repeats one, until all have."""
    rest, last = iter(batches), None
    while True:
        ranks.poll(None)  # a read can be a collective too
        batch = next(rest, None)
        last = last if batch is None else batch
        states = ranks.poll((batch is not None, last is not None))
        if not any(fresh for fresh, _ in states):
            return
        if not all(has_any for _, has_any in states):
            lender = [fresh for fresh, _ in states].index(True)
            lent, moved = ranks.poll(_for_sending(batch if ranks.rank == lender else None))[lender]
            device = device_of(networks[0]) if moved and networks else None
            last = last or _on(lent, device)
        assert last is not None
        yield last, batch is not None


def _on(batch: T, device: torch.device | None) -> T:
    return map_arrays(batch, lambda x: x.to(device) if isinstance(x, Tensor) else x)


def _for_sending(batch: Any) -> tuple[Any, bool]:
    """A copy on the CPU, and whether the loader had put the batch on a device."""
    moved: list[bool] = []
    map_arrays(batch, lambda x: moved.append(isinstance(x, Tensor) and not x.is_cpu))
    return map_arrays(on_cpu(batch), lambda x: x.clone() if isinstance(x, Tensor) else x), any(
        moved
    )
