"""Streams each batch of genotypes that the store does not hold yet into tiles of two-bit calls."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from canonblup.io.errors import InputError
from canonblup.io.genotypes.maps import read_places
from canonblup.io.genotypes.reader import (
    Batch,
    Block,
    Contents,
    find_batches,
    find_maps,
    read_batch,
)
from canonblup.io.location import Location, digest
from canonblup.io.storage_errors import storage_errors
from canonblup.io.store.manifest import Entry, File
from canonblup.io.store.store import Files, Store
from canonblup.job.job import Job, log
from canonblup.solvers.genomic.products import Words, as_words, copies_and_calls
from canonblup.solvers.kernels.compiled import Ints
from canonblup.stages.ingest.codebook import ANIMAL_BOOK, Codebook, Codebooks
from canonblup.stages.ingest.inspection import report_unread
from canonblup.stages.ingest.joining import Stored, joined, pieces_of
from canonblup.stages.ingest.parts import from_time_to_time, note_read_by_driver
from canonblup.stages.ingest.sample_ids import SampleIds

KIND, ROLE = "genotypes", "tile"
MARKER_BOOK = "marker"
TILE_CALLS = 1 << 26


class _Read(NamedTuple):
    entry: Entry  # with the tiles
    contents: Contents


_Given = tuple[Batch, dict[Location, str]]  # with its files' fingerprints


class Tallies:
    """Counts each marker's alleles, block by block."""

    def __init__(self) -> None:
        self._blocks: list[tuple[int, Ints]] = []

    def add(self, block: Block, words: Words) -> None:
        self._blocks.append((block.first_marker, copies_and_calls(words)[: 4 * len(block.calls)]))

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

    def key_of(batch: Batch) -> str:
        of_table = batch.table and (prints["genotypes"][batch.name], batch.table.setting)
        return digest(batch.name, of_table or [content[file] for file in batch.files], lineages)

    keys = {key_of(batch): batch for batch in batches}
    job.store.retain(KIND, keys)
    new = [key for key in keys if not job.store.get(KIND, key)]
    if new:
        log.info("Reading %d of %d batch(es) of genotypes", len(new), len(keys))
    _ingest_new(job, books, {key: keys[key] for key in new}, content)
    if not all(job.store.get(KIND, key) for key in keys):
        return []
    for key in keys:
        job.chunks["written" if key in new else "reused"] += len(
            job.store.entries(KIND)[key].of(ROLE)
        )
    stored = joined([_stored(job, batch.name, key) for key, batch in keys.items()])
    try:
        stored = _with_places(job, batches, stored)
        return _with_animals(job, books, stored) if job.partitions.get("samples") else stored
    except InputError as error:
        report_unread(job, "genotypes", error)
        return []


def _with_places(job: Job, batches: list[Batch], stored: list[Stored]) -> list[Stored]:
    """Maps place the markers of the files that do not; and for imputation, those of all."""
    spec, maps = job.model.spec.genotypes, job.partitions.get("map", [])
    companions = {file for batch in batches for file in batch.companions}
    maps = [of for of in maps if of.location not in companions]
    given = {of.location for of in job.partitions.get("map", [])}
    maps += [
        of for of in find_maps(job.partitions["genotypes"], batches) if of.location not in given
    ]
    places, warnings = list[pl.DataFrame](), list[str]()
    wanting = [bool(spec and spec.impute) or not of.markers["position"].count() for of in stored]
    names = pl.Series(dtype=pl.String)
    if maps and any(wanting):
        names = pl.concat(of.markers["marker"] for of in stored).unique()
    for file in maps:
        if file.location and len(names):
            table = read_places(file.location, file.name, warnings)
            if table["marker"].is_in(names.implode()).any():
                places.append(table.select("marker", "chromosome", "position"))
                continue
        why = "it has none of their markers" if len(names) else "their files give the places"
        warnings.append(f"The map {file.name} is not used for the genotypes: {why}.")
    job.warn(*warnings)
    if not places:
        return stored
    table = pl.concat(places).drop_nulls().unique("marker", keep="first", maintain_order=True)
    return [
        replace(of, markers=of.markers.update(table, "marker")) if wants else of
        for of, wants in zip(stored, wanting, strict=True)
    ]


