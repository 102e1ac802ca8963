"""Finds the records that would give some animals the proofs that they have.

Let V be the relationships of the animals with proofs a. Records y with the weights W and a mean
give these proofs back if

    y = a + inv(W) K a        K = inv(V) - inv(V) 1 inv(1' inv(V) 1) 1' inv(V)

K a is the gradient of the prior x' inv(A) x / 2, where x is a less a mean for the animals with
proofs, and the mean and all other animals take their best values.
"""

import numpy as np

from canonblup.solvers.iteration.conjugate import conjugate_gradients
from canonblup.solvers.kernels.compiled import Flags, Floats
from canonblup.solvers.pedigree import relationship
from canonblup.solvers.pedigree.relationship import Pedigree

_RELATIVE = 1e-20  # of the squared residual
_FREE = 1e-9  # of a shift's precision, below which fixed groups take it up


def deregressed(pedigree: Pedigree, proofs: Floats, odds: Floats) -> Floats:
    """Rows x traits, each trait by itself. The `odds` are W times the genetic variance, and NaN for
    an animal that has no record."""
    return proofs + prior_gradient(pedigree, np.where(np.isnan(odds), np.nan, proofs)) / odds


def prior_gradient(pedigree: Pedigree, proofs: Floats, precision: Floats | None = None) -> Floats:
    """K a, for `proofs` of rows x traits with NaN for none. The traits are taken one by one with a
    variance of 1, or together if their `precision` matrix is given."""
    has, traits = np.isfinite(proofs), proofs.shape[1]
    problem = _Completion(pedigree, ~has, precision)
    gradient = problem.gradient_with(np.where(has, proofs, 0.0))
    if precision is None:
        shift = problem.gradient_with(has.astype(float))
        total = shift.sum(axis=0)
        mean = gradient.sum(axis=0) / np.where(total > _FREE, total, np.inf)
        gradient -= shift * mean
        return gradient
    shifts = np.array([problem.gradient_with(has * unit) for unit in np.eye(traits)])
    values, vectors = np.linalg.eigh(shifts.sum(axis=1))
    inverse = vectors / np.where(values > _FREE, values, np.inf) @ vectors.T
    gradient -= np.tensordot(inverse @ gradient.sum(axis=0), shifts, 1)
    return gradient


class _Completion:
    """The prior's equations for the `free` values, with all others held: a `conjugate.Problem`."""

    def __init__(self, pedigree: Pedigree, free: Flags, precision: Floats | None) -> None:
        self._pedigree, self._free, self._precision = pedigree, free, precision
        diagonal = pedigree.precision.copy()
        for parent in (pedigree.sire, pedigree.dam):
            known = parent >= 0
            diagonal += np.bincount(parent[known], pedigree.precision[known] / 4, len(diagonal))
        self._scale = 1 / np.where(diagonal > 0, diagonal, 1.0)[:, None]
        self._covariance = None if precision is None else np.linalg.inv(precision)

    def gradient_with(self, held: Floats) -> Floats:
        """At the held values, once the free ones are at their best."""
        self._x, self._direction = held.copy(), np.zeros_like(held)
        self._gradient = self._times(held) * self._free
        enough = _RELATIVE * float(np.sum(np.square(self._times(held)) * self._scale))
        count = held.shape[1] if self._precision is None else 1
        for _ in conjugate_gradients(self, count, absolute=enough):
            pass
        return self._times(self._x) * ~self._free

    def _times(self, x: Floats) -> Floats:
        out, width = np.empty_like(x), x.shape[1]
        relationship.multiply(self._pedigree, width, width, np.ascontiguousarray(x), out)
        return out if self._precision is None else out @ self._precision

    def _dots(self, a: Floats, b: Floats) -> Floats:
        by_trait: Floats = np.einsum("ij,ij->j", a, b)
        return by_trait if self._precision is None else by_trait.sum(keepdims=True)

    def precondition(self, active: Flags) -> Floats:
        self._work = self._gradient * self._scale
        if self._covariance is not None:
            self._work = self._work @ self._covariance * self._free
        return self._dots(self._gradient, self._work)

    def multiply(self, active: Flags, beta: Floats) -> Floats:
        self._direction = self._work + beta * self._direction
        self._work = self._times(self._direction) * self._free
        return self._dots(self._direction, self._work)

    def advance(self, active: Flags, alpha: Floats) -> None:
        self._x -= alpha * self._direction
        self._gradient -= alpha * self._work
