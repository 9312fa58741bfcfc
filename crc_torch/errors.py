"""What the library raises and warns with, beyond ``ValueError``."""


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
