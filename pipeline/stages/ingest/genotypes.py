"""Streams each batch of genotypes that the store does not hold yet into tiles of two-bit calls."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from canonblup.io.errors import InputError
from canonblup.io.genotypes.reader import Batch, Block, Contents, find_batches, read_batch
from canonblup.io.location import Location, digest
from canonblup.io.storage_errors import storage_errors
from canonblup.io.store.manifest import Entry, File
from canonblup.io.store.store import Files, Store
from canonblup.job.job import Job, log
from canonblup.solvers.genomic.products import Words, as_words, tallied
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.stages.ingest.codebook import ANIMAL_BOOK, Codebook, Codebooks
from canonblup.stages.ingest.inspection import report_unread
from canonblup.stages.ingest.parts import from_time_to_time, note_read_by_driver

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


class _Read(NamedTuple):
    entry: Entry  # with the tiles
    contents: Contents


_Given = tuple[Batch, dict[Location, str]]  # with its files' fingerprints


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
    _ingest_new(job, books, {key: keys[key] for key in new}, content)
    if not all(job.store.get(KIND, key) for key in keys):
        return []
    for key in keys:
        job.chunks["written" if key in new else "reused"] += len(
            job.store.entries(KIND)[key].of(ROLE)
        )
    return [_stored(job, batch.name, job.store.entries(KIND)[key]) for key, batch in keys.items()]


def _ingest_new(job: Job, books: Codebooks, new: dict[str, Batch], content: dict[Any, str]) -> None:
    """`content` has each file's fingerprint."""
    task = partial(_read, job.store.files, TILE_CALLS)
    given = [(of, {f: content[f] for f in (of.location, *of.companions)}) for of in new.values()]

    def checked(found: Iterator[Any]) -> Iterator[tuple[str, _Read]]:
        for key, of, outcome in zip(new, given, found, strict=True):
            if outcome is None:
                note_read_by_driver(job, of[0].name)
                outcome = task(of)
            if isinstance(outcome, InputError):
                report_unread(job, "genotypes", outcome)
            else:
                yield key, outcome

    # The driver's budget has room for the buffers of one batch.
    on_workers = job.tasks.map("read-genotypes", partial(_if_visible, task), given)
    with closing(on_workers if job.tasks.remote else (task(of) for of in given)) as found:
        for some in from_time_to_time(checked(found)):
            _store(job.store, books, some)


def _store(store: Store, books: Codebooks, read: dict[str, _Read]) -> None:
    samples = _codes(books[ANIMAL_BOOK], [of.contents.samples["animal"] for of in read.values()])
    markers = _codes(books[MARKER_BOOK], [of.contents.markers["marker"] for of in read.values()])
    for (key, (entry, contents)), *codes in zip(read.items(), samples, markers, strict=True):
        rows = {"code": codes[0], "row": contents.samples["row"].to_numpy()}
        table = contents.markers.with_columns(code=codes[1]).to_arrow()
        entry.files.extend([store.write("samples", [rows]), store.write("markers", [table])])
        store.put(KIND, key, entry)
    store.commit()


def _codes(book: Codebook, labels: list[pl.Series]) -> list[Ints]:
    return np.split(
        book.encode(pl.concat(labels)), np.cumsum([len(of) for of in labels[:-1]], dtype=int)
    )


def _if_visible(task: Callable[[_Given], Any], given: _Given) -> Any:
    """On a worker, which may lack the files, or have others under their names."""
    try:
        visible = all(file.checksum() == known for file, known in given[1].items())
    except Exception:  # each kind of storage has errors of its own
        return None
    return task(given) if visible else None


def _read(store: Files, tile_calls: int, given: _Given) -> _Read | InputError:
    (batch, prints), files, places, tallies = given, [], [], Tallies()

    def take(block: Block) -> None:
        tallies.add(block, words := as_words(block.calls))
        files.append(store.write(ROLE, [{"words": words.ravel()}]))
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
