"""Users' arrays as tensors, in the dtypes that the library compares and sums in."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

# Numbers as users hold them: also nested lists.
Array = Tensor | np.ndarray | Sequence[Any]
Shape = tuple[int, ...]
_Places = TypeVar("_Places", Tensor, np.ndarray)


def as_tensor(values: Any, name: str) -> Tensor:
    """A detached tensor of ``values``. Python floats keep their 64 bits."""
    if isinstance(values, Tensor):
        # MONAI's MetaTensor checks its metadata in every operation, and refuses some.
        unwrap = getattr(values, "as_tensor", None)
        return (values if unwrap is None else unwrap()).detach()
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold numbers; got {type(values).__name__} of {array.dtype}.")
    # Torch has few kernels for wide unsigned integers, and takes only native byte order.
    wide_unsigned = array.dtype.kind == "u" and array.itemsize > 1
    dtype = np.int64 if wide_unsigned else array.dtype.newbyteorder("=")
    return torch.from_numpy(np.require(array, dtype, ["C", "W"]))


def is_numeric(value: Any) -> bool:
    """Whether ``value`` is a tensor or an array of numbers."""
    return isinstance(value, Tensor) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    )


def is_traced() -> bool:
    """Whether a compiler or an exporter follows this call."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def nearest(places: _Places, new: int, old: int) -> _Places:
    """The one of ``old`` cells that the centre of each of these, among ``new`` cells, falls in."""
    return (2 * places + 1) * old // (2 * new)


def comparable(scores: Tensor) -> Tensor:
    """Scores in float32, which holds every narrower float exactly, unless they are float64."""
    return scores if scores.dtype == torch.float64 else scores.float()


def wide(values: Tensor) -> Tensor:
    """``values`` in float64; on the CPU where the device has no such type."""
    return (values.cpu() if values.device.type == "mps" else values).double()


def finite(logits: Tensor) -> Tensor:
    """Logits with ±inf made huge, since inf − inf and 0 · inf are NaN."""
    return logits.clamp(-1e30, 1e30)


def move(constant: Tensor, device: torch.device) -> Tensor:
    """A constant on ``device``, with no wait for a GPU."""
    return constant.to(device, non_blocking=device.type == "cuda")


def placed(values: Tensor, device: torch.device | None) -> Tensor:
    """``values`` on ``device``; in float32 if they are float64 and it has no such type."""
    narrow = device is not None and device.type == "mps" and values.dtype == torch.float64
    return (values.float() if narrow else values).to(device)


def on_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The same tensors on the CPU, with one wait for each device and dtype."""
    found, kinds = list(tensors), defaultdict(list)
    for i, tensor in enumerate(found):
        if not tensor.is_cpu:
            kinds[tensor.device, tensor.dtype].append(i)
    for places in kinds.values():
        flat = torch.cat([found[i].reshape(-1) for i in places]).cpu()
        for i, part in zip(places, flat.split([found[i].numel() for i in places]), strict=True):
            found[i] = part.view(found[i].shape)
    return found
