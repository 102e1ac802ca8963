"""The default method in plain NumPy, for reading. The product does not call it.

It solves y = group + animal + e for several traits with gaps, by the steps of docs/method.md and
with its symbols. It has no chunks, partitions or kernels, so it suits some thousands of animals.

Animals are numbered from 0, parents before their offspring, and an unknown parent is -1. Arrays by
animal get a spare last row for that parent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Operator = Callable[[Array], Array]  # from animals x traits to the same


class Solution(NamedTuple):
    breeding_values: Array  # animals x traits
    rounds: int


def solve(
    sire: Array, dam: Array, animal: Array, group: Array, y: Array, G: Array, R: Array
) -> Solution:
    """`sire` and `dam` are by animal; `animal`, `group` and `y` by record, with NaN for a gap."""
    pedigree = Pedigree(sire, dam)
    Q, variances = canonical(G, R)
    records = Records(group, y, Q, R)
    # The unknowns x have unit variance: an animal's canonical values are sd * x.
    sd = np.sqrt(variances)

    def by_animal(by_record: Array) -> Array:
        return sums(animal, by_record, len(sire))

    def C(x: Array) -> Array:
        """The equations times x: one pass over the records, and one over the pedigree."""
        of_records: Array = sd * by_animal(records.product(sd * x[animal]))
        return of_records + pedigree.inverse_times(x)

    r = sd * by_animal(records.right_hand_side())
    # Half, since a move that an animal shares with its group meets none of the information.
    information = by_animal(records.precision) * np.outer(sd, sd) / 2
    near, far = sweep(pedigree, information), coarse(pedigree, C, len(sd))
    x, rounds = conjugate_gradients(C, r, lambda residual: near(residual) + far(residual))
    return Solution((sd * x) @ np.linalg.inv(Q).T, rounds)


def canonical(G: Array, R: Array) -> tuple[Array, Array]:
    """Q, with Q R Q' = I and Q G Q' diagonal, and that diagonal."""
    whiten = np.linalg.inv(np.linalg.cholesky(R))
    variances, U = np.linalg.eigh(whiten @ G @ whiten.T)
    return U.T @ whiten, np.maximum(variances, 0)


class Records:
    """On the canonical scale, a record with the fitted values f is completed to z = J1 y + J2 f.
    The pass needs only f - z = (I - J2) f - J1 y."""

    def __init__(self, group: Array, y: Array, Q: Array, R: Array) -> None:
        patterns, pattern = np.unique(~np.isnan(y), axis=0, return_inverse=True)
        J1 = np.zeros((len(patterns), *R.shape))
        for k, observed in enumerate(patterns):
            J1[k][:, observed] = Q @ R[:, observed] @ np.linalg.inv(R[np.ix_(observed, observed)])
        J1 = J1[pattern.ravel()]
        self.precision = J1 @ np.linalg.inv(Q)  # I - J2
        self._weighted = each(J1, np.nan_to_num(y))
        self._group = group
        # A group without any record of some trait has singular equations.
        self._of_groups = np.linalg.pinv(sums(group, self.precision), 1e-10, hermitian=True)

    def right_hand_side(self) -> Array:
        return self._absorb(self._weighted)

    def product(self, fitted: Array) -> Array:
        return self._absorb(each(self.precision, fitted))

    def _absorb(self, weighted: Array) -> Array:
        """Solves each group's equations exactly, and takes its effects out of its records."""
        effects = each(self._of_groups, sums(self._group, weighted))
        left: Array = weighted - each(self.precision, effects[self._group])
        return left


