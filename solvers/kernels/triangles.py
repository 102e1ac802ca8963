"""Small symmetric matrices inside kernels.

A precision matrix P is kept as the lower triangle T with inv(P) = T'T, packed row by row. Rounding
T to single precision cannot make T'T indefinite, which a preconditioner relies on.

With n for the `width`, `triangles` is (rows, n (n + 1) / 2), and has T[a, b] in column
a (a + 1) / 2 + b. A square matrix is flat, (n n), row by row.
"""

import numpy as np

from canonblup.solvers.kernels import wide
from canonblup.solvers.kernels.compiled import (
    Floats,
    Singles,
    Width,
    inline,
    pointer,
    routine,
    size,
    vector,
)
from canonblup.solvers.kernels.narrow import NARROW


def packed(width: int) -> int:
    """The length of a packed triangle."""
    return width * (width + 1) // 2


def packed_diagonal(width: int) -> list[int]:
    return [packed(j + 1) - 1 for j in range(width)]


@inline
def invert_root(width: Width, matrix: Floats, floor: float) -> None:
    """Replaces a square matrix by T, the inverse of the Cholesky factor of its lower triangle.

    A zero row stays zero, which gives a generalised inverse. No pivot falls below `floor` times its
    diagonal element.
    """
    n = size(width)
    if n > NARROW:
        _invert_wide_root(n, matrix, floor)
        return
    for j in range(n):
        diagonal = matrix[j * n + j]
        pivot = diagonal
        for k in range(j):
            pivot -= matrix[j * n + k] ** 2
        scale = 1.0 / np.sqrt(max(pivot, floor * diagonal)) if diagonal > 0.0 else 0.0
        matrix[j * n + j] = scale
        for i in range(j + 1, n):
            total = matrix[i * n + j]
            for k in range(j):
                total -= matrix[i * n + k] * matrix[j * n + k]
            matrix[i * n + j] = total * scale
    for j in range(n):
        for i in range(j + 1, n):
            total = 0.0
            for k in range(j, i):
                total -= matrix[i * n + k] * matrix[k * n + j]
            matrix[i * n + j], matrix[j * n + i] = total * matrix[i * n + i], 0.0


@routine
def _invert_wide_root(n: int, matrix: Floats, floor: float) -> None:
    """By whole rows. At step j, `row` has row j of T, and then column j of the Cholesky factor."""
    diagonal, row = vector(n), vector(n)
    for j in range(n):
        diagonal[j] = matrix[j * n + j]
    for j in range(n):
        pivot = max(matrix[j * n + j], floor * diagonal[j])
        row[j] = scale = 1.0 / np.sqrt(pivot) if diagonal[j] > 0.0 else 0.0
        for b in range(j):
            row[b] = scale * matrix[j * n + b]
        for b in range(j + 1, n):
            row[b] = scale * matrix[b * n + j]
        wide.clear_column(n, j + 1, n, j, scale, row, matrix)
        for b in range(n):
            matrix[j * n + b] = row[b] if b <= j else 0.0


@inline
def unpack(width: Width, triangles: Singles, row: int, matrix: Floats) -> None:
    """Copies triangles[row] to the lower triangle of a square matrix. The rest becomes 0."""
    n = size(width)
    for a in range(n * n):
        matrix[a] = 0.0
    for a in range(n):
        for b in range(a + 1):
            matrix[a * n + b] = triangles[row, a * (a + 1) // 2 + b]


@inline
def pack(width: Width, matrix: Floats, triangles: Singles | Floats, row: int) -> None:
    """Copies the lower triangle of a square matrix to triangles[row]."""
    n = size(width)
    for a in range(n):
        for b in range(a + 1):
            triangles[row, a * (a + 1) // 2 + b] = matrix[a * n + b]


@inline
def solve(width: Width, triangles: Singles | Floats, row: int, right: Floats, out: Floats) -> None:
    """out = inv(P) right = T'T right, for T in triangles[row] and two distinct (n) vectors."""
    n = size(width)
    for a in range(n):
        out[a] = 0.0
    for a in range(n):
        total, at = 0.0, pointer(triangles, row * triangles.shape[1] + a * (a + 1) // 2)
        for b in range(n if n <= NARROW else a + 1):  # a constant count is unrolled
            if b <= a:
                total += at[b] * right[b]
        for b in range(n if n <= NARROW else a + 1):
            if b <= a:
                out[b] += at[b] * total
