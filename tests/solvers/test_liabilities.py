"""The likelihood of liabilities within limits, against quadrature and its own differences."""

import dense_liability
import numpy as np
import pytest

from canonblup.solvers.model.liabilities import log_within, two_liabilities


@pytest.fixture(scope="module")
def boxes():
    random = np.random.default_rng(0)
    low = random.normal(size=(400, 2)) * random.choice([1, 3], (400, 1))
    high, side = low + random.uniform(0.1, 2, low.shape), random.integers(3, size=low.shape)
    low[:4], high[:4], side[:4] = 0.0, 1.0, [[0, 0], [0, 1], [1, 1], [1, 0]]
    correlation = random.uniform(-0.9, 0.9, 400)
    return np.where(side == 2, -np.inf, low), np.where(side == 1, np.inf, high), correlation


def test_the_probability_keeps_its_digits_in_the_tails(boxes):
    low, high, correlation = boxes
    limits = np.clip(np.stack([low, high], axis=2).reshape(-1, 4), -1e4, 1e4)
    expected = dense_liability.rectangle(limits, correlation)[0]
    assert expected.min() < -100
    np.testing.assert_allclose(log_within(*boxes), expected, rtol=1e-8, atol=1e-8)


def test_derivatives(boxes):
    low, high, correlation = (of[log_within(*boxes) > -12] for of in boxes)
    terms, h = two_liabilities(low, high, correlation), 1e-4
    for k, step in enumerate(h * np.eye(2)):
        above, below = ((low + by, high + by, correlation) for by in (-step, step))
        slope = (log_within(*below) - log_within(*above)) / (2 * h)
        np.testing.assert_allclose(terms.slope[:, k], slope, atol=1e-5)
        curvature = (two_liabilities(*above).slope - two_liabilities(*below).slope) / (2 * h)
        np.testing.assert_allclose(terms.curvature[:, k], curvature, atol=1e-4)
        wider, narrower = (log_within(low, high + by, correlation) for by in (step, -step))
        by_upper = terms.width_slope[:, k] - terms.upper[:, k] * terms.slope[:, k]
        np.testing.assert_allclose(by_upper, (narrower - wider) / (2 * h), atol=1e-4)
