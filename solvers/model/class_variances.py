"""Estimates the variance of each class of records, such as a herd-year, for one trait.

The log variance is a mean plus three random effects: the period, the herd, and the class itself.
So a small class borrows from its herd's other periods, and a small herd from all herds.

How much they borrow depends on how far the classes' mean squares differ by more than chance. Chance
is larger than normal theory says if a cow has many records, or if the tails are heavy. So it is
measured: the animals are dealt into *folds*, and the folds of one class differ by chance alone.
"""

import math
from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints

FOLDS = 4
_LARGE = 30.0  # degrees of freedom, beyond which a class says little more about the spread
_NONE = 1e-6
_MOST_ROUNDS, _SETTLED = 200, 1e-7


class Squares(NamedTuple):
    """By class. A record with the leverage h in the fixed effects has 1 - h degrees of freedom."""

    sums: Floats  # classes x folds: of the squared deviations
    freedom: Floats  # classes x folds
    contrasts: Floats  # the sum of 1 - 2h, if positive: the deviations of a pair cannot differ
    records: Floats


class Spread(NamedTuple):
    """The variances of the log variance's three effects, and the size of chance."""

    period: float
    herd: float
    own: float
    inflation: (
        float  # of a mean square's sampling variance, over that of independent normal records
    )


def log_variances(squares: Squares, herd: Ints, period: Ints) -> Floats:
    """By class. `herd` and `period` number each class's from 0."""
    freedom = squares.freedom.sum(axis=1)
    if not squares.sums.sum() > 0:
        return np.zeros(len(herd))
    pooled = float(squares.sums.sum() / freedom.sum())
    squares = squares._replace(sums=squares.sums / pooled)
    spread = estimate_spread(squares, herd, period)
    found = posterior_mode(squares.sums.sum(axis=1), freedom, herd, period, spread)
    return found + math.log(pooled)


def estimate_spread(squares: Squares, herd: Ints, period: Ints) -> Spread:
    """By moments, for mean squares that average 1. Log-normal variances whose logs have the
    covariance c have the covariance exp(c) - 1. Each estimate loses the standard error that it
    would have if all variances were equal, so that chance alone scales few data sets."""
    freedom = squares.freedom.sum(axis=1)
    weight = 1 / (freedom + _LARGE)
    expected = weight[:, None] * squares.freedom
    excess = weight[:, None] * squares.sums - expected

    # Only a class in which chance shows can tell its own variance from chance.
    telling = weight**2 * squares.contrasts / np.maximum(freedom, _NONE)
    chance = _chance(squares, weight**2)
    beyond = telling @ ((squares.sums.sum(axis=1) - freedom) ** 2 - chance * freedom)
    beyond -= math.sqrt(2) * chance * np.linalg.norm(telling * freedom)
    of_classes = max(beyond / max(telling @ freedom**2, _NONE), 0.0)

    def shared(group: Ints) -> float:
        """Between the different classes of a group."""
        each = np.arange(len(group))
        products, pairs, noise = (
            _pairs(of, group) - _pairs(of, each)
            for of in (excess, expected, chance * weight[:, None] * expected)
        )
        products -= math.sqrt(2 * max(noise, 0.0))
        return math.log1p(max(products / pairs, 0.0)) if pairs > _NONE else 0.0

    of_periods, of_herds = shared(period), shared(herd)
    own = max(math.log1p(of_classes) - of_periods - of_herds, 0.0)
    return Spread(of_periods, of_herds, own, max(chance / (2 * (1 + of_classes)), 1.0))


def _chance(squares: Squares, weight: Floats) -> float:
    """The variance of a sum of squares for each degree of freedom: 2 for normal records."""
    shares = squares.freedom / np.maximum(squares.freedom.sum(axis=1), _NONE)[:, None]
    between = np.sum((squares.sums - shares * squares.sums.sum(axis=1)[:, None]) ** 2, axis=1)
    expected = weight @ (squares.contrasts * (1 - np.sum(shares**2, axis=1)))
    return max(float(weight @ between / expected), 2.0) if expected > _NONE else 2.0


def _pairs(values: Floats, group: Ints) -> float:
    """The sum of products within the groups, between different folds, which share no animal."""
    sums = np.array([np.bincount(group, of_fold) for of_fold in values.T])
    return float(np.sum(sums.sum(axis=0) ** 2) - np.sum(sums**2))


def posterior_mode(
    sums: Floats, freedom: Floats, herd: Ints, period: Ints, spread: Spread
) -> Floats:
    """Each sum of squares is its variance times a chi-squared. Newton's method makes that a linear
    model for working values, whose effects are updated in turn."""
    found, of_herd, of_period = np.zeros((3, len(sums)))
    for _ in range(_MOST_ROUNDS):
        scaled = sums * np.exp(-found)
        curvature = np.maximum(scaled, freedom)  # no less than expected, which bounds the step
        working = found + (scaled - freedom) / np.maximum(curvature, 1e-300)
        information = curvature / (2 * spread.inflation)
        weight = information / (1 + spread.own * information)

        of_period = _shrunk(working - of_herd, weight, period, spread.period)[1]
        mean, of_herd = _shrunk(working - of_period, weight, herd, spread.herd)
        common = mean + of_herd + of_period
        before, found = found, common + spread.own * weight * (working - common)
        if np.abs(found - before).max() < _SETTLED:
            break
    return found


def _shrunk(values: Floats, weight: Floats, group: Ints, variance: float) -> tuple[float, Floats]:
    """A fixed mean, and the BLUP of each value's group."""
    sums, sizes = np.bincount(group, weight * values), np.bincount(group, weight)
    damping = 1 / (1 + variance * sizes)
    mean = float(damping @ sums / (damping @ sizes))
    return mean, (variance * damping * (sums - mean * sizes))[group]
