"""Calibrating while training. The adapters import their trainer only when asked for."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .loop import CalibrationCallback

if TYPE_CHECKING:
    from .lightning import LightningCalibration
    from .transformers import TransformersCalibration

__all__ = ["CalibrationCallback", "LightningCalibration", "TransformersCalibration"]

_ADAPTERS = {"LightningCalibration": "lightning", "TransformersCalibration": "transformers"}


def __getattr__(name: str) -> Any:
    if name not in _ADAPTERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_ADAPTERS[name]}"), name)
