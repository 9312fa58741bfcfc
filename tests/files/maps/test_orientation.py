"""A mask is given the orientation of its scores, by headers, by inference or as the user says."""

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from tests.files.maps.examples import (
    AFFINE,
    MASKS,
    NAMES,
    SCORES,
    SITE_GREY_LEVEL,
    SITE_MASKS,
    SITE_SCORES,
    SITE_THRESHOLD,
    THRESHOLD,
    VOLUME_MASKS,
    VOLUME_SCORES,
    VOLUME_THRESHOLD,
    blob_maps,
    threshold_of,
    write_nifti_mask,
)
from tests.forms import nifti, save_maps

ORIENTATION_TAG = 274  # in TIFF and Exif


def regridded_affine(shift=(0, 0, 0), scale=(1, 1, 1), order=(0, 1, 2)):
    """Return the affine of a grid whose voxel i lies at shift + scale · i of ``AFFINE``'s grid."""
    to_usual_grid = np.eye(4)
    to_usual_grid[:3, :3] = np.diag(scale)[:, order]
    to_usual_grid[:3, 3] = shift
    return AFFINE @ to_usual_grid


def save_volume_scores(workspace, affine, change=lambda volume: volume):
    volumes = [change(volume).copy() for volume in VOLUME_SCORES]
    workspace.save("s/{}.nii", volumes, lambda path, volume: nifti(path, volume, affine))


def test_volumes_keep_their_affine_and_must_agree_in_orientation(cli, calibrate, tmp_path):
    affine = np.diag([2.0, 3, 4, 1])
    scores = {name: values.reshape(4, 3, 20) for name, values in SITE_SCORES.items()}
    masks = {name: values.reshape(4, 3, 20) for name, values in SITE_MASKS.items()}
    writers = {
        ".tif": lambda path, values: tifffile.imwrite(path, values, photometric="minisblack"),
        ".nii.gz": lambda path, values: nifti(path, values, affine),
    }
    for suffix, write in writers.items():
        score_folder = save_maps(tmp_path / f"s{suffix}", scores, (suffix, write))
        mask_folder = save_maps(tmp_path / f"m{suffix}", masks, (suffix, write))
        files = ("--scores", score_folder, "--labels", mask_folder)
        assert calibrate("segmentation", *files).threshold == SITE_THRESHOLD

    name = NAMES[0]
    cli("predict", tmp_path / "c.json", "--scores", score_folder, "--out", tmp_path / "out")
    written = nibabel.load(tmp_path / "out" / f"{name}.nii.gz")
    assert np.array_equal(written.affine, affine)
    assert np.array_equal(written.get_fdata(), scores[name] >= SITE_GREY_LEVEL)

    nifti(mask_folder / f"{name}.nii.gz", masks[name], affine * [-1, 1, 1, 1])
    assert "RAS and LAS" in calibrate("segmentation", *files, status=2)


@pytest.mark.parametrize(
    ("change", "affine"),
    [
        (lambda v: v[::-1], regridded_affine((13, 0, 0), (-1, 1, 1))),
        (lambda v: v.transpose(2, 0, 1), regridded_affine(order=(2, 0, 1))),
        (lambda v: np.pad(v, ((3, 1), (0, 2), (0, 0))), regridded_affine((-3, 0, 0))),
        (lambda v: v[1:], regridded_affine((1, 0, 0))),
        (lambda v: np.roll(v, -1, 0), regridded_affine((1, 0, 0))),
        (lambda v: v.repeat(3, 1), regridded_affine((0, -1 / 3, 0), (1, 1 / 3, 1))),
        (lambda v: v.repeat(3, 1)[1:], regridded_affine((1, -1 / 3, 0), (1, 1 / 3, 1))),
    ],
    ids=["flipped", "transposed", "padded", "cropped", "shifted", "finer", "finer and cropped"],
)
def test_volumes_on_another_grid_are_aligned_by_their_headers(workspace, change, affine):
    save_volume_scores(workspace, affine, change)
    workspace.save("m/{}.nii", VOLUME_MASKS, write_nifti_mask)
    assert workspace.calibrate().threshold == VOLUME_THRESHOLD
    assert "aligned by their headers" in workspace.stdout


def test_volumes_that_cannot_be_aligned_are_refused(workspace):
    workspace.save("m/{}.nii", VOLUME_MASKS, write_nifti_mask)
    save_volume_scores(workspace, regridded_affine((7, 0, 0)), lambda volume: volume[7:])
    assert "cover only a part" in workspace.refusal()

    save_volume_scores(workspace, regridded_affine((1, 0, 0)), lambda volume: volume[1:])
    assert workspace.calibrate("--transform smooth").n == 8

    tilt = np.eye(4)
    tilt[:2, :2] = [[0.96, -0.28], [0.28, 0.96]]
    save_volume_scores(workspace, tilt @ AFFINE)
    assert "tilted" in workspace.refusal()
    assert workspace.calibrate("--axis-order same").threshold == VOLUME_THRESHOLD


