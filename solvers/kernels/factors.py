"""What a preconditioner keeps of each level's block P: a triangle T with inv(P) = T'T.

A narrow triangle is packed, in single precision. A wide one would outweigh all vectors together, so
it is kept as inv(P) = L' D L, with a unit diagonal in L and the rest of L in *planes*. A plane has
a byte for each element, and holds what the planes before it have left. Most animals need one. None
is needed where the records are complete, since P is then diagonal. However L is rounded, L' D L
stays positive definite, so the rounding can cost passes but never accuracy.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canonblup.solvers.kernels import triangles
from canonblup.solvers.kernels.compiled import (
    Floats,
    Ints,
    Singles,
    Width,
    count_of,
    inline,
    pointer,
    prefetch,
    routine,
    size,
    square,
    vector,
)
from canonblup.solvers.kernels.doubles import LANES, fused, put, repeated, take
from canonblup.solvers.kernels.narrow import NARROW

# The relative error of T, as a root mean square over all directions, that calls for a first plane,
# and for a further one. Leaving L out errs alike in all animals, which is worse than rounding.
_FIRST, _FURTHER = 0.015, 0.03
_MOST_PLANES = 6
_FLOOR = 1e-7  # of a pivot, relative to its diagonal element


class Factors(NamedTuple):
    singles: Singles  # by level: the packed T, or D
    ends: Ints  # (levels + 1): level i has the planes from ends[i + 1] to ends[i]
    planes: NDArray[np.int8]  # L's subdiagonals in turn, from the longest; the two outer are spare
    scales: Singles  # by plane


def room_for(width: Width, blocks: Singles) -> Factors:
    """The `blocks` may be overwritten. Pages that are never written take no memory."""
    n, wide = count_of(width), count_of(width) > NARROW
    levels = len(blocks) * wide
    return Factors(
        np.empty((levels, n), np.float32) if wide else blocks,
        np.ones(levels + 1, np.int32),
        np.empty((_MOST_PLANES * levels + 2, triangles.packed(n - 1)), np.int8),
        np.empty(_MOST_PLANES * levels + 1, np.float32),
    )


def trimmed(factors: Factors) -> Factors:
    singles, ends, planes, scales = factors
    return Factors(singles, ends, planes[: ends.max() + 1].copy(), scales[: ends.max()].copy())


@inline
def factor(width: Width, block: Floats, factors: Factors, i: int) -> None:
    """Replaces a square P by T, and keeps that for level i. Levels must come last to first."""
    singles, ends, planes, scales = factors
    n = size(width)
    if n <= NARROW:
        triangles.invert_root(width, block, _FLOOR)
        triangles.pack(width, block, singles, i)
    else:
        at = ends[i + 1]
        into = pointer(planes, at * planes.shape[1]), pointer(scales, at)
        ends[i] = at + _factor(n, block, pointer(singles, i * n), *into)


@inline
def prefetch_level(width: Width, factors: Factors, i: int) -> None:
    singles, ends, planes, _ = factors
    for at in range(0, size(width) if size(width) > NARROW else singles.shape[1], 16):
        prefetch(singles, i * singles.shape[1] + at)
    if size(width) > NARROW:
        for at in range(ends[i + 1] * planes.shape[1], ends[i] * planes.shape[1], 64):
            prefetch(planes, at)


@inline
def solve(width: Width, factors: Factors, i: int, right: Floats, out: Floats) -> None:
    """out = inv(P) right, for two distinct vectors."""
    singles, ends, planes, scales = factors
    n = size(width)
    if n <= NARROW:
        triangles.solve(width, singles, i, right, out)
    else:
        at = ends[i + 1]
        held = pointer(singles, i * n), pointer(planes, at * planes.shape[1]), pointer(scales, at)
        _solve(n, ends[i] - at, *held, right, out)


@routine
def _factor(n: int, block: Floats, d: Singles, planes: NDArray[np.int8], scales: Singles) -> int:
    """Returns the number of planes. An error e in L[a, b] adds e^2 D[a] P[b, b] to the squared
    relative error."""
    diagonal, scale, rest, weights = vector(n), vector(n), square(n), square(n)
    for a in range(n):
        diagonal[a] = block[a * n + a]
    triangles.invert_root(n, block, _FLOOR)
    for a in range(n):
        root = block[a * n + a]
        d[a], scale[a] = root**2, 1.0 / root if root else 0.0
    length, error, step = 0, 0.0, 0.0
    for k in range(1, n):
        for b in range(n - k):
            rest[length + b] = element = scale[b + k] * block[(b + k) * n + b]
            weights[length + b] = weight = d[b + k] * diagonal[b]
            error, step = error + weight * element**2, max(step, abs(element))
        length += n - k
    for plane in range(_MOST_PLANES):
        if not error > n * (_FURTHER if plane else _FIRST) ** 2:
            return plane
        scales[plane] = step / 127
        step, error, out = float(scales[plane]), 0.0, pointer(planes, plane * length)
        for k in range(length):
            rounded = np.rint(rest[k] / step)
            out[k] = np.int8(rounded)
            rest[k] -= rounded * step
            error += weights[k] * rest[k] ** 2
        step /= 2
    return _MOST_PLANES


@routine
def _solve(
    n: int,
    count: int,
    d: Singles,
    planes: NDArray[np.int8],
    scales: Singles,
    right: Floats,
    out: Floats,
) -> None:
    """out = L' D L right, from `count` planes. A subdiagonal multiplies a shifted copy of a vector.
    Reading past its ends does no harm, since those bytes meet the zeros around that copy.
    Two sums are kept, so that neither waits for the other."""
    x, y, length = pointer(vector(n + 3 * LANES), LANES), vector(n + 2 * LANES), n * (n - 1) // 2
    put(x, -LANES, LANES, repeated(0.0))
    for a in range(0, n, LANES):
        put(x, a, LANES, take(right, a, n - a))
    for a in range(0, n, LANES):
        total = take(x, a, LANES)
        for plane in range(count):
            at, odd, even = plane * length + a - 1, repeated(0.0), repeated(0.0)
            for k in range(1, min(a + LANES, n), 2):
                odd = fused(take(planes, at, LANES), take(x, a - k, LANES), odd)
                even = fused(take(planes, at + n - k - 1, LANES), take(x, a - k - 1, LANES), even)
                at += 2 * (n - k) - 3
            total = fused(repeated(scales[plane]), odd, fused(repeated(scales[plane]), even, total))
        put(y, a, LANES, fused(take(d, a, n - a), total, repeated(0.0)))
    put(y, n, LANES, repeated(0.0))
    for b in range(0, n, LANES):
        total = take(y, b, LANES)
        for plane in range(count):
            at, odd, even = plane * length + b, repeated(0.0), repeated(0.0)
            for k in range(1, n - b, 2):
                odd = fused(take(planes, at, LANES), take(y, b + k, LANES), odd)
                even = fused(take(planes, at + n - k, LANES), take(y, b + k + 1, LANES), even)
                at += 2 * (n - k) - 1
            total = fused(repeated(scales[plane]), odd, fused(repeated(scales[plane]), even, total))
        put(out, b, n - b, total)
