"""Running a user's model: its mode, its device and its arguments."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..tensors import Shape, as_tensor
from .modules import Networks, device_of, evaluating, module_of


class Call(NamedTuple):
    """The arguments of one call of a model."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def frame(self) -> Shape | None:
        """The shape of the argument with the most spatial axes, and then the most pixels."""
        values = [*self.args, *self.kwargs.values()]
        best: Shape | None = None
        for value in [self.kwargs["pixel_values"]] if "pixel_values" in self.kwargs else values:
            for item in value.values() if isinstance(value, Mapping) else [value]:
                if not isinstance(item, Tensor | np.ndarray) or item.ndim < max(3, len(best or ())):
                    continue
                if best is None or item.ndim > len(best) or _pixels(item.shape) > _pixels(best):
                    best = tuple(item.shape)
        return best


@contextmanager
def attacking(modules: list[nn.Module]) -> Iterator[None]:
    """Eval mode with gradients on, and the model's own gradients kept out of reach."""
    held = [(p, p.grad) for module in modules for p in module.parameters()]
    for parameter, _ in held:
        parameter.grad = None
    try:
        with evaluating(modules), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        for parameter, gradient in held:
            parameter.grad = gradient


def own_copy(model: Any, value: Any) -> Any:
    """A batch on the model's device that its receiver may change, or take gradients of."""
    return _mapped(
        _placed(model, value), lambda x: x.detach().clone() if isinstance(x, Tensor) else x.copy()
    )


def on_cpu(value: Any) -> Any:
    return _mapped(value, lambda x: x.cpu() if isinstance(x, Tensor) else x)


def arrange(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    """The call as ``model`` takes it: on its device, and a lone dict as keywords if they fit."""
    if len(args) == 1 and not kwargs and isinstance(args[0], Mapping) and _takes(model, args[0]):
        kwargs = dict(args[0])
        args = ()
    return Call(*_placed(model, (args, kwargs)))


def run(model: Any, call: Call, networks: Networks) -> Any:
    """The model's outputs, with its ``networks`` in eval mode. With no model, the inputs."""
    if model is None:
        return call.args[0] if len(call.args) == 1 else call.args or call.kwargs
    # DistributedDataParallel's own forward is a collective, which unequal shards would hang.
    inner = model.module if isinstance(model, nn.parallel.DistributedDataParallel) else model
    with networks.evaluating(model):
        return inner(*call.args, **call.kwargs)


@contextmanager
def explained(call: Call) -> Iterator[None]:
    """Add to a model's own error how a loader's batch became its arguments."""

    def kind(value: Any) -> str:
        return f"a dict of {list(value)}" if isinstance(value, Mapping) else type(value).__name__

    try:
        yield
    except (TypeError, AttributeError) as error:
        given = [*map(kind, call.args), *(f"{k}={kind(v)}" for k, v in call.kwargs.items())]
        error.add_note(
            f"The model was called with ({', '.join(given):.200}). A tuple or list of inputs is "
            "several arguments, and a dict is keywords if the model names its keys. To pass one "
            "tensor, let the loader yield (tensor, targets)."
        )
        raise


def _takes(model: Any, keywords: Mapping[str, Any]) -> bool:
    if model is None:
        return False
    try:
        signature = inspect.signature(model.forward if isinstance(model, nn.Module) else model)
    except (TypeError, ValueError):
        return True
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    named = [key in signature.parameters for key in keywords]
    # A wrapper with only (*args, **kwargs) names nothing, and hands keywords on.
    return any(named) or inspect.Parameter.POSITIONAL_OR_KEYWORD not in kinds


def _placed(model: Any, value: Any) -> Any:
    """``value`` as tensors on a module's device. Any other callable gets it as it is."""
    if module_of(model) is None:
        return value
    device = device_of(model)
    return _mapped(
        value, lambda x: (x if isinstance(x, Tensor) else as_tensor(x, "An input")).to(device)
    )


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """``value`` with ``change`` applied to each tensor and each array of numbers in it."""
    if isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf"):
        return change(value)
    if isinstance(value, Mapping):
        return {key: _mapped(item, change) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)([_mapped(item, change) for item in value])
    return value


def _pixels(shape: Shape) -> int:
    return shape[-2] * shape[-1]
