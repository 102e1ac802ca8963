"""The rows that an Iceberg table has deleted without rewriting their files."""

from collections import defaultdict
from typing import Any

import numpy as np
import polars as pl
import pyarrow.parquet as pq
from numpy.typing import NDArray
from pyiceberg.io import FileIO
from pyiceberg.manifest import DataFileContent, FileFormat, ManifestContent, ManifestEntry

from canonblup.io.errors import InputError
from canonblup.io.location import Location


def live_files(snapshot: Any, files: FileIO) -> tuple[list[ManifestEntry], list[ManifestEntry]]:
    """Its data files and its delete files. The library's own scan stops at any equality delete."""
    data, deletes = list[ManifestEntry](), list[ManifestEntry]()
    for manifest in snapshot.manifests(files):
        entries = deletes if manifest.content == ManifestContent.DELETES else data
        entries += manifest.fetch_manifest_entry(files, discard_deleted=True)
    return data, deletes


def _targets(
    delete: ManifestEntry, by_partition: dict[Any, list[ManifestEntry]], specs: Any
) -> set[str]:
    """The data files that it applies to, by the rules of Iceberg's specification."""
    file, number = delete.data_file, delete.sequence_number or 0
    among = by_partition.get(_partition(file), [])
    if file.content == DataFileContent.EQUALITY_DELETES:
        number -= 1  # it spares the rows that were written with it
        if specs[file.spec_id].is_unpartitioned():
            among = [entry for entries in by_partition.values() for entry in entries]
    return {entry.data_file.file_path for entry in among if (entry.sequence_number or 0) <= number}


def _partition(file: Any) -> tuple[int, str]:
    return file.spec_id, repr(file.partition)


def _unreadable_kind(file: Any) -> str | None:
    if file.content != DataFileContent.POSITION_DELETES:
        return "equality delete files"
    if file.file_format == FileFormat.PUFFIN:
        return "deletion vectors"
    is_parquet = file.file_format == FileFormat.PARQUET
    return None if is_parquet else f"delete files in {file.file_format.name}"


def deleted_rows(
    table: Location,
    data: list[ManifestEntry],
    deletes: list[ManifestEntry],
    specs: Any,
    files: FileIO,
) -> dict[str, NDArray[np.int64]]:
    """Distinct positions in ascending order, by the path that the table has for a data file.
    Refuses all but position deletes in Parquet, unless they no longer apply to any file."""
    by_partition, pieces = defaultdict(list), defaultdict(list)
    for entry in data:
        by_partition[_partition(entry.data_file)].append(entry)
    for delete in deletes:
        if not (paths := _targets(delete, by_partition, specs)):
            continue
        url = delete.data_file.file_path
        if kind := _unreadable_kind(delete.data_file):
            raise InputError(
                f"{table}: the Iceberg table has {kind}, such as {Location.of(url).name}, which "
                "canonblup cannot apply. Rewrite the data files first: rewrite_data_files with "
                "the option rewrite-all in Spark, or OPTIMIZE in Trino and Athena."
            )
        with files.new_input(url).open() as stream:
            parquet = pq.ParquetFile(
                stream, read_dictionary=["file_path"], page_checksum_verification=True
            )
            positions = pl.DataFrame(parquet.read(["file_path", "pos"], use_threads=False))
        for (path,), rows in positions.group_by("file_path"):
            if path in paths:
                pieces[path].append(rows["pos"].to_numpy())
    return {path: np.unique(np.concatenate(found)) for path, found in pieces.items()}
