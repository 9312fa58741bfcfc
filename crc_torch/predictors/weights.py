"""Noticing that a model's weights are no longer those that were calibrated."""

from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .modules import modules_of

_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class Fingerprint:
    """For each weight, a checksum of its bits and a few of its values. Taking one needs no sync."""

    def __init__(self, model: Any) -> None:
        self._marks = [_mark(tensor) for tensor in _weights(model)]

    def matches(self, model: Any) -> bool:
        """Whether ``model`` has the same weights, apart from a cast or a move."""
        weights = _weights(model)
        return len(weights) == len(self._marks) and all(map(_fits, weights, self._marks))


def _weights(model: Any) -> list[Tensor]:
    tensors = chain.from_iterable(chain(m.parameters(), m.buffers()) for m in modules_of(model))
    # Reading a sharded or lazy tensor could start a collective or fail.
    plain = (t for t in tensors if type(t) in (Tensor, nn.Parameter) and t.is_floating_point())
    return [t.detach() for t in plain if not t.is_meta and t.layout == torch.strided]


def _mark(tensor: Tensor) -> tuple[Tensor, Tensor]:
    # An integer sum is the same in any order, and so on any device.
    kind = _INTEGERS[tensor.itemsize]
    return tensor.view(kind).sum(dtype=kind), tensor.reshape(-1)[
        :: tensor.numel() // 61 + 1
    ].clone()


def _fits(tensor: Tensor, mark: tuple[Tensor, Tensor]) -> bool:
    (checksum, now), (old_checksum, then) = _mark(tensor), mark
    if now.dtype == then.dtype:
        return int(checksum) == int(old_checksum)
    # A cast changes every bit, so only the values can tell.
    narrow = now.dtype if now.itemsize <= then.itemsize else then.dtype
    return torch.equal(now.to("cpu", narrow).nan_to_num(), then.to("cpu", narrow).nan_to_num())
