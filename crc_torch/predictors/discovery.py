"""Finding the modules that a plain function uses, by reading what its code refers to.

A user's model may be ``lambda x: net(x)["out"]``. The predictor must still find ``net``, to put it
in eval mode and to notice when its weights change.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import nn

# The search stops at these limits, since a list or an object may hold a whole data set.
_MOST_CALLS_DEEP = 4
_MOST_ITEMS = 64
_MOST_OBJECTS = 256


def modules_named_by(value: Any, depth: int = _MOST_CALLS_DEEP) -> list[nn.Module]:
    """List the modules that a callable refers to, through helpers and small containers."""
    if isinstance(value, nn.Module):
        return [value]
    if isinstance(value, MethodType) and isinstance(value.__self__, nn.Module):
        return [value.__self__]
    if not depth:
        return []
    modules = [module for item in _contents(value) for module in modules_named_by(item, depth - 1)]
    return list(dict.fromkeys(modules))


def _contents(value: Any) -> list[Any]:
    """List the objects to search next: a container's items, or what a callable refers to."""
    if type(value) in (list, tuple, dict):
        items = value.values() if type(value) is dict else value
        return [item for item in islice(items, _MOST_ITEMS) if isinstance(item, nn.Module | dict)]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    return _referents(value) if callable(value) else []


def _referents(model: Any) -> list[Any]:
    """List a callable's owner, closure and globals, and their attributes that its code names."""
    call = model if isinstance(model, FunctionType | MethodType) else type(model).__call__
    function = getattr(call, "__func__", call)
    if not isinstance(function, FunctionType):
        return []
    names = list(_names_in(function.__code__))
    values = _variables_of(function, names)
    values.append(model.__self__ if isinstance(model, MethodType) else model)

    # The list grows as it is read, so that a chain such as app.state.net is followed to its end.
    for holder in islice(values, _MOST_OBJECTS):
        if isinstance(holder, nn.Module | ModuleType | FunctionType | type):
            continue
        attributes = _attributes(holder)
        if not attributes:
            continue
        for name in names:
            method = getattr(type(holder), name, None)
            if isinstance(method, FunctionType):
                values.append(MethodType(method, holder))
        named = [attributes[name] for name in names if name in attributes]
        values += [item for item in named if not any(item is value for value in values)]
    return [value for value in values if value is not model]


def _variables_of(function: FunctionType, names: list[str]) -> list[Any]:
    """List the globals that have one of the ``names``, the default arguments and the closure."""
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    values += function.__defaults__ or ()
    values += (function.__kwdefaults__ or {}).values()
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that is not yet assigned
            values.append(cell.cell_contents)
    return values


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the names of the globals and attributes that ``code`` uses."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # a comprehension or an inner function
            yield from _names_in(constant)


def _attributes(holder: object) -> dict[str, Any]:
    """Return ``vars(holder)`` without running its code, which may start a lazy import and fail."""
    try:
        return dict(object.__getattribute__(holder, "__dict__"))
    except (AttributeError, TypeError):
        return {}
