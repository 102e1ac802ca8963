"""Splits each breeding value into its parts, and sums what offspring say of their sires.

An animal's own row of the equations has its coordinates x on one side. With w and r for the
information and the right-hand side of its records, and m for the inverse Mendelian fractions:

    M x = m (sire + dam) / 2  +  r  +  the sum over offspring k of m_k (2 x_k - mate) / 4
    M   = m + w + the sum of m_k / 4

inv(M) times each term is a part (VanRaden & Wiggans 1991). Genotypes add what those leave.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints, kernel
from canonblup.solvers.kernels.stacks import solve_each
from canonblup.solvers.kernels.triangles import packed
from canonblup.solvers.pedigree.relationship import Descent, Pedigree
from canonblup.solvers.proofs.roles import Proofs

PARTS = ("parents", "own", "progeny", "genomic")
FIGURES = (*PARTS, "deviation", "variance", "records")  # the variance is that of the deviation
DEVIATION, VARIANCE, RECORDS = range(len(PARTS), len(FIGURES))

_AT_ONCE = 1 << 19  # numbers in a stack of matrices
_RIDGE = 1e-11  # on a unit diagonal
_UNSEEN = 1e-3  # of a figure's variance may come from the ridge


class Equation(NamedTuple):
    """For each of some animals, on the labels."""

    information: Floats
    right: Floats

    @classmethod
    def unpacked(cls, rows: Floats, labels: int) -> "Equation":
        return cls(_square(rows[:, : packed(labels)], labels), rows[:, packed(labels) :])

    @classmethod
    def of_records(cls, sums: Floats, values: Floats) -> "Equation":
        """From the information and the gradient at these `values`."""
        information, gradient = cls.unpacked(sums, values.shape[1])
        return cls(information, _times(information, values) - gradient)

    def estimates(self, outputs: Floats) -> tuple[Floats, Floats]:
        """Animals x outputs: the sums of inv(information) right, and their variances. Both are NaN
        where the data leave an output open, as two test days do a quadratic's mean."""
        diagonal = np.einsum("iaa->ia", self.information)
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        scaled = self.information * scale[:, :, None] * scale[:, None, :]
        np.einsum("iaa->ia", scaled)[:] += _RIDGE
        wanted = scale[:, :, None] * outputs.T
        solved = solve_each(scaled, wanted)
        variance = np.einsum("iao,iao->io", wanted, solved)
        known = _RIDGE * np.einsum("iao,iao->io", solved, solved) < _UNSEEN * variance
        estimate = np.einsum("ia,iao->io", self.right * scale, solved)
        return np.where(known, estimate, np.nan), np.where(known, variance, np.nan)


def slabs(rows: range, proofs: Proofs) -> Iterator[slice]:
    step = _AT_ONCE // (proofs.labels * max(proofs.labels, len(proofs.outputs))) + 1
    return (slice(start, min(start + step, rows.stop)) for start in rows[::step])


def animals_of(pedigree: Pedigree) -> range:
    """An owner's rows that are neither groups nor borrowed."""
    return range(pedigree.borrowed + pedigree.groups, len(pedigree))


def progeny_sums(pedigree: Pedigree, x: Floats) -> Floats:
    """By row: the sum of m_k (2 x_k - mate) / 4 over these offspring, and last that of m_k / 4.
    The last row of `x` stands for an unknown parent."""
    sums = np.zeros((len(pedigree), x.shape[1] + 1))
    _add_progeny(pedigree.descent, animals_of(pedigree).start, x, sums)
    return sums


def split(
    proofs: Proofs, pedigree: Pedigree, x: Floats, sums: Floats, progeny: Floats, genomic: bool
) -> Floats:
    """Rows x FIGURES x outputs, for the rows that it does not borrow. Those of groups are 0."""
    loading, columns, first = proofs.loading, proofs.columns, pedigree.borrowed
    to_outputs = proofs.outputs @ loading
    figures = np.zeros((len(pedigree) - first, len(FIGURES), len(to_outputs)))
    for at in slabs(animals_of(pedigree), proofs):
        values, prior = x[at] @ loading.T, pedigree.precision[at]
        own = whole = Equation.of_records(sums[at, columns.own], values)
        if proofs.has_external:
            external = Equation.of_records(sums[at, columns.external], values)
            whole = Equation(own.information + external.information, own.right + external.right)
        matrix = _congruence(loading, whole.information)
        np.einsum("iaa->ia", matrix)[:] += (prior + progeny[at, -1])[:, None]
        mean = (x[pedigree.sire[at]] + x[pedigree.dam[at]]) / 2
        terms = prior[:, None] * mean, whole.right @ loading, progeny[at, :-1]
        parts = np.zeros((len(values), len(PARTS), x.shape[1]))
        parts[:, :3] = solve_each(matrix, np.stack(terms, axis=2)).transpose(0, 2, 1)
        # Without genotypes, what is left is within the tolerance. It joins a part that has data.
        has_records = whole.information.any(axis=(1, 2))
        last = 3 if genomic else np.where(progeny[at, -1] > 0, 2, has_records)
        parts[np.arange(len(parts)), last] += x[at] - parts.sum(axis=1)

        out = figures[at.start - first : at.stop - first]
        out[:, : len(PARTS)] = _rows_times(parts, to_outputs.T)
        out[:, RECORDS] = sums[at, columns.counts][:, proofs.trait_of_output]
        deviations = np.where(out[:, RECORDS] > 0, own.estimates(proofs.outputs), np.nan)
        out[:, DEVIATION], out[:, VARIANCE] = deviations
    return figures


