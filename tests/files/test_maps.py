import json
import struct
import zlib
from fractions import Fraction

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import crc_torch as crc
from crc_torch.files.maps import pairs as map_pairs
from crc_torch.files.maps import sources as rasters
from crc_torch.files.readers import segmentation as maps
from tests.forms import ARRAY_FORMS, MASK_FORMS, SCORE_FORMS, nifti, save_maps
from tests.reference import exact_threshold

RNG = np.random.default_rng(0)
NAMES = [f"site{i % 2}/Frame{i}" for i in range(10)]
SCORES = {name: RNG.integers(256, size=(12, 20), dtype=np.uint8) for name in NAMES}
MASKS = {
    name: np.pad(np.full((6, 3 + i), 255, np.uint8), ((3, 3), (2, 15 - i)))
    for i, name in enumerate(NAMES)
}
LEVEL = exact_threshold([SCORES[name][MASKS[name] > 0].tolist() for name in NAMES], Fraction(1, 5))[
    0
]
EXPECTED = float(np.float32(LEVEL) / np.float32(255))


@pytest.fixture
def folders(tmp_path):
    def make(scores="png", masks="png"):
        lower = {name.lower(): mask for name, mask in MASKS.items()}
        a, b = (
            save_maps(tmp_path / "s", SCORES, SCORE_FORMS[scores]),
            save_maps(tmp_path / "m", lower, MASK_FORMS[masks]),
        )
        for clutter in (".DS_Store", "site0/._Frame0.png", "Thumbs.db"):
            (a / clutter).write_bytes(b"x")
        return "--scores", a, "--labels", b

    return make


@pytest.mark.parametrize("form", MASK_FORMS)
def test_every_form_of_mask(calibrate, folders, form):
    assert calibrate("segmentation", *folders(masks=form)).threshold == EXPECTED


@pytest.mark.parametrize("form", SCORE_FORMS)
def test_every_form_of_map_and_its_prediction(cli, calibrate, folders, form, tmp_path):
    assert calibrate("segmentation", *folders(scores=form)).threshold == EXPECTED
    cli("predict", tmp_path / "c.json", "--scores", tmp_path / "s", "--out", tmp_path / "out")
    path = tmp_path / "out" / (NAMES[3] + SCORE_FORMS[form][0])
    read = {"npy": np.load, "nifti": lambda p: nibabel.load(p).get_fdata()}.get(form, Image.open)
    assert np.array_equal(np.squeeze(read(path)) > 0, SCORES[NAMES[3]] >= LEVEL)


@pytest.mark.parametrize("suffix", ARRAY_FORMS)
def test_stacked_arrays(cli, calibrate, suffix, tmp_path):
    scores, masks = tmp_path / f"s{suffix}", tmp_path / f"m{suffix}"
    stack = np.stack(list(SCORES.values()))[:, None]
    ARRAY_FORMS[suffix](scores, stack.astype(np.float32) / 255)
    ARRAY_FORMS[suffix](masks, np.stack(list(MASKS.values())))
    assert calibrate("segmentation", "--scores", scores, "--labels", masks).threshold == EXPECTED
    cli("predict", tmp_path / "c.json", "--scores", scores, "--out", tmp_path / "out.npy")
    assert np.array_equal(np.load(tmp_path / "out.npy"), stack >= LEVEL)


def test_volumes_keep_their_affine_and_must_agree_in_orientation(cli, calibrate, tmp_path):
    affine, volumes = (
        np.diag([2.0, 3, 4, 1]),
        [{n: v.reshape(4, 3, 20) for n, v in d.items()} for d in (SCORES, MASKS)],
    )
    pages = (".tif", lambda p, v: tifffile.imwrite(p, v, photometric="minisblack"))
    for form in (pages, (".nii.gz", lambda p, v: nifti(p, v, affine))):
        a, b = (
            save_maps(tmp_path / (side + form[0]), maps, form)
            for side, maps in zip("sm", volumes, strict=True)
        )
        assert calibrate("segmentation", "--scores", a, "--labels", b).threshold == EXPECTED
    cli("predict", tmp_path / "c.json", "--scores", a, "--out", tmp_path / "out")
    written = nibabel.load(tmp_path / "out" / f"{NAMES[0]}.nii.gz")
    assert np.array_equal(written.affine, affine)
    assert np.array_equal(written.get_fdata(), volumes[0][NAMES[0]] >= LEVEL)
    nifti(b / f"{NAMES[0]}.nii.gz", volumes[1][NAMES[0]], affine * [-1, 1, 1, 1])
    assert "RAS and LAS" in calibrate("segmentation", "--scores", a, "--labels", b, status=2)


def test_multiclass_maps_with_void(cli, calibrate, tmp_path):
    logits, labels = torch.randn(12, 3, 5, 6), torch.randint(4, (12, 5, 6), dtype=torch.uint8)
    labels[labels == 3] = 255
    a = save_maps(
        tmp_path / "s", {f"{i}": x for i, x in enumerate(logits.numpy())}, (".npy", np.save)
    )
    b = save_maps(
        tmp_path / "m", {f"{i}": y for i, y in enumerate(labels.numpy())}, MASK_FORMS["png"]
    )
    predictor = crc.SegmentationPredictor(alpha=0.2, multiclass=True, ignore_index=255)
    options = ("--scores", a, "--labels", b, "--ignore-index", 255)
    assert (
        calibrate("segmentation", *options, "--multiclass").threshold
        == predictor.calibrate([(logits, labels)]).threshold
    )
    assert f"{predictor.calibration.empirical_risk:.6f}" in cli(
        "evaluate", tmp_path / "c.json", *options[:4]
    )
    assert "--multiclass" in calibrate("segmentation", *options, status=2)


