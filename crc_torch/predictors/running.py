"""Running a user's model: its mode, its device and its arguments."""

import copy
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..tensors import Shape, as_tensor, is_numeric, placed
from .modules import Model, Networks, device_of, evaluating, module_of, reshard

_INPUT_KEYS = ("image", "images", "img", "pixel_values", "input", "inputs", "x", "data", "features")


class Call(NamedTuple):
    """The arguments of one call of a model."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def image(self) -> Tensor | np.ndarray | None:
        """The argument with the most spatial axes, and then the most pixels."""
        values = [*self.args, *self.kwargs.values()]
        best: Tensor | np.ndarray | None = None
        for value in [self.kwargs["pixel_values"]] if "pixel_values" in self.kwargs else values:
            for item in value.values() if isinstance(value, Mapping) else [value]:
                is_image = isinstance(item, (Tensor, np.ndarray)) and item.ndim >= 3
                if is_image and (best is None or _larger(item.shape, best.shape)):
                    best = item
        return best


@contextmanager
def attacking(modules: list[nn.Module]) -> Iterator[None]:
    """Eval mode with gradients on, and the model's own gradients kept out of reach."""
    reshard(modules)  # so that these are the weights which the optimiser holds
    held = [(p, p.grad) for module in modules for p in module.parameters()]
    for parameter, _ in held:
        parameter.grad = None
    try:
        with evaluating(modules), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        for parameter, gradient in held:
            parameter.grad = gradient


def own_copy(model: Model, value: Any) -> Any:
    """A batch on the model's device that its receiver may change, or take gradients of."""
    return mapped(
        _placed(model, value), lambda x: x.detach().clone() if isinstance(x, Tensor) else x.copy()
    )


def on_cpu(value: Any) -> Any:
    return mapped(value, lambda x: x.cpu() if isinstance(x, Tensor) else x)


def arrange(model: Model, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    """The call as ``model`` takes it: on its device, and a lone dict as keywords if they fit."""
    if is_lone_dict(args, kwargs) and (keywords := keywords_for(model, args[0])) is not None:
        args, kwargs = (), keywords
    return Call(*_placed(model, (args, kwargs)))


def is_lone_dict(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    return len(args) == 1 and not kwargs and isinstance(args[0], Mapping)


def input_key(batch: Mapping[str, Any]) -> str | None:
    """The one entry of a batch that a model of a single tensor can be meant to take."""
    arrays = [key for key, value in batch.items() if isinstance(value, (Tensor, np.ndarray, list))]
    keys = [key for key in arrays if key in _INPUT_KEYS]
    keys = keys or [key for key in arrays if not isinstance(batch[key], list)]
    return keys[0] if len(keys) == 1 else None


class Runner:
    """Calls one model with its ``networks`` in eval mode, and learns how it takes a dict."""

    def __init__(self, modules: Iterable[nn.Module] | None = None) -> None:
        self.networks = Networks(modules)
        self.convert: Callable[[Any], Any] | None = None
        self._key: str | None = None  # the entry that the model takes in the place of a dict

    def call(self, model: Model, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
        args = (self.taken(args[0]),) if is_lone_dict(args, kwargs) else args
        return self._arranged(model, args, kwargs)

    def taken(self, inputs: Any) -> Any:
        """The part of a batch's inputs that the model gets."""
        return inputs[self._key] if isinstance(inputs, Mapping) and self._key in inputs else inputs

    def run(self, model: Model, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, Call]:
        """What the model returned, and how it was called. With no model, the inputs."""
        call = self.call(model, args, kwargs)
        if self._key is not None or not is_lone_dict(args, kwargs) or torch.compiler.is_compiling():
            return self.apply(model, call), call
        # No signature tells a model of a dict from a model of a tensor, so the dict goes first.
        try:
            return self.apply(model, call), call
        except Exception as error:
            key = input_key(args[0])
            if key is None or isinstance(error, torch.OutOfMemoryError):
                raise
            call = self._arranged(model, (args[0][key],), {})
            returned, self._key = self.apply(model, call), key
            return returned, call

    def apply(self, model: Model, call: Call) -> Any:
        if model is None:
            return call.args[0] if len(call.args) == 1 else call.args or call.kwargs
        with self.networks.evaluating(model), explained(call):
            return _without_ddp(model)(*call.args, **call.kwargs)

    def _arranged(self, model: Model, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
        call = arrange(model, args, kwargs)
        return call if self.convert is None or model is None else Call(*self.convert(tuple(call)))

    def for_another_model(self) -> "Runner":
        return Runner(self.networks.stated)


@contextmanager
def explained(call: Call) -> Iterator[None]:
    """Add to a model's own error how a batch became its arguments."""

    def kind(value: Any) -> str:
        return f"a dict of {list(value)}" if isinstance(value, Mapping) else type(value).__name__

    try:
        yield
    except (TypeError, AttributeError) as error:
        given = [*map(kind, call.args), *(f"{k}={kind(v)}" for k, v in call.kwargs.items())]
        note = (
            f"The model was called with ({', '.join(given):.200}). A tuple or list of inputs is "
            "several arguments, and a dict is keywords if the model names its keys. To pass one "
            "part of a batch, name it: fields=crc.Fields(inputs=…)."
        )
        # As add_note does from Python 3.11 on.
        vars(error).setdefault("__notes__", []).append(note)
        raise


def keywords_for(model: Model, given: Mapping[str, Any]) -> dict[str, Any] | None:
    """The entries that ``model`` takes by name; None if it takes the dict as one argument."""
    if model is None:
        return None
    model = _without_ddp(model)
    try:
        signature = inspect.signature(model.forward if isinstance(model, nn.Module) else model)
    except (TypeError, ValueError):
        return dict(given)
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    named = {key: value for key, value in given.items() if key in signature.parameters}
    if named and inspect.Parameter.VAR_KEYWORD not in kinds:
        return named
    # A wrapper with only (*args, **kwargs) names nothing, and hands keywords on.
    return dict(given) if named or inspect.Parameter.POSITIONAL_OR_KEYWORD not in kinds else None


def _without_ddp(model: Callable[..., Any]) -> Callable[..., Any]:
    return model.module if isinstance(model, nn.parallel.DistributedDataParallel) else model


def _placed(model: Model, value: Any) -> Any:
    """``value`` as tensors on a module's device. Any other callable gets it as it is."""
    if module_of(model) is None:
        return value
    device = device_of(model)
    return mapped(
        value, lambda x: placed(x if isinstance(x, Tensor) else as_tensor(x, "An input"), device)
    )


def mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """``value`` with ``change`` applied to each tensor and each array of numbers in it."""
    if is_numeric(value):
        return change(value)
    if isinstance(value, Mapping):
        items = {key: mapped(item, change) for key, item in value.items()}
        if type(value) is dict or not isinstance(value, MutableMapping):
            return items
        value = copy.copy(value)  # a subclass, such as transformers' outputs, has attributes too
        for key, item in items.items():
            value[key] = item
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*[mapped(item, change) for item in value])
    if type(value) in (tuple, list):
        return type(value)([mapped(item, change) for item in value])
    return value


def _larger(a: Shape, b: Shape) -> bool:
    return len(a) > len(b) or (len(a) == len(b) and a[-2] * a[-1] > b[-2] * b[-1])
