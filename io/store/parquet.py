"""Parquet files of plain arrays, as the store keeps them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from canonblup.io.location import Location


def write_tables(location: Location, tables: Iterable[Any], compress: bool) -> int:
    """Streams one or more Arrow tables, or mappings of arrays, into a file. Returns the rows."""
    rows, writer = 0, None
    with pa.OSFile(location.url, "wb") if location.is_local else location.open("wb") as file:
        try:
            for piece in tables:
                table = pa.table(dict(piece)) if isinstance(piece, Mapping) else piece
                writer = writer or pq.ParquetWriter(
                    file,
                    table.schema,
                    compression="snappy" if compress else "none",
                    use_dictionary=False,
                    write_statistics=False,
                    write_batch_size=1 << 14,
                )
                writer.write_table(table)
                rows += table.num_rows
        finally:
            if writer:
                writer.close()
    return rows


def read_table(location: Location, columns: Sequence[str] | None = None) -> Any:
    with pa.OSFile(location.url) if location.is_local else location.open() as file:
        reader = pq.ParquetFile(file, pre_buffer=not location.is_local)
        return reader.read(columns, use_threads=False)


def read_arrays(
    location: Location, columns: Sequence[str] | None = None
) -> dict[str, NDArray[Any]]:
    table = read_table(location, columns)
    return {name: table[name].to_numpy() for name in table.column_names}
