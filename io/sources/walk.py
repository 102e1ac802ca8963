"""Finds what a folder or a glob takes in: files, lake tables, and strays that are left out."""

import os
import re
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from canonblup.io.errors import InputError
from canonblup.io.location import Location
from canonblup.io.sources.formats import format_of, surrounding_table
from canonblup.io.sources.listing import BROKEN, DOUBLED, FILE, FOLDER, SPECIAL, Lister
from canonblup.io.sources.partition import ICEBERG_METADATA, NAME_METADATA
from canonblup.io.sources.strays import MARKER, asks_for_strays, is_copy, stray_kind

Pattern = tuple[str, ...]  # what is left to match, folder by folder; empty takes everything
Within = tuple[Location, str] | None  # a lake table's folder, and its format

# What the writers of lake tables put in their folders, also for rows that are gone.
_OF_TABLES = {
    FILE: re.compile(r".*[0-9a-f]{8}(?:[-_][0-9a-f]{4}){3}.*\.(?:parquet|bin)(?:#\d+)?"),
    FOLDER: re.compile(r"data|metadata|[_.].*|.*=.*|\w\w"),
}
_UUID = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
# As Spark, Flink and pyiceberg name an Iceberg table's data files, and as Trino and Athena do.
_OF_ICEBERG = re.compile(rf"(?:\d{{5}}-\d+|\d{{8}}_\d{{6}}_\d{{5}}_\w{{5}})-{_UUID}.*\.parquet")
_MAGIC = re.compile(r"[*?\[]")


@dataclass
class Found:
    root: Location  # the folder that all lies in
    files: list[Location] = field(default_factory=list)
    tables: dict[Location, str] = field(default_factory=dict)  # with their formats
    strays: dict[Location, str] = field(default_factory=dict)  # with their kinds

    def __bool__(self) -> bool:
        return bool(self.files or self.tables or self.strays)


def find(location: Location, lister: Lister) -> Found:
    """A name that exists is no pattern, even if it has brackets."""
    if location.is_web:
        if "*" in location.url.partition("?")[0]:
            raise InputError(f"{location}: a web server cannot list files. Name each of them.")
        return Found(location.parent, [location])
    kind = lister.kind(location)
    if kind == FILE:
        if ICEBERG_METADATA.fullmatch(location.name):
            return Found(location.parent.parent, tables={location: "Iceberg"})
        return Found(location.parent, [location])
    if kind in (BROKEN, SPECIAL):
        raise _unreadable(location, kind)
    if not kind and not _MAGIC.search(location.url):
        return Found(location.parent)
    root = next((at for at in (location, *location.parents) if lister.kind(at) == FOLDER), None)
    if not root:
        return Found(location.parent)
    pattern = tuple(filter(None, location.url[len(root.url) :].split("/")))
    if any("**" in part != "**" for part in pattern):
        raise InputError(f"{location}: ** must stand alone between slashes, as in **/*.csv.")
    walk = _Walk(lister, Found(root))
    walk.visit(root, {pattern}, surrounding_table(root, lister), None)
    return walk.found


def _unreadable(location: Location, kind: str) -> InputError:
    if kind == BROKEN:
        return InputError(
            f"{location} is a link to something that is not there, so a part of the table may be "
            "missing. Mount or restore it, or remove the link."
        )
    if kind == DOUBLED:
        return InputError(
            f"{location.parent}: the key of {location.name} has a doubled slash after this folder, "
            "which hides it from most programs. Rename it with single slashes, or remove it."
        )
    return InputError(f"{location} is a pipe or a device, which cannot be read twice. Give a file.")


def _is_foreign(name: str, kind: str) -> bool:
    """Whether an entry of a lake table's folder looks as if it was put there by hand."""
    own = kind in _OF_TABLES and _OF_TABLES[kind].fullmatch(name)
    return not own and stray_kind(name) != MARKER


def _advance(patterns: set[Pattern], name: str) -> tuple[set[Pattern], bool]:
    """What is left to match below `name`, and whether the pattern asks for a stray by its form."""
    left, asked, waiting = set[Pattern](), False, list(patterns)
    while waiting:
        pattern = waiting.pop()
        if not pattern or pattern[0] == "**":
            left.add(pattern)
            waiting += [pattern[1:]] if pattern else []
        elif fnmatchcase(name, pattern[0]):
            left.add(pattern[1:])
            asked |= asks_for_strays(pattern[0])
    return left, asked


@dataclass
class _Walk:
    lister: Lister
    found: Found

    def visit(
        self, folder: Location, patterns: set[Pattern], within: Within, stray: str | None
    ) -> None:
        """`stray` is the kind of a folder above that is left out."""
        try:
            entries = self.lister.entries(folder)
        except InputError:
            if not stray:
                raise
            self.found.strays[folder] = stray
            return
        if not (stray or within) and folder.is_local and os.path.islink(folder.url):
            within = surrounding_table(folder, self.lister)
        if not (stray or within) and (kind := format_of(folder, self.lister)):
            if any({*pattern} <= {"*", "**"} for pattern in patterns):
                self.found.tables[folder] = kind
                self.found.strays |= {
                    folder / name: "outside" for name, of in entries if _is_foreign(name, of)
                }
                return
            within = folder, kind
        if any(not pattern or pattern[0] == "**" for pattern in patterns):
            self.lister.expect_all_below(folder)
            entries = self.lister.entries(folder)
        names = {name for name, _ in entries}
        folders = {name for name, kind in entries if kind == FOLDER}
        for name, kind in entries:
            left, asked = _advance(patterns, name)
            odd = stray or (None if asked else stray_kind(name, names))
            if kind == FOLDER and odd != "hidden" and "=" in name and not is_copy(name, names):
                odd = stray  # the value of a Hive key may end in anything
            if not left or (odd == MARKER and kind != FOLDER):
                continue
            if kind == FOLDER:
                self.visit(folder / name, left, within, odd and odd.replace(MARKER, "hidden"))
            elif name in folders and kind != DOUBLED:
                continue  # an object that marks the folder of its name
            elif () in left or kind == DOUBLED or (kind == BROKEN and not odd and "." not in name):
                self._take(folder / name, kind, within, odd)

    def _take(self, file: Location, kind: str, within: Within, stray: str | None) -> None:
        if stray:
            if stray_kind(file.name) != MARKER:
                self.found.strays[file] = stray
        elif kind != FILE:
            raise _unreadable(file, kind)
        elif within:
            raise InputError(
                f"{file} belongs to the {within[1]} table {within[0]}, whose folder also holds "
                "rows that were deleted or rewritten. Give that folder as the path."
            )
        elif _OF_ICEBERG.fullmatch(file.name):
            raise InputError(
                f"{file} is named like a data file of an Iceberg table whose metadata lie "
                "elsewhere, so its folder may hold rows that were deleted or rewritten. "
                f"{NAME_METADATA} If these are plain files, list each in 'path'."
            )
        else:
            self.found.files.append(file)
