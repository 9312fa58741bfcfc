from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import crc_torch as crc
from tests.reference import floats, hoeffding_bentkus, tables, wsr_accepts

pytestmark = pytest.mark.filterwarnings("ignore::crc_torch.InfeasibleWarning")
LEVELS = st.sampled_from([Fraction(1, 4), Fraction(2, 5), Fraction(3, 5)])


def from_the_right(accepted):
    start = next(j for j in range(len(accepted) + 1) if all(accepted[j:]))
    return min(start, len(accepted) - 1), start < len(accepted)


@given(tables(), LEVELS)
def test_rcps_matches_plain_bounds(rows, alpha):
    options, lambdas = {"alpha": float(alpha), "delta": 0.2}, range(len(rows[0]))
    result = crc.calibrate_rcps(floats(rows), lambdas, **options)
    accepted = [hoeffding_bentkus(column, alpha) <= 0.2 for column in zip(*rows, strict=True)]
    assert (result.lambda_hat, result.feasible) == from_the_right(accepted)

    result = crc.calibrate_rcps(floats(rows), lambdas, method="wsr", seed=3, **options)
    shuffled = [
        rows[i] for i in torch.randperm(len(rows), generator=torch.Generator().manual_seed(3))
    ]
    accepted = [wsr_accepts(column, alpha, 0.2) for column in zip(*shuffled, strict=True)]
    assert (result.lambda_hat, result.feasible) == from_the_right(accepted)


@given(tables(monotone=False), LEVELS)
def test_learn_then_test_matches_plain_corrections(rows, alpha):
    p = [hoeffding_bentkus(column, alpha) for column in zip(*rows, strict=True)]
    m, ranked = len(p), sorted(p)
    passed = next(i for i in range(m + 1) if i == m or ranked[i] > 0.2 / (m - i))
    expected = {
        ("bonferroni", "smallest"): [value <= 0.2 / m for value in p],
        ("holm", "largest"): [value in ranked[:passed] for value in p],
        ("fixed-sequence", "smallest"): [max(p[j:]) <= 0.2 for j in range(m)],
        ("fixed-sequence", "largest"): [max(p[: j + 1]) <= 0.2 for j in range(m)],
    }
    for (method, prefer), valid in expected.items():
        result = crc.calibrate_ltt(
            floats(rows), range(m), alpha=float(alpha), delta=0.2, method=method, prefer=prefer
        )
        choose = min if prefer == "smallest" else max
        assert result.valid.tolist() == valid
        assert result.lambda_hat == choose((j for j in range(m) if valid[j]), default=None)
        assert result.feasible == any(valid)


def test_wsr_survives_rows_sorted_by_class():
    rng, lambdas, failures = np.random.default_rng(0), np.linspace(0, 1, 51), 0
    for _ in range(300):
        losses = np.sort(rng.random(200))[:, None] > lambdas  # the easy examples come first
        result = crc.calibrate_rcps(
            losses, lambdas, alpha=0.2, delta=0.1, method="wsr", seed=int(rng.integers(1e6))
        )
        failures += 1 - result.lambda_hat > 0.2 + 1e-9
    assert failures <= 30


def test_too_few_examples_are_told_how_many_it_takes():
    assert "n = 22 " in crc.calibrate_rcps(np.zeros((21, 1)), [0], alpha=0.1, delta=0.1).reason
    assert crc.calibrate_rcps(np.zeros((22, 1)), [0], alpha=0.1, delta=0.1).feasible


@pytest.mark.parametrize(
    "method", ["hoeffding-bentkus", "wsr", "bonferroni", "holm", "fixed-sequence"]
)
def test_coco_risk_exceeds_alpha_in_at_most_delta_of_calibrations(data, method):
    coco, rcps = np.load(data / "coco/coco-tresnetxl.npz"), method in ("hoeffding-bentkus", "wsr")
    build = crc.losses.false_negative_table if rcps else crc.losses.false_discovery_table
    table, lambdas = build(coco["sgmd"], coco["labels"], 101), np.linspace(0, 1, 101)
    rule, options = (crc.calibrate_rcps, {}) if rcps else (crc.calibrate_ltt, {"prefer": "largest"})
    risks = []
    for _ in range(400):
        rows = table[torch.randint(len(table), (1000,))]
        result = rule(rows, lambdas, alpha=0.1, delta=0.1, method=method, **options)
        risks.append(table[:, round(result.lambda_hat * 100)].mean().item())
    exceeded = np.mean(np.array(risks) > 0.1)
    print(f"{method}: exceeded in {exceeded:.3f}, mean risk {np.mean(risks):.4f}")
    assert exceeded <= 0.1 + 2 * np.sqrt(0.1 * 0.9 / 400)
    assert np.mean(risks) > 0.05


def test_wsr_bets_only_on_the_past():
    """Long columns of small spread, where the bets fall below their cap."""
    rng = np.random.default_rng(0)
    table = np.sort(rng.beta(0.5, 4, (300, 1)) * rng.random((1, 400)))[:, ::-1].copy()
    table[::37] = 1
    shuffled = table[torch.randperm(300, generator=torch.Generator().manual_seed(0))]
    for alpha in (0.08, 0.1, 0.12):
        result = crc.calibrate_rcps(table, range(400), alpha=alpha, delta=0.1, method="wsr")
        accepted = [wsr_accepts(column, alpha, 0.1) for column in shuffled.T]
        assert (result.lambda_hat, result.feasible) == from_the_right(accepted)
        assert 0 < result.lambda_hat < 399
