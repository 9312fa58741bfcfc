import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import crc_torch as crc
from tests.reference import ALPHAS, first_column, floats, tables

quiet = pytest.mark.filterwarnings(
    "ignore::crc_torch.InfeasibleWarning", "ignore::crc_torch.NearFloorWarning"
)


def run(rule, rows, **options):
    table = np.array(floats(rows))
    result = rule(table, np.arange(table.shape[-1]), **options)
    return result.lambda_hat, result.feasible


def steps(scores):
    """0/1 losses whose λ are the scores themselves."""
    lambdas = np.sort(scores)
    return scores[:, None] > lambdas, lambdas


@quiet
@given(tables(), ALPHAS)
def test_plain_rule_and_its_reductions_match_fractions(rows, alpha):
    expected, n, a = first_column(rows, alpha), len(rows), float(alpha)
    assert run(crc.calibrate, rows, alpha=a) == expected
    assert run(crc.calibrate, rows, alpha=a, monotonize="risk") == expected
    assert run(crc.calibrate_weighted, rows, alpha=a, weights=[0.3] * n, max_weight=0.3) == expected
    assert run(crc.calibrate_shifted, rows, alpha=a, weights=[0.3] * n) == expected
    assert run(crc.calibrate_u_risk, rows, alpha=a, n=n, k=1) == expected


@quiet
@given(tables(), ALPHAS, st.integers(1, 5))
def test_streaming_matches_fractions(rows, alpha, size):
    stream = crc.Calibrator(range(len(rows[0])))
    for i in range(0, len(rows), size):
        stream.update(floats(rows[i : i + size]))
    result = stream.compute(alpha=float(alpha))
    index, feasible = first_column(rows, alpha)
    assert (result.lambda_hat, result.feasible, result.n) == (index, feasible, len(rows))
    assert result.empirical_risk == pytest.approx(sum(row[index] for row in rows) / len(rows))


@quiet
@given(tables(), ALPHAS)
def test_leaving_each_example_out_keeps_the_mean_loss_within_alpha(rows, alpha):
    rows = [[*row, Fraction(0)] for row in [*rows, rows[0]]]
    chosen = [
        run(crc.calibrate, rows[:i] + rows[i + 1 :], alpha=float(alpha))[0]
        for i in range(len(rows))
    ]
    assert sum(row[int(j)] for row, j in zip(rows, chosen, strict=True)) <= alpha * len(rows)


@quiet
@given(tables(monotone=False), ALPHAS)
def test_envelopes_match_fractions(rows, alpha):
    def envelope(row):
        return [max(row[j:]) for j in range(len(row))]

    by_row = first_column([envelope(row) for row in rows], alpha)
    assert run(crc.calibrate, rows, alpha=float(alpha), monotonize="losses") == by_row
    mean = envelope([sum(column) / len(rows) for column in zip(*rows, strict=True)])
    by_mean = first_column([mean] * len(rows), alpha)
    assert run(crc.calibrate, rows, alpha=float(alpha), monotonize="risk") == by_mean


@quiet
@given(tables(), ALPHAS, ALPHAS)
def test_quantile_matches_fractions(rows, alpha, miss):
    expected = first_column([[int(loss > alpha) for loss in row] for row in rows], miss)
    assert run(crc.calibrate_quantile, rows, alpha=float(alpha), beta=float(1 - miss)) == expected


@quiet
@given(tables(12, 5), tables(12, 5), ALPHAS, ALPHAS)
def test_multiple_and_adversarial_match_fractions(a, b, alpha, other):
    both = [[x, y] for x, y in zip(a, b, strict=True)]
    worst = [list(map(max, x, y)) for x, y in both]
    assert run(crc.calibrate_adversarial, both, alpha=float(alpha)) == first_column(worst, alpha)
    parts = [first_column(a, alpha), first_column(b, other, bound=2)]
    result = crc.calibrate_multiple(
        floats(both), range(5), alphas=floats([alpha, other]), bounds=[1, 2]
    )
    assert [(part.lambda_hat, part.feasible) for part in result.parts] == parts
    assert (result.lambda_hat, result.feasible) == (max(parts)[0], parts[0][1] and parts[1][1])


