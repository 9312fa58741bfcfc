"""Callbacks that calibrate a predictor while its model is trained.

``loop.py`` holds the callback for a plain loop, and the adapters for trainers are built on it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .loop import CalibrationCallback

if TYPE_CHECKING:
    from .lightning import LightningCalibration
    from .transformers import TransformersCalibration

__all__ = ["CalibrationCallback", "LightningCalibration", "TransformersCalibration"]

_MODULE_OF_ADAPTER = {
    "LightningCalibration": "lightning",
    "TransformersCalibration": "transformers",
}


def __getattr__(name: str) -> Any:
    """Import an adapter only when it is asked for, since its trainer is optional and heavy."""
    if name not in _MODULE_OF_ADAPTER:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_MODULE_OF_ADAPTER[name]}")
    return getattr(module, name)
