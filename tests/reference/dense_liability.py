"""The reference for categorical and censored traits: the posterior mode by Newton's method.

It shares no code with the product. The fitted values are X b + K a, where K is the variance of all
random effects at the observations, so the log posterior is the records' log-likelihood less
a' K a / 2, and no covariance is inverted. A record's likelihood is the density of its measured
values, times the probability that its liabilities lie within their limits given those values.
That probability is found by quadrature, and is differentiated with respect to the limits.

A fixed class whose scores are all extreme has no mode. The caller must blank those scores.
"""

from dataclasses import dataclass
from itertools import groupby, product

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.special import log_ndtr, logsumexp, ndtri

import dense

_FAR = 1e4  # in SD; stands for an infinite limit
_SIGNS = np.array([-1.0, 1.0])  # of a probability's change with its lower and its upper limit
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(300)


def _log_density(x):
    return -(x**2 + np.log(2 * np.pi)) / 2


def _log_between(low, high):
    low, high = np.where(low + high > 0, (-high, -low), (low, high))
    return log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))


def interval(limits):
    """For rows of (lower, upper): log P, and P's first and second derivatives over P."""
    log_p = _log_between(*limits.T)
    first = _SIGNS * np.exp(_log_density(limits) - log_p[:, None])
    return log_p, first, -(limits * first)[:, :, None] * np.eye(2)


def rectangle(limits, correlation):
    """The same for rows of (lower, upper, lower, upper) of two correlated variables."""
    sides, rho = (limits[:, :2], limits[:, 2:]), correlation[:, None]
    spread = np.sqrt(1 - rho**2)

    def log_edge(x, other):
        """One variable's density at x, times the chance that the other is within its limits."""
        low, high = ((other[:, [k]] - rho * x) / spread for k in range(2))
        return _log_density(x) + _log_between(low, high)

    nearest = np.clip(rho * np.clip(0, sides[1][:, :1], sides[1][:, 1:]), *sides[0].T[:, :, None])
    start, end = (
        np.maximum(sides[0][:, :1], nearest - 10),
        np.minimum(sides[0][:, 1:], nearest + 10),
    )
    x = (start + end + (end - start) * _NODES) / 2
    log_p = logsumexp(log_edge(x, sides[1]), b=_WEIGHTS * (end - start) / 2, axis=1)

    edges = np.hstack([log_edge(*sides), log_edge(*sides[::-1])])
    first = np.tile(_SIGNS, 2) * np.exp(edges - log_p[:, None])
    second = np.zeros((len(limits), 4, 4))
    for i, j in product((0, 1), (2, 3)):
        x, y = limits[:, [i]], limits[:, [j]]
        corner = _log_density(x) + _log_density((y - rho * x) / spread) - np.log(spread)
        second[:, i, j] = second[:, j, i] = (-1) ** (i + j) * np.exp(corner[:, 0] - log_p)
    second[:, range(4), range(4)] = -limits * first - rho * second.sum(axis=2)
    return log_p, first, second


def _blocks(places, values, size):
    """A sparse matrix with each of `values` at the rows and columns of its `places`."""
    rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None, :])
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (size, size))


