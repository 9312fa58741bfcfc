"""Loaders and models that are spread over several processes, which PyTorch calls ranks.

A sharded loader repeats a few examples to give every rank as many, and those must not count twice.
A sharded model needs all ranks in each forward pass, so they must run it equally often. Other
libraries' objects are recognised by their attributes, so that none has to be imported.
"""

from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from ..calibration.distributed import Collectives
from ..errors import warn
from .model import device_of, is_fsdp, map_arrays, map_tensors, on_cpu

T = TypeVar("T")
# Takes the number of rows in the next batch, and returns how many leading rows are not repeats.
RepeatCounter = Callable[[int], int]


# Loaders.


def is_sharded(loader: Any) -> bool:
    """Say whether ``loader`` already gives each rank its own share."""
    loader = _without_progress_bar(loader)
    if _distributed_sampler_owner(loader) is not None:
        return True
    return _accelerate_shard(loader) is not None or _is_dispatched(loader)


def repeat_counter(loader: Any) -> RepeatCounter | None:
    """Return a counter for one pass over ``loader``, or None if the loader repeats nothing."""
    loader = _without_progress_bar(loader)
    owner = _distributed_sampler_owner(loader)
    shard = _accelerate_shard(loader)
    sampler_in_shard = _distributed_sampler_owner(getattr(shard, "batch_sampler", None))
    if sampler_in_shard is not None or (owner is not None and _is_dispatched(loader)):
        raise ValueError(
            "The loader is sharded twice, by a DistributedSampler and by accelerate. Prepare one "
            "that has no DistributedSampler."
        )
    if _is_dispatched(loader):
        # Only its last batch is padded, and ``remainder`` is how many rows all ranks have there.
        rank = loader.state.process_index
        return lambda n: loader.remainder - rank * n if loader.end_of_dataloader else n
    if shard is not None:
        return _counter_for_accelerate(loader, shard)
    if owner is not None:
        return _counter_for_sampler(loader, owner)
    return None


def _counter_for_sampler(loader: Any, owner: Any) -> RepeatCounter:
    """Count for a ``DistributedSampler``. ``owner`` is the loader or batch sampler that has it."""
    sampler = owner.sampler
    # The sampler deals the indices out in turn, and any that it repeats come after the last.
    n_new = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))
    batch_size = getattr(owner, "batch_size", None) or None  # a batch sampler need not tell
    if batch_size is None and owner is loader:  # which then yields single items
        batch_size = 1
    return _counter(n_new, n_items=len(sampler), batch_size=batch_size)


def _counter_for_accelerate(loader: Any, shard: Any) -> RepeatCounter | None:
    """Count for the ``shard`` of :func:`_accelerate_shard`, or return None if it pads nothing."""
    if shard.drop_last or not getattr(shard, "even_batches", True):
        return None
    if shard.batch_size is None:  # batches of any size are repeated whole, so count batches
        n_new = len(range(shard.process_index, shard.total_length, shard.num_processes))
        return _counter(n_new, n_items=n_new + 1, batch_size=1)

    batch_sampler = getattr(shard, "batch_sampler", None)
    if batch_sampler is None:
        examples = shard.dataset
    else:
        examples = getattr(batch_sampler, "sampler", loader.dataset)
    if not isinstance(examples, Sized):
        raise ValueError(
            "accelerate pads this stream with repeats that cannot be told from its examples. Give "
            "the data set a __len__, or prepare it with dispatch_batches=True."
        )
    batch_size = shard.batch_size
    if shard.split_batches:
        batch_size //= shard.num_processes
    # The ranks take a batch each in turn, and the last round runs short.
    full_rounds, left_over = divmod(len(examples), batch_size * shard.num_processes)
    in_last_round = min(batch_size, max(0, left_over - shard.process_index * batch_size))
    n_new = full_rounds * batch_size + in_last_round
    return _counter(n_new, n_items=(full_rounds + 1) * batch_size, batch_size=batch_size)


def _counter(n_new: int, n_items: int, batch_size: int | None) -> RepeatCounter:
    """Count for a rank that gets ``n_items``, of which all but the first ``n_new`` are repeats.

    An item may become any number of rows, as when an image is cut into crops.
    """
    n_seen = 0

    def count_new_rows(rows: int) -> int:
        nonlocal n_seen
        items = rows if batch_size is None else min(batch_size, n_items - n_seen)
        new_items = max(0, n_new - n_seen)
        n_seen += items
        if new_items >= items:
            return rows
        if new_items and rows % items:
            warn(
                f"The last batch has {rows} rows for {items} items, of which {items - new_items} "
                "only even the shards out. Those are taken to be its last rows, so n may be off."
            )
        return rows * new_items // items

    return count_new_rows


def _without_progress_bar(loader: Any) -> Any:
    is_tqdm = hasattr(type(loader), "format_meter")
    return loader.iterable if is_tqdm else loader


