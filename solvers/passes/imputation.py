"""The pass itself: EM imputation and right-hand sides, on the canonical scale, for one chunk.

A record with fitted values f is completed to J1 y + J2 f. Fitted minus completed is then
(I - J2)(f - Q y), whatever stands in y's gaps, and I - J2 is the inverse residual covariance of the
observed traits. So imputing gives the exact gradient of the full multi-trait equations, and the
same pass without y gives their product with a vector.
"""

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Width, inline, kernel, size, vector
from canonblup.solvers.passes.chunk import Chunk, Local, Records, Widths
from canonblup.solvers.passes.weighting import Weighting

_UNEVEN = 1e3  # a ratio of weights


def gradient(
    chunk: Chunk, weighting: Weighting, fitted: Local, values: Floats, each: Floats | None
) -> tuple[Local, Floats]:
    """As `Observations.gradient`."""
    out = Local(np.zeros(fitted.animals.shape), np.zeros(fitted.others.shape))
    absorbed = np.empty(weighting.inverse.shape[:2])
    misfits = np.empty((np.diff(chunk.records.bounds).max(), fitted.others.shape[1]))
    kept = absorbed, misfits[:0] if each is None else each
    _pass(chunk.widths, chunk.records, weighting, fitted, values, misfits, out, kept)
    return out, absorbed


@inline
def _weigh(width: Width, matrices: Floats, which: int, x: Floats, out: Floats) -> None:
    """out = matrices[which] x, for symmetric matrices."""
    for a in range(size(width)):
        out[a] = 0.0
    for b in range(size(width)):
        for a in range(size(width)):
            out[a] += matrices[which, b, a] * x[b]


@kernel
def _pass(
    widths: Widths,
    records: Records,
    weighting: Weighting,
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
    (animals, others), (animals_out, others_out), (width, span) = solutions, out, widths
    (_, precision, inverse, prior), (absorbed, each) = weighting, kept
    t = size(width)
    plain = codes.shape[1] - covariates.shape[1]
    misfit, weighted, total, shift = vector(width), vector(width), vector(width), vector(width)
    for level in range(len(bounds) - 1):
        start, stop = bounds[level], bounds[level + 1]
        heaviest, lightest = 0.0, 1.0
        for a in range(t):
            total[a] = 0.0
        for i in range(start, stop):
            for a in range(t):
                misfit[a] = -values[i, a] if len(values) else 0.0
            row = np.uint32(codes[i, 0])
            for c in range(size(span)):
                factor = basis[i, c] if len(basis) else 1.0
                for a in range(t):
                    misfit[a] += factor * animals[row, c * t + a]
            for s in range(1, codes.shape[1]):
                factor = 1.0 if s < plain else covariates[i, s - plain]
                row = np.uint32(codes[i, s])
                for a in range(t):
                    misfit[a] += factor * others[row, a]
            _weigh(width, precision, kind[i], misfit, weighted)
            w = weight[i] if len(weight) else 1.0
            heaviest, lightest = max(heaviest, w), min(lightest, w)
            for a in range(t):
                total[a] += w * weighted[a]
                misfits[i - start, a] = misfit[a]

        # The absorbed level takes its best value, given all other solutions.
        _weigh(width, inverse, level, total, shift)
        # A great weight multiplies the rounding error in that value, so it is refined.
        for _ in range(2 * (heaviest > _UNEVEN * lightest)):
            _weigh(width, prior, 0, shift, total)
            for i in range(start, stop):
                for a in range(t):
                    misfit[a] = weight[i] * (shift[a] - misfits[i - start, a])
                _weigh(width, precision, kind[i], misfit, weighted)
                for a in range(t):
                    total[a] += weighted[a]
            _weigh(width, inverse, level, total, weighted)
            for a in range(t):
                shift[a] -= weighted[a]
        for a in range(t):
            absorbed[level, a] = -shift[a]
        for i in range(start, stop):
            w = weight[i] if len(weight) else 1.0
            for a in range(t):
                misfit[a] = w * (misfits[i - start, a] - shift[a])
            _weigh(width, precision, kind[i], misfit, weighted)
            if len(each):
                for a in range(t):
                    each[i, a] = weighted[a]
            row = np.uint32(codes[i, 0])
            for c in range(size(span)):
                factor = basis[i, c] if len(basis) else 1.0
                for a in range(t):
                    animals_out[row, c * t + a] += factor * weighted[a]
            for s in range(1, codes.shape[1]):
                factor = 1.0 if s < plain else covariates[i, s - plain]
                row = np.uint32(codes[i, s])
                for a in range(t):
                    others_out[row, a] += factor * weighted[a]
