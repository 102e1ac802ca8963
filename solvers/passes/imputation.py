"""The pass itself: EM imputation and right-hand sides, on the canonical scale, for one chunk.

A record with fitted values f is completed to J1 y + J2 f. Fitted minus completed is then
(I - J2)(f - Q y), whatever stands in y's gaps, and I - J2 is the inverse residual covariance of the
observed traits. So imputing gives the exact gradient of the full multi-trait equations, and the
same pass without y gives their product with a vector.
"""

import numpy as np

from canonblup.solvers.kernels import triangles
from canonblup.solvers.kernels.compiled import (
    Floats,
    Width,
    inline,
    kernel,
    pointer,
    size,
    vector,
)
from canonblup.solvers.kernels.matrices import add_combination
from canonblup.solvers.kernels.rows import add_row, clear_row, row_of, set_row
from canonblup.solvers.passes.absorption import Absorption
from canonblup.solvers.passes.chunk import Chunk, Local, Records, Widths
from canonblup.solvers.passes.precisions import Precisions, weigh

_UNEVEN = 1e3  # a ratio of weights


def gradient(
    chunk: Chunk,
    precisions: Precisions,
    absorption: Absorption,
    fitted: Local,
    values: Floats,
    each: Floats | None,
) -> tuple[Local, Floats]:
    """As `Observations.gradient`."""
    out = Local(np.zeros(fitted.animals.shape), np.zeros(fitted.others.shape))
    absorbed = np.empty((len(absorption.roots), fitted.others.shape[1]))
    misfits = np.empty((np.diff(chunk.records.bounds).max(), fitted.others.shape[1]))
    kept = absorbed, misfits[:0] if each is None else each
    _pass(chunk.widths, chunk.records, precisions, absorption, fitted, values, misfits, out, kept)
    return out, absorbed


def fitted_values(widths: Widths, records: Records, solutions: Local) -> Floats:
    """Z s, as records x canonical traits. It lacks the absorbed levels."""
    out = np.zeros((len(records.kind), solutions.others.shape[1]))
    _fitted(widths, records, solutions, out)
    return out


@kernel
def _fitted(widths: Widths, records: Records, solutions: Local, out: Floats) -> None:
    for i in range(len(out)):
        _add_fitted(widths, records, solutions, i, row_of(out, i))


@inline
def _add_fitted(widths: Widths, records: Records, solutions: Local, i: int, out: Floats) -> None:
    """Of record i."""
    codes, covariates, _, _, _, basis = records
    (animals, others), (width, span) = solutions, widths
    row, plain = row_of(animals, codes[i, 0]), codes.shape[1] - covariates.shape[1]
    for c in range(size(span)):
        add_row(width, basis[i, c] if len(basis) else 1.0, pointer(row, c * size(width)), out)
    for s in range(1, codes.shape[1]):
        factor = 1.0 if s < plain else covariates[i, s - plain]
        add_row(width, factor, row_of(others, codes[i, s]), out)


@inline
def _move_level(
    width: Width, absorption: Absorption, level: int, total: Floats, own: Floats, shift: Floats
) -> None:
    """Moves a level's coordinates `own` to their best value, and leaves their effect on the traits
    in `shift`. `total` is the sum of its records' W (misfit - shift), and is overwritten."""
    roots, prior, loading, to_canonical, _ = absorption
    set_row(width, -prior, own, shift)
    add_combination(width, width, total, pointer(loading, 0), shift)
    triangles.solve(width, roots, level, shift, total)
    add_row(width, 1.0, total, own)
    clear_row(width, shift)
    add_combination(width, width, own, pointer(to_canonical, 0), shift)


@kernel
def _pass(
    widths: Widths,
    records: Records,
    precisions: Precisions,
    absorption: Absorption,
    solutions: Local,
    values: Floats,
    misfits: Floats,
    out: Local,
    kept: tuple[Floats, Floats],
) -> None:
    """out = Z' W (Z s + h - y), where W = weight (I - J2) (Ducrocq & Chapuis 1997), and h is the
    best value of the record's absorbed level.

    `solutions` and `out` are local rows x traits, and an animal's row has the traits for each
    coefficient. `values` is records x traits or empty, and `misfits` is scratch for the records of
    one level. `kept` gets h, as levels x traits, and W (Z s + h - y) unless its array is empty.
    """
    codes, covariates, kind, weight, bounds, basis = records
    (animals_out, others_out), (width, span) = out, widths
    (absorbed, each), t = kept, size(width)
    plain = codes.shape[1] - covariates.shape[1]
    misfit, weighted, total, shift = vector(width), vector(width), vector(width), vector(width)
    own = vector(width)
    for level in range(len(bounds) - 1):
        start, stop = bounds[level], bounds[level + 1]
        heaviest, lightest = 0.0, 1.0
        clear_row(width, total)
        for i in range(start, stop):
            clear_row(width, misfit)
            if len(values):
                set_row(width, -1.0, row_of(values, i), misfit)
            _add_fitted(widths, records, solutions, i, misfit)
            set_row(width, 1.0, misfit, row_of(misfits, i - start))
            weigh(width, precisions, kind[i], misfit, weighted)
            w = weight[i] if len(weight) else 1.0
            heaviest, lightest = max(heaviest, w), min(lightest, w)
            add_row(width, w, weighted, total)

        # The absorbed level takes its best value, given all other solutions.
        clear_row(width, own)
        _move_level(width, absorption, level, total, own, shift)
        # A great weight multiplies the rounding error in that value, so it is refined.
        for _ in range(2 * (heaviest > _UNEVEN * lightest)):
            clear_row(width, total)
            for i in range(start, stop):
                set_row(width, 1.0, row_of(misfits, i - start), misfit)
                add_row(width, -1.0, shift, misfit)
                weigh(width, precisions, kind[i], misfit, weighted)
                add_row(width, weight[i], weighted, total)
            _move_level(width, absorption, level, total, own, shift)
        set_row(width, -1.0, shift, row_of(absorbed, level))
        for i in range(start, stop):
            set_row(width, 1.0, row_of(misfits, i - start), misfit)
            add_row(width, -1.0, shift, misfit)
            weigh(width, precisions, kind[i], misfit, weighted)
            set_row(width, weight[i] if len(weight) else 1.0, weighted, weighted)
            if len(each):
                set_row(width, 1.0, weighted, row_of(each, i))
            row = row_of(animals_out, codes[i, 0])
            for c in range(size(span)):
                add_row(width, basis[i, c] if len(basis) else 1.0, weighted, pointer(row, c * t))
            for s in range(1, codes.shape[1]):
                factor = 1.0 if s < plain else covariates[i, s - plain]
                add_row(width, factor, weighted, row_of(others_out, codes[i, s]))