@quiet
@given(tables(15), ALPHAS, st.lists(st.integers(1, 4), min_size=15, max_size=15))
def test_weighted_and_shifted_match_fractions_at_any_scale(rows, alpha, weights):
    for scale in (1, 1e-5):
        options = {"alpha": float(alpha), "weights": np.array(weights) * scale}
        expected = first_column(rows, alpha, weights=weights, unseen=4)
        assert run(crc.calibrate_weighted, rows, max_weight=4 * scale, **options) == expected
        result = crc.calibrate_shifted(floats(rows), range(len(rows[0])), **options)
        tests = [0, 1, 2, 5, 100]
        expected = [first_column(rows, alpha, weights=weights, unseen=w)[0] for w in tests]
        assert result.lambda_at(np.array(tests) * scale).tolist() == expected


@quiet
@given(
    tables(math.comb(9, 2), 4), st.sampled_from([Fraction(1, 2), Fraction(3, 5), Fraction(2, 5)])
)
def test_u_risk_matches_the_papers_formula(rows, alpha):
    n, k, f = 9, 2, math.factorial
    share, unseen = Fraction(f(k) * f(n), f(n + k)), 1 - Fraction(f(n) ** 2, f(n + k) * f(n - k))
    meets = [share * sum(column) + unseen <= alpha for column in zip(*rows, strict=True)]
    expected = (meets.index(True), True) if any(meets) else (3, False)
    assert run(crc.calibrate_u_risk, rows, alpha=float(alpha), n=n, k=k) == expected


def test_u_risk_does_not_overflow():
    with pytest.warns(crc.InfeasibleWarning, match="needs at least"):
        result = crc.calibrate_u_risk(np.zeros((2000, 2)), [0, 1], alpha=0.1, n=2000, k=1999)
    assert (result.n, result.empirical_risk) == (2000, 0)


@quiet
@pytest.mark.parametrize("n", [*range(1, 21), 109, 999])
@pytest.mark.parametrize("alpha", ["0.05", "0.1", "0.3"])
def test_zero_one_losses_give_split_conformal_prediction(n, alpha):
    scores = np.random.default_rng(n).random(n)
    rank = math.ceil((n + 1) * (1 - Fraction(alpha)))
    result = crc.calibrate(*steps(scores), alpha=float(alpha))
    assert (result.lambda_hat, result.feasible) == (np.sort(scores)[min(rank, n) - 1], rank <= n)


def test_equality_allows_for_rounding_and_no_more():
    assert crc.calibrate(np.zeros((9, 2)), [0, 1], alpha=0.1).lambda_hat == 0
    with pytest.warns(crc.InfeasibleWarning):
        assert crc.calibrate(np.zeros((9, 2)), [0, 1], alpha=0.1 - 1e-13).lambda_hat == 1


def test_many_small_batches_do_not_drift_past_equality():
    stream = crc.Calibrator([0, 1])
    for loss in [0.1] * 4990 + [0.0] * 9:
        stream.update([[loss, 0.0]])
    assert stream.compute(alpha=0.1).lambda_hat == 0


def test_infeasibility_names_its_cause():
    with pytest.warns(crc.InfeasibleWarning, match="at least n = 19 "):
        crc.calibrate(np.zeros((5, 2)), [0, 1], alpha=0.05)
    with pytest.warns(crc.InfeasibleWarning, match=r"risk of 0.5.*reach is 0.505\."):
        result = crc.calibrate(np.full((99, 2), 0.5), [0, 1], alpha=0.1)
    assert "Infeasible" in str(result)


