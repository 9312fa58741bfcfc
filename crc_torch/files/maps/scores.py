"""From the values of a map's file to scores with their channels first."""

from typing import NamedTuple

import numpy as np

from ..formats.arrays import as_scores
from ..formats.raster import Raster
from ..formats.text import log_inferred


class ScoreMap(NamedTuple):
    """``values``: (channels, …), as its file holds them. ``axis`` is where the channels were."""

    raster: Raster
    values: np.ndarray
    axis: int | None
    shape: tuple[int, ...]

    def restored(self, mask: np.ndarray) -> np.ndarray:
        """A mask of ``values`` with the axes of the file."""
        mask = mask.reshape(self.values.shape)
        return (mask if self.axis is None else np.moveaxis(mask, 0, self.axis)).reshape(self.shape)


class ScoreMaps(NamedTuple):
    """How maps are read. ``class_axis`` serves the files that do not say where channels are."""

    has_channels: bool
    class_axis: int | None
    channel: int | None
    scale: float | None

    def arranged(self, raster: Raster) -> ScoreMap:
        axis, keeps_channels = raster.channel_axis, self.has_channels or self.channel is not None
        values = raster.values if keeps_channels and axis is not None else raster.grey()
        if values is None and axis not in (None, -1):
            values = raster.values  # tifffile saves any stack of three or four as planar colour
        if values is None:
            count = raster.values.shape[-1]
            raise ValueError(
                "is in colour, like a photo or a heat map. Save scores as grey values."
                + f" If its {count} channels are bands, choose one with --channel, from 0; if they "
                "are classes, pass --multiclass." * (raster.palette is None)
            )
        if self.channel is not None and values.ndim > 2:
            channels = self.first(values, raster, axis)[0]
            if self.channel >= len(channels):
                raise ValueError(
                    f"has {len(channels)} channels, from 0, and no --channel {self.channel}."
                )
            values = channels[self.channel]
        if values.ndim < 2 + self.has_channels:
            expected = "(classes, H, W)" if self.has_channels else "(H, W)"
            raise ValueError(f"has shape {values.shape}, and not {expected}.")
        if not self.has_channels:
            return ScoreMap(raster, values[None], None, values.shape)
        return ScoreMap(raster, *self.first(values, raster, axis), values.shape)

    def first(self, values: np.ndarray, raster: Raster, axis: int | None) -> tuple[np.ndarray, int]:
        """``values`` with their channels first, and where those were."""
        if axis is None:
            axis = -1 if self.class_axis == -1 or raster.affine is not None else 0
        values = np.moveaxis(values, axis, 0)
        while values.ndim > 3 and len(values) == 1 and axis == 0:
            values = values[0]
        return values, axis

    def scores(self, values: np.ndarray) -> np.ndarray:
        if self.scale is None:
            return as_scores(values)
        scores = values.astype(np.float32) / np.float32(self.scale)
        if (gap := no_data(values, self.scale)) is not None:
            log_inferred(f"In the scores, {gap} was read as no data, which scores 0.")
            scores[values == gap] = 0
        return scores


def squeezed(values: np.ndarray) -> np.ndarray:
    """(channels, …) without the spare axes of length 1 that files often carry."""
    size = list(values.shape[1:])
    while len(size) > 2 and 1 in size:
        size.remove(1)
    return values.reshape(len(values), *size)


def no_data(values: np.ndarray, top: float) -> int | None:
    """The one whole number that lies outside 0 to ``top``, if there is just one."""
    odd = values[(values < 0) | (values > top)]
    return (
        int(odd[0])
        if odd.size and (odd == odd[0]).all() and abs(odd[0] - top) > 9 and odd[0] % 1 == 0
        else None
    )
