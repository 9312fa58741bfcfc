"""Models whose weights are spread over ranks, so that running one is a collective."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..calibration.distributed import Collectives
from .datasets import is_dataset
from .modules import device_of, is_fsdp
from .running import mapped, on_cpu
from .shards import is_dispatched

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


def needs_step(loader: Any, networks: list[nn.Module], ranks: Collectives) -> bool:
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
    if sharded and is_dataset(loader):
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
    return mapped(batch, lambda x: x.to(device) if isinstance(x, Tensor) else x)


def _for_sending(batch: Any) -> tuple[Any, bool]:
    """A copy on the CPU, and whether the loader had put the batch on a device."""
    moved: list[bool] = []
    mapped(batch, lambda x: moved.append(isinstance(x, Tensor) and not x.is_cpu))
    return mapped(on_cpu(batch), lambda x: x.clone() if isinstance(x, Tensor) else x), any(moved)
