"""Tells a partition's format from its content, and streams its wanted columns."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, cast

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from canonblup.io.errors import InputError, listed
from canonblup.io.model_schema import Table
from canonblup.io.tables.delimited import Cells, read_delimited
from canonblup.io.tables.header import Request
from canonblup.io.tables.partitions import Partition
from canonblup.io.tables.sheets import read_sheet

BATCH_ROWS = 250_000
LARGEST_WORKBOOK = 2_000_000_000  # bytes, unpacked

_IN_WORKBOOKS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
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
        at = _locate(frame.columns, table, request)
        pieces = frame.iter_slices(BATCH_ROWS)
        yield from _numbered(pieces, at)
        return
    assert partition.location
    try:
        with partition.location.open() as file:
            yield from _read_file(file, table, request, numeric)
    except (*_DAMAGE, OSError) as error:
        undecodable = type(error) in (OSError, gzip.BadGzipFile)
        if isinstance(error, OSError) and (error.errno or not undecodable):
            raise  # the storage failed, not the file
        raise InputError(
            f"{partition.name}: cannot be read, and may be damaged or incomplete ({error}). "
            "Write or copy the file again."
        ) from None


def _read_file(
    file: IO[bytes], table: Table, request: Request, numeric: set[str]
) -> Iterator[Cells]:
    start = file.read(10)
    file.seek(0)
    if start.startswith(b"PAR1") and not start[4:5].isalnum():
        parquet = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
        at = _locate(parquet.schema_arrow.names, table, request)
        batches = parquet.iter_batches(BATCH_ROWS, columns=sorted({*at.values()}))
        yield from _numbered(map(pl.DataFrame, batches), at)
    elif start.startswith(b"ARROW1\0"):
        arrow = pa.ipc.open_file(file)
        at = _locate(arrow.schema.names, table, request)
        batches = (arrow.get_batch(k) for k in range(arrow.num_record_batches))
        frames = (pl.DataFrame(batch.select(sorted({*at.values()}))) for batch in batches)
        yield from _numbered((s for frame in frames for s in frame.iter_slices(BATCH_ROWS)), at)
    elif start.startswith(b"\xd0\xcf\x11\xe0"):
        yield from read_sheet(file, table, request, numeric)
    elif start.startswith(b"PK\x03\x04"):
        yield from _read_archive(file, table, request, numeric)
    else:
        yield from read_delimited(_unpacked(file, start), table, request)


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


def _numbered(frames: Iterator[pl.DataFrame], columns: dict[str, str]) -> Iterator[Cells]:
    first = 1
    for frame in frames:
        taken = pl.DataFrame({name: frame.get_column(own) for name, own in columns.items()})
        yield Cells(np.arange(first, first + frame.height), taken)
        first += frame.height
