"""Running a user's model: its mode, its device, its arguments and its outputs."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..tensors import as_tensor
from .modules import device_of, module_of, modules_of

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
    modules = modules_of(model)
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


def arrange(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    """The call as ``model`` takes it: on its device, and a lone dict as keywords if they fit."""
    if len(args) == 1 and not kwargs and isinstance(args[0], Mapping) and _takes(model, args[0]):
        kwargs = dict(args[0])
        args = ()
    return Call(*_placed(model, (args, kwargs)))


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
