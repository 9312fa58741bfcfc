"""One map as its file holds it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

MAX_PIXELS = 2**27
MAX_VOXELS = 2**31


@dataclass(frozen=True)
class Raster:
    """Values before they are taken as scores or labels.

    Attributes:
        channel_axis: The axis that the file itself says holds colours, bands or components.
        palette: (entries, 3), where the values are indices into it.
        affine: (4, 4), from the first three axes to millimetres in RAS, where a header gives that.
            Any classes then come last.
        from_nnunet: Whether it has the key under which nnU-Net saves (class, z, y, x).
        write: Writes a bool mask of this shape in the same format, with the same geometry.
    """

    values: np.ndarray
    channel_axis: int | None = None
    palette: np.ndarray | None = None
    lossy: bool = False
    affine: np.ndarray | None = None
    from_nnunet: bool = False
    write: Callable[[Path, np.ndarray], None] | None = None

    def colours(self) -> np.ndarray | None:
        """(…, 1 or 3): what a picture with a palette or with channels shows."""
        if self.palette is not None:
            return self.palette[self.values]
        if self.channel_axis is None or not 1 < self.values.shape[self.channel_axis] <= 4:
            return None
        values = np.moveaxis(self.values, self.channel_axis, -1)
        if values.shape[-1] == 3:
            return values
        alpha, values = values[..., -1], values[..., :-1]
        # Transparency is harmless only where it hides black.
        if alpha.min() != alpha.max() and (values[alpha < alpha.max()].any() or not values.any()):
            return None
        return values

    def grey(self) -> np.ndarray | None:
        """One value for each pixel; None where the channels say more than one can."""
        if self.palette is None and self.channel_axis is None:
            return self.values
        if (colours := self.colours()) is None:
            return None
        colours = colours.view(np.uint8) if colours.dtype == bool else colours
        # Even a grey JPEG comes back with a little colour noise.
        is_grey = np.ptp(colours, axis=-1).max() <= (24 if self.lossy else 0)
        return colours[..., colours.shape[-1] // 2] if is_grey else None
