"""The error that all animals share: records cannot tell a common shift from the fixed effects.

The sweeps take records as measured from a known zero. If that zero is estimated, an animal's error
variance grows by h^2 / s, where h is the breeding value that it would get if every record were 1,
and s = 1' inv(V) 1 is the information on the zero. With few founders or sires this is a large part
of the error. It is worked out for each genetic coordinate alone, without reading the records.

This is step 4 of the approximate method in docs/reliability.md. In the kernels, n is the number of
genetic coordinates, `width`, and `start` and `stop` bound the rows of the pedigree to work on.
"""

from dataclasses import dataclass

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Singles, Width, kernel, size, vector
from canonblup.solvers.kernels.threads import Threads
from canonblup.solvers.kernels.triangles import packed, packed_diagonal
from canonblup.solvers.pedigree.relationship import multiply
from canonblup.solvers.pedigree.sweep import Sweep
from canonblup.solvers.pedigree.walk import Walk

_MOST_ROUNDS = 20
_SETTLED = 0.03  # relative change in s


@dataclass(frozen=True)
class Level:
    response: Singles  # h, rows x coordinates
    variance: Floats  # 1 / s, by coordinate

    def add_to(self, errors: Singles, outputs: Floats, width: Width, threads: Threads) -> None:
        weights = outputs**2 * self.variance
        threads.over(len(self.response), _add_level_error, width, self.response, weights, errors)


def common_level(walk: Walk, width: Width, information: Singles) -> Level:
    """`information` is each animal's own, on each coordinate."""
    h, s = _response(walk, width, information)
    return Level(h, _ratio(np.ones(len(s)), s))


def _response(walk: Walk, width: Width, information: Singles) -> tuple[Singles, Floats]:
    """h and s, by conjugate gradients on (inv(A) + D) h = D 1. The error in s is quadratic."""
    rows, n = information.shape
    blocks = np.zeros((rows, packed(n)), np.float32)
    blocks[:, packed_diagonal(n)] = information
    sweep = Sweep(walk.pedigree, width, width, blocks)
    residual = information.astype(np.float64)
    h, direction, work = np.zeros_like(information), np.zeros((rows, n)), np.empty((rows, n))
    s, last = np.einsum("ij->j", residual), np.ones(n)
    for _ in range(_MOST_ROUNDS):
        sweep.solve(residual, work)
        length = _dots(width, residual, work)
        walk.threads.over(rows, _new_direction, width, _ratio(length, last), work, direction)
        multiply(walk.pedigree, width, width, direction, work)
        walk.threads.over(rows, _add_data, width, information, direction, work)
        step = _ratio(length, _dots(width, direction, work))
        walk.threads.over(rows, _advance, width, step, direction, work, h, residual)
        s, last = s - step * length, length
        if np.all(step * length <= _SETTLED * s):
            break
    return h, s


def _ratio(above: Floats, below: Floats) -> Floats:
    """0 for a coordinate on which there are no data."""
    ratio: Floats = np.divide(above, below, out=np.zeros(len(above)), where=below > 1e-30)
    return ratio


@kernel
def _dots(width: Width, left: Floats, right: Floats) -> Floats:
    """left[:, a]' right[:, a] for each coordinate a: (n) from two (rows, n) arrays."""
    total = vector(width)
    for a in range(size(width)):
        total[a] = 0.0
    for i in range(len(left)):
        for a in range(size(width)):
            total[a] += left[i, a] * right[i, a]
    out = np.empty(size(width))
    for a in range(size(width)):
        out[a] = total[a]
    return out


@kernel
def _new_direction(
    width: Width, keep: Floats, new: Floats, direction: Floats, start: int, stop: int
) -> None:
    """The search direction of conjugate gradients, p = beta p + z. `keep` is beta, (n);
    `direction` is p and `new` the preconditioned residual z, both (rows, n)."""
    for i in range(start, stop):
        for a in range(size(width)):
            direction[i, a] = keep[a] * direction[i, a] + new[i, a]


@kernel
def _add_data(
    width: Width, information: Singles, x: Floats, out: Floats, start: int, stop: int
) -> None:
    """out += D x, where the diagonal D is the `information` in each animal's own records. All
    three are (rows, n)."""
    for i in range(start, stop):
        for a in range(size(width)):
            out[i, a] += information[i, a] * x[i, a]


@kernel
def _advance(
    width: Width,
    step: Floats,
    direction: Floats,
    product: Floats,
    h: Singles,
    residual: Floats,
    start: int,
    stop: int,
) -> None:
    """A step of conjugate gradients: h += alpha p, and residual -= alpha (inv(A) + D) p.

    `step` is alpha, (n). The others are (rows, n); `direction` is p, and `product` is
    (inv(A) + D) p.
    """
    for i in range(start, stop):
        for a in range(size(width)):
            h[i, a] += step[a] * direction[i, a]
            residual[i, a] -= step[a] * product[i, a]


@kernel
def _add_level_error(
    width: Width, h: Singles, weights: Floats, out: Singles, start: int, stop: int
) -> None:
    """PEV += the sum over coordinates of loading^2 h^2 / s.

    `h` is (rows, n); `weights` is loading^2 / s, (outputs, n); `out` is the PEV, (outputs, rows).
    """
    for i in range(start, stop):
        for k in range(len(weights)):
            total = 0.0
            for a in range(size(width)):
                total += weights[k, a] * h[i, a] ** 2
            out[k, i] += total
