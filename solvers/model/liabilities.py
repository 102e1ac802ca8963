"""The likelihood of a normal liability that is only known to lie between two limits.

For its mean m, minus the log of that probability P has a `slope` and a `curvature`. A step of
Newton's method is then the solve of a linear model: the record becomes m - slope / curvature, with
the variance 1 / curvature. Two correlated liabilities lie in a box, and their curvature is a
matrix.

Limits are given less the mean, and in units of the SD. One of each pair may be infinite.
"""

from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Floats

_LEAST_CURVATURE = 1e-10
_LOG_ROOT = 0.5 * np.log(2 * np.pi)
_TINY = 1e-7  # a smaller probability would be lost in the differences of Owen's T
_NODES, _NARROWINGS, _DROP = 48, 4, 36.0


class Terms(NamedTuple):
    """Of -log P, for each record and liability.

    A threshold model also needs the derivatives by the limits. A move of both is one of the mean,
    in the other direction. If only the upper one rises, that acts as a fall of the mean by the
    fraction `upper`, and what is left is a quadratic in the interval's width.
    """

    slope: Floats
    curvature: Floats  # records x liabilities x liabilities
    upper: Floats
    width_slope: Floats
    width_curvature: Floats


def one_liability(low: Floats, high: Floats) -> Terms:
    log_p = log_between(low, high)
    at_low, at_high = (np.exp(-0.5 * limit**2 - _LOG_ROOT - log_p) for limit in (low, high))
    return _terms(*(of[:, None] for of in (low, high, at_low, at_high)))


def two_liabilities(low: Floats, high: Floats, correlation: Floats) -> Terms:
    """The limits are records x 2."""
    log_p, root = log_within(low, high, correlation), np.sqrt(1 - correlation**2)
    limits, edges, corners = (
        np.array([low, high]),
        np.zeros((2, *low.shape)),
        np.zeros((2, 2, len(low))),
    )
    for side, k in np.ndindex(2, 2):
        at = np.flatnonzero(np.isfinite(limits[side, :, k]))
        x = limits[side, at, k]
        other = (limits[:, at, 1 - k] - correlation[at] * x) / root[at]
        density = -0.5 * x**2 - _LOG_ROOT - log_p[at]
        edges[side, at, k] = np.exp(density + log_between(*other))
        if k == 0:
            corners[side][:, at] = np.exp(density - 0.5 * other**2 - _LOG_ROOT) / root[at]
    # By the side and the liability: the density at its upper corner, less that at its lower one.
    along = np.stack([corners[:, 1] - corners[:, 0], corners[1] - corners[0]], axis=2)
    bends = correlation[:, None] * along
    terms = _terms(low, high, edges[0], edges[1], -bends[0], bends[1])
    between = terms.slope.prod(axis=1) - (along[1, :, 0] - along[0, :, 0])
    most = 0.999999 * np.sqrt(terms.curvature[:, 0, 0] * terms.curvature[:, 1, 1])
    terms.curvature[:, 0, 1] = terms.curvature[:, 1, 0] = np.clip(between, -most, most)
    return terms


def _terms(
    low: Floats,
    high: Floats,
    at_low: Floats,
    at_high: Floats,
    bend_low: Floats | float = 0.0,
    bend_high: Floats | float = 0.0,
) -> Terms:
    """From the densities at the limits over P, and what a second liability adds to their slopes."""
    of_low = at_low * (at_low - np.where(np.isfinite(low), low, 0.0)) + bend_low
    of_high = at_high * (at_high + np.where(np.isfinite(high), high, 0.0)) + bend_high
    between, slope = -at_low * at_high, at_high - at_low
    curvature = np.maximum(of_low + of_high + 2 * between, _LEAST_CURVATURE)
    has_width = np.isfinite(low) & np.isfinite(high)
    upper = np.where(has_width, (of_high + between) / curvature, np.isfinite(high))
    return Terms(
        slope,
        curvature[:, :, None] * np.eye(low.shape[1]),
        upper,
        has_width * (upper * slope - at_high),
        has_width * np.maximum(of_high - upper**2 * curvature, 0.0),
    )


def log_between(low: Floats, high: Floats) -> Floats:
    """log P. An interval is mirrored into the lower tail, where small numbers keep their digits."""
    from scipy.special import log_ndtr

    low, high = np.minimum(low, -high), np.minimum(high, -low)
    log_p: Floats = log_ndtr(high)
    closed = np.isfinite(low)
    log_p[closed] += np.log(-np.expm1(log_ndtr(low[closed]) - log_p[closed]))
    return log_p


def log_within(low: Floats, high: Floats, correlation: Floats) -> Floats:
    """log P of a box."""
    mirrored = low > -high
    low, high = np.minimum(low, -high), np.minimum(high, -low)
    correlation = np.where(mirrored[:, 0] == mirrored[:, 1], correlation, -correlation)
    p = np.zeros(len(low))
    for first, second, sign in ((high, high, 1), (low, high, -1), (high, low, -1), (low, low, 1)):
        at = np.flatnonzero(np.isfinite(first[:, 0]) & np.isfinite(second[:, 1]))
        p[at] += sign * _below(first[at, 0], second[at, 1], correlation[at])
    log_p: Floats = np.log(np.maximum(p, _TINY))
    if (rare := p < _TINY).any():
        log_p[rare] = _by_quadrature(low[rare], high[rare], correlation[rare])
    return log_p


def _below(h: Floats, k: Floats, correlation: Floats) -> Floats:
    """The bivariate normal distribution function, by Owen's (1956) T."""
    from scipy.special import ndtr, owens_t

    h, k = (np.where(of == 0, 1e-100, of) for of in (h, k))
    root = np.sqrt(1 - correlation**2)
    p: Floats = (ndtr(h) + ndtr(k) - ((h < 0) != (k < 0))) / 2
    p -= owens_t(h, (k - correlation * h) / (h * root))
    p -= owens_t(k, (h - correlation * k) / (k * root))
    return p


def _by_quadrature(low: Floats, high: Floats, correlation: Floats) -> Floats:
    """Along the first liability. The log of the integrand is concave, so the range can be narrowed
    to where it matters."""
    from scipy.special import logsumexp

    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    grid, rows = np.concatenate([[0.0], (nodes + 1) / 2, [1.0]]), np.arange(len(low))
    rho, root = correlation[:, None], np.sqrt(1 - correlation**2)[:, None]
    reach = 10 + 2 * np.abs(high).sum(axis=1)
    start, stop = np.maximum(low[:, 0], -reach), high[:, 0]
    for _ in range(_NARROWINGS + 1):
        length = stop - start
        x = start[:, None] + length[:, None] * grid
        logs = log_between((low[:, 1:] - rho * x) / root, (high[:, 1:] - rho * x) / root)
        logs -= 0.5 * x**2 + _LOG_ROOT
        matters = logs > logs.max(axis=1, keepdims=True) - _DROP
        start = x[rows, np.maximum(matters.argmax(axis=1) - 1, 0)]
        stop = x[rows, -np.maximum(matters[:, ::-1].argmax(axis=1), 1)]
    log_p: Floats = logsumexp(logs[:, 1:-1], axis=1, b=weights / 2) + np.log(length)
    return log_p
