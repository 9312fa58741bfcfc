"""A module that holds a calibration, through casts, copies and state dicts."""

import json
import warnings
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..calibration.guarantee import Guarantee
from ..calibration.result import FORMAT_VERSION, Calibration
from ..errors import NotCalibratedError
from .modules import Model, device_of, modules_of
from .task import Task
from .weights import Fingerprint

_PAGE = 2**16


class Calibrated(Task, nn.Module):
    """Holds ``model`` and the calibration that belongs to its weights."""

    guarantee: Guarantee

    def __init__(self, model: Model) -> None:
        super().__init__()
        if model is not None and not callable(model):
            raise ValueError(f"model must be a module, a callable or None; got {type(model)}.")
        self.model = model
        self._calibration: Calibration | None = None
        # Not buffers: .half() would round those, and weight averaging would mix them.
        self._cuts: list[Tensor] = []
        self._weights_then: Fingerprint | None = None
        self._encoded: dict[bool, Tensor] = {}
        self._warned: set[str] = set()  # the options whose absence has had its warning
        self._just_loaded = False
        self._model_parts: list[nn.Module] = []
        self.register_load_state_dict_post_hook(_after_loading)

    @property
    def calibration(self) -> Calibration | None:
        """The calibration in force. Assign one, such as ``Calibration.load(path)``, to use it."""
        return self._calibration

    @calibration.setter
    def calibration(self, result: Calibration | None) -> None:
        if result is not None:
            self._check_fits(result)
        with torch.inference_mode(False):
            cuts = [] if result is None or result.threshold is None else self.guarantee.cuts(result)
            self._calibration, self._encoded = result, {}
            self._cuts = [cuts[0].to(self._dtype()), *cuts[1:]] if cuts else []
            self._move_cuts(device_of(self.model))
        self._model_parts = modules_of(self.model)
        if result is not None:
            self._warned = set()
        self._remember_weights()

    def is_current(self) -> bool:
        """Whether there is a calibration, and the weights are still those that it was made for."""
        return self._weights_then is not None and self._weights_then.matches(self.model)

    def get_extra_state(self) -> Tensor:
        """The calibration as compressed JSON, in a tensor of fixed size.

        A tensor passes safetensors and ``weights_only``. The size is fixed because moving averages
        copy one state dict into another.
        """
        current = self.is_current()
        if self._calibration is not None and not current:
            warnings.warn(
                "The weights have changed since calibration, so the predictor is saved as "
                "uncalibrated. Calibrate it again before saving.",
                stacklevel=2,
            )
        if current not in self._encoded:
            stored = self._calibration.to_dict() if self._calibration and current else None
            text = json.dumps({"format_version": FORMAT_VERSION, "calibration": stored})
            data = zlib.compress(text.encode())
            size = _PAGE + len(json.dumps(self.settings() | self.remarks())) // _PAGE * _PAGE
            data += bytes(-len(data) % size)
            self._encoded[current] = torch.frombuffer(bytearray(data), dtype=torch.uint8)
        return self._encoded[current].clone()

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

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        current = self.is_current()
        super()._apply(fn, recurse)
        if self._cuts:
            self._move_cuts(fn(torch.empty(0, device=self._cuts[0].device)).device)
        if current:
            self._remember_weights()
        return self

    def _stamp(self, result: Calibration) -> Calibration:
        settings = result.settings | self.settings() | self.remarks()
        return replace(result, task=self.task, settings=settings)

    def _check_fits(self, result: Calibration) -> None:
        if not isinstance(result, Calibration):
            raise ValueError(f"Expected a Calibration, as from Calibration.load; got {result!r}.")
        if result.task != self.task:
            raise ValueError(f"The calibration is for the task {result.task}, not {self.task}.")
        for key, mine in json.loads(json.dumps(self.settings())).items():
            if (theirs := result.settings.get(key)) != mine:
                raise ValueError(
                    f"The calibration was made with {key} = {theirs!r:.80}, but this predictor "
                    f"has {key} = {mine!r:.80}."
                )
        if result.settings.get("dtype") not in ("float32", "float64"):
            raise ValueError(f"The calibration's dtype cannot be {result.settings.get('dtype')!r}.")
        self.guarantee.check(result)
        self.check_calibration(result)

    def _in_force(self) -> Calibration:
        if self._calibration is None:
            raise NotCalibratedError(
                "The predictor is not calibrated: call calibrate(loader) first."
            )
        if not self._cuts:
            raise NotCalibratedError(f"There is no threshold to use. {self._calibration.reason}")
        return self._calibration

    def _dtype(self) -> torch.dtype:
        exact = self._calibration is not None and self._calibration.settings["dtype"] == "float64"
        return torch.float64 if exact else torch.float32

    def _move_cuts(self, device: torch.device | None) -> None:
        # A scalar on the CPU serves every device, and "meta" would forget the values.
        if device is not None and device.type not in ("meta", "mps"):
            self._cuts = [cut.to(device) if cut.ndim else cut for cut in self._cuts]

    def _remember_weights(self) -> None:
        self._weights_then = None if self._calibration is None else Fingerprint(self.model)


def _after_loading(module: Calibrated, _: Any) -> None:
    # A module's own state loads before its children's, so the weights are known only now.
    if module._just_loaded:
        module._just_loaded = False
        module._remember_weights()
