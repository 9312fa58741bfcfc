"""Calling a user's model: in eval mode, on its own device and with the arguments that it takes."""

import copy
import inspect
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from types import MethodType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from ..tensors import Shape, as_tensor, is_numeric, placed
from .discovery import modules_named_by

# A module or any other callable. With None, the inputs are taken to be a model's stored outputs.
Model = Callable[..., Any] | None

_INPUT_KEYS = ("image", "images", "img", "pixel_values", "input", "inputs", "x", "data", "features")


class Call(NamedTuple):
    """The arguments of one call of a model."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def image(self) -> Tensor | np.ndarray | None:
        """Return the argument with the most spatial axes, and among those the most pixels."""
        values = [*self.args, *self.kwargs.values()]
        if "pixel_values" in self.kwargs:
            values = [self.kwargs["pixel_values"]]
        largest: Tensor | np.ndarray | None = None
        for value in values:
            items = value.values() if isinstance(value, Mapping) else [value]
            for item in items:
                is_image = isinstance(item, (Tensor, np.ndarray)) and item.ndim >= 3
                if is_image and (largest is None or _is_larger(item.shape, largest.shape)):
                    largest = item
        return largest


class ModelCaller:
    """Calls one model, and remembers what it has learned of it.

    Attributes:
        networks: The modules behind the model.
        convert: A function that the arguments pass through, such as a trainer's cast.
        input_key: The entry that the model takes in the place of a whole dict, once that is known.
    """

    def __init__(self, modules: Iterable[nn.Module] | None = None) -> None:
        self.networks = Networks(modules)
        self.convert: Callable[[Any], Any] | None = None
        self.input_key: str | None = None
        self._weight_networks = Networks()

    def run(self, model: Model, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, Call]:
        """Return what the model returns, and how it was called."""
        call = self.prepare(model, args, kwargs)
        is_new_dict = self.input_key is None and is_lone_dict(args, kwargs)
        if not is_new_dict or torch.compiler.is_compiling():
            return _call(model, call, self.networks), call

        # A signature does not show whether the model takes the dict or one tensor from it. Try the
        # dict first. If that fails, try its likely input, and remember the key for later calls.
        try:
            return _call(model, call, self.networks), call
        except Exception as error:
            key = _likely_input(args[0])
            if key is None or isinstance(error, torch.OutOfMemoryError):
                raise
            call = self._as_model_takes(model, (args[0][key],), {})
            returned = _call(model, call, self.networks)
            self.input_key = key
            return returned, call

    def prepare(self, model: Model, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
        """Return the call that :meth:`run` would make."""
        if is_lone_dict(args, kwargs):
            args = (self.model_inputs(args[0]),)
        return self._as_model_takes(model, args, kwargs)

    def model_inputs(self, inputs: Any) -> Any:
        """Return the part of a batch's inputs that the model gets."""
        if isinstance(inputs, Mapping) and self.input_key in inputs:
            return inputs[self.input_key]
        return inputs

    def run_weight_function(self, function: Callable[..., Any], call: Call) -> Any:
        """Call a guarantee's weight function with the model's arguments, and in eval mode."""
        return _call(function, call, self._weight_networks)

    def _as_model_takes(self, model: Model, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
        """Move the arguments to the model's device, and unpack a dict that it takes as keywords."""
        if is_lone_dict(args, kwargs):
            keywords = keywords_for(model, args[0])
            if keywords is not None:
                args = ()
                kwargs = keywords
        arguments = _on_device_of(model, (args, kwargs))
        if self.convert is not None and model is not None:
            arguments = self.convert(arguments)
        return Call(*arguments)


class Networks:
    """The modules behind one model.

    Attributes:
        stated: The modules that the user has listed. If None, the model's code is searched instead.
        seen: Any further modules that ran in the model's first call. None before that call.
    """

    def __init__(self, stated: Iterable[nn.Module] | None = None) -> None:
        if isinstance(stated, nn.Module):
            stated = [stated]
        self.stated = None if stated is None else list(stated)
        for module in self.stated or ():
            if not isinstance(module, nn.Module):
                raise ValueError(f"modules must be a list of nn.Module; got {module!r:.60} in it.")
        self.seen: list[nn.Module] | None = None
        self._named: list[nn.Module] = []

    def __deepcopy__(self, memo: dict[int, Any]) -> "Networks":
        # deepcopy does not copy a function, which goes on using the original modules. So swap a
        # module for its copy only if the memo already has one.
        clone = copy.copy(self)
        for name, modules in vars(self).items():
            if modules is not None:
                setattr(clone, name, [memo.get(id(module), module) for module in modules])
        return clone

    def of(self, model: Model) -> list[nn.Module]:
        """List the modules that ``model`` is known to use."""
        module = module_of(model)
        if module is not None:
            return [module, *(self.stated or ()), *(self.seen or ())]
        if self.stated is not None:
            return list(self.stated)
        # The compiler cannot trace the search of the model's code, so it gets the last result.
        if model is not None and not torch.compiler.is_compiling():
            self._named = modules_named_by(model)
        return [*self._named, *(self.seen or ())]

    def are_known(self, model: Model) -> bool:
        """Return False for a callable whose modules were neither listed by the user nor found."""
        return model is None or self.stated is not None or bool(self.of(model))

    @contextmanager
    def eval_mode(self, model: Model) -> Iterator[None]:
        """Keep everything that ``model`` runs in eval mode."""
        modules = self.of(model)
        with eval_mode(modules):
            # Watch for unknown modules in the first call only. Watching needs a global hook, which
            # would make compiled code recompile each time.
            if self.stated is not None or self.seen is not None or torch.compiler.is_compiling():
                yield
            else:
                with _watching_for_others(modules) as references:
                    yield
                # A module that was made for this one call is gone by now.
                others = [reference() for reference in references]
                self.seen = [module for module in others if module is not None]


# Modes.


@contextmanager
def eval_mode(modules: list[nn.Module]) -> Iterator[None]:
    """Put the modules in eval mode, and give each submodule its own mode back afterwards."""
    submodules = [submodule for module in modules for submodule in module.modules()]
    # The flags are set directly, since an overridden train() need not undo what eval() did.
    # A frozen TorchScript module has no flag.
    in_training = [submodule for submodule in submodules if getattr(submodule, "training", False)]
    for submodule in in_training:
        submodule.training = False
    # Stop DistributedDataParallel from broadcasting buffers and reducing an attack's gradients,
    # since those collectives hang on unequal shards. Restore its flags afterwards, or it would skip
    # the broadcast of buffers in the next training step.
    syncs = [
        (wrapper, wrapper.require_forward_param_sync, wrapper.require_backward_grad_sync)
        for wrapper in submodules
        if isinstance(wrapper, DistributedDataParallel)
    ]
    for wrapper, _, _ in syncs:
        wrapper.require_forward_param_sync = False
        wrapper.require_backward_grad_sync = False
    try:
        yield
    finally:
        for wrapper, forward_sync, backward_sync in syncs:
            wrapper.require_forward_param_sync = forward_sync
            wrapper.require_backward_grad_sync = backward_sync
        for submodule in in_training:
            submodule.training = True


@contextmanager
def attack_mode(modules: list[nn.Module]) -> Iterator[None]:
    """Let an adversarial attack take gradients in eval mode, and restore each ``.grad`` after."""
    reshard(modules)  # so that these are the weights which the optimiser holds
    parameters = [parameter for module in modules for parameter in module.parameters()]
    gradients = [parameter.grad for parameter in parameters]
    for parameter in parameters:
        parameter.grad = None
    try:
        with eval_mode(modules), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient


@contextmanager
def _watching_for_others(known: list[nn.Module]) -> Iterator[list["weakref.ref[nn.Module]"]]:
    """List each further module that this thread calls, and put it in eval mode before it runs."""
    covered = {submodule for module in known for submodule in module.modules()}
    references: list[weakref.ref[nn.Module]] = []
    thread = threading.get_ident()
    is_compiled = any(hasattr(submodule, "_orig_mod") for submodule in covered)

    def notice(module: nn.Module, _: object) -> None:
        if torch.compiler.is_compiling() or threading.get_ident() != thread or module in covered:
            return
        covered.update(module.modules())
        references.append(weakref.ref(module))
        stack.enter_context(eval_mode([module]))

    with ExitStack() as stack:
        if not is_compiled:
            stack.enter_context(register_module_forward_pre_hook(notice))
        yield references
    covered.clear()


def is_fsdp(module: nn.Module) -> bool:
    """Say whether ``fully_shard`` was applied to this very module."""
    return hasattr(type(module), "reshard") and hasattr(type(module), "unshard")


def reshard(modules: list[nn.Module]) -> None:
    """Put back FSDP2's shards, since a run with no backward pass leaves some weights gathered."""
    for module in modules:
        for submodule in filter(is_fsdp, module.modules()):
            submodule.reshard()  # type: ignore[operator]


# Devices.


def module_of(model: Any) -> nn.Module | None:
    """Return the module that ``model`` is, or is a method or a partial of."""
    if isinstance(model, partial):
        return module_of(model.func)
    owner = model.__self__ if isinstance(model, MethodType) else model
    return owner if isinstance(owner, nn.Module) else None


def device_of(model: Any) -> torch.device | None:
    """Return the device of a model's first weight, or None if that is not known."""
    module = module_of(model)
    if module is not None:
        for tensor in chain(module.parameters(), module.buffers()):
            # Offloaded weights are on "meta", and the offloading hooks move the inputs.
            return None if tensor.is_meta else tensor.device
    return None


def copy_for(model: Model, batch: Any) -> Any:
    """Copy a batch to the model's device, so that its receiver may change it or take gradients."""

    def copied(array: Any) -> Any:
        return array.detach().clone() if isinstance(array, Tensor) else array.copy()

    return map_arrays(_on_device_of(model, batch), copied)


def on_cpu(value: Any) -> Any:
    return map_tensors(value, lambda tensor: tensor.cpu())


def map_tensors(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """Do as :func:`map_arrays` does, but leave NumPy arrays as they are."""
    return map_arrays(value, lambda array: change(array) if isinstance(array, Tensor) else array)


def map_arrays(value: Any, change: Callable[[Any], Any]) -> Any:
    """Apply ``change`` to each tensor and each array of numbers in a user's nested ``value``."""
    if is_numeric(value):
        return change(value)
    if isinstance(value, Mapping):
        items = {key: map_arrays(item, change) for key, item in value.items()}
        if type(value) is dict or not isinstance(value, MutableMapping):
            return items
        changed = copy.copy(value)  # a subclass, such as transformers' outputs, has attributes too
        for key, item in items.items():
            changed[key] = item
        return changed
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*[map_arrays(item, change) for item in value])
    if type(value) in (tuple, list):
        return type(value)([map_arrays(item, change) for item in value])
    return value


def _on_device_of(model: Model, value: Any) -> Any:
    """Turn arrays into tensors on a module's device. Any other callable gets them as they are."""
    if module_of(model) is None:
        return value
    device = device_of(model)

    def moved(array: Any) -> Tensor:
        tensor = array if isinstance(array, Tensor) else as_tensor(array, "An input")
        return placed(tensor, device)

    return map_arrays(value, moved)


# Arguments.


def is_lone_dict(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Say whether a call's only argument is a dict."""
    return len(args) == 1 and not kwargs and isinstance(args[0], Mapping)


def keywords_for(model: Model, given: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the entries that ``model`` takes by name, or None if it takes the dict whole."""
    if model is None:
        return None
    model = _without_ddp(model)
    try:
        signature = inspect.signature(model.forward if isinstance(model, nn.Module) else model)
    except (TypeError, ValueError):  # there is no signature to read, so pass every entry by name
        return dict(given)
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    named = {key: value for key, value in given.items() if key in signature.parameters}
    if named:
        return dict(given) if inspect.Parameter.VAR_KEYWORD in kinds else named
    # A wrapper with only (*args, **kwargs) names nothing, and hands keywords on.
    return None if inspect.Parameter.POSITIONAL_OR_KEYWORD in kinds else dict(given)


def _likely_input(batch: Mapping[str, Any]) -> str | None:
    """Return the key of the entry that a model taking one tensor needs, or None if unclear."""
    arrays = [key for key, value in batch.items() if isinstance(value, (Tensor, np.ndarray, list))]
    keys = [key for key in arrays if key in _INPUT_KEYS]
    if not keys:
        keys = [key for key in arrays if not isinstance(batch[key], list)]
    return keys[0] if len(keys) == 1 else None


def _call(model: Model, call: Call, networks: Networks) -> Any:
    if model is None:  # the arguments are the stored outputs
        if len(call.args) == 1:
            return call.args[0]
        return call.args or call.kwargs
    with networks.eval_mode(model), _explained_errors(call):
        return _without_ddp(model)(*call.args, **call.kwargs)


@contextmanager
def _explained_errors(call: Call) -> Iterator[None]:
    """Add a note to a model's own error, which says how a batch became its arguments."""

    def kind(value: Any) -> str:
        return f"a dict of {list(value)}" if isinstance(value, Mapping) else type(value).__name__

    try:
        yield
    except (TypeError, AttributeError) as error:
        keywords = [f"{name}={kind(value)}" for name, value in call.kwargs.items()]
        arguments = ", ".join([*map(kind, call.args), *keywords])
        note = (
            f"The model was called with ({arguments:.200}). A tuple or list of inputs is "
            "several arguments, and a dict is keywords if the model names its keys. To pass one "
            "part of a batch, name it: fields=crc.Fields(inputs=…)."
        )
        # This is what add_note does from Python 3.11 on.
        vars(error).setdefault("__notes__", []).append(note)
        raise


def _without_ddp(model: Callable[..., Any]) -> Callable[..., Any]:
    return model.module if isinstance(model, DistributedDataParallel) else model


def _is_larger(shape: Shape, other: Shape) -> bool:
    if len(shape) != len(other):
        return len(shape) > len(other)
    return shape[-2] * shape[-1] > other[-2] * other[-1]
