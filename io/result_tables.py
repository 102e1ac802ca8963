"""Reads pieces of result tables that may be too large for memory, on a disk or in a bucket."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from canonblup.io.location import Location

_BATCH_ROWS = 250_000
_WIDE_BATCH_ROWS = 16_384
_BUFFER = 1 << 20  # bytes of a column; without a buffer, a row group's whole column is read


@contextmanager
def _opened(table: Location, buffer: int = 0) -> Iterator[Any]:
    # Reading ahead would download the other columns too.
    remote = None if table.is_local else table.fs.open(table.url, cache_type="none")
    with pa.OSFile(table.url) if remote is None else remote as file:
        yield pq.ParquetFile(file, buffer_size=buffer, pre_buffer=False)


def column_names(table: Location) -> list[str]:
    with _opened(table) as file:
        return list(file.schema_arrow.names)


def column_batches(table: Location, column: str) -> Iterator[Any]:
    """Arrow arrays."""
    with _opened(table) as file:
        for batch in file.iter_batches(_BATCH_ROWS, columns=[column]):
            yield batch[0]


def rows_of_animals(table: Location, animals: Sequence[str]) -> Any:
    """An Arrow table. Of a row group without any of them, only the IDs are read."""

    def wanted(batch: Any) -> Any:
        return pc.is_in(batch["animal"], pa.array(animals, pa.string()))

    with _opened(table, _BUFFER) as file:
        found = []
        for group in range(file.num_row_groups):
            ids = file.iter_batches(_BATCH_ROWS, [group], ["animal"])
            if any(pc.any(wanted(batch)).as_py() for batch in ids):
                batches = file.iter_batches(_WIDE_BATCH_ROWS, [group])
                found += [batch.filter(wanted(batch)) for batch in batches]
        return pa.Table.from_batches(found, file.schema_arrow)
