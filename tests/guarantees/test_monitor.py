"""The alarm: its false alarms, its speed and its state."""

import json
import math
import pickle

import numpy as np
import pytest

import crc_torch as crc


def fed(losses, **options):
    monitor = crc.RiskMonitor(**options)
    monitor.update(losses)
    return monitor


def test_the_evidence_is_the_mean_wealth_over_bets_and_starts():
    losses, alpha = np.random.default_rng(0).random(40) * 0.7, 0.25
    wealth = [
        100 / ((t + 100) * (t + 101)) * np.prod(1 + bet / alpha * (losses[t:] - alpha))
        for bet in (0.05, 0.1, 0.2, 0.4, 0.8)
        for t in range(40)
    ]
    monitor = fed(losses, alpha=alpha, bound=2)
    assert monitor.evidence == pytest.approx(sum(wealth) / 5 + 100 / 140)
    assert (monitor.n, monitor.risk) == (40, pytest.approx(losses.mean()))


@pytest.mark.parametrize(
    "draw", [lambda rng: rng.random(1000) < 0.1, lambda rng: rng.beta(0.3, 2.7, 1000)]
)
def test_false_alarms_at_a_risk_of_exactly_alpha(draw):
    rng = np.random.default_rng(0)
    assert np.mean([fed(draw(rng), alpha=0.1, delta=0.1).alarm for _ in range(200)]) <= 0.1


def test_a_jump_after_a_long_calm_is_seen_soon():
    rng = np.random.default_rng(0)
    runs = [fed(rng.random(2200) < np.repeat([0.05, 0.35], [2000, 200])) for _ in range(100)]
    assert np.mean([m.alarm and m.alarm_at > 2000 for m in runs]) >= 0.95
    starts = [int(str(m).split("from losses ")[1].split()[0]) for m in runs if m.alarm]
    assert abs(np.median(starts) - 2000) < 10


def test_the_alarm_stays_and_nothing_overflows_or_grows():
    monitor = fed([1.0] * 2000)
    size, at = len(pickle.dumps(monitor)), monitor.alarm_at
    assert monitor.update([0.0] * 50_000) and monitor.alarm_at == at
    assert 0 < monitor.evidence < 1 and len(pickle.dumps(monitor)) < size + 30


def test_the_state_resumes_exactly_in_any_batches():
    losses, monitor = np.random.default_rng(0).random(60) * 0.4, crc.RiskMonitor()
    for part in np.array_split(losses, 7):
        state, monitor = (
            json.loads(json.dumps(monitor.state_dict(), allow_nan=False)),
            crc.RiskMonitor(),
        )
        monitor.load_state_dict(state)
        monitor.update(np.r_[math.nan, part])
    assert monitor.state_dict() == fed(losses).state_dict() and monitor.alarm
    for bad, message in (
        ({"alpha": 0.2}, "alpha = 0.2"),
        ({"bets": []}, "damaged"),
        ({"format_version": 2}, "newer"),
    ):
        with pytest.raises(ValueError, match=message):
            monitor.load_state_dict(state | bad)


@pytest.mark.parametrize("bad", [[0.5, 1.1], [0.5, -0.1], [math.inf], [[0.1, 0.2]]])
def test_a_bad_loss_adds_nothing(bad):
    monitor = fed([0.2])
    with pytest.raises(ValueError, match="losses"):
        monitor.update(bad)
    assert monitor.state_dict() == fed([0.2]).state_dict()
