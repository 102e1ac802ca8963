"""The equations of the levels that a chunk absorbs, each inverted by itself."""

from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels import triangles
from canonblup.solvers.kernels.compiled import Floats, Width, inline, kernel, size, square
from canonblup.solvers.kernels.matrices import clear, product
from canonblup.solvers.model.effects import Model
from canonblup.solvers.passes.chunk import Chunk, Records
from canonblup.solvers.passes.precisions import Precisions, expand


class Absorption(NamedTuple):
    """In the effect's own coordinates, where a trait without data in a fixed level gives an exact
    zero. They are padded to as many as there are traits."""

    roots: Floats  # by range of records: the packed T, with T'T the level's inverse; or 0
    prior: float  # a level's precision before any record
    loading: Floats  # canonical traits x coordinates
    to_canonical: Floats  # its transpose
    to_traits: Floats  # coordinates x traits, in units of the residual SD


def absorption_of(chunk: Chunk, precisions: Precisions, model: Model) -> Absorption:
    slot, t = model.design.absorbed, model.design.traits
    roots = np.zeros((len(chunk.records.bounds) - 1, triangles.packed(t)))
    loading, prior = np.zeros((t, t)), 0.0
    if slot is not None and len(chunk.absorbed):
        own, prior = model.term_of(slot).loading, float(not model.is_fixed(slot))
        loading[:, : own.shape[1]] = own
        shared = chunk.widths.traits, chunk.records, precisions
        _invert_levels(*shared, model.standardised(loading), prior, roots)
    canonical = model.canonical(loading)
    return Absorption(
        roots, prior, canonical, canonical.T.copy(), model.standardised(loading).T.copy()
    )


@kernel
def _invert_levels(
    width: Width,
    records: Records,
    precisions: Precisions,
    loading: Floats,
    prior: float,
    roots: Floats,
) -> None:
    """Of prior I + L'(the sum of weight W over the level's records) L."""
    kind, weight, bounds, t = records.kind, records.weight, records.bounds, size(width)
    own, total, flat = square(width), square(width), loading.ravel()
    for level in range(len(bounds) - 1):
        clear(t * t, total)
        for i in range(bounds[level], bounds[level + 1]):
            expand(width, precisions, kind[i], weight[i] if len(weight) else 1.0, own)
            for a in range(t * t):
                total[a] += own[a]
        product(t, t, t, total, flat, own)
        product(t, t, t, flat, own, total)
        for a in range(t):
            total[a * t + a] += prior
        triangles.invert_root(width, total, 1e-15)
        triangles.pack(width, total, roots, level)


@inline
def level_root(width: Width, absorption: Absorption, level: int, work: Floats, out: Floats) -> None:
    """out = U', where U'U is the level's inverse on the traits, in units of their residual SD."""
    t = size(width)
    for a in range(t):
        for b in range(t):
            work[b * t + a] = absorption.roots[level, a * (a + 1) // 2 + b] if b <= a else 0.0
    product(t, t, t, absorption.to_traits.ravel(), work, out)
