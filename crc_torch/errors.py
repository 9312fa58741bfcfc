"""What the library raises and warns with, beyond ``ValueError``."""

import importlib
import inspect
import warnings
from typing import Any

# The packages whose stack frames ``warn`` skips: this library, and any through which a user's call
# may reach it.
_NOT_THE_USER = frozenset(
    [
        "crc_torch",
        "torch",
        "contextlib",
        "functools",
        "collections",
        "tqdm",
        "accelerate",
        "transformers",
        "lightning",
        "pytorch_lightning",
    ]
)


class NotCalibratedError(RuntimeError):
    """A predictor was asked for sets while it has no threshold.

    >>> crc.MultilabelPredictor()(torch.ones(1, 2))  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    NotCalibratedError: The predictor is not calibrated
    """


class CrcWarning(UserWarning):
    """The category of every warning that this library gives."""


class InfeasibleWarning(CrcWarning):
    """No λ meets the bound, so the result guarantees nothing useful.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", crc.InfeasibleWarning)
    ...     crc.calibrate([[1, 0]] * 5, [0.0, 1.0], alpha=0.1).feasible
    False
    """


class NearFloorWarning(CrcWarning):
    """α is so near the lowest reachable risk that a feasible result may be luck.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", crc.NearFloorWarning)
    ...     crc.calibrate([[1, 0]] * 19 + [[1, 1]], [0.0, 1.0], alpha=0.1).caution[:39]
    'α = 0.1 is within three standard errors'
    """


class MissingExtraError(ImportError):
    """An optional package is needed and not installed."""


def warn(message: str, category: type[CrcWarning] = CrcWarning) -> None:
    """Warn at the user's own line: the innermost frame that is outside ``_NOT_THE_USER``."""
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_back is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in _NOT_THE_USER:
            break
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


def require(module: str, purpose: str) -> Any:
    """Import an optional ``module``, or say how to install it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise MissingExtraError(
            f"{purpose} needs {package}. Install it with: pip install {package}"
        ) from None