class Pedigree:
    """inv(A) = (I - P)' diag(m) (I - P), where P takes the mean of the parents and m is the
    precision of the Mendelian sampling."""

    def __init__(self, sire: Array, dam: Array) -> None:
        self.sire, self.dam = sire, dam
        depth = np.append(np.zeros(len(sire), int), -1)
        while np.any(depth[:-1] != (deeper := 1 + np.maximum(depth[sire], depth[dam]))):
            depth[:-1] = deeper
        self.depth = depth[:-1]
        self.generations = [np.flatnonzero(self.depth == k) for k in range(depth.max() + 1)]
        own = self._self_relationships()
        self.m = 1 / (1 - (own[sire] + own[dam]) / 4)

    def _self_relationships(self) -> Array:
        """1 + F, by the tabular method."""
        A = np.zeros((len(self.sire) + 1,) * 2)
        for born in self.generations:
            sire, dam = self.sire[born], self.dam[born]
            A[born] = (A[sire] + A[dam]) / 2
            A[:, born] = (A[:, sire] + A[:, dam]) / 2
            A[born, born] = 1 + A[sire, dam] / 2
        return np.diag(A)

    def parent_mean(self, x: Array, among: Array | slice) -> Array:
        mean: Array = (x[self.sire[among]] + x[self.dam[among]]) / 2
        return mean

    def add_to_parents(self, x: Array, among: Array | slice, values: Array) -> None:
        np.add.at(x, self.sire[among], values)
        np.add.at(x, self.dam[among], values)

    def inverse_times(self, x: Array) -> Array:
        """Each animal's weighted deviation from its parents' mean, handed back to them."""
        deviation = self.m[:, None] * (x - self.parent_mean(with_spare(x), slice(None)))
        out = with_spare(deviation)
        self.add_to_parents(out, slice(None), -deviation / 2)
        return out[:-1]


def sweep(pedigree: Pedigree, information: Array) -> Operator:
    """Solves (information + inv(A)) x = r roughly. It eliminates the animals from the youngest
    up, and drops only the link that this would make between the two parents."""
    w, K = with_spare(information), np.empty_like(information)
    m = pedigree.m[:, None, None] * np.eye(information.shape[1])
    for born in reversed(pedigree.generations):
        K[born] = np.linalg.inv(w[born] + m[born])
        pedigree.add_to_parents(w, born, (m[born] - m[born] @ K[born] @ m[born]) / 4)

    def apply(r: Array) -> Array:
        r, x = with_spare(r), with_spare(np.zeros_like(r))
        for born in reversed(pedigree.generations):
            pedigree.add_to_parents(r, born, each(m[born] @ K[born], r[born]) / 2)
        for born in pedigree.generations:
            x[born] = each(K[born], r[born] + each(m[born], pedigree.parent_mean(x, born)))
        return x[:-1]

    return apply


def coarse(pedigree: Pedigree, C: Operator, traits: int) -> Operator:
    """Solves exactly for a shift of all animals and a trend, which the records hardly see."""
    time = pedigree.depth / len(pedigree.generations)
    trends = np.vander(time, min(4, len(pedigree.generations))).T
    directions = np.array([np.outer(trend, unit) for trend in trends for unit in np.eye(traits)])
    inverse = np.linalg.inv([np.tensordot(directions, C(one)) for one in directions])
    return lambda r: np.tensordot(inverse @ np.tensordot(directions, r), directions, 1)


def conjugate_gradients(C: Operator, r: Array, precondition: Operator) -> tuple[Array, int]:
    """Solves C x = r to a relative residual of 1e-8. Returns x and the number of rounds."""
    x, direction, residual = np.zeros_like(r), np.zeros_like(r), r.copy()
    before, rounds = np.inf, 0
    while np.linalg.norm(residual) > 1e-8 * np.linalg.norm(r):
        z = precondition(residual)
        energy = float(np.vdot(residual, z))
        direction = z + energy / before * direction
        product = C(direction)
        alpha = energy / np.vdot(direction, product)
        x += alpha * direction
        residual -= alpha * product
        before, rounds = energy, rounds + 1
    return x, rounds


def each(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its own vector."""
    products: Array = np.einsum("nij,nj->ni", matrices, vectors)
    return products


def sums(level: Array, values: Array, count: int = 0) -> Array:
    out = np.zeros((max(count, level.max() + 1), *values.shape[1:]))
    np.add.at(out, level, values)
    return out


def with_spare(by_animal: Array) -> Array:
    return np.concatenate([by_animal, np.zeros_like(by_animal[:1])])
