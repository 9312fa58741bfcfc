from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import crc_torch as crc
from crc_torch.calibration import exact
from crc_torch.calibration.cpu_selection import STRIDE, thresholds_by_histogram
from crc_torch.calibration.distributed import Collectives
from crc_torch.calibration.exact import thresholds_by_sorting
from crc_torch.calibration.grid import LOG_PROBABILITY, LOGIT, PROBABILITY, Grid
from tests.reference import ALPHAS, exact_threshold, missed_share, true_scores

pytestmark = pytest.mark.filterwarnings("ignore::crc_torch.InfeasibleWarning")
ODD = [0.0, -0.0, 1e-45, -1e-45, 1e-9, 40.0, -40.0, float("inf"), -float("inf"), 0.5, 0.5, 1.0]


@st.composite
def batches(draw):
    """Logits with ties and extremes, in widths that do and do not pack in runs."""
    n, width = draw(st.integers(1, 25)), draw(st.sampled_from([1, 3, 8, 16, 40, 64]))
    rng = np.random.default_rng(draw(st.integers(0, 2**20)))
    scores = rng.normal(size=(n, width)) * 3
    scores = np.where(
        rng.random((n, width)) < draw(st.sampled_from([0, 0.3, 1])),
        rng.choice(ODD, (n, width)),
        scores,
    )
    truth = rng.random((n, width)) < draw(st.sampled_from([0.2, 0.9, 1]))
    truth[0, 0] = True
    dtype = draw(st.sampled_from([torch.float32, torch.float64, torch.float16, torch.bfloat16]))
    return torch.tensor(scores).to(dtype), torch.tensor(truth)


@given(batches(), ALPHAS)
def test_exact_threshold_matches_fractions(batch, alpha):
    threshold, risk = exact_threshold(true_scores(*batch), alpha, bottom=-np.inf)
    predictor = crc.MultilabelPredictor(alpha=float(alpha))
    result = predictor.calibrate([batch])
    assert (result.threshold, result.empirical_risk) == (threshold, pytest.approx(float(risk)))
    assert torch.equal(predictor(batch[0]), batch[0].double() >= threshold)


@given(batches(), ALPHAS, st.integers(2, 300))
def test_a_grid_is_never_less_cautious_than_exact(batch, alpha, m):
    exact = crc.MultilabelPredictor(alpha=float(alpha)).calibrate([batch])
    grid = crc.MultilabelPredictor(alpha=float(alpha), grid=m).calibrate([batch])
    assert grid.threshold <= exact.threshold
    assert grid.feasible == exact.feasible
    examples = [scores for scores in true_scores(*batch) if scores]
    risk = sum(missed_share(scores, grid.threshold) for scores in examples) / len(examples)
    assert grid.empirical_risk == pytest.approx(float(risk))


@given(batches(), st.sampled_from([LOGIT, PROBABILITY, LOG_PROBABILITY]), st.integers(2, 50))
def test_every_binning_path_agrees_with_direct_comparison(batch, scale, m):
    grid, (scores, truth) = Grid.of(m, scale), batch
    scores = scores if scores.dtype == torch.float64 else scores.float()
    scores = {LOGIT: scores, PROBABILITY: scores.sigmoid(), LOG_PROBABILITY: -scores.abs()}[scale]
    cuts = torch.from_numpy(grid.thresholds).to(scores.dtype)
    scores = scores.where(torch.rand(scores.shape) < 0.5, cuts[torch.randint(m, scores.shape)])
    expected = ((scores[..., None] < cuts) & truth[..., None]).sum(1).double() / truth.sum(1, True)
    steps = crc.Steps(scores, truth)
    for way in (grid, Grid.at(grid.thresholds)):
        torch.testing.assert_close(steps.table(way)[:, 0], expected, equal_nan=True)
        torch.testing.assert_close(steps.static_table(way), expected, equal_nan=True)


@pytest.mark.parametrize("alpha", [0.02, 0.1, 0.9])
@pytest.mark.parametrize("kind", ["plain", "misleading", "8-bit", "mostly zero", "two values"])
def test_large_inputs_match_a_full_sort(alpha, kind, device):
    scores, truth = torch.rand(60, 128, 128), torch.rand(60, 128, 128) < 0.9
    if kind == "misleading":  # what the first guess samples is far too low
        scores.view(-1)[::STRIDE] *= 1e-3
    ties = {"8-bit": (scores * 255).round() / 255, "mostly zero": scores * (scores > 0.6)}
    scores = (ties | {"two values": scores.round()}).get(kind, scores)
    weights = (truth / truth.sum((1, 2), keepdim=True).double())[truth]
    ordered, order = scores[truth].sort()
    expected = ordered[(weights[order].cumsum(0) <= alpha * 61 - 1).sum()]
    predictor = crc.SegmentationPredictor(alpha=alpha, from_logits=False, check_alignment=False)
    assert predictor.calibrate([(scores.to(device), truth.to(device))]).threshold == expected


