"""Streams each batch of genotypes that the store does not hold yet into tiles of two-bit calls."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from canonblup.io.errors import InputError
from canonblup.io.genotypes.reader import Batch, Block, find_batches, read_batch
from canonblup.io.location import digest
from canonblup.io.storage_errors import storage_errors
from canonblup.io.store.manifest import Entry, File
from canonblup.job.job import Job, log
from canonblup.solvers.genomic.products import Words, as_words, tallied
from canonblup.solvers.kernels.compiled import Floats
from canonblup.stages.ingest.codebook import ANIMAL_BOOK, Codebooks
from canonblup.stages.ingest.inspection import report_unread

KIND, ROLE = "genotypes", "tile"
MARKER_BOOK = "marker"
TILE_CALLS = 1 << 26


class Piece(NamedTuple):
    """A stored tile, and what it covers of its batch."""

    file: File
    markers: range  # of which the last may be padding
    samples: range


@dataclass(frozen=True)
class Stored:
    name: str
    samples: pl.DataFrame  # `code` and `row`
    markers: pl.DataFrame  # as the reader gives them, with their `code` and `Tallies`
    numbered: bool  # it has no names for its markers
    pieces: list[Piece]


class Tallies:
    """Counts each marker's alleles, block by block."""

    def __init__(self) -> None:
        self._blocks: list[tuple[int, Floats]] = []

    def add(self, block: Block, words: Words) -> None:
        counts = tallied(words, np.ones(words.shape[1]))[: 4 * len(block.calls)]
        self._blocks.append((block.first_marker, counts @ [[0, 1], [1, 1], [2, 1]]))

    def beside(self, markers: pl.DataFrame) -> pl.DataFrame:
        """Adds the `copies` of the counted allele, and the number of `calls`."""
        total = np.zeros((markers.height + 3, 2))  # a block ends with up to three of padding
        for first, sums in self._blocks:
            total[first : first + len(sums)] += sums
        return markers.with_columns(copies=total[:-3, 0], calls=total[:-3, 1])


def ingest_genotypes(job: Job, books: Codebooks) -> list[Stored]:
    if not job.model.spec.genotypes or not (partitions := job.partitions["genotypes"]):
        job.store.retain(KIND, ())
        return []
    maps, prints = job.partitions.get("map", []), job.fingerprints
    try:
        if len(maps) > 1:
            raise InputError(f"{job.model.name}: genotypes.map: names several files. Give one.")
        batches = find_batches(partitions, maps[0].location if maps else None)
    except InputError as error:
        report_unread(job, "genotypes", error)
        return []
    content = {
        p.location: prints[table][p.name]
        for table in ("genotypes", "map")
        for p in job.partitions.get(table, ())
    }
    lineages = [books[name].lineage for name in (ANIMAL_BOOK, MARKER_BOOK)]
    keys = {
        digest(
            batch.name, [content[file] for file in (batch.location, *batch.companions)], lineages
        ): batch
        for batch in batches
    }
    if maps and not any(maps[0].location in batch.companions for batch in keys.values()):
        job.warn("genotypes.map is not used, since none of the genotypes is in BLUPF90's format.")
    job.store.retain(KIND, keys)
    new = [key for key in keys if not job.store.get(KIND, key)]
    if new:
        log.info("Reading %d of %d batch(es) of genotypes", len(new), len(keys))
    for key in new:
        try:
            entry = _read(job, books, keys[key])
        except InputError as error:
            report_unread(job, "genotypes", error)
            continue
        for file in (keys[key].location, *keys[key].companions):
            if file.checksum() != content[file]:
                raise InputError(
                    f"{file} changed while it was read. Run again when it is complete."
                )
        job.store.put(KIND, key, entry)
        books.commit()
    if not all(job.store.get(KIND, key) for key in keys):
        return []
    for key in keys:
        job.chunks["written" if key in new else "reused"] += len(
            job.store.entries(KIND)[key].of(ROLE)
        )
    return [_stored(job, batch.name, job.store.entries(KIND)[key]) for key, batch in keys.items()]


def _read(job: Job, books: Codebooks, batch: Batch) -> Entry:
    files, places, tallies = [], [], Tallies()

    def take(block: Block) -> None:
        tallies.add(block, words := as_words(block.calls))
        files.append(job.store.write(ROLE, [{"words": words.ravel()}]))
        places.append(
            [block.first_marker, 4 * len(block.calls), block.first_sample, block.calls.shape[1]]
        )

    with storage_errors(batch.location):
        found = read_batch(batch, take, TILE_CALLS)
    samples = {
        "code": books[ANIMAL_BOOK].encode(found.samples["animal"]),
        "row": found.samples["row"].to_numpy(),
    }
    codes = books[MARKER_BOOK].encode(found.markers["marker"])
    markers = tallies.beside(found.markers).with_columns(code=codes)
    files += [
        job.store.write("samples", [samples]),
        job.store.write("markers", [markers.to_arrow()]),
    ]
    return Entry(files, {"places": places, "numbered": found.numbered, "warnings": found.warnings})


def _stored(job: Job, name: str, entry: Entry) -> Stored:
    job.warn(*entry.facts["warnings"])
    samples, markers = (
        pl.DataFrame(job.store.table(entry.of(role)[0])) for role in ("samples", "markers")
    )
    pieces = [
        Piece(file, range(first, first + rows), range(start, start + count))
        for file, (first, rows, start, count) in zip(
            entry.of(ROLE), entry.facts["places"], strict=True
        )
    ]
    return Stored(name, samples, markers, entry.facts["numbered"], pieces)
