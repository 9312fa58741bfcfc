"""What the library raises and warns with, beyond ``ValueError``."""


class NotCalibratedError(RuntimeError):
    """A predictor was asked for sets while it has no threshold."""


class InfeasibleWarning(UserWarning):
    """No λ meets the bound, so the result promises nothing useful."""


class NearFloorWarning(UserWarning):
    """α is so near the lowest reachable risk that a feasible result may be luck."""


class MissingExtraError(ImportError):
    """An optional package is needed and not installed."""
