"""Score maps and masks for the tests in this folder, with the thresholds that they must give."""

from fractions import Fraction

import numpy as np
from PIL import Image

from tests.forms import blobs, nifti
from tests.reference import cut, exact_threshold


def blob_maps(n, shape):
    """Return n probability maps, and their n bool masks."""
    scores, masks = zip(*blobs(n, shape), strict=True)
    return list(scores), list(masks)


def threshold_of(scores, masks, scale=None):
    """Return the exact threshold, for scores that are first divided by ``scale`` if it is given."""
    true_scores = [values[mask] for values, mask in zip(scores, masks, strict=True)]
    if scale is not None:
        true_scores = [values.astype("f4") / scale for values in true_scores]
    return cut(true_scores)


# Twelve images, with scores as floats and in 8 bits.
PROBABILITIES, MASKS = blob_maps(12, (20, 28))
SCORES = [(values * 255).astype(np.uint8) for values in PROBABILITIES]
THRESHOLD = threshold_of(SCORES, MASKS, scale=255)

# Eight volumes.
VOLUME_SCORES, VOLUME_MASKS = blob_maps(8, (14, 12, 10))
VOLUME_THRESHOLD = threshold_of(VOLUME_SCORES, VOLUME_MASKS)
AFFINE = np.array([[2.0, 0, 0, 5], [0, 3, 0, -7], [0, 0, 4, 9], [0, 0, 0, 1]])

# Ten images in two subfolders, by their names.
NAMES = [f"site{i % 2}/Image{i}" for i in range(10)]
_rng = np.random.default_rng(0)
SITE_SCORES = {name: _rng.integers(256, size=(12, 20), dtype=np.uint8) for name in NAMES}
SITE_MASKS = {
    name: np.pad(np.full((6, 3 + i), 255, np.uint8), ((3, 3), (2, 15 - i)))
    for i, name in enumerate(NAMES)
}
_true_scores = [SITE_SCORES[name][SITE_MASKS[name] > 0].tolist() for name in NAMES]
SITE_GREY_LEVEL = exact_threshold(_true_scores, Fraction(1, 5))[0]
SITE_THRESHOLD = float(np.float32(SITE_GREY_LEVEL) / np.float32(255))


def write_png(path, values):
    if values.dtype == bool:
        values = values * np.uint8(255)
    Image.fromarray(values).save(path)


def write_nifti_mask(path, mask):
    nifti(path, mask.astype("u1"), AFFINE)


def halves(mask):
    """Split a mask into its upper and its lower part."""
    middle_row = np.flatnonzero(mask.any(1)).mean()
    is_upper = np.arange(len(mask))[:, None] < middle_row
    return mask & is_upper, mask & ~is_upper
