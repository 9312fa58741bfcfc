"""Finding the modules behind a user's model, which may be any callable."""

import copy
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain, islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_pre_hook

# None stands where the inputs are stored outputs.
Model = Callable[..., Any] | None
_DDP = nn.parallel.DistributedDataParallel


class Networks:
    """The modules behind one model: those ``stated``, or else those that it names or first runs."""

    def __init__(self, stated: Iterable[nn.Module] | None = None) -> None:
        lone = isinstance(stated, nn.Module)
        self.stated: Any = None if stated is None else [stated] if lone else list(stated)
        for module in self.stated or ():
            if not isinstance(module, nn.Module):
                raise ValueError(f"modules must be a list of nn.Module; got {module!r:.60} in it.")
        self._named: list[nn.Module] = []
        self._seen: list[nn.Module] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Networks":
        # A function is not copied, and goes on using the modules that it had.
        twin = copy.copy(self)
        for name, modules in vars(self).items():
            setattr(twin, name, modules and [memo.get(id(m), m) for m in modules])
        return twin

    def of(self, model: Model) -> list[nn.Module]:
        if (own := module_of(model)) is not None:
            return [own, *(self.stated or ()), *(self._seen or ())]
        if self.stated is not None:
            return list(self.stated)
        if not torch.compiler.is_compiling():  # a compiler cannot look into a function
            self._named = _named_by(model)
        return [*self._named, *(self._seen or ())]

    def are_known(self, model: Model) -> bool:
        """False for a callable whose weights, if it has any, are out of sight."""
        return model is None or self.stated is not None or bool(self.of(model))

    @contextmanager
    def evaluating(self, model: Model) -> Iterator[None]:
        """Eval mode for all that ``model`` runs."""
        modules = self.of(model)
        with evaluating(modules):
            # Watching uses a global hook, which would make compiled code recompile each time.
            if self.stated is not None or self._seen is not None or torch.compiler.is_compiling():
                yield
            else:
                with _watching(modules) as seen:
                    yield
                # A module that was made for one call is gone by now.
                self._seen = [module for ref in seen if (module := ref()) is not None]


@contextmanager
def evaluating(modules: list[nn.Module]) -> Iterator[None]:
    """Eval mode, with each submodule's own mode put back afterwards."""
    parts = [part for module in modules for part in module.modules()]
    # The flags are set directly, since an overridden train() need not undo what eval() did.
    # A frozen TorchScript module has no flag.
    training = [part for part in parts if getattr(part, "training", False)]
    for part in training:
        part.training = False
    # DistributedDataParallel would send its buffers and an attack's gradients, collectives that
    # unequal shards hang, and would then forget the buffers in the next training step.
    syncs = [
        (part, part.require_forward_param_sync, part.require_backward_grad_sync)
        for part in parts
        if isinstance(part, _DDP)
    ]
    for part, _, _ in syncs:
        part.require_forward_param_sync = part.require_backward_grad_sync = False
    try:
        yield
    finally:
        for part, forward, backward in syncs:
            part.require_forward_param_sync, part.require_backward_grad_sync = forward, backward
        for part in training:
            part.training = True


def is_fsdp(module: nn.Module) -> bool:
    """Whether ``fully_shard`` was applied to this very module."""
    return hasattr(type(module), "reshard") and hasattr(type(module), "unshard")


def reshard(modules: list[nn.Module]) -> None:
    """Put back FSDP2's shards: a run with no backward pass leaves some weights gathered."""
    for part in (part for module in modules for part in module.modules() if is_fsdp(part)):
        part.reshard()  # type: ignore[operator]


def module_of(model: Any) -> nn.Module | None:
    """The module that ``model`` is, or is a method or a partial of."""
    if isinstance(model, partial):
        return module_of(model.func)
    owner = model.__self__ if isinstance(model, MethodType) else model
    return owner if isinstance(owner, nn.Module) else None


def device_of(model: Any) -> torch.device | None:
    module = module_of(model)
    if module is not None:
        for tensor in chain(module.parameters(), module.buffers()):
            # Offloaded weights wait on "meta", and their hooks move the inputs.
            return None if tensor.is_meta else tensor.device
    return None


@contextmanager
def _watching(known: list[nn.Module]) -> Iterator[list["weakref.ref[nn.Module]"]]:
    """Put each other module that this thread calls in eval mode, just before it runs."""
    covered = {part for module in known for part in module.modules()}
    seen: list[weakref.ref[nn.Module]] = []
    thread, compiled = threading.get_ident(), any(hasattr(part, "_orig_mod") for part in covered)

    def notice(module: nn.Module, _: object) -> None:
        if torch.compiler.is_compiling() or threading.get_ident() != thread or module in covered:
            return
        covered.update(module.modules())
        seen.append(weakref.ref(module))
        stack.enter_context(evaluating([module]))

    with ExitStack() as stack:
        if not compiled:
            stack.enter_context(register_module_forward_pre_hook(notice))
        yield seen
    covered.clear()


def _named_by(value: Any, depth: int = 4) -> list[nn.Module]:
    """The modules that a callable's code refers to, through helpers and small containers."""
    if (module := module_of(value)) is not None:
        return [module]
    if type(value) in (list, tuple, dict):
        # Only the first items are asked, since a list may be a whole data set.
        items = islice(value.values() if type(value) is dict else value, 64)
        inner = [item for item in items if isinstance(item, nn.Module | dict)]
    else:
        inner = _referents(value) if callable(value) else []
    return list(dict.fromkeys(m for item in inner if depth for m in _named_by(item, depth - 1)))


def _referents(model: Any) -> list[Any]:
    """What a callable's code refers to: its owner, closure and globals, and their attributes."""
    if isinstance(model, partial):
        return [model.func, *model.args, *model.keywords.values()]
    call = model if isinstance(model, FunctionType | MethodType) else type(model).__call__
    function = getattr(call, "__func__", call)
    if not isinstance(function, FunctionType):
        return []
    names = list(_names_in(function.__code__))
    owner = model.__self__ if isinstance(model, MethodType) else model
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    values += [*(function.__defaults__ or ())]
    values += (function.__kwdefaults__ or {}).values()
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that is not yet assigned
            values.append(cell.cell_contents)
    values.append(owner)
    # The list grows as it is read, so that a chain such as app.state.net is followed to its end.
    for holder in islice(values, 256):
        if not isinstance(holder, nn.Module | ModuleType | FunctionType | type) and (
            own := _attributes(holder)
        ):
            methods = (getattr(type(holder), name, None) for name in names)
            values += [MethodType(m, holder) for m in methods if isinstance(m, FunctionType)]
            found = [own[name] for name in names if name in own]
            values += [item for item in found if not any(item is value for value in values)]
    return [value for value in values if value is not model]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # a comprehension or an inner function
            yield from _names_in(constant)


def _attributes(holder: object) -> dict[str, Any]:
    """``vars`` without the object's own code, which for a lazy import would raise."""
    try:
        return dict(object.__getattribute__(holder, "__dict__"))
    except (AttributeError, TypeError):
        return {}
