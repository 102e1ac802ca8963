"""Effects whose levels an animal's records meet again and again: random curves, a permanent effect
in a column of its own, and the dams and grandsires that records name.

Such a level's error is common to all those records, so it is absorbed from their sum, not from
each record. A *cell* is the records of one animal that have the same level of each such effect.
With W for a cell's information, and S for the covariance of an effect on it, absorption leaves

    inv(I + W S) W

This is step 2 of the approximate method in docs/reliability.md.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints, Singles
from canonblup.solvers.kernels.threads import Threads
from canonblup.solvers.kernels.triangles import packed
from canonblup.solvers.pedigree.relationship import Pedigree

_ELEMENTS = 1 << 19  # of the matrices that a thread works on at a time


class Recurring(NamedTuple):
    slots: tuple[int, ...]
    loading: Floats  # from its coordinates to a cell's functions x traits, in residual SD
    named: bool  # its levels are animals, and its coordinates their inherited ones


class Cells(NamedTuple):
    keys: Ints  # (cells, 1 + effects): the animal's row, then a row of each effect or -1
    sums: Singles  # (cells, columns), as `records.OWN` describes an animal's


def merged(cells: Cells) -> Cells:
    """Adds up the cells that have the same keys."""
    order = np.lexsort(cells.keys.T[::-1])
    keys = cells.keys[order]
    starts = _starts(*keys.T)
    return Cells(keys[starts], np.add.reduceat(cells.sums[order], starts))


def absorb_all(
    cells: Cells,
    effects: Sequence[Recurring],
    own_variance: Floats,
    pedigree: Pedigree,
    on_named: Singles,
    threads: Threads,
) -> Cells:
    """Leaves a cell for each animal. `own_variance` is that of the animal's effects on a cell.
    `on_named` (rows, n, n) gains what the records say of the relatives that they name."""
    for k, effect in enumerate(effects):
        cells = merged(cells)
        blur = own_variance + sum(later.loading @ later.loading.T for later in effects[k + 1 :])
        _absorb_effect(cells, effect, blur, pedigree, on_named, threads)
        cells = Cells(np.delete(cells.keys, 1, axis=1), cells.sums)
    return merged(cells)


def _absorb_effect(
    cells: Cells,
    effect: Recurring,
    blur: Floats,
    pedigree: Pedigree,
    on_named: Singles,
    threads: Threads,
) -> None:
    """That of the keys' second column, some whole levels at a time."""
    animal, level = cells.keys[:, 0], cells.keys[:, 1]
    order = np.argsort(level, kind="stable")[np.count_nonzero(level < 0) :]
    starts = _starts(level[order])
    cuts = starts[_starts(starts * blur.size // _ELEMENTS)]

    def absorb(bounds: tuple[int, int]) -> None:
        at = order[slice(*bounds)]
        own = animal[at]
        parents = [np.where(of[own] < 0, -1 - own, of[own]) for of in (pedigree.sire, pedigree.dam)]
        cells.sums[at], totals = _absorb_levels(
            cells.sums[at], level[at], own, parents, effect.loading, blur
        )
        if effect.named:
            on_named[np.unique(level[at])] += totals

    list(threads.pool.map(absorb, pairwise([*cuts, len(order)])))


def _absorb_levels(
    sums: Singles, level: Ints, animal: Ints, parents: list[Ints], loading: Floats, blur: Floats
) -> tuple[Floats, Floats]:
    """For cells in the order of their levels: their new sums, and each level's information.

    A cell's information on its level is I = L' W~ L, where W~ is W with the `blur` of the other
    effects absorbed. The cells of one animal in one level meet the same error, which is what the
    other cells leave of it. If they hold k times this cell's information, it absorbs

        S = k L inv(identity + the sum of I over the other cells) L'

    The same S, for all offspring of one parent, tells what the cell still says of that parent.
    """
    wide, lower = len(loading), np.tril_indices(len(loading))
    records = np.empty((len(sums), wide, wide))
    records[:, lower[0], lower[1]] = records[:, lower[1], lower[0]] = sums[:, : packed(wide)]
    blurred = _absorbed(records, blur)
    on_level = loading.T @ blurred @ loading
    first = _starts(level)
    totals = np.add.reduceat(on_level, first)
    whole = np.repeat(totals, np.diff([*first, len(level)]), axis=0) + np.eye(loading.shape[1])

    def met_by(kin: Ints) -> Floats:
        shared = _sums_within(on_level, level, kin)
        times = _ratio(np.trace(shared, 0, 1, 2), np.trace(on_level, 0, 1, 2), 1.0)
        covariance: Floats = loading @ np.linalg.solve(whole - shared, loading.T[None])
        return times[:, None, None] * covariance

    error, before = met_by(animal), _diagonals(records)
    left = _absorbed(records, error)
    after, overlaps = np.maximum(_diagonals(left), 0.0), []
    of_animal = _diagonals(_absorbed(blurred, error))
    for role, parent in enumerate(parents):
        kept = 1.0 - _ratio(sums[:, packed(wide) + role * wide :][:, :wide], before, 0.0)
        if len(first) < len(level):
            of_sibs = _diagonals(_absorbed(blurred, met_by(parent)))
            kept *= np.clip(_ratio(of_sibs, of_animal, 1.0), 0.0, 1.0)
        overlaps.append((1.0 - kept) * after)
    per_contemporary = _ratio(sums[:, -2], before.sum(axis=1), 0.0) * after.sum(axis=1)
    columns = left[:, lower[0], lower[1]], *overlaps, per_contemporary, sums[:, -1]
    return np.column_stack(columns), totals


def _absorbed(information: Floats, covariance: Floats) -> Floats:
    identity = np.eye(information.shape[1])
    return np.linalg.solve(identity + information @ covariance, information).astype(float)


def _diagonals(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=1, axis2=2)


def _ratio(above: Floats | Singles, below: Floats, otherwise: float) -> Floats:
    ratio: Floats = np.divide(
        above, below, out=np.full(below.shape, otherwise), where=below > 1e-12
    )
    return ratio


def _starts(*columns: Ints) -> Ints:
    """Of the runs of equal rows."""
    new = np.arange(len(columns[0])) == 0
    for column in columns:
        new[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(new)


def _sums_within(values: Floats, level: Ints, kin: Ints) -> Floats:
    """For each cell, the sum over the cells that have its level and its `kin`."""
    order = np.lexsort([kin, level])
    starts, sums = _starts(level[order], kin[order]), np.empty_like(values)
    sums[order] = np.repeat(
        np.add.reduceat(values[order], starts), np.diff([*starts, len(order)]), axis=0
    )
    return sums
