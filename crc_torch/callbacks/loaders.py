"""Dealing a loader out over the ranks, so that each example is calibrated on once."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from ..calibration.distributed import Collectives
from ..predictors.data import is_dataset
from ..predictors.datasets import Items
from ..predictors.sharding import is_sharded


def shard_loader(loader: Iterable[Any], collectives: Collectives) -> Iterable[Any]:
    """Return this rank's share of a loader that every rank holds whole.

    A loader that is sharded already is returned as it is. Otherwise the result may be a one-shot
    iterator, so call this anew for each pass.
    """
    rank = collectives.rank
    n_ranks = collectives.size
    if n_ranks == 1 or is_sharded(loader):
        return loader
    if is_dataset(loader):
        return Items(loader, rank, n_ranks)
    if (
        not isinstance(loader, DataLoader)
        or isinstance(loader.dataset, IterableDataset)
        or loader.batch_sampler is None
    ):
        # There are no indices to deal out, so each rank reads every batch and keeps its share.
        return islice(loader, rank, None, n_ranks)

    # Every rank uses rank 0's batches of indices, since each rank might shuffle differently.
    local_batches = list(loader.batch_sampler) if rank == 0 else []
    batches = collectives.gather(local_batches)[0]
    return DataLoader(
        loader.dataset,
        batch_sampler=batches[rank::n_ranks],
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        pin_memory=loader.pin_memory,
    )
