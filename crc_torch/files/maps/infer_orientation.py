"""Inferring ``--axis-order``, where no pair of headers says how a mask lies against its scores."""

from itertools import permutations

import numpy as np

from ..formats.text import FileError, log_inferred, warn_ambiguous
from .agreement import explained_variance
from .annotations import Annotations
from .orientation import AxisOrder, OrientedPair, may_have_lost_origin
from .pairs import MapPairs
from .scores import long_sides, squeeze_spatial
from .sources import Source

# One order clearly beats another if the variance that it explains is higher by this factor and
# this margin, and if it wins on this many times as many examples as it loses on.
_CLEAR_FACTOR = 1.3
_CLEAR_MARGIN = 0.01
_CLEAR_WIN_RATIO = 4
# Where the headers cannot align the volumes, pairing by index must explain this much variance.
_MIN_EXPLAINED_VARIANCE = 0.02


def infer_axis_order(pairs: MapPairs, sample: list[int]) -> MapPairs:
    """Set ``--axis-order``, for example to "reversed" for (z, y, x) arrays beside NIfTI masks."""
    request = pairs.request
    if request.is_stated("axis_order"):
        return pairs
    first = pairs.score_raster(sample[0])
    is_open = _is_order_open(pairs, sample[0])

    if not is_open and first.affine is not None and isinstance(pairs.labels, Source):
        # Both sides have headers, and these overrule an order that comes from the calibration.
        return _pair_by_index_if_origin_is_lost(pairs.with_options(axis_order=None), sample)

    calibrated_order = request.axis_order
    if calibrated_order:
        needs_order = is_open or not _shapes_match(_read_sample(pairs, sample, None))
        if needs_order and _shapes_match(_read_sample(pairs, sample, calibrated_order)):
            return pairs
    if not is_open:
        return pairs.with_options(axis_order=None)

    order = _choose_order(pairs, sample, from_nnunet=first.from_nnunet)
    if first.from_nnunet:
        _check_not_cropped(pairs, sample, order)
    return pairs.with_options(axis_order=str(order))


def _is_order_open(pairs: MapPairs, i: int) -> bool:
    """Say whether the formats of example ``i`` give reason to think that its axes disagree."""
    if isinstance(pairs.labels, Annotations):
        return pairs.labels.has_open_axis_order
    scores = pairs.score_raster(i)
    if scores.from_nnunet and len(long_sides(scores.values.shape)) > 3:
        return True
    scores_have_header = scores.affine is not None
    mask_has_header = pairs.mask_raster(i).affine is not None
    return scores_have_header != mask_has_header


def _read_sample(pairs: MapPairs, sample: list[int], axis_order: str | None) -> list[OrientedPair]:
    reordered = pairs.with_options(axis_order=axis_order)
    return [reordered.read(i) for i in sample]


def _shapes_match(oriented: list[OrientedPair]) -> bool:
    return all(pair.scores.shape[1:] == pair.mask.shape[1:] for pair in oriented)


def _choose_order(pairs: MapPairs, sample: list[int], *, from_nnunet: bool) -> AxisOrder:
    """Choose, among the orders that the shapes allow, the one in which the masks fit the scores."""
    n_axes = squeeze_spatial(pairs.score_map(sample[0]).values).ndim - 1
    same = AxisOrder.parse("same", n_axes)
    reverse = AxisOrder.parse("reversed", n_axes)
    usual_orders = [reverse, same] if from_nnunet else [same, reverse]  # the likelier one first

    readings = _candidate_readings(pairs, sample, usual_orders)
    orders = list(readings)
    fits = {order: np.array(list(map(explained_variance, readings[order]))) for order in orders}
    best = max(orders, key=lambda order: fits[order].mean())
    is_clear = all(_clearly_beats(fits[best], fits[order]) for order in orders if order != best)
    chosen = best if is_clear else orders[0]

    message = f"The masks' axes were read with --axis-order {chosen}"
    if len(orders) == 1 or (is_clear and chosen == usual_orders[0]):
        log_inferred(f"{message}.")
        return chosen
    if is_clear:
        reason = "which fits the scores best"
    else:
        reason = "though the scores do not show which fits"
    others = " or ".join(str(order) for order in orders if order != chosen)
    warn_ambiguous(
        f"{message}, {reason}. Their sizes also allow {others}. Pass one of these to confirm it."
    )
    return chosen


