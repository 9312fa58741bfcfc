"""Finding the modules behind a user's model, which may be any callable."""

import copy
import inspect
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain, islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from ..tensors import Shape, as_tensor, is_numeric, placed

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
    return map_arrays(
        _placed(model, value), lambda x: x.detach().clone() if isinstance(x, Tensor) else x.copy()
    )


def on_cpu(value: Any) -> Any:
    return map_arrays(value, lambda x: x.cpu() if isinstance(x, Tensor) else x)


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
    return map_arrays(
        value, lambda x: placed(x if isinstance(x, Tensor) else as_tensor(x, "An input"), device)
    )


def map_arrays(value: Any, change: Callable[[Any], Any]) -> Any:
    """``value`` with ``change`` applied to each tensor and each array of numbers in it."""
    if is_numeric(value):
        return change(value)
    if isinstance(value, Mapping):
        items = {key: map_arrays(item, change) for key, item in value.items()}
        if type(value) is dict or not isinstance(value, MutableMapping):
            return items
        value = copy.copy(value)  # a subclass, such as transformers' outputs, has attributes too
        for key, item in items.items():
            value[key] = item
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*[map_arrays(item, change) for item in value])
    if type(value) in (tuple, list):
        return type(value)([map_arrays(item, change) for item in value])
    return value


def _larger(a: Shape, b: Shape) -> bool:
    return len(a) > len(b) or (len(a) == len(b) and a[-2] * a[-1] > b[-2] * b[-1])
