"""Turns external proofs a into records: a + e / w, with the weights w.

The weights are those that give the proofs their reliabilities, so that what relatives say counts
once. e is the prior's gradient K a. Values are in genetic SD, and weights in its inverse square.
"""

from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.groups import ungrouped
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.solvers.proofs.deregression import prior_gradient

_LEAST_WEIGHT = 1e-3
_MOST_RELIABLE = 0.9999
_ROUNDS, _SETTLED = 100, 1e-4  # of a reliability


class Proven(NamedTuple):
    """Rows x traits, with NaN where there is no proof."""

    values: Floats
    reliabilities: Floats


def as_records(
    pedigree: Pedigree, correlations: Floats, received: Proven, sent: Proven | None
) -> tuple[Floats, Floats]:
    """The records and their weights. `sent` are our own proofs, which the `received` ones hold."""
    precision, has = _inverse(correlations), np.isfinite(received.values)
    weights = own_weights(pedigree, correlations, received.reliabilities)
    gradient = prior_gradient(pedigree, received.values, precision)
    if sent:
        ours = own_weights(pedigree, correlations, np.where(has, sent.reliabilities, np.nan))
        change = np.nan_to_num(received.values - sent.values)
        change -= np.sum(ours * change, axis=0) / np.maximum(ours.sum(axis=0), _LEAST_WEIGHT)
        gradient -= prior_gradient(pedigree, np.where(has, sent.values, np.nan), precision)
        gradient += ours * change
        weights = weights - ours
    weights = np.maximum(weights, _LEAST_WEIGHT)
    return received.values + gradient / weights, np.where(has, weights, 0.0)


def own_weights(pedigree: Pedigree, correlations: Floats, reliabilities: Floats) -> Floats:
    """Of records, one for each proof, that give these reliabilities together with the pedigree."""
    has, errors = np.isfinite(reliabilities), _Errors(ungrouped(pedigree), correlations)
    wanted = errors.prior * (1 - np.minimum(np.nan_to_num(reliabilities), _MOST_RELIABLE))
    weights, before = np.zeros_like(wanted), np.inf
    for _ in range(_ROUNDS):
        covariances = errors.update(weights)
        variances = np.einsum("iaa->ia", covariances)
        if np.abs(variances - before).max(initial=0) < _SETTLED:
            break
        # Relatives and correlated traits move at the same time, so each goes a part of the way.
        squares = covariances**2 / variances[:, :, None] / variances[:, None, :]
        shared = np.maximum(np.einsum("iab,ib->ia", squares, has), 1.0)
        step = (1 / wanted - 1 / variances) / (1 + shared)
        weights, before = has * np.maximum(weights + step, _LEAST_WEIGHT), variances
    return np.asarray(weights)


class _Errors:
    """Error covariances by belief propagation, which is exact where the pedigree has no loops. Each
    animal's tie to its parents tells all three a precision, given what else is known of the other
    two."""

    def __init__(self, pedigree: Pedigree, correlations: Floats) -> None:
        self._parents = np.array([pedigree.sire, pedigree.dam])
        self._mendelian = correlations / pedigree.precision[:, None, None]
        self._upwards = np.zeros((2, *self._mendelian.shape))
        variances = 1 / pedigree.precision
        for _ in pedigree.generations:
            inherited = np.append(variances, 0.0)[self._parents].sum(axis=0) / 4
            variances = 1 / pedigree.precision + inherited
        self.prior = variances[:, None] * np.diag(correlations)
        self._downwards = np.linalg.inv(correlations) / variances[:, None, None]

    def update(self, weights: Floats) -> Floats:
        """One round, in which news travels one generation."""
        eye = np.eye(weights.shape[1])
        below = weights[:, :, None] * eye
        known = self._parents >= 0
        np.add.at(below, self._parents[known], self._upwards[known])
        whole = below + self._downwards
        apart = np.zeros_like(self._upwards)  # a quarter of each parent's, without this offspring
        apart[known] = _inverse(whole[self._parents[known]] - self._upwards[known]) / 4
        self._downwards = _inverse(self._mendelian + apart[0] + apart[1])
        self._upwards = below @ _inverse(eye + (self._mendelian + apart[::-1]) @ below) / 4
        return _inverse(below + self._downwards)


def _inverse(matrices: Floats) -> Floats:
    return np.asarray(1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices), float)