def _distributed_sampler_owner(loader: Any) -> Any:
    """Return the batch sampler or loader that draws from a ``DistributedSampler``, if any."""
    candidates = (getattr(loader, "batch_sampler", None), getattr(loader, "sampler", None), loader)
    for owner in candidates:
        sampler = getattr(owner, "sampler", None)
        if isinstance(sampler, DistributedSampler) and sampler.num_replicas > 1:
            return owner
    return None


def _accelerate_shard(loader: Any) -> Any:
    """Return the part of a loader from ``accelerator.prepare`` that picks this rank's batches."""
    for name in ("batch_sampler", "sampler", "dataset"):
        part: Any = getattr(loader, name, None)
        if hasattr(part, "split_batches") and part.num_processes > 1:
            return part
    return None


def _is_dispatched(loader: Any) -> bool:
    """Say whether accelerate sends the batches on from rank 0, so that a read is a collective."""
    loader = _without_progress_bar(loader)
    return hasattr(loader, "slice_fn") and loader.state.num_processes > 1


# Models.


def tensor_parallel_peers(networks: list[nn.Module]) -> list[int]:
    """List the ranks that compute each output together, if the model is tensor-parallel."""
    under_fsdp: set[int] = set()
    for network in networks:
        for module in filter(is_fsdp, network.modules()):
            under_fsdp.update(map(id, module.parameters()))

    for weight in (weight for network in networks for weight in network.parameters()):
        mesh = getattr(weight, "device_mesh", None)
        if mesh is None:
            continue
        placements = getattr(weight, "placements", ())
        split_axes = [axis for axis, place in enumerate(placements) if not place.is_replicate()]
        if id(weight) in under_fsdp:  # the first split axis is FSDP's, and not tensor parallelism
            split_axes = split_axes[1:]
        for axis in split_axes:
            if mesh.size(axis) > 1:
                return dist.get_process_group_ranks(mesh.get_group(axis))
    return []


def needs_lockstep(
    loader: Any, networks: list[nn.Module], collectives: Collectives, *, is_dataset: bool
) -> bool:
    """Say whether the ranks must go through their batches together. Refuse what would hang."""
    if collectives.size == 1:
        return False
    assert collectives.group is not None
    ranks = dist.get_process_group_ranks(collectives.group)
    if len(set(tensor_parallel_peers(networks)) & set(ranks)) > 1:
        raise ValueError(
            "The model is tensor-parallel, so the ranks that share it must see the same batches. "
            "Give each the whole loader and no group=, or pass the data-parallel group."
        )
    has_sharded_weights = any(map(_has_sharded_weights, networks))
    if has_sharded_weights and is_dataset:
        raise ValueError(
            "A sharded model needs a loader of batches: wrap the data set in a DataLoader."
        )
    return has_sharded_weights or _is_dispatched(loader)


def in_lockstep(
    batches: Iterable[T], collectives: Collectives, networks: list[nn.Module]
) -> Iterator[tuple[T, bool]]:
    """Yield each batch, and whether it counts, equally often on every rank.

    A rank that has run out repeats its last batch until every rank has run out, and the repeats do
    not count. A rank that never had a batch repeats one that it borrows from another rank.
    """
    remaining = iter(batches)
    latest = None
    while True:
        # Raise now if another rank has failed, since reading a batch can be a collective too.
        collectives.poll(None)
        batch = next(remaining, None)
        if batch is not None:
            latest = batch
        states = collectives.poll((batch is not None, latest is not None))
        has_new = [is_new for is_new, _ in states]
        if not any(has_new):
            return
        if not all(has_any for _, has_any in states):
            borrowed = _lend(batch, has_new.index(True), collectives, networks)
            if latest is None:
                latest = borrowed
        assert latest is not None
        yield latest, batch is not None


def _has_sharded_weights(network: nn.Module) -> bool:
    """Recognise FSDP2, the first FSDP and DeepSpeed's ZeRO-3, in that order."""
    if any(
        is_fsdp(part) or hasattr(type(part), "summon_full_params") for part in network.modules()
    ):
        return True
    return any(hasattr(weight, "ds_id") for weight in network.parameters())


def _lend(batch: Any, lender: int, collectives: Collectives, networks: list[nn.Module]) -> Any:
    """Send the ``lender``'s batch to every rank. It arrives on a device if it was on one."""
    if collectives.rank != lender:
        batch = None
    tensors: list[Any] = []
    map_arrays(batch, tensors.append)
    was_on_device = any(isinstance(array, Tensor) and not array.is_cpu for array in tensors)
    # A pickled view would carry its whole storage.
    sent = map_tensors(on_cpu(batch), torch.clone)
    received, was_on_device = collectives.poll((sent, was_on_device))[lender]
    if not (was_on_device and networks):
        return received
    device = device_of(networks[0])
    return map_tensors(received, lambda tensor: tensor.to(device))
