"""Small full matrices inside kernels, stored row by row without gaps."""

from canonblup.solvers.kernels import wide
from canonblup.solvers.kernels.compiled import Floats, Singles, Width, inline, pointer, size
from canonblup.solvers.kernels.doubles import LANES
from canonblup.solvers.kernels.narrow import NARROW
from canonblup.solvers.kernels.rows import add_row, clear_row, row_dot

LEAST_PRECISION = 1e-6  # the prior of a fixed level, so that one without data is merely uncertain
_LEAST_PIVOT = 0.1 * LEAST_PRECISION


@inline
def clear(count: int, matrix: Floats) -> None:
    """Sets the first `count` elements to 0."""
    for a in range(count):
        matrix[a] = 0.0


@inline
def copy(count: int, matrix: Floats, out: Floats) -> None:
    """Copies the first `count` elements to `out`."""
    for a in range(count):
        out[a] = matrix[a]


@inline
def add_product(
    rows: int, inner: int, columns: int, sign: float, left: Floats, right: Floats, out: Floats
) -> None:
    """out += sign left' right, for (inner, rows), (inner, columns) and `out` (rows, columns)."""
    if columns >= LANES:
        three = pointer(left, 0), pointer(right, 0), pointer(out, 0)
        wide.add_product(rows, inner, columns, sign, *three)
        return
    for a in range(rows):
        for k in range(inner):
            factor = sign * left[k * rows + a]
            for b in range(columns):
                out[a * columns + b] += factor * right[k * columns + b]


@inline
def add_combination(inner: Width, columns: Width, x: Floats, matrix: Floats, out: Floats) -> None:
    """out += x' matrix, for pointers."""
    if size(columns) > NARROW:
        wide.add_combination(size(inner), size(columns), x, matrix, out)
    else:
        for k in range(size(inner)):
            add_row(columns, x[k], pointer(matrix, k * size(columns)), out)


@inline
def quadratic(width: Width, x: Floats, matrix: Floats, row: Floats) -> float:
    """x' matrix x, for pointers. `row` is scratch."""
    clear_row(width, row)
    add_combination(width, width, x, matrix, row)
    return row_dot(width, x, row)


@inline
def product(rows: int, inner: int, columns: int, left: Floats, right: Floats, out: Floats) -> None:
    """out = left' right, for (inner, rows), (inner, columns) and `out` (rows, columns)."""
    clear(rows * columns, out)
    add_product(rows, inner, columns, 1.0, left, right, out)


@inline
def eliminate(
    n: int, matrix: Floats, first: int, last: int, row: Floats, least: float = _LEAST_PIVOT
) -> None:
    """Gauss-Jordan steps on the rows j from `first` to `last` of the (n, n) matrix M. For a and b
    other than j:

        M[a, b] -= M[a, j] M[j, b] / M[j, j]

    After steps on some rows, their block holds its inverse, and the block of the other rows its
    Schur complement: those equations are absorbed. `row` (n) is scratch. No pivot falls below
    `least`.
    """
    if n > NARROW:
        wide.eliminate(n, first, last, least, pointer(matrix, 0))
        return
    for j in range(first, last):
        scale = 1.0 / max(matrix[j * n + j], least)
        for b in range(n):
            row[b] = scale if b == j else scale * matrix[j * n + b]
        for a in range(n):
            factor = matrix[a * n + j]
            for b in range(n):
                matrix[a * n + b] = (0.0 if b == j else matrix[a * n + b]) - factor * row[b]
        for b in range(n):
            matrix[j * n + b] = row[b]


@inline
def invert(n: int, matrix: Floats, row: Floats) -> None:
    """Inverts a positive definite (n, n) matrix in place, by Gauss-Jordan. `row` (n) is scratch."""
    eliminate(n, matrix, 0, n, row)


@inline
def add_packed(n: int, sign: float, triangles: Singles, row: int, out: Floats, step: int) -> None:
    """out += sign S, for the symmetric (n, n) matrix S whose lower triangle is triangles[row].

    `triangles` is (rows, n (n + 1) / 2 or more). The rows of `out` are `step` apart, so it may be a
    block of a larger matrix.
    """
    for a in range(n):
        at = pointer(triangles, row * triangles.shape[1] + a * (a + 1) // 2)
        for b in range(a):
            out[a * step + b] += sign * at[b]
            out[b * step + a] += sign * at[b]
        out[a * step + a] += sign * at[a]


@inline
def squeeze(n: int, matrix: Floats, out: Floats) -> None:
    """Packs the lower triangle of an (n, n) matrix into `out`, which may be the matrix itself."""
    for a in range(n):
        for b in range(a + 1):
            out[a * (a + 1) // 2 + b] = matrix[a * n + b]
