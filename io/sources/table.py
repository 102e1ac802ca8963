"""From the model's `path` to the partitions of a table."""

import os
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

from canonblup.io.errors import InputError, listed
from canonblup.io.location import Location
from canonblup.io.sources.bases import Bases
from canonblup.io.sources.formats import read_snapshot
from canonblup.io.sources.listing import Lister
from canonblup.io.sources.partition import Partition
from canonblup.io.sources.walk import Found, find

_WHY = {
    "hidden": "their names, or their folders', begin with _ or a dot",
    "backup": "they look like backups",
    "unfinished": "they look like unfinished uploads",
    "notes": "they look like documentation",
    "outside": "they lie in a lake table's folder without being a part of the table",
}
_MOST_NAMED = 50


@dataclass
class Source:
    """All that a table's `path` stands for."""

    partitions: list[Partition] = field(default_factory=list)
    items: list[Any] = field(default_factory=list)  # of the path: locations and data frames
    snapshots: list[dict[str, Any]] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # names, with their kinds
    notes: list[str] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        by_kind = {k: [name for name, of in self.left_out.items() if of == k] for k in _WHY}
        left_out = [
            f"{len(names):,} file(s) were left out, since {_WHY[kind]}: "
            f"{listed(names, _MOST_NAMED)}. To read one, list it in 'path'."
            for kind, names in by_kind.items()
            if names
        ]
        return left_out + self.notes


def find_source(path: Any, folders: Bases, place: str, version: int | None = None) -> Source:
    """A relative path starts at the first of `folders` where it finds anything. `place` names the
    model's key in messages."""
    source, lister = Source(), Lister()
    items = path if isinstance(path, list | tuple) else [path]
    if not items:
        raise InputError(f"{place}: the list is empty. Name a file, a folder or a glob.")
    for number, item in enumerate(items, 1):
        if isinstance(item, str | os.PathLike):
            candidates = {Location.of(item, folder): folder for folder in folders.in_order}
            searches = ((at, find(at, lister)) for at in candidates)
            location, found = next(((at, f) for at, f in searches if f), (None, None))
            if location is None or found is None:
                shown = " or ".join(repr(str(at)) for at in candidates)
                raise InputError(f"{place}: no file found at {shown}. Correct the path.")
            # A copy of a project must not read the original's tables without a word.
            own = Location.of(item, folders.own)
            if location != own and (not folders.former_first or _is_there(own, lister)):
                source.notes.append(
                    f"{place}: {location} is read, not {own}, since the model was written in "
                    f"{folders.former}. If that is not meant, remove 'written_in' from the model."
                )
            source.items.append(location)
            _add(source, found, candidates[location], version, lister)
        else:
            from canonblup.io.sources.frames import as_frame

            source.items.append(as_frame(item, place))
            name = "data frame" if len(items) == 1 else f"data frame {number}"
            source.partitions.append(Partition(name, frame=source.items[-1]))
    names: set[str] = set()
    for partition in source.partitions:
        if partition.name in names:
            raise InputError(f"{place}: {partition.name!r} is named twice. Name it once.")
        names.add(partition.name)
    source.left_out = {name: kind for name, kind in source.left_out.items() if name not in names}
    if version is not None and len(source.snapshots) != 1:
        raise InputError(
            f"{place}: 'version' needs one Delta Lake or Iceberg table, and the path has "
            f"{len(source.snapshots)}. Remove 'version', or correct the path."
        )
    if not source.partitions:
        empty = ["The table has no rows in the version that was read."] * bool(source.snapshots)
        cause = " ".join(empty + source.warnings)
        raise InputError(f"{place}: there is no file to read. {cause}")
    return source


def _is_there(location: Location, lister: Lister) -> bool:
    try:
        return bool(find(location, lister))
    except InputError:
        return False  # it is not read, so its faults do not matter


def _add(source: Source, found: Found, base: Location, version: int | None, lister: Lister) -> None:
    def name(file: Location) -> str:
        return (file.relative_to(base) if file.is_local else None) or str(file)

    source.partitions += [
        Partition(name(file), file, keys=_hive_keys(file.parent, found.root, base))
        for file in sorted(found.files, key=lambda file: file.url)
    ]
    strays = dict(found.strays)
    for table, kind in found.tables.items():
        snapshot = read_snapshot(table, kind, version, lister)
        for stray in [at for at, of in strays.items() if of == "outside"]:
            if any(file.url.startswith(f"{stray.url}/") for file, _, _ in snapshot.files):
                del strays[stray]  # a folder of the table after all
        keys = _hive_keys(table, found.root, base)
        source.partitions += [
            Partition(name(file), file, keys=keys | values, member=member)
            for file, values, member in snapshot.files
        ]
        source.snapshots.append({"path": name(table), "format": kind, "version": snapshot.version})
        source.notes += snapshot.warnings
    source.left_out |= {name(file): kind for file, kind in strays.items()}


def _hive_keys(folder: Location, root: Location, base: Location) -> dict[str, str | None]:
    """From the folders below the root, and the keys that it ends in, up to the model's folder."""
    while "=" in root.name and not f"{base.url}/".startswith(f"{root.url}/"):
        root = root.parent
    pairs = (part.split("=", 1) for part in folder.url[len(root.url) :].split("/") if "=" in part)
    return {
        unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }
