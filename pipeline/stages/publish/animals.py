"""The animals' solutions in the user's units."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from canonblup.io.store.manifest import File
from canonblup.io.store.scratch import Kept, load
from canonblup.io.store.store import Files
from canonblup.job.job import Job
from canonblup.job.tasks import Tasks
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.pedigree.genes import inherit
from canonblup.stages.ingest.codebook import ANIMAL_BOOK
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.system import System
from canonblup.stages.routing import Routed, route
from canonblup.stages.solve.solutions import Solutions, stored_rows

SLICE_ROWS = 250_000  # of four coordinates
_MOST_SLICES = 128  # each reads a piece of every partition's file


class Places(NamedTuple):
    """Of some animals in a list of them."""

    kept: Any  # by code, then -1
    of_held: Ints  # by row that the driver holds
    bounds: Ints  # of the list's slices


@dataclass(frozen=True)
class Coordinates:
    """The animals' solutions, wherever they lie. Rows are those of `Data.animals`."""

    tasks: Tasks
    files: Files
    data: Data
    solved: Solutions

    def places(self, rows: Ints) -> Places:
        """No row may be listed twice."""
        code, groups = self.data.animals.code, len(self.data.animals.groups)
        place_of = np.full(len(self.data.row_of) + 1, -1, np.int32)
        place_of[code[rows]] = np.arange(len(rows), dtype=np.int32)
        place_of[-1] = -1  # groups have no code
        of_held = place_of[code if self.solved.rows is None else code[self.solved.rows]]
        of_held[rows[rows < groups]] = np.flatnonzero(rows < groups)
        length = max(4 * SLICE_ROWS // max(self.solved.width, 4), len(rows) // _MOST_SLICES)
        bounds = np.append(np.arange(0, len(rows), length), len(rows))
        return Places(self.tasks.keep(place_of)[0], of_held, bounds)

    def routed(self, places: Places) -> list[Routed]:
        stored = [stored_rows(self.files, file, places.kept) for file in self.solved.stored]
        held = [lambda: (places.of_held, self.solved.blocks[ANIMALS])]
        return route(self.tasks, "order-solutions", places.bounds, stored, held)

    def labelled(self, rows: Ints) -> list[tuple[Routed, Routed]]:
        """The coordinates and the IDs of these rows, slice by slice."""
        places, sources, first = self.places(rows), [], 0
        for file in self.data.books[ANIMAL_BOOK].files:
            own = places.kept[first : (first := first + file.rows)]
            sources.append((partial(_labels, self.files, file, own), file.rows))
        groups = pa.array(self.data.animals.groups, pa.large_string())
        of_groups = [lambda: (places.of_held[: len(groups)], groups)] * bool(len(groups))
        labels = route(self.tasks, "order-labels", places.bounds, sources, of_groups)
        return list(zip(self.routed(places), labels, strict=True))

    def take(self, rows: Ints | slice) -> Floats:
        """On the driver. A slice must be of the rows that it holds."""
        if self.solved.rows is None or isinstance(rows, slice):
            return self.solved.blocks[ANIMALS][rows]
        slices, width = self.routed(self.places(rows)), self.solved.width
        return np.vstack([np.empty((0, width)), *(piece.numbers(width) for piece in slices)])

    def mean(self, rows: Ints) -> Floats:
        task, slices = partial(_total, self.solved.width), self.routed(self.places(rows))
        mean: Floats = np.sum(list(self.tasks.map("base", task, slices)), axis=0) / len(rows)
        return mean


def _labels(files: Files, file: File, places: Kept) -> tuple[Ints, Any]:
    return load(places), files.table(file)["label"].combine_chunks()


def _total(width: int, piece: Routed) -> Floats:
    total: Floats = piece.numbers(width).sum(axis=0)
    return total


@dataclass(frozen=True)
class Scale:
    """From an animal's coordinates to the genetic columns."""

    loading: Floats
    columns: list[str]
    pinned: Floats  # taken from every genetic value, and owed to the fixed effects
    base: Floats  # taken as well

    def genetic(self, coordinates: Floats, count: int | None = None) -> Floats:
        """The first `count` columns x rows."""
        values: Floats = self.loading[:count] @ coordinates.T
        values -= (self.pinned + self.base)[:count, None]
        return values

    @property
    def deviations(self) -> dict[str, float]:
        """The genetic SD of each column."""
        return dict(zip(self.columns, np.linalg.norm(self.loading, axis=1).tolist(), strict=True))


class AnimalValues(NamedTuple):
    coordinates: Coordinates
    scale: Scale

    def genetic(self, rows: Ints | slice, count: int | None = None) -> Floats:
        return self.scale.genetic(self.coordinates.take(rows), count)


def animal_values(job: Job, data: Data, system: System, solved: Solutions) -> AnimalValues:
    if system.kept is not None:
        everybody = _with_non_parents(solved.blocks[ANIMALS], data, system, solved)
        solved = Solutions([everybody, *solved.blocks[1:]], solved.eliminated)
    coordinates, loading = Coordinates(job.tasks, job.store.files, data, solved), system.values
    pinned, base = np.zeros((2, len(loading)))
    if (weights := system.origin(job.model, data)) is not None:
        pinned = np.sum(weights @ coordinates.take(slice(system.groups.count)) * loading, axis=1)
    if data.base is not None:
        base = loading @ coordinates.mean(np.flatnonzero(data.base)) - pinned
    return AnimalValues(coordinates, Scale(loading, job.model.genetic_columns, pinned, base))


def _with_non_parents(kept_rows: Floats, data: Data, system: System, solved: Solutions) -> Floats:
    """A non-parent is its parents' mean, plus the regression on its own record's residual."""
    model, kept = system.model, system.kept
    assert kept is not None
    coordinates = np.zeros((len(kept), kept_rows.shape[1]))
    coordinates[kept] = kept_rows
    for codes, weighted_residuals in solved.eliminated.reduced:
        rows, own = data.row_of[codes], weighted_residuals @ model.terms[ANIMALS].loading
        own[:, : model.inherited] /= system.pedigree.precision[rows, None]
        coordinates[rows] = own
    inherit(system.pedigree, coordinates, ~kept, model.inherited)
    return coordinates
