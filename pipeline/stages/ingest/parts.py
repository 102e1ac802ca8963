"""Ingests the partitions of a table that the store does not hold yet, batch by batch."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.errors import InputError, listed
from canonblup.io.location import digest
from canonblup.io.sources.partition import Partition
from canonblup.io.store.manifest import Entry, File
from canonblup.io.sudden_end import temporary_folder
from canonblup.io.tables.condition import Condition
from canonblup.io.tables.faults import Fault
from canonblup.io.tables.header import Notes
from canonblup.io.tables.labels import date_part
from canonblup.io.tables.reader import Batch, Wanted, read_batches
from canonblup.job.job import Job, log
from canonblup.stages.ingest import problems
from canonblup.stages.ingest.codebook import Codebooks
from canonblup.stages.ingest.date_order import day_first
from canonblup.stages.ingest.inspection import report, report_unread
from canonblup.stages.ingest.merging import MergedRows

Item = TypeVar("Item")
Reader = Callable[[Partition], Iterator[Batch]]

ROLE = "part"
_COMMIT_SECONDS = 10.0
_MOST_WARNINGS = 20


@dataclass
class Clean:
    """A batch that lacks only its codes."""

    columns: dict[str, NDArray[Any]]
    labels: dict[str, tuple[str, pl.Series]]  # by column: the codebook, and what to look up
    problems: list[pl.DataFrame] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    read: int = 0  # rows, with those that were dropped
    notes: Notes = field(default_factory=Notes)  # the reader's


class Cleaner(Protocol):
    wanted: Wanted

    @property
    def table(self) -> str: ...
    @property
    def dated(self) -> list[str]:
        """The columns of dates whose months matter."""

    @property
    def books(self) -> list[str]: ...
    @property
    def recipe(self) -> Any:
        """Plain data that differ whenever the same file would give other parts."""

    def clean(self, batch: Batch, file: str) -> Clean: ...


@dataclass(frozen=True)
class Part:
    source: str  # the partition's name
    file: File
    facts: dict[str, Any]


def dated_columns(wanted: Wanted) -> list[str]:
    parts = filter(None, map(date_part, (*wanted.classes, *wanted.numbers)))
    return sorted({column for part, column in parts if part != "year"})


def animals_in(batch: Batch, column: str) -> pl.Series:
    """Nulls if the table has no such column."""
    if column in batch.ids:
        return batch.ids[column]
    return pl.repeat(None, len(batch.rows), dtype=pl.String, eager=True)


def ingest(
    job: Job, books: Codebooks, cleaner: Cleaner, watch: Callable[[int], object] = int
) -> list[Part]:
    """`watch` is told the number of rows that have been read, after each batch."""
    table, kind = cleaner.table, f"{cleaner.table}_parts"
    try:
        cleaner.wanted = replace(cleaner.wanted, day_first=day_first(job, table, cleaner.dated))
    except InputError as error:
        report_unread(job, table, error)
        return []
    recipe: Any = cleaner.recipe, [books[name].lineage for name in cleaner.books]
    if _merges(job, table):  # any file may hold a part of any other's records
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
    committed = time.monotonic()
    try:
        with _reader(job, cleaner, bool(new)) as read:
            for partition, entry in _ingested(job, books, cleaner, new, read, watch):
                job.store.put(kind, keys[partition.name], entry)
                if time.monotonic() > committed + _COMMIT_SECONDS:
                    books.commit()
                    committed = time.monotonic()
    except KeyboardInterrupt:
        books.commit()
        raise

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


def _merges(job: Job, table: str) -> bool:
    return table == "records" and bool(job.model.spec.records.merge_by)


@contextmanager
def _reader(job: Job, cleaner: Cleaner, needed: bool) -> Iterator[Reader]:
    """Merges the rows, and then applies the condition, if the table has these keys."""
    spec, tell, wanted = (
        getattr(job.model.spec, cleaner.table),
        partial(report, job),
        cleaner.wanted,
    )
    condition = Condition(spec.where) if getattr(spec, "where", None) else None
    if condition:
        wanted = replace(
            wanted, classes=tuple(dict.fromkeys([*wanted.classes, *condition.columns]))
        )

    def chosen(read: Reader) -> Reader:
        def batches(partition: Partition) -> Iterator[Batch]:
            assert condition
            for batch in read(partition):
                yield batch.only(
                    condition.holds(batch.classes, partition.name, batch.rows, spec.date_format)
                )

        return batches if condition else read

    if not (needed and _merges(job, cleaner.table)):
        yield chosen(lambda partition: read_batches(partition, spec, wanted, tell))
        return
    with temporary_folder() as folder:
        merged = MergedRows(spec, wanted, folder, tell)
        try:
            merged.read(job.partitions[cleaner.table])
        except InputError as error:
            report_unread(job, cleaner.table, error)
            yield lambda _: iter(())
        else:
            merged.merge(max(job.budget.usable // 2, 1 << 24))
            yield chosen(merged.batches)


def _open_ends(line_end: dict[str, bool | None]) -> list[str]:
    """A program that ends its last line does so in all its files."""
    lacking = [name for name, ended in line_end.items() if ended is False]
    if not lacking or len(lacking) > sum(map(bool, line_end.values())):
        return []
    return [
        f"The last line of {listed(lacking)} has no line end, unlike in the table's other files. "
        "The file may have been cut off. Copy it again, or end the line if it is whole."
    ]


def _ingested(
    job: Job,
    books: Codebooks,
    cleaner: Cleaner,
    partitions: list[Partition],
    read: Reader,
    watch: Callable[[int], object],
) -> Iterator[tuple[Partition, Entry]]:
    """One thread reads ahead, while this one codes and writes in the order of the input."""
    spec = getattr(job.model.spec, cleaner.table)

    def cleaned() -> Iterator[Clean | Partition]:
        for partition in partitions:
            try:
                for batch in read(partition):
                    clean = cleaner.clean(batch, partition.name)
                    clean.read, clean.notes = len(batch.rows) + batch.notes.excluded, batch.notes
                    clean.facts["excluded"] = batch.notes.excluded
                    if batch.notes.set_aside:
                        clean.problems.append(_set_aside(batch, spec.animal, partition.name))
                    for fault in clean.faults:
                        report(job, fault)
                    yield clean
            except InputError as error:
                report_unread(job, cleaner.table, error)
            if partition.fingerprint() != job.fingerprints[cleaner.table][partition.name]:
                raise InputError(
                    f"{partition.name} changed while it was read. Run again when it is complete."
                )
            yield partition

    def new_entry() -> Entry:
        return Entry(facts={"parts": [], "warnings": [], "line_end": None})

    entry, rows = new_entry(), 0
    with ThreadPoolExecutor(1) as reader:
        for item in _ahead(cleaned(), reader):
            if isinstance(item, Partition):
                yield item, entry
                entry = new_entry()
                continue
            facts = entry.facts
            facts["line_end"] = item.notes.line_end
            facts["warnings"] = list(dict.fromkeys(facts["warnings"] + item.notes.warnings))
            entry.files.extend(problems.store_problems(job.store, item.problems))
            if facts["parts"] and not item.read:
                continue
            codes = {name: books[book].encode(text) for name, (book, text) in item.labels.items()}
            entry.files.append(job.store.write(ROLE, [codes | item.columns]))
            facts["parts"].append(item.facts)
            watch(rows := rows + len(item.columns["row"]))


def _set_aside(batch: Batch, animal: str, file: str) -> pl.DataFrame:
    """What the reader lists, with the animals where the rows have one."""
    rows, reasons = zip(*batch.notes.set_aside, strict=True)
    known = pl.Series(rows).replace_strict(batch.rows, animals_in(batch, animal), default=None)
    return problems.problems(file, np.array(rows), known, pl.Series(reasons))


def _ahead(items: Iterator[Item], reader: Executor) -> Iterator[Item]:
    waiting: deque[Future[Item | None]] = deque()
    while True:
        while len(waiting) < 2:
            waiting.append(reader.submit(next, items, None))
        if (item := waiting.popleft().result()) is None:
            return
        yield item
