"""Imputes the markers that a chip lacks, by ridge regression on their typed neighbours.

For 25 neighbouring typed markers and 40 more on each side, X holds their centred calls in n
reference animals, and Y those of the untyped markers between the 25. An animal with the calls x
gets x' inv(X'X + l I) X'Y, rounded. No pedigree is used. Markers are numbered along the genome,
and calls are markers x samples, a byte each.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canonblup.solvers.genomic.products import MISSING
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints, Singles, kernel
from canonblup.solvers.kernels.threads import Sharing

Bytes = NDArray[np.uint8]

_CENTRE, _FLANK = 25, 40
WIDTH = _CENTRE + 2 * _FLANK
_PENALTY, _LEAST_PENALTY = 0.002, 4.0  # l is the first times n, plus the second
_HELD, _MOST_HELD = 0.2, 300  # of the reference animals, on which the accuracy is measured
_AMPLE = 200  # reference animals, with which a regression is about half as good as it can be
_SAMPLES = 2048  # at a time, to stay in the cache
_UNPACKED = (np.arange(256)[:, None] >> [0, 2, 4, 6] & 3).astype(np.uint8).view(np.uint32)[:, 0]


class Donor(NamedTuple):
    """The reference animals of one chip, oldest first."""

    markers: Ints  # rising
    calls: Bytes  # with four samples in a byte


@dataclass(frozen=True)
class Ridge:
    """The regressions of one chromosome's `targets`, from one donor."""

    predictors: Ints
    predictor_means: Singles
    targets: Ints
    target_means: Singles
    firsts: Ints  # by target: the first of its predictors
    weights: Singles  # targets x their predictors

    def within(self, markers: range) -> "Ridge | None":
        """For those of its targets."""
        at = slice(*np.searchsorted(self.targets, [markers.start, markers.stop]))
        if not len(firsts := self.firsts[at]):
            return None
        used = slice(firsts[0], firsts[-1] + self.weights.shape[1])
        return Ridge(
            self.predictors[used],
            self.predictor_means[used],
            self.targets[at],
            self.target_means[at],
            firsts - firsts[0],
            self.weights[at],
        )

    def fill(self, calls: Bytes, markers: Ints) -> None:
        """Replaces the targets' missing calls. The rows are these rising `markers`."""
        given, wanted = (np.searchsorted(markers, of) for of in (self.predictors, self.targets))
        for start in range(0, calls.shape[1], _SAMPLES):
            x = _centred(calls[given, start : start + _SAMPLES], self.predictor_means)
            for at, first in _windows(self.firsts):
                found = self.weights[at] @ x[first : first + self.weights.shape[1]]
                _round_into(found, self.target_means[at], wanted[at], start, calls)


class Accuracy(NamedTuple):
    """Of the imputed calls of reference animals that the regressions had not seen."""

    correlation: float  # with the true calls, both less their marker's mean
    concordance: float  # the share that is right


def fit(
    typed: Flags, chromosome: Ints, donors: Sequence[Donor], tasks: Sharing
) -> tuple[list[Ridge], Accuracy | None]:
    """For a chip with the `typed` markers. `chromosome` is -1 for a marker without a place."""
    plans = _plan(typed, chromosome, donors)

    def given(donor: Donor, predictors: Ints, targets: Ints) -> tuple[Ints, Ints, Bytes, Bytes]:
        x, y = (donor.calls[np.searchsorted(donor.markers, of)] for of in (predictors, targets))
        return predictors, targets, x, y

    found = list(tasks.map("fit-imputation", _fit, (given(*plan) for plan in plans)))
    if not found:
        return [], None
    xy, xx, yy, right, calls = np.sum([sums for _, sums in found], axis=0)
    accuracy = Accuracy(float(xy / max(np.sqrt(xx * yy), 1e-9)), float(right / max(calls, 1)))
    return [ridge for ridge, _ in found], accuracy


def _plan(
    typed: Flags, chromosome: Ints, donors: Sequence[Donor]
) -> list[tuple[Donor, Ints, Ints]]:
    """Each lacking marker comes from the donor that has it and suits the chip best. Returns the
    predictors and the targets of each donor and chromosome."""

    def merit(donor: Donor) -> float:
        animals = 4 * donor.calls.shape[1]
        return float(typed[donor.markers].sum() * animals / (animals + _AMPLE))

    lacking, plans = ~typed & (chromosome >= 0), []
    for donor in sorted(donors, key=merit, reverse=True):
        for markers in np.split(
            donor.markers, np.flatnonzero(np.diff(chromosome[donor.markers])) + 1
        ):
            predictors, targets = markers[typed[markers]], markers[lacking[markers]]
            if len(predictors) and len(targets):
                plans.append((donor, predictors, targets))
                lacking[targets] = False
    return plans


