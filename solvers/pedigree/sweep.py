"""The pedigree sweep: an incomplete Cholesky factor along the pedigree (after Ducrocq 1992).

Eliminating an animal, youngest first, passes information to each parent and links the two
parents. Only that link is dropped. With w the animal's information and m its Mendelian precision,

    K = inv(w + m)        each parent's w grows by (m - m K m) / 4.

Columns beyond the inherited ones are a permanent effect: their prior precision is 1, and they are
eliminated exactly within the animal's block. A partition eliminates its own rows, and leaves in
its borrowed ones what it passes to the trunk.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from canonblup.solvers.kernels import triangles
from canonblup.solvers.kernels.compiled import (
    AHEAD,
    Flags,
    Floats,
    Singles,
    Width,
    count_of,
    kernel,
    pointer,
    prefetch_row,
    size,
    square,
    vector,
)
from canonblup.solvers.kernels.factors import (
    Factors,
    factor,
    prefetch_level,
    room_for,
    solve,
    trimmed,
)
from canonblup.solvers.kernels.matrices import product
from canonblup.solvers.kernels.narrow import NARROW
from canonblup.solvers.kernels.rows import add_row, clear_row, row_dot, row_of, set_row
from canonblup.solvers.pedigree.relationship import Descent, Pedigree, add_to_parents, parent_mean

LEAST_PRECISION = 1e-4  # keeps the block of a fixed group invertible
_HELD = 1e24
_SHORT = 5  # equations of a row whose triangle fits in one cache line


class Sweep:
    def __init__(self, pedigree: Pedigree, width: Width, inherited: Width, blocks: Singles) -> None:
        """`blocks` has a packed triangle of information for each row, and is overwritten."""
        self._widths, factors = (width, inherited), room_for(width, blocks)
        self._descent, self._first = pedigree.descent, pedigree.borrowed
        _factor(self._descent, self._first, *self._widths, blocks, factors)
        self._factors = trimmed(factors)

    def up(self, rows: Floats) -> float:
        return _upwards(self._descent, self._first, *self._widths, self._factors, rows)

    def down(self, rows: Floats) -> None:
        _downwards(self._descent, self._first, *self._widths, self._factors, rows)

    def solve(self, right: Floats, out: Floats) -> None:
        """Of a whole pedigree."""
        out[:] = right
        self.up(out)
        self.down(out)


class TwoSweeps:
    """For what markers leave of the breeding values, whose covariance is w A plus 1 - w times that
    of A given the genotyped animals. There is a sweep for each part, and in the second those
    animals are held at zero. `blocks` and all rows have the columns of both, side by side."""

    def __init__(
        self,
        pedigree: Pedigree,
        genotyped: Flags,
        polygenic: float,
        widths: tuple[Width, Width],
        blocks: Singles,
    ) -> None:
        halves = [half.copy() for half in np.hsplit(blocks, 2)]
        inherited = count_of(widths[1])
        halves[1][
            np.ix_(np.flatnonzero(genotyped), np.array(triangles.packed_diagonal(inherited), int))
        ] += _HELD
        self._sweeps = [
            Sweep(replace(pedigree, precision=pedigree.precision / share), *widths, half)
            for share, half in zip((polygenic, max(1 - polygenic, 1e-4)), halves, strict=True)
        ]
        blocks[: pedigree.borrowed] = np.hstack([half[: pedigree.borrowed] for half in halves])

    def _each(self, half_sweep: Callable[[Sweep, Floats], float | None], rows: Floats) -> float:
        total = 0.0
        for sweep, half in zip(self._sweeps, np.hsplit(rows, 2), strict=True):
            total += half_sweep(sweep, contiguous := half.copy()) or 0.0
            half[:] = contiguous
        return total

    def up(self, rows: Floats) -> float:
        return self._each(Sweep.up, rows)

    def down(self, rows: Floats) -> None:
        self._each(Sweep.down, rows)


@kernel
def _factor(
    descent: Descent, first: int, width: Width, inherited: Width, blocks: Singles, factors: Factors
) -> None:
    """Youngest first, down to row `first`: keeps the root of K, and passes on the rest."""
    sire, dam, precision = descent
    n = size(width)
    block, inverse = square(width), square(width)
    for i in range(len(sire) - 1, first - 1, -1):
        m = max(precision[i], LEAST_PRECISION)
        triangles.unpack(width, blocks, i, block)
        for a in range(n):
            prior = m if a < size(inherited) else 1.0
            block[a * n + a] = max(block[a * n + a], 0.0) + prior
        factor(width, block, factors, i)
        product(n, n, n, block, block, inverse)
        share = m * (0.5 if sire[i] == dam[i] else 0.25)  # a selfed parent keeps its link to itself
        for a in range(size(inherited)):
            for b in range(a + 1):
                block[a * (a + 1) // 2 + b] = share * ((a == b) - m * inverse[a * n + b])
        for parent in (sire[i], dam[i]):
            if parent >= 0:
                passed = pointer(blocks, parent * blocks.shape[1])
                for a in range(size(inherited) * (size(inherited) + 1) // 2):
                    passed[a] += block[a]


@kernel
def _upwards(
    descent: Descent, first: int, width: Width, inherited: Width, factors: Factors, rows: Floats
) -> float:
    """Youngest first: a row r becomes K r, and each parent's row gains m K r / 2. Returns the sum
    of r'K r, which is also the right-hand side times the solution. `rows` is rows x width."""
    sire, dam, precision = descent
    total, solved, energy = vector(width), vector(width), 0.0
    for i in range(len(sire) - 1, first - 1, -1):
        prefetch_row(rows, dam[max(i - AHEAD, 0)], width)
        if size(width) > _SHORT:  # the processor does not foresee long rows in falling order
            prefetch_row(rows, i - 4, width)
            prefetch_level(width, factors, max(i - 4, 0))
        set_row(width, 1.0, row_of(rows, i), total)
        solve(width, factors, i, total, solved)
        set_row(width, 1.0, solved, row_of(rows, i))
        energy += row_dot(width, total, solved)
        add_to_parents(sire, dam, i, inherited, 0.5 * precision[i], solved, rows)
    return energy


@kernel
def _downwards(
    descent: Descent, first: int, width: Width, inherited: Width, factors: Factors, rows: Floats
) -> None:
    """Oldest first: each row gains m K times its parents' mean."""
    sire, dam, precision = descent
    mean, solved = vector(width), vector(width)
    clear_row(width, mean)
    for i in range(first, len(sire)):
        parent_mean(sire, dam, i, width, inherited, rows, mean)
        if size(width) > NARROW:  # the planes lie youngest first
            prefetch_level(width, factors, min(i + 4, len(sire) - 1))
        solve(width, factors, i, mean, solved)
        add_row(width, precision[i], solved, row_of(rows, i))
