"""Recognises the folders of table formats, whose files alone do not say what the table holds."""

import os
import re
from collections.abc import Collection
from contextlib import suppress

from canonblup.io.errors import InputError
from canonblup.io.location import Location
from canonblup.io.sources.listing import FILE, FOLDER, Lister
from canonblup.io.sources.partition import ICEBERG_METADATA, Snapshot

# A folder's name, and a file that it must hold.
_SIGNS = {
    "Hudi": (".hoodie", None),
    "Delta Lake": ("_delta_log", None),
    "Iceberg": ("metadata", ICEBERG_METADATA),
    "Paimon": ("snapshot", re.compile(r"snapshot-\d+")),
    "Lance": ("_versions", re.compile(r"\d+\.manifest")),
    "Spark streaming": ("_spark_metadata", None),
}
_IN_NAMES = {
    "Hive ACID": (FOLDER, re.compile(r"(?:(?:delete_)?delta_\d{7}_\d{7}|base_0\d{6})(?:_v?\d+)*")),
    "DuckLake": (FILE, re.compile(r"ducklake-[0-9a-f-]{36}.*\.parquet")),
}
_EXTRAS = {"Delta Lake": ("delta", "deltalake"), "Iceberg": ("iceberg", "pyiceberg")}


def format_of(folder: Location, lister: Lister) -> str | None:
    entries = lister.entries(folder)
    for kind, (wanted, pattern) in _IN_NAMES.items():
        if any(of == wanted and pattern.fullmatch(name) for name, of in entries):
            return kind
    return _by_folders(folder, {name for name, kind in entries if kind == FOLDER}, lister)


def _by_folders(folder: Location, folders: Collection[str], lister: Lister) -> str | None:
    for kind, (sign, file) in _SIGNS.items():
        if sign in folders and (
            not file or any(file.fullmatch(name) for name, _ in lister.entries(folder / sign))
        ):
            return kind
    return None


def surrounding_table(folder: Location, lister: Lister) -> tuple[Location, str] | None:
    """The lake table that a folder is a part of. The folders above may be closed to us."""
    real = Location(os.path.realpath(folder.url)) if folder.is_local else folder
    for above in dict.fromkeys([*folder.parents, *real.parents]):
        with suppress(InputError):
            signs = [sign for sign, _ in _SIGNS.values() if lister.kind(above / sign) == FOLDER]
            if kind := _by_folders(above, signs, lister):
                return above, kind
    return None


def read_snapshot(table: Location, kind: str, version: int | None, lister: Lister) -> Snapshot:
    if kind not in _EXTRAS:
        raise InputError(
            f"{table} is a {kind} table, a format that canonblup cannot read; its folder may hold "
            "rows that the table does not. Export it as Parquet, Delta Lake or Iceberg."
        )
    try:
        if kind == "Iceberg":
            from canonblup.io.sources.iceberg import iceberg_snapshot

            return iceberg_snapshot(table, version, lister)
        from canonblup.io.sources.delta import delta_snapshot

        return delta_snapshot(table, version)
    except ImportError as error:
        extra, library = _EXTRAS[kind]
        raise InputError(
            f"{table} is a table of {kind}, and reading it needs {library} ({error}). Install "
            f"canonblup with its {extra!r} extra: canonblup[{extra}]."
        ) from None
