"""The matrix of calls as rectangular *tiles*, and products with all of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from canonblup.solvers.genomic import products
from canonblup.solvers.genomic.products import Columns, Words
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.kernels.threads import Sharing
from canonblup.solvers.kernels.vectors import put_rows, taken

_TURNED = [2, 1, 0, 3]  # the calls of the other allele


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
    """Tiles that tasks read from the store for each use. Threads of one process can have them
    `kept` after the first."""

    def __init__(self, sources: Sequence[Source], tasks: Sharing, kept: bool) -> None:
        self.sources, self._tasks = sources, tasks
        self._readers = [cache(source.read) if kept else source.read for source in sources]

    def each(
        self,
        name: str,
        work: Callable[..., Any],
        own: Callable[[int], tuple[Any, ...]],
        receive: Callable[[int, Any], None],
    ) -> None:
        """`work` takes a tile's calls, and then its `own` arguments."""
        items = ((read, own(k)) for k, read in enumerate(self._readers))
        for k, outcome in enumerate(self._tasks.map(name, partial(_on_tile, work), items)):
            receive(k, outcome)

    def calls(self, samples: int, values: Floats) -> Calls:
        places = [source.place for source in self.sources]

        def visit(
            product: Callable[..., Columns], own: Callable[[int], Columns], receive: Any
        ) -> None:
            self.each("multiply-calls", product, lambda k: (places[k].own(values), own(k)), receive)

        return Calls((samples, len(values)), places, visit)

    def counts(self, weights: Floats, markers: int) -> Floats:
        """Markers x calls: the sum of the samples' `weights` that have each of 0, 1 and 2."""
        padded, out = np.append(weights, 0.0), np.zeros((markers + 1, 3))
        places = [source.place for source in self.sources]

        def receive(k: int, sums: Floats) -> None:
            sums = np.where(places[k].turned[:, None], sums[:, ::-1], sums)
            put_rows(sums, places[k].markers, True, out)

        self.each("count-calls", products.tallied, lambda k: (padded[places[k].samples],), receive)
        return out[:-1]

    def panel(self, markers: Ints, shape: tuple[int, int]) -> Words:
        """The calls of all samples in the `shape` at some `markers`, as `likeness` takes them."""
        order = np.full(shape[1] + 1, -1)
        order[markers] = np.arange(len(markers))
        count, places = -(-len(markers) // products.IN_WORD), [of.place for of in self.sources]
        out = np.full((shape[0] + 1, count), 0xFFFFFFFF, np.uint32)  # the last is for none

        def receive(k: int, found: tuple[Ints, Words]) -> None:
            out[np.ix_(places[k].samples, found[0])] ^= found[1].T

        self.each("panel", _picked, lambda k: (order[places[k].markers], places[k].turned), receive)
        return out[:-1]

    def unpacked(self, samples: Ints, markers: Ints, shape: tuple[int, int]) -> Any:
        """The calls of some `samples` and `markers` of all in the `shape`, as markers x samples."""
        column, row = (np.full(count + 1, -1) for count in shape)
        column[samples], row[markers] = np.arange(len(samples)), np.arange(len(markers))
        out = np.full((len(markers), len(samples)), products.MISSING, np.uint8)

        def wanted(k: int) -> tuple[Ints, Ints]:
            place = self.sources[k].place
            return np.flatnonzero(column[place.samples] >= 0), np.flatnonzero(
                row[place.markers] >= 0
            )

        def receive(k: int, calls: Any) -> None:
            place, (across, down) = self.sources[k].place, wanted(k)
            calls[place.turned[down]] = np.array(_TURNED, np.uint8)[calls[place.turned[down]]]
            out[np.ix_(row[place.markers[down]], column[place.samples[across]])] = calls

        self.each("unpack-calls", _unpacked, wanted, receive)
        return out


def _on_tile(work: Callable[..., Any], item: tuple[Callable[[], Words], tuple[Any, ...]]) -> Any:
    return work(item[0](), *item[1])


def _picked(words: Words, order: Ints, turned: Flags) -> tuple[Ints, Words]:
    """The words of a panel that a tile has calls in, and the bits that these take away from missing
    calls. `order` is each marker's place in the panel, or -1."""
    own = np.flatnonzero(order >= 0)
    used, word = np.unique(order[own] // products.IN_WORD, return_inverse=True)
    found = np.zeros((len(used), words.shape[1]), np.uint32)
    for marker, at in zip(own[:, None], word, strict=True):
        codes = np.array(_TURNED if turned[marker[0]] else range(4), np.uint32)
        bits = (codes ^ products.MISSING) << 2 * int(order[marker[0]] % products.IN_WORD)
        found[at] |= bits[products.unpacked(words, marker)[0]]
    return used, found


def _unpacked(words: Words, samples: Ints, markers: Ints) -> Any:
    return products.unpacked(
        words if len(samples) == words.shape[1] else words[:, samples], markers
    )
