"""Solves a stack of small systems, for which each call of LAPACK costs more than its work."""

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, kernel

_LARGE = 12  # rows, from which LAPACK is quicker


def solve_each(matrices: Floats, right: Floats) -> Floats:
    """As `numpy.linalg.solve`, for matrices that are not singular."""
    if matrices.shape[1] >= _LARGE:
        return np.asarray(np.linalg.solve(matrices, right), float)
    solved = np.array(right, order="C")
    _eliminate(np.array(matrices, order="C"), solved)
    return solved


@kernel
def _eliminate(matrices: Floats, right: Floats) -> None:
    """Gauss-Jordan with partial pivoting. `right` becomes the solutions."""
    n, columns = right.shape[1], right.shape[2]
    for i in range(len(matrices)):
        for k in range(n):
            best = k
            for a in range(k + 1, n):
                if abs(matrices[i, a, k]) > abs(matrices[i, best, k]):
                    best = a
            scale = 1.0 / matrices[i, best, k]
            for b in range(k, n):
                value = matrices[i, best, b] * scale
                matrices[i, best, b], matrices[i, k, b] = matrices[i, k, b], value
            for b in range(columns):
                value = right[i, best, b] * scale
                right[i, best, b], right[i, k, b] = right[i, k, b], value
            for a in range(n):
                factor = matrices[i, a, k]
                if a != k and factor != 0.0:
                    for b in range(k + 1, n):
                        matrices[i, a, b] -= factor * matrices[i, k, b]
                    for b in range(columns):
                        right[i, a, b] -= factor * right[i, k, b]
