"""The imputed calls of a run. They are stored, and stay as long as their reference does."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from canonblup.engine.reading import TileFiles
from canonblup.io.errors import InputError, listed
from canonblup.io.genotypes.published import REFERENCE
from canonblup.io.location import digest
from canonblup.io.store.manifest import Entry, File
from canonblup.job.job import Job, log
from canonblup.solvers.genomic.imputation import WIDTH
from canonblup.solvers.kernels.compiled import Flags, Ints
from canonblup.stages.ingest.genotypes import write_tile
from canonblup.stages.prepare.chips import Chips
from canonblup.stages.prepare.imputer import Imputer, accuracy_warnings, chip_facts
from canonblup.stages.prepare.reference import (
    donor_chips,
    make_reference,
    reference_animals,
    with_plain_places,
)
from canonblup.stages.prepare.tiles import Matrix, Placed

KIND = "imputed"
_GROWTH = 1.5  # of a donor's samples, from which the reference is made anew
_NEW = 0.01  # and likewise the share of markers that it lacks


@dataclass(frozen=True)
class Imputed:
    chips: Chips
    matrix: Matrix
    facts: list[dict[str, Any]]  # by chip
    reference: File | None


def require_places(name: str, markers: pl.DataFrame) -> list[str]:
    """Returns warnings."""
    unplaced = with_plain_places(markers).filter(pl.col("position").is_null())["marker"]
    finding = (
        f"{len(unplaced):,} of {markers.height:,} markers, such as "
        f"{listed(unplaced.head(3).to_list())}, have no chromosome or no position"
    )
    if 2 * len(unplaced) > markers.height:
        raise InputError(
            f"{name}: genotypes.impute: {finding}. A marker is imputed from its neighbours, so "
            "their order must be known. Name a file with the places as 'map', such as the "
            "laboratory's SNP_Map.txt, or set impute = false."
        )
    return [f"{finding}, and are not imputed."] * (len(unplaced) > _NEW * markers.height)


def impute(job: Job, matrix: Matrix, chips: Chips, kept: Flags, rows: Ints) -> Imputed:
    """The reference comes from the `kept` samples, whose `rows` of the pedigree give their ages."""
    store, imputer, keys = job.store, _imputer(job, matrix, chips, kept, rows), [REFERENCE]
    if not (imputer and (entry := store.get(KIND, REFERENCE))):
        store.retain(KIND, ())
        job.warn("No chip has samples enough to impute from, so nothing is imputed.")
        return Imputed(chips, matrix, chip_facts(chips, kept, None), None)
    imputer.measured, batches, first = entry.facts["measured"], [], 0
    needed = np.array([imputer.is_needed(typed) for typed in chips.typed])
    for batch in matrix.batches:
        chip_of = chips.of_sample[first : (first := first + batch.samples)]
        if (sparse := needed[chip_of]).any():
            keys.append(digest(entry.files[0].name, batch.key, np.packbits(sparse).tobytes().hex()))
            batch = _imputed(job, keys[-1], imputer, batch, chips.typed, chip_of)
        batches.append(batch)
    facts = chip_facts(chips, kept, imputer)
    job.warn(*accuracy_warnings(facts))
    store.retain(KIND, keys)
    store.commit()
    return Imputed(chips, replace(matrix, batches=batches), facts, entry.files[0])


def _imputer(job: Job, matrix: Matrix, chips: Chips, kept: Flags, rows: Ints) -> Imputer | None:
    if not (donors := donor_chips(chips, kept)):
        return None
    if entry := job.store.get(KIND, REFERENCE):
        imputer = Imputer(pl.DataFrame(job.store.table(entry.files[0])), matrix.markers, job.tasks)
        if not (why := _why_outdated(imputer, entry.facts, matrix, chips, donors, kept)):
            return imputer
        log.info("Plan: all batches are imputed anew, since %s", why)
    animals = {chip: reference_animals(chips, chip, kept, rows) for chip in donors}
    calls = sum(len(samples) * int(chips.typed[chip].sum()) for chip, samples in animals.items())
    weights = 4 * WIDTH * int(np.sum(chips.typed[donors].any(axis=0) & ~chips.typed))
    job.budget.require(calls + weights, f"The regressions that impute {len(chips.typed)} chips")
    table = make_reference(matrix, chips, animals, job.tasks)
    ends = np.cumsum([batch.samples for batch in matrix.batches])
    used = np.unique(np.searchsorted(ends, np.concatenate(list(animals.values())), side="right"))
    imputer = Imputer(table, matrix.markers, job.tasks)
    facts = {
        "batches": [matrix.batches[k].key for k in used],
        "samples": chips.samples(kept)[donors].tolist(),
        "measured": {},
    }
    job.store.put(KIND, REFERENCE, Entry([job.store.write(REFERENCE, [table.to_arrow()])], facts))
    return imputer


def _why_outdated(
    imputer: Imputer,
    facts: dict[str, Any],
    matrix: Matrix,
    chips: Chips,
    donors: list[int],
    kept: Flags,
) -> str | None:
    if not {batch.key for batch in matrix.batches} >= {*facts["batches"]}:
        return "a batch of the reference has changed or gone"
    offered = chips.typed[donors].any(axis=0)
    if imputer.number.min() < 0 or np.delete(offered, imputer.number).sum() > _NEW * offered.sum():
        return "the chips have other markers"
    places = ["chromosome", "position"]
    if not with_plain_places(matrix.markers[imputer.number])[places].equals(
        imputer.reference[places]
    ):
        return "the markers have other positions"
    if chips.samples(kept)[donors[0]] >= _GROWTH * facts["samples"][0]:
        return "the densest chip has half as many samples again"
    return None


def _imputed(
    job: Job, key: str, imputer: Imputer, batch: Placed, typed: Flags, chip_of: Ints
) -> Placed:
    store, done = job.store, "reused"
    if not (entry := store.get(KIND, key)):
        log.info("Imputing %s", batch.name)
        made = list(imputer.impute(batch, typed, chip_of, partial(write_tile, store.files)))
        shapes = [[down.start, down.stop, across.start, across.stop] for down, across, _ in made]
        entry, done = (
            store.put(KIND, key, Entry([of[2] for of in made], {"shapes": shapes})),
            "written",
        )
    job.chunks[done] += len(entry.files)
    tiles = [
        TileFiles((store.locate(file),), imputer.place(range(*shape[:2]), range(*shape[2:])))
        for file, shape in zip(entry.files, entry.facts["shapes"], strict=True)
    ]
    return replace(batch, tiles=tiles)
