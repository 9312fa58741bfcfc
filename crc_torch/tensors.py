"""Users' arrays as tensors, in the dtypes that the library compares and sums in."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

# Numbers as users hold them: also nested lists.
Array = Tensor | np.ndarray | Sequence[Any]
Shape = tuple[int, ...]
_Nested = TypeVar("_Nested")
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
    """Whether this call is being traced, by ``torch.compile``, an exporter or ``jit.trace``."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_same_view(first: Tensor, second: Tensor) -> bool:
    """Whether two tensors share their start, shape and strides. This launches no kernel."""
    same_start = first.device == second.device and first.data_ptr() == second.data_ptr()
    return same_start and first.shape == second.shape and first.stride() == second.stride()


def nearest(places: _Places, new: int, old: int) -> _Places:
    """Map indices on an axis of length ``new`` to an axis of length ``old``, by nearest neighbour.

    Both axes span the same extent. Each index maps to the old cell that holds its cell's centre.
    """
    return (2 * places + 1) * old // (2 * new)


def to_score_dtype(scores: Tensor) -> Tensor:
    """Scores in float32, which holds every narrower float exactly, unless they are float64."""
    return scores if scores.dtype == torch.float64 else scores.float()


def to_float64(values: Tensor) -> Tensor:
    """``values`` in float64; on the CPU where the device has no such type."""
    return with_float64(values).double()


def with_float64(values: Tensor) -> Tensor:
    """Move ``values`` to the CPU if their device has no float64."""
    return values.cpu() if values.device.type == "mps" else values


def move(constant: Tensor, device: torch.device) -> Tensor:
    """Move a tensor that will not be changed to ``device``, with no sync on CUDA."""
    return constant.to(device, non_blocking=device.type == "cuda")


def placed(values: Tensor, device: torch.device | None) -> Tensor:
    """Move a user's ``values`` to ``device``, in float32 if it cannot hold their float64.

    A batch in pinned memory is copied with no sync, as ``DataLoader(pin_memory=True)`` intends.
    """
    if device is None:
        return values
    if device.type == "mps" and values.dtype == torch.float64:
        values = values.float()
    is_upload = device.type == "cuda" and values.is_cpu and not is_traced()
    return values.to(device, non_blocking=is_upload and values.is_pinned())


def to_host(value: _Nested) -> _Nested:
    """Move every tensor in some nested dicts, lists and tuples to the CPU.

    This syncs once for each device, however many tensors and dtypes there are.
    """
    by_device: dict[torch.device, list[Tensor]] = defaultdict(list)

    def collect(tensor: Tensor) -> None:
        if not tensor.is_cpu:
            by_device[tensor.device].append(tensor)

    _map_tensors(value, collect)
    if not by_device:
        return value
    copies: dict[int, Tensor] = {}
    for tensors in by_device.values():
        copies |= _copy_together(tensors)
    return cast(_Nested, _map_tensors(value, lambda tensor: copies.get(id(tensor), tensor)))


def device_bytes(value: Any) -> int:
    """Count the bytes that the tensors in some nested containers take outside the host."""
    sizes: list[int] = []
    _map_tensors(value, lambda tensor: sizes.append(0 if tensor.is_cpu else tensor.nbytes))
    return sum(sizes)


def _copy_together(tensors: list[Tensor]) -> dict[int, Tensor]:
    """Copy the tensors of one device to the CPU in one transfer. The keys are their ``id``."""
    by_dtype: dict[torch.dtype, list[Tensor]] = defaultdict(list)
    for tensor in tensors:
        by_dtype[tensor.dtype].append(tensor)
    blocks = []
    for group in by_dtype.values():
        blocks.append(torch.cat([tensor.reshape(-1) for tensor in group]).view(torch.uint8))
    host_blocks = torch.cat(blocks).cpu().split([len(block) for block in blocks])

    copies = {}
    for (dtype, group), block in zip(by_dtype.items(), host_blocks, strict=True):
        # Clone the bytes, so that they are aligned for this dtype and have their own storage.
        # torch.save refuses a storage that is shared between dtypes.
        parts = block.clone().view(dtype).split([tensor.numel() for tensor in group])
        for tensor, part in zip(group, parts, strict=True):
            copies[id(tensor)] = part.view(tensor.shape)
    return copies


def _map_tensors(value: Any, change: Callable[[Tensor], Any]) -> Any:
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, dict):
        return {key: _map_tensors(item, change) for key, item in value.items()}
    if not isinstance(value, (list, tuple)):
        return value
    items = [_map_tensors(item, change) for item in value]
    is_named_tuple = hasattr(value, "_fields")
    return type(value)(*items) if is_named_tuple else type(value)(items)