def _candidate_readings(
    pairs: MapPairs, sample: list[int], usual_orders: list[AxisOrder]
) -> dict[AxisOrder, list[OrientedPair]]:
    """Read the sample in each order that deserves a closer look.

    Those are the usual orders in which the shapes match, or else any others in which they do. If
    they match in none, the maps were resized, and all of the usual orders remain.
    """
    usual = {order: _read_sample(pairs, sample, str(order)) for order in usual_orders}
    matching = {order: reading for order, reading in usual.items() if _shapes_match(reading)}
    if matching:
        return matching

    n_axes = len(usual_orders[0].axes)
    for axes in permutations(range(n_axes)):
        order = AxisOrder(axes)
        if order not in usual:
            reading = _read_sample(pairs, sample, str(order))
            if _shapes_match(reading):
                matching[order] = reading
    return matching if matching else usual


def _clearly_beats(fits: np.ndarray, other_fits: np.ndarray) -> bool:
    """Compare two orders by the variance that they explain in each example of the sample."""
    wins = (fits > other_fits).sum()
    losses = (fits < other_fits).sum()
    is_far_higher = fits.mean() > _CLEAR_FACTOR * other_fits.mean() + _CLEAR_MARGIN
    return bool(is_far_higher and wins > _CLEAR_WIN_RATIO * losses)


def _check_not_cropped(pairs: MapPairs, sample: list[int], order: AxisOrder) -> None:
    """Refuse scores of nnU-Net that differ in shape from their masks, as they may be a crop."""
    for i, pair in zip(sample, _read_sample(pairs, sample, str(order)), strict=True):
        score_shape = pair.scores.shape[1:]
        mask_shape = pair.mask.shape[1:]
        if score_shape != mask_shape:
            raise FileError(
                f"{pairs.location(i)}: sizes {score_shape} and {mask_shape[::-1]} fit in no axis "
                "order. nnU-Net saves (class, z, y, x), and its version 1 keeps the crop of "
                "crop_bbox. Undo the crop or, if the maps were only resized, pass --axis-order "
                "reversed."
            )


def _pair_by_index_if_origin_is_lost(pairs: MapPairs, sample: list[int]) -> MapPairs:
    """Ignore the headers if one side has no origin, unless they make the masks fit better.

    Many scripts save a volume with an affine such as ``np.eye(4)``, which says nothing about where
    the volume lies.
    """
    if not _origin_may_be_lost(pairs, sample):
        return pairs
    # The order has to count as stated, or the headers would overrule it.
    reused = pairs.request.reused
    if reused is not None:
        reused = reused - {"axis_order"}
    by_index = pairs.with_options(axis_order="same", reused=reused)

    fit_by_index = _mean_explained_variance(by_index, sample)
    try:
        fit_by_headers = _mean_explained_variance(pairs, sample)
    except FileError:
        fit_by_headers = _MIN_EXPLAINED_VARIANCE
    if fit_by_headers > fit_by_index:
        return pairs
    warn_ambiguous(
        "On one side the headers give no origin, so voxels were paired by index. Confirm that with "
        "--axis-order same."
    )
    return by_index


def _origin_may_be_lost(pairs: MapPairs, sample: list[int]) -> bool:
    """Say whether all pairs could be paired by index, and some header seems to lack its origin."""
    is_suspect = False
    for i in sample:
        scores = pairs.score_raster(i)
        mask = pairs.mask_raster(i)
        if scores.affine is None or mask.affine is None:
            return False
        if scores.values.shape[:3] != mask.values.shape[:3]:
            return False
        if may_have_lost_origin(scores.affine, mask.affine):
            is_suspect = True
    return is_suspect


def _mean_explained_variance(pairs: MapPairs, sample: list[int]) -> float:
    return float(np.mean([explained_variance(pairs.read(i)) for i in sample]))
