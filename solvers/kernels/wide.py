"""Products of matrices whose rows are long enough for vector instructions. They serve any width,
so a new number of traits does not compile them again. All arguments are pointers to rows without
gaps."""

from typing import Any

from canonblup.solvers.kernels.compiled import Floats, inline, pointer, routine, vector
from canonblup.solvers.kernels.doubles import LANES, fused, put, repeated, take


@inline
def _take_two(data: Floats, at: int, count: int) -> Any:
    return take(data, at, count), take(data, at + LANES, count - LANES)


@inline
def _put_two(data: Floats, at: int, count: int, value: Any) -> None:
    put(data, at, count, value[0])
    put(data, at + LANES, count - LANES, value[1])


@inline
def _fused_two(factor: float, value: Any, added: Any) -> Any:
    return fused(repeated(factor), value[0], added[0]), fused(repeated(factor), value[1], added[1])


@inline
def _add_two(data: Floats, at: int, count: int, factor: float, value: Any) -> None:
    _put_two(data, at, count, _fused_two(factor, value, _take_two(data, at, count)))


@routine
def add_product(
    rows: int, inner: int, columns: int, sign: float, left: Floats, right: Floats, out: Floats
) -> None:
    """out += sign left' right. Four rows of sixteen columns stay in registers. At the end, the last
    row stands in for those that are lacking."""
    for b in range(0, columns, 2 * LANES):
        count = columns - b
        for a0 in range(0, rows, 4):
            a1, a2, a3 = min(a0 + 1, rows - 1), min(a0 + 2, rows - 1), min(a0 + 3, rows - 1)
            s0 = s1 = s2 = s3 = repeated(0.0), repeated(0.0)
            for k in range(inner):
                row, factors = _take_two(right, k * columns + b, count), pointer(left, k * rows)
                s0, s1 = _fused_two(factors[a0], row, s0), _fused_two(factors[a1], row, s1)
                s2, s3 = _fused_two(factors[a2], row, s2), _fused_two(factors[a3], row, s3)
            _add_two(out, a0 * columns + b, count, sign, s0)
            _add_two(out, a1 * columns + b, count * (a1 > a0), sign, s1)
            _add_two(out, a2 * columns + b, count * (a2 > a1), sign, s2)
            _add_two(out, a3 * columns + b, count * (a3 > a2), sign, s3)


@routine
def add_combination(inner: int, columns: int, x: Floats, matrix: Floats, out: Floats) -> None:
    """out += x' matrix."""
    for b in range(0, columns, 5 * LANES):
        count, middle, last = columns - b, 2 * LANES, 4 * LANES
        first, second = _take_two(out, b, count), _take_two(out, b + middle, count - middle)
        third = take(out, b + last, count - last)
        for k in range(inner):
            at = k * columns + b
            first = _fused_two(x[k], _take_two(matrix, at, count), first)
            second = _fused_two(x[k], _take_two(matrix, at + middle, count - middle), second)
            third = fused(repeated(x[k]), take(matrix, at + last, count - last), third)
        _put_two(out, b, count, first)
        _put_two(out, b + middle, count - middle, second)
        put(out, b + last, count - last, third)


@routine
def clear_column(
    n: int, first: int, last: int, j: int, scale: float, row: Floats, matrix: Floats
) -> None:
    """In the rows from `first` to `last` of an (n, n) matrix: with f = scale times its element j,
    a row loses that element, and then f times `row`."""
    column = vector(n)
    for a in range(first, last):
        column[a] = -scale * matrix[a * n + j]
    for b in range(0, n, LANES):
        piece = take(row, b, n - b)
        for a in range(first, last):
            added = fused(repeated(column[a]), piece, take(matrix, a * n + b, n - b))
            put(matrix, a * n + b, n - b, added)
    for a in range(first, last):
        matrix[a * n + j] = column[a] * row[j]


@routine
def eliminate(n: int, first: int, last: int, least: float, matrix: Floats) -> None:
    """As `matrices.eliminate`. Eight rows are eliminated among themselves, and then from all others
    in one product."""
    row, columns, panel = vector(n), vector(LANES * n), vector(LANES * n)
    for start in range(first, last, LANES):
        stop = min(start + LANES, last)
        for j in range(start, stop):
            scale = 1.0 / max(matrix[j * n + j], least)
            for b in range(n):
                row[b] = scale * matrix[j * n + b]
            row[j] = scale
            clear_column(n, start, stop, j, 1.0, row, matrix)
            for b in range(n):
                matrix[j * n + b] = row[b]
        for k in range((stop - start) * n):
            panel[k] = matrix[start * n + k]
        for a in range(n):
            for j in range(start, stop):
                columns[(j - start) * n + a], matrix[a * n + j] = matrix[a * n + j], 0.0
        add_product(n, stop - start, n, -1.0, columns, panel, matrix)
        for k in range((stop - start) * n):
            matrix[start * n + k] = panel[k]
