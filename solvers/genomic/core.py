"""The pedigree's part in a single step, from one sparse factor (Fernando, Dekkers & Garrick 2014).

The *core* is the groups, the genotyped animals (2) and their other ancestors (1). With B for the
blocks of inv(A) within it,

    N = A[:, 2] inv(A22) = [-inv(B11) B12; I]        inv(A22) = B22 - B21 inv(B11) B12

Every other animal's row of N is the mean of its parents'. Where the genotyped animals cannot tell
fixed groups apart, B11 is singular, and any generalised inverse serves.
"""

import numpy as np

from canonblup.solvers.genomic.products import Columns
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.model.groups import Groups
from canonblup.solvers.pedigree.genes import bequeath, from_groups, inherit, mark_ancestors
from canonblup.solvers.pedigree.relationship import Pedigree, multiply, sparse_inverse
from canonblup.solvers.sparse.equations import SparseEquations
from canonblup.solvers.sparse.terms import Levels, Records


def members(pedigree: Pedigree, genotyped: Ints) -> Flags:
    flags = np.arange(len(pedigree)) < pedigree.groups
    flags[genotyped] = True
    mark_ancestors(pedigree, flags)
    return flags


class Core:
    def __init__(self, pedigree: Pedigree, genotyped: Ints) -> None:
        """`genotyped` are rows of the pedigree, in the order of the samples."""
        flags = members(pedigree, genotyped)
        self.rows, self.genotyped = np.flatnonzero(flags), genotyped
        self.pedigree, place = pedigree.subset(flags)
        self.typed = place[genotyped]  # within the core, as the others are
        self.others = np.setdiff1d(np.arange(len(self.rows)), self.typed)
        inverse = sparse_inverse(self.pedigree)
        self._own, above = inverse[self.typed][:, self.typed], inverse[self.others]
        self._link = above[:, self.typed]
        free = pedigree.groups * pedigree.fixed_groups
        block = Levels(len(self.others), 1, above[:, self.others], free)
        none = Records(np.empty(0, np.int64), np.empty(0), np.empty((0, 1)))
        self._factor = SparseEquations(none, [block], []) if len(self.others) else None
        self.nbytes: int = 12 * inverse.nnz + (self._factor.nbytes if self._factor else 0)

    def factorise(self) -> "Core":
        """Apart from the analysis, so that its memory can be refused first."""
        if self._factor:
            self._factor.factorise(np.eye(1))
            self._at = self._factor.at(0)[:, 0]
        return self

    @property
    def dropped(self) -> int:
        """The number of fixed groups that the genotyped animals say nothing about."""
        flags = self._factor.dropped if self._factor else None
        return 0 if flags is None else int(flags.sum())

    def solve(self, right: Floats) -> Floats:
        """inv(B11) times `others` x columns."""
        if not self._factor:
            return right
        ordered = np.empty(right.shape)
        ordered[self._at] = right
        return self._factor.solve(ordered)[self._at]

    def extend(self, values: Columns) -> Floats:
        """N times samples x columns, for the core's rows."""
        out = np.empty((len(self.rows), values.shape[1]))
        out[self.typed], out[self.others] = values, -self.solve(self._link @ values)
        return out

    def restrict(self, sums: Floats) -> Floats:
        """N' times the core's rows x columns."""
        restricted: Floats = sums[self.typed] - self._link.T @ self.solve(sums[self.others])
        return restricted

    def inverse(self, values: Floats) -> Floats:
        """inv(A22) times samples x columns."""
        if self.pedigree.fixed_groups:
            # Their directions must get nothing, even when the product is divided by a tiny w. So
            # the rounding error has to arise in the Mendelian terms, which `restrict` takes back.
            rows = self.extend(values)
            multiply(self.pedigree, rows.shape[1], rows.shape[1], rows, out := np.empty_like(rows))
            return self.restrict(out)
        product: Floats = self._own @ values - self._link.T @ self.solve(self._link @ values)
        return product

    def relationships(self, values: Floats, of_groups: Floats) -> Floats:
        """A22 times samples x columns (Colleau 2002), for the covariance `of_groups`."""
        pedigree, groups = self.pedigree, self.pedigree.groups
        rows = np.zeros((len(pedigree), values.shape[1]))
        rows[self.typed] = values
        bequeath(pedigree, rows)
        rows[:groups] = of_groups @ rows[:groups]
        rows[groups:] /= pedigree.precision[groups:, None]
        inherit(pedigree, rows)
        return rows[self.typed]

    def diagonal(self, inbreeding: Floats, groups: Groups) -> Floats:
        """Of A22. `inbreeding` is by row of the whole pedigree, and holds what metafounders add."""
        diagonal = 1 + inbreeding[self.genotyped]
        if groups.relationships is None and not groups.fixed:
            diagonal += from_groups(self.pedigree, groups.covariance(), self.typed, self.typed)
        return diagonal