def test_an_alpha_near_the_floor_is_doubted():
    losses = np.array([[1.0, 1.0]] * 10 + [[1.0, 0.0]] * 90)
    with pytest.warns(crc.NearFloorWarning, match="three standard errors"):
        assert crc.calibrate(losses, [0, 1], alpha=0.12).floor == 0.1
    assert crc.calibrate(losses, [0, 1], alpha=0.3).caution is None


@pytest.mark.parametrize("rule", [crc.calibrate_weighted, crc.calibrate_shifted])
def test_feasibility_is_judged_by_the_weights(rule):
    options = {"max_weight": 1} if rule is crc.calibrate_weighted else {}
    with pytest.warns(crc.InfeasibleWarning, match="weights"):
        result = rule(
            np.zeros((1000, 2)), [0, 1], alpha=0.1, weights=[1] * 3 + [1e-6] * 997, **options
        )
    assert result.details["effective_n"] == pytest.approx(3, abs=0.01)


def streamed(losses, lambdas, alpha, bound=1):
    stream = crc.Calibrator(lambdas, bound=bound)
    stream.update(losses)
    return stream.compute(alpha=alpha)


RULES = {
    "plain": lambda t, g, a, b=1: crc.calibrate(t, g, alpha=a, bound=b),
    "stream": streamed,
    "quantile": lambda t, g, a, b=1: crc.calibrate_quantile(t, g, alpha=a, bound=b, beta=0.5),
    "multiple": lambda t, g, a, b=1: crc.calibrate_multiple(t[:, None], g, alphas=[a], bounds=[b]),
    "adversarial": lambda t, g, a, b=1: crc.calibrate_adversarial(t[:, None], g, alpha=a, bound=b),
    "weighted": lambda t, g, a, b=1: crc.calibrate_weighted(
        t, g, alpha=a, bound=b, weights=np.ones(len(t)), max_weight=1
    ),
    "shifted": lambda t, g, a, b=1: crc.calibrate_shifted(
        t, g, alpha=a, bound=b, weights=np.ones(len(t))
    ),
    "u": lambda t, g, a, b=1: crc.calibrate_u_risk(t, g, alpha=a, bound=b, n=len(t) or 30, k=1),
    "rcps": lambda t, g, a, b=1: crc.calibrate_rcps(t, g, alpha=a, bound=b, delta=0.1),
    "ltt": lambda t, g, a, b=1: crc.calibrate_ltt(t, g, alpha=a, bound=b, delta=0.1),
}


def spoiled(value):
    table = np.tile([1.0, 0.2, 0.0], (30, 1))
    table[17, 2] = value
    return table


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(
    ("losses", "lambdas", "alpha", "message"),
    [
        (spoiled(1.5), [0, 1, 2], 0.3, r"losses\[17.*above bound"),
        (spoiled(np.nan), [0, 1, 2], 0.3, r"losses\[17.*NaN"),
        (spoiled(0), [2, 1, 0], 0.3, "ascending"),
        (spoiled(0), [0, 1, 1], 0.3, "repeated"),
        (spoiled(0), [0, 1], 0.3, "shape"),
        (np.zeros((0, 3)), [0, 1, 2], 0.3, "no examples"),
        (spoiled(0), [0, 1, 2], 0, "alpha"),
        (spoiled(0), [0, 1, 2], 10, "pass 0.1"),
    ],
)
def test_every_rule_refuses_bad_input(name, losses, lambdas, alpha, message):
    with pytest.raises(ValueError, match=message):
        RULES[name](losses, lambdas, alpha)


@pytest.mark.parametrize("name", sorted(RULES.keys() - {"ltt"}))
def test_a_rising_row_is_named(name):
    with pytest.raises(ValueError, match=r"losses\[17.*rises.*calibrate_ltt.*monotonize"):
        RULES[name](spoiled(0.35), [0, 1, 2], 0.3)


@pytest.mark.parametrize("name", RULES)
def test_negative_losses_suit_all_but_the_high_probability_rules(name):
    if name in ("rcps", "ltt"):
        with pytest.raises(ValueError, match="negative"):
            RULES[name](spoiled(-1), [0, 1, 2], 0.3)
    else:
        assert RULES[name](spoiled(-1), [0, 1, 2], 0.3).lambda_hat == 1


