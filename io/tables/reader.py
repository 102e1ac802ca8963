"""Streams the wanted columns of one partition, as trimmed text and as numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.errors import InputError
from canonblup.io.model_schema import Table
from canonblup.io.tables.delimited import Cells
from canonblup.io.tables.faults import Report, refuse
from canonblup.io.tables.formats import read_cells
from canonblup.io.tables.header import Request, folded
from canonblup.io.tables.labels import MISSING, UNKNOWN_ANIMAL
from canonblup.io.tables.partitions import Partition
from canonblup.io.tables.values import Converter


@dataclass(frozen=True)
class Wanted:
    """Column names as the model has them. One column may be wanted in several ways."""

    ids: tuple[str, ...] = ()  # null for an unknown animal
    classes: tuple[str, ...] = ()  # null for a missing value
    numbers: tuple[str, ...] = ()  # NaN for a missing value
    optional: tuple[str, ...] = ()  # classes that a partition may lack
    missing: tuple[str, ...] = ()  # further codes for a missing class or number
    unknown: tuple[str, ...] = UNKNOWN_ANIMAL  # all codes for an unknown animal


@dataclass(frozen=True)
class Batch:
    rows: NDArray[np.int64]  # lines of a text file; rows, from 1, of anything else
    ids: dict[str, pl.Series]
    classes: dict[str, pl.Series]
    numbers: dict[str, NDArray[np.float64]]
    warnings: list[str] = field(default_factory=list)


def read_batches(
    partition: Partition, table: Table, wanted: Wanted, report: Report = refuse
) -> Iterator[Batch]:
    """At least one batch, which may be empty. If `report` returns, reading goes on."""
    required = tuple(dict.fromkeys([*wanted.ids, *wanted.classes, *wanted.numbers]))
    by_name = {folded(key): value for key, value in partition.keys.items()}
    keys = {n: by_name[folded(n)] for n in (*required, *wanted.optional) if folded(n) in by_name}
    in_file = tuple(name for name in required if name not in keys)
    request = Request(partition.name, in_file, (*keys, *wanted.optional), wanted.ids, report, [])
    converter, missing = Converter(request, table.decimal), (*MISSING, *wanted.missing)

    def convert(cells: Cells) -> Batch:
        rows, columns = cells.rows, cells.frame.to_dict()
        # A column that was reported as missing gets a constant, which causes no further faults.
        for name, value in (dict.fromkeys(required, "1") | keys).items():
            if name not in columns:
                columns[name] = pl.repeat(value, len(rows), dtype=pl.String, eager=True).alias(name)
        numeric = pl.DataFrame({name: columns[name] for name in wanted.numbers})
        batch = Batch(
            rows,
            {n: converter.labels(columns[n], rows, wanted.unknown, True) for n in wanted.ids},
            {n: converter.labels(columns[n], rows, missing, False) for n in wanted.classes},
            converter.numbers(numeric, rows, missing, cells.delimiter),
        )
        for name in wanted.optional:
            if name in columns and name not in batch.classes and _is_plain(columns[name]):
                batch.classes[name] = converter.labels(columns[name], rows, missing, False)
        batch.warnings.extend(request.warnings)
        request.warnings.clear()
        return batch

    numeric, any_rows = {*wanted.numbers} - {*wanted.ids, *wanted.classes}, False
    try:
        for cells in read_cells(partition, table, request, numeric):
            if len(cells.rows):
                any_rows = True
                yield convert(cells)
    except InputError as error:
        # A guess that was warned of may be the cause.
        raise InputError("\n".join([str(error), *request.warnings])) from None
    if request.warnings or not any_rows:
        yield convert(Cells(np.empty(0, np.int64), pl.DataFrame()))


def _is_plain(column: pl.Series) -> bool:
    return not (column.dtype.is_nested() or column.dtype.is_object())
