"""Running a user's model: its mode, its device, its arguments and its outputs."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import chain
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..tensors import as_tensor

Select = int | str | Callable[[Any], Any] | None


class Call(NamedTuple):
    """The arguments of one call of a model."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def images(self) -> Any:
        """The argument with the most spatial axes and then the most pixels, if any has some."""
        values = [*self.args, *self.kwargs.values()]
        best, rank = None, (2, 0)
        for value in [self.kwargs["pixel_values"]] if "pixel_values" in self.kwargs else values:
            for item in value.values() if isinstance(value, Mapping) else [value]:
                if isinstance(item, Tensor | np.ndarray) and item.ndim >= 3:
                    mine = (item.ndim, item.shape[-2] * item.shape[-1])
                    if (
                        best is None
                        or mine[0] > rank[0]
                        or (mine[0] == rank[0] and mine[1] > rank[1])
                    ):
                        best, rank = item, mine
        return best


def module_of(model: Any) -> nn.Module | None:
    """The module that ``model`` is, or is a method or a partial of."""
    if isinstance(model, partial):
        return module_of(model.func)
    owner = model if isinstance(model, nn.Module) else getattr(model, "__self__", None)
    return owner if isinstance(owner, nn.Module) else None


def modules_of(model: Any) -> list[nn.Module]:
    """That module, or those that a function such as ``lambda x: net(x)`` names directly."""
    if (module := module_of(model)) is not None:
        return [module]
    named: list[Any] = []
    if isinstance(model, partial):
        named = [*modules_of(model.func), *model.args, *model.keywords.values()]
    elif isinstance(model, FunctionType):
        named = [cell.cell_contents for cell in model.__closure__ or ()]
        named += [model.__globals__.get(name) for name in model.__code__.co_names]
    return [value for value in named if isinstance(value, nn.Module)]


def device_of(model: Any) -> torch.device | None:
    module = module_of(model)
    if module is not None:
        for tensor in chain(module.parameters(), module.buffers()):
            # Offloaded weights wait on "meta", and their hooks move the inputs.
            return None if tensor.is_meta else tensor.device
    return None


@contextmanager
def evaluating(modules: list[nn.Module]) -> Iterator[None]:
    """Eval mode, with each submodule's own mode put back afterwards."""
    parts = [part for module in modules for part in module.modules()]
    # The flags are set directly, since an overridden train() need not undo what eval() did.
    # A frozen TorchScript module has no flag.
    training = [part for part in parts if getattr(part, "training", False)]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True


@contextmanager
def attacking(model: Any) -> Iterator[None]:
    """Eval mode with gradients on, and the model's own gradients kept out of reach."""
    held = [(p, p.grad) for module in modules_of(model) for p in module.parameters()]
    for parameter, _ in held:
        parameter.grad = None
    try:
        with evaluating(modules_of(model)), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        for parameter, gradient in held:
            parameter.grad = gradient


def arrange(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    """The call as ``model`` takes it: on its device, and a lone dict as keywords if they fit."""
    if len(args) == 1 and not kwargs and isinstance(args[0], Mapping) and _takes(model, args[0]):
        kwargs = dict(args[0])
        args = ()
    if module_of(model) is None:
        return Call(args, kwargs)
    device = device_of(model)
    return Call(_placed(args, device), _placed(kwargs, device))


def run(model: Any, call: Call, modules: list[nn.Module] | None = None) -> Any:
    """The model's outputs, with its ``modules`` in eval mode. With no model, the inputs."""
    if model is None:
        return call.args[0] if len(call.args) == 1 else call.args or call.kwargs
    # DistributedDataParallel's own forward is a collective, which unequal shards would hang.
    model = model.module if isinstance(model, nn.parallel.DistributedDataParallel) else model
    with evaluating(modules_of(model) if modules is None else modules):
        return model(*call.args, **call.kwargs)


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


def pick(outputs: Any, select: Select) -> Tensor:
    """The scores among a model's outputs."""
    if callable(select):
        outputs = select(outputs)
    elif select is not None:
        if isinstance(outputs, Tensor | np.ndarray):
            raise ValueError(f"select={select!r} needs several outputs, but got a single tensor.")
        try:
            named = isinstance(select, str) and not isinstance(outputs, Mapping)
            outputs = getattr(outputs, str(select)) if named else outputs[select]
        except (LookupError, AttributeError, TypeError):
            raise ValueError(f"select={select!r} is not among {_listed(outputs)}.") from None
    if isinstance(outputs, Tensor):
        return outputs
    if hasattr(outputs, "logits"):
        return pick(outputs.logits, None)
    if isinstance(outputs, Mapping):
        keys = [key for key in ("logits", "out") if key in outputs] or list(outputs)
        if len(keys) == 1:
            return pick(outputs[keys[0]], None)
    elif not (isinstance(outputs, tuple | list) and outputs and hasattr(outputs[0], "shape")):
        return as_tensor(outputs, "The scores")
    elif len(outputs) == 1:
        return pick(outputs[0], None)
    raise ValueError(
        f"The model gave {_listed(outputs)}, and no default is right for every model. Pass "
        "select= an index, a key or a function (for PraNet, select=-1)."
    )


def _listed(outputs: Any) -> str:
    if isinstance(outputs, Mapping):
        return f"the outputs {list(outputs)}"
    return f"{len(outputs)} outputs" if isinstance(outputs, tuple | list) else repr(type(outputs))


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


def _placed(value: Any, device: torch.device | None) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = as_tensor(value, "An input")
    if isinstance(value, Tensor):
        return value if device is None else value.to(device)
    if isinstance(value, Mapping):
        return {key: _placed(item, device) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)([_placed(item, device) for item in value])
    return value
