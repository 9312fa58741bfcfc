"""What a few of the maps show about the options that were left open.

Each step returns the pairs with one more option set, or as they were.
"""

import numpy as np

from ..formats.text import FileError, log_inferred, naming, warn_ambiguous
from ..label_map import LabelMap, distinct
from ..read_options import VOID
from .annotations import Annotations
from .masks import choose_palette
from .numbering import choose_numbering, regions_hint
from .orientation import Order, choose_order, explained, may_have_lost_origin, thinned
from .pairs import MapPairs
from .scores import no_data, squeezed
from .sources import Source

_SAMPLE = 12


def infer(pairs: MapPairs) -> MapPairs:
    sample = _sample(pairs)
    calibrating, labelled = pairs.request.reused is None, pairs.labels is not None
    steps = [
        *([_class_axis, _channel] if calibrating and labelled else []),
        _scale,
        *([_palette, _axis_order, _numbering, _void] if labelled else []),
    ]
    for step in steps:
        pairs = step(pairs, sample)
    return pairs


def _sample(pairs: MapPairs) -> list[int]:
    """Examples from all along the data, no more than the cache holds."""
    n, sample = len(pairs.scores.names), list[int]()
    for i in np.random.default_rng(0).permutation(n)[:_SAMPLE].tolist():
        for side in range(1 + isinstance(pairs.labels, Source)):
            pairs.raster(i, side)
        sample.append(i)
        if pairs.cache.is_full:
            break
    return sorted(sample)


def _long(shape: tuple[int, ...]) -> list[int]:
    return [n for n in shape if n > 1]


def _spare_axis(pairs: MapPairs, sample: list[int]) -> int | None:
    """1 or −1: the end at which the scores have an axis that the masks lack, if only one fits."""
    if not isinstance(pairs.labels, Source):
        return None
    if pairs.raster(sample[0], 0).from_nnunet and pairs.raster(sample[0], 0).values.ndim > 3:
        return 1
    ends = {1, -1}
    for i in sample:
        mine, mask = _long(pairs.raster(i, 0).values.shape), pairs.raster(i, 1)
        theirs = _long(mask.values.shape[:-1] if mask.channel_axis == -1 else mask.values.shape)
        if len(mine) != len(theirs) + 1:
            return None
        rests = {1: mine[1:], -1: mine[:-1]}
        for fits in (list.__eq__, lambda a, b: sorted(a) == sorted(b), _is_scaled):
            if found := {end for end, rest in rests.items() if fits(rest, theirs)}:
                ends &= found
                break
    return ends.pop() if len(ends) == 1 else None


def _is_scaled(size: list[int], other: list[int]) -> bool:
    ratios = np.divide(size, other)
    return bool(ratios.max() < 1.1 * ratios.min())


def _class_axis(pairs: MapPairs, sample: list[int]) -> MapPairs:
    request, rasters = pairs.request, [pairs.raster(i, 0) for i in sample]
    if request.class_axis or not (pairs.has_classes or request.channel is not None):
        return pairs
    if all(raster.channel_axis is not None or raster.affine is not None for raster in rasters):
        return pairs.but(class_axis=1)  # the files say where they are
    axis = _spare_axis(pairs, sample)
    if axis is None and pairs.has_classes:
        maps = [np.squeeze(pairs.maps.scores(raster.values)) for raster in rasters[:3]]
        if isinstance(pairs.labels, Source) and not request.multiclass:
            maps = [np.squeeze(pairs.raster(i, 1).values != 0) for i in sample[:3]]
        ends = [
            e
            for e in (0, -1)
            if all(x.ndim > 2 and np.abs(x.sum(e) - 1).max() < 0.05 for x in maps)
        ]
        axis = (ends[0] or 1) if len(ends) == 1 else None
    if axis == -1:
        log_inferred("The maps were read with their classes last (--class-axis -1).")
    return pairs if axis is None else pairs.but(class_axis=axis)


