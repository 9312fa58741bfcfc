"""The few collective operations that calibration needs. With no group they are identities."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")
Group: TypeAlias = "dist.ProcessGroup | None"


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
            device = "cuda" if dist.get_backend(self.group) == "nccl" else "cpu"
            total = values.to(device, copy=True)
            dist.all_reduce(total, group=self.group)
        return total.cpu()

    def rows(self, table: Tensor) -> Tensor:
        """Every rank's rows, dealt back into the order that a strided sampler took them from."""
        if self.size == 1:
            return table.cpu()
        tables = self.gather(table.cpu())
        turns = torch.cat([torch.arange(len(part)) for part in tables])
        return torch.cat(tables)[turns.argsort(stable=True)]

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises on one rank it raises on all, so that none is left waiting."""
        try:
            yield
        except Exception as error:
            self.gather((isinstance(error, ValueError), f"{type(error).__name__}: {error}"))
            raise
        for rank, failure in enumerate(self.gather((False, ""))):
            bad_value, message = failure
            if message:
                raise (ValueError if bad_value else RuntimeError)(f"Rank {rank} failed. {message}")
