"""Unpacks any rectangle of the matrix of calls, from only the tiles that it touches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canonblup.solvers.genomic.products import IN_BLOCK, IN_WORD, MISSING, Words
from canonblup.solvers.genomic.tiles import Source
from canonblup.solvers.kernels.compiled import Flags, Ints, kernel

Bytes = NDArray[np.uint8]


class _Overlap(NamedTuple):
    """Some markers and samples of a tile, and their rows and columns in the rectangle."""

    source: Source
    markers: Ints
    turned: Flags
    rows: Ints
    samples: Ints
    columns: Ints


class Rectangle(NamedTuple):
    """A task can be given this, and read it."""

    shape: tuple[int, int]
    overlaps: list[_Overlap]

    @classmethod
    def of(
        cls, tiles: Sequence[Source], markers: Ints, turned: Flags, samples: Ints
    ) -> "Rectangle":
        """At the `turned` of the `markers`, it counts the other allele than the matrix does."""
        row_of, column_of, overlaps = _places(markers), _places(samples), []
        for tile in tiles:
            rows = row_of.take(tile.place.markers + 1, mode="clip")
            if len(down := np.flatnonzero(rows >= 0)):
                columns = column_of.take(tile.place.samples + 1, mode="clip")
                if len(across := np.flatnonzero(columns >= 0)):
                    other = tile.place.turned[down] ^ turned[rows[down]]
                    overlaps.append(
                        _Overlap(tile, down, other, rows[down], across, columns[across])
                    )
        return cls((len(markers), len(samples)), overlaps)

    def read(self) -> Bytes:
        """Markers x samples, with missing calls where no tile is."""
        calls = np.full(self.shape, MISSING, np.uint8)
        for source, markers, turned, rows, samples, columns in self.overlaps:
            _copy(source.read(), markers, turned, rows, samples, columns, calls)
        return calls


def _places(numbers: Ints) -> Ints:
    """By number plus 1, with -1 at both ends and for all others."""
    places = np.full(int(numbers.max(initial=0)) + 3, -1)
    places[numbers + 1] = np.arange(len(numbers))
    places[0] = -1
    return places


def as_tile(calls: Bytes) -> Words:
    """From markers x samples."""
    words = np.full(
        (-(-len(calls) // IN_BLOCK) * IN_BLOCK // IN_WORD, calls.shape[1]), 0xFFFFFFFF, np.uint32
    )
    _pack(calls, words)
    return words


@kernel
def _copy(
    words: Words, markers: Ints, turned: Flags, rows: Ints, samples: Ints, columns: Ints, out: Bytes
) -> None:
    """out[rows, columns] = the calls of the `markers` and `samples`."""
    count, in_order = len(samples), True
    for i in range(count):
        in_order &= samples[i] == samples[0] + i and columns[i] == columns[0] + i
    for k, marker in enumerate(markers):
        source, target = words[marker // IN_WORD], out[rows[k]]
        down, other = np.uint32(2 * (marker % IN_WORD)), np.uint32(turned[k])
        if in_order:
            source, target = source[samples[0] :], target[columns[0] :]
            for i in range(count):
                call = np.uint32(source[i] >> down & 3)
                target[i] = call ^ (other & ~call) << 1  # turning swaps 0 and 2
        else:
            for i in range(count):
                call = np.uint32(source[samples[i]] >> down & 3)
                target[columns[i]] = call ^ (other & ~call) << 1


@kernel
def _pack(calls: Bytes, words: Words) -> None:
    """The `words` start as missing calls."""
    for j in range(len(calls)):
        source, target, up = calls[j], words[j // IN_WORD], np.uint32(2 * (j % IN_WORD))
        for i in range(len(source)):
            target[i] ^= np.uint32(np.uint32(source[i] ^ MISSING) << up)