def _channel(pairs: MapPairs, sample: list[int]) -> MapPairs:
    """The one channel that holds a binary mask's scores."""
    if pairs.has_classes or pairs.request.channel is not None:
        return pairs
    rasters = [pairs.raster(i, 0) for i in sample]
    first, axis = rasters[0], pairs.request.class_axis
    if first.channel_axis != -1:
        axis = axis or (-1 if first.affine is not None else None)
        spare = _spare_axis(pairs, sample)
        if spare is None and not (
            isinstance(pairs.labels, Annotations) and len(_long(first.values.shape)) > 2
        ):
            return pairs
        axis = axis or spare or 1
    if all(raster.grey() is not None for raster in rasters) and first.channel_axis is not None:
        return pairs
    known = first.channel_axis is not None or first.affine is not None
    pairs = pairs if known else pairs.but(class_axis=axis)
    maps = [pairs.maps.first(r.values, r, r.channel_axis)[0] for r in rasters]
    count = len(maps[0])
    if count > 8 or any(len(values) != count for values in maps):
        return pairs
    graded = [k for k in range(count) if any(len(np.unique(values[k])) > 2 for values in maps)]
    is_photo = first.channel_axis is not None and first.write is None
    if len(graded) == 1 and not is_photo:
        log_inferred(
            f"Of {count} channels, only one holds more than a mask (--channel {graded[0]})."
        )
        return pairs.but(channel=graded[0])
    if count != 2 or any(
        np.abs(pairs.maps.scores(values).sum(0) - 1).max() > 0.02 for values in maps
    ):
        return pairs
    found = [thinned(*pairs.but(channel=1).read(i)) for i in sample]
    scores, marked = (np.concatenate(side, 1)[0] for side in zip(*found, strict=True))
    marked = (marked != 0) & (marked != pairs.request.ignore_index)
    if marked.any() and not marked.all() and scores[marked].mean() < scores[~marked].mean():
        warn_ambiguous(
            "Of two channels that sum to 1, the first is higher inside the masks, and was read as "
            "the scores. Confirm that with --channel 0 or, if the masks are inverted, pass "
            "--channel 1 and --label-map '0=1,*=0'."
        )
        return pairs.but(channel=0)
    log_inferred("Of two channels that sum to 1, the second was read as the scores (--channel 1).")
    return pairs.but(channel=1)


def _scale(pairs: MapPairs, sample: list[int]) -> MapPairs:
    """Whole percentages in 8 or 16 bits."""
    request, maps = pairs.request, [pairs.score_map(i).values for i in sample]
    if request.scale and not request.is_stated("scale"):
        floats = all(values.dtype.kind == "f" and values.max() <= 1 for values in maps)
        if not floats:
            return pairs
        log_inferred(
            "These scores are floats up to 1, so the calibration's --scale was not applied."
        )
        return pairs.but(scale=None)
    if request.scale or request.reused is not None:
        return pairs
    if any(values.dtype.kind not in "iu" for values in maps):
        return pairs
    limit = 100 if maps[0].itemsize == 1 else 10000

    def highest(values: np.ndarray) -> tuple[int, bool]:
        """Apart from a value that may mark no data, and whether there is one."""
        gap = no_data(values, 100)
        kept = values if gap is None else values[values != gap]
        return limit + 1 if kept.min(initial=0) < 0 else int(kept.max(initial=0)), gap is not None

    if max(highest(values)[0] for values in maps) > limit:
        return pairs
    found = [highest(pairs.score_map(i).values) for i in range(len(pairs.scores.names))]
    top, has_gaps = map(max, zip(*found, strict=True))
    if top == 100:
        told = "The scores end at 100, and were read as percentages (--scale 100)."
        tell = warn_ambiguous if has_gaps else log_inferred
        tell(told + " Confirm that, or pass --scale 255." * has_gaps)
        return pairs.but(scale=100.0)
    if 1 < top <= limit and not has_gaps and maps[0].dtype.kind == "u" and maps[0].itemsize <= 2:
        whole = np.iinfo(maps[0].dtype).max
        warn_ambiguous(
            f"The scores end at {top}, and were read as shares of {whole}. Confirm that with "
            f"--scale {whole} or, for percentages, pass --scale 100."
        )
    return pairs


def _palette(pairs: MapPairs, sample: list[int]) -> MapPairs:
    request, label_map = pairs.request, pairs.masks.label_map
    if (
        request.palette
        or not isinstance(pairs.labels, Source)
        or (label_map and label_map.has_colours)
    ):
        return pairs
    if not (request.multiclass or label_map):
        return pairs
    classes = len(pairs.score_map(sample[0]).values) if request.multiclass else 255
    found = choose_palette([pairs.raster(i, 1) for i in sample], classes, request.ignore_index)
    return pairs.but(palette=found)


