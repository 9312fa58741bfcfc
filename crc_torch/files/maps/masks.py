"""From the values of a mask's file to the labels that a predictor takes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..formats.raster import Raster
from ..formats.text import listed, log_inferred, warn_ambiguous
from ..label_map import LabelMap, distinct
from ..read_options import VOID


class Masks(NamedTuple):
    """How masks are read. ``void`` is the label that the files use for it."""

    multiclass: bool
    void: int | None
    label_map: LabelMap | None
    cut: float | None
    palette: str | None

    def values(self, raster: Raster, *, keep_channels: bool) -> np.ndarray:
        """One value for each pixel, unless the file's channels are to be kept."""
        indexed = self.multiclass or self.void is not None or self.label_map is not None
        if raster.lossy and indexed:
            raise ValueError("JPEG noise ruins class indices and void labels. Save it as PNG.")
        by_colour = self.label_map is not None and self.label_map.has_colours
        if by_colour and (colours := raster.colours()) is not None:
            return (
                colours.astype(np.int32) @ [2**16, 2**8, 1] if colours.shape[-1] == 3 else colours
            )
        values = raster.values
        if raster.palette is not None:
            values = self._of_palette(raster, raster.palette)
        elif raster.channel_axis is not None and not keep_channels:
            soft = None if self.cut is None else raster.colours()
            values = _of_colours(raster, indexed) if soft is None else soft.max(-1)
        if values.dtype.kind == "f" and np.allclose(values, values.round(), rtol=0, atol=1e-4):
            values = values.round()  # NIfTI's scaling leaves 1 as 0.9999999998
        if raster.lossy and self.cut is None:
            if 0 < values.max() < 128:
                raise ValueError(
                    "is a JPEG with no bright pixel, so its mask is lost in the noise."
                )
            return values > 127
        return values

    def labels(self, values: np.ndarray, channels: int) -> np.ndarray:
        """``values``: (1 or ``channels``, …). Gives class indices, or 0/1 and a void label."""
        void = self.void
        if self.label_map is not None:
            if not self.multiclass and len(values) < channels:
                return self.label_map.regions(values[0], channels)
            values = self.label_map.numbers(values, none=None if self.multiclass else 0)
            void = VOID if self.label_map.has_void else void
        if self.multiclass:
            _check_classes(values, channels, void)
            return values
        if values.dtype == bool:
            return values
        is_void = np.False_ if void is None else values == void
        if self.cut is None:
            marked = values != 0
            _check_binary(values[marked if void is None else marked & ~is_void], values)
        else:
            top = values.max(initial=1, where=~is_void)
            whole = 1 if top <= 1 else 255 if top <= 255 else 65535
            marked = values > (self.cut * whole if self.cut < 1 or whole == 1 else self.cut)
            marked |= (values == 1) & (whole == 1)
        return marked if void is None else np.where(is_void, void, marked)

    def _of_palette(self, raster: Raster, palette: np.ndarray) -> np.ndarray:
        by_colour = self.palette == "colour" or (self.palette is None and self.cut is not None)
        if by_colour and (grey := raster.grey()) is not None:
            return grey
        if self.palette == "colour":
            raise ValueError("has colours. Give each its class, as in --label-map '#ff0000=1'.")
        if self.palette == "index" or self.multiclass or self.label_map is not None:
            return raster.values
        return _palette_mask(raster.values, palette, self.void)


def choose_palette(rasters: Sequence[Raster], classes: int, void: int | None) -> str | None:
    """Whether a sample of palette images holds its classes as indices or as grey values."""
    entries = {
        (index, *raster.palette[index].tolist())
        for raster in rasters
        if raster.palette is not None
        for index in distinct(raster.values)
    }
    if all(len(set(entry)) == 1 for entry in entries):
        return None
    # An optimiser numbers the colours of each file in its own order.
    steady = len({entry[0] for entry in entries}) == len(entries)
    if any(len(set(entry[1:])) > 1 for entry in entries):
        if not steady:
            warn_ambiguous(
                "In the masks' palettes one index has several colours, but the indices were read "
                "as the classes. Confirm that with --palette index, or give each colour its class "
                "as in --label-map '#ff0000=1,#000000=0'."
            )
        return None
    greys, indices = [entry[1] for entry in sorted(entries)], [entry[0] for entry in entries]
    own = set(greys) - {void, 255}
    greys_fit = max(own, default=0) < classes and (len(own) > 1 or void in greys)
    by_grey = greys_fit or not steady or (greys != sorted(greys) and 0 in greys[1:])
    if not by_grey:
        return None
    told = "In the masks' palettes, the grey values were read as the labels, and not the indices"
    if steady and max(set(indices) - {void}, default=0) < classes:
        warn_ambiguous(f"{told}. Confirm that with --palette colour, or pass --palette index.")
    else:
        log_inferred(f"{told} (--palette colour).")
    return "colour"


