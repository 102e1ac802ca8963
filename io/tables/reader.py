"""Streams the wanted columns of one partition, as trimmed text and as numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.csv as pcsv
import pyarrow.parquet as pq
from numpy.typing import NDArray

from canonblup.io.errors import InputError, nearest
from canonblup.io.model_schema import Table
from canonblup.io.tables.partitions import Partition

BATCH_ROWS = 250_000
MISSING = ("", "NA", "NaN", ".")
UNKNOWN_ANIMAL = ("", "0", "NA", ".", "*")


@dataclass(frozen=True)
class Wanted:
    """Column names as the model has them. One column may be wanted in several ways."""

    ids: tuple[str, ...] = ()  # null for an unknown animal
    classes: tuple[str, ...] = ()  # null for a missing value
    numbers: tuple[str, ...] = ()  # NaN for a missing value
    optional: tuple[str, ...] = ()  # classes that a partition may lack
    missing: tuple[str, ...] = ()  # further codes for a missing class or number


@dataclass(frozen=True)
class Batch:
    rows: NDArray[np.int64]  # lines of a text file; rows, from 1, of anything else
    ids: dict[str, pl.Series]
    classes: dict[str, pl.Series]
    numbers: dict[str, NDArray[np.float64]]
    warnings: list[str] = field(default_factory=list)


def read_batches(partition: Partition, table: Table, wanted: Wanted) -> Iterator[Batch]:
    missing = [*MISSING, *wanted.missing]
    for first, frame in _frames(partition, table):
        frame = frame.with_columns(
            pl.lit(value, pl.String).alias(key)
            for key, value in partition.keys.items()
            if key not in frame.columns
        )
        for name in (*wanted.ids, *wanted.classes, *wanted.numbers):
            if name not in frame.columns:
                hint = nearest(name, frame.columns)
                raise InputError(f"{partition.name}: there is no column {name!r}. {hint}")
        rows = np.arange(first, first + frame.height)
        classes = [*wanted.classes, *(name for name in wanted.optional if name in frame.columns)]
        yield Batch(
            rows,
            {name: _text(frame[name], list(UNKNOWN_ANIMAL)) for name in wanted.ids},
            {name: _text(frame[name], missing) for name in classes},
            {name: _numbers(frame[name], missing, partition, rows) for name in wanted.numbers},
        )


def _frames(partition: Partition, table: Table) -> Iterator[tuple[int, pl.DataFrame]]:
    if partition.frame is not None:
        for start in range(0, max(partition.frame.height, 1), BATCH_ROWS):
            yield start + 1, partition.frame.slice(start, BATCH_ROWS)
        return
    assert partition.location
    try:
        with partition.location.open() as file:
            is_parquet, first = file.read(4) == b"PAR1", 1
            file.seek(0)
            if is_parquet:
                batches = pq.ParquetFile(file).iter_batches(BATCH_ROWS)
            else:
                names = table.names or file.readline().decode().strip().split(",")
                first += not table.names
                batches = pcsv.open_csv(
                    file,
                    pcsv.ReadOptions(column_names=names, block_size=1 << 23),
                    convert_options=pcsv.ConvertOptions(
                        column_types=dict.fromkeys(names, pa.string())
                    ),
                )
            for batch in batches:
                yield first, pl.DataFrame(batch)
                first += batch.num_rows
    except (pa.ArrowException, UnicodeDecodeError) as error:
        raise InputError(f"{partition.name}: cannot be read as a table: {error}") from None


def _text(column: pl.Series, missing: list[str]) -> pl.Series:
    text = column.cast(pl.String).str.strip_chars()
    return text.set(text.is_in(missing), None)


def _numbers(
    column: pl.Series, missing: list[str], partition: Partition, rows: NDArray[np.int64]
) -> NDArray[np.float64]:
    if not column.dtype.is_numeric():
        column = _text(column, missing)
    numbers = column.cast(pl.Float64, strict=False)
    bad = (numbers.is_null() & column.is_not_null()) | numbers.is_infinite()
    if bad.any():
        at = bad.arg_true()[0]
        raise InputError(
            f"{partition.name}, row {rows[at]}: {column.name!r} is {column[at]!r}, which is not a "
            "finite number. Correct it, or list it under 'missing' in [records]."
        )
    codes = pl.Series(missing).cast(pl.Float64, strict=False).drop_nulls().to_numpy()
    values = numbers.to_numpy()
    return np.where(np.isin(values, codes), np.nan, values)
