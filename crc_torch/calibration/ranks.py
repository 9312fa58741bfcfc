"""The few collective operations that calibration needs. With no group they are identities."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")
Group: TypeAlias = "dist.ProcessGroup | None"


class _Elsewhere(Exception):
    """Another rank's failure, which every rank knows of."""


class _BadValue(_Elsewhere, ValueError):
    pass


class _Failure(_Elsewhere, RuntimeError):
    pass


class Ranks:
    """The processes of ``group``. All of them must make the same calls in the same order."""

    def __init__(self, group: Group = None) -> None:
        self.group = group
        self.size = 1 if group is None else dist.get_world_size(group)
        self.rank = 0 if group is None else dist.get_rank(group)

    def gather(self, value: T) -> list[T]:
        """Every rank's ``value``, which must be small and on the CPU."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        # Backends write their results from threads that are outside inference mode.
        with torch.inference_mode(False):
            dist.all_gather_object(values, value, group=self.group)
        return values

    def sum(self, values: Tensor) -> Tensor:
        """The sum over ranks, on the CPU."""
        if self.size == 1:
            return values.cpu()
        with torch.inference_mode(False):
            # As "cpu:gloo,cuda:nccl". get_backend can say "undefined" where only NCCL serves.
            kinds = [pair.split(":")[0] for pair in dist.get_backend_config(self.group).split(",")]
            total = values.to("cpu" if "cpu" in kinds else kinds[0], copy=True).contiguous()
            dist.all_reduce(total, group=self.group)
        return total.cpu()

    def rows(self, table: Tensor) -> Tensor:
        """Every rank's rows, dealt back into the order that a strided sampler took them from."""
        if self.size == 1:
            return table.cpu()
        tables = self.gather(table.cpu().clone())  # a pickled view carries its whole storage
        turns = torch.cat([torch.arange(len(part)) for part in tables])
        return torch.cat(tables)[turns.argsort(stable=True)]

    def poll(self, value: T) -> list[T]:
        """:meth:`gather` for use inside :meth:`together`: it raises if another rank has."""
        reports = self.gather((value, False, ""))
        for rank, (_, bad_value, message) in enumerate(reports):
            if message:
                raise (_BadValue if bad_value else _Failure)(f"Rank {rank} failed. {message}")
        return [value for value, _, _ in reports]

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises on one rank it raises on all, so that none is left waiting."""
        try:
            yield
        except _Elsewhere:
            raise
        except Exception as error:
            self.gather((None, isinstance(error, ValueError), f"{type(error).__name__}: {error}"))
            raise
        self.poll(None)
