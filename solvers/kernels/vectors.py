"""Arithmetic on flat vectors and on their rows. BLAS would bring threads and sums of its own."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from canonblup.solvers.kernels.compiled import AHEAD, Floats, Ints, Width, kernel, prefetch
from canonblup.solvers.kernels.rows import row_dot, row_of


def aligned(length: int, cleared: bool = True) -> Floats:
    """A vector that starts a cache line, so that fewer of its rows lie across two."""
    padded = (np.zeros if cleared else np.empty)(length + 8)
    return padded[-padded.ctypes.data % 64 // 8 :][:length]


def realigned(array: Floats) -> Floats:
    copy = aligned(array.size, cleared=False).reshape(array.shape)
    copy[:] = array
    return copy


@kernel
def dot(a: Floats, b: Floats) -> float:
    """a'b."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def combine(keep: float, a: Floats, add: float, b: Floats) -> None:
    """a = keep a + add b."""
    for i in range(len(a)):
        a[i] = keep * a[i] + add * b[i]


@kernel
def longest_row(columns: Width, rows: Floats) -> float:
    """The largest squared length of the first `columns` of a row."""
    longest = 0.0
    for i in range(len(rows)):
        squares = row_dot(columns, row_of(rows, i), row_of(rows, i))
        if squares > longest:
            longest = squares
    return longest


@kernel
def take_rows(source: NDArray[Any], at: Ints, out: NDArray[Any]) -> None:
    """out = source[at]."""
    for i in range(len(at)):
        prefetch(source, at[min(i + AHEAD, len(at) - 1)] * source.shape[1])
        for a in range(source.shape[1]):
            out[i, a] = source[at[i], a]


@kernel
def put_rows(rows: NDArray[Any], at: Ints, keep: bool, out: NDArray[Any]) -> None:
    """out[at] = rows, added to what is there if `keep`."""
    for i in range(len(at)):
        prefetch(out, at[min(i + AHEAD, len(at) - 1)] * out.shape[1])
        for a in range(out.shape[1]):
            out[at[i], a] = rows[i, a] + out[at[i], a] if keep else rows[i, a]


def taken(source: NDArray[Any], at: Ints) -> NDArray[Any]:
    out = np.empty((len(at), source.shape[1]), source.dtype)
    take_rows(source, at, out)
    return out
