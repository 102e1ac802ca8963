"""The manifest: the one file that says what a store holds. Writing it is the commit."""

import json
import re
from dataclasses import dataclass, field
from typing import Any

from canonblup.io.errors import InputError
from canonblup.io.location import Location, digest

NAME = "manifest.json"
FORMAT = "canonblup-store"
VERSION = 1
DATA = "data"
SCRATCH_FILE = re.compile(r"canonblup-scratch-[0-9a-f]{32}\.bin")
DATA_FILE = re.compile(rf"canonblup-\w+-[0-9a-f]{{32}}\.parquet|{SCRATCH_FILE.pattern}")


@dataclass(frozen=True)
class File:
    name: str
    role: str
    rows: int
    checksum: str  # of the content
    tag: str = ""  # on S3, the checksum that needs no download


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

    def has_data() -> bool:
        return any(map(DATA_FILE.fullmatch, (store / DATA).names()))

    try:
        text = location.read_bytes()
    except FileNotFoundError:
        return None if has_data() else {}
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        if FORMAT.encode() in text or has_data():
            return None
        raise InputError(f"{location} was not written by canonblup. Give --store an empty folder.")
    version = content.get("version")
    if isinstance(version, int | float) and version > VERSION:
        raise InputError(
            f"{location}: the store has format version {version}, newer than the "
            f"version {VERSION} that this release reads. Upgrade canonblup, or use a new store."
        )
    if version != VERSION or content.get("checksum") != digest(content.get("entries")):
        return None
    return {
        kind: {
            key: Entry([File(**file) for file in entry["files"]], entry["facts"])
            for key, entry in entries.items()
        }
        for kind, entries in content["entries"].items()
    }


def encode_manifest(entries: Entries) -> bytes:
    plain = {
        kind: {key: {"files": list(map(vars, e.files)), "facts": e.facts} for key, e in of.items()}
        for kind, of in entries.items()
        if of
    }
    content = {"format": FORMAT, "version": VERSION, "checksum": digest(plain), "entries": plain}
    return json.dumps(content).encode()
