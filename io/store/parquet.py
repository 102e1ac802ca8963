"""Parquet files of plain arrays, as the store keeps them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq
import xxhash
from numpy.typing import NDArray

from canonblup.io.location import Location


class _Hashing:
    """A file that hashes what is written to it, which saves downloading it again."""

    closed = False

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.hasher = file, xxhash.xxh3_128()

    def write(self, content: bytes) -> int:
        self.hasher.update(content)
        return self._file.write(content)


def write_tables(location: Location, tables: Iterable[Any], compress: bool) -> int:
    """Streams one or more Arrow tables, or mappings of arrays, into a file. Returns the rows."""
    with pa.OSFile(location.url, "wb") if location.is_local else location.open("wb") as file:
        return _write(file, tables, compress)


def write_checked(location: Location, tables: Iterable[Any]) -> tuple[int, str]:
    """Returns the rows and the checksum of the content."""
    if location.is_local:
        return write_tables(location, tables, compress=False), location.content_checksum()
    with location.open("wb") as file:
        hashing = _Hashing(file)
        return _write(hashing, tables, compress=True), hashing.hasher.hexdigest()


def _write(file: Any, tables: Iterable[Any], compress: bool) -> int:
    rows, writer = 0, None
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
    """From an object store, one request for the whole file is quicker than one for each column."""
    local = location.is_local
    with pa.OSFile(location.url) if local else pa.BufferReader(location.read_bytes()) as file:
        return pq.ParquetFile(file, pre_buffer=False).read(columns, use_threads=False)


def read_arrays(
    location: Location, columns: Sequence[str] | None = None
) -> dict[str, NDArray[Any]]:
    table = read_table(location, columns)
    return {name: table[name].to_numpy() for name in table.column_names}
