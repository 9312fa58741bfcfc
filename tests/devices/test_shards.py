"""The loaders that accelerate prepares, rank by rank in one process."""

import pytest
import torch
from accelerate.data_loader import prepare_data_loader
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset
from tqdm import tqdm

import crc_torch as crc
from crc_torch.predictors.sharding import is_sharded


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


class SizedStream(Stream):
    def __len__(self):
        return len(self.rows)


def rows(n):
    return [(torch.tensor([float(i)]), torch.ones(1)) for i in range(n)]


def counted(loader, ranks, **options):
    """The examples that count, on all ranks together."""
    found = []
    for rank in range(ranks):
        mine = prepare_data_loader(loader, num_processes=ranks, process_index=rank, **options)
        found += [
            x
            for (view,) in crc.MultilabelPredictor().scored(mine)
            for x in view.scores[:, 0].tolist()
        ]
    return sorted(found)


LOADERS = {
    "plain": lambda n: DataLoader(rows(n), 6),
    "stream": lambda n: DataLoader(SizedStream(rows(n)), 6),
    "uneven batches": lambda n: DataLoader(
        rows(n),
        batch_sampler=[
            part.tolist() for part in torch.arange(n).tensor_split([1, 4, 5, 20]) if len(part)
        ],
    ),
}


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("plain", {}),
        ("plain", {"split_batches": True}),
        ("plain", {"even_batches": False}),
        ("stream", {}),
        ("stream", {"split_batches": True}),
        ("uneven batches", {}),
    ],
)
def test_each_example_counts_once(kind, options, ranks):
    for n in (1, 5, 12, 13, 18, 23, 31, 36):
        assert counted(LOADERS[kind](n), ranks, **options) == list(range(n))


def test_what_cannot_be_counted_is_refused():
    with pytest.raises(ValueError, match="__len__"):
        counted(DataLoader(Stream(rows(9)), 2), 2)
    twice = DataLoader(rows(9), 2, sampler=DistributedSampler(rows(9), 2, 0))
    with pytest.raises(ValueError, match="sharded twice"):
        counted(twice, 2)


def crops(items):
    return [torch.cat(part) for part in zip(*items, strict=True)]


def in_threes(n):
    return [(torch.arange(3.0 * i, 3 * i + 3)[:, None], torch.ones(3, 1)) for i in range(n)]


SAMPLED = {
    "crops": lambda data, sampler: DataLoader(data, 2, sampler=sampler, collate_fn=crops),
    "ready batches": lambda data, sampler: DataLoader(data, None, sampler=sampler),
    "a batch sampler as the sampler": lambda data, sampler: DataLoader(
        Batched(data), None, sampler=BatchSampler(sampler, 2, False)
    ),
    "a progress bar": lambda data, sampler: tqdm(
        DataLoader(data, 2, sampler=sampler, collate_fn=crops), disable=True
    ),
}


class Batched(list):
    def __getitem__(self, places):
        return crops(list.__getitem__(self, i) for i in places)


@pytest.mark.parametrize("n", [7, 8, 9])
@pytest.mark.parametrize("kind", SAMPLED)
def test_an_item_may_be_several_examples(kind, n):
    data, found = in_threes(n), []
    for rank in range(2):
        loader = SAMPLED[kind](data, DistributedSampler(data, 2, rank))
        assert is_sharded(loader)
        found += [
            x
            for (view,) in crc.MultilabelPredictor().scored(loader)
            for x in view.scores[:, 0].tolist()
        ]
    assert sorted(found) == counted(DataLoader(data, 2, collate_fn=crops), 2) == list(range(3 * n))


def test_a_sampler_for_one_replica_holds_the_whole():
    assert not is_sharded(DataLoader(rows(9), 2, sampler=DistributedSampler(rows(9), 1, 0)))
