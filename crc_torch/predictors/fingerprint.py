"""Noticing that a model's weights are no longer those that were calibrated."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ..tensors import to_host
from .model import reshard

_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
# Odd, so that the same change to every value cannot wrap around to none, and a prime, so that it
# is out of step with any layer's rows.
_WIDTH = 1021


class Fingerprint:
    """For each weight, checksums of its bits and a few of its values. Taking one needs no sync.

    ``known`` says whether ``modules`` are all that the model uses. Of sharded weights, it reads
    this rank's share.
    """

    def __init__(self, modules: list[nn.Module], known: bool) -> None:
        weights, self._counts, whole = _readable(modules)
        self._whole = known and whole
        self._sums, self._samples = list(map(_sums, weights)), list(map(_sample, weights))

    def to_plain(self) -> dict[str, Any]:
        """Return the values that a pickle stores."""
        return {
            "counts": self._counts,
            "whole": self._whole,
            "sums": self._sums,
            "samples": self._samples,
        }

    @staticmethod
    def from_plain(values: dict[str, Any]) -> "Fingerprint":
        fingerprint = Fingerprint([], known=values["whole"])
        fingerprint._counts = values["counts"]
        fingerprint._sums = values["sums"]
        fingerprint._samples = values["samples"]
        return fingerprint

    def to_host(self) -> "Fingerprint":
        self._sums, self._samples = to_host((self._sums, self._samples))
        return self

    def matches(self, modules: list[nn.Module]) -> bool | None:
        """Whether the weights are the same, but for a cast or a move; None if some are unseen."""
        weights, counts, whole = _readable(modules[: len(self._counts)])
        if counts != self._counts:
            return False if whole else None
        self.to_host()
        now, then = [], []
        for weight, sums, sample in zip(weights, self._sums, self._samples, strict=True):
            if weight.dtype == sample.dtype or weight.itemsize > sample.itemsize:
                now.append(_sums(weight.to(sample.dtype)))
                then.append(sums)
            else:  # a narrowing cast loses bits, so only the values can tell
                now.append(_sample(weight).nan_to_num())
                then.append(sample.to(weight.dtype).nan_to_num())
        if not all(map(torch.equal, to_host(now), then)):
            return False
        return (self._whole and whole and len(modules) == len(self._counts)) or None


def _readable(modules: list[nn.Module]) -> tuple[list[Tensor], list[int], bool]:
    """The weights that can be read, how many each module has, and whether they are all."""
    found = [list(_weights(module)) for module in modules]
    weights = [weight for weight in chain(*found) if weight is not None]
    counts = [sum(weight is not None for weight in some) for some in found]
    return weights, counts, len(weights) == sum(map(len, found))


def _weights(module: nn.Module) -> Iterator[Tensor | None]:
    """Its weights as plain tensors, with None for each that cannot be read."""
    reshard([module])
    for part in module.modules():
        if not hasattr(part, "training"):  # frozen TorchScript holds its weights as constants
            yield None
        elif isinstance(vars(part).get("_packed_params"), torch.ScriptObject):
            # A quantised layer shows its weights only in its state.
            state: dict[str, Any] = {}
            part._save_to_state_dict(state, "", False)
            yield from _plain(tuple(state.values()))
    for tensor in chain(module.parameters(), module.buffers()):
        yield from _plain(tensor)


def _plain(value: Any) -> Iterator[Tensor | None]:
    if type(value) in (Tensor, nn.Parameter) and not value.is_quantized:
        # Offloaded weights wait on "meta", and ZeRO-3 keeps its own elsewhere.
        absent = value.is_meta or value.layout != torch.strided or hasattr(value, "ds_id")
        plain = None if absent else value.detach()
        yield torch.view_as_real(plain) if plain is not None and plain.is_complex() else plain
    elif isinstance(value, tuple):
        yield from chain.from_iterable(map(_plain, value))
    elif hasattr(value, "__tensor_flatten__"):  # sharded or quantised, around plain tensors
        inner = (getattr(value, name) for name in value.__tensor_flatten__()[0])
        yield from _plain(tuple(x for x in inner if isinstance(x, Tensor)))
    elif type(value) is Tensor:
        yield value.dequantize()
    elif isinstance(value, Tensor | torch.ScriptObject):
        yield None


def _sums(weight: Tensor) -> Tensor:
    """The sums of the rows and columns of a table of the bits, which tell where each value lies.

    Integer sums are the same in any order, and so on any device.
    """
    kind = _INTEGERS[weight.itemsize]
    bits = weight.reshape(-1).view(kind)
    if len(bits) < 4 * _WIDTH:
        return bits.clone()
    whole = len(bits) // _WIDTH * _WIDTH
    table = bits[:whole].view(-1, _WIDTH)
    return torch.cat([table.sum(0, dtype=kind), table.sum(1, dtype=kind), bits[whole:]])


def _sample(weight: Tensor) -> Tensor:
    return weight.reshape(-1)[:: weight.numel() // 61 | 1].clone()
