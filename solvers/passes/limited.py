"""A chunk's categorical and censored traits, as a step of Newton's method sees them.

Given a record's other traits, a liability has a mean m and a covariance S. Its `liabilities.Terms`
have the slope g and the curvature H there. The step's linear model has

    the working value      m - inv(H) g
    the added covariance   inv(H) - S, beside the residual's
    the hidden covariance  S - S H S, which the liability keeps within its limits

The last gives the record's precision; see `precisions`. Thresholds are fixed effects of that model,
with covariates from `Terms.upper`, and the widths of the categories add a quadratic of their own.
All is in units of the residual SD.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.kernels.numbering import number
from canonblup.solvers.model.covariates import Bound
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.model.effects import Model
from canonblup.solvers.model.liabilities import Terms, one_liability, two_liabilities
from canonblup.solvers.passes.chunk import Chunk, Local

_UNRELATED = 1e-9  # a partial correlation
_KINDS_AT_ONCE = 4096


class ThreeLiabilitiesError(Exception):
    """A record has more than two liabilities that are correlated. The arguments are the traits."""


class Widths(NamedTuple):
    """Of one trait's categories that have two thresholds."""

    trait: int
    lower: Ints  # local rows
    upper: Ints
    slope: Floats  # of minus the log-likelihood, where both solutions are equal
    curvature: Floats
    reading: Floats  # takes a canonical local row to its value for the trait

    def of(self, others: Floats) -> Floats:
        """What the solutions in these local rows add to each."""
        added: Floats = (others[self.upper] - others[self.lower]) @ self.reading
        return added

    def add(self, slopes: Floats, others: Floats) -> None:
        """The transpose."""
        np.add.at(others, self.upper, np.outer(slopes, self.reading))
        np.add.at(others, self.lower, np.outer(-slopes, self.reading))


class Working(NamedTuple):
    """The linear model at some fitted values."""

    values: Floats  # records x traits
    added: Floats  # records x limits x limits, before the record's weight
    hidden: Floats  # likewise
    covariates: Floats  # in place of those of the records
    widths: list[Widths]


