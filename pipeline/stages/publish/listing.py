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
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.stages.prepare.birth_years import birth_years
from canonblup.stages.prepare.data import Data
from canonblup.stages.publish.animals import AnimalValues, Scale
from canonblup.stages.publish.indexes import (
    incidence_columns,
    index_columns,
    index_facts,
    scaled_columns,
)
from canonblup.stages.publish.sire_list import best_sires, keep_sires, listed_sires, sire_places
from canonblup.stages.publish.tally import Counts, Highest, Range
from canonblup.stages.routing import Routed


class _Slice(NamedTuple):
    coordinates: Routed
    labels: Routed
    cohort: Kept
    sires: Kept  # their places within the slice
    further: dict[str, Kept]


@dataclass(frozen=True)
class Columns:
    """Those of the table, but for the IDs."""

    scale: Scale
    outputs: list[str]  # the first genetic ones, which are tallied; coefficients follow them
    facts: dict[str, Any]  # the summary's keys for the indexes, the scale and the incidences

    @property
    def indexes(self) -> list[str]:
        return list(self.facts.get("indexes", ()))

    @property
    def ranked(self) -> list[str]:
        return self.indexes + self.outputs

    def of(self, coordinates: Floats, further: dict[str, Any]) -> dict[str, Any]:
        found = dict(zip(self.scale.columns, self.scale.genetic(coordinates), strict=True))
        of_indexes = [f"{name}_reliability" for name in self.indexes]
        found |= {name: column for name, column in further.items() if name not in of_indexes}
        found |= index_columns(self.facts, found)
        found |= {name: further[name] for name in of_indexes if name in further}
        return found | scaled_columns(self.facts, found) | incidence_columns(self.facts, found)

    def of_slice(self, piece: _Slice) -> dict[str, Any]:
        further = {name: load(kept) for name, kept in piece.further.items()}
        return self.of(piece.coordinates.numbers(self.scale.loading.shape[1]), further)

    def tallied(self, found: dict[str, Any]) -> dict[str, Floats]:
        wanted = {"inbreeding", *self.ranked, *(f"{name}_reliability" for name in self.ranked)}
        return {name: column for name, column in found.items() if name in wanted}


@dataclass(frozen=True)
class Listing:
    """Places are those among the animals that are `shown`."""

    file: File
    columns: Columns
    further: dict[str, Any]  # by row of the pedigree
    ranges: dict[str, Range]  # by column
    counts: dict[str, Counts]
    sires: int
    listed_sires: Ints  # the places of those that the report lists


def list_animals(
    job: Job,
    data: Data,
    values: AnimalValues,
    incidences: dict[str, Any],
    reliabilities: Mapping[str, Floats],
    labelled: Mapping[str, Any],
) -> Listing:
    """`incidences` is the summary's key. `reliabilities` are by row, and so are the `labelled`
    columns, which are Arrow dictionaries."""
    animals, model, tasks = data.animals, job.model, job.tasks
    facts = index_facts(model, values.scale.loading) | incidences
    columns = Columns(values.scale, model.genetic_outputs, facts)
    further: dict[str, Any] = {"inbreeding": animals.inbreeding}
    if data.genotypes:
        further["genotyped"] = np.zeros(len(animals.code), np.bool_)
        further["genotyped"][data.genotypes.step.core.genotyped] = True
    further |= reliabilities
    years, cohort_of = birth_years(data, model.spec.pedigree.date_format)
    shown, sires, slices = animals.shown, sire_places(model, data), []
    for coordinates, labels in values.coordinates.labelled(shown):
        start, stop = coordinates.start, coordinates.stop
        rows, among = shown[start:stop], sires[slice(*np.searchsorted(sires, [start, stop]))]
        by_row = (of[rows] for of in further.values())
        cohort, places, *kept = job.scratch.keep(cohort_of(rows), among - start, *by_row)
        by_name = dict(zip(further, kept, strict=True))
        slices.append(_Slice(coordinates, labels, cohort, places, by_name))
    ranges, counts, best = dict[str, Range](), dict[str, Counts](), dict[str, Highest]()
    for found, of_sires in tasks.map("survey-values", partial(_survey, columns), slices):
        ranges, best = _added(ranges, found), _added(best, of_sires)

    def tables() -> Iterator[Any]:
        nonlocal counts
        if not slices:
            yield pa.schema({"animal": pa.string(), "inbreeding": pa.float64()}).empty_table()
        task = partial(_table, columns, ranges, len(years) + 1)
        made = tasks.map("list-values", task, slices, ahead=4)
        for (table, found), piece in zip(made, slices, strict=True):
            counts = _added(counts, found)
            rows = shown[piece.labels.start : piece.labels.stop]
            for name, column in labelled.items():
                table = table.append_column(name, [column.take(rows).dictionary_decode()])
            yield table

    file = job.store.write("breeding_values", tables())
    keep_sires(job.store, file, sires)
    return Listing(file, columns, further, ranges, counts, len(sires), listed_sires(best))


def _added(so_far: dict[str, Any], more: dict[str, Any]) -> dict[str, Any]:
    return {name: so_far[name] + of for name, of in more.items()} if so_far else more


def _survey(columns: Columns, piece: _Slice) -> tuple[dict[str, Range], dict[str, Highest]]:
    found, first, ranked = columns.of_slice(piece), piece.coordinates.start, columns.ranked
    ranges = {n: Range.of(of, first, n in ranked) for n, of in columns.tallied(found).items()}
    reverse = columns.facts.get("scale", {}).get("reverse", ())
    return ranges, best_sires({n: found[n] for n in ranked}, reverse, load(piece.sires), first)


def _table(
    columns: Columns, ranges: dict[str, Range], cohorts: int, piece: _Slice
) -> tuple[Any, dict[str, Counts]]:
    found, cohort = columns.of_slice(piece), load(piece.cohort).astype(np.intp)
    counts = {name: Counts.of(found[name], cohort, cohorts, of) for name, of in ranges.items()}
    return pa.table({"animal": piece.labels.text().cast(pa.string())} | found), counts
