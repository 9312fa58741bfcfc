"""A task whose smaller sets are safer runs on the same code as the others."""

import pytest
import torch

import crc_torch as crc


class Filter(crc.Predictor):
    """Keeps the claims whose score says that they are unlikely to be false."""

    task = "filter"
    safest_sets = "smallest"
    size_unit = "claims"
    floor = 0.0

    def steps(self, scores, is_false):
        floor = torch.full((len(scores),), self.floor)
        return crc.Steps(scores, is_false, total=8, floor=floor)


def claims(n):
    is_false = torch.rand(n, 6) < 0.4
    return (torch.randn(n, 6) + 1.5 * is_false).mul(4).round() / 4, is_false


def losses_of(kept, is_false):
    return (kept & is_false).sum(1).double() / 8


@pytest.mark.parametrize("grid", [None, 101])
def test_the_losses_and_sizes_are_those_of_the_sets_that_forward_returns(grid):
    scores, is_false = claims(200)
    predictor = Filter(alpha=0.05, grid=grid)
    result = predictor.calibrate([(scores, is_false)])
    kept = predictor(scores)
    assert torch.equal(kept, scores < result.threshold)

    losses = losses_of(kept, is_false)
    evaluation = predictor.evaluate([(scores, is_false)])
    assert result.empirical_risk == pytest.approx(losses.mean()) == evaluation.risk
    assert evaluation.set_size == pytest.approx(kept.sum(1).double().mean())
    assert torch.equal(predictor.losses(scores, is_false, sets=kept), losses)


def test_the_risk_is_kept_on_new_examples():
    predictor = Filter(alpha=0.1)
    risks = []
    for _ in range(200):
        predictor.calibrate([claims(50)])
        scores, is_false = claims(200)
        risks.append(losses_of(predictor(scores), is_false).mean())
    assert 0.06 < torch.stack(risks).mean() <= 0.1


def test_nan_is_left_out_of_the_set():
    predictor = Filter(alpha=0.1)
    predictor.calibrate([claims(50)])
    assert predictor(torch.tensor([[torch.nan, -9.0]])).tolist() == [[False, True]]


def test_an_alpha_out_of_reach_gives_empty_sets_and_names_the_smallest():
    predictor = Filter(alpha=0.1)
    predictor.floor = 0.2
    with pytest.warns(crc.InfeasibleWarning, match="even the smallest sets have a risk of 0.2"):
        predictor.calibrate([claims(50)])
    assert not predictor(claims(5)[0]).any()


def test_ties_at_the_safe_end_are_said_to_empty_the_sets():
    predictor = Filter(alpha=0.1, from_logits=False)
    result = predictor.calibrate([(torch.zeros(50, 6), torch.ones(50, 6, dtype=torch.bool))])
    assert result.feasible
    assert result.note.startswith("The sets are empty")


def test_online_control_shrinks_the_sets_after_a_shift():
    predictor = Filter(alpha=0.1)
    predictor.calibrate([claims(100)])
    online = crc.OnlinePredictor(predictor)
    for _ in range(400):
        scores, is_false = claims(1)
        online.update(scores - 3, is_false, sets=online(scores - 3))
    assert online.risk < 0.12
    assert online(scores).sum() <= predictor(scores).sum()
    assert online.threshold < predictor.calibration.threshold - 1


def test_precision_is_refused():
    with pytest.raises(ValueError, match="sets that grow"):
        Filter(guarantee=crc.Precision(delta=0.1))
