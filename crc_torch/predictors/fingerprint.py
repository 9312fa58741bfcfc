"""Noticing that a model's weights are no longer those that were calibrated."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..tensors import to_host
from .model import reshard

_INTEGER_OF_SIZE = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
# The width of the table whose rows and columns are summed. It is odd, so that the same change to
# every value cannot wrap around to none, and a prime, so that it is out of step with any layer.
_WIDTH = 1021
_SAMPLE_SIZE = 61


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A short record of some modules' weights. Of sharded ones, it covers this rank's share.

    Attributes:
        counts: How many weights of each module could be read.
        whole: Whether the weights that could be read are all that the model uses.
        sums: For each weight, checksums of its bits.
        samples: For each weight, a few of its values, to compare after a cast to a narrower dtype.
    """

    counts: list[int]
    whole: bool
    sums: list[Tensor]
    samples: list[Tensor]

    @staticmethod
    def of(modules: list[nn.Module], *, are_all: bool) -> "Fingerprint":
        """Take a fingerprint with no sync. ``are_all`` says that the model uses no other module."""
        weights = _read_weights(modules)
        sums = [_checksums(weight) for weight in weights.tensors]
        samples = [_sample(weight) for weight in weights.tensors]
        return Fingerprint(weights.counts, are_all and weights.whole, sums, samples)

    def on_host(self) -> "Fingerprint":
        sums, samples = to_host((self.sums, self.samples))
        return replace(self, sums=sums, samples=samples)

    def matches(self, modules: list[nn.Module]) -> bool | None:
        """Say whether the weights are the same, but for a cast or a move.

        None means that no change was seen, but some weights cannot be read.
        """
        weights = _read_weights(modules[: len(self.counts)])
        if weights.counts != self.counts:
            return False if weights.whole else None
        present = []
        recorded = []
        for weight, sums, sample in zip(weights.tensors, self.sums, self.samples, strict=True):
            if weight.dtype == sample.dtype or weight.itemsize > sample.itemsize:
                present.append(_checksums(weight.to(sample.dtype)))
                recorded.append(sums)
            else:  # a narrowing cast has changed the checksums, so compare the sampled values
                present.append(_sample(weight).nan_to_num())
                recorded.append(sample.to(weight.dtype).nan_to_num())
        if not all(map(torch.equal, *to_host((present, recorded)))):
            return False
        has_seen_all = self.whole and weights.whole and len(modules) == len(self.counts)
        return True if has_seen_all else None


class _Weights(NamedTuple):
    """The weights that can be read, how many of them each module has, and whether they are all."""

    tensors: list[Tensor]
    counts: list[int]
    whole: bool


def _read_weights(modules: list[nn.Module]) -> _Weights:
    tensors = []
    counts = []
    whole = True
    for module in modules:
        weights = list(_weights_of(module))
        readable = [weight for weight in weights if weight is not None]
        tensors += readable
        counts.append(len(readable))
        whole = whole and len(readable) == len(weights)
    return _Weights(tensors, counts, whole)


def _weights_of(module: nn.Module) -> Iterator[Tensor | None]:
    """Yield a module's weights as plain tensors, with None for each that cannot be read."""
    reshard([module])
    for submodule in module.modules():
        if not hasattr(submodule, "training"):  # frozen TorchScript holds its weights as constants
            yield None
        elif isinstance(vars(submodule).get("_packed_params"), torch.ScriptObject):
            # A quantised layer shows its weights only in its state.
            state: dict[str, Any] = {}
            submodule._save_to_state_dict(state, "", False)
            yield from _plain_tensors(tuple(state.values()))
    for tensor in chain(module.parameters(), module.buffers()):
        yield from _plain_tensors(tensor)


def _plain_tensors(value: Any) -> Iterator[Tensor | None]:
    """Yield the dense, real tensors that make up ``value``, with None for each unreadable part."""
    if type(value) in (Tensor, nn.Parameter) and not value.is_quantized:
        # Offloaded weights are on "meta". ZeRO-3 marks a weight with ds_id, and stores its values
        # elsewhere.
        if value.is_meta or value.layout != torch.strided or hasattr(value, "ds_id"):
            yield None
        elif value.is_complex():
            yield torch.view_as_real(value.detach())
        else:
            yield value.detach()
    elif isinstance(value, tuple):
        for item in value:
            yield from _plain_tensors(item)
    elif hasattr(value, "__tensor_flatten__"):  # a sharded or quantised wrapper of plain tensors
        names, _ = value.__tensor_flatten__()
        parts = [getattr(value, name) for name in names]
        yield from _plain_tensors(tuple(part for part in parts if isinstance(part, Tensor)))
    elif type(value) is Tensor:  # quantised, or the first branch would have taken it
        yield value.dequantize()
    elif isinstance(value, Tensor | torch.ScriptObject):
        yield None


def _checksums(weight: Tensor) -> Tensor:
    """Lay the weight's bits out as a table, and sum its rows and its columns.

    Both sums together also notice values that have changed places. Integer sums are the same in
    any order, and so on any device.
    """
    integer = _INTEGER_OF_SIZE[weight.itemsize]
    bits = weight.reshape(-1).view(integer)
    if len(bits) < 4 * _WIDTH:  # a small weight is kept whole
        return bits.clone()
    n_in_table = len(bits) // _WIDTH * _WIDTH
    table = bits[:n_in_table].view(-1, _WIDTH)
    return torch.cat([table.sum(0, dtype=integer), table.sum(1, dtype=integer), bits[n_in_table:]])


def _sample(weight: Tensor) -> Tensor:
    odd_stride = weight.numel() // _SAMPLE_SIZE | 1
    return weight.reshape(-1)[::odd_stride].clone()
