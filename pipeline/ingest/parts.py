"""Ingests the partitions of a table that the store does not hold yet, batch by batch."""

import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, TypeVar

import polars as pl
from numpy.typing import NDArray

from canonblup.ingest import problems
from canonblup.ingest.codebook import Codebooks
from canonblup.ingest.inspection import report, report_unread
from canonblup.io.errors import InputError
from canonblup.io.location import digest
from canonblup.io.store.manifest import Entry, File
from canonblup.io.tables.faults import Fault
from canonblup.io.tables.partitions import Partition
from canonblup.io.tables.reader import Batch, Wanted, read_batches
from canonblup.job import Job, log

Item = TypeVar("Item")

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
    warnings: list[str] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)


class Cleaner(Protocol):
    @property
    def table(self) -> str: ...
    @property
    def wanted(self) -> Wanted: ...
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


def ingest(job: Job, books: Codebooks, cleaner: Cleaner) -> list[Part]:
    table, kind = cleaner.table, f"{cleaner.table}_parts"
    recipe = cleaner.recipe, [books[name].lineage for name in cleaner.books]
    keys = {
        p.name: digest(p.name, p.keys, job.fingerprints[table][p.name], recipe)
        for p in job.partitions[table]
    }
    job.store.retain(kind, keys.values())
    new = [p for p in job.partitions[table] if not job.store.get(kind, keys[p.name])]
    if new:
        log.info("Reading %d of %d %s file(s)", len(new), len(keys), table)
    committed = time.monotonic()
    for partition, entry in _ingested(job, books, cleaner, new):
        job.store.put(kind, keys[partition.name], entry)
        if time.monotonic() > committed + _COMMIT_SECONDS:
            books.commit()
            committed = time.monotonic()

    parts, warnings, fresh = [], [], {partition.name for partition in new}
    for name, key in keys.items():
        entry = job.store.entries(kind)[key]
        files = entry.of(ROLE)
        parts += [Part(name, *both) for both in zip(files, entry.facts["parts"], strict=True)]
        job.chunks["written" if name in fresh else "reused"] += len(files)
        job.problems += entry.of(problems.ROLE)
        warnings += entry.facts["warnings"]
    job.warn(*warnings[:_MOST_WARNINGS])
    if len(warnings) > _MOST_WARNINGS:
        job.warn(f"There are {len(warnings) - _MOST_WARNINGS:,} more warnings on {table} files.")
    return parts


def _ingested(
    job: Job, books: Codebooks, cleaner: Cleaner, partitions: list[Partition]
) -> Iterator[tuple[Partition, Entry]]:
    """One thread reads ahead, while this one codes and writes in the order of the input."""
    spec = getattr(job.model.spec, cleaner.table)

    def cleaned() -> Iterator[Clean | Partition]:
        for partition in partitions:
            try:
                for batch in read_batches(partition, spec, cleaner.wanted, partial(report, job)):
                    clean = cleaner.clean(batch, partition.name)
                    clean.warnings += batch.warnings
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

    entry = Entry(facts={"parts": [], "warnings": []})
    with ThreadPoolExecutor(1) as reader:
        for item in _ahead(cleaned(), reader):
            if isinstance(item, Partition):
                yield item, entry
                entry = Entry(facts={"parts": [], "warnings": []})
                continue
            codes = {name: books[book].encode(text) for name, (book, text) in item.labels.items()}
            entry.files.append(job.store.write(ROLE, [codes | item.columns]))
            entry.files.extend(problems.store_problems(job.store, item.problems))
            entry.facts["parts"].append(item.facts)
            entry.facts["warnings"] = list(dict.fromkeys(entry.facts["warnings"] + item.warnings))


def _ahead(items: Iterator[Item], reader: Executor) -> Iterator[Item]:
    waiting: deque[Future[Item | None]] = deque()
    while True:
        while len(waiting) < 2:
            waiting.append(reader.submit(next, items, None))
        if (item := waiting.popleft().result()) is None:
            return
        yield item
