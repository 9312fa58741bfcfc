"""Calibrating in the middle of training without leaving a trace on it."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from ..calibration.distributed import Collectives
from ..predictors.data import is_dataset
from ..predictors.datasets import Items
from ..predictors.model import device_of
from ..predictors.sharding import is_sharded


@contextmanager
def private_randomness(modules: list[nn.Module], loader: Any) -> Iterator[None]:
    """Fixed seeds inside, the same on every rank; every random stream as it was afterwards."""
    device = device_of(modules[0]) if modules else None
    devices = [device] if device is not None and device.type != "cpu" else []
    holders = (loader, getattr(loader, "sampler", None))
    generators = [
        g for h in holders if isinstance(g := getattr(h, "generator", None), torch.Generator)
    ]
    python, numpy, own = (
        random.getstate(),
        np.random.get_state(),
        [g.get_state() for g in generators],
    )
    with torch.random.fork_rng(devices, device_type=devices[0].type if devices else "cuda"):
        random.seed(0)
        np.random.seed(0)
        torch.default_generator.manual_seed(0)
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)
            for generator, state in zip(generators, own, strict=True):
                generator.set_state(state)


@contextmanager
def first_ranks_buffers(modules: list[nn.Module], ranks: Collectives) -> Iterator[None]:
    """Batch-norm statistics differ between ranks, and a checkpoint keeps those of rank 0."""
    modules = modules if ranks.size > 1 else []
    buffers = [
        b
        for module in modules
        for b in module.buffers()
        if b.is_floating_point() and not b.is_meta and not hasattr(b, "device_mesh")
    ]
    own = [buffer.clone() for buffer in buffers]
    try:
        for buffer in buffers:
            with torch.inference_mode(False):
                first = buffer.clone(memory_format=torch.contiguous_format)
                dist.broadcast(first, group=ranks.group, group_src=0)
            buffer.data.copy_(first)
        yield
    finally:
        for buffer, values in zip(buffers, own, strict=True):
            buffer.data.copy_(values)


def shard(loader: Iterable[Any], ranks: Collectives) -> Iterable[Any]:
    """This rank's share of a loader that every rank holds whole."""
    if ranks.size == 1 or is_sharded(loader):
        return loader
    if is_dataset(loader):
        return Items(loader, ranks.rank, ranks.size)
    if (
        not isinstance(loader, DataLoader)
        or isinstance(loader.dataset, IterableDataset)
        or loader.batch_sampler is None
    ):
        return islice(loader, ranks.rank, None, ranks.size)
    # Rank 0's order serves all, since each rank might shuffle in its own way.
    batches = ranks.gather(list(loader.batch_sampler) if ranks.rank == 0 else [])[0]
    return DataLoader(
        loader.dataset,
        batch_sampler=batches[ranks.rank :: ranks.size],
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        pin_memory=loader.pin_memory,
    )
