"""The statistics of a validation on bulls: two regressions of their later proofs, the trend of
daughter yield deviations (DYD) within bull, and the trend of the Mendelian variance.

Half-brothers share the error of their sire's value, and daughters that of their own sire's. So the
first three take their intervals from a jackknife that leaves out one family at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.lr import CONFIDENCE, Estimate

FEWEST_FAMILIES = 8
FEWEST_YEARS = 3
UNDEFINED = Estimate.normal(np.nan, np.nan)

_FLAT = 1e-3  # genetic SD: a smaller spread may be the solver's error
_FEWEST_IN_YEAR = 15  # animals, counted as if they all had the same information


class Regression(NamedTuple):
    slope: Estimate
    r_squared: float


def regression(x: Floats, y: Floats, weights: Floats, family: Ints) -> Regression:
    """Of y on x, both in genetic SD, by weighted least squares."""
    x, y = (of - np.average(of, weights=weights) for of in (x, y))
    family = np.unique(family, return_inverse=True)[1]
    sums = np.array([np.bincount(family, weights * of) for of in (1.0, x, y, x * x, x * y)])
    total, _, _, squares, products = every = sums.sum(axis=1)
    if squares <= _FLAT**2 * total:
        return Regression(UNDEFINED, np.nan)
    slope, explained = products / squares, products**2 / squares / (weights @ y**2)
    if sums.shape[1] < FEWEST_FAMILIES:
        return Regression(Estimate.normal(slope, np.nan), explained)
    w, wx, wy, wxx, wxy = every[:, None] - sums
    return Regression(_jackknife(slope, wxy - wx * wy / w, wxx - wx**2 / w), explained)


def _jackknife(estimate: float, products: Floats, squares: Floats) -> Estimate:
    """From the sums of a slope without each family."""
    count = len(squares)
    if count < FEWEST_FAMILIES or squares.min() <= _FLAT**2 * squares.max():
        return Estimate.normal(estimate, np.nan)
    error = float(np.sqrt((count - 1) * np.var(products / squares)))
    reach = error * float(stdtrit(count - 1, (1 + CONFIDENCE) / 2))
    return Estimate(estimate, error, estimate - reach, estimate + reach)


class Trend(NamedTuple):
    slope: Estimate  # for one year
    basis: int  # the number of bulls or animals that it rests on
    years: Ints
    sizes: Ints  # the animals of each year
    means: Floats


_NO_TREND = Trend(UNDEFINED, 0, np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class Daughters(NamedTuple):
    """Sums by bull and birth year."""

    bull: Ints
    year: Ints
    size: Ints
    weight: Floats
    dyd: Floats  # their weighted mean

    @classmethod
    def of(cls, bull: Ints, year: Ints, dyd: Floats, weights: Floats) -> "Daughters":
        keys, at = np.unique(bull.astype(np.int64) << 16 | year, return_inverse=True)
        count, weight, total = (np.bincount(at, of) for of in (None, weights, weights * dyd))
        return cls(keys >> 16, keys & 0xFFFF, count, weight.astype(float), total / weight)


def trend_within_bull(pieces: Sequence[Daughters]) -> Trend:
    """Of DYD on the daughters' birth year, with a level for each bull. Its `years` count from a
    bull's first, and its `means` are of the deviations from his level."""
    if not any(len(piece.bull) for piece in pieces):
        return _NO_TREND
    bull, year, count, weight, dyd = map(np.concatenate, zip(*pieces, strict=True))
    bulls, bull = np.unique(bull, return_inverse=True)
    first = np.full(len(bulls), year.max())
    np.minimum.at(first, bull, year)
    year = year - first[bull]
    if not (used := np.bincount(bull, year)[bull] > 0).any():
        return _NO_TREND
    bull, year, count, weight, dyd = (of[used] for of in (bull, year, count, weight, dyd))
    bull = np.unique(bull, return_inverse=True)[1]
    total = np.bincount(bull, weight)
    x, y = (of - (np.bincount(bull, weight * of) / total)[bull] for of in (year, dyd))
    products, squares = np.bincount(bull, weight * x * y), np.bincount(bull, weight * x * x)
    slope = float(products.sum() / squares.sum())
    estimate = _jackknife(slope, products.sum() - products, squares.sum() - squares)
    years = np.flatnonzero(sizes := np.bincount(year, count).astype(np.int64))
    means = np.bincount(year, weight * y)[years] / np.bincount(year, weight)[years]
    return Trend(estimate, len(total), years + 1, sizes[years], means)


def trend_of_variance(year: Ints, found: Floats, expected: Floats) -> Trend:
    """Each animal has the square of its estimated Mendelian deviation, over the variance of the
    true one: as `found`, and as `expected` from records that are simulated under the model.

    The `means` are the ratios of their sums by year, and the slope is that of their logarithms.
    """
    if not len(year):
        return _NO_TREND
    years, year = np.unique(year.astype(np.int64), return_inverse=True)
    sizes, of_found, of_expected = (np.bincount(year, of) for of in (None, found, expected))
    # Without data of their own, the youngest have deviations of 0 but for the solver's error.
    used = (np.minimum(of_found, of_expected) > 100 * _FLAT**2 * sizes) & (
        of_expected**2 >= _FEWEST_IN_YEAR * np.bincount(year, expected**2)
    )
    ratios = of_found / np.where(used, of_expected, np.inf)
    scatter = np.bincount(year, (found - ratios[year] * expected) ** 2)
    years, sizes, ratios = years[used], sizes[used], ratios[used]
    if len(years) < FEWEST_YEARS:
        return Trend(UNDEFINED, 0, years, sizes, ratios)
    weights = of_found[used] ** 2 / scatter[used]
    x, y = (of - np.average(of, weights=weights) for of in (years, np.log(ratios)))
    slope = float(weights @ (x * y) / (weights @ x**2))
    # Years may differ by more than their animals explain.
    spread = max(float(weights @ (y - slope * x) ** 2) / (len(years) - 2), 1.0)
    estimate = Estimate.normal(slope, float(np.sqrt(spread / (weights @ x**2))))
    return Trend(estimate, int(sizes.sum()), years, sizes, ratios)
