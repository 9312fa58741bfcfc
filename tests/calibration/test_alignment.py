"""The safety net: it warns of misread data, and is quiet on models that are only weak."""

import warnings

import numpy as np
import pytest
import torch

import crc_torch as crc
from crc_torch.calibration.alignment import fits
from crc_torch.experiments import run_trials
from tests.forms import blobs
from tests.task_cases import TREE

MISREAD = "may not belong together"


def said(predictor, scores, labels, size=16):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        predictor.calibrate(list(zip(scores.split(size), labels.split(size), strict=True)))
    return "".join(str(w.message) for w in caught if MISREAD in str(w.message))


def lesions(n, shape=(24, 24)):
    return tuple(torch.from_numpy(np.stack(side)) for side in zip(*blobs(n, shape), strict=True))


def masks(**options):
    return crc.SegmentationPredictor(from_logits=False, alpha=0.2, **options)


def test_the_fit_is_a_mean_rank_among_the_examples_without_the_label():
    rng = np.random.default_rng(0)
    scores, truth = rng.integers(4, size=(9, 6)), rng.random((9, 6)) < 0.4
    truth[:, 0], truth[3, 1:] = True, False

    def plain(i):
        ranks = [
            np.mean([np.sign(scores[i, p] - other) / 2 for other in scores[~truth[:, p], p]])
            for p in range(1, 6)
            if truth[i, p]
        ]
        return np.mean(ranks) if ranks else np.nan

    np.testing.assert_allclose(fits(scores, truth), [plain(i) for i in range(9)], atol=1e-12)


@pytest.mark.parametrize("shape", [(24, 24), (14, 14, 14)])
@pytest.mark.parametrize("size", [1, 16, 1000])
@pytest.mark.parametrize(
    ("spoil", "hint"),
    [
        (lambda y: y.roll(1, 0), "another order of the examples"),
        (lambda y: y.mT, "point to another order of the axes"),
        (lambda y: y.flip(1), "point to a flip along the spatial axis 0"),
        (lambda y: ~y, "point to an inverted mask"),
    ],
)
def test_misread_masks_are_noticed(spoil, hint, size, shape):
    scores, truth = lesions(30 if size == 1 else 150, shape)
    assert hint in said(masks(), scores, spoil(truth), size)
    assert not said(masks(), scores, truth, size)


def test_a_weak_model_is_not_taken_for_misread_data():
    scores, truth = lesions(80)
    assert not said(masks(), 0.15 * scores + 0.85 * torch.rand_like(scores), truth)


def test_what_cannot_be_judged_gets_no_warning():
    scores, truth = lesions(60)
    assert not said(masks(), scores[:29], truth[:29].roll(1, 0))
    assert not said(masks(), scores, truth[:1].expand_as(truth))
    assert not said(masks(check_alignment=False), scores, truth.roll(1, 0))


def test_maps_with_nothing_to_find_do_not_crowd_the_sample_out():
    scores, truth = lesions(400)
    truth[torch.arange(400) % 10 > 0] = False
    assert said(masks(), scores, truth.roll(10, 0))


def test_any_memory_format_and_size_is_sampled_at_the_same_places():
    scores, truth = lesions(40)
    both = torch.stack([1 - scores, scores], 1)[..., ::2, ::2]
    last = both.contiguous(memory_format=torch.channels_last)
    for maps in (both, last):
        assert not said(masks(multiclass=True, background=0), maps, truth.long())
        assert said(masks(multiclass=True, background=0), maps, truth.long().mT)


def test_shifted_class_numbers_are_named():
    labels = torch.randint(4, (40, 6, 6))
    logits = 3 * torch.eye(5)[labels].movedim(-1, 1) + torch.randn(40, 5, 6, 6)
    make = crc.SegmentationPredictor
    assert "start at 1" in said(make(multiclass=True, ignore_index=0), logits, labels + 1)
    assert not said(make(multiclass=True), logits, labels)


@pytest.mark.parametrize("labels", [(), (6,)])
def test_labels_in_another_order_are_noticed(labels):
    truth = torch.rand(300, *labels) < 0.3
    logits = torch.randn(truth.shape) + truth
    assert said(crc.MultilabelPredictor(), logits, truth.flip(0))
    assert not said(crc.MultilabelPredictor(), logits, truth)


def test_classes_are_judged_even_where_the_loader_is_sorted():
    labels = torch.arange(5).repeat_interleave(400)
    logits, predictor = torch.randn(2000, 5), crc.HierarchicalPredictor(None, TREE)
    assert said(predictor, logits, labels)
    assert not said(predictor, logits + torch.eye(5)[labels], labels)


def test_updates_and_trials_are_checked_too():
    (scores, truth), predictor = lesions(40), masks()
    predictor.update(scores, truth.flip(0))
    with pytest.warns(UserWarning, match=MISREAD):
        predictor.compute()
    with pytest.warns(UserWarning, match=MISREAD):
        run_trials(predictor, [(scores, truth.flip(0))], n_calibration=20, trials=2)
