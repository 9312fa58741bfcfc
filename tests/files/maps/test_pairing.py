"""Each score map finds its mask by name, or the refusal says how to pair them."""

import pytest

from tests.files.maps.examples import MASKS, SCORES, THRESHOLD


@pytest.mark.parametrize(
    ("score_names", "mask_names"),
    [
        ("c{0}/c{0}_seg.png", "c{}.png"),
        ("site/c{0}/c{0}_trans.png", "site/c{}.png"),
        ("img{:04}.png", "label{:04}.png"),
        ("{:02}_test.png", "{:02}_manual1.gif"),
        ("case_{:03}.png", "case_{:03}/segmentation.png"),
        ("pred_a{}.png", "val/a{}_mask.png"),
        ("{}pred.png", "{}gt.png"),
    ],
)
def test_names_that_differ_by_rule_are_paired(workspace, score_names, mask_names):
    workspace.save("s/" + score_names, SCORES)
    workspace.save("m/" + mask_names, MASKS)
    assert workspace.calibrate().threshold == THRESHOLD
    assert "paired by what their names share" in workspace.stdout


def test_names_of_two_splits_get_a_warning(workspace):
    workspace.save("s/test_{}.png", SCORES)
    workspace.save("m/train_{}.png", MASKS)
    assert workspace.calibrate(warning="two splits").threshold == THRESHOLD


def test_one_of_several_files_for_each_example_is_chosen_by_the_pattern_offered(workspace):
    workspace.save("s/ulm/ulm_{:06}_leftImg8bit.png", SCORES)
    workspace.save("m/ulm/ulm_{:06}_gtFine_labelTrainIds.png", MASKS)
    workspace.save("m/ulm/ulm_{:06}_gtFine_color.png", [~mask for mask in MASKS])
    assert workspace.follow_advice("--pair-by").threshold == THRESHOLD
    assert "12 examples" in workspace.predict()


def test_spare_masks_and_unlike_names_need_the_option(workspace, calibrate):
    workspace.save("s/{}.png", SCORES)
    workspace.save("m/{}.png", MASKS * 2)
    assert workspace.follow_advice("--pair-by").threshold == THRESHOLD

    workspace.save("other/z{}0.png", MASKS)
    arguments = ("segmentation", "--scores", "s", "--labels", "other")
    assert "--pair-by position" in calibrate(*arguments, status=2)
    assert calibrate(*arguments, "--pair-by", "position").threshold == THRESHOLD


def test_a_stray_gif_is_ignored_with_a_warning(workspace):
    workspace.save("s/{}.png", SCORES)
    workspace.save("m/{}.png", MASKS)
    workspace.save("s/movie.gif", SCORES[:1])
    assert workspace.calibrate(warning="movie.gif").threshold == THRESHOLD
