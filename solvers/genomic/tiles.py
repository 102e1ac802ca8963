"""The matrix of calls as rectangular *tiles*, and products with all of them."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from canonblup.solvers.genomic import products
from canonblup.solvers.genomic.products import Columns, Words
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.kernels.vectors import put_rows, taken

_TURNED = [2, 1, 0, 3]  # the calls of the other allele
_AHEAD = 8  # tiles that threads read before their outcomes are taken


class Place(NamedTuple):
    """Where a tile lies. What is left out has the number -1."""

    samples: Ints
    markers: Ints
    turned: Flags  # by marker: it counts the other allele

    def own(self, values: Floats) -> Floats:
        """Its own rows of a table of markers x calls."""
        picked = values[self.markers] * (self.markers >= 0)[:, None]
        return np.where(self.turned[:, None], picked[:, _TURNED], picked)

    def compacted(self, values: Floats) -> tuple["Place", Ints]:
        """Without the markers whose values are all 0. Also returns which of its own are left."""
        left = np.flatnonzero(self.own(values).any(axis=1))
        padding = 0, -len(left) % products.IN_BLOCK
        markers = np.pad(self.markers[left], padding, constant_values=-1)
        return Place(self.samples, markers, np.pad(self.turned[left], padding)), np.pad(
            left, padding
        )


class Source(Protocol):
    """A tile in the store."""

    @property
    def place(self) -> Place: ...

    def read(self) -> Words: ...


# Takes a product, each tile's share of its argument, and what receives the outcomes in order.
Visit = Callable[
    [Callable[..., Columns], Callable[[int], Columns], Callable[[int, Any], None]], None
]


@dataclass(frozen=True)
class Calls:
    """Samples x markers. A marker that a sample's chip lacks counts as 0, like a missing call."""

    shape: tuple[int, int]
    places: Sequence[Place]
    visit: Visit

    def times(self, effects: Columns) -> Columns:
        numbers = [(place.markers, place.samples) for place in self.places]
        return self._product(products.times, effects, numbers, self.shape[0])

    def transposed(self, weights: Columns) -> Columns:
        numbers = [(place.samples, place.markers) for place in self.places]
        return self._product(products.transposed, weights, numbers, self.shape[1])

    def _product(
        self,
        product: Callable[..., Columns],
        given: Columns,
        numbers: list[tuple[Ints, Ints]],
        rows: int,
    ) -> Columns:
        # Each has a last row for what is left out.
        padded, out = (
            np.pad(given, [(0, 1), (0, 0)]),
            np.zeros((rows + 1, given.shape[1]), given.dtype),
        )
        self.visit(
            product,
            lambda k: taken(padded, numbers[k][0]),
            lambda k, found: put_rows(found, numbers[k][1], True, out),
        )
        return out[:-1]


class Streamed:
    """Tiles that threads read from the store for each use, or once if they are to be `kept`."""

    def __init__(self, sources: Sequence[Source], pool: Executor, kept: bool) -> None:
        self.sources, self._pool = sources, pool
        self._words: dict[int, Words] | None = {} if kept else None

    def each(self, work: Callable[[int, Words], Any], receive: Callable[[int, Any], None]) -> None:
        def read(k: int) -> Any:
            held = {} if self._words is None else self._words
            if k not in held:
                held[k] = self.sources[k].read()
            return work(k, held[k])

        for start in range(0, len(self.sources), _AHEAD):
            among = range(start, min(start + _AHEAD, len(self.sources)))
            for k, outcome in zip(among, self._pool.map(read, among), strict=True):
                receive(k, outcome)

    def calls(self, samples: int, values: Floats) -> Calls:
        places = [source.place for source in self.sources]

        def visit(
            product: Callable[..., Columns], own: Callable[[int], Columns], receive: Any
        ) -> None:
            self.each(lambda k, words: product(words, places[k].own(values), own(k)), receive)

        return Calls((samples, len(values)), places, visit)

    def counts(self, weights: Floats, markers: int) -> Floats:
        """Markers x calls: the sum of the samples' `weights` that have each of 0, 1 and 2."""
        padded, out = np.append(weights, 0.0), np.zeros((markers + 1, 3))

        def count(k: int, words: Words) -> Floats:
            place = self.sources[k].place
            sums = products.tallied(words, padded[place.samples])
            return np.where(place.turned[:, None], sums[:, ::-1], sums)

        self.each(count, lambda k, sums: put_rows(sums, self.sources[k].place.markers, True, out))
        return out[:-1]

    def panel(self, markers: Ints, shape: tuple[int, int]) -> Words:
        """The calls of all samples in the `shape` at some `markers`, as `likeness` takes them."""
        order = np.full(shape[1] + 1, -1)
        order[markers] = np.arange(len(markers))
        count = -(-len(markers) // products.IN_WORD)
        out = np.full((shape[0] + 1, count), 0xFFFFFFFF, np.uint32)  # the last is for none

        def pick(k: int, words: Words) -> Words:
            """The bits that its calls take away from missing ones."""
            place, found = self.sources[k].place, np.zeros((count, words.shape[1]), np.uint32)
            for own in np.flatnonzero(order[place.markers] >= 0)[:, None]:
                word, slot = divmod(int(order[place.markers[own[0]]]), products.IN_WORD)
                codes = np.array(_TURNED if place.turned[own[0]] else range(4), np.uint32)
                found[word] |= ((codes ^ products.MISSING) << 2 * slot)[
                    products.unpacked(words, own)[0]
                ]
            return found

        def receive(k: int, found: Words) -> None:
            out[self.sources[k].place.samples] ^= found.T

        self.each(pick, receive)
        return out[:-1]

    def unpacked(self, samples: Ints, markers: Ints, shape: tuple[int, int]) -> Any:
        """The calls of some `samples` and `markers` of all in the `shape`, as markers x samples."""
        column, row = (np.full(count + 1, -1) for count in shape)
        column[samples], row[markers] = np.arange(len(samples)), np.arange(len(markers))
        out = np.full((len(markers), len(samples)), products.MISSING, np.uint8)

        def pick(k: int, words: Words) -> None:
            place = self.sources[k].place
            across, down = (
                np.flatnonzero(of >= 0) for of in (column[place.samples], row[place.markers])
            )
            calls = products.unpacked(
                words if len(across) == words.shape[1] else words[:, across], down
            )
            calls[place.turned[down]] = np.array(_TURNED, np.uint8)[calls[place.turned[down]]]
            out[np.ix_(row[place.markers[down]], column[place.samples[across]])] = calls

        self.each(pick, lambda *_: None)
        return out