def _fit(given: tuple[Ints, Ints, Bytes, Bytes]) -> tuple[Ridge, Floats]:
    """Also returns the sums of `_compared`. The youngest animals are held out for those, since the
    imputed ones are mostly younger still."""
    predictors, targets, typed, wanted = given
    calls = unpack(typed)
    x, width = _centred(calls, means := _means(calls)), min(WIDTH, len(predictors))
    firsts = np.searchsorted(predictors, targets) // _CENTRE * _CENTRE - _FLANK
    ridge = Ridge(
        predictors,
        means,
        targets,
        np.empty(len(targets), np.float32),
        np.clip(firsts, 0, len(predictors) - width),
        np.empty((len(targets), width), np.float32),
    )
    count, sums = x.shape[1], np.zeros(5)
    seen = count - min(round(_HELD * count), _MOST_HELD)
    for at, first in _windows(ridge.firsts):
        calls = unpack(wanted[at])
        ridge.target_means[at] = _means(calls)
        near, y = x[first : first + width], _centred(calls, ridge.target_means[at])
        old, young = near[:, :seen], near[:, seen:]
        squares, products = old @ old.T, old @ y[:, :seen].T
        # Not even the means may know the animals that are held out.
        of_x, of_y = old.mean(axis=1, keepdims=True), y[:, :seen].mean(axis=1, keepdims=True)
        trial = _solved(squares - seen * of_x @ of_x.T, products - seen * of_x @ of_y.T, seen)
        sums += _compared(trial @ (young - of_x) + of_y, ridge.target_means[at], calls[:, seen:])
        squares += young @ young.T
        ridge.weights[at] = _solved(squares, products + young @ y[:, seen:].T, count)
    return ridge, sums


def _solved(squares: Singles, products: Singles, animals: int) -> Singles:
    penalty = (_PENALTY * animals + _LEAST_PENALTY) * np.eye(len(squares))
    return np.linalg.solve(squares + penalty, products).T.astype(np.float32)


def _compared(found: Singles, means: Singles, calls: Bytes) -> Floats:
    """The product and the two squares of the imputed and the true calls, less their means; the
    right calls; and all calls."""
    imputed = np.full(calls.shape, MISSING, np.uint8)
    _round_into(found, means, np.arange(len(calls)), 0, imputed)
    imputed[calls == MISSING] = MISSING
    x, y = _centred(imputed, means), _centred(np.ascontiguousarray(calls), means)
    absent = np.count_nonzero(calls == MISSING)
    right = np.count_nonzero(imputed == calls) - absent
    return np.array([np.vdot(x, y), np.vdot(x, x), np.vdot(y, y), right, calls.size - absent])


def _windows(firsts: Ints) -> list[tuple[slice, int]]:
    """The targets that share their predictors, and the first of those."""
    bounds = [0, *(np.flatnonzero(np.diff(firsts)) + 1), len(firsts)]
    return [(slice(start, stop), int(firsts[start])) for start, stop in pairwise(bounds)]


def unpack(packed: Bytes) -> Bytes:
    calls: Bytes = _UNPACKED.take(packed).view(np.uint8)
    return calls


def _means(calls: Bytes) -> Singles:
    _average(calls, means := np.empty(len(calls), np.float32))
    return means


def _centred(calls: Bytes, means: Singles) -> Singles:
    _centre(calls, means, centred := np.empty(calls.shape, np.float32))
    return centred


@kernel
def _average(calls: Bytes, means: Singles) -> None:
    """Of each row's calls that are not missing, or 0."""
    for j in range(len(calls)):
        row, total, absent = calls[j], 0, 0
        for i in range(len(row)):
            total += row[i]
            absent += row[i] == MISSING
        means[j] = (total - MISSING * absent) / max(len(row) - absent, 1)


@kernel
def _centre(calls: Bytes, means: Singles, out: Singles) -> None:
    """Each call less its row's mean, and 0 for a missing one."""
    for j in range(len(calls)):
        row, target, mean = calls[j], out[j], means[j]
        for i in range(len(row)):
            target[i] = np.float32(0.0) if row[i] == MISSING else np.float32(row[i]) - mean


@kernel
def _round_into(found: Singles, means: Singles, rows: Ints, start: int, calls: Bytes) -> None:
    """The missing calls of the `rows`, from the sample `start` on, become the nearest to the mean
    plus what was `found`."""
    for j in range(len(found)):
        source, target = found[j], calls[rows[j], start:]
        one, two = np.float32(0.5) - means[j], np.float32(1.5) - means[j]
        for i in range(len(source)):
            call = np.uint8(np.uint8(source[i] > one) + np.uint8(source[i] > two))
            target[i] = call if target[i] == MISSING else target[i]
