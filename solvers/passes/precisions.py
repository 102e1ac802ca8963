"""A record's precision W before its weight: the inverse covariance of the traits that it has.

Each kind of record has W in a table. But with many traits, most patterns of gaps are rare, and
their tables would outweigh the records. Such a record takes the precision P of a complete one, and
has its gaps n imputed in each pass:

    W = P - P[:, n] inv(P[n, n]) P[n, :]

A categorical or censored trait l is a gap in part. Within its limits it keeps a covariance V, which
differs from record to record, and the precision becomes W - W[:, l] V W[l, :] (Louis 1982).
"""

from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels import wide
from canonblup.solvers.kernels.compiled import (
    Flags,
    Floats,
    Ints,
    Width,
    highest_bit,
    inline,
    pointer,
    routine,
    size,
    square,
    vector,
)
from canonblup.solvers.kernels.matrices import add_combination
from canonblup.solvers.kernels.narrow import NARROW
from canonblup.solvers.kernels.rows import add_row, clear_row, row_dot, row_of, set_row
from canonblup.solvers.kernels.vectors import realigned
from canonblup.solvers.model.effects import Model
from canonblup.solvers.passes.chunk import Chunk

_RARE = 4  # records of a kind in a chunk, for each trait


class Precisions(NamedTuple):
    """The tables are rows x traits x traits. With few linear traits, each kind has a row."""

    row: Ints  # by kind
    gaps: Ints  # by kind, as bits: those that its row does not allow for
    observed: Floats  # W, in units of the residual SD
    canonical: Floats  # W on the canonical scale, which is I - J2 of the EM step
    identity: Flags  # by row: whether that is I
    mixed: Floats  # for the first rows, which are complete: with canonical columns only
    limited: Ints  # the traits l
    limited_columns: Floats  # each of them on the canonical scale, with a length of one residual SD
    hidden: Floats  # by kind: V, in units of the residual SD; empty without such traits


def precisions_of(chunk: Chunk, model: Model) -> Precisions:
    kinds, residual, t = chunk.kinds, model.residual, model.design.traits
    rare = np.zeros(len(kinds.pattern), np.bool_)
    if t > NARROW and not model.design.scaled:
        rare = (np.bincount(chunk.records.kind) < _RARE * t) & (kinds.fraction == 0)
    classes, first, among = np.unique(kinds.residual_class[rare], True, True)
    row, every = len(classes) + np.cumsum(~rare) - 1, (1 << t) - 1
    row[rare] = among
    examples = np.append(np.flatnonzero(rare)[first], np.flatnonzero(~rare))
    tabled = kinds.at(examples)
    tabled.pattern[: len(classes)] = every
    observed = residual.precisions(*tabled) * np.outer(residual.deviations, residual.deviations)
    back = residual.back / residual.deviations[:, None]
    canonical = realigned(congruence(back.T, observed))
    identity = np.abs(canonical - np.eye(t)).max(axis=(1, 2)) < 1e-13
    gaps, mixed = rare * (every - kinds.pattern), realigned(observed[: len(classes)] @ back)
    limited = np.array([limit.trait for limit in model.design.limits], np.int64)
    columns = np.ascontiguousarray((residual.transform * residual.deviations).T[limited])
    tables = observed, canonical, identity, mixed
    return Precisions(row, gaps, *tables, limited, columns, np.empty((0, 0, 0)))


def congruence(transform: Floats, matrices: Floats) -> Floats:
    """T M T' for each symmetric M, as two large products instead of many tiny ones."""
    count, (rows, inner) = len(matrices), transform.shape
    half = (matrices.reshape(count * inner, inner) @ transform.T).reshape(count, inner, rows)
    whole = half.transpose(0, 2, 1).reshape(count * rows, inner) @ transform.T
    return whole.reshape(count, rows, rows)


