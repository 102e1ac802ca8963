"""What one chunk tells the preconditioner."""

from typing import Literal

import numpy as np

from canonblup.solvers.kernels.compiled import (
    Flags,
    Floats,
    Width,
    inline,
    kernel,
    size,
    square,
)
from canonblup.solvers.model.effects import Model
from canonblup.solvers.passes.chunk import Chunk, Local, Records, Widths
from canonblup.solvers.passes.weighting import Weighting, congruence

# observed: as the records are. univariate: without links between canonical traits.
# complete: as if no trait were missing, which gives the paper's unchanging coefficients.
View = Literal["observed", "univariate", "complete"]


def level_information(chunk: Chunk, weighting: Weighting, model: Model, view: View) -> Local:
    """The diagonal block of the equations for each local row, in units of the residual SD."""
    traits, residual = model.design.traits, model.residual
    units = np.diag(residual.deviations)
    table = congruence(units, weighting.observed)
    inverse = congruence(residual.back / residual.deviations[:, None], weighting.inverse)
    if view != "observed":
        kept = weighting.precision if view == "univariate" else np.ones_like(table)
        table, inverse = (
            congruence(units @ residual.transform.T, kept * np.eye(traits)),
            0 * inverse,
        )
    fixed = np.array([model.is_fixed(s) for s in chunk.slots])
    random = bool(len(chunk.absorbed)) and not model.is_fixed(model.design.absorbed or 0)
    shapes = zip(chunk.rows, (model.design.span**2 * traits**2, traits**2), strict=True)
    out = Local(*(np.zeros(shape, np.float32) for shape in shapes))
    _levels(chunk.widths, chunk.records, table, inverse, fixed, random, out)
    return out


@inline
def _less_absorbed(
    width: Width, own: Floats, inverse: Floats, level: int, half: Floats, left: Floats
) -> None:
    """left = W - W inverse[level] W, for W in `own`. `half` is scratch."""
    t = size(width)
    for a in range(t * t):
        left[a], half[a] = own[a], 0.0
    for a in range(t):
        for c in range(t):
            for b in range(t):
                half[a * t + b] += own[a * t + c] * inverse[level, c, b]
    for a in range(t):
        for c in range(t):
            for b in range(t):
                left[a * t + b] -= half[a * t + c] * own[c * t + b]


@kernel
def _levels(
    widths: Widths,
    records: Records,
    table: Floats,
    inverse: Floats,
    fixed: Flags,
    absorbed_is_random: bool,
    out: Local,
) -> None:
    """A random level gets a record's precision W less W inv W, the part that absorption uses.
    A fixed level gets W, so that it is exactly zero where a trait has no data and only there; but
    of a random absorbed level that lies within it, as a herd-year in a herd, it gets what
    absorption leaves of the sum. An animal's curve has the Kronecker product of its basis
    with that. `fixed` is by column of codes; `out` is local rows x elements."""
    codes, covariates, kind, weight, bounds, basis = records
    (animals, others), (width, span) = out, widths
    t, k = size(width), size(span)
    plain = codes.shape[1] - covariates.shape[1]
    own, half, left, total = square(width), square(width), square(width), square(width)
    around = np.zeros(codes.shape[1], np.bool_)
    for level in range(len(bounds) - 1):
        start, stop = bounds[level], bounds[level + 1]
        for s in range(1, plain if absorbed_is_random else 0):
            around[s] = fixed[s]
            for i in range(start, stop):
                around[s] &= codes[i, s] == codes[start, s]
        for a in range(t * t):
            total[a] = 0.0
        for i in range(start, stop):
            w = weight[i] if len(weight) else 1.0
            for a in range(t):
                for b in range(t):
                    own[a * t + b] = w * table[kind[i], a, b]
                    total[a * t + b] += own[a * t + b]
            _less_absorbed(width, own, inverse, level, half, left)
            row = codes[i, 0]
            for c in range(k):
                for d in range(k):
                    factor = basis[i, c] * basis[i, d] if len(basis) else 1.0
                    for a in range(t):
                        for b in range(t):
                            animals[row, ((c * t + a) * k + d) * t + b] += factor * left[a * t + b]
            for s in range(1, codes.shape[1]):
                factor = 1.0 - around[s] if s < plain else covariates[i, s - plain] ** 2
                row, whole = codes[i, s], fixed[s]
                for a in range(t * t):
                    others[row, a] += factor * (own[a] if whole else left[a])
        _less_absorbed(width, total, inverse, level, half, left)
        for s in range(plain):
            if around[s]:
                for a in range(t * t):
                    others[codes[start, s], a] += left[a]
