"""The error that all animals share: records cannot tell a common shift from the fixed effects.

The sweeps take records as measured from a known zero. If that zero is estimated, an animal's error
variance grows by h^2 / s, where h is the breeding value that it would get if every record were 1,
and s = 1' inv(V) 1 is the information on the zero. With few founders or sires this is a large part
of the error. It is worked out for each genetic coordinate alone, without reading the records.

This is step 4 of the approximate method in docs/reliability.md. In the kernels, n is the number of
genetic coordinates, `width`, and `start` and `stop` bound the rows of the pedigree to work on.
"""

from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from canonblup.solvers.iteration.conjugate import conjugate_gradients
from canonblup.solvers.kernels.compiled import Flags, Floats, Singles, Width, kernel, size, vector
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
    response, s = _Response(walk, width, information), information.sum(axis=0, dtype=float)
    for step in islice(conjugate_gradients(response, len(s), 1e-30), _MOST_ROUNDS):
        s = s - step.gain  # its error is quadratic in that of h
        if np.all(step.gain <= _SETTLED * s):
            break
    return Level(response.h, np.divide(1.0, s, out=np.zeros(len(s)), where=s > 1e-30))


class _Response:
    """(inv(A) + D) h = D 1 as a `conjugate.Problem`, with a right-hand side for each coordinate. It
    keeps the residual, which is the gradient with its sign changed."""

    def __init__(self, walk: Walk, width: Width, information: Singles) -> None:
        rows, n = information.shape
        blocks = np.zeros((rows, packed(n)), np.float32)
        blocks[:, packed_diagonal(n)] = information
        self._pedigree, self._width, self._information = walk.pedigree, width, information
        self._sweep = Sweep(walk.pedigree, width, width, blocks)
        self._over = partial(walk.threads.over, rows)
        self._residual, self.h = information.astype(np.float64), np.zeros_like(information)
        self._direction, self._work = np.zeros((rows, n)), np.empty((rows, n))

    def precondition(self, active: Flags) -> Floats:
        self._sweep.solve(self._residual, self._work)
        return _dots(self._width, self._residual, self._work)

    def multiply(self, active: Flags, beta: Floats) -> Floats:
        width, direction, work = self._width, self._direction, self._work
        self._over(_new_direction, width, beta, work, direction)
        multiply(self._pedigree, width, width, direction, work)
        self._over(_add_data, width, self._information, direction, work)
        return _dots(width, direction, work)

    def advance(self, active: Flags, alpha: Floats) -> None:
        self._over(
            _advance, self._width, alpha, self._direction, self._work, self.h, self._residual
        )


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
