"""Reads a table of 0, 1 and 2 that is not text: a data frame, Parquet, Arrow or a workbook."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import Batch, Bytes, Contents, Take
from canonblup.io.genotypes.counts import UNREADABLE, Counts
from canonblup.io.genotypes.faults import unknown_call
from canonblup.io.genotypes.fields import first_of
from canonblup.io.genotypes.formats import ARROW, ARROW_STREAM, PARQUET
from canonblup.io.genotypes.names import are_numbered, sample_table
from canonblup.io.genotypes.packing import ByMarker, BySample
from canonblup.io.genotypes.table import named_columns, require_counts, table_counts
from canonblup.io.model.schema import Table
from canonblup.io.sources.partition import Partition
from canonblup.io.tables.faults import refuse
from canonblup.io.tables.formats import read_cells
from canonblup.io.tables.header import Request

_CELLS = 1 << 21  # that are converted at a time


def read_columns(batch: Batch, take: Take, most_calls: int) -> Contents:
    reader, table = _Reader(batch.name, take, most_calls), batch.table
    if table and table.member:
        return reader.by_rows(_of_lake(table, list(table.member.fields)))
    if table and (frame := table.frame) is not None:
        return reader.by_columns(frame.columns, frame.select)
    with batch.location.open() as file:
        start = file.read(len(ARROW))
        file.seek(0)
        if start.startswith(PARQUET):
            return _of_parquet(file, reader)
        if start.startswith((ARROW, ARROW_STREAM)):
            return reader.by_rows(_of_arrow(file, start == ARROW, batch.name))
        return reader.by_rows([_of_workbook(file, batch.name)])


class _Reader:
    def __init__(self, name: str, take: Take, most_calls: int) -> None:
        self.name, self._blocks, self._counts = name, (take, most_calls), table_counts()

    def by_columns(self, header: list[str], read: Callable[[list[str]], pl.DataFrame]) -> Contents:
        """For a table of which some columns can be read without the others."""
        animal, columns, markers = named_columns(pl.Series(header, dtype=pl.String), self.name)
        ids = self._require_rows(read([header[animal]]).to_series())
        blocks, step = ByMarker(len(ids), *self._blocks), max(_CELLS // len(ids), 1)
        for at in range(0, len(columns), step):
            cells = read([header[k] for k in columns[at : at + step]])
            blocks.add(_calls(cells, self._counts, self.name, 1).T)
        blocks.flush()
        return self._contents(ids, markers)

    def by_rows(self, frames: Iterable[pl.DataFrame]) -> Contents:
        ids, blocks, markers = list[pl.Series](), None, pl.DataFrame()
        for frame in frames:
            if not blocks:
                header = pl.Series(frame.columns, dtype=pl.String)
                animal, columns, markers = named_columns(header, self.name)
                blocks = BySample(len(markers), *self._blocks)
            for rows in frame.iter_slices(max(_CELLS // frame.width, 64)):
                blocks.add(
                    _calls(rows[:, columns], self._counts, self.name, 1 + sum(map(len, ids)))
                )
                ids.append(rows.to_series(animal))
        if blocks:
            blocks.flush()
        return self._contents(self._require_rows(pl.concat(ids or [pl.Series()])), markers)

    def _require_rows(self, ids: pl.Series) -> pl.Series:
        if ids.is_empty():
            raise InputError(f"{self.name}: has no samples. Export it again, or leave it out.")
        return ids

    def _contents(self, ids: pl.Series, markers: pl.DataFrame) -> Contents:
        require_counts(self._counts, self.name)
        warnings = self._counts.warnings(self.name)
        if ids.dtype.is_numeric() and len(ids) > 3 and ids.is_between(0, 2).all():
            raise InputError(
                f"{self.name}: the first column, {ids.name!r}, holds calls. Give the IDs in a "
                "column 'animal'; pandas keeps only an index that has a name."
            )
        given = pl.DataFrame({"animal": ids, "row": np.arange(1, len(ids) + 1)})
        samples = sample_table(given, self.name, warnings, "row")
        return Contents(samples, markers, are_numbered(markers), warnings)


def _calls(cells: pl.DataFrame, counts: Counts, name: str, first_row: int) -> Bytes:
    kinds = set(cells.dtypes)
    if odd := next((kind for kind in kinds if kind.is_nested() or kind.is_object()), None):
        column = cells.columns[cells.dtypes.index(odd)]
        raise InputError(f"{name}: the column {column!r} has the type {odd}. {counts.remedy}")
    if all(kind.is_integer() or kind.is_float() for kind in kinds):
        calls = counts.of_numbers(cells.to_numpy().astype(np.float32))
    else:
        words = pl.concat(column.cast(pl.String, strict=False) for column in cells)
        calls = counts.of_words(words).reshape(cells.width, cells.height).T
    if calls.max() == UNREADABLE:
        row, column_at = first_of(calls == UNREADABLE)
        place, call = f"{name}, row {first_row + row}", str(cells[row, column_at])
        raise unknown_call(place, cells.columns[column_at], call, counts.remedy)
    return calls


@contextmanager
def _decoding(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, pl.exceptions.PolarsError, OSError, UnicodeError) as error:
        if getattr(error, "errno", None):
            raise  # the storage failed, not the file
        raise InputError(
            f"{name}: cannot be read, and may be damaged or incomplete ({error}). Write or copy "
            "the file again."
        ) from None


def _of_parquet(file: IO[bytes], reader: _Reader) -> Contents:
    def read(names: list[str]) -> pl.DataFrame:
        with _decoding(reader.name):
            return pl.DataFrame(parquet.read(names, use_threads=False))

    with _decoding(reader.name):
        parquet = pq.ParquetFile(file, page_checksum_verification=True)
        header = parquet.schema_arrow.names
    if header[-1:] == ["__index_level_0__"]:  # the rows' names, as pandas writes them
        header = header[-1:] + header[:-1]
    return reader.by_columns(header, read)


def _of_arrow(file: IO[bytes], indexed: bool, name: str) -> Iterator[pl.DataFrame]:
    with _decoding(name):
        if indexed:
            arrow = pa.ipc.open_file(file)
            yield from map(pl.DataFrame, map(arrow.get_batch, range(arrow.num_record_batches)))
        else:
            yield from map(pl.DataFrame, pa.ipc.open_stream(file))


def _of_lake(partition: Partition, header: list[str]) -> Iterator[pl.DataFrame]:
    """The table's log names the columns, and may have deleted rows."""
    own = tuple(name for name in header if name not in partition.keys)
    for cells in read_cells(
        partition, Table(), Request(partition.name, own, (), own, refuse), set()
    ):
        yield pl.DataFrame({name: cells.columns[name] for name in own})


def _of_workbook(file: IO[bytes], name: str) -> pl.DataFrame:
    """Its one sheet, which is held whole."""
    from python_calamine import CalamineError, CalamineWorkbook

    def text(cell: Any) -> str:
        return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)

    try:
        book = CalamineWorkbook.from_filelike(file)
        sheets = [sheet for sheet in map(book.get_sheet_by_name, book.sheet_names) if sheet.height]
    except CalamineError as error:
        raise InputError(
            f"{name}: cannot be read as a workbook ({error}). Save it again as xlsx."
        ) from None
    if len(sheets) != 1:
        raise InputError(
            f"{name}: {len(sheets)} sheets hold anything. Give a workbook with one, or CSV files."
        )
    header, *rows = ([*map(text, row)] for row in sheets[0].to_python())
    named_columns(pl.Series(header), name)  # refuses a name that is there twice
    filled = [row for row in rows if any(row)]
    return pl.DataFrame(filled, dict.fromkeys(header, pl.String), orient="row")
