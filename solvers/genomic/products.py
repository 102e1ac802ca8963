"""Products with a matrix of calls, which stay packed at two bits each.

A call is 0, 1 or 2 copies of an allele, or 3 for a missing one, and each marker says what `values`
those four stand for; so centring, scaling and filling gaps cost nothing. A word holds one sample's
calls at 16 markers, and `words` is (markers / 16, samples). Each of a word's bytes picks one of
256 rows in a table of its four markers, so one addition of a vector serves four calls and several
columns at once (Arlazarov et al. 1970).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from canonblup.solvers.kernels.compiled import inline, kernel
from canonblup.solvers.kernels.lanes import aligned_lanes, lanes, load, spread, store

Words = NDArray[np.uint32]
Columns = NDArray[np.floating[Any]]

IN_WORD, MISSING = 16, 3
# Words that are taken together. An addition to a table waits for the last one to the same table, so
# Z'v needs many tables to keep the processor busy.
_WORDS = 4
IN_BLOCK = _WORDS * IN_WORD  # a tile's markers are padded to a multiple of this
_TABLE = 278  # rows from one table to the next; 256 would crowd the same sets of the cache
_PAIRS = 4 * _WORDS * _TABLE  # where the scratch for two pairs of markers begins
_SAMPLES = 11_000  # at a time, so that their sums stay in the second cache


def as_words(calls: NDArray[np.uint8]) -> Words:
    """From bytes of four markers each, as (markers / 4, samples)."""
    padded = np.pad(calls, [(0, -len(calls) % (4 * _WORDS)), (0, 0)], constant_values=255)
    words = np.empty((len(padded) // 4, calls.shape[1]), np.uint32)
    _join(padded, words)
    return words


def unpacked(words: Words, markers: NDArray[Any]) -> NDArray[np.uint8]:
    """Some markers' calls, as markers x samples."""
    shifts = (2 * (markers % IN_WORD)).astype(np.uint32)[:, None]
    calls: NDArray[np.uint8] = (words[markers // IN_WORD] >> shifts).astype(np.uint8) & np.uint8(3)
    return calls


def compacted(words: Words, markers: NDArray[Any]) -> Words:
    """With only these markers, which must fill whole blocks."""
    out = np.zeros((len(markers) // IN_WORD, words.shape[1]), np.uint32)
    _pick(words, markers, out)
    return out


def times(words: Words, values: Columns, effects: Columns) -> Columns:
    """Z g, in the precision of the `effects`, which are markers x any columns."""
    return _by_lanes(_times, words, values, effects, words.shape[1])


def transposed(words: Words, values: Columns, weights: Columns) -> Columns:
    """Z'v, for `weights` of samples x any columns."""
    return _by_lanes(_transposed, words, values, weights, len(values))


def tallied(words: Words, weights: Columns) -> Columns:
    """Markers x 3: the sum of the samples' `weights` for each call but the missing one."""
    markers, column = IN_WORD * len(words), weights[:, None]
    return np.hstack(
        [transposed(words, np.tile(unit, (markers, 1)), column) for unit in np.eye(3, 4)]
    )


def copies_and_calls(words: Words) -> NDArray[np.int64]:
    """Markers x 2: the copies of the counted allele in all samples, and the calls."""
    _count(words, sums := np.empty((IN_WORD * len(words), 2), np.int64))
    return sums


def _by_lanes(product: Any, words: Words, values: Columns, given: Columns, rows: int) -> Columns:
    assert (len(words) % _WORDS, len(values)) == (0, IN_WORD * len(words))  # kernels trust it
    kind, step = given.dtype, lanes(given.dtype)
    result = np.empty((rows, given.shape[1]), kind)
    some, out, tables = (aligned_lanes(count, kind) for count in (len(given), rows, _PAIRS + 32))
    for start in range(0, given.shape[1], step):
        count = min(step, given.shape[1] - start)
        some[:, :count], out[:] = given[:, start : start + step], 0.0
        product(words, values, some, tables, out)
        result[:, start : start + step] = out[:, :count]
    return result


@kernel
def _join(calls: NDArray[np.uint8], words: Words) -> None:
    """Four rows of bytes become one of words, the first in the lowest bits."""
    for r in range(len(words)):
        a, b, c, d = calls[4 * r], calls[4 * r + 1], calls[4 * r + 2], calls[4 * r + 3]
        for i in range(words.shape[1]):
            words[r, i] = a[i] | b[i] << 8 | c[i] << 16 | d[i] << 24


@kernel
def _pick(words: Words, markers: NDArray[Any], out: Words) -> None:
    """Marker k of `out`, which starts as zeros, becomes markers[k] of `words`."""
    for k, marker in enumerate(markers):
        source, target = words[marker // IN_WORD], out[k // IN_WORD]
        down, up = np.uint32(2 * (marker % IN_WORD)), np.uint32(2 * (k % IN_WORD))
        for i in range(len(source)):
            target[i] |= np.uint32(np.uint32(source[i] >> down & 3) << up)


@kernel
def _count(words: Words, sums: NDArray[np.int64]) -> None:
    """As `copies_and_calls`."""
    for j in range(len(sums)):
        source, down = words[j // IN_WORD], np.uint32(2 * (j % IN_WORD))
        total = absent = np.uint32(0)
        for i in range(len(source)):
            call = np.uint32(source[i] >> down & 3)
            total = np.uint32(total + call)
            absent = np.uint32(absent + np.uint32(call & call >> 1))
        sums[j, 0], sums[j, 1] = total - MISSING * absent, len(source) - absent


@inline
def _step(samples: int) -> int:
    """Equal pieces of at most `_SAMPLES`."""
    return samples // (samples // _SAMPLES + 1) + 1


@inline
def _rows(word: Any, q: int) -> tuple[Any, Any, Any, Any]:
    """The row that word number q of a block picks in each of its tables."""
    x, first = np.int64(word), 4 * q * _TABLE
    return (
        first + (x & 255),
        first + _TABLE + (x >> 8 & 255),
        first + 2 * _TABLE + (x >> 16 & 255),
        first + 3 * _TABLE + (x >> 24),
    )


@inline
def _picked(tables: Columns, word: Any, q: int) -> Any:
    a, b, c, d = _rows(word, q)
    return (load(tables, a) + load(tables, b)) + (load(tables, c) + load(tables, d))


@inline
def _add_to_picked(tables: Columns, word: Any, q: int, weight: Any) -> None:
    a, b, c, d = _rows(word, q)
    store(tables, a, load(tables, a) + weight)
    store(tables, b, load(tables, b) + weight)
    store(tables, c, load(tables, c) + weight)
    store(tables, d, load(tables, d) + weight)


@kernel
def _times(words: Words, values: Columns, effects: Columns, tables: Columns, out: Columns) -> None:
    """out[i] += the sum over markers of values[marker, call] effects[marker].

    `values` is (markers, 4). `effects` (markers), `out` (samples) and the scratch `tables` have a
    vector of lanes in each row.
    """
    step = _step(words.shape[1])
    for start in range(0, words.shape[1], step):
        stop = min(start + step, words.shape[1])
        for r in range(0, len(words), _WORDS):
            for k in range(4 * _WORDS):
                for half in range(2):
                    j = IN_WORD * r + 4 * k + 2 * half
                    for second in range(4):
                        upper = spread(tables, values[j + 1, second]) * load(effects, j + 1)
                        for first in range(4):
                            lower = spread(tables, values[j, first]) * load(effects, j)
                            store(tables, _PAIRS + 16 * half + 4 * second + first, lower + upper)
                for high in range(16):
                    upper = load(tables, _PAIRS + 16 + high)
                    for low in range(16):
                        store(
                            tables, k * _TABLE + 16 * high + low, upper + load(tables, _PAIRS + low)
                        )
            w0, w1, w2, w3 = words[r], words[r + 1], words[r + 2], words[r + 3]
            for i in range(np.uint64(start), np.uint64(stop)):
                lower = _picked(tables, w0[i], 0) + _picked(tables, w1[i], 1)
                upper = _picked(tables, w2[i], 2) + _picked(tables, w3[i], 3)
                store(out, i, load(out, i) + (lower + upper))


@kernel
def _transposed(
    words: Words, values: Columns, weights: Columns, tables: Columns, out: Columns
) -> None:
    """out[marker] += the sum over samples of values[marker, call] weights[i]: the weights are
    added up by table row, and then by each marker's call. The arrays are as for `_times`, and the
    `tables` start and end as zeros."""
    zero = spread(tables, 0.0)
    step = _step(words.shape[1])
    for start in range(0, words.shape[1], step):
        stop = min(start + step, words.shape[1])
        for r in range(0, len(words), _WORDS):
            w0, w1, w2, w3 = words[r], words[r + 1], words[r + 2], words[r + 3]
            for i in range(np.uint64(start), np.uint64(stop)):
                weight = load(weights, i)
                _add_to_picked(tables, w0[i], 0, weight)
                _add_to_picked(tables, w1[i], 1, weight)
                _add_to_picked(tables, w2[i], 2, weight)
                _add_to_picked(tables, w3[i], 3, weight)
            for k in range(4 * _WORDS):
                for low in range(16):
                    across, down = zero, zero
                    for high in range(16):
                        down = down + load(tables, k * _TABLE + 16 * high + low)
                        across = across + load(tables, k * _TABLE + 16 * low + high)
                    store(tables, _PAIRS + low, down)
                    store(tables, _PAIRS + 16 + low, across)
                for byte in range(256):
                    store(tables, k * _TABLE + byte, zero)
                for half in range(2):
                    j = IN_WORD * r + 4 * k + 2 * half
                    lower, upper = load(out, j), load(out, j + 1)
                    for pair in range(16):
                        total = load(tables, _PAIRS + 16 * half + pair)
                        lower = lower + spread(tables, values[j, pair & 3]) * total
                        upper = upper + spread(tables, values[j + 1, pair >> 2]) * total
                    store(out, j, lower)
                    store(out, j + 1, upper)
