"""The model of the classes' variances, on arrays."""

import numpy as np
import pytest
from scipy.optimize import minimize

from canonblup.solvers.model.class_variances import (
    FOLDS,
    Spread,
    Squares,
    log_variances,
    posterior_mode,
)


def simulated(cows, tests, spread, tails=100):
    """200 herds in 10 years, whose cows are compared on each test day."""
    random, herd, year = np.random.default_rng(0), *np.divmod(np.arange(2000), 10)
    logs = spread * (0.9 * random.normal(size=200)[herd] + 0.4 * random.normal(size=2000))
    y = random.normal(size=(2000, cows, 1)) + random.standard_t(tails, (2000, cows, tests))
    of_cow = np.exp(logs)[:, None] * np.sum((y - y.mean(axis=1, keepdims=True)) ** 2, axis=2)
    in_fold = random.integers(FOLDS, size=(2000, cows, 1)) == np.arange(FOLDS)
    sums, freedom = (of_cow[..., None] * in_fold).sum(1), in_fold.sum(1) * tests * (1 - 1 / cows)
    squares = Squares(sums, freedom, *np.outer([cows - 2, cows], np.full(2000, tests)))
    return logs, log_variances(squares, herd, year)


@pytest.mark.parametrize(
    ("cows", "tests", "tails"), [(25, 1, 100), (25, 1, 3), (3, 1, 100), (2, 10, 100), (8, 10, 100)]
)
def test_chance_is_not_taken_for_a_difference(cows, tests, tails):
    assert simulated(cows, tests, 0.0, tails)[1].std() / 2 < 0.015


@pytest.mark.parametrize(("cows", "tests"), [(25, 1), (5, 1), (8, 10)])
def test_estimates_are_shrunk_by_the_right_amount(cows, tests):
    true, found = simulated(cows, tests, 0.5)
    assert np.polyfit(found, true, 1)[0] == pytest.approx(1, abs=0.12)
    assert np.corrcoef(found, true)[0, 1] > 0.8


def test_the_mode_is_that_of_a_plain_search():
    random, herd, year = np.random.default_rng(1), *np.divmod(np.arange(24), 4)
    freedom, spread = random.integers(0, 30, 24) * 1.0, Spread(0.05, 0.3, 0.1, 1.7)
    sums = freedom * random.lognormal(size=24)
    prior = spread.period * (year[:, None] == year) + spread.herd * (herd[:, None] == herd)
    root = np.linalg.cholesky(prior + spread.own * np.eye(24))

    def loss(x):
        logs = x[0] + root @ x[1:]
        return (freedom @ logs + sums @ np.exp(-logs)) / spread.inflation + x[1:] @ x[1:]

    best = minimize(loss, np.zeros(25), jac="3-point", tol=1e-9).x
    found = posterior_mode(sums, freedom, herd, year, spread)
    np.testing.assert_allclose(found, best[0] + root @ best[1:], atol=1e-5)