def _with_animals(job: Job, books: Codebooks, stored: list[Stored]) -> list[Stored]:
    ids = SampleIds.read(job.partitions["samples"])
    animals, warnings = ids.animals(pl.concat(of.samples for of in stored))
    job.warn(*ids.warnings, *warnings)
    ends = np.cumsum([of.samples.height for of in stored])
    codes = np.split(books[ANIMAL_BOOK].encode(animals), ends[:-1])
    return [
        replace(of, samples=of.samples.with_columns(code=own))
        for of, own in zip(stored, codes, strict=True)
    ]


def _ingest_new(job: Job, books: Codebooks, new: dict[str, Batch], content: dict[Any, str]) -> None:
    """`content` has each file's fingerprint."""
    task = partial(_read, job.store.files, TILE_CALLS)
    given = [(of, {f: content[f] for f in of.files}) for of in new.values()]

    def checked(found: Iterator[Any]) -> Iterator[tuple[str, _Read]]:
        for key, of, outcome in zip(new, given, found, strict=True):
            if outcome is None:
                if not _is_frame(of[0]):
                    note_read_by_driver(job, of[0].name)
                outcome = task(of)
            if isinstance(outcome, InputError):
                report_unread(job, "genotypes", outcome)
            else:
                yield key, outcome

    # The driver's budget has room for the buffers of one batch.
    sent = [None if _is_frame(of[0]) else of for of in given]
    on_workers = job.tasks.map("read-genotypes", partial(_if_visible, task), sent)
    with closing(on_workers if job.tasks.remote else (task(of) for of in given)) as found:
        for some in from_time_to_time(checked(found)):
            _store(job.store, books, some)


def _is_frame(batch: Batch) -> bool:
    return bool(batch.table and batch.table.frame is not None)


def _store(store: Store, books: Codebooks, read: dict[str, _Read]) -> None:
    samples = _codes(books[ANIMAL_BOOK], [of.contents.samples["animal"] for of in read.values()])
    markers = _codes(books[MARKER_BOOK], [of.contents.markers["marker"] for of in read.values()])
    for (key, (entry, contents)), *codes in zip(read.items(), samples, markers, strict=True):
        rows = contents.samples.select("row", label="animal", code=codes[0]).to_arrow()
        table = contents.markers.with_columns(code=codes[1]).to_arrow()
        entry.files.extend([store.write("samples", [rows]), store.write("markers", [table])])
        store.put(KIND, key, entry)
    store.commit()


def _codes(book: Codebook, labels: list[pl.Series]) -> list[Ints]:
    return np.split(
        book.encode(pl.concat(labels)), np.cumsum([len(of) for of in labels[:-1]], dtype=int)
    )


def _if_visible(task: Callable[[_Given], Any], given: _Given | None) -> Any:
    """On a worker, which may lack the files, or have others under their names."""
    if not given:
        return None
    try:
        visible = all(file.checksum() == known for file, known in given[1].items())
        visible = visible and given[0].location.exists()
    except Exception:  # each kind of storage has errors of its own
        return None
    return task(given) if visible else None


def write_tile(store: Files, words: Words) -> File:
    return store.write(ROLE, [{"words": words.ravel()}])


def _read(store: Files, tile_calls: int, given: _Given) -> _Read | InputError:
    (batch, prints), files, places, tallies = given, [], [], Tallies()

    def take(block: Block) -> None:
        tallies.add(block, words := as_words(block.calls))
        files.append(write_tile(store, words))
        places.append(
            [block.first_marker, 4 * len(block.calls), block.first_sample, block.calls.shape[1]]
        )

    try:
        with storage_errors(batch.location):
            found = read_batch(batch, take, tile_calls)
    except InputError as error:
        return error
    for file, known in prints.items():
        if file.checksum() != known:
            raise InputError(f"{file} changed while it was read. Run again when it is complete.")
    facts = {"places": places, "numbered": found.numbered, "warnings": found.warnings}
    return _Read(Entry(files, facts), replace(found, markers=tallies.beside(found.markers)))


def _stored(job: Job, name: str, key: str) -> Stored:
    entry = job.store.entries(KIND)[key]
    job.warn(*entry.facts["warnings"])
    samples, markers = (
        pl.DataFrame(job.store.table(entry.of(role)[0])) for role in ("samples", "markers")
    )
    files = [job.store.locate(file) for file in entry.of(ROLE)]
    pieces = pieces_of(files, entry.facts["places"], markers.height)
    samples = samples.with_columns(file=pl.lit(name))
    return Stored(name, key, samples, markers, entry.facts["numbered"], pieces)