def _axis_order(pairs: MapPairs, sample: list[int]) -> MapPairs:
    """Where only one side has a header, nothing says that their axes agree."""
    request, first = pairs.request, pairs.raster(sample[0], 0)
    if isinstance(pairs.labels, Annotations):
        is_open = pairs.labels.has_free_order
    else:
        is_open = (first.from_nnunet and len(_long(first.values.shape)) > 3) or (
            first.affine is None
        ) != (pairs.raster(sample[0], 1).affine is None)
    if request.is_stated("axis_order"):
        return pairs
    if not is_open and first.affine is not None and isinstance(pairs.labels, Source):
        return _lost_origin(pairs.but(axis_order=None), sample)

    def under(order: Order | str | None) -> list[tuple[np.ndarray, np.ndarray]]:
        return [pairs.but(axis_order=order and str(order)).read(i) for i in sample]

    def fit(found: list[tuple[np.ndarray, np.ndarray]]) -> bool:
        return all(scores.shape[1:] == labels.shape[1:] for scores, labels in found)

    if request.axis_order and (is_open or not fit(under(None))) and fit(under(request.axis_order)):
        return pairs  # the calibration's
    if not is_open:
        return pairs.but(axis_order=None)
    dims = squeezed(pairs.score_map(sample[0]).values).ndim - 1
    order = choose_order(under, dims, from_nnunet=first.from_nnunet)
    if first.from_nnunet and not fit(found := under(order)):
        i, (scores, labels) = next(
            (i, x) for i, x in zip(sample, found, strict=True) if not fit([x])
        )
        raise FileError(
            f"{pairs.where(i)}: sizes {scores.shape[1:]} and {labels.shape[:0:-1]} fit in no axis "
            "order. nnU-Net saves (class, z, y, x), and its version 1 keeps the crop of crop_bbox. "
            "Undo the crop or, if the maps were only resized, pass --axis-order reversed."
        )
    return pairs.but(axis_order=str(order))


def _lost_origin(pairs: MapPairs, sample: list[int]) -> MapPairs:
    """Many scripts save a volume without its origin, and its header then says nothing."""
    lost = False
    for i in sample:
        mine, theirs = pairs.raster(i, 0), pairs.raster(i, 1)
        if (
            mine.affine is None
            or theirs.affine is None
            or mine.values.shape[:3] != theirs.values.shape[:3]
        ):
            return pairs
        lost |= may_have_lost_origin(mine.affine, theirs.affine)
    if not lost:
        return pairs
    by_index = pairs.but(
        axis_order="same", reused=pairs.request.reused and pairs.request.reused - {"axis_order"}
    )
    plain = np.mean([explained(*by_index.read(i)) for i in sample])
    try:
        aligned = float(np.mean([explained(*pairs.read(i)) for i in sample]))
    except FileError:
        aligned = 0.02
    if aligned > plain:
        return pairs
    warn_ambiguous(
        "On one side the headers give no origin, so voxels were paired by index. Confirm that with "
        "--axis-order same."
    )
    return by_index


def _numbering(pairs: MapPairs, sample: list[int]) -> MapPairs:
    request = pairs.request
    if not pairs.has_classes or request.label_map:
        return pairs
    found = [(pairs.maps.scores(s), y) for s, y in (pairs.read(i) for i in sample)]
    if any(len(labels) > 1 or len(scores) < 2 for scores, labels in found):
        return pairs
    logits = request.logits
    if logits is None:
        logits = any(scores.min() < -0.01 or scores.max() > 1.01 for scores, _ in found)
    with naming(f"{request.scores} and {request.labels}"):
        for _, labels in found:
            distinct(labels)
        if not request.multiclass:
            raise ValueError(
                f"the scores have {len(found[0][0])} channels, and the masks one. If the channels "
                f"compete, pass --multiclass. If each is a region, {regions_hint(found, logits)}"
            )
        text = choose_numbering(found, request.ignore_index, logits=logits)
    return pairs if text is None else pairs.but(label_map=text)


def _void(pairs: MapPairs, sample: list[int]) -> MapPairs:
    """Once labels are mapped, a void one may be the number of a channel, so it gets another."""
    text, void = pairs.request.label_map, pairs.request.ignore_index
    if not text:
        return pairs
    if void not in (None, VOID) and f"{void}=void" not in text.split(","):
        text = f"{void}=void,{text}"
    return pairs.but(label_map=text, ignore_index=VOID if LabelMap(text).has_void else void)