@dataclass(frozen=True)
class Limited:
    """What never changes. A *case* is a kind of record, with the same traits known by limits."""

    values: Floats  # records x traits
    codes: Ints  # records x limits, as `Limit.column` has them
    case: Ints
    covariance: Floats  # by case: S, before the weight, and I for a trait without limits
    regression: Floats  # by case: limits x traits, on the other traits' residuals
    blocks: list[tuple[Ints, Ints]]  # one or two limits, and the records that have them so

    @classmethod
    def of(cls, chunk: Chunk, model: Model, columns: Columns, values: Floats) -> "Limited":
        limits, deviations = model.design.limits, model.residual.deviations
        traits, eye = [limit.trait for limit in limits], np.eye(len(limits))
        codes = np.column_stack([columns[limit.column] for limit in limits]).astype(np.int8)
        sets = number((codes >= 0) @ (1 << np.arange(len(limits))), 0)[1]
        case = number(chunk.records.kind.astype(np.int64) << 32 | sets, 0)[1]
        example = np.empty(case.max() + 1, np.int64)
        example[case] = np.arange(len(case))
        kinds, active = chunk.records.kind[example], codes[example] >= 0
        rows = np.concatenate(
            [
                model.residual.precisions(*chunk.kinds.at(some))[:, traits]
                for some in np.array_split(kinds, len(kinds) // _KINDS_AT_ONCE + 1)
            ]
        )
        rows *= np.outer(deviations[traits], deviations) * active[:, :, None]
        precision = np.where(active[:, :, None] & active[:, None, :], rows[:, :, traits], eye)
        rows[:, :, traits] *= ~active[:, None, :]
        covariance = np.linalg.inv(precision)
        blocks = [
            (own, np.flatnonzero(of[case]))
            for own, of in linked_liabilities(precision, active, traits)
        ]
        return cls(values / deviations, codes, case, covariance, -covariance @ rows, blocks)

    def working(self, chunk: Chunk, model: Model, fitted: Floats, solutions: Local) -> Working:
        """`fitted` is records x traits, and the `solutions` give the thresholds."""
        limits, weight = model.design.limits, chunk.records.weight
        traits = np.array([limit.trait for limit in limits])
        bounds = [_Bounds.of(self, k, chunk, model, solutions) for k in range(len(limits))]
        mean = fitted[:, traits]
        if self.regression.any():
            mean += np.einsum("ikj,ij->ik", self.regression[self.case], self.values - fitted)
        values = self.values.copy()
        added, hidden = np.zeros((2, len(mean), len(limits), len(limits)))
        upper, width_slope, width_curvature = np.zeros((3, *mean.shape))
        for own, at in self.blocks:
            covariance = self.covariance[:, own][:, :, own][self.case[at]]
            scale = np.sqrt(np.einsum("iaa->ia", covariance))
            units, cells = scale[:, :, None] * scale[:, None, :], np.ix_(at, own)
            correlation = covariance / units
            scale = scale / np.sqrt(weight[at, None]) if len(weight) else scale
            low, high = (
                (np.column_stack([bounds[k].limits[side, at] for k in own]) - mean[cells]) / scale
                for side in (0, 1)
            )
            terms = _terms(low, high, correlation)
            inverse, square = _inverse(terms.curvature), np.ix_(at, own, own)
            step = np.einsum("iab,ib->ia", inverse, terms.slope)
            values[np.ix_(at, traits[own])] = mean[cells] - scale * step
            added[square] = (inverse - correlation) * units
            hidden[square] = (correlation - _sandwich(correlation, terms.curvature)) * units
            upper[cells], width_slope[cells] = terms.upper, terms.width_slope / scale
            width_curvature[cells] = terms.width_curvature / scale**2

        covariates, widths = chunk.records.covariates.copy(), []
        for k, of in ((k, of) for k, of in enumerate(bounds) if of.columns):
            shares = np.array([upper[:, k] - 1, -upper[:, k]]) * (self.codes[:, k] >= 0)
            covariates[:, of.columns] = shares.T
            values[:, traits[k]] += np.sum(shares * of.moves[:, self.codes[:, k]], axis=0)
            count = of.rows.shape[1] + 1
            slope, curvature = (
                np.bincount(self.codes[:, k] + 1, sums[:, k], count)[1:].astype(float)
                for sums in (width_slope, width_curvature)
            )
            slope -= curvature * (of.moves[1] - of.moves[0])
            widths.append(
                Widths(
                    traits[k], of.rows[0], of.rows[1], slope, curvature, _reading(model, traits[k])
                )
            )
        return Working(values, added, hidden, covariates, widths)


class _Bounds(NamedTuple):
    """Of one limit. The arrays begin with an axis for the lower and the upper side."""

    limits: Floats  # by record
    columns: list[int]  # of the covariates, if the trait has free thresholds
    rows: Ints  # by category: the local row of the threshold, or 0
    moves: Floats  # by category: its solution

    @classmethod
    def of(cls, limited: Limited, k: int, chunk: Chunk, model: Model, local: Local) -> "_Bounds":
        (trait, _, thresholds), codes = model.design.limits[k], limited.codes[:, k]
        count = 1 if thresholds is None else len(thresholds) + 1
        rows, records = np.zeros((2, count), np.int32), chunk.records
        if thresholds is None:
            limits = np.array([limited.values[:, trait], np.full(len(codes), np.inf)])
            return cls(limits, [], rows, np.zeros(rows.shape))
        covariates = (model.design.slots[slot].covariate for slot in chunk.slots)
        own = [s for s, of in enumerate(covariates) if isinstance(of, Bound) and of.trait == trait]
        for side, s in enumerate(own):
            rows[side, codes[codes >= 0]] = records.codes[codes >= 0, s]
        moves = local.others[rows] @ _reading(model, trait)
        ends = np.concatenate([[-np.inf], thresholds / model.residual.deviations[trait], [np.inf]])
        plain = len(chunk.slots) - records.covariates.shape[1]
        limits = (np.array([ends[:-1], ends[1:]]) + moves)[:, codes]
        return cls(limits, [s - plain for s in own], rows, moves)


def _reading(model: Model, trait: int) -> Floats:
    row: Floats = model.residual.back[trait] / model.residual.deviations[trait]
    return row


def linked_liabilities(
    precision: Floats, active: Flags, traits: list[int]
) -> list[tuple[Ints, Flags]]:
    """The liabilities that are taken alone or in pairs, each with the cases in which they are."""
    scale = np.sqrt(np.einsum("iaa->ia", precision))
    linked = np.abs(precision) > _UNRELATED * scale[:, :, None] * scale[:, None, :]
    together = linked.sum(axis=2)
    if (together > 2).any():
        raise ThreeLiabilitiesError(*np.array(traits)[linked[together > 2][0]].tolist())
    blocks = [([k], active[:, k] & (together[:, k] == 1)) for k in range(len(traits))]
    blocks += [([a, b], linked[:, a, b]) for a, b in combinations(range(len(traits)), 2)]
    return [(np.array(own), cases) for own, cases in blocks if cases.any()]


def _terms(low: Floats, high: Floats, correlation: Floats) -> Terms:
    if low.shape[1] == 1:
        return one_liability(low[:, 0], high[:, 0])
    return two_liabilities(low, high, correlation[:, 0, 1])


def _inverse(matrices: Floats) -> Floats:
    """Of symmetric ones with one or two rows."""
    if matrices.shape[1] == 1:
        return 1 / matrices
    determinant = matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] ** 2
    inverse: Floats = matrices[:, ::-1, ::-1] * [[1, -1], [-1, 1]] / determinant[:, None, None]
    return inverse


def _sandwich(outer: Floats, inner: Floats) -> Floats:
    return inner if inner.shape[1] == 1 else outer @ inner @ outer
