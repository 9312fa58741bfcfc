"""How the segmentation reader caches and batches its files, and how it writes masks."""

import json

import numpy as np
import pytest
from PIL import Image

from crc_torch.files.maps import pairs, sources
from crc_torch.files.readers import segmentation
from tests.files.maps.examples import (
    MASKS,
    NAMES,
    SCORES,
    SITE_GREY_LEVEL,
    SITE_MASKS,
    SITE_SCORES,
    SITE_THRESHOLD,
)
from tests.forms import MASK_FORMS, save_maps


@pytest.mark.parametrize(("cache_bytes", "all_fit"), [(2**20, True), (1000, False)])
def test_files_are_decoded_once_if_they_fit_in_the_cache(
    calibrate, save_sites, monkeypatch, cache_bytes, all_fit
):
    decoded = []
    read_raster = sources.read_raster

    def read_and_record(path):
        decoded.append(path)
        return read_raster(path)

    monkeypatch.setattr(pairs, "_CACHE_BYTES", cache_bytes)
    monkeypatch.setattr(sources, "read_raster", read_and_record)
    assert calibrate("segmentation", *save_sites()).threshold == SITE_THRESHOLD
    assert (len(decoded) == 2 * len(NAMES)) == all_fit


@pytest.mark.parametrize("pixels_per_batch", [1, 3 * 12 * 20, 2**21])
def test_maps_that_share_a_batch_keep_their_names_and_losses(
    cli, calibrate, save_sites, monkeypatch, tmp_path, pixels_per_batch
):
    monkeypatch.setattr(segmentation, "_PIXELS_PER_BATCH", pixels_per_batch)
    files = save_sites()
    odd_name = NAMES[4]
    odd_path = tmp_path / "m" / f"{odd_name.lower()}.png"
    Image.fromarray(SITE_MASKS[odd_name].repeat(2, 0).repeat(2, 1)).save(odd_path)
    assert calibrate("segmentation", *files).threshold == SITE_THRESHOLD

    cli("evaluate", tmp_path / "c.json", *files, "--json")
    evaluation = json.loads(cli.out)
    losses = dict(zip(evaluation["names"], evaluation["losses"], strict=True))
    expected = {
        f"{name}.png": (SITE_SCORES[name][SITE_MASKS[name] > 0] < SITE_GREY_LEVEL).mean()
        for name in NAMES
    }
    assert losses == pytest.approx(expected)

    Image.fromarray(SITE_MASKS[odd_name].T).save(odd_path)
    assert f"{odd_name}.png" in calibrate("segmentation", *files, status=2)


def test_no_command_overwrites_its_input(cli, calibrate, save_sites, tmp_path):
    calibrate("segmentation", *save_sites())
    (tmp_path / "link").symlink_to(tmp_path / "s")
    command = ("predict", tmp_path / "c.json", "--scores", tmp_path / "s")
    for out in ("s", "s/masks", "link", "c.json"):
        assert "overwrite" in cli(*command, "--out", tmp_path / out, status=2)


def contents_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_an_interrupted_prediction_changes_nothing(
    cli, calibrate, save_sites, tmp_path, monkeypatch
):
    calibrate("segmentation", *save_sites())
    out = save_maps(tmp_path / "out", SITE_MASKS, MASK_FORMS["png"])
    before = contents_of(out)
    save = Image.Image.save

    def save_until_interrupted(image, path):
        if path.name == "Image7.png":
            raise KeyboardInterrupt
        save(image, path)

    monkeypatch.setattr(Image.Image, "save", save_until_interrupted)
    cli("predict", tmp_path / "c.json", "--scores", tmp_path / "s", "--out", out, status=130)
    assert contents_of(out) == before


def test_a_config_takes_the_same_options_for_reading(workspace, cli, tmp_path):
    workspace.save("s/{}.png", SCORES)
    workspace.save("m/{}.png", [np.uint8(7 * mask) for mask in MASKS * 2])
    (tmp_path / "c.toml").write_text(
        'task = "segmentation"\nalpha = 0.2\nn_calibration = 8\ntrials = 5\n'
        '[data]\nscores = "s"\nlabels = "m"\nlabel_map = "7=1"\npair_by = "name"'
    )
    assert "12 have no scores" in cli("run", "c.toml", "--data", tmp_path, "--out", "out")
