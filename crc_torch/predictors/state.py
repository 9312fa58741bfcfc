"""A module that holds a calibration, through casts, copies, state dicts and changed options."""

import copy
import json
import warnings
import zlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from ..calibration.result import FORMAT_VERSION, Calibration
from ..errors import NotCalibratedError, warn
from ..transforms.learned import Fitted, Learned
from . import options, quantization
from .fingerprint import Fingerprint
from .model import Model, Runner, device_of
from .task import Task
from .thresholds import Thresholds

_PAGE = 2**16
_UNKNOWN = (
    "It is unknown whether the weights are still those that were calibrated, since some cannot be "
    "read. The calibration is saved all the same. If the model is a function, name the networks "
    "that it uses with modules=[…], or pass modules=[] if it has no weights."
)


class Calibrated(Task, nn.Module):
    """Holds ``model``, and the calibration that belongs to its weights and to the options."""

    _weights_then: Fingerprint | None

    def __init__(self, model: Model, modules: Iterable[nn.Module] | None) -> None:
        super().__init__()
        if model is not None and not callable(model):
            raise ValueError(f"model must be a module, a callable or None; got {type(model)}.")
        self._runner = Runner(modules)
        self.model = model
        self._warned: set[str] = set()  # the options whose absence has had its warning
        self._just_loaded = False
        self._deploy(None)
        self.register_load_state_dict_post_hook(after_loading)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "model" and "_runner" in self.__dict__:
            self._runner = self._runner.for_another_model()
        # Options are compared here, so that forward has only a flag to read.
        is_option = not name.startswith("_") and name not in ("training", "calibration")
        if is_option and not torch.compiler.is_compiling() and self.__dict__.get("_calibration"):
            self._compare_options()

    @property
    def calibration(self) -> Calibration | None:
        """The calibration in force. Assign one, such as ``Calibration.load(path)``, to use it."""
        return self._calibration

    @calibration.setter
    def calibration(self, result: Calibration | None) -> None:
        if result is not None:
            options.check_fit(self, result)
            if result is not self._calibration or self._doubt:
                for doubt in options.doubts(self, result):
                    warn(doubt)
                self._warned = set()
        self._deploy(result)

    def networks(self) -> list[nn.Module]:
        """The modules that the model is known to use."""
        return self._runner.networks.of(self.model)

    def is_current(self) -> bool | None:
        """Whether there is a calibration, made for the present weights and options.

        None means unknown: some weights cannot be read, and no change was seen in the others.
        """
        return False if self._doubt else self._still_holds()

    def get_extra_state(self) -> Tensor:
        """The calibration as compressed JSON, in a tensor of fixed size.

        A tensor passes safetensors and ``weights_only``. The size is fixed because moving averages
        copy one state dict into another.
        """
        holds = self._still_holds()
        if self._calibration is not None and holds is False:
            cause = self._void or "The weights have changed since calibration."
            warn(f"{cause} The predictor is saved as uncalibrated. Calibrate it before saving.")
        elif self._doubt or holds is None:
            warn(self._doubt or _UNKNOWN)
        kept = holds is not False
        if kept not in self._encoded:
            stored = self._calibration.to_dict() if self._calibration and kept else None
            text = json.dumps({"format_version": FORMAT_VERSION, "calibration": stored})
            data = zlib.compress(text.encode())
            size = _PAGE + len(json.dumps(self.settings() | self.remarks())) // _PAGE * _PAGE
            data += bytes(-len(data) % size)
            self._encoded[kept] = torch.frombuffer(bytearray(data), dtype=torch.uint8)
        return self._encoded[kept].clone()

    def set_extra_state(self, state: Tensor) -> None:
        try:
            data = state.detach().cpu().to(torch.uint8).numpy().tobytes()
            stored = json.loads(zlib.decompressobj().decompress(data, 2**28))
            version, values = stored["format_version"], stored["calibration"]
        except (zlib.error, ValueError, LookupError, TypeError, AttributeError):
            raise ValueError(
                "The calibration in this state dict is damaged, as averaging checkpoints would "
                "leave it. Drop the _extra_state entry, load with strict=False and calibrate."
            ) from None
        if version > FORMAT_VERSION:
            Calibration.from_dict({"format_version": version})  # names the newer version
        self.calibration = None if values is None else Calibration.from_dict(values)
        self._just_loaded = True

    def __copy__(self) -> Self:
        # Copies need not go through the plain values that a pickle holds.
        clone = object.__new__(type(self))
        nn.Module.__setstate__(clone, nn.Module.__getstate__(self))
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        clone = memo[id(self)] = object.__new__(type(self))
        nn.Module.__setstate__(clone, copy.deepcopy(nn.Module.__getstate__(self), memo))
        return clone

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        current = self._same_weights() is not False
        super()._apply(fn, recurse)
        if self._thresholds is not None:
            self._thresholds.move(fn(torch.empty(0, device=self._thresholds.device())).device)
        if current:
            self._remember_weights()
        return self

    def _stamp(self, result: Calibration) -> Calibration:
        kept = {key: value for key, value in result.settings.items() if not key.startswith("_")}
        settings = kept | self.settings() | options.stored_remarks(self)
        if settings.get("levels") not in quantization.LEVELS:
            settings.pop("levels", None)
        if isinstance(self.transform, Learned) and isinstance(self._fitted, Fitted):
            settings.setdefault("fitted", self._fitted.numbers)
        return replace(result, task=self.task, settings=settings)

    def _fit_of(self, weights: Any) -> Fitted | None:
        if not isinstance(self.transform, Learned):
            return None
        with torch.inference_mode(False):
            return Fitted(self.transform, weights, self.settings().get("background"))

    def _deploy(self, result: Calibration | None, weights: Fingerprint | None = None) -> None:
        """``weights`` are those that ``result`` is for, if not the present ones."""
        with torch.inference_mode(False):
            thresholds = None if result is None else Thresholds.for_task(self, result)
            if thresholds is not None:
                thresholds.move(device_of(self.model))
        self._fitted = None if result is None else self._fit_of(result.settings.get("fitted"))
        self._calibration, self._thresholds = result, thresholds
        self._encoded: dict[bool, Tensor] = {}
        self._options_then = {} if result is None else options.snapshot(self)
        self._had_model = self.model is not None
        self._alpha_then = None if result is None else self.alpha
        # Why the threshold cannot be used, or is in doubt, since an option was changed.
        self._void = self._doubt = ""
        self._remember_weights(weights)

    def _compare_options(self) -> None:
        assert self._calibration is not None
        names = options.changed(self._options_then, self)
        if "select" in names and not self._had_model:  # it serves a model that is put in later
            names.remove("select")
        if self.alpha != self._alpha_then and self.alpha < self._calibration.alpha:
            names.append("alpha")
        self._void = self._doubt = ""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                options.check_fit(self, self._calibration)
        except ValueError as error:
            self._void = f"An option has changed since calibration. {error}"
        if names:
            self._doubt = (
                f"{', '.join(names)} changed after calibrating, and the threshold and its promise "
                "are still those from before. Calibrate again."
            )

    def _in_force(self) -> Thresholds:
        if self._thresholds is None:
            raise NotCalibratedError(
                "The predictor is not calibrated: call calibrate(loader) first."
            )
        if self._void:
            raise ValueError(f"{self._void} Set it back, or calibrate again.")
        self._thresholds.check()
        if self._doubt:
            warn(self._doubt)
        return self._thresholds

    def _is_grouped(self) -> bool:
        return self._thresholds is not None and self._thresholds.grouped

    def _threshold(self, weights: Tensor | None, groups: list[Any] | None) -> Tensor:
        assert self._thresholds is not None
        return self._thresholds.of(self.guarantee, weights, groups)

    def _still_holds(self) -> bool | None:
        return False if self._void else self._same_weights()

    def _same_weights(self) -> bool | None:
        return self._weights_then is not None and self._weights_then.matches(self.networks())

    def _fingerprint(self) -> Fingerprint:
        return Fingerprint(self.networks(), self._runner.networks.are_known(self.model))

    def _remember_weights(self, weights: Fingerprint | None = None) -> None:
        self._weights_then = None
        if self._calibration is not None:
            self._weights_then = (weights or self._fingerprint()).to_host()


def after_loading(module: Calibrated, _: Any) -> None:
    # A module's own state loads before its children's, so the weights are known only now.
    if module._just_loaded:
        module._just_loaded = False
        module._remember_weights()
