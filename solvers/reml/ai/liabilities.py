"""REML for categorical and censored traits, by penalised quasi-likelihood.

At the posterior mode, each liability has a working value and a covariance that is added to its
residual's, with which a linear model has the same mode and curvature. That model's REML estimates
give the next mode, until neither moves (Harville & Mee 1984; Breslow & Clayton 1993). The result
is good if each random level has many records, and too low otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.liabilities import one_liability, two_liabilities
from canonblup.solvers.passes.limited import linked_liabilities
from canonblup.solvers.reml.ai.likelihood import Likelihood
from canonblup.solvers.reml.ai.search import Maximum, climb, collapsing
from canonblup.solvers.reml.fit import Iterate
from canonblup.solvers.reml.space import Space
from canonblup.solvers.sparse.terms import Records

_MOST_STEPS = 40  # of Newton's method
_SETTLED, _LONGEST = 1e-4, 3.0  # a step's largest move, in SD; it leaves about the square
_NARROWEST = 0.2  # of its width, which a step leaves a category
_CLIMBS = 2  # steps for each working model


class NoModeError(Exception):
    """The fitted values keep moving, as when a covariate separates the categories."""


class _Working(NamedTuple):
    """The linear model of a step, in which the moves of the free thresholds are fixed effects."""

    records: Records
    covariates: Floats  # records x traits x free thresholds
    slope: Floats  # by those thresholds, of what the categories' widths add to -log L
    curvature: Floats


@dataclass
class Liabilities:
    """Holds the mode that was found last. All is on the scale of the `records`' values."""

    records: Records  # a censored value is its lower limit
    codes: Ints  # records x traits: the category, or 0 if censored; -1 for a value or a gap
    thresholds: dict[int, Floats]  # by categorical trait; the first is never moved
    fitted: Floats  # records x traits

    @property
    def free(self) -> int:
        return sum(len(of) - 1 for of in self.thresholds.values())

    @property
    def nbytes(self) -> int:
        """For two working models, and the work on one."""
        return 8 * self.codes.size * (6 * len(self.codes.T) + 8 * self.free + 24)

    def _limits(self) -> Floats:
        """Lower and upper x records x traits."""
        limits = np.array([self.records.values, np.full(self.codes.shape, np.inf)])
        for j, thresholds in self.thresholds.items():
            ends = np.concatenate([[-np.inf], thresholds, [np.inf]])
            limits[:, :, j] = ends[:-1][self.codes[:, j]], ends[1:][self.codes[:, j]]
        return limits

    def _working(self, residual: Floats) -> _Working:
        records, hidden, limits = self.records, self.codes >= 0, self._limits()
        precision = (
            records.weight[:, None, None] * records.precisions(residual)[0][records.kinds[0]]
        )
        pull = np.einsum("iab,ib->ia", precision, ~hidden * (records.values - self.fitted))
        values, added = records.values.copy(), np.zeros(precision.shape)
        upper, slopes, curvatures = np.zeros((3, *values.shape))
        among = np.where(hidden[:, :, None] & hidden[:, None, :], precision, np.eye(len(hidden.T)))
        for own, flags in linked_liabilities(among, hidden, list(range(len(hidden.T)))):
            cells, squares = np.ix_(at := np.flatnonzero(flags), own), np.ix_(at, own, own)
            covariance = np.linalg.inv(precision[squares])  # given the record's measured traits
            mean = self.fitted[cells] - np.einsum("iab,ib->ia", covariance, pull[cells])
            sd = np.sqrt(np.einsum("iaa->ia", covariance))
            units = sd[:, :, None] * sd[:, None, :]
            low, high = ((side[cells] - mean) / sd for side in limits)
            if len(own) == 1:
                terms = one_liability(low[:, 0], high[:, 0])
            else:
                terms = two_liabilities(low, high, (covariance / units)[:, 0, 1])
            inverse = np.linalg.inv(terms.curvature)
            values[cells] = mean - sd * np.einsum("iab,ib->ia", inverse, terms.slope)
            added[squares] = inverse * units - covariance
            upper[cells], slopes[cells] = terms.upper, terms.width_slope / sd
            curvatures[cells] = terms.width_curvature / sd**2

        covariates, widths = np.zeros((2, *values.shape, self.free))
        first = 0
        for j, thresholds in self.thresholds.items():
            # Threshold k is the upper limit of category k, and the lower one of the next.
            k, free = np.arange(1, len(thresholds)), slice(first, first + len(thresholds) - 1)
            is_upper, is_lower = self.codes[:, [j]] == k, self.codes[:, [j]] == k + 1
            covariates[:, j, free] = -upper[:, [j]] * is_upper - (1 - upper[:, [j]]) * is_lower
            widths[:, j, free], first = 1.0 * is_upper - is_lower, free.stop
        return _Working(
            replace(records, values=values, added=added),
            covariates,
            np.einsum("ij,ijk->k", slopes, widths),
            np.tensordot(curvatures[:, :, None] * widths, widths, ((0, 1), (0, 1))),
        )

    def linearise(self, likelihood: Likelihood, matrices: list[Floats], classes: int) -> None:
        """Finds the mode for these covariances, and gives the likelihood its working records."""
        residual, move = np.array(matrices[-classes:]), np.inf
        for _ in range(_MOST_STEPS):
            working = self._working(residual)
            likelihood.equations.records = working.records
            if move < _SETTLED:
                return
            move = self._step(likelihood, matrices, working)
        raise NoModeError

    def _step(self, likelihood: Likelihood, matrices: list[Floats], working: _Working) -> float:
        """Returns the largest move, before it is shortened."""
        point, covariates = likelihood.at(matrices), working.covariates
        target, moves = working.records.values - point.residuals, np.zeros(self.free)
        if self.free:
            left, weighted = likelihood.unexplained(point, covariates)
            curvature = np.tensordot(weighted, covariates, ((0, 1), (0, 1))) + working.curvature
            pull = np.einsum("ijk,ij->k", weighted, working.records.values) - working.slope
            moves = np.linalg.solve(curvature, pull)
            target -= (covariates - left) @ moves
        kind, seen = self.records.kinds
        step = (target - self.fitted) * seen[kind]
        longest = float(
            max(np.abs(step[self.codes >= 0]).max(initial=0), np.abs(moves).max(initial=0))
        )

        ends = np.cumsum([len(of) - 1 for of in self.thresholds.values()], dtype=np.int64)
        shifts = {
            j: np.append(0.0, of)
            for j, of in zip(self.thresholds, np.split(moves, ends), strict=False)
        }
        lost = [
            (-np.diff(shifts[j]) / np.diff(of)).max(initial=0) for j, of in self.thresholds.items()
        ]
        length = 1 / max(1.0, longest / _LONGEST, max(lost, default=0) / (1 - _NARROWEST))
        self.fitted += length * step
        self.thresholds = {j: of + length * shifts[j] for j, of in self.thresholds.items()}
        return longest


def climb_with_liabilities(
    likelihood: Likelihood,
    liabilities: Liabilities,
    space: Space,
    start: list[Floats],
    most_iterations: int,
    report: Callable[[int, Iterate], None],
) -> Maximum:
    """The working models' likelihoods cannot be compared, so the history has none."""
    matrices, history = start, [Iterate(np.nan, "start")]
    while True:
        report(len(history) - 1, history[-1])
        liabilities.linearise(likelihood, matrices, space.residuals)
        found = climb(likelihood, space, matrices, _CLIMBS, lambda *_: None)
        unmoved, matrices = len(found.history) == 1, found.matrices
        if unmoved or len(history) > most_iterations or collapsing(space, matrices, found.slope):
            return replace(found, history=history, converged=found.converged and unmoved)
        history.append(Iterate(np.nan, "pql"))
