"""What the library raises and warns with, beyond ``ValueError``."""

import inspect
import warnings


class NotCalibratedError(RuntimeError):
    """A predictor was asked for sets while it has no threshold.

    >>> crc.MultilabelPredictor()(torch.ones(1, 2))  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    NotCalibratedError: The predictor is not calibrated
    """


class InfeasibleWarning(UserWarning):
    """No λ meets the bound, so the result promises nothing useful.

    >>> import warnings
    >>> warnings.simplefilter("error", crc.InfeasibleWarning)  # doctest: +SKIP
    """


class NearFloorWarning(UserWarning):
    """α is so near the lowest reachable risk that a feasible result may be luck.

    >>> import warnings
    >>> warnings.simplefilter("error", crc.NearFloorWarning)  # doctest: +SKIP
    """


class MissingExtraError(ImportError):
    """An optional package is needed and not installed."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line: the innermost one outside this library and PyTorch."""
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_back is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("crc_torch", "torch"):
            break
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)