@pytest.mark.parametrize("name", RULES)
def test_every_result_survives_its_file(name, tmp_path):
    result = RULES[name](spoiled(0), [-math.inf, 1, math.inf], 0.3)
    result.save(tmp_path / "c.json")
    assert crc.Calibration.load(tmp_path / "c.json") == result
    assert "Infinity" not in (tmp_path / "c.json").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, -1], "negative"), ([0, 0], "all zero"), ([1, 3], "max_weight"), ([1], "shape")],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        crc.calibrate_weighted(np.zeros((2, 1)), [0], alpha=0.5, weights=weights, max_weight=2)


def test_u_risk_checks_the_row_count():
    with pytest.raises(ValueError, match=r"C\(5, 2\) = 10"):
        crc.calibrate_u_risk(np.zeros((9, 1)), [0], alpha=0.5, n=5, k=2)


def test_a_bad_batch_leaves_the_stream_as_it_was(device):
    stream = crc.Calibrator([0, 1])
    stream.update(torch.zeros(9, 2, device=device))
    with pytest.raises(ValueError, match=r"losses\[9\]"):
        stream.update(torch.tensor([[0.0, 1.0]]))
    assert stream.compute(alpha=0.1).n == 9
    stream.reset()
    with pytest.raises(ValueError, match="no examples"):
        stream.compute(alpha=0.1)


def test_ranking_table_matches_a_loop_over_pairs():
    scores, targets, lambdas = torch.randn(8).tolist(), [0, 1, 1, 2, 3, 3, 4, 5], [0, 0.5, math.inf]
    expected = [
        [float((s - t) * (y - z) < 0 and abs(s - t) > lam) for lam in lambdas]
        for (s, y), (t, z) in itertools.combinations(zip(scores, targets, strict=True), 2)
    ]
    assert crc.losses.pairwise_ranking_table(scores, targets, lambdas).tolist() == expected


@pytest.mark.parametrize("name", RULES)
def test_scaling_the_loss_its_bound_and_alpha_alike_changes_nothing(name):
    table = (np.random.default_rng(0).random((190, 1)) > np.linspace(0, 1, 401)) * 0.75
    results = [
        RULES[name](table * scale, np.linspace(0, 1, 401), 0.25 * scale, scale)
        for scale in (1, 8, 0.125)
    ]
    assert 0 < results[0].lambda_hat < 1
    assert len({result.lambda_hat for result in results}) == 1


@pytest.mark.parametrize("bound", [0.5, 4])
def test_each_test_points_lambda_allows_for_the_bound(bound):
    rng, lambdas, alpha = np.random.default_rng(0), np.linspace(0, 1, 101), 0.2 * bound
    table, weights = (rng.random((60, 1)) > lambdas) * bound, rng.random(60)
    result = crc.calibrate_shifted(table, lambdas, alpha=alpha, weights=weights, bound=bound)
    for w in (0.1, 1, 3, 6):
        meets = (weights @ table + w * bound) / (weights.sum() + w) <= alpha
        assert result.lambda_at([w]).item() == lambdas[meets.argmax()]


@pytest.mark.parametrize("rule", ["shifted", "weighted"])
def test_the_floor_is_doubted_by_the_effective_n(rule):
    table = np.zeros((2000, 1))
    table[::5] = 1
    heavy = np.where(np.arange(2000) < 200, 1, 1e-3)
    options = {"alpha": 0.26} | ({"max_weight": 1} if rule == "weighted" else {})
    calibrate = getattr(crc, f"calibrate_{rule}")
    assert calibrate(table, [0], weights=np.ones(2000), **options).caution is None
    with pytest.warns(crc.NearFloorWarning, match=r"\(0.028 each\)"):
        calibrate(table, [0], weights=heavy, **options)
