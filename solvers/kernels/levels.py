"""Solves with a block-diagonal matrix, which has a small block for each level."""

from canonblup.solvers.kernels import triangles
from canonblup.solvers.kernels.compiled import Floats, Singles, Width, kernel, size, square, vector
from canonblup.solvers.kernels.factors import Factors, factor, room_for, solve, trimmed
from canonblup.solvers.kernels.rows import row_dot, row_of, set_row


class ByLevel:
    def __init__(self, width: Width, prior: float, blocks: Singles) -> None:
        """Of each level's packed information plus `prior` I. It may overwrite the `blocks`."""
        factors = room_for(width, blocks)
        _factor_levels(width, prior, blocks, factors)
        self._width, self._factors = width, trimmed(factors)

    def up(self, rows: Floats) -> float:
        return _solve_levels(self._width, self._factors, rows)

    def down(self, rows: Floats) -> None:
        return


@kernel
def _factor_levels(width: Width, prior: float, blocks: Singles, factors: Factors) -> None:
    block = square(width)
    for i in range(len(blocks) - 1, -1, -1):
        triangles.unpack(width, blocks, i, block)
        for a in range(size(width)):
            block[a * size(width) + a] += prior
        factor(width, block, factors, i)


@kernel
def _solve_levels(width: Width, factors: Factors, rows: Floats) -> float:
    """Replaces each row r of levels x width by z = T'T r. Returns the sum of r'z."""
    row, solved, energy = vector(width), vector(width), 0.0
    for i in range(len(rows)):
        set_row(width, 1.0, row_of(rows, i), row)
        solve(width, factors, i, row, solved)
        set_row(width, 1.0, solved, row_of(rows, i))
        energy += row_dot(width, row, solved)
    return energy
