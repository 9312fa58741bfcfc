"""What takes over for large inputs gives what the plain way gives."""

import math

import numpy as np
import pytest
import torch

import crc_torch as crc
from crc_torch.calibration.flags import count_both, count_true, included_rows
from crc_torch.calibration.grid import Grid
from crc_torch.calibration.rule import Goal

GUARANTEES = [None, crc.Quantile(beta=0.7), crc.HighProbability(delta=0.3)]


@pytest.mark.parametrize("length", [0, 1, 127, 128, 70_001])
@pytest.mark.parametrize("share", [0.3, 1])
def test_counts_take_any_length_and_any_true_byte(length, share):
    flags, mask = torch.rand(2, 3, 2, length) < share
    loud = (mask.byte() * 255).view(torch.bool)
    assert torch.equal(count_true(loud), mask.sum(-1))
    assert torch.equal(count_both(loud, flags), (mask & flags).sum(-1))
    constant = torch.tensor([[True], [False]]).expand(3, 2, length)
    assert torch.equal(count_both(constant, flags), (constant & flags).sum(-1))


@pytest.mark.parametrize("shape", [(), (3, 1), (7, 1, 1), (7, 3, 1)])
def test_a_large_comparison_keeps_ties_and_nan(shape):
    scores, cut = torch.randint(9, (7, 3, 40_000)) / 8, torch.randint(9, shape) / 8
    scores[..., 0] = math.nan
    assert torch.equal(included_rows(scores, cut), (scores >= cut) | scores.isnan())


def test_placing_scores_by_their_bits_equals_a_search():
    edges = torch.tensor([0.0, -0.0, 1, -1, 1e-42, -1e-42, math.inf, -math.inf])
    cuts = torch.cat([torch.randn(300), 1 + 1e-6 * torch.randn(50), edges]).unique()
    near = [cuts.nextafter(torch.tensor(side)) for side in (math.inf, -math.inf)]
    scores = torch.cat([torch.randn(2**17), cuts, edges, *near])
    expected = len(cuts) - np.searchsorted(cuts.numpy(), scores.numpy(), "right")
    assert Grid.at(cuts.flip(0).numpy()).entries(scores[None])[0].tolist() == expected.tolist()


@pytest.mark.parametrize("guarantee", GUARANTEES[1:], ids=str)
@pytest.mark.parametrize("levels", [255, 2**20])
def test_a_search_that_sheds_steps_ends_at_the_highest_threshold(guarantee, levels):
    truth = torch.rand(100, 40, 40) < 0.5
    scores = (torch.rand(truth.shape).add(truth).mul(levels / 2).round() / levels).double()
    predictor = crc.SegmentationPredictor(alpha=0.2, from_logits=False, guarantee=guarantee)
    result = predictor.calibrate([(scores, truth)])
    cuts = [np.nextafter(result.threshold, 2), result.threshold, 0]
    table = torch.stack([((scores < t) & truth).sum((1, 2)).double() for t in cuts], 1)
    plain = guarantee.on_table(table / truth.sum((1, 2))[:, None], [0, 1, 2], Goal(0.2))
    assert plain.lambda_hat == 1
    assert result.empirical_risk == pytest.approx(plain.empirical_risk, abs=1e-12)


@pytest.mark.parametrize("guarantee", GUARANTEES, ids=str)
@pytest.mark.parametrize("grouped", [False, True])
def test_each_class_gets_what_it_would_get_alone(guarantee, grouped):
    truth = torch.rand(1500, 4) < torch.tensor([0.06, 0.1, 0.3, 0.9])
    logits, group = (torch.randn(truth.shape) + truth).round(decimals=1), torch.arange(1500) % 2
    fields = crc.Fields(inputs=0, targets=1, group=2 if grouped else None)

    def parts(columns, **more):
        predictor = crc.MultilabelPredictor(alpha=0.3, guarantee=guarantee, fields=fields, **more)
        result = predictor.calibrate([(logits[:, columns], truth[:, columns], group)])
        return list(result.groups.values()) or [result]

    together = parts(slice(None), per_class=True)
    for k in range(4):
        for whole, alone in zip(together, parts([k]), strict=True):
            assert (whole.parts[k].threshold, whole.parts[k].n) == (alone.threshold, alone.n)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int16, torch.int64, torch.float16])
def test_no_other_label_passes_for_0_1_or_255(dtype):
    values = range(2, 255) if dtype == torch.uint8 else [-256, -255, -1, 2, 128, 256, 257, 511]
    for value in values:
        for top in (1, 255):
            labels = torch.tensor([[0, top, value]]).to(dtype)
            with pytest.raises(ValueError, match="Labels must be"):
                crc.losses.false_negative_table(torch.rand(1, 3), labels, 3)


def test_smoothing_is_the_same_for_any_batch():
    maps, smooth = torch.rand(5, 1, 200, 230), crc.transforms.Smooth()
    assert torch.equal(smooth(maps), torch.cat([smooth(one[None]) for one in maps]))