@pytest.mark.parametrize(("alpha", "missed"), [(0.1, 0), (0.1 - 1e-12, 1)])
def test_equality_is_decided_on_whole_counts(alpha, missed):
    pixels = 351 * 352
    scores = torch.randperm(19 * pixels).view(19, 351, 352).float()
    masks = torch.ones(19, 351, 352, dtype=torch.float16)
    assert (
        crc.SegmentationPredictor(alpha=alpha).calibrate([(scores, masks)]).threshold
        == pixels - missed
    )


@pytest.mark.parametrize("way", ["sorting", "histograms"])
def test_rounding_in_a_long_sum_never_makes_a_proposal_too_low(way):
    """A proposal that is too high is caught by the exact count. One that is too low is not."""
    n = 20_000
    scores = torch.arange(n).float().repeat(2)
    stratum = torch.arange(2).repeat_interleave(n)
    heights = torch.full((2 * n,), 0.1, dtype=torch.float64)
    affordable = torch.arange(1, n, 97).expand(2, -1)
    arguments = (scores, heights, stratum, affordable.double() / 10)
    if way == "sorting":
        proposed = thresholds_by_sorting(*arguments)
    else:
        proposed = thresholds_by_histogram(*arguments, Collectives())
    assert torch.equal(proposed, affordable.float())


def test_a_proposal_that_is_too_high_by_a_hair_is_refused():
    """The proposal allows for more rounding than the rule does."""
    data = [(torch.arange(99.0), torch.ones(99))]
    assert crc.MultilabelPredictor(alpha=0.1).calibrate(data).threshold == 9
    assert crc.MultilabelPredictor(alpha=0.1 - 1e-14).calibrate(data).threshold == 8


def test_floors_are_taken_from_the_budget_so_that_no_search_is_needed(monkeypatch):
    class WithFloor(crc.Predictor):
        def steps(self, scores, targets):
            return crc.Steps(scores, targets, total=2, floor=torch.full((len(scores),), 0.125))

    monkeypatch.setattr(exact, "search", None)
    data = [(torch.arange(99.0)[:, None], torch.ones(99, 1, dtype=torch.bool))]
    # (99 / 8 + 33 / 2 + 1) / 100 ≤ 0.3, and one more step of ½ would be too much.
    assert WithFloor(alpha=0.3).calibrate(data).threshold == 33


def test_the_worst_view_of_each_example_counts():
    scores = torch.arange(99.0)
    attack = crc.Adversarial([lambda x, _: torch.where(x % 2 == 0, x - 50, x + 50)])
    predictor = crc.MultilabelPredictor(torch.nn.Identity(), alpha=0.1, guarantee=attack)
    worst = torch.where(scores % 2 == 0, scores - 50, scores)
    assert predictor.calibrate([(scores, torch.ones(99))]).threshold == worst.sort().values[9]


@pytest.mark.parametrize("per_class", [False, True])
def test_a_score_at_the_threshold_is_in_the_set_on_a_device(gpu, per_class):
    scores = (torch.arange(99) // 4).float()[:, None].repeat(1, 2)
    predictor = crc.MultilabelPredictor(alpha=0.1, per_class=per_class, check_alignment=False)
    result = predictor.calibrate([(scores.to(gpu), torch.ones(99, 2).to(gpu))])
    assert (result.threshold, result.empirical_risk) == (2, 8 / 99)


@pytest.mark.parametrize("grid", [None, 3])
def test_counts_stay_exact_beyond_what_float32_can_count(grid):
    pixels = 4100 * 4100
    scores = torch.full((1, 4100, 4100), 0.5)
    scores[0, 0, :3] = 0.25
    predictor = crc.SegmentationPredictor(alpha=0.6, from_logits=False, grid=grid)
    result = predictor.calibrate([(scores, torch.ones_like(scores, dtype=torch.bool))])
    assert pixels > 2**24
    assert (result.threshold, result.empirical_risk) == (0.5, float(Fraction(3, pixels)))


@pytest.mark.parametrize("density", [0.02, 0.3, 0.65, 1.0])
def test_exact_state_takes_at_most_eight_bytes_for_each_step(density):
    truth = torch.rand(4, 4096) < density
    packed = crc.Steps(torch.rand(4, 4096), truth).packed()
    held = sum(field.untyped_storage().nbytes() for field in packed if field is not None)
    assert held <= 8 * truth.sum()


def test_bool_masks_whose_true_byte_is_255_count_once():
    truth = torch.rand(30, 16) < 0.8
    odd = torch.from_numpy((truth.numpy() * np.uint8(255)).view(bool))
    scores, predictor = torch.randn(30, 16), crc.MultilabelPredictor(alpha=0.2)
    assert predictor.calibrate([(scores, odd)]) == predictor.calibrate([(scores, truth)])
