"""The values in a mask become the right labels, or the refusal names the option that they need."""

import numpy as np
import pytest
import torch
from PIL import Image

import crc_torch as crc
from tests.files.maps.examples import MASKS, PROBABILITIES, SCORES, THRESHOLD, threshold_of
from tests.forms import MASK_FORMS, save_maps
from tests.reference import cut


def threshold_over_all_pixels(true_scores):
    return cut([scores.ravel() for scores in true_scores])


def with_soft_edges_in_8_bits(mask, edge):
    rows = np.indices(mask.shape)[0]
    return np.uint8(np.where(edge, 127 * mask + rows + 20, 255 * mask) + edge * mask)


def with_soft_edges_as_floats(mask, edge):
    rows = np.indices(mask.shape)[0]
    return np.where(edge, 0.5 * mask + rows / 50 + 0.01, mask)


def with_a_number_for_each_object(mask, edge):
    columns = np.indices(mask.shape)[1]
    return np.uint16(mask * (1 + columns // 4))


@pytest.mark.parametrize(
    "change", [with_soft_edges_in_8_bits, with_soft_edges_as_floats, with_a_number_for_each_object]
)
def test_a_mask_with_many_values_is_read_with_the_threshold_offered(workspace, change):
    masks = [change(mask, edge=mask ^ np.roll(mask, 1, 1)) for mask in MASKS]
    workspace.save("s/{}.png", SCORES)
    workspace.save("m/{}.npy", masks, np.save)
    assert workspace.follow_advice("--mask-cut").threshold == THRESHOLD


def test_soft_edges_in_one_colour_are_read_with_the_threshold_offered(workspace):
    reds = [np.where(mask, 255 - 99 * ~np.roll(mask, 1), 60 * np.roll(mask, 1)) for mask in MASKS]
    workspace.save("s/{}.png", SCORES)
    workspace.save("m/{}.png", [np.uint8(np.dstack([red, 0 * red, 0 * red])) for red in reds])
    assert workspace.follow_advice("--mask-cut").threshold == THRESHOLD


def test_a_label_map_chooses_one_label_of_several_or_inverts_a_mask(workspace):
    workspace.save("s/{}.png", SCORES)
    workspace.save("m/{}.png", [np.uint8(2 * mask + (np.roll(mask, 3) & ~mask)) for mask in MASKS])
    assert workspace.follow_advice("--label-map").threshold == THRESHOLD

    workspace.save("m/{}.png", [~mask for mask in MASKS])
    assert workspace.calibrate("--label-map 0=1,255=0").threshold == THRESHOLD
    assert "must look like" in workspace.refusal("--label-map 1:2")


def test_multiclass_files_with_void_pixels_calibrate_like_tensors(cli, calibrate, tmp_path):
    logits = torch.randn(12, 3, 5, 6)
    labels = torch.randint(4, (12, 5, 6), dtype=torch.uint8)
    labels[labels == 3] = 255
    predictor = crc.SegmentationPredictor(alpha=0.2, multiclass=True, ignore_index=255)
    expected = predictor.calibrate([(logits, labels)])

    scores_by_name = {str(i): values for i, values in enumerate(logits.numpy())}
    masks_by_name = {str(i): values for i, values in enumerate(labels.numpy())}
    score_folder = save_maps(tmp_path / "s", scores_by_name, (".npy", np.save))
    mask_folder = save_maps(tmp_path / "m", masks_by_name, MASK_FORMS["png"])
    files = ("--scores", score_folder, "--labels", mask_folder)
    arguments = ("segmentation", *files, "--ignore-index", 255)
    assert calibrate(*arguments, "--multiclass").threshold == expected.threshold
    assert f"{expected.empirical_risk:.6f}" in cli("evaluate", tmp_path / "c.json", *files)
    assert "--multiclass" in calibrate(*arguments, status=2)


def test_classes_that_count_from_one_are_recognised(workspace, save_class_scores):
    labels, true_scores = save_class_scores(5)
    workspace.save("m/{}.png", labels + 1)
    calibration = workspace.calibrate("--multiclass", warning="1..=0..")
    assert calibration.threshold == threshold_over_all_pixels(true_scores)

    # The top two rows are 0, for "not labelled".
    labels, true_scores = save_class_scores(4)
    workspace.save("m/{}.png", np.pad(labels[:, 2:] + 1, ((0, 0), (2, 0), (0, 0))))
    expected = threshold_over_all_pixels(true_scores[:, 2:])
    for options in ("", "--ignore-index 0", "--ignore-index 0 --label-map 1..4=0..3"):
        assert workspace.calibrate(f"--multiclass {options}").threshold == expected


@pytest.mark.parametrize(
    ("values", "n_classes_when_refused"), [((0, 1, 2, 4), 4), ((0, 85, 170, 255), 5)]
)
def test_gaps_between_classes_are_closed_only_if_the_scores_agree(
    workspace, save_class_scores, values, n_classes_when_refused
):
    labels, true_scores = save_class_scores(4)
    workspace.save("m/{}.png", np.uint8(values)[labels])
    assert workspace.calibrate("--multiclass").threshold == threshold_over_all_pixels(true_scores)

    save_class_scores(n_classes_when_refused)
    workspace.save("m/{}.png", np.uint8(values)[::-1][labels])
    assert "--label-map" in workspace.refusal("--multiclass")


def test_a_void_label_is_not_taken_for_the_class_that_is_absent(workspace, save_class_scores):
    labels, _ = save_class_scores(5)
    labels[:, 0] = 255
    workspace.save("m/{}.png", labels)
    assert "--ignore-index 255" in workspace.refusal("--multiclass")


def write_like_an_optimiser(path, pixels):
    Image.fromarray(pixels).convert("RGB").quantize(256).save(path)


def palette_writer(palette):
    def write(path, indices):
        image = Image.fromarray(indices)
        image.putpalette(palette)
        image.save(path)

    return write


@pytest.mark.parametrize("greys", [(0, 1, 2, 3), (0, 85, 170, 255)])
def test_palettes_are_read_by_grey_value_by_index_or_by_colour(workspace, save_class_scores, greys):
    labels, true_scores = save_class_scores(4)
    expected = threshold_over_all_pixels(true_scores)
    colours = [0, 0, 0, 255, 0, 0, 0, 255, 0, 0, 0, 255]

    workspace.save("m/{}.png", np.uint8(greys)[labels], write_like_an_optimiser)
    assert workspace.calibrate("--multiclass").threshold == expected

    for palette in (colours, np.repeat(greys, 3).tolist()):
        workspace.save("m/{}.png", labels, palette_writer(palette))
        assert workspace.calibrate("--multiclass").threshold == expected

    workspace.save("m/{}.png", np.uint8(colours).reshape(4, 3)[labels], write_like_an_optimiser)
    by_colour = "--multiclass --label-map '#ff0000=1,#00ff00=2,#0000FF=3,*=0'"
    assert workspace.calibrate(by_colour).threshold == expected


def test_nested_regions_are_read_from_one_map_of_labels(workspace):
    distances = np.stack([-np.log(p / (1 - p) + 1e-6) for p in PROBABILITIES])
    regions = distances[:, None] < np.array([2, 0, -1])[:, None, None]
    noise = np.random.default_rng(0).normal(size=regions.shape)
    scores = (1 / (1 + np.exp(2 - 4 * regions + noise))).astype("f4")
    workspace.save("s/{}.npy", scores, np.save)
    workspace.save("m/{}.png", np.uint8([0, 1, 2, 4])[regions.sum(1)])

    label_map = "--label-map 1=0,2=0+1,4=0+1+2"
    assert "do not compete" in workspace.refusal("--multiclass")
    assert label_map in workspace.refusal("--per-class")
    parts = workspace.calibrate(f"--per-class {label_map}").parts
    expected = [threshold_of(scores[:, k], regions[:, k]) for k in range(3)]
    assert [part.threshold for part in parts] == expected
    assert workspace.calibrate(label_map).threshold == threshold_of(scores, regions)