def test_a_lost_origin_is_distinguished_from_a_shift(workspace):
    workspace.save("m/{}.nii", VOLUME_MASKS, write_nifti_mask)
    save_volume_scores(workspace, np.diag([2, 3, 4, 1]))
    assert workspace.calibrate(warning="--axis-order same").threshold == VOLUME_THRESHOLD

    shift = np.eye(4)
    shift[0, 3] = 1
    workspace.save("m/{}.nii", VOLUME_MASKS, lambda path, mask: nifti(path, mask.astype("u1")))
    save_volume_scores(workspace, shift, lambda volume: np.roll(volume, -1, 0))
    assert workspace.calibrate().threshold == VOLUME_THRESHOLD


@pytest.mark.parametrize("shape", [(12, 12, 12), (14, 12, 10)])
@pytest.mark.parametrize("options", ["", "--multiclass --background 0"])
def test_nnunets_folder_is_read_as_it_is_unless_it_is_cropped(workspace, shape, options):
    scores, masks = blob_maps(8, shape)
    softmaxes = [np.stack([1 - volume.T, volume.T]) for volume in scores]
    workspace.save("s/c{}.npz", softmaxes, lambda path, v: np.savez(path, probabilities=v))
    workspace.save("s/c{}.pkl", scores, lambda path, _: path.touch())
    workspace.save("s/c{}.nii.gz", masks, write_nifti_mask)
    workspace.save("m/c{}.nii.gz", masks, write_nifti_mask)
    assert workspace.calibrate(options).threshold == threshold_of(scores, masks)
    assert "--axis-order reversed" in workspace.stdout

    workspace.save("s/c{}.npz", softmaxes, lambda path, v: np.savez(path, softmax=v[:, 2:]))
    assert "crop" in workspace.refusal(options)


def test_an_axis_order_that_only_the_scores_show_gets_a_warning_and_can_be_stated(workspace):
    scores, masks = blob_maps(8, (12, 12, 12))
    expected = threshold_of(scores, masks)
    workspace.save("m/{}.nii", masks, write_nifti_mask)
    workspace.save("s/{}.npy", [volume.T for volume in scores], np.save)
    assert workspace.calibrate(warning="--axis-order reversed").threshold == expected

    workspace.save("s/{}.npy", [volume.transpose(1, 2, 0)[:, ::-1] for volume in scores], np.save)
    assert workspace.calibrate("--axis-order 1,2f,0").threshold == expected
    assert "such as 2,1,0f" in workspace.refusal("--axis-order 1,0")


def read_as_viewers_do(path):
    image = Image.fromarray(tifffile.imread(path))
    exif = Image.Exif()
    with tifffile.TiffFile(path) as file:
        exif[ORIENTATION_TAG] = file.pages[0].tags[ORIENTATION_TAG].value
    image.info["exif"] = exif.tobytes()
    return np.array(ImageOps.exif_transpose(image))


@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_tiff_is_read_as_viewers_show_it(workspace, orientation):
    def write_with_tag(path, values):
        """Try the eight ways to store ``values``, until a viewer would show them upright."""
        for k in range(8):
            stored = np.rot90(values if k < 4 else values.T, k)
            tag = (ORIENTATION_TAG, "H", 1, orientation, False)
            tifffile.imwrite(path, stored, extratags=[tag])
            if np.array_equal(read_as_viewers_do(path), values):
                return

    workspace.save("s/{}.tif", SCORES, write_with_tag)
    workspace.save("m/{}.png", MASKS)
    assert workspace.calibrate().threshold == THRESHOLD
    workspace.predict()
    expected = SCORES[1].astype("f4") / 255 >= THRESHOLD
    assert np.array_equal(read_as_viewers_do("p/1.tif") > 0, expected)


def test_a_resized_mask_gets_a_warning_and_a_transposed_one_an_error(
    calibrate, save_sites, tmp_path
):
    files = save_sites()
    path = tmp_path / "m/site0/image0.png"
    mask = SITE_MASKS[NAMES[0]]
    Image.fromarray(mask.repeat(2, 0).repeat(2, 1)).save(path)
    assert calibrate("segmentation", *files).threshold == SITE_THRESHOLD
    assert "nearest neighbour" in calibrate.printed

    Image.fromarray(mask.T.copy()).save(path)
    refusal = calibrate("segmentation", *files, status=2)
    assert "transposed" in refusal
    assert "image0.png" in refusal


def test_the_alignment_check_names_its_flags_and_can_be_turned_off(workspace):
    scores, masks = blob_maps(30, (16, 16))
    workspace.save("s/{}.npy", scores, np.save)
    workspace.save("m/{}.png", [mask.T for mask in masks])
    workspace.calibrate(warning="--axis-order")
    workspace.calibrate("--no-alignment-check")
    assert workspace.calibrate("--axis-order reversed").threshold == threshold_of(scores, masks)
