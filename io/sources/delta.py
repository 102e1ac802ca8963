"""The files of one version of a Delta Lake table."""

import json
import re
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable

from canonblup.io.errors import InputError, listed
from canonblup.io.location import Location, digest
from canonblup.io.sources.partition import Field, Member, Snapshot
from canonblup.io.store import remote
from canonblup.io.tables.arrow_types import as_series, as_text

# The features of the protocol that we apply, or that do not change how a column is read.
_FEATURES = {"columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint"}
_FEATURES |= {"vacuumProtocolCheck", "variantType", "variantShredding"}
_NEWEST_READER = 3


def delta_snapshot(folder: Location, version: int | None) -> Snapshot:
    options = remote.delta_options(folder.url) if folder.is_s3 else None
    try:
        table = DeltaTable(folder.url, version=version, storage_options=options)
        _check_protocol(folder, table.protocol())
        actions = pa.table(table.get_add_actions())
        used = {"path", "size_bytes", "num_records", "deletion_vector"}
        files = actions.select([name for name in actions.column_names if name in used]).to_pylist()
        keys = _partition_values(actions)
        deleted = _deleted_rows(table) if any(f.get("deletion_vector") for f in files) else {}
    except InputError:
        raise
    except Exception as error:  # the library's errors have no common base
        which = "" if version is None else f"version {version} of "
        remedy = "Check the table" + ("" if version is None else ", and that it has this version")
        cause = " ".join(remote.without_secrets(str(error)).split())[:500]
        raise InputError(
            f"{folder}: cannot read {which}the Delta Lake table ({cause}). {remedy}."
        ) from None

    fields, members, root = _fields(table), [], Location.of(unquote(table.table_uri))
    for file, values in sorted(zip(files, keys, strict=True), key=lambda both: both[0]["path"]):
        path, vector = unquote(file["path"]), file.get("deletion_vector")
        location = _locate(path, folder)
        gone = deleted.get(_locate(path, root), ())
        if len(gone) != (vector["cardinality"] if vector else 0):
            raise InputError(
                f"{location}: its deletion vector cannot be applied. Rewrite the table's files "
                "with REORG TABLE ... APPLY (PURGE)."
            )
        identity = digest(path, file["size_bytes"], str(vector))
        rows = max((file.get("num_records") or 0) - len(gone), 0)
        own = {name: field for name, field in fields.items() if name not in values}
        members.append((location, values, Member(identity, rows, own, gone if vector else None)))
    return Snapshot(table.version(), members)


def _locate(path: str, folder: Location) -> Location:
    """A path of the log is a URL, such as file:/lake/a.parquet, or lies within the table."""
    return Location.of(path) if re.match(r"/|\w+:/", path) else folder / path


def _check_protocol(folder: Location, protocol: Any) -> None:
    features = {name.removesuffix("-preview") for name in protocol.reader_features or ()}
    unknown = sorted(features - _FEATURES)
    if protocol.min_reader_version > _NEWEST_READER:
        unknown.append(f"reader version {protocol.min_reader_version}")
    if unknown:
        raise InputError(
            f"{folder}: the Delta Lake table uses {listed(unknown)}, which canonblup cannot read. "
            "Drop the feature, or export the table as Parquet."
        )


def _fields(table: DeltaTable) -> dict[str, Field]:
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none")
    fields = {}
    for column in json.loads(table.schema().to_json())["fields"]:
        facts = (column.get("metadata") or {}) if mode != "none" else {}
        physical = facts.get("delta.columnMapping.physicalName", column["name"])
        number = facts.get("delta.columnMapping.id") if mode == "id" else None
        fields[column["name"]] = Field(number, (physical,))
    return fields


def _deleted_rows(table: DeltaTable) -> dict[Location, Any]:
    """Positions, by where the library has the file."""
    deleted = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for url, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            file = Location.of(unquote(url))
            deleted[file] = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
    return deleted


def _partition_values(actions: Any) -> list[dict[str, str | None]]:
    """For each file, spelt as the same values would be within a file."""
    if "partition" not in actions.column_names or not len(actions["partition"].type):
        return [{}] * actions.num_rows
    keys = actions["partition"].combine_chunks()
    columns = [as_text(as_series(column)) for column in keys.flatten()]
    names = [key.name for key in keys.type]
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
