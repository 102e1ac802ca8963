"""Brings rows that lie in many stored files into another order, without the driver seeing them.

A task sorts each source's rows by the slice of the new order that they fall in. Whoever works on a
slice then reads its piece of each source.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from canonblup.io.store.scratch import Kept, Scratch, load, rows_of
from canonblup.job.tasks import Tasks
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.kernels.vectors import put_rows, taken

# Gives each row's place in the new order, or -1, and the rows: numbers, or an Arrow array of text.
Source = Callable[[], tuple[Ints, Any]]


class Sorted(NamedTuple):
    places: Kept
    rows: Kept
    bounds: Ints  # of the slices


class Routed(NamedTuple):
    """One slice."""

    start: int
    stop: int
    pieces: list[tuple[Kept, Kept]]

    def fill(self, out: Floats) -> Flags:
        """Returns which rows of `out` it had."""
        found = np.zeros(len(out), np.bool_)
        for places, rows in self.pieces:
            found[at := load(places) - np.int32(self.start)] = True
            put_rows(load(rows), at, False, out)
        return found

    def numbers(self, width: int) -> Floats:
        self.fill(out := np.zeros((self.stop - self.start, width)))
        return out

    def text(self) -> Any:
        places = np.concatenate([load(places) for places, _ in self.pieces]) - self.start
        order = np.empty_like(places)
        order[places] = np.arange(len(places))
        return pa.concat_arrays([load(rows) for _, rows in self.pieces]).take(order)


def sort_rows(scratch: Scratch, bounds: Ints, source: Source) -> Sorted:
    places, rows = source()
    order = np.sort(places.astype(np.int64) << 32 | np.arange(len(places)))
    places = (order >> 32).astype(np.int32)
    cuts = np.searchsorted(places, bounds)
    order = (order[cuts[0] :] & 0xFFFFFFFF).astype(np.int32)
    rows = taken(rows, order) if isinstance(rows, np.ndarray) else rows.take(order)
    kept = scratch.keep(places[cuts[0] :], rows)
    return Sorted(kept[0], kept[1], cuts - cuts[0])


def route(
    tasks: Tasks,
    name: str,
    bounds: Ints,
    sources: Sequence[tuple[Source, int]],
    on_driver: Sequence[Source] = (),
) -> list[Routed]:
    """Each source comes with its number of rows. `bounds` are those of the slices."""
    task = partial(sort_rows, tasks.scratch, bounds)
    found = list(tasks.in_groups(name, task, [s for s, _ in sources], [n for _, n in sources]))
    found += map(task, on_driver)
    return [
        Routed(start, stop, _pieces(found, k))
        for k, (start, stop) in enumerate(pairwise(bounds.tolist()))
    ]


def _pieces(found: list[Sorted], k: int) -> list[tuple[Kept, Kept]]:
    cuts = ((of, slice(of.bounds[k], of.bounds[k + 1])) for of in found)
    return [(of.places[at], rows_of(of.rows, at)) for of, at in cuts if at.start < at.stop]
