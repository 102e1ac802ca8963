"""Takes the covariances of scores, fitted as linear traits, to the scale of their liabilities.

A score counts the thresholds that its liability exceeds. The liability is taken to be normal over
all records, fixed effects included, and here has the variance 1. Two records whose liabilities have
the covariance r then have scores with a covariance C(r), which is inverted. For a small r this is
the rule of Dempster & Lerner (1950), and of Gianola (1979) for several categories.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from canonblup.solvers.kernels.compiled import Floats, Ints

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_SMALL = 1e-9  # a variance of scores


class Part(NamedTuple):
    """A random effect. Its matrix M adds the sum of weight x L M K' to the covariance of a record's
    traits, for each (weight, L, K) of `terms`."""

    traits: Ints  # of its rows
    terms: Sequence[tuple[float, Floats, Floats]]
    permanent: bool = False

    def in_record(self, matrix: Floats) -> Floats:
        return sum(
            (weight * left @ matrix @ right.T for weight, left, right in self.terms), np.zeros(1)
        )


@dataclass(frozen=True)
class Conversion:
    """`parts` are the genetic effect and then the others. The residual's matrix follows theirs."""

    thresholds: dict[int, Floats]  # by categorical trait: the normal quantiles of its shares
    total: Floats  # the covariance of the traits over all records, with the fixed effects in it
    parts: Sequence[Part]

    def _slope(self, trait: int) -> float:
        """Of a score on its liability."""
        if trait not in self.thresholds:
            return 1.0
        return float(np.exp(-(self.thresholds[trait] ** 2) / 2).sum() / np.sqrt(2 * np.pi))

    def _of_scores(self, angle: float, i: int, j: int) -> float:
        """C(sin(angle)): the integral of the bivariate normal density over its correlation."""
        s, t = self.thresholds[i][:, None, None], self.thresholds[j][:, None]
        at = angle * (1 + _NODES) / 2
        density = np.exp(-(s**2 - 2 * s * t * np.sin(at) + t**2) / (2 * np.cos(at) ** 2))
        return float(np.sum(density * _WEIGHTS) * angle / (4 * np.pi))

    def of_liabilities(self, covariance: float, i: int, j: int) -> float:
        if not {i, j} <= self.thresholds.keys():
            return covariance / (self._slope(i) * self._slope(j))
        end = np.copysign(np.pi / 2, covariance)
        if abs(self._of_scores(end, i, j)) <= abs(covariance):
            return float(np.sin(end))
        return float(
            np.sin(brentq(lambda x: self._of_scores(x, i, j) - covariance, 0, end, xtol=1e-18))
        )

    def _stretch(self, variances: list[float], j: int) -> list[float]:
        """What each part's variance is multiplied by. The genetic one is mostly seen between half
        sibs, and the permanent one together with all of it."""
        found: list[float] = []
        for part, variance in zip(self.parts, np.maximum(variances, _SMALL), strict=True):
            if not found:
                converted = 4 * self.of_liabilities(variance / 4, j, j)
            elif part.permanent:
                converted = (
                    self.of_liabilities(variances[0] + variance, j, j) - found[0] * variances[0]
                )
            else:
                converted = self.of_liabilities(variance, j, j)
            found.append(max(converted, 0.0) / variance)
        return found

    def __call__(self, matrices: list[Floats]) -> list[Floats]:
        """The random effects keep their correlations. The residual is what they leave, and may be
        no covariance matrix."""
        *random, residual = matrices
        before = [part.in_record(m) for part, m in zip(self.parts, random, strict=True)]
        stretch = np.ones((len(residual), len(random)))
        for j in self.thresholds:
            stretch[j] = np.sqrt(self._stretch([of[j, j] for of in before], j))
        random = [
            np.outer(of[part.traits], of[part.traits]) * matrix
            for part, matrix, of in zip(self.parts, random, stretch.T, strict=True)
        ]
        explained = np.sum(
            [part.in_record(m) for part, m in zip(self.parts, random, strict=True)], axis=0
        )
        fixed, converted = self.total - residual - np.sum(before, axis=0), residual.copy()
        for i, j in combinations_with_replacement(range(len(residual)), 2):
            # A covariance of exactly 0 was held there, or is of traits that no record has both of.
            if {i, j} & self.thresholds.keys() and residual[i, j]:
                whole = 1.0 if i == j else self.of_liabilities(self.total[i, j], i, j)
                left = whole - self.of_liabilities(fixed[i, j], i, j) - explained[i, j]
                converted[i, j] = converted[j, i] = left
        return [*random, converted]