def test_another_size_gets_a_note_and_a_transposed_one_an_error(calibrate, folders, tmp_path):
    arguments, file = folders(), tmp_path / "m/site0/frame0.png"
    Image.fromarray(MASKS[NAMES[0]].repeat(2, 0).repeat(2, 1)).save(file)
    assert calibrate("segmentation", *arguments).threshold == EXPECTED
    assert "nearest neighbour" in calibrate.printed
    Image.fromarray(MASKS[NAMES[0]].T.copy()).save(file)
    message = calibrate("segmentation", *arguments, status=2)
    assert "transposed" in message and "frame0.png" in message


def huge_png(path):
    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 60000, 60000, 8, 0, 0, 0, 0))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", b"") + chunk(b"IEND", b""))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:90]), "truncated"),
        (lambda p: p.write_bytes(b""), "corrupt"),
        (lambda p: p.rename(p.with_name("Frame0x.png")), "unpaired"),
        (lambda p: Image.open(p).save(p.with_suffix(".bmp")), "same file"),
        (lambda p: Image.new("RGB", (20, 12), "red").save(p), "colour"),
        (huge_png, "limit"),
    ],
)
def test_a_bad_file_is_named_and_the_earlier_output_stays(
    cli, calibrate, folders, spoil, message, tmp_path
):
    arguments = folders()
    before = calibrate("segmentation", *arguments)
    spoil(tmp_path / "s/site0/Frame0.png")
    refusal = calibrate("segmentation", *arguments, status=2)
    assert message in refusal and "Frame0" in refusal
    assert crc.Calibration.load(tmp_path / "c.json") == before


def test_a_tiff_stack_cut_short_is_not_read_as_fewer_pages(cli, calibrate, folders, tmp_path):
    calibrate("segmentation", *folders())
    pages, path = [Image.fromarray(v) for v in SCORES.values()], tmp_path / "stack.tif"
    pages[0].save(path, save_all=True, append_images=pages[1:])
    with tifffile.TiffFile(path) as file:
        end = file.pages[5].offset
    path.write_bytes(path.read_bytes()[:end])
    assert "truncated" in cli(
        "predict", tmp_path / "c.json", "--scores", path, "--out", tmp_path / "o", status=2
    )


def test_swapped_and_binary_scores_are_told(calibrate, folders):
    _, scores, _, masks = folders()
    assert "swapped" in calibrate("segmentation", "--scores", masks, "--labels", scores, status=2)
    calibrate("segmentation", "--scores", masks, "--labels", masks)
    assert "already binary" in calibrate.printed


def test_no_command_overwrites_its_input(cli, calibrate, folders, tmp_path):
    calibrate("segmentation", *folders())
    (tmp_path / "link").symlink_to(tmp_path / "s")
    for out in ("s", "s/masks", "link", "c.json"):
        assert "overwrite" in cli(
            "predict",
            tmp_path / "c.json",
            "--scores",
            tmp_path / "s",
            "--out",
            tmp_path / out,
            status=2,
        )


def test_an_interrupted_prediction_changes_nothing(cli, calibrate, folders, tmp_path, monkeypatch):
    calibrate("segmentation", *folders())
    out = save_maps(tmp_path / "out", MASKS, MASK_FORMS["png"])
    before, save = {p: p.read_bytes() for p in out.rglob("*") if p.is_file()}, Image.Image.save

    def interrupted(image, path):
        if path.name == "Frame7.png":
            raise KeyboardInterrupt
        save(image, path)

    monkeypatch.setattr(Image.Image, "save", interrupted)
    cli("predict", tmp_path / "c.json", "--scores", tmp_path / "s", "--out", out, status=130)
    assert {p: p.read_bytes() for p in out.rglob("*") if p.is_file()} == before


@pytest.mark.parametrize("room, all_fit", [(2**20, True), (1000, False)])
def test_files_are_decoded_once_if_they_fit(folders, cli, tmp_path, monkeypatch, room, all_fit):
    decoded, read = [], rasters.read_raster
    monkeypatch.setattr(map_pairs, "_CACHE_BYTES", room)
    monkeypatch.setattr(rasters, "read_raster", lambda path: decoded.append(path) or read(path))
    cli("calibrate", "segmentation", *folders(), "--alpha", 0.2, "--out", tmp_path / "c.json")
    assert crc.Calibration.load(tmp_path / "c.json").threshold == EXPECTED
    assert (len(decoded) == 2 * len(NAMES)) == all_fit


@pytest.mark.parametrize("pixels", [1, 3 * 12 * 20, 2**21])
def test_maps_that_share_a_batch_keep_their_names_and_losses(
    cli, calibrate, folders, monkeypatch, tmp_path, pixels
):
    monkeypatch.setattr(maps, "_BATCH", pixels)
    given, odd = folders(), NAMES[4]
    doubled = MASKS[odd].repeat(2, 0).repeat(2, 1)
    Image.fromarray(doubled).save(tmp_path / "m" / f"{odd.lower()}.png")
    assert calibrate("segmentation", *given).threshold == EXPECTED
    cli("evaluate", tmp_path / "c.json", *given, "--json")
    found = json.loads(cli.out)
    expected = {f"{name}.png": (SCORES[name][MASKS[name] > 0] < LEVEL).mean() for name in NAMES}
    assert dict(zip(found["names"], found["losses"], strict=True)) == pytest.approx(expected)

    Image.fromarray(MASKS[odd].T).save(tmp_path / "m" / f"{odd.lower()}.png")
    assert f"{odd}.png" in calibrate("segmentation", *given, status=2)
