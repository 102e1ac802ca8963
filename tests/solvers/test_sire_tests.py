"""The statistics of a validation on bulls, against plain least squares."""

import numpy as np
import pytest
from scipy import stats

from canonblup.solvers.sire_tests import Daughters, regression, trend_of_variance, trend_within_bull


def least_squares(columns, y, weights):
    root = np.sqrt(weights)
    return np.linalg.lstsq(np.column_stack(columns) * root[:, None], y * root)[0][0]


def assert_jackknife(found, slope_of, families):
    without = np.array([slope_of(families != family) for family in np.unique(families)])
    count = len(without)
    error = np.sqrt((count - 1) / count * np.sum((without - without.mean()) ** 2))
    slope = slope_of(families >= 0)
    limits = stats.t.interval(0.95, count - 1, slope, error)
    assert list(vars(found).values()) == pytest.approx([slope, error, *limits])


def test_the_regression_is_weighted_and_leaves_out_one_family_at_a_time():
    random = np.random.default_rng(0)
    x, noise = random.normal(3, 1, (2, 40))
    y, weights, family = x + noise, random.uniform(0.2, 1, 40), 7 * random.integers(8, size=40)
    found = regression(x, y, weights, family)
    assert_jackknife(
        found.slope, lambda at: least_squares([x[at], x[at] ** 0], y[at], weights[at]), family
    )
    covariance = np.cov(x, y, aweights=weights)
    assert found.r_squared == pytest.approx(covariance[0, 1] ** 2 / np.diag(covariance).prod())

    few = regression(x, y, weights, family % 4).slope
    assert few.estimate == pytest.approx(found.slope.estimate)
    assert np.isnan([few.lower, regression(1e-5 * x, y, weights, family).slope.estimate]).all()


def test_the_trend_within_bull_has_a_level_for_each():
    random = np.random.default_rng(1)
    bull = 3 * random.integers(9, size=200)
    year = 2000 + bull + random.integers(4, size=200) * (bull > 0)
    y, weights = bull + random.normal(size=200), random.uniform(0.2, 1, 200)

    def trend(*pieces):
        return trend_within_bull(
            [Daughters.of(bull[at], year[at], y[at], weights[at]) for at in pieces]
        )

    found = trend(slice(80), slice(0), slice(80, None))
    assert trend(slice(0)).basis == trend(slice(1)).basis == 0
    bull, year, y, weights = (of[bull > 0] for of in (bull, year, y, weights))

    def slope_of(at):
        return least_squares([year[at], *(bull[at] == b for b in {*bull[at]})], y[at], weights[at])

    assert_jackknife(found.slope, slope_of, bull)
    assert (found.basis, found.years.tolist(), found.sizes.sum()) == (8, [1, 2, 3, 4], len(y))


@pytest.mark.parametrize("growth", [0.0, 0.05])
def test_intervals_of_the_trend_of_variance_hold_the_truth(growth):
    random, year = np.random.default_rng(2), np.repeat(np.arange(2000, 2011), 200)
    reliability = random.uniform(0, 0.5, len(year)) * np.linspace(1, 0.3, len(year))
    reliability[year == 2010] = 1e-7
    held = []
    for _ in range(400):
        found = reliability * np.exp(growth * (year - 2000)) * random.chisquare(1, len(year))
        trend = trend_of_variance(year, found, reliability * random.chisquare(2, len(year)) / 2)
        held.append(trend.slope.lower < growth < trend.slope.upper)
    assert trend.years.tolist() == list(range(2000, 2010))
    assert 0.93 < np.mean(held) < 0.99
