"""The files of one snapshot of an Iceberg table, found from its folder and without a catalogue."""

import io
from typing import Any, NoReturn

import pyarrow as pa
import xxhash
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.io import FileIO, InputFile, InputStream
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import FileFormat
from pyiceberg.table import StaticTable
from pyiceberg.table.metadata import TableMetadataUtil
from pyiceberg.transforms import IdentityTransform
from pyiceberg.types import BinaryType, FixedType, UUIDType

from canonblup.io.errors import InputError, listed
from canonblup.io.location import Location, digest
from canonblup.io.sources.iceberg_deletes import deleted_rows, live_files
from canonblup.io.sources.iceberg_metadata import (
    current_metadata,
    stale_error,
    stale_warning,
    text_of,
    written_since,
)
from canonblup.io.sources.listing import Lister
from canonblup.io.sources.partition import ICEBERG_METADATA, Field, Member, Snapshot
from canonblup.io.storage_errors import storage_errors
from canonblup.io.tables.arrow_types import as_series, as_text


class _Input(InputFile):
    def __init__(self, url: str, place: Location) -> None:
        super().__init__(url)
        with storage_errors(place):
            self._content = place.read_bytes()

    def __len__(self) -> int:
        return len(self._content)

    def exists(self) -> bool:
        return True

    def open(self, seekable: bool = True) -> InputStream:
        return io.BytesIO(self._content)


class _Files(FileIO):
    """Reads with our own settings. A table's paths are absolute, so those of a table that was
    moved or copied are turned to its present folder."""

    def __init__(self, written_at: str, folder: Location) -> None:
        super().__init__()
        self._before, self._now = Location.of(written_at).url, folder

    def locate(self, url: str) -> Location:
        given = Location.of(url)
        inside = given.url.startswith(f"{self._before}/")
        return self._now / given.url[len(self._before) + 1 :] if inside else given

    def new_input(self, location: str) -> InputFile:
        return _Input(location, self.locate(location))

    def new_output(self, location: str) -> NoReturn:
        raise PermissionError("canonblup never writes to a user's table")

    def delete(self, location: Any) -> NoReturn:
        self.new_output(location)


def iceberg_snapshot(path: Location, version: int | None, lister: Lister) -> Snapshot:
    """`path` is the table's folder, or one of its metadata files."""
    named, warnings = ICEBERG_METADATA.fullmatch(path.name), list[str]()
    file = path if named else current_metadata(path / "metadata", lister, warnings)
    try:
        metadata = TableMetadataUtil.parse_raw(text_of(file))
        files = _Files(metadata.location, _present_folder(metadata, file))
        table = StaticTable(("table",), metadata, file.url, files, NoopCatalog("none"))
        if not named:
            _refuse_stale(table, file, files)
            warnings = warnings or stale_warning(file)
        snapshot = table.current_snapshot() if version is None else table.snapshot_by_id(version)
        if snapshot is None and version is not None:
            known = [str(snapshot.snapshot_id) for snapshot in table.snapshots()[::-1]]
            raise InputError(
                f"{path}: the Iceberg table has no snapshot {version}. Its newest are "
                f"{listed(known, 5)}; give one of them as 'version'."
            )
        if snapshot is None:
            return Snapshot(None, [])
        schema = table.scan(snapshot_id=version).projection()
        data, deletes = live_files(snapshot, files)
        deleted = deleted_rows(path, data, deletes, table.specs(), files)
        members = [
            _member(table, schema, entry.data_file, files, deleted.get(entry.data_file.file_path))
            for entry in data
        ]
    except InputError:
        raise
    except Exception as error:  # the library's errors have no common base
        cause = " ".join(str(error).split())[:500]
        raise InputError(
            f"{file}: cannot read the Iceberg table ({cause}). Check that its files are whole."
        ) from None
    members.sort(key=lambda member: member[0].url)
    return Snapshot(snapshot.snapshot_id, members, tuple(warnings))


def _metadata_folder(metadata: Any) -> Location:
    """Where the table wrote its metadata."""
    given = metadata.properties.get("write.metadata.path")
    return Location.of(given) if given else Location.of(metadata.location) / "metadata"


def _present_folder(metadata: Any, file: Location) -> Location:
    """Metadata that lay within the table have moved with it. Others say nothing of its place."""
    written_at, folder = Location.of(metadata.location), _metadata_folder(metadata).url
    inner = folder.removeprefix(written_at.url)
    if inner != folder and inner.startswith("/") and file.parent.url.endswith(inner):
        return Location(file.parent.url.removesuffix(inner))
    return written_at


def _refuse_stale(table: StaticTable, file: Location, files: _Files) -> None:
    """A guessed file must know of all data that were written since it was."""
    metadata = table.metadata
    if (elsewhere := files.locate(_metadata_folder(metadata).url)) != file.parent:
        raise stale_error(file, f"it has later ones written to {elsewhere}")
    unknown, seen = written_since(file.parent.parent, metadata.last_updated_ms), set[str]()
    for snapshot in table.snapshots()[::-1]:
        for manifest in snapshot.manifests(files) if unknown else ():
            if manifest.manifest_path not in seen:
                seen.add(manifest.manifest_path)
                entries = manifest.fetch_manifest_entry(files, discard_deleted=False)
                unknown -= {files.locate(entry.data_file.file_path) for entry in entries}
    if unknown:
        raise stale_error(
            file,
            f"it does not know {len(unknown):,} newer data file(s), such as "
            f"{min(at.name for at in unknown)}. The metadata may have moved, or a write may be "
            "under way or have failed",
        )


def _member(
    table: StaticTable, schema: Any, file: Any, files: _Files, deleted: Any
) -> tuple[Location, dict[str, str | None], Member]:
    location = files.locate(file.file_path)
    if file.file_format != FileFormat.PARQUET:
        raise InputError(
            f"{location}: this file of an Iceberg table is {file.file_format.name}, and only "
            "Parquet can be read. Rewrite the table with write.format.default = parquet."
        )
    mapping = {field.field_id: tuple(field.names) for field in table.name_mapping() or ()}
    by_partition = {
        part.source_id: file.partition[k]
        for k, part in enumerate(table.specs()[file.spec_id].fields)
        if isinstance(part.transform, IdentityTransform)
    }
    fields = {}
    for column in schema.fields:
        value = by_partition.get(column.field_id, column.initial_default)
        names = mapping.get(column.field_id, () if mapping else (column.name,))
        fields[column.name] = Field(column.field_id, names, _spelt(value, column.field_type))
    identity = digest(location.name, file.file_size_in_bytes, file.record_count)
    if deleted is None:
        return location, {}, Member(identity, file.record_count, fields)
    identity = digest(identity, xxhash.xxh3_128_hexdigest(deleted.tobytes()))
    return location, {}, Member(identity, file.record_count - len(deleted), fields, deleted)


def _spelt(value: Any, kind: Any) -> str | None:
    """As the same value would be within a file."""
    if value is None:
        return None
    if not kind.is_primitive or isinstance(kind, BinaryType | FixedType | UUIDType):
        return IdentityTransform().to_human_string(kind, value)
    return str(as_text(as_series(pa.array([value], schema_to_pyarrow(kind))))[0])
