"""Tells a partition's format from its content, and streams its wanted columns."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from typing import IO, Any, cast

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from canonblup.io.errors import InputError, listed
from canonblup.io.model.schema import Table
from canonblup.io.sources.partition import Member, Partition
from canonblup.io.storage_errors import storage_errors
from canonblup.io.tables.arrow_types import as_series
from canonblup.io.tables.cells import Cells
from canonblup.io.tables.delimited import read_delimited
from canonblup.io.tables.header import Request
from canonblup.io.tables.sheets import read_sheet

BATCH_ROWS = 250_000
LARGEST_WORKBOOK = 2_000_000_000  # bytes, unpacked

_IN_WORKBOOKS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_OTHER_FORMATS = {
    b"ORC\n": "an ORC file",
    b"ORC\x11": "an ORC file",
    b"Obj\x01": "an Avro file",
    b"FEA1": "a Feather file of version 1",
    b"PARE": "an encrypted Parquet file",
    b"SQLite format 3": "an SQLite database",
    b"\x89HDF": "an HDF5 file",
    b"\0" * 12 + b"\xc2\xea": "a SAS data set",
    b"$FL2": "an SPSS file",
    b"<stata_dta>": "a Stata file",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!": "a RAR archive",
    b"%PDF": "a PDF document",
    b"<!DOCTYPE": "a web page",
    b"<!doctype": "a web page",
    b"<html": "a web page",
    b"<?xml": "an XML document",
    b"version https://git-lfs": "a pointer of Git LFS, without the data",
}
_DAMAGE = (
    pa.ArrowException,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    NotImplementedError,
    pl.exceptions.PolarsError,
)


def read_cells(
    partition: Partition, table: Table, request: Request, numeric: set[str]
) -> Iterator[Cells]:
    if (frame := partition.frame) is not None:
        own = {column.name: column.alias("") for column in frame}
        at = _locate(frame.columns, table, request)
        for start in range(0, frame.height, BATCH_ROWS):
            rows = np.arange(start + 1, min(start + BATCH_ROWS, frame.height) + 1)
            yield Cells(rows, {name: own[at[name]].slice(start, BATCH_ROWS) for name in at})
        return
    assert partition.location
    with storage_errors(partition.location), _opened(partition) as file:
        try:
            if partition.member:
                yield from _read_member(file, partition.member, table, request)
            else:
                yield from _read_file(file, table, request, numeric)
        except (*_DAMAGE, OSError) as error:
            undecodable = type(error) in (OSError, gzip.BadGzipFile)
            if isinstance(error, OSError) and (error.errno or not undecodable):
                raise  # the storage failed, not the file
            raise InputError(
                f"{partition.name}: cannot be read, and may be damaged or incomplete ({error}). "
                "Write or copy the file again."
            ) from None


def _opened(partition: Partition) -> IO[bytes]:
    assert partition.location
    try:
        return partition.location.open()
    except FileNotFoundError:
        if not partition.member:
            raise
        raise InputError(
            f"{partition.name} is a part of the table's snapshot, but is not there. If a vacuum "
            "has removed it, read a newer version; otherwise restore it."
        ) from None


def _read_file(
    file: IO[bytes], table: Table, request: Request, numeric: set[str]
) -> Iterator[Cells]:
    start = file.read(32)
    file.seek(0)
    if start.startswith(b"PAR1") and not start[4:5].isalnum():
        parquet = _parquet(file)
        at = _locate(parquet.schema_arrow.names, table, request)
        yield from _numbered(parquet.iter_batches(BATCH_ROWS, columns=sorted({*at.values()})), at)
    elif start.startswith(b"ARROW1\0"):
        arrow = pa.ipc.open_file(file)
        at = _locate(arrow.schema.names, table, request)
        yield from _numbered(map(arrow.get_batch, range(arrow.num_record_batches)), at)
    elif start.startswith(b"\xff\xff\xff\xff"):
        stream = pa.ipc.open_stream(file)
        yield from _numbered(stream, _locate(stream.schema.names, table, request))
    elif start.startswith(b"\xd0\xcf\x11\xe0"):
        yield from read_sheet(file, table, request, numeric)
    elif start.startswith(b"PK\x03\x04"):
        yield from _read_archive(file, table, request, numeric)
    elif other := [what for sign, what in _OTHER_FORMATS.items() if _begins(start, sign)]:
        raise InputError(
            f"{request.file} is {other[0]}, which cannot be read. Give a table as text, Parquet, "
            "Arrow or xlsx."
        )
    else:
        yield from read_delimited(_unpacked(file, start[:10]), table, request)


def _begins(start: bytes, sign: bytes) -> bool:
    """A header may begin with a format's letters, as PARENT does."""
    return start.startswith(sign) and not (sign.isalnum() and start[len(sign) :][:1] >= b" ")