def daughter_sums(
    proofs: Proofs, pedigree: Pedigree, x: Floats, sums: Floats, sires: int
) -> Floats:
    """For the first rows, which hold all `sires`: the packed equation of the daughter yield
    deviation, and then the offspring with records, by genetic trait.

    Offspring k adds B = w inv(I + G w / m) / 4, and B (2 deviation - mate).
    """
    loading, columns, p = proofs.loading, proofs.columns, proofs.labels
    out = np.zeros((sires, proofs.equation + len(proofs.traits)))
    for at in slabs(animals_of(pedigree), proofs):
        counted = sums[at, columns.counts] > 0
        used = (pedigree.sire[at] >= 0) & counted.any(axis=1)
        rows = at.start + np.flatnonzero(used)
        sire, dam = pedigree.sire[rows], pedigree.dam[rows]
        information, right = Equation.of_records(sums[rows, columns.own], x[rows] @ loading.T)
        # A selfed offspring has all its genes from the one parent.
        selfed = (sire == dam)[:, None]
        right = np.where(selfed, 4 * right, 2 * right - _times(information, x[dam] @ loading.T))
        mendelian = _rows_times(information, loading @ loading.T)
        mendelian /= pedigree.precision[rows, None, None]
        np.einsum("iaa->ia", mendelian)[:] += 1.0
        solved = solve_each(mendelian, np.concatenate([information, right[:, :, None]], 2))
        weight = solved[:, *np.tril_indices(p)] * np.where(selfed, 1.0, 0.25)
        _add_to(sire, np.hstack([weight, solved[:, :, p] / 4, counted[used]]), out)
    return out


def own_reliabilities(proofs: Proofs, sums: Floats) -> Floats:
    """Rows x outputs, from an animal's records of that one trait alone. Contemporary groups take
    their share of a sire's records in a sire model. Otherwise they take it of the reliability,
    since a cow's further records meet much the same herdmates."""
    found, whole = np.zeros((len(sums), len(proofs.outputs))), sums[:, proofs.columns.weights]
    kept = sums[:, proofs.columns.left] / np.where(whole > 0, whole, 1.0)
    for k, (trait, columns) in enumerate(zip(proofs.traits, proofs.columns.alone, strict=True)):
        weights = proofs.outputs[np.ix_(trait.outputs, trait.labels)]
        genetic = proofs.loading[trait.labels] @ proofs.loading[trait.labels].T
        links, covariance = weights @ genetic, genetic + trait.lasting
        variances = np.sum(links * weights, axis=1)
        for at in slabs(range(len(sums)), proofs):
            information = _square(sums[at, columns], len(genetic))
            if proofs.sire_model:
                information *= kept[at, k, None, None]
            matrix = np.eye(len(genetic)) + _rows_times(information, covariance)
            left = information / matrix if len(genetic) == 1 else solve_each(matrix, information)
            explained = np.einsum("iao,oa->io", _rows_times(left, links.T), links)
            found[at, trait.outputs] = explained / np.where(variances > 0, variances, 1.0)
    return found if proofs.sire_model else found * kept[:, proofs.trait_of_output]


def daughter_information(pedigree: Pedigree, reliabilities: Floats, sires: int) -> Floats:
    """For the first rows: the sum over offspring of R / (4 - R (1 + the dam's R)), after Fikse &
    Banos (2001). It is the odds of the reliability that they alone give their sire."""
    out, rows = np.zeros((sires, reliabilities.shape[1])), np.array(animals_of(pedigree), int)
    rows = rows[pedigree.sire[rows] >= 0]
    own, dam = reliabilities[rows], pedigree.dam[rows, None]
    of_dam = np.where(dam < 0, 0.0, reliabilities[dam[:, 0]])
    selfed = dam == pedigree.sire[rows, None]
    odds = np.where(selfed, own / (1.5 - own), own / (4 - own * (1 + of_dam)))
    _add_to(pedigree.sire[rows], odds, out)
    return out


def _square(triangles: Floats, count: int) -> Floats:
    place = np.zeros((count, count), np.intp)
    place[np.tril_indices(count)] = np.arange(packed(count))
    return triangles.take(np.maximum(place, place.T), axis=1)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    product: Floats = np.einsum("iab,ib->ia", matrices, vectors)
    return product


def _rows_times(stack: Floats, matrix: Floats) -> Floats:
    """As one large product instead of many tiny ones."""
    rows = stack.reshape(len(stack) * stack.shape[1], len(matrix))
    return (rows @ matrix).reshape(*stack.shape[:2], matrix.shape[1])


def _congruence(loading: Floats, matrices: Floats) -> Floats:
    return _rows_times(_rows_times(matrices, loading).transpose(0, 2, 1), loading)


@kernel
def _add_progeny(descent: Descent, first: int, x: Floats, sums: Floats) -> None:
    sire, dam, precision = descent
    for k in range(first, len(sire)):
        for parent, mate in ((sire[k], dam[k]), (dam[k], sire[k])):
            if parent < 0:
                continue
            selfed = parent == mate  # its mate then belongs to the other side of the equation
            for a in range(x.shape[1]):
                sums[parent, a] += precision[k] / 4 * (2 * x[k, a] - (not selfed) * x[mate, a])
            sums[parent, x.shape[1]] += precision[k] / 4 * (1 + selfed)


@kernel
def _add_to(at: Ints, rows: Floats, out: Floats) -> None:
    for i, row in enumerate(at):
        for a in range(rows.shape[1]):
            out[row, a] += rows[i, a]
