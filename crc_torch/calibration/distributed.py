"""The few collective operations that calibration needs. In a single process they do nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")
ProcessGroup: TypeAlias = "dist.ProcessGroup | None"


class _RemoteError(Exception):
    """Another process has failed, and every process knows of it."""


class _RemoteValueError(_RemoteError, ValueError):
    pass


class _RemoteRuntimeError(_RemoteError, RuntimeError):
    pass


class _Report(NamedTuple):
    """What one process tells the others: a value, or else the error that it has met."""

    value: Any = None
    error: str = ""
    is_value_error: bool = False


class Collectives:
    """The processes of ``group``. All of them must make the same calls in the same order."""

    def __init__(self, group: ProcessGroup = None) -> None:
        self.group = group
        self.size = 1 if group is None else dist.get_world_size(group)
        self.rank = 0 if group is None else dist.get_rank(group)

    def gather(self, value: T) -> list[T]:
        """Return every process's ``value``, which must be small and on the host."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        # Backends write their results from threads that are outside inference mode.
        with torch.inference_mode(False):
            dist.all_gather_object(values, value, group=self.group)
        return values

    def sum(self, values: Tensor) -> Tensor:
        """Sum ``values`` over the processes. The result is on the same device."""
        if self.size == 1:
            return values
        with torch.inference_mode(False):
            total = values.to(self._backend_device(), copy=True).contiguous()
            dist.all_reduce(total, group=self.group)
        return total.to(values.device)

    def gather_rows(self, table: Tensor) -> Tensor:
        """Interleave the rows of all processes, which undoes a ``DistributedSampler``'s split."""
        if self.size == 1:
            return table
        tables = self.gather(table.cpu().clone())  # a pickled view carries its whole storage
        local_indices = torch.cat([torch.arange(len(part)) for part in tables])
        return torch.cat(tables)[local_indices.argsort(stable=True)]

    @contextmanager
    def fail_together(self) -> Iterator[None]:
        """Raise in every process if the block raises in one, so that none is left waiting."""
        try:
            yield
        except _RemoteError:
            raise
        except Exception as error:
            message = f"{type(error).__name__}: {error}"
            self.gather(_Report(error=message, is_value_error=isinstance(error, ValueError)))
            raise
        self.poll(None)  # this pairs with the gather above in a process that has failed

    def poll(self, value: T) -> list[T]:
        """Gather a value inside :meth:`fail_together`, and raise if another process has failed."""
        reports = self.gather(_Report(value))
        for rank, report in enumerate(reports):
            if report.error:
                kind = _RemoteValueError if report.is_value_error else _RemoteRuntimeError
                raise kind(f"Rank {rank} failed. {report.error}")
        return [report.value for report in reports]

    def _backend_device(self) -> str:
        # The config looks like "cpu:gloo,cuda:nccl". get_backend is of no use here, since it can
        # return "undefined" for a group that uses NCCL.
        config = dist.get_backend_config(self.group)
        devices = [pair.split(":")[0] for pair in config.split(",")]
        return "cpu" if "cpu" in devices else devices[0]
