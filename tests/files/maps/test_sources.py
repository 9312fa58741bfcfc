"""Every file format gives the same threshold, and a file that cannot be read is named."""

import struct
import sys
import zlib

import nibabel
import numpy as np
import pytest
import SimpleITK as itk
import tifffile
from PIL import Image

import crc_torch as crc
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
    write_nifti_mask,
)
from tests.forms import ARRAY_FORMS, MASK_FORMS, SCORE_FORMS


@pytest.mark.parametrize("form", MASK_FORMS)
def test_every_form_of_mask_gives_the_same_threshold(calibrate, save_sites, form):
    assert calibrate("segmentation", *save_sites(masks=form)).threshold == SITE_THRESHOLD


@pytest.mark.parametrize("form", SCORE_FORMS)
def test_every_form_of_score_map_gives_the_same_threshold_and_prediction(
    cli, calibrate, save_sites, form, tmp_path
):
    assert calibrate("segmentation", *save_sites(scores=form)).threshold == SITE_THRESHOLD
    cli("predict", tmp_path / "c.json", "--scores", tmp_path / "s", "--out", tmp_path / "out")
    path = tmp_path / "out" / (NAMES[3] + SCORE_FORMS[form][0])
    readers = {"npy": np.load, "nifti": lambda file: nibabel.load(file).get_fdata()}
    written = readers.get(form, Image.open)(path)
    assert np.array_equal(np.squeeze(written) > 0, SITE_SCORES[NAMES[3]] >= SITE_GREY_LEVEL)


@pytest.mark.parametrize("suffix", ARRAY_FORMS)
def test_stacked_arrays_are_read_and_predicted_as_a_stack(cli, calibrate, suffix, tmp_path):
    scores = tmp_path / f"s{suffix}"
    masks = tmp_path / f"m{suffix}"
    stack = np.stack(list(SITE_SCORES.values()))[:, None]
    ARRAY_FORMS[suffix](scores, stack.astype(np.float32) / 255)
    ARRAY_FORMS[suffix](masks, np.stack(list(SITE_MASKS.values())))
    calibration = calibrate("segmentation", "--scores", scores, "--labels", masks)
    assert calibration.threshold == SITE_THRESHOLD
    cli("predict", tmp_path / "c.json", "--scores", scores, "--out", tmp_path / "out.npy")
    assert np.array_equal(np.load(tmp_path / "out.npy"), stack >= SITE_GREY_LEVEL)


def test_tiffs_in_planar_colour_are_read_as_grey(workspace):
    def write_planar(path, values):
        tifffile.imwrite(path, values, photometric="rgb", planarconfig="separate")

    red_masks = [np.uint8([mask, 0 * mask, 0 * mask]) * 200 for mask in MASKS]
    workspace.save("s/{}.tif", [np.stack([scores] * 3) for scores in SCORES], write_planar)
    workspace.save("m/{}.tif", red_masks, write_planar)
    assert workspace.calibrate().threshold == THRESHOLD


def write_itk(path, values):
    """Write (x, y, z) ``values`` with the geometry of ``AFFINE``, which ITK keeps in LPS."""
    image = itk.GetImageFromArray(values.T)
    lps = np.diag([-1, -1, 1, 1]) @ AFFINE
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    image.SetSpacing(spacing)
    image.SetOrigin(lps[:3, 3])
    image.SetDirection((lps[:3, :3] / spacing).ravel())
    itk.WriteImage(image, path)


@pytest.mark.parametrize(
    ("suffix", "written_suffix"),
    [("nrrd", "nrrd"), ("nhdr", "nrrd"), ("mha", "mha"), ("mhd", "mha")],
)
def test_itk_volumes_beside_nifti_keep_their_geometry(workspace, suffix, written_suffix):
    workspace.save("s/{}." + suffix, VOLUME_SCORES, write_itk)
    workspace.save("m/{}.nii", VOLUME_MASKS, write_nifti_mask)
    assert workspace.calibrate().threshold == VOLUME_THRESHOLD
    workspace.predict()
    written = itk.ReadImage(f"p/3.{written_suffix}")
    assert np.array_equal(itk.GetArrayFromImage(written).T, VOLUME_SCORES[3] >= VOLUME_THRESHOLD)
    assert written.GetSpacing() == (2, 3, 4)
    assert written.GetOrigin() == (-5, 7, 9)


@pytest.mark.parametrize("suffix", ["nrrd", "mha"])
def test_damaged_and_huge_itk_files_are_named(workspace, suffix, tmp_path):
    workspace.save("s/{}." + suffix, VOLUME_SCORES, write_itk)
    workspace.save("m/{}." + suffix, [mask.astype("u1") for mask in VOLUME_MASKS], write_itk)
    path = tmp_path / f"s/2.{suffix}"
    intact = path.read_bytes()
    path.write_bytes(intact[:-100])
    assert f"2.{suffix}: truncated" in workspace.refusal()
    path.write_bytes(intact.replace(b"14 12 10", b"2000 2000 2000"))
    assert "limit" in workspace.refusal()


@pytest.mark.parametrize(("module", "labels"), [("SimpleITK", "m"), ("pycocotools.mask", "m.json")])
def test_a_missing_library_is_named(workspace, module, labels, monkeypatch, tmp_path):
    workspace.save("s/{}.png", SCORES)
    workspace.save("m/{}.mha", MASKS, lambda path, _: path.touch())
    (tmp_path / "m.json").touch()
    monkeypatch.setitem(sys.modules, module, None)
    assert f"pip install {module.partition('.')[0]}" in workspace.refusal(labels=labels)


def write_huge_png(path):
    """Write a PNG that declares 60,000 × 60,000 pixels, and holds none."""

    def chunk(kind, body):
        checksum = struct.pack(">I", zlib.crc32(kind + body))
        return struct.pack(">I", len(body)) + kind + body + checksum

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 60000, 60000, 8, 0, 0, 0, 0))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", b"") + chunk(b"IEND", b""))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:90]), "truncated"),
        (lambda path: path.write_bytes(b""), "corrupt"),
        (lambda path: path.rename(path.with_name("Image0x.png")), "unpaired"),
        (lambda path: Image.open(path).save(path.with_suffix(".bmp")), "same file"),
        (lambda path: Image.new("RGB", (20, 12), "red").save(path), "colour"),
        (write_huge_png, "limit"),
    ],
)
def test_a_bad_file_is_named_and_the_earlier_output_stays(
    calibrate, save_sites, spoil, message, tmp_path
):
    files = save_sites()
    before = calibrate("segmentation", *files)
    spoil(tmp_path / "s/site0/Image0.png")
    refusal = calibrate("segmentation", *files, status=2)
    assert message in refusal
    assert "Image0" in refusal
    assert crc.Calibration.load(tmp_path / "c.json") == before


def test_a_truncated_tiff_stack_is_not_read_as_fewer_pages(cli, calibrate, save_sites, tmp_path):
    calibrate("segmentation", *save_sites())
    pages = [Image.fromarray(scores) for scores in SITE_SCORES.values()]
    path = tmp_path / "stack.tif"
    pages[0].save(path, save_all=True, append_images=pages[1:])
    with tifffile.TiffFile(path) as file:
        end = file.pages[5].offset
    path.write_bytes(path.read_bytes()[:end])
    assert "truncated" in cli(
        "predict", tmp_path / "c.json", "--scores", path, "--out", tmp_path / "o", status=2
    )