def _parquet(file: IO[bytes]) -> Any:
    return pq.ParquetFile(
        file,
        buffer_size=1 << 20,
        pre_buffer=False,
        page_checksum_verification=True,
        coerce_int96_timestamp_unit="us",  # Spark's dates beyond 2262 overflow in nanoseconds
    )


def _read_member(
    file: IO[bytes], member: Member, table: Table, request: Request
) -> Iterator[Cells]:
    """A lake table's schema names the columns, whatever they were called when the file was made."""
    parquet = _parquet(file)
    logged = member.rows + (0 if member.deleted is None else len(member.deleted))
    if member.rows and parquet.metadata.num_rows != logged:
        raise InputError(
            f"{request.file} has {parquet.metadata.num_rows:,} rows, but the table's log says "
            f"{logged:,}. Restore the file, and change the table only through its own tools."
        )
    ids = {f.name: (f.metadata or {}).get(b"PARQUET:field_id") for f in parquet.schema_arrow}
    by_id = {int(number): name for name, number in ids.items() if number is not None}
    by_name = {name.lower(): name for name in ids}
    at, constants = {}, {}
    for name, column in _locate(list(member.fields), table, request).items():
        field = member.fields[column]
        if by_id and field.id is not None:
            stored = by_id.get(field.id)
        else:
            stored = next(filter(None, (by_name.get(n.lower()) for n in field.names)), None)
        if stored is None:
            constants[name] = field.default
        else:
            at[name] = stored
    batches = parquet.iter_batches(BATCH_ROWS, columns=sorted({*at.values()}))
    for cells in _numbered(batches, at):
        columns = cells.columns | {n: constant(v, len(cells.rows)) for n, v in constants.items()}
        if member.deleted is None:
            yield Cells(cells.rows, columns)
        else:
            kept = ~np.isin(cells.rows - 1, member.deleted)
            yield Cells(cells.rows[kept], {name: c.filter(kept) for name, c in columns.items()})


def constant(value: str | None, rows: int) -> pl.Series:
    return pl.repeat(value, rows, dtype=pl.String, eager=True)


def _unpacked(file: IO[bytes], start: bytes) -> IO[bytes]:
    if start.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(file))
    if start.startswith(b"BZh") and start[4:] == b"1AY&SY":
        return bz2.open(file)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.open(file)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return cast(IO[bytes], pa.CompressedInputStream(file, "zstd"))
    return file


def _read_archive(
    file: IO[bytes], table: Table, request: Request, numeric: set[str]
) -> Iterator[Cells]:
    archive = zipfile.ZipFile(file)
    members = [m for m in archive.infolist() if not (m.is_dir() or "__MACOSX" in m.filename)]
    if _IN_WORKBOOKS & {member.filename for member in members}:
        if sum(member.file_size for member in members) > LARGEST_WORKBOOK:
            raise InputError(
                f"{request.file}: unpacked, the workbook exceeds the limit of "
                f"{LARGEST_WORKBOOK:,} bytes. Save the sheet as CSV."
            )
        file.seek(0)
        yield from read_sheet(file, table, request, numeric)
    elif len(members) == 1 and not members[0].flag_bits & 1:
        yield from read_delimited(archive.open(members[0]), table, request)
    else:
        raise InputError(
            f"{request.file}: the archive holds {listed([m.filename for m in members])}, and "
            "only a single text file without a password can be read. Unpack it."
        )


def _locate(columns: list[str], table: Table, request: Request) -> dict[str, str]:
    """The file's name for each wanted column. `names` serve where its own do not."""
    header = columns
    if table.names and len(table.names) == len(columns):
        header = max(columns, list(table.names), key=request.matches)
    return {name: columns[k] for name, k in request.locate(header).items()}


def _numbered(batches: Iterable[Any], columns: dict[str, str]) -> Iterator[Cells]:
    first = 1
    for whole in batches:
        for start in range(0, whole.num_rows, BATCH_ROWS):
            batch = whole.slice(start, BATCH_ROWS)
            taken = {name: as_series(batch.column(own)) for name, own in columns.items()}
            yield Cells(np.arange(first, first + batch.num_rows), taken)
            first += batch.num_rows
