"""Each guarantee holds, and is not vacuous, where the true risk is known in closed form."""

import math

import numpy as np
import pytest
from scipy.stats import binom, norm

import crc_torch as crc

GRID = np.linspace(0, 1, 1001)
RUNS = 600


def assert_between(values, low, high):
    error = 3 * np.std(values) / math.sqrt(len(values))
    assert low - error <= np.mean(values) <= high + error


def simulate(trial):
    rng = np.random.default_rng(0)
    return np.array([trial(rng) for _ in range(RUNS)])


def misses(scores):
    """For uniform scores the true risk is 1 − λ."""
    return scores[..., None] > GRID


def test_the_mean_risk_lies_between_the_two_theorems():
    def trial(rng):
        scores = rng.random((30, 4))
        predictor = crc.MultilabelPredictor(alpha=0.2, from_logits=False)
        return predictor.calibrate([(scores, np.ones((30, 4)))]).threshold

    bounds = crc.risk_bounds(alpha=0.2, n=30)
    assert bounds[:2] == (0.2 - 2 / 31, 0.2)
    assert_between(simulate(trial), bounds.lower, bounds.upper)


def test_quantile():
    # The loss is max(u − λ, 0), so P(loss > α) = 1 − λ − α.
    def trial(rng):
        losses = np.maximum(rng.random((50, 1)) - GRID, 0)
        return 0.8 - crc.calibrate_quantile(losses, GRID, alpha=0.2, beta=0.9).lambda_hat

    assert_between(simulate(trial), 0.1 - 1 / 51, 0.1)


def test_multiple_risks():
    def trial(rng):
        losses = misses(rng.random((50, 2)) ** [1, 0.5])
        lam = crc.calibrate_multiple(losses, GRID, alphas=[0.1, 0.4]).lambda_hat
        return 1 - lam, 1 - lam**2

    first, second = simulate(trial).T
    assert_between(first, 0.07, 0.1)
    assert_between(second, 0.1, 0.4)


def test_adversarial():
    def trial(rng):
        return (
            1
            - crc.calibrate_adversarial(misses(rng.random((50, 3))), GRID, alpha=0.2).lambda_hat
            ** 3
        )

    assert_between(simulate(trial), 0.2 - 2 / 51, 0.2)


def test_weights_mend_a_shift_that_breaks_the_plain_rule():
    # Test points have density 2x, so their risk is 1 − λ².
    def trial(rng):
        x, test = rng.random(100), rng.random(200) ** 0.5
        bounded = crc.calibrate_weighted(misses(x), GRID, alpha=0.2, weights=x, max_weight=1)
        each = crc.calibrate_shifted(misses(x), GRID, alpha=0.2, weights=x).lambda_at(test).numpy()
        plain = crc.calibrate(misses(x), GRID, alpha=0.2)
        return 1 - bounded.lambda_hat**2, np.mean(test > each), 1 - plain.lambda_hat**2

    bounded, shifted, plain = simulate(trial).T
    assert_between(bounded, 0.16, 0.2)
    assert_between(shifted, 0.16, 0.2)
    assert plain.mean() > 0.3


def test_drift_stays_within_the_total_variation_bounds():
    # Example i is uniform on [−d, 1 − d], at distance d from the test point.
    distances, weights = np.linspace(0.004, 0, 60), 0.98 ** np.arange(60, 0, -1)

    def trial(rng):
        losses = misses(rng.random(60) - distances)
        weighted = crc.calibrate_weighted(losses, GRID, alpha=0.2, weights=weights, max_weight=1)
        return 1 - crc.calibrate(losses, GRID, alpha=0.2).lambda_hat, 1 - weighted.lambda_hat

    plain, weighted = simulate(trial).T
    bounds = crc.drift_bounds(distances, alpha=0.2)
    assert bounds[:2] == pytest.approx((0.2 - 2 / 61 - 0.12, 0.32))
    assert_between(plain, bounds.lower, bounds.upper)
    upper = crc.drift_bounds(distances, alpha=0.2, weights=weights).upper
    assert upper == pytest.approx(0.2 + 2 * weights @ distances / (weights.sum() + 1))
    assert_between(weighted, 0.15, upper)


