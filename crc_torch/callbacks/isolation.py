"""Calibrating in the middle of training without leaving a trace on it."""

import random
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..calibration.distributed import Collectives
from ..predictors.model import device_of


@contextmanager
def isolated_randomness(modules: list[nn.Module], loader: Any) -> Iterator[None]:
    """Use fixed seeds inside, the same on every rank, and restore every random stream afterwards.

    A loader that shuffles or augments draws random numbers, which would otherwise change the
    course of training.
    """
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    generators = _generators_of(loader)
    generator_states = [generator.get_state() for generator in generators]
    with _fork_torch_rng(modules):
        random.seed(0)
        np.random.seed(0)
        torch.default_generator.manual_seed(0)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)
            for generator, state in zip(generators, generator_states, strict=True):
                generator.set_state(state)


def _generators_of(loader: Any) -> list[torch.Generator]:
    """Return the generators that a ``DataLoader`` and its sampler were given, if any."""
    sampler = getattr(loader, "sampler", None)
    candidates = [getattr(loader, "generator", None), getattr(sampler, "generator", None)]
    return [candidate for candidate in candidates if isinstance(candidate, torch.Generator)]


def _fork_torch_rng(modules: list[nn.Module]) -> AbstractContextManager[None]:
    """Fork the CPU's random stream, and the accelerator's too if the model is on one."""
    device = device_of(modules[0]) if modules else None
    if device is None or device.type == "cpu":
        # With no devices, only the CPU's stream is forked, and no GPU is needed.
        return torch.random.fork_rng([], device_type="cuda")
    return torch.random.fork_rng([device], device_type=device.type)


@contextmanager
def buffers_of_rank_zero(modules: list[nn.Module], collectives: Collectives) -> Iterator[None]:
    """Give every rank the buffers of rank 0 inside, and its own again afterwards.

    Batch-norm statistics differ between ranks, and a checkpoint keeps rank 0's. The threshold must
    be calibrated for the model in the checkpoint.
    """
    buffers: list[Tensor] = []
    if collectives.size > 1:
        for module in modules:
            buffers.extend(filter(_may_differ_between_ranks, module.buffers()))
    local_values = [buffer.clone() for buffer in buffers]
    try:
        for buffer in buffers:
            # Backends write their results from threads that are outside inference mode.
            with torch.inference_mode(False):
                received = buffer.clone(memory_format=torch.contiguous_format)
                dist.broadcast(received, group=collectives.group, group_src=0)
            buffer.data.copy_(received)
        yield
    finally:
        for buffer, values in zip(buffers, local_values, strict=True):
            buffer.data.copy_(values)


def _may_differ_between_ranks(buffer: Tensor) -> bool:
    """Say whether ``buffer`` may be a statistic of which each rank holds a whole copy."""
    return buffer.is_floating_point() and not buffer.is_meta and not is_distributed_tensor(buffer)


def is_distributed_tensor(tensor: Tensor) -> bool:
    """Say whether ``tensor`` is a ``DTensor``, as the weights of a sharded model are."""
    return hasattr(tensor, "device_mesh")
