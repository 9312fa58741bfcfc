"""The channel and the scale of the scores are inferred where the files show them."""

import numpy as np
import pytest
import tifffile

from tests.files.maps.examples import MASKS, PROBABILITIES, SCORES, threshold_of

PERCENTAGES = [np.minimum(scores // 2, 100) for scores in SCORES]
PERCENT_THRESHOLD = threshold_of(PERCENTAGES, MASKS, scale=100)


def write_bands(path, bands):
    values = np.uint8(np.dstack(bands))
    tifffile.imwrite(path, values, photometric="minisblack", planarconfig="contig")


def test_percentages_are_found_in_one_band_of_several(workspace):
    workspace.save("m/{}.png", MASKS)
    workspace.save("s/{}.tif", [[p > 49, p] for p in PERCENTAGES], write_bands)
    assert workspace.calibrate().threshold == PERCENT_THRESHOLD
    assert "--channel 1" in workspace.stdout
    assert "--scale 100" in workspace.stdout

    # The calibration's scale holds for maps that stop short of 100, but not for probabilities.
    expected_mask = PERCENTAGES[0].astype("f4") / 100 >= PERCENT_THRESHOLD
    workspace.save("dim/{}.tif", [[p > 49, p.clip(0, 80)] for p in PERCENTAGES], write_bands)
    workspace.predict("dim")
    assert np.array_equal(tifffile.imread("p/0.tif") > 0, expected_mask)
    workspace.save("floats/{}.npy", [p.astype("f4") / 100 for p in PERCENTAGES], np.save)
    workspace.predict("floats")
    assert np.array_equal(np.load("p/0.npy") > 0, expected_mask)
    workspace.calibrate(scores="dim", warning="--scale 100")

    workspace.save("s/{}.tif", [[p, p // 2, p[::-1]] for p in PERCENTAGES], write_bands)
    assert "--channel" in workspace.refusal()
    assert workspace.calibrate("--channel 0").threshold == PERCENT_THRESHOLD


@pytest.mark.parametrize(("dtype", "marker"), [("u1", 255), ("u1", 200), ("i2", -9999)])
def test_percentages_may_have_a_marker_for_no_data(workspace, dtype, marker):
    maps = [
        np.where(mask | (percentages > 3), percentages.astype(dtype), marker).astype(dtype)
        for percentages, mask in zip(PERCENTAGES, MASKS, strict=True)
    ]
    workspace.save("s/{}.tif", maps, tifffile.imwrite)
    workspace.save("m/{}.png", MASKS)
    assert workspace.calibrate(warning="--scale 100").threshold == PERCENT_THRESHOLD
    assert workspace.calibrate("--scale 100").threshold == PERCENT_THRESHOLD


@pytest.mark.parametrize("axis", [0, -1])
def test_the_foreground_of_a_two_channel_softmax_is_found(workspace, axis):
    expected = threshold_of(PROBABILITIES, MASKS)
    workspace.save("m/{}.png", MASKS)
    workspace.save("s/{}.npy", [np.stack([p, 1 - p], axis) for p in PROBABILITIES], np.save)
    assert workspace.calibrate(warning="--channel 0").threshold == expected

    workspace.save("s/{}.npy", [np.stack([1 - p, p], axis) for p in PROBABILITIES], np.save)
    assert workspace.calibrate().threshold == expected
    workspace.predict()
    assert np.array_equal(np.load("p/0.npy"), PROBABILITIES[0] >= expected)
    workspace.calibrate("--multiclass", warning="--background 0")

    workspace.save("s/{}.npy", [np.stack([-9 * p, 9 * p], axis) for p in PROBABILITIES], np.save)
    assert "--background 0" in workspace.refusal()


def test_swapped_folders_are_refused_and_binary_scores_get_a_warning(calibrate, save_sites):
    _, scores, _, masks = save_sites()
    assert "swapped" in calibrate("segmentation", "--scores", masks, "--labels", scores, status=2)
    calibrate("segmentation", "--scores", masks, "--labels", masks)
    assert "already binary" in calibrate.printed