def test_u_risk_of_pairwise_ranking():
    # Scores are independent of targets, so a pair is wrong with chance P(gap > λ) = 1 − Φ(λ/√2).
    lambdas = np.append(np.linspace(0, 5, 100), np.inf)

    def trial(rng):
        losses = crc.losses.pairwise_ranking_table(rng.normal(size=50), rng.random(50), lambdas)
        return norm.sf(
            crc.calibrate_u_risk(losses, lambdas, alpha=0.2, n=50, k=2).lambda_hat / 2**0.5
        )

    assert_between(simulate(trial), 0.11, 0.2)


def test_the_papers_counterexample_breaks_the_rule_until_the_envelope_mends_it():
    n, columns, p, alpha, lambdas = 10, 60, 0.5, 0.25, np.arange(61)

    def trial(rng):
        losses = np.append(rng.random((n, columns)) < p, np.zeros((n, 1)), axis=1)
        naive = np.argmax((losses.sum(0) + 1) / (n + 1) <= alpha)
        mended = crc.calibrate(losses, lambdas, alpha=alpha, monotonize="losses").lambda_hat
        with pytest.raises(ValueError, match="rises"):
            crc.calibrate(losses, lambdas, alpha=alpha)
        return p * (naive < columns), p * (mended < columns)

    naive, mended = simulate(trial).T
    # A column passes with at most ⌊(n + 1)α⌋ − 1 losses.
    closed_form = p * (1 - binom.sf(math.floor((n + 1) * alpha) - 1, n, p) ** columns)
    assert_between(naive, closed_form, closed_form)
    assert_between(mended, 0, alpha)
    harder = p * (1 - binom.sf(1, n, p) ** 600)
    rng = np.random.default_rng(1)
    broken = [p * ((rng.random((n, 600)) < p).sum(0) <= 1).any() for _ in range(RUNS)]
    assert np.mean(broken) == pytest.approx(harder, abs=0.01)
    assert harder > alpha


def test_the_envelope_of_the_risk_says_that_it_is_asymptotic():
    assert (
        "asymptotic" in crc.calibrate(np.zeros((9, 1)), [0], alpha=0.1, monotonize="risk").guarantee
    )


@pytest.mark.filterwarnings("ignore::crc_torch.InfeasibleWarning")
def test_airfoil_gives_the_published_coverages(data):
    raw, rng = np.loadtxt(data / "airfoil/airfoil.txt"), np.random.default_rng(0)
    x, y, w = raw[:, :5].copy(), raw[:, 5], raw[:, 4] / raw[:, 0]
    x[:, [0, 4]] = np.log(x[:, [0, 4]])
    design, coverages = np.c_[x, np.ones(len(x))], []
    for _ in range(1000):
        fit, held, test = np.split(rng.permutation(len(x)), [376, 752])
        errors = np.abs(y - design @ np.linalg.lstsq(design[fit], y[fit])[0])
        shifted = rng.choice(test, 188, p=w[test] / w[test].sum())
        lambdas = np.append(np.unique(errors[held]), np.inf)
        losses = errors[held, None] > lambdas
        plain = crc.calibrate(losses, lambdas, alpha=0.1).lambda_hat
        ratio = crc.estimate_weights(x[held], x[shifted])
        true = crc.calibrate_shifted(losses, lambdas, alpha=0.1, weights=w[held])
        estimated = crc.calibrate_shifted(losses, lambdas, alpha=0.1, weights=ratio(x[held]))
        cuts = [
            plain,
            true.lambda_at(w[shifted]).numpy(),
            estimated.lambda_at(ratio(x[shifted])).numpy(),
        ]
        coverages.append(
            [np.mean(errors[test] <= plain), *(np.mean(errors[shifted] <= c) for c in cuts)]
        )
    print("airfoil coverages", np.mean(coverages, 0))
    assert np.mean(coverages, 0) == pytest.approx([0.902, 0.822, 0.909, 0.910], abs=0.01)
    assert "approximate" in estimated.guarantee


def test_weights_can_come_from_any_probabilistic_classifier():
    class ByHalves:
        def fit(self, x, y):
            self.chance = [y[(x[:, 0] > 0) == side].mean() for side in (False, True)]

        def predict_proba(self, x):
            p = np.where(x[:, 0] > 0, self.chance[1], self.chance[0])
            return np.c_[1 - p, p]

    ratio = crc.estimate_weights([-1, -1, 1, 1], [-1, -1, *[1] * 6], classifier=ByHalves())
    assert ratio([-1, 1]).tolist() == pytest.approx([0.5, 1.5])
