"""What one chunk tells the preconditioner."""

from typing import Literal

import numpy as np

from canonblup.solvers.kernels.compiled import (
    Flags,
    Floats,
    Singles,
    Width,
    inline,
    kernel,
    pointer,
    size,
    square,
)
from canonblup.solvers.kernels.matrices import add_product, clear, copy, product, squeeze
from canonblup.solvers.kernels.narrow import NARROW
from canonblup.solvers.kernels.triangles import packed
from canonblup.solvers.model.effects import Model
from canonblup.solvers.passes.absorption import Absorption, level_root
from canonblup.solvers.passes.chunk import Chunk, Local, Records, Widths
from canonblup.solvers.passes.precisions import Precisions, congruence, expand

# observed: as the records are. univariate: without links between canonical traits, and without
# rare gaps. complete: as if no trait were missing, which gives the paper's unchanging coefficients.
View = Literal["observed", "univariate", "complete"]


def level_information(
    chunk: Chunk,
    precisions: Precisions,
    absorption: Absorption,
    model: Model,
    view: View,
    animals: range,
    others: bool,
) -> Local:
    """The packed diagonal block of the equations, in units of the residual SD: for these local rows
    of the `animals`, and for all or none of the `others`."""
    t, residual = model.design.traits, model.residual
    if view != "observed":
        kept = precisions.canonical if view == "univariate" else np.ones_like(precisions.canonical)
        table = congruence(residual.deviations[:, None] * residual.transform.T, kept * np.eye(t))
        precisions = precisions._replace(observed=table, gaps=0 * precisions.gaps)
        absorption = absorption._replace(to_traits=np.zeros((t, t)))
    fixed = np.array([model.is_fixed(s) for s in chunk.slots])
    shapes = (len(animals), packed(model.design.span * t)), (chunk.rows[1] * others, packed(t))
    out = Local(*(np.zeros(shape, np.float32) for shape in shapes))
    _levels(chunk.widths, chunk.records, precisions, absorption, fixed, animals.start, out)
    return out


@inline
def _less_absorbed(t: int, own: Floats, root: Floats, half: Floats, left: Floats) -> None:
    """left = W - W U'U W, for W in `own` and U' in `root`. `half` is scratch."""
    product(t, t, t, root, own, half)
    copy(t * t, own, left)
    add_product(t, t, t, -1.0, half, half, left)


@inline
def _add(t: int, factor: float, triangle: Floats, rows: Singles, row: int) -> None:
    out = pointer(rows, row * rows.shape[1])
    for a in range(t * (t + 1) // 2):
        out[a] += factor * triangle[a]


@inline
def _add_kronecker(t: int, span: Width, basis: Floats, matrix: Floats, out: Singles) -> None:
    """out += the packed product of basis basis' with the matrix."""
    for a in range(t):
        if matrix[a * t + a] == 0.0:
            continue
        for c in range(size(span)):
            at = (c * t + a) * (c * t + a + 1) // 2
            for d in range(c + 1):
                factor = basis[c] * basis[d]
                for b in range(t if d < c else a + 1):
                    out[at + d * t + b] += factor * matrix[a * t + b]


@kernel
def _levels(
    widths: Widths,
    records: Records,
    precisions: Precisions,
    absorption: Absorption,
    fixed: Flags,
    first: int,
    out: Local,
) -> None:
    """A random level gets a record's precision W less W inv W, the part that absorption uses.
    A fixed level gets W, so that it is exactly zero where a trait has no data and only there; but
    of a random absorbed level that lies within it, as a herd-year in a herd, it gets what
    absorption leaves of the sum. An animal's curve has the Kronecker product of its basis
    with that. `fixed` is by column of codes, and `out` begins with the local row `first`."""
    codes, covariates, kind, weight, bounds, basis = records
    (animals, others), (width, span) = out, widths
    t, columns = size(width), codes.shape[1] if len(others) else 0
    plain = codes.shape[1] - covariates.shape[1]
    own, half, left, total = square(width), square(width), square(width), square(width)
    root, own_packed, left_packed = square(width), square(width), square(width)
    around = np.zeros(codes.shape[1], np.bool_)
    for level in range(len(bounds) - 1):
        start, stop = bounds[level], bounds[level + 1]
        surrounded, last = False, (-1, 0.0)
        for s in range(1, min(plain, columns) if absorption.prior else 0):
            around[s] = fixed[s]
            for i in range(start, stop):
                around[s] &= codes[i, s] == codes[start, s]
            surrounded |= around[s]
        clear(t * t, total)
        for i in range(start, stop):
            w, row = weight[i] if len(weight) else 1.0, codes[i, 0] - first
            wanted = 0 <= row < len(animals)
            if not (wanted or columns):
                continue
            if last[0] < 0:
                level_root(width, absorption, level, half, root)
            if t <= NARROW or last != (kind[i], w):  # herdmates often have the same gaps
                expand(width, precisions, kind[i], w, own)
                _less_absorbed(t, own, root, half, left)
                squeeze(t, own, own_packed)
                squeeze(t, left, left_packed)
                last = kind[i], w
            for a in range(t * t * surrounded):
                total[a] += own[a]
            if wanted and len(basis):
                into = pointer(animals, row * animals.shape[1])
                _add_kronecker(t, span, pointer(basis, i * size(span)), left, into)
            elif wanted:
                _add(t, 1.0, left_packed, animals, row)
            for s in range(1, columns):
                factor = 1.0 - around[s] if s < plain else covariates[i, s - plain] ** 2
                _add(t, factor, own_packed if fixed[s] else left_packed, others, codes[i, s])
        if surrounded:
            _less_absorbed(t, total, root, half, left)
            squeeze(t, left, left_packed)
            for s in range(plain):
                if around[s]:
                    _add(t, 1.0, left_packed, others, codes[start, s])
