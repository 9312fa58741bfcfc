"""Optional packages, imported when first needed."""

import importlib
from typing import Any

from .errors import MissingExtraError


def require(module: str, purpose: str) -> Any:
    """Import ``module``, or say how to install it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise MissingExtraError(
            f"{purpose} needs {package}. Install it with: pip install {package}"
        ) from None