def _of_colours(raster: Raster, indexed: bool) -> np.ndarray:
    if (grey := raster.grey()) is not None:
        return grey
    if (colours := raster.colours()) is None:
        raise ValueError(
            "has several channels, or its transparency and its colours tell different stories. "
            "Flatten it."
        )
    marked = np.asarray(colours.any(-1))
    if indexed or raster.lossy or (colours[marked] != colours[marked][0]).any():
        raise ValueError(
            "has several colours. Give each its class, as in --label-map '#ff0000=1,*=0' or, if "
            "they are the soft edges of one, pass --mask-cut 0.5."
        )
    return marked


def _check_classes(values: np.ndarray, classes: int, void: int | None) -> None:
    if len(values) > 1 or (values.min() >= 0 and values.max() < classes):
        return
    odd = (values < 0) | (values >= classes)
    if found := distinct(values[odd if void is None else odd & (values != void)]):
        raise ValueError(
            f"the label {listed(found, 5)} is out of range: not a class from 0 to {classes - 1}. "
            f"Pass a void label as --ignore-index {found[-1]}, or give labels their channels, as "
            f"in --label-map {found[0]}={classes - 1} or, if classes count from 1, 0=void,1..=0.."
        )


def _check_binary(marks: np.ndarray, values: np.ndarray) -> None:
    if not marks.size or (marks[0] in (1, 255, 65535) and (marks == marks[0]).all()):
        return
    found, top = np.unique(marks), marks.max()
    is_soft = top in (1, 255, 65535) and len(found) > 3
    if is_soft and ((values == 0) | (values == top)).mean() > 0.6:
        hint = "If its edges are soft, cut them with --mask-cut 0.5."
    else:
        hint = (
            "If each object has a number, pass --mask-cut 0. For a void label pass --ignore-index, "
            "for class indices --multiclass, and to choose among the labels, "
            f"--label-map '{found[-1]:g}=1,*=0'."
        )
    if len(found) > 20 or values.dtype.kind == "f":
        soft = "" if "0.5" in hint else " Cut a soft mask with --mask-cut 0.5."
        hint = f"{hint}{soft} Or are --scores and --labels swapped?"
    raise ValueError(
        f"a mask must be 0/1 or 0/255, but this holds {listed(found.tolist(), 5)}. {hint}"
    )


def _palette_mask(indices: np.ndarray, palette: np.ndarray, ignore_index: int | None) -> np.ndarray:
    """Indices are the labels, unless an optimiser has numbered the colours in its own order."""
    used = np.flatnonzero(np.bincount(indices.ravel()))
    colours = palette[used].astype(int)
    black = used[~colours.any(1)].tolist()
    grey = (colours == colours[:, :1]).all()
    void_as_grey = grey and ignore_index not in (*used, 255) and ignore_index in colours[:, 0]
    as_labels = set(used.tolist()) <= {0, 1, 255, ignore_index} and black in (
        [0],
        [],
        used.tolist(),
    )
    if (as_labels and not void_as_grey and black != [1]) or len(black) != 1:
        if used.tolist() == [0] and colours.any():
            warn_ambiguous(
                "A palette mask is all index 0, which is not black. It was read as empty."
            )
        return indices
    if 0 in used and black != [0]:
        warn_ambiguous("In a palette mask, index 0 is not black. Black was read as the background.")
    if grey:
        return palette[indices, 0]
    return indices if len(used) > 2 else indices != black[0]
