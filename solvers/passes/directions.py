"""What one chunk adds to the equations of the coarse solve."""

from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import (
    Flags,
    Floats,
    Ints,
    Width,
    inline,
    kernel,
    pointer,
    size,
    square,
)
from canonblup.solvers.kernels.matrices import product
from canonblup.solvers.kernels.narrow import NARROW
from canonblup.solvers.kernels.rows import add_row, row_of
from canonblup.solvers.model.effects import Model
from canonblup.solvers.passes.absorption import Absorption, level_root
from canonblup.solvers.passes.chunk import Chunk, Local, Records
from canonblup.solvers.passes.precisions import Precisions, expand

_FEW_KINDS = 4
_SLAB = 1 << 20  # numbers that are multiplied at once


class Directions(NamedTuple):
    """The columns of the coarse solve that a chunk's local rows have entries in."""

    columns: int
    # The first columns come in sets. A row for each: the place of its smooth values in an animal's
    # local row, and the column of the basis that they are multiplied by.
    sets: Ints
    first: Ints  # by column of codes: the coarse column of its first smooth value
    number: Ints  # likewise: how many it has; for the animal, in each set
    single: Ints  # by local row beside the animals': a coarse column of its own, or -1


def coarse_information(
    chunk: Chunk,
    precisions: Precisions,
    absorption: Absorption,
    model: Model,
    directions: Directions,
    smooth: Local,
) -> tuple[Floats, Floats]:
    """X'WX for the coarse columns, and what absorption takes from it. Both have a row for each
    column and trait, in units of the residual SD. `directions` are by slot."""
    t, slots, kind = model.design.traits, list(chunk.slots), chunk.records.kind
    directions = directions._replace(first=directions.first[slots], number=directions.number[slots])
    blocks = np.zeros((2, directions.columns, directions.columns, t, t))
    shared, n = (
        (chunk.widths.traits, chunk.records, precisions, directions, smooth),
        len(blocks[0]) * t,
    )
    by_kind = np.argsort(kind.astype(np.min_scalar_type(len(precisions.row))), kind="stable")
    _whole(*shared, by_kind, blocks[0])
    levels = np.arange(len(chunk.absorbed))
    if t > NARROW:
        levels = levels[~_taken_by_kinds(*shared, absorption, len(levels), blocks[1])]
    # The kernels fill one of each two mirrored blocks, and half of those on the diagonal.
    whole, taken = (of + of.T for of in blocks.transpose(0, 1, 3, 2, 4).reshape(2, n, n))
    rows = np.empty((max(_SLAB // n, 16 * t), n))
    while len(levels):
        done, filled = _absorbed_rows(*shared, absorption, levels, rows)
        taken += rows[:filled].T @ rows[:filled]
        levels = levels[done:]
    return whole, taken


@inline
def _read_row(
    records: Records, directions: Directions, smooth: Local, i: int, place: Ints, value: Floats
) -> int:
    """Lists the coarse columns that record i has entries in, and these. Returns their number."""
    codes, covariates, basis = records.codes, records.covariates, records.basis
    _, sets, first, number, single = directions
    animals, others = smooth
    count, plain = 0, codes.shape[1] - covariates.shape[1]
    for s in range(len(sets)):
        factor = basis[i, sets[s, 1]] if len(basis) else 1.0
        for k in range(number[0]):
            place[count] = s * number[0] + k
            value[count] = factor * animals[codes[i, 0], sets[s, 0] + k]
            count += value[count] != 0.0
    for s in range(1, codes.shape[1]):
        factor = 1.0 if s < plain else covariates[i, s - plain]
        for k in range(number[s]):
            place[count], value[count] = first[s] + k, factor * others[codes[i, s], k]
            count += value[count] != 0.0
        if single[codes[i, s]] >= 0:
            place[count], value[count] = single[codes[i, s]], factor
            count += 1
    return count


@kernel
def _whole(
    width: Width,
    records: Records,
    precisions: Precisions,
    directions: Directions,
    smooth: Local,
    by_kind: Ints,
    whole: Floats,
) -> None:
    """whole += x x' W for each record, with x its entries in the coarse columns and W its
    precision. The records are taken `by_kind`, so that W multiplies only their sums. Those are kept
    for the columns that the kind has `met`."""
    kind, weight, t, columns = records.kind, records.weight, size(width), len(whole)
    place, value, met = np.empty(columns, np.int64), np.empty(columns), np.empty(columns, np.int64)
    place_of, products = np.full(columns, -1, np.int64), np.zeros((columns, columns))
    own, meetings = square(width), 0
    for n, i in enumerate(by_kind):
        count = _read_row(records, directions, smooth, i, place, value)
        for j in range(count):
            if place_of[place[j]] < 0:
                place_of[place[j]], met[meetings] = meetings, place[j]
                meetings += 1
            place[j] = p = np.uint32(place_of[place[j]])
            weighted = value[j] * (weight[i] if len(weight) else 1.0)
            for k in range(j):
                products[p, np.uint32(place[k])] += weighted * value[k]
            products[p, p] += 0.5 * weighted * value[j]
        if n + 1 < len(by_kind) and kind[by_kind[n + 1]] == kind[i]:
            continue
        expand(width, precisions, kind[i], 1.0, own)
        for j in range(meetings):
            for k in range(meetings):
                factor = products[j, k]
                if factor:
                    block, products[j, k] = pointer(whole, (met[j] * columns + met[k]) * t * t), 0.0
                    for a in range(t * t):
                        block[a] += factor * own[a]
            place_of[met[j]] = -1
        meetings = 0


@kernel
def _absorbed_rows(
    width: Width,
    records: Records,
    precisions: Precisions,
    directions: Directions,
    smooth: Local,
    absorption: Absorption,
    levels: Ints,
    rows: Floats,
) -> tuple[int, int]:
    """Fills `rows` with U S for the first `levels`. S is the sum of W x' over a level's records,
    and U'U its inverse. A coordinate without data has no row. Returns the number of levels done,
    and of rows."""
    kind, weight, bounds, t = records.kind, records.weight, records.bounds, size(width)
    place, value = np.empty(directions.columns, np.int64), np.empty(directions.columns)
    own, root, half, filled = square(width), square(width), square(width), 0
    coordinates = np.empty(t, np.int64)
    for done, level in enumerate(levels):
        if filled + t > len(rows):
            return done, filled
        level_root(width, absorption, level, half, root)
        rank, last = 0, -1
        for a in range(t):
            coordinates[rank] = a
            rank += absorption.roots[level, a * (a + 3) // 2] != 0.0
        rows[filled : filled + rank] = 0.0
        for i in range(bounds[level], bounds[level + 1]):
            if t <= NARROW or kind[i] != last:
                last = kind[i]
                expand(width, precisions, last, 1.0, own)
                product(t, t, t, root, own, half)
            count = _read_row(records, directions, smooth, i, place, value)
            for r in range(rank):
                source = pointer(half, coordinates[r] * t)
                for j in range(count):
                    factor = value[j] * (weight[i] if len(weight) else 1.0)
                    into = pointer(rows, (filled + r) * rows.shape[1] + place[j] * t)
                    add_row(width, factor, source, into)
        filled += rank
    return len(levels), filled


@kernel
def _taken_by_kinds(
    width: Width,
    records: Records,
    precisions: Precisions,
    directions: Directions,
    smooth: Local,
    absorption: Absorption,
    levels: int,
    taken: Floats,
) -> Flags:
    """The same product S'U'U S at less cost, for the levels that have few kinds of record. With s
    for the sum of a kind's x, each pair of kinds adds s s' times W U'U W. Marks these levels."""
    kind, weight, bounds, t = records.kind, records.weight, records.bounds, size(width)
    columns, done = directions.columns, np.zeros(levels, np.bool_)
    place, value = np.empty(columns, np.int64), np.empty(columns)
    kinds, sums = np.empty(_FEW_KINDS + 1, np.int64), np.empty((_FEW_KINDS + 1, columns))
    own, root, halves = square(width), square(width), np.empty((_FEW_KINDS, t * t))
    for level in range(levels):
        count, sums[:] = 0, 0.0
        for i in range(bounds[level], bounds[level + 1]):
            k, kinds[count] = 0, kind[i]
            while kinds[k] != kind[i]:
                k += 1
            count = max(count, k + 1)
            if count > _FEW_KINDS:
                break
            for j in range(_read_row(records, directions, smooth, i, place, value)):
                sums[k, place[j]] += value[j] * (weight[i] if len(weight) else 1.0)
        done[level] = count <= _FEW_KINDS
        level_root(width, absorption, level, own, root)
        for k in range(count * done[level]):
            expand(width, precisions, kinds[k], 1.0, own)
            product(t, t, t, root, own, row_of(halves, k))
            for other in range(k + 1):
                product(t, t, t, row_of(halves, k), row_of(halves, other), own)
                _add_blocks(t, sums[k], sums[other], k == other, own, taken)
    return done


@inline
def _add_blocks(t: int, x: Floats, y: Floats, same: bool, matrix: Floats, out: Floats) -> None:
    """out += x y' times the matrix. If x and y are the `same`, it adds a half to be mirrored."""
    for j in range(len(x)):
        for k in range(j + 1 if same else len(y)):
            factor = x[j] * y[k] * (0.5 if same and j == k else 1.0)
            block = pointer(out, (j * len(y) + k) * t * t)
            for a in range(t * t if factor else 0):
                block[a] += factor * matrix[a]
