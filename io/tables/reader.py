"""Streams the wanted columns of one partition, as trimmed text and as numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.errors import InputError
from canonblup.io.model.schema import Table
from canonblup.io.sources.partition import Partition
from canonblup.io.tables.cells import Cells
from canonblup.io.tables.faults import Report, refuse
from canonblup.io.tables.formats import constant, read_cells
from canonblup.io.tables.header import Notes, Request, folded
from canonblup.io.tables.labels import MISSING, UNKNOWN_ANIMAL, date_part
from canonblup.io.tables.values import Converter


@dataclass(frozen=True)
class Wanted:
    """Column names as the model has them. One column may be wanted in several ways."""

    ids: tuple[str, ...] = ()  # null for an unknown animal
    classes: tuple[str, ...] = ()  # null for a missing value
    numbers: tuple[str, ...] = ()  # NaN for a missing value
    optional: tuple[str, ...] = ()  # classes that a partition may lack
    dispensable: tuple[str, ...] = ()  # of the first three: missing throughout, if it lacks them
    missing: tuple[str, ...] = ()  # further codes for a missing class or number
    unknown: tuple[str, ...] = UNKNOWN_ANIMAL  # all codes for an unknown animal
    day_first: dict[str, bool] = field(default_factory=dict)  # by column of dates, where known
    remedies: dict[str, str] = field(default_factory=dict)  # by column, should it be absent
    section: str = ""  # of the model file, if it has keys that say how to read the numbers


@dataclass(frozen=True)
class Batch:
    rows: NDArray[np.int64]  # lines of a text file; rows, from 1, of anything else
    ids: dict[str, pl.Series]
    classes: dict[str, pl.Series]
    numbers: dict[str, NDArray[np.float64]]
    notes: Notes

    def only(self, kept: NDArray[np.bool_]) -> "Batch":
        return Batch(
            self.rows[kept],
            {name: column.filter(kept) for name, column in self.ids.items()},
            {name: column.filter(kept) for name, column in self.classes.items()},
            {name: column[kept] for name, column in self.numbers.items()},
            replace(self.notes, excluded=int(np.count_nonzero(~kept))),
        )


def read_batches(
    partition: Partition, table: Table, wanted: Wanted, report: Report = refuse
) -> Iterator[Batch]:
    """At least one batch, which may be empty. If `report` returns, reading goes on."""
    required = tuple(dict.fromkeys([*wanted.ids, *wanted.classes, *wanted.numbers]))
    parts = {name: part for name in required if (part := date_part(name))}
    by_name = {folded(key): value for key, value in partition.keys.items()}
    named = (*required, *wanted.optional, *(column for _, column in parts.values()))
    keys = {name: by_name[folded(name)] for name in named if folded(name) in by_name}
    by_keys = {*keys, *(name for name, (_, column) in parts.items() if column in keys)}
    in_file = tuple(name for name in required if name not in {*by_keys, *wanted.dispensable})
    dispensable = tuple(name for name in wanted.dispensable if name not in by_keys)
    optional = (*keys, *wanted.optional)
    essential = required if wanted.dispensable else wanted.ids  # rows are merged on all others
    request = Request(
        partition.name,
        in_file,
        optional,
        essential,
        report,
        remedies=wanted.remedies,
        dispensable=dispensable,
        section=wanted.section,
    )
    converter, missing = Converter(request, table.decimal), (*MISSING, *wanted.missing)

    def convert(cells: Cells) -> Batch:
        rows = cells.rows
        columns = {name: constant(value, len(rows)) for name, value in keys.items()} | cells.columns
        for name, (part, source) in parts.items():
            if name not in columns and source in columns:
                text = converter.labels(source, columns[source], rows, missing, False)
                reading = table.date_format, wanted.day_first.get(source)
                columns[name] = converter.date_parts(part, source, text, rows, *reading)
        absent = tuple(name for name in dispensable if name not in columns)
        columns |= {name: constant(None, len(rows)) for name in absent}
        # A column that was reported as missing gets a constant, which causes no further faults.
        columns |= {name: constant("1", len(rows)) for name in required if name not in columns}
        present = [name for name in wanted.optional if _is_plain(columns.get(name))]
        classes = dict.fromkeys([*wanted.classes, *present])
        numeric = {name: columns[name] for name in wanted.numbers}
        batch = Batch(
            rows,
            {n: converter.labels(n, columns[n], rows, wanted.unknown, True) for n in wanted.ids},
            {n: converter.labels(n, columns[n], rows, missing, False) for n in classes},
            converter.numbers(numeric, rows, missing, cells.delimiter),
            replace(request.notes, absent=absent),
        )
        request.notes.warnings, request.notes.set_aside = [], []
        return batch

    sources = {column for _, column in parts.values()}
    numeric, any_rows = {*wanted.numbers} - {*wanted.ids, *wanted.classes, *sources}, False
    try:
        for cells in read_cells(partition, table, request, numeric):
            if len(cells.rows):
                any_rows = True
                yield convert(cells)
    except InputError as error:
        # A guess that was warned of may be the cause.
        raise InputError("\n".join([str(error), *request.notes.warnings])) from None
    if not any_rows or request.notes != Notes():
        yield convert(Cells(np.empty(0, np.int64), {}))


def _is_plain(column: pl.Series | None) -> bool:
    return column is not None and not (column.dtype.is_nested() or column.dtype.is_object())
