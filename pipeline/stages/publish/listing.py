"""The table of breeding values, in the order of the user's pedigree. Tasks make it, and tally its
columns for the report, slice by slice."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from canonblup.io.store.manifest import File
from canonblup.io.store.scratch import Kept, load
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Floats
from canonblup.stages.prepare.birth_years import birth_years
from canonblup.stages.prepare.data import Data
from canonblup.stages.publish.animals import AnimalValues, Scale
from canonblup.stages.publish.tally import Counts, Range
from canonblup.stages.routing import Routed


class _Slice(NamedTuple):
    coordinates: Routed
    labels: Routed
    cohort: Kept
    further: dict[str, Kept]


@dataclass(frozen=True)
class Columns:
    """Those of the table, but for the IDs."""

    scale: Scale
    outputs: list[str]  # the first genetic ones, which are tallied; coefficients follow them
    index: Mapping[str, float] | None

    @property
    def ranked(self) -> list[str]:
        return ["index"] * bool(self.index) + self.outputs

    def of(self, coordinates: Floats, further: dict[str, Any]) -> dict[str, Any]:
        found = (
            dict(zip(self.scale.columns, self.scale.genetic(coordinates), strict=True)) | further
        )
        return found | ({"index": self.scale.index(self.index, coordinates)} if self.index else {})

    def of_slice(self, piece: _Slice) -> dict[str, Any]:
        further = {name: load(kept) for name, kept in piece.further.items()}
        return self.of(piece.coordinates.numbers(self.scale.loading.shape[1]), further)

    def tallied(self, found: dict[str, Any]) -> dict[str, Floats]:
        left_out = {"genotyped", *self.scale.columns[len(self.outputs) :]}
        return {name: column for name, column in found.items() if name not in left_out}


@dataclass(frozen=True)
class Listing:
    file: File
    columns: Columns
    further: dict[str, Any]  # by row of the pedigree
    ranges: dict[str, Range]  # by column. Places are those among the animals that are `shown`
    counts: dict[str, Counts]


def list_animals(
    job: Job, data: Data, values: AnimalValues, reliabilities: Mapping[str, Floats]
) -> Listing:
    """`reliabilities` are by row."""
    animals, spec, tasks = data.animals, job.model.spec, job.tasks
    weights = spec.index.weights if spec.index else None
    columns = Columns(values.scale, job.model.genetic_outputs, weights)
    further: dict[str, Any] = {"inbreeding": animals.inbreeding}
    if data.genotypes:
        further["genotyped"] = np.zeros(len(animals.code), np.bool_)
        further["genotyped"][data.genotypes.step.core.genotyped] = True
    further |= reliabilities
    years, cohort_of = birth_years(data, spec.pedigree.date_format)
    shown, slices = animals.shown, []
    for coordinates, labels in values.coordinates.labelled(shown):
        rows = shown[coordinates.start : coordinates.stop]
        cohort, *kept = job.scratch.keep(cohort_of(rows), *(of[rows] for of in further.values()))
        slices.append(_Slice(coordinates, labels, cohort, dict(zip(further, kept, strict=True))))
    ranges, counts = dict[str, Range](), dict[str, Counts]()
    for found in tasks.map("survey-values", partial(_ranges, columns), slices):
        ranges = _added(ranges, found)

    def tables() -> Iterator[Any]:
        nonlocal counts
        if not slices:
            yield pa.schema({"animal": pa.string(), "inbreeding": pa.float64()}).empty_table()
        task = partial(_table, columns, ranges, len(years) + 1)
        for table, found in tasks.map("list-values", task, slices, ahead=4):
            counts = _added(counts, found)
            yield table

    file = job.store.write("breeding_values", tables())
    return Listing(file, columns, further, ranges, counts)


def _added(so_far: dict[str, Any], more: dict[str, Any]) -> dict[str, Any]:
    return {name: so_far[name] + of for name, of in more.items()} if so_far else more


def _ranges(columns: Columns, piece: _Slice) -> dict[str, Range]:
    found, first = columns.tallied(columns.of_slice(piece)), piece.coordinates.start
    return {name: Range.of(of, first, name in columns.ranked) for name, of in found.items()}


def _table(
    columns: Columns, ranges: dict[str, Range], cohorts: int, piece: _Slice
) -> tuple[Any, dict[str, Counts]]:
    found, cohort = columns.of_slice(piece), load(piece.cohort).astype(np.intp)
    counts = {name: Counts.of(found[name], cohort, cohorts, of) for name, of in ranges.items()}
    return pa.table({"animal": piece.labels.text().cast(pa.string())} | found), counts
