"""Calibrating while training. The adapters import their trainer only when asked for."""

from typing import TYPE_CHECKING, Any

from ..extras import require
from .loop import CalibrationCallback

if TYPE_CHECKING:
    from .lightning import LightningCalibration
    from .transformers import TransformersCalibration

__all__ = ["CalibrationCallback", "LightningCalibration", "TransformersCalibration"]

_ADAPTERS = {"LightningCalibration": "lightning", "TransformersCalibration": "transformers"}


def __getattr__(name: str) -> Any:
    if name not in _ADAPTERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require(_ADAPTERS[name], name)
    return getattr(require(f"{__name__}.{_ADAPTERS[name]}", name), name)
