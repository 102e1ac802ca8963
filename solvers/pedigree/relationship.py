"""The inverse of the relationship matrix (Henderson 1976; Quaas 1988), applied without forming it.

inv(A) = (I - P)' inv(D) (I - P), where P takes the mean of the parents and D holds the Mendelian
fractions. Their inverses are the precisions m.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import (
    AHEAD,
    Flags,
    Floats,
    Ints,
    Singles,
    Width,
    count_of,
    inline,
    kernel,
    pointer,
    prefetch_row,
    size,
    vector,
)
from canonblup.solvers.kernels.rows import add_row, clear_row, row_dot, row_of, set_row
from canonblup.solvers.pedigree.order import offspring


class Descent(NamedTuple):
    """What kernels need of a pedigree. Each array has an element for every row."""

    sire: Ints
    dam: Ints
    precision: Floats


@dataclass(frozen=True)
class Pedigree:
    """Groups, then animals with parents first. An unknown parent without a group is -1.

    A partition's pedigree begins with the rows that it borrows from the trunk. They are only
    parents there, and have no prior of their own.
    """

    sire: Ints
    dam: Ints
    precision: Floats  # 1 / Mendelian fraction; for a group 1 / its variance, or 0 if fixed
    generations: Ints  # bounds of ranges in which no row is the parent of another
    groups: int = 0
    borrowed: int = 0
    between: Floats | None = None  # metafounders: their precision matrix, less its diagonal

    @classmethod
    def of_parents(cls, sire: Ints, dam: Ints, generations: Ints, groups: int = 0) -> "Pedigree":
        """Who is whose parent, without any precision."""
        return cls(sire, dam, np.broadcast_to(1.0, len(sire)), generations, groups)

    def __len__(self) -> int:
        return len(self.sire)

    @property
    def fixed_groups(self) -> bool:
        return self.groups > 0 and bool(self.precision[0] == 0)

    @property
    def descent(self) -> Descent:
        return Descent(self.sire, self.dam, self.precision)

    @cached_property
    def offspring(self) -> tuple[Ints, Ints]:
        return offspring(self.sire, self.dam)

    def subset(self, kept: Flags) -> tuple["Pedigree", Ints]:
        """The pedigree of some rows, which include all parents, and each old row's new number."""
        rows = np.flatnonzero(kept)
        row = np.full(len(kept) + 1, -1, np.int32)  # the last is for an unknown parent
        row[rows] = np.arange(len(rows), dtype=np.int32)
        sire, dam = row[self.sire[rows]], row[self.dam[rows]]
        generations = np.unique(np.searchsorted(rows, self.generations))
        precision = self.precision[rows]
        return replace(self, sire=sire, dam=dam, precision=precision, generations=generations), row[
            :-1
        ]


def multiply(pedigree: Pedigree, width: Width, inherited: Width, x: Floats, out: Floats) -> float:
    """out = inv(A) x in the first `inherited` columns, and x in the rest. Returns x'out.
    Borrowed rows get what their offspring here add to them."""
    out[: pedigree.borrowed] = 0.0
    total = _multiply(pedigree.descent, pedigree.borrowed, width, inherited, x, out)
    if pedigree.between is not None:
        at = np.s_[: pedigree.groups, : count_of(inherited)]
        out[at] += (linked := pedigree.between @ x[at])
        total += float(np.sum(linked * x[at]))
    return total


def energy(pedigree: Pedigree, directions: Singles | Floats) -> Floats:
    """D' inv(A) D, for rows x directions."""
    out = np.zeros((directions.shape[1],) * 2)
    _energy(pedigree.descent, pedigree.borrowed, directions, np.empty(len(out)), out)
    if pedigree.between is not None:
        out += directions[: pedigree.groups].T @ pedigree.between @ directions[: pedigree.groups]
    return out


def parent_means(pedigree: Pedigree) -> Any:
    """P, as a sparse matrix."""
    from scipy.sparse import csr_array

    parents = np.concatenate([pedigree.sire, pedigree.dam])
    known = np.flatnonzero(parents >= 0)
    places = known % max(len(pedigree), 1), parents[known]
    return csr_array((np.full(len(known), 0.5), places), shape=(len(pedigree),) * 2)


def sparse_inverse(pedigree: Pedigree) -> Any:
    from scipy.sparse import csr_array, diags_array, eye_array

    deviations = eye_array(len(pedigree), format="csr") - parent_means(pedigree)
    between = csr_array(np.zeros((1, 1)) if pedigree.between is None else pedigree.between)
    between.resize(deviations.shape)
    return (deviations.T @ diags_array(pedigree.precision) @ deviations + between).tocsr()


@inline
def parent_mean(
    sire: Ints, dam: Ints, i: int, width: Width, inherited: Width, x: Floats, mean: Floats
) -> None:
    """mean = (x[sire] + x[dam]) / 2 in the inherited columns, with 0 for an unknown parent."""
    prefetch_row(x, dam[min(i + AHEAD, len(dam) - 1)], width)
    prefetch_row(x, sire[min(i + AHEAD, len(dam) - 1)], width)
    clear_row(inherited, mean)
    for parent in (sire[i], dam[i]):
        if parent >= 0:
            add_row(inherited, 0.5, row_of(x, parent), mean)


@inline
def add_to_parents(
    sire: Ints, dam: Ints, i: int, inherited: Width, factor: float, row: Floats, out: Floats
) -> None:
    """out[parent] += factor row in the inherited columns, for both known parents."""
    for parent in (sire[i], dam[i]):
        if parent >= 0:
            add_row(inherited, factor, row, row_of(out, parent))


@kernel
def _multiply(
    descent: Descent, first: int, width: Width, inherited: Width, x: Floats, out: Floats
) -> float:
    """inv(A) x for the rows from `first`, oldest first: each takes m (x - parents' mean), and its
    parents give up half of that. `x` and `out` are rows x width."""
    sire, dam, precision = descent
    mean, deviation, total = vector(inherited), vector(inherited), 0.0
    for i in range(first, len(sire)):
        parent_mean(sire, dam, i, width, inherited, x, mean)
        set_row(inherited, 1.0, row_of(x, i), deviation)
        add_row(inherited, -1.0, mean, deviation)
        set_row(inherited, precision[i], deviation, row_of(out, i))
        total += precision[i] * row_dot(inherited, deviation, deviation)
        own, lasting = pointer(row_of(x, i), size(inherited)), size(width) - size(inherited)
        set_row(lasting, 1.0, own, pointer(row_of(out, i), size(inherited)))
        total += row_dot(lasting, own, own)
        add_to_parents(sire, dam, i, inherited, -0.5 * precision[i], deviation, out)
    return total


@kernel
def _energy(
    descent: Descent, first: int, smooth: Singles | Floats, deviation: Floats, out: Floats
) -> None:
    """out += m d d' for each row from `first`, with d its deviation from its parents' mean."""
    sire, dam, precision = descent
    for i in range(first, len(sire)):
        for k in range(len(deviation)):
            deviation[k] = smooth[i, k]
            for parent in (sire[i], dam[i]):
                if parent >= 0:
                    deviation[k] -= 0.5 * smooth[parent, k]
        for k in range(len(deviation)):
            if deviation[k] != 0.0:
                for j in range(len(deviation)):
                    out[k, j] += precision[i] * deviation[k] * deviation[j]
