"""Noticing that a model's weights are no longer those that were calibrated."""

from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor, nn

_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
# Odd, so that the same change to every value cannot wrap around to none, and a prime, so that it
# is out of step with any layer's rows.
_WIDTH = 1021


class _Mark(NamedTuple):
    sums: Tensor
    some: Tensor  # a few of the values themselves


class Fingerprint:
    """For each weight, checksums of its bits and a few of its values. Taking one needs no sync.

    ``known`` says whether ``modules`` are all that the model uses.
    """

    def __init__(self, modules: list[nn.Module], known: bool) -> None:
        self._marks = [[_mark(tensor) for tensor in _weights(module)] for module in modules]
        self._whole = known and all(map(_readable, modules))

    def matches(self, modules: list[nn.Module]) -> bool | None:
        """Whether the weights are the same, but for a cast or a move; None if some are unseen."""
        for module, marks in zip(modules, self._marks, strict=False):
            weights = _weights(module)
            if len(weights) != len(marks) or not all(map(_fits, weights, marks)):
                return False
        if len(modules) < len(self._marks):
            return False
        return (self._whole and len(modules) == len(self._marks)) or None


def _is_plain(tensor: Tensor) -> bool:
    """Reading a sharded, lazy or offloaded tensor could start a collective or fail."""
    dense = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return dense and not (tensor.is_meta or tensor.is_quantized)


def _readable(module: nn.Module) -> bool:
    # Quantised layers and frozen TorchScript keep their weights outside their parameters.
    hidden = any(
        hasattr(m, "_packed_params") or not hasattr(m, "training") for m in module.modules()
    )
    return not hidden and all(map(_is_plain, chain(module.parameters(), module.buffers())))


def _weights(module: nn.Module) -> list[Tensor]:
    plain = [t.detach() for t in chain(module.parameters(), module.buffers()) if _is_plain(t)]
    return [torch.view_as_real(t) if t.is_complex() else t for t in plain]


def _mark(tensor: Tensor) -> _Mark:
    """The sums of the rows and columns of a table of the bits, which tell where each value lies.

    Integer sums are the same in any order, and so on any device.
    """
    values, kind = tensor.reshape(-1), _INTEGERS[tensor.itemsize]
    if len(values) < 4 * _WIDTH:
        values = values.clone()
        return _Mark(values.view(kind), values)
    bits, whole = values.view(kind), len(values) // _WIDTH * _WIDTH
    table = bits[:whole].view(-1, _WIDTH)
    sums = [table.sum(axis, dtype=kind) for axis in (0, 1)]
    return _Mark(torch.cat([*sums, bits[whole:]]), values[:: len(values) // 61 | 1].clone())


def _fits(tensor: Tensor, then: _Mark) -> bool:
    dtype = then.some.dtype
    if tensor.dtype == dtype or tensor.itemsize > dtype.itemsize:
        return torch.equal(_mark(tensor.to(dtype)).sums.cpu(), then.sums.cpu())
    # A narrowing cast loses bits, so only the values can tell.
    now = _mark(tensor).some.cpu()
    return torch.equal(now.nan_to_num(), then.some.to("cpu", now.dtype).nan_to_num())
