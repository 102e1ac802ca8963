"""Lists folders. Unlike in fsspec, a listing that fails is an error, and links are followed."""

import os
from collections import defaultdict
from itertools import takewhile
from typing import Any

from canonblup.io.errors import InputError
from canonblup.io.location import Location
from canonblup.io.storage_errors import storage_errors
from canonblup.io.store import remote

Entries = list[tuple[str, str]]  # names, with their kinds
FILE, FOLDER, BROKEN, SPECIAL = "file", "folder", "broken link", "special file"
DOUBLED = "behind a doubled slash"  # an object, at any depth; it is listed by its last name


class Lister:
    def __init__(self) -> None:
        self._known: dict[Location, Entries] = {}

    def kind(self, location: Location) -> str | None:
        """None if nothing is there."""
        with storage_errors(location):
            try:
                if location.is_local:
                    os.lstat(location.url)
                    return _local_kind(location.url)
                info = remote.patiently(location.protocol, lambda: location.fs.info(location.url))
            except (FileNotFoundError, NotADirectoryError):
                return None
        # Some tools mark a folder of an object store by an empty object of its name.
        is_marker = location.is_s3 and not info["size"] and self.entries(location)
        return FOLDER if info["type"] == "directory" or is_marker else FILE

    def entries(self, folder: Location) -> Entries:
        if folder not in self._known:
            with storage_errors(folder):
                self._known[folder] = sorted(_local(folder) if folder.is_local else _remote(folder))
        return self._known[folder]

    def expect_all_below(self, folder: Location) -> None:
        """S3 lists a whole tree in the time that it takes for one folder."""
        below = [folder / name for name, kind in self.entries(folder) if kind == FOLDER]
        if not folder.is_s3 or all(at in self._known for at in below):
            return
        with storage_errors(folder):
            paths = folder.fs.find(folder.url)
        tree: dict[Location, set[tuple[str, str]]] = defaultdict(set)
        start = len(folder.url.partition("://")[2]) + 1
        for path in paths:
            at, (*folders, name) = folder, path[start:].split("/")
            for part in takewhile(bool, folders):
                tree[at].add((part, FOLDER))
                at = at / part
            tree[at] |= {(name, FILE if all(folders) else DOUBLED)} if name else set()
        self._known |= {at: sorted(entries) for at, entries in tree.items()}


def _local_kind(path: str) -> str:
    if os.path.isdir(path):
        return FOLDER
    return FILE if os.path.isfile(path) else SPECIAL if os.path.exists(path) else BROKEN


def _local(folder: Location) -> Entries:
    if os.path.islink(folder.url) and any(
        os.path.samefile(folder.url, above.url) for above in folder.parents
    ):
        raise InputError(f"{folder} is a link to a folder that it lies in. Remove the link.")
    return [(name, _local_kind((folder / name).url)) for name in os.listdir(folder.url)]


def _remote(folder: Location) -> Entries:
    fs = folder.fs
    found = remote.patiently(folder.protocol, lambda: fs.ls(folder.url, detail=True))
    own = fs.info(folder.url)["name"].strip("/") if found else ""
    entries = [
        (entry["name"].rstrip("/").rpartition("/")[2], _remote_kind(fs, entry))
        for entry in found
        if entry["name"].strip("/") != own
    ]
    if any(entry["name"].strip("/") == own and entry["type"] == "directory" for entry in found):
        hidden = (path for path in fs.find(folder.url) if path.lstrip("/").startswith(f"{own}//"))
        entries += [(name, DOUBLED) for path in hidden if (name := path.rpartition("/")[2])]
    return entries


def _remote_kind(fs: Any, entry: dict[str, Any]) -> str:
    is_link = entry["type"] not in ("file", "directory")
    return FOLDER if (fs.isdir(entry["name"]) if is_link else entry["type"] != "file") else FILE
