"""Finding the modules behind a user's model, which may be any callable."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import nn

# None stands where the inputs are stored outputs.
Model = Callable[..., Any] | None


def module_of(model: Any) -> nn.Module | None:
    """The module that ``model`` is, or is a method or a partial of."""
    if isinstance(model, partial):
        return module_of(model.func)
    owner = model if isinstance(model, nn.Module) else getattr(model, "__self__", None)
    return owner if isinstance(owner, nn.Module) else None


def modules_of(model: Any, depth: int = 3) -> list[nn.Module]:
    """That module, or those that a callable such as ``lambda x: self.net(x)`` names.

    Helper functions and methods are followed ``depth`` calls deep.
    """
    if (module := module_of(model)) is not None:
        return [module]
    # A compiler cannot look into a function.
    if not depth or not callable(model) or torch.compiler.is_compiling():
        return []
    found: list[nn.Module] = []
    for value in _named(model):
        items = value.values() if type(value) is dict else value
        # Only the first item is asked, since a list may be a whole data set.
        several = type(value) in (list, tuple, dict) and isinstance(next(iter(items), 0), nn.Module)
        for item in items if several else [value]:
            found += modules_of(item, depth - 1)
    return list(dict.fromkeys(found))


def device_of(model: Any) -> torch.device | None:
    module = module_of(model)
    if module is not None:
        for tensor in chain(module.parameters(), module.buffers()):
            # Offloaded weights wait on "meta", and their hooks move the inputs.
            return None if tensor.is_meta else tensor.device
    return None


def _named(model: Any) -> list[Any]:
    """What a callable's code refers to: its owner, closure and globals, and their attributes."""
    if isinstance(model, partial):
        return [model.func, *model.args, *model.keywords.values()]
    call = model if isinstance(model, FunctionType | MethodType) else type(model).__call__
    function = getattr(call, "__func__", call)
    if not isinstance(function, FunctionType):
        return []
    names = list(_names_in(function.__code__))
    owner = None if isinstance(model, FunctionType) else getattr(model, "__self__", model)
    values = [*map(function.__globals__.get, names), *(function.__defaults__ or ())]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that is not yet assigned
            values.append(cell.cell_contents)
    for holder in [owner, *values]:
        if hasattr(holder, "__dict__") and not isinstance(holder, nn.Module | ModuleType | type):
            methods = (getattr(type(holder), name, None) for name in names)
            values += [MethodType(m, holder) for m in methods if isinstance(m, FunctionType)]
            values += map(vars(holder).get, names)
    return values


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # a comprehension or an inner function
            yield from _names_in(constant)
