"""Ingests the files of a table that the store does not hold yet. Tasks read them, code their
labels, and write a part for each batch of rows."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from threading import Event
from typing import Any, TypeVar

from canonblup.io.errors import InputError, listed
from canonblup.io.location import digest
from canonblup.io.model.file import ModelFile
from canonblup.io.sources.partition import Partition
from canonblup.io.store.manifest import Entry, File
from canonblup.io.store.scratch import load
from canonblup.io.store.store import Files
from canonblup.io.sudden_end import temporary_folder
from canonblup.io.tables.faults import refuse
from canonblup.io.tables.reader import Batch, read_batches
from canonblup.job.job import Job, log
from canonblup.job.tasks import ROWS, runs
from canonblup.solvers.model.curves import Columns
from canonblup.stages.ingest import problems
from canonblup.stages.ingest.codebook import Codebooks, write_labels
from canonblup.stages.ingest.coding import NewCodes, Numbered
from canonblup.stages.ingest.date_order import day_first
from canonblup.stages.ingest.inspection import Inspection, report, report_unread
from canonblup.stages.ingest.merging import MergedRows
from canonblup.stages.ingest.reading import Cleaner, Read, Reader, Uncoded, wanted_columns

Outcome = TypeVar("Outcome")

ROLE = "part"
_COMMIT_SECONDS = 10.0  # of reading, at least, before what has been read is coded and committed
_READING_PER_CODING = 4  # times as long; each coding goes through the whole books
_MOST_WARNINGS = 20


@dataclass(frozen=True)
class Part:
    source: str  # the partition's name
    file: File
    facts: dict[str, Any]


def scan(
    job: Job,
    name: str,
    parts: Sequence[Part],
    columns: list[str],
    work: Callable[[Columns], Outcome],
) -> Iterator[Outcome]:
    """What tasks make of some `columns` of each part."""
    files, task = [part.file for part in parts], partial(_scan, job.store.files, columns, work)
    return job.tasks.in_groups(name, task, files, [file.rows for file in files], ROWS)


def _scan(
    files: Files, columns: list[str], work: Callable[[Columns], Outcome], part: File
) -> Outcome:
    return work(files.arrays(part, list(dict.fromkeys(columns))))


def ingest(
    job: Job, books: Codebooks, cleaner: Cleaner, watch: Callable[[int], object] = int
) -> list[Part]:
    """`watch` is told the number of rows that have been read, after each file."""
    table, kind = cleaner.table, f"{cleaner.table}_parts"
    try:
        cleaner.wanted = replace(cleaner.wanted, day_first=day_first(job, table, cleaner.dated))
    except InputError as error:
        report_unread(job, table, error)
        return []
    recipe: Any = cleaner.recipe, [books[name].lineage for name in cleaner.books]
    if _merges(job.model, table):  # any file may hold a part of any other's records
        recipe = (
            recipe,
            [(p.setting, job.fingerprints[table][p.name]) for p in job.partitions[table]],
        )
    keys = {
        p.name: digest(p.setting, job.fingerprints[table][p.name], recipe)
        for p in job.partitions[table]
    }
    job.store.retain(kind, keys.values())
    new = [p for p in job.partitions[table] if not job.store.get(kind, keys[p.name])]
    if new:
        log.info("Reading %d of %d %s file(s)", len(new), len(keys), table)
        _ingest_new(job, books, cleaner, {keys[p.name]: p for p in new}, watch)

    parts, warnings, fresh = [], [], {partition.name for partition in new}
    entries = {name: job.store.entries(kind)[key] for name, key in keys.items()}
    for name, entry in entries.items():
        files = entry.of(ROLE)
        parts += [Part(name, *both) for both in zip(files, entry.facts["parts"], strict=True)]
        job.chunks["written" if name in fresh else "reused"] += len(files)
        job.problems += entry.of(problems.ROLE)
        warnings += entry.facts["warnings"]
    warnings += _open_ends({name: entry.facts["line_end"] for name, entry in entries.items()})
    job.warn(*warnings[:_MOST_WARNINGS])
    if len(warnings) > _MOST_WARNINGS:
        job.warn(f"There are {len(warnings) - _MOST_WARNINGS:,} more warnings on {table} files.")
    return parts


def try_first_rows(job: Job, cleaner: Cleaner) -> None:
    """So that a misspelt column does not wait for a cluster's queue."""
    spec, first = getattr(job.model.spec, cleaner.table), job.partitions[cleaner.table][:1]
    for partition in [] if _merges(job.model, cleaner.table) else first:
        wanted = replace(cleaner.wanted, day_first=day_first(job, cleaner.table, cleaner.dated))
        next(read_batches(partition, spec, wanted_columns(spec, wanted), refuse), None)


def _merges(model: ModelFile, table: str) -> bool:
    return table == "records" and bool(model.spec.records.merge_by)


def _open_ends(line_end: dict[str, bool | None]) -> list[str]:
    """A program that ends its last line does so in all its files."""
    lacking = [name for name, ended in line_end.items() if ended is False]
    if not lacking or len(lacking) > sum(map(bool, line_end.values())):
        return []
    return [
        f"The last line of {listed(lacking)} has no line end, unlike in the table's other files. "
        "The file may have been cut off. Copy it again, or end the line if it is whole."
    ]


