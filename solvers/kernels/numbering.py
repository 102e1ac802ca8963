"""Gives keys consecutive numbers in their order of appearance, by open-address hashing.

Arrow and Polars build their hash tables anew in every call. The ingest needs one that lasts
from batch to batch, and a hash that is the same on every machine.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from canonblup.solvers.kernels.compiled import AHEAD, Flags, Ints, kernel, prefetch

_GOLDEN = -7046029254386353131  # 2**64 / the golden ratio, as a signed integer
_LOW = 0xFFFFFFFF


def number(keys: Ints, start: int) -> tuple[Ints, Ints]:
    """The distinct keys, and each key's place among them from `start`. A negative key gets 0."""
    distinct, local = np.empty_like(keys), np.empty(len(keys), np.int32)
    bits = (2 * min(len(keys), int(keys.max(initial=0)) + 1)).bit_length()
    count = _number(keys, start, bits, np.full(1 << bits, -1, np.int32), distinct, local)
    return distinct[:count].copy(), local


class Labels:
    """Byte strings laid end to end, as Arrow does; label i spans offsets[i]:offsets[i + 1]."""

    def __init__(self, expected: int = 0) -> None:
        self.count = 0
        self.text = np.empty(0, np.uint8)
        self.offsets = np.zeros(1, np.int64)
        # An entry is the hash, then the label's number + 1; 0 if it is free.
        self._table = np.zeros(2 << expected.bit_length(), np.int64)

    def number(self, text: NDArray[np.uint8], offsets: Ints, present: Flags) -> Ints:
        """The number of each string, new ones being added; -1 where it is not present."""
        most = self.count + len(present)
        self.offsets = _grown(self.offsets, most + 1)
        self.text = _grown(self.text, self.offsets[self.count] + offsets[-1] - offsets[0])
        if most > 0.7 * len(self._table):
            table = np.zeros(1 << int(most / 0.7).bit_length(), np.int64)
            _rehash(self._table, table)
            self._table = table
        codes = np.empty(len(present), np.int32)
        known = self._table, self.text, self.offsets, self.count
        self.count = _number_text(text, offsets, present, hashes(text, offsets), codes, *known)
        return codes


@kernel
def hashes(text: NDArray[np.uint8], offsets: Ints) -> Ints:
    """32 bits, with their sign, for each string text[offsets[i]:offsets[i + 1]]."""
    found = np.empty(len(offsets) - 1, np.int64)
    for i in range(len(found)):
        mixed = offsets[i + 1] - offsets[i]
        for k in range(offsets[i], offsets[i + 1]):
            mixed = mixed * 1099511628211 + text[np.uint64(k)]
        mixed *= _GOLDEN
        found[i] = ((mixed ^ ((mixed >> 32) & _LOW)) * _GOLDEN) >> 32
    return found


def _grown(array: NDArray[Any], length: int) -> NDArray[Any]:
    if length <= len(array):
        return array
    larger = np.empty(2 * length, array.dtype)  # pages cost no memory until they are written
    larger[: len(array)] = array
    return larger


@kernel
def _number(keys: Ints, start: int, bits: int, table: Ints, distinct: Ints, local: Ints) -> int:
    """Numbers integer keys by multiplicative hashing and linear probing; returns how many differ.

    `keys`, `distinct` and `local` are (keys), and the last two are filled in so that
    distinct[local[i] - start] = keys[i]. `table` (2^bits) starts as -1, and holds places in
    `distinct`.
    """
    count = 0
    for i in range(len(keys)):
        if keys[i] < 0:
            local[i] = 0
            continue
        at = ((keys[i] * _GOLDEN) >> (64 - bits)) & (len(table) - 1)
        while table[at] >= 0 and distinct[table[at]] != keys[i]:
            at = (at + 1) & (len(table) - 1)
        if table[at] < 0:
            table[at], distinct[count] = count, keys[i]
            count += 1
        local[i] = start + table[at]
    return count


@kernel
def _rehash(old: Ints, new: Ints) -> None:
    """Moves the entries of a `Labels` table to a larger one of zeros. An entry holds its own
    hash, so no text is read. Both lengths are powers of 2."""
    for entry in old:
        if entry:
            at = (entry >> 32) & (len(new) - 1)
            while new[at]:
                at = (at + 1) & (len(new) - 1)
            new[at] = entry


@kernel
def _number_text(
    text: NDArray[np.uint8],
    offsets: Ints,
    present: Flags,
    hashes: Ints,
    codes: Ints,
    table: Ints,
    known_text: NDArray[np.uint8],
    known_offsets: Ints,
    count: int,
) -> int:
    """Looks each string up by linear probing, appends the new ones, and returns the new count.

    String i is text[offsets[i]:offsets[i + 1]]. `present`, `hashes` and `codes` (the
    result) are (strings). The last four arguments are the state of `Labels`, with room for all the
    strings.
    """
    rows, mask = len(codes), len(table) - 1
    for i in range(rows):
        # A lookup reads the table, an offset and the text, so each is fetched a step earlier.
        prefetch(table, hashes[min(i + 3 * AHEAD, rows - 1)] & mask)
        prefetch(known_offsets, table[hashes[min(i + 2 * AHEAD, rows - 1)] & mask] & _LOW)
        soon = table[hashes[min(i + AHEAD, rows - 1)] & mask] & _LOW
        prefetch(known_text, known_offsets[max(soon - 1, 0)])
        if not present[i]:
            codes[i] = -1
            continue
        start, length, at = offsets[i], offsets[i + 1] - offsets[i], hashes[i] & mask
        while table[at]:
            code = (table[at] & _LOW) - 1
            if table[at] >> 32 == hashes[i]:
                known, k = known_offsets[code], 0
                if known_offsets[code + 1] - known == length:
                    while k < length and known_text[known + k] == text[start + k]:
                        k += 1
                    if k == length:
                        break
            at = (at + 1) & mask
        if not table[at]:
            end = known_offsets[count]
            for k in range(length):
                known_text[end + k] = text[start + k]
            count += 1
            known_offsets[count], table[at] = end + length, hashes[i] << 32 | count
        codes[i] = (table[at] & _LOW) - 1
    return count