@inline
def weigh(width: Width, precisions: Precisions, kind: int, x: Floats, out: Floats) -> None:
    """out = W x, on the canonical scale. It may overwrite x."""
    _weigh(width, precisions, kind, x, out)
    if len(precisions.hidden):
        columns, hidden = precisions.limited_columns, precisions.hidden
        for a in range(len(columns)):
            along = row_dot(width, row_of(columns, a), out)
            for b in range(len(columns)):
                add_row(width, -hidden[kind, a, b] * along, row_of(columns, b), x)
        _weigh(width, precisions, kind, x, out)


@inline
def _row(width: Width, precisions: Precisions, kind: int) -> int:
    return precisions.row[kind] if size(width) > NARROW or len(precisions.hidden) else kind


@inline
def _weigh(width: Width, precisions: Precisions, kind: int, x: Floats, out: Floats) -> None:
    _, gaps, observed, canonical, identity, mixed, _, _, _ = precisions
    t, row = size(width), _row(width, precisions, kind)
    if t > NARROW and identity[row]:
        set_row(width, 1.0, x, out)
    else:
        clear_row(width, out)
        add_combination(width, width, x, pointer(canonical, row * t * t), out)
    if t > NARROW and gaps[kind]:
        tables = pointer(observed, row * t * t), pointer(mixed, row * t * t)
        _impute(width, gaps[kind], *tables, x, out)


@inline
def expand(width: Width, precisions: Precisions, kind: int, weight: float, out: Floats) -> None:
    """out = weight W, in units of the residual SD. It is exactly 0 for a missing trait."""
    t = size(width)
    table = pointer(precisions.observed, _row(width, precisions, kind) * t * t)
    for a in range(t * t):
        out[a] = weight * table[a]
    if t > NARROW and precisions.gaps[kind]:
        _leave_out(t, precisions.gaps[kind], out)
    if len(precisions.hidden):
        _hide(width, precisions.limited, precisions.hidden, kind, weight, out)


@routine
def _hide(
    width: Width, limited: Ints, hidden: Floats, kind: int, weight: float, matrix: Floats
) -> None:
    t, rows, half = size(width), square(width), vector(width)
    for k, j in enumerate(limited):
        set_row(width, 1.0, pointer(matrix, j * t), pointer(rows, k * t))
    for k in range(len(limited)):
        clear_row(width, half)
        for n in range(len(limited)):
            add_row(width, hidden[kind, k, n] / weight, pointer(rows, n * t), half)
        for a in range(t):
            add_row(width, -rows[k * t + a], half, pointer(matrix, a * t))


@routine
def _leave_out(t: int, gaps: int, matrix: Floats) -> None:
    row = vector(t)
    for j in range(t):
        if gaps >> j & 1:
            for b in range(t):
                row[b] = matrix[j * t + b]
            wide.clear_column(t, 0, t, j, 1.0 / row[j], row, matrix)
            for a in range(t):
                matrix[a * t + j] = matrix[j * t + a] = 0.0


@routine
def _impute(
    width: Width, gaps: int, observed: Floats, mixed: Floats, x: Floats, out: Floats
) -> None:
    """out -= F' inv(P[n, n]) F x, where F is the rows n of `mixed`. P[n, n] is factored as L D L'
    row by row, with `lower` for L and `row` for a row of L D."""
    missing, right, pivots, row = vector(width), vector(width), vector(width), vector(width)
    lower, t, count = square(width), size(width), 0
    while gaps:
        j = highest_bit(gaps)
        gaps ^= 1 << j
        total = row_dot(width, pointer(mixed, j * t), x)
        pivot, missing[count] = observed[j * t + j], j
        for k in range(count):
            element = observed[j * t + int(missing[k])]
            for c in range(k):
                element -= row[c] * lower[k * t + c]
            row[k], lower[count * t + k] = element, element * pivots[k]
            pivot -= element * element * pivots[k]
            total -= element * right[k]
        pivots[count] = 1.0 / pivot
        right[count] = total / pivot
        count += 1
    for k in range(count - 1, -1, -1):
        solved, j = right[k], int(missing[k])
        for c in range(k):
            right[c] -= lower[k * t + c] * solved
        add_row(width, -solved, pointer(mixed, j * t), out)