def _ingest_new(
    job: Job,
    books: Codebooks,
    cleaner: Cleaner,
    new: dict[str, Partition],
    watch: Callable[[int], object],
) -> None:
    """`new` is by the key of its entry."""

    def checked(reads: Iterator[Read]) -> Iterator[tuple[str, Read]]:
        rows = 0
        for key, read in zip(new, reads, strict=True):
            for fault in read.faults:
                report(job, fault)
            if read.failure:
                report_unread(job, cleaner.table, read.failure)
            watch(rows := rows + sum(part.rows for part in read.parts))
            yield key, read

    with closing(_read_all(job, cleaner, list(new.values()))) as reads:
        for some in from_time_to_time(checked(reads)):
            _store(job, books, cleaner.table, some)
            job.store.commit()
    job.scratch.clear()


def from_time_to_time(reads: Iterator[tuple[str, Outcome]]) -> Iterator[dict[str, Outcome]]:
    """Gathers what has been read, so that an interrupt loses little, and coding costs little."""
    waiting, due = {}, time.monotonic() + _COMMIT_SECONDS
    for key, read in reads:
        waiting[key] = read
        if (now := time.monotonic()) > due:
            yield waiting
            waiting, took = {}, time.monotonic() - now
            due = now + took + max(_COMMIT_SECONDS, _READING_PER_CODING * took)
    yield from [waiting] * bool(waiting)


def _read_all(job: Job, cleaner: Cleaner, new: list[Partition]) -> Generator[Read, None, None]:
    table, name, stop = cleaner.table, f"read-{cleaner.table}", Event()
    spec, given = (
        getattr(job.model.spec, table),
        [(p, job.fingerprints[table][p.name]) for p in new],
    )
    reader = Reader(spec, cleaner, job.store.files, job.scratch, isinstance(job, Inspection))
    with ExitStack() as stack:
        merged = _merged(job, cleaner, stack) if _merges(job.model, table) else None
        on_driver = replace(reader, merged=merged, stop=stop)
        if not job.tasks.remote:
            reads = stack.enter_context(closing(job.tasks.map(name, on_driver, given, stop.set)))
            yield from reads
            return
        sent = [of if of[0].location and not merged else None for of in given]
        found = stack.enter_context(closing(job.tasks.map(name, reader.if_visible, sent)))
        for of, read in zip(given, found, strict=True):
            if read is None:
                why = "it merges the rows" if merged else "the workers cannot"
                note_read_by_driver(job, of[0].name, why)
            yield read or on_driver(of)


def note_read_by_driver(job: Job, name: str, why: str = "the workers cannot") -> None:
    if not job.read_by_driver:
        log.warning(
            "The driver reads %s, since %s. Further such input is in the summary.", name, why
        )
    job.read_by_driver += [name] * (name not in job.read_by_driver)


def _merged(job: Job, cleaner: Cleaner, stack: ExitStack) -> Callable[[Partition], Iterator[Batch]]:
    spec, folder = job.model.spec.records, stack.enter_context(temporary_folder())
    merged = MergedRows(spec, wanted_columns(spec, cleaner.wanted), folder, partial(report, job))
    try:
        merged.read(job.partitions[cleaner.table])
    except InputError as error:
        report_unread(job, cleaner.table, error)
        return lambda _: iter(())
    merged.merge(max(job.budget.usable // 2, 1 << 24))
    return merged.batches


def _store(job: Job, books: Codebooks, table: str, reads: dict[str, Read]) -> None:
    """Codes what has been read, and enters it in the store."""
    parts = [part for read in reads.values() for part in read.parts]
    numbered, new_codes = [dict[str, Numbered]() for _ in parts], {}
    for book in dict.fromkeys(book for part in parts for book in part.lists):
        having = [k for k, part in enumerate(parts) if book in part.lists]
        found, new_codes[book] = books[book].number([parts[k].lists[book] for k in having])
        for k, of_part in zip(having, found, strict=True):
            numbered[k][book] = of_part
    pairs, written = list(zip(parts, numbered, strict=True)), list[File]()
    groups = [pairs[at] for at in runs((part.rows for part in parts), ROWS)]
    labels = {book: list[File]() for book in new_codes}
    task = partial(_write_parts, job.store.files, new_codes)
    for of_parts, of_books in job.tasks.map(f"write-{table}", task, groups):
        written += of_parts
        for book, files in of_books.items():
            labels[book] += files
    for book, files in labels.items():
        books[book].files.extend(files)
    for key, read in reads.items():
        own, written = written[: len(read.parts)], written[len(read.parts) :]
        job.store.put(f"{table}_parts", key, Entry(read.problems + own, read.facts))


def _write_parts(
    files: Files, new_codes: dict[str, NewCodes], parts: list[tuple[Uncoded, dict[str, Numbered]]]
) -> tuple[list[File], dict[str, list[File]]]:
    """Also writes the labels that are new in these parts, by book."""
    written, labels = [], {book: list[Any]() for book in new_codes}
    for part, numbered in parts:
        columns, codes = {name: load(kept) for name, kept in part.columns.items()}, {}
        for book, of_book in numbered.items():
            codes[book], new = new_codes[book].of(of_book)
            labels[book].append(new)
        columns |= {name: codes[book][columns[name]] for name, book in part.book_of.items()}
        written.append(files.write(ROLE, [columns]))
    return written, {book: write_labels(files, pieces) for book, pieces in labels.items()}