class Likelihood:
    """Of the records. A point is their fitted values, followed by the free thresholds."""

    def __init__(self, model, linear):
        self.y, count = linear.y, len(linear.y)
        self.free, self.size = {}, count  # where a point holds each trait's thresholds
        for trait, keys in model.get("trait", {}).items():
            if "categories" in keys:
                self.free[trait] = self.size + np.arange(len(keys["categories"]) - 2)
                self.size += len(self.free[trait])
        bounds = [self._bounds(model, *observation) for observation in linear.observations]
        residual = dense.residual_covariances(model, linear.observations)
        self.random = linear.v - residual

        # The limits, in SD from the liabilities' conditional means, are slopes @ point + offsets.
        precision = np.zeros((self.size, self.size))
        slopes, offsets, singles, pairs, correlations = [], [], [], [], []
        for _, rows in groupby(range(count), lambda k: id(linear.observations[k][0])):
            rows = list(rows)
            hidden, seen = [k for k in rows if bounds[k]], [k for k in rows if not bounds[k]]
            precision[np.ix_(seen, seen)] = inverse = np.linalg.inv(residual[np.ix_(seen, seen)])
            regression = residual[np.ix_(hidden, seen)] @ inverse
            given = residual[np.ix_(hidden, hidden)] - regression @ residual[np.ix_(seen, hidden)]
            sd, places = np.sqrt(np.diag(given)), len(offsets) + np.arange(2 * len(hidden))
            for k, on_seen, deviation in zip(hidden, regression, sd, strict=True):
                for value, threshold in bounds[k]:
                    slope = np.zeros(self.size)
                    slope[k], slope[seen], slope[threshold] = -1, on_seen, 1
                    slopes.append(slope / deviation)
                    offsets.append((value - on_seen @ self.y[seen]) / deviation)
            correlation = given / np.outer(sd, sd)
            for linked in _linked(correlation):
                limits = places.reshape(-1, 2)[linked].ravel()
                (singles if len(linked) == 1 else pairs).append(limits)
                correlations += [correlation[tuple(linked)]] if len(linked) == 2 else []
        self.precision = sparse.csr_array(precision)
        self.slopes = sparse.csr_array(np.reshape(slopes, (-1, self.size)))
        self.offsets, self.correlations = np.array(offsets), np.array(correlations)
        self.singles = np.array(singles, int).reshape(-1, 2)
        self.pairs = np.array(pairs, int).reshape(-1, 4)

    def _bounds(self, model, record, trait):
        """Both limits, each as a constant and the thresholds to add; None for a measured value."""
        keys = model.get("trait", {}).get(trait, {})
        if "categories" in keys:
            cuts = [(-np.inf, []), (0, []), *((0, [k]) for k in self.free[trait]), (np.inf, [])]
            return cuts[record[trait]], cuts[record[trait] + 1]
        if "censored" in keys and record[keys["censored"]]:
            return (record[trait], []), (np.inf, [])
        return None

    def at(self, point):
        """The log-likelihood, its gradient, and its curvature: minus its second derivatives."""
        limits = np.clip(self.slopes @ point + self.offsets, -_FAR, _FAR)
        if (limits[::2] >= limits[1::2]).any():
            return -np.inf, None, None
        errors = np.pad(self.y, (0, self.size - len(self.y))) - point
        gradient, curvature = self.precision @ errors, self.precision
        value = -errors @ gradient / 2
        for places, (log_p, first, second) in (
            (self.singles, interval(limits[self.singles])),
            (self.pairs, rectangle(limits[self.pairs], self.correlations)),
        ):
            value += log_p.sum()
            gradient = gradient + self.slopes[places.ravel()].T @ first.ravel()
            of_limits = _blocks(places, first[:, :, None] * first[:, None] - second, len(limits))
            curvature = curvature + self.slopes.T @ of_limits @ self.slopes
        return value, gradient, sparse.csr_array(curvature)


def _linked(correlation):
    """A record's liabilities, in sets that are independent of each other."""
    links = np.abs(correlation) > 1e-14
    if links.sum(axis=1).max(initial=0) > 2:
        raise ValueError("more than two liabilities of a record depend on each other")
    return {tuple(np.flatnonzero(row)): np.flatnonzero(row) for row in links}.values()


def _fixed_basis(x):
    """Orthonormal columns that span x, and the matrix that gives x's coefficients from theirs."""
    length = np.where(x.any(axis=0), np.linalg.norm(x, axis=0), 1.0)
    left, values, right = np.linalg.svd(x / length, full_matrices=False)
    kept = values > 1e-11 * values[0]
    return left[:, kept], right[kept].T / values[kept] / length[:, None]


def _solve(curvature, random, basis, right):
    """Newton's equations for a, the free thresholds and the fixed effects, in that order. The
    last equations say X' a = 0; `right` belongs to the others."""
    count, size, fixed = len(random), curvature.shape[0], basis.shape[1]
    matrix = np.zeros((size + fixed,) * 2, order="F")
    matrix[:size, :count] = curvature[:, :count] @ random
    matrix[range(count), range(count)] += 1
    matrix[:size, count:size] = curvature[:, count:].toarray()
    matrix[:size, size:] = curvature[:, :count] @ basis
    matrix[size:, :count] = basis.T
    right = np.concatenate([right, np.zeros((fixed, *right.shape[1:]))])
    return np.split(lu_solve(lu_factor(matrix, overwrite_a=True), right), [count, size])


