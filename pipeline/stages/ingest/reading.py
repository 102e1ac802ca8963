"""The task that reads one file or data frame of a table, and cleans it batch by batch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Any, NamedTuple, Protocol

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.errors import InputError
from canonblup.io.sources.partition import Partition
from canonblup.io.store.manifest import File
from canonblup.io.store.scratch import Kept, Scratch
from canonblup.io.store.store import Files
from canonblup.io.tables.condition import Condition
from canonblup.io.tables.faults import Fault, Report, refuse
from canonblup.io.tables.labels import date_part
from canonblup.io.tables.reader import Batch, Wanted, read_batches
from canonblup.stages.ingest import problems
from canonblup.stages.ingest.codebook import ANIMAL_BOOK
from canonblup.stages.ingest.coding import Listed, list_labels


@dataclass
class Clean:
    """A batch that lacks only its codes."""

    columns: dict[str, NDArray[Any]]
    labels: dict[str, tuple[str, pl.Series]]  # by column: the codebook, and what to look up
    problems: list[pl.DataFrame] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)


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


class Uncoded(NamedTuple):
    """A part whose columns of labels hold places in its own lists."""

    columns: dict[str, Kept]
    book_of: dict[str, str]  # by such column
    lists: dict[str, Listed]  # by book

    @property
    def rows(self) -> int:
        return len(self.columns["row"])


@dataclass
class Read:
    parts: list[Uncoded] = field(default_factory=list)
    problems: list[File] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=lambda: {"parts": [], "warnings": []})
    faults: list[Fault] = field(default_factory=list)  # those that an inspection goes on after
    failure: InputError | None = None  # what ended the reading


def dated_columns(wanted: Wanted) -> list[str]:
    parts = filter(None, map(date_part, (*wanted.classes, *wanted.numbers)))
    return sorted({column for part, column in parts if part != "year"})


def animals_in(batch: Batch, column: str) -> pl.Series:
    """Nulls if the table has no such column."""
    if column in batch.ids:
        return batch.ids[column]
    return pl.repeat(None, len(batch.rows), dtype=pl.String, eager=True)


def wanted_columns(spec: Any, wanted: Wanted) -> Wanted:
    """With those of the table's condition."""
    further = Condition(spec.where).columns if getattr(spec, "where", None) else ()
    return replace(wanted, classes=tuple(dict.fromkeys([*wanted.classes, *further])))


@dataclass(frozen=True)
class Reader:
    spec: Any  # the table's section of the model
    cleaner: Cleaner
    files: Files
    scratch: Scratch
    inspecting: bool
    merged: Callable[[Partition], Iterator[Batch]] | None = None  # in place of the file's own rows
    stop: Event | None = None  # for the driver's threads, which nothing else can interrupt

    def __call__(self, given: tuple[Partition, str]) -> Read:
        """`given` is a partition and its fingerprint."""
        (partition, fingerprint), read = given, Read()
        report: Report = read.faults.append if self.inspecting else refuse
        read.facts["line_end"] = None
        try:
            for batch in self._batches(partition, report):
                if self.stop and self.stop.is_set():
                    raise KeyboardInterrupt
                self._add(read, batch, partition.name, report)
        except InputError as error:
            read.failure = error
        if not read.failure and partition.fingerprint() != fingerprint:
            raise InputError(
                f"{partition.name} changed while it was read. Run again when it is complete."
            )
        return read

    def if_visible(self, given: tuple[Partition, str] | None) -> Read | None:
        """On a worker, which may lack the file, or have another under its name."""
        try:
            visible = given and given[0].location and given[0].location.exists()
            visible = given and visible and given[0].fingerprint() == given[1]
        except Exception:  # each kind of storage has errors of its own
            return None
        return self(given) if given and visible else None

    def _batches(self, partition: Partition, report: Report) -> Iterator[Batch]:
        spec, wanted = self.spec, wanted_columns(self.spec, self.cleaner.wanted)
        condition = Condition(spec.where) if getattr(spec, "where", None) else None
        merged = self.merged(partition) if self.merged else None
        for batch in merged or read_batches(partition, spec, wanted, report):
            if condition:
                holds = condition.holds(batch.classes, partition.name, batch.rows, spec.date_format)
            yield batch.only(holds) if condition else batch

    def _add(self, read: Read, batch: Batch, file: str, report: Report) -> None:
        clean, notes, facts = self.cleaner.clean(batch, file), batch.notes, read.facts
        if notes.set_aside:
            clean.problems.append(_set_aside(batch, self.spec.animal, file))
        for fault in clean.faults:
            report(fault)
        facts["line_end"] = notes.line_end
        facts["warnings"] = list(dict.fromkeys(facts["warnings"] + notes.warnings))
        read.problems += problems.store_problems(self.files, clean.problems)
        if read.parts and not len(batch.rows) + notes.excluded:
            return
        book_of, lists = {name: book for name, (book, _) in clean.labels.items()}, {}
        columns: dict[str, Any] = dict.fromkeys(book_of) | clean.columns
        for book in dict.fromkeys(book_of.values()):
            labels = {name: text for name, (of, text) in clean.labels.items() if of == book}
            lists[book], places = list_labels([*labels.values()], book == ANIMAL_BOOK, self.scratch)
            columns |= dict(zip(labels, places, strict=True))
        kept = dict(zip(columns, self.scratch.keep(*columns.values()), strict=True))
        read.parts.append(Uncoded(kept, book_of, lists))
        facts["parts"].append(clean.facts | {"excluded": notes.excluded})


def _set_aside(batch: Batch, animal: str, file: str) -> pl.DataFrame:
    """What the reader lists, with the animals where the rows have one."""
    rows, reasons = zip(*batch.notes.set_aside, strict=True)
    known = pl.Series(rows).replace_strict(batch.rows, animals_in(batch, animal), default=None)
    return problems.problems(file, np.array(rows), known, pl.Series(reasons))
