"""A message names arguments in Python, and flags on the command line."""

from contextlib import nullcontext

import pytest
import torch

import crc_torch as crc
from crc_torch.calibration.checks import command_line_wording
from tests.task_cases import TREE

pytestmark = pytest.mark.filterwarnings("error::crc_torch.errors.CrcWarning")


def segment(score_shape, label_shape, label=1, **options):
    """Return a function that calibrates masks whose pixels all have the same ``label``."""

    def calibrate():
        batch = (torch.randn(20, *score_shape), torch.full((20, *label_shape), label))
        crc.SegmentationPredictor(check_alignment=False, **options).calibrate([batch])

    return calibrate


def tag(**options):
    def calibrate():
        batch = (torch.randn(20, 5, 3), torch.ones(20, 5))
        crc.TokenPredictor(check_alignment=False, **options).calibrate([batch])

    return calibrate


@pytest.mark.parametrize("on_command_line", [False, True])
@pytest.mark.parametrize(
    ("action", "in_python", "as_flags"),
    [
        (segment((3, 4, 5), (4, 5)), "pass multiclass=True.", "pass --multiclass."),
        (segment((3, 4, 5), (5,), multiclass=True), "multiclass=True needs", "--multiclass needs"),
        (segment((4, 5), (4, 5), label=7), "as ignore_index,", "as --ignore-index,"),
        (segment((4, 6), (6, 4)), "(6, 4).", "(6, 4). If they are, pass --axis-order reversed."),
        (
            segment((4, 5, 3), (4, 5), multiclass=True, class_axis=1),
            "pass class_axis=-1.",
            "pass --class-axis -1.",
        ),
        (segment((6, 6, 6), (6, 6, 6), per_class=True), "or class_axis=1", "or --class-axis 1"),
        (segment((4, 5), (4, 5), spatial_dims=3), "spatial_dims=3, but", "--spatial-dims 3, but"),
        (
            segment((3, 4, 5), (3, 4, 5), object_coverage=0.5),
            "or spatial_dims=2",
            "or --spatial-dims 2",
        ),
        (segment((4, 5), (4, 5), object_coverage=2), "object_coverage must", "--object-coverage"),
        (segment((3, 4, 5), (3, 4, 5), background=0), "background=0 needs", "--background 0 needs"),
        (segment((3, 4, 5), (3, 4, 5), background=3), "background=3 must", "--background 3 must"),
        (segment((3, 4, 5), (4, 5), multiclass=True), 'background="none"', "--background none"),
        (tag(), "pass background=1 or", "pass --background 1 or"),
        (tag(background=3), "background=3 is not", "--background 3 is not"),
    ],
)
def test_errors_and_warnings_spell_options_as_the_user_does(
    action, in_python, as_flags, on_command_line
):
    wording = command_line_wording() if on_command_line else nullcontext()
    with wording, pytest.raises((ValueError, UserWarning)) as caught:
        action()
    message = str(caught.value)
    assert (as_flags if on_command_line else in_python) in message
    assert ("--" in message) == on_command_line


@pytest.mark.parametrize(
    ("make_predictor", "class_name", "flag_value"),
    [
        (crc.SegmentationPredictor, "Learned", "learned"),
        (crc.AnswerSetPredictor, "Distinct", "distinct"),
        (lambda: crc.HierarchicalPredictor(None, TREE), "PerLeaf", "per-leaf"),
    ],
)
def test_advice_says_how_to_ask_for_the_transform(make_predictor, class_name, flag_value):
    predictor = make_predictor()
    assert f"{flag_value} (transform=crc.transforms.{class_name}())" in predictor.advice(100)
    with command_line_wording():
        assert f"{flag_value} (--transform {flag_value})" in predictor.advice(100)