@dataclass
class Mode:
    animals: list
    inbreeding: np.ndarray
    outputs: list
    values: np.ndarray  # animals x outputs
    thresholds: dict  # by categorical trait, starting with 0
    observations: list  # (record, trait) for each fitted value
    fitted: np.ndarray  # of all effects
    fitted_fixed: np.ndarray  # of the fixed effects alone, without fixed groups
    log_posterior: float  # up to a constant
    gradient: np.ndarray  # of the records' log-likelihood, by fitted value
    curvature: sparse.csr_array  # of the records: by fitted value, then by free threshold
    linear: dense.Dense  # the same model with linear traits; a score is its category's place
    residual: np.ndarray  # the part of linear.v

    def projection(self, thresholds_free=False, linear=None):
        """As `Dense.projection`, with the curvature as the records' precision. `linear` may be
        another model with the same observations and residual, such as this one without groups."""
        linear, count = linear or self.linear, len(self.fitted)
        curvature = self.curvature if thresholds_free else self.curvature[:count, :count]
        right = curvature[:, :count].toarray()
        return _solve(curvature, linear.v - self.residual, _fixed_basis(linear.x)[0], right)[0]

    def error_covariances(self, thresholds_free=False, linear=None):
        """Animals x outputs x outputs. The errors of fixed groups are not in them."""
        linear, width = linear or self.linear, len(self.outputs)
        with_records = (sparse.csr_array(linear.z) @ linear.genetic.T).T
        projected = with_records @ self.projection(thresholds_free, linear)
        rows = np.arange(len(linear.shown)).reshape(-1, width)
        prior = linear.genetic[rows[:, :, None], linear.shown[rows][:, None, :]]
        return prior - projected[rows] @ with_records[rows].transpose(0, 2, 1)

    def error_variances(self, thresholds_free=False, linear=None):
        """Animals x outputs."""
        return np.einsum("ijj->ij", self.error_covariances(thresholds_free, linear))


def with_places(model, records):
    """Copies of the records in which a score is its category's place, from 0."""
    copies = [dict(record) for record in records]
    for trait, keys in model.get("trait", {}).items():
        for record in copies:
            if "categories" in keys and record[trait] is not None:
                record[trait] = keys["categories"].index(record[trait])
    return copies


def _start(likelihood, linear, basis):
    """Thresholds from the categories' shares, and fixed effects by least squares."""
    point, target = np.zeros(likelihood.size), linear.y.copy()
    for trait, free in likelihood.free.items():
        rows = np.array([name == trait for _, name in linear.observations])
        counts = np.bincount(linear.y[rows].astype(int), minlength=len(free) + 2)
        assert counts.all(), f"a category of {trait} is unused"
        cuts = ndtri(np.cumsum(counts)[:-1] / counts.sum()) * np.sqrt(
            np.diag(linear.v)[rows].mean()
        )
        point[free], target[rows] = cuts[1:] - cuts[0], -cuts[0]
    point[: len(target)] = basis @ (basis.T @ target)
    return point


def posterior_mode(model, pedigree, records, genotypes=None):
    coded = with_places(model, records)
    linear = dense.assemble(model, pedigree, coded, genotypes)
    likelihood, count = Likelihood(model, linear), len(linear.y)
    random, (basis, to_effects) = likelihood.random, _fixed_basis(linear.x)
    point, a = _start(likelihood, linear, basis), np.zeros(count)
    value, gradient, curvature = likelihood.at(point)
    sd = np.pad(np.sqrt(np.diag(linear.v)), (0, likelihood.size - count), constant_values=1)
    for _ in range(60):
        right = gradient - np.pad(a, (0, likelihood.size - count))
        of_a, of_thresholds, of_fixed = _solve(curvature, random, basis, right)
        step = np.concatenate([random @ of_a + basis @ of_fixed, of_thresholds])
        for length in 0.5 ** np.arange(40):
            tried, gradient, curvature = likelihood.at(point + length * step)
            moved = a + length * of_a
            tried -= moved @ random @ moved / 2
            if tried >= value - 1e-11 * abs(value):
                break
        point, a, value = point + length * step, moved, tried
        if np.abs(step / sd).max() < 1e-8:  # the error that is left is about its square
            break
    else:
        raise ArithmeticError("no mode was found: is a fixed class extreme?")

    b = to_effects @ (basis.T @ (point[:count] - random @ a))
    classes = len(b) - linear.fixed_groups.shape[1]
    values = linear.genetic @ (linear.z.T @ a) + linear.fixed_groups @ b[classes:]
    original = {id(copy): record for copy, record in zip(coded, records, strict=True)}
    return Mode(
        linear.animals,
        linear.inbreeding,
        linear.outputs,
        values.reshape(len(linear.animals), -1),
        {trait: np.append(0, point[free]) for trait, free in likelihood.free.items()},
        [(original[id(copy)], trait) for copy, trait in linear.observations],
        point[:count],
        linear.x[:, :classes] @ b[:classes],
        value,
        gradient[:count],
        curvature,
        linear,
        linear.v - random,
    )
