"""The manifest: the one file that says what a store holds. Writing it is the commit."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from canonblup.io.errors import InputError
from canonblup.io.location import Location, digest

NAME = "manifest.json"
FORMAT = "canonblup-store"
VERSION = 1


@dataclass(frozen=True)
class File:
    name: str
    role: str
    rows: int
    checksum: str


@dataclass(frozen=True)
class Entry:
    """The outcome of one piece of work."""

    files: list[File] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)

    def of(self, role: str) -> list[File]:
        return [file for file in self.files if file.role == role]


Entries = dict[str, dict[str, Entry]]  # by kind, then by the digest of all that went into it


def read_manifest(store: Location) -> Entries | None:
    """The entries; none for a new store, and None if the manifest is damaged."""
    location = store / NAME
    try:
        text = location.read_bytes()
    except FileNotFoundError:
        return {}
    try:
        content = json.loads(text)
    except ValueError:
        content = None
    if content is None and any(name.startswith("canonblup-") for name in (store / "data").names()):
        return None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{location} was not written by canonblup. Give --store an empty folder.")
    if content.get("version") != VERSION:
        raise InputError(
            f"{location}: the store has format version {content.get('version')}, newer than the "
            f"version {VERSION} that this release reads. Upgrade canonblup, or use a new store."
        )
    if content.get("checksum") != digest(content.get("entries")):
        return None
    return {
        kind: {
            key: Entry([File(**file) for file in entry["files"]], entry["facts"])
            for key, entry in entries.items()
        }
        for kind, entries in content["entries"].items()
    }


def write_manifest(store: Location, entries: Entries) -> None:
    plain = {
        kind: {
            key: {"files": list(map(asdict, e.files)), "facts": e.facts} for key, e in of.items()
        }
        for kind, of in entries.items()
    }
    content = {"format": FORMAT, "version": VERSION, "checksum": digest(plain), "entries": plain}
    (store / NAME).write_whole(json.dumps(content).encode())
