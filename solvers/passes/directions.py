"""What one chunk adds to the equations of the coarse solve."""

from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import (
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
from canonblup.solvers.kernels.rows import add_row
from canonblup.solvers.model.effects import Model
from canonblup.solvers.passes.absorption import Absorption, level_root
from canonblup.solvers.passes.chunk import Chunk, Local, Records
from canonblup.solvers.passes.precisions import Precisions, expand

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
    blocks, n = np.zeros((directions.columns, directions.columns, t, t)), directions.columns * t
    shared = chunk.widths.traits, chunk.records, precisions, directions, smooth
    by_kind = np.argsort(kind.astype(np.min_scalar_type(len(precisions.row))), kind="stable")
    _whole(*shared, by_kind, blocks)
    taken, rows, done = np.zeros((n, n)), np.empty((max(_SLAB // n, 16 * t), n)), 0
    while done < len(chunk.absorbed):
        done, filled = _absorbed_rows(*shared, absorption, done, rows)
        taken += rows[:filled].T @ rows[:filled]
    # The kernel fills one of each two mirrored blocks, and half of those on the diagonal.
    whole = blocks.transpose(0, 2, 1, 3).reshape(n, n)
    return whole + whole.T, taken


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
    level: int,
    rows: Floats,
) -> tuple[int, int]:
    """From this `level` on, fills `rows` with U S. S is the sum of W x' over a level's records,
    and U'U its inverse. A coordinate without data has no row. Returns the next level, and the
    number of rows."""
    kind, weight, bounds, t = records.kind, records.weight, records.bounds, size(width)
    place, value = np.empty(directions.columns, np.int64), np.empty(directions.columns)
    own, root, half, filled = square(width), square(width), square(width), 0
    coordinates = np.empty(t, np.int64)
    while level < len(bounds) - 1 and filled + t <= len(rows):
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
        level, filled = level + 1, filled + rank
    return level, filled
