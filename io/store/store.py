"""The store remembers pieces of work by a digest of their inputs.

Files are written once, under a new name, and count only when the manifest lists them. So nothing
is renamed, and a crash leaves at worst some files that the next run removes.
"""

import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from canonblup.io.errors import InputError
from canonblup.io.location import Location
from canonblup.io.store import manifest
from canonblup.io.store.lock import locked
from canonblup.io.store.manifest import DATA, DATA_FILE, Entries, Entry, File

LOCK = "canonblup.lock"


class Files:
    """A store's data files. Tasks read and write them, and only the driver keeps the manifest."""

    def __init__(self, root: Location) -> None:
        self.root, self._data = root, root / DATA

    def locate(self, file: File) -> Location:
        return self._data / file.name

    def write(self, role: str, tables: Iterable[Any]) -> File:
        """Writes Arrow tables, or mappings of arrays, as one file. Threads may share this."""
        from canonblup.io.store.parquet import write_checked

        location = self._data / f"canonblup-{role}-{uuid.uuid4().hex}.parquet"
        try:
            rows, checksum = write_checked(location, tables)
            tag = location.checksum() if location.is_s3 else ""
            return File(location.name, role, rows, checksum, tag)
        except BaseException as error:
            if isinstance(error, OSError) and error.errno and not error.filename:
                error.filename = str(self.root)
            if location.is_local:  # elsewhere the failure may be the connection's
                location.remove()
            raise

    def arrays(self, file: File, columns: Sequence[str] | None = None) -> dict[str, Any]:
        from canonblup.io.store.parquet import read_arrays

        return read_arrays(self.locate(file), columns)

    def table(self, file: File, columns: Sequence[str] | None = None) -> Any:
        from canonblup.io.store.parquet import read_table

        return read_table(self.locate(file), columns)


class Store(Files):
    def __init__(self, root: Location, workers: int, confirm_lock: Callable[[], None]) -> None:
        super().__init__(root)
        self.files, self._confirm_lock = Files(root), confirm_lock
        entries = manifest.read_manifest(root)
        self.damaged = [] if entries is not None else [manifest.NAME]
        self._entries = entries or {}
        self._committed = manifest.encode_manifest(entries) if entries else None
        self._data.make_folder()
        self._listed = _names(self._entries)
        self._remove_all_but(self._listed)  # first, since they may be what fills the disk
        self._drop_damaged(workers)
        self.commit()

    def _drop_damaged(self, workers: int) -> None:
        tags = self._data.checksums()

        def intact(file: File) -> bool:
            try:
                tagged = file.tag == tags.get(file.name)
                return tagged or self.locate(file).content_checksum() == file.checksum
            except FileNotFoundError:
                return False

        files = {f for of in self._entries.values() for e in of.values() for f in e.files}
        with ThreadPoolExecutor(workers) as pool:
            lost = {f for f, ok in zip(files, pool.map(intact, files), strict=True) if not ok}
        self.damaged += sorted(file.name for file in lost)
        for kind, entries in self._entries.items():
            self.retain(kind, [key for key, e in entries.items() if lost.isdisjoint(e.files)])
            for entry in self.entries(kind).values() if tags else ():
                # A store that was copied here has new tags.
                entry.files[:] = [replace(f, tag=tags.get(f.name, "")) for f in entry.files]

    def entries(self, kind: str) -> dict[str, Entry]:
        return self._entries.get(kind, {})

    def get(self, kind: str, key: str) -> Entry | None:
        return self.entries(kind).get(key)

    def put(self, kind: str, key: str, entry: Entry) -> Entry:
        self._entries.setdefault(kind, {})[key] = entry
        return entry

    def retain(self, kind: str, keys: Collection[str]) -> None:
        """Forgets the other entries of a kind; their files go at the next commit."""
        kept = set(keys)
        self._entries[kind] = {k: entry for k, entry in self.entries(kind).items() if k in kept}

    def retain_kinds(self, kinds: Collection[str]) -> None:
        self._entries = {kind: of for kind, of in self._entries.items() if kind in kinds}

    def commit(self) -> None:
        """Writes the manifest, then removes the files that it no longer lists."""
        content, listed = manifest.encode_manifest(self._entries), _names(self._entries)
        if content == self._committed:
            return
        self._confirm_lock()
        (self.root / manifest.NAME).write_whole(content)
        for name in filter(DATA_FILE.fullmatch, self._listed - listed):
            (self._data / name).remove()
        self._committed, self._listed = content, listed

    def discard_uncommitted(self) -> None:
        # A commit may have been interrupted, so only the manifest itself knows what counts.
        if (entries := manifest.read_manifest(self.root)) is not None:
            self._remove_all_but(_names(entries))

    def _remove_all_but(self, listed: set[str]) -> None:
        if unlisted := set(filter(DATA_FILE.fullmatch, self._data.names())) - listed:
            self._confirm_lock()
        for name in unlisted:
            (self._data / name).remove()


def _names(entries: Entries) -> set[str]:
    return {file.name for of in entries.values() for entry in of.values() for file in entry.files}


@contextmanager
def open_store(root: Location, workers: int) -> Iterator[Store]:
    root.make_folder()
    in_use = InputError(
        f"{root}: the store is in use by another run. Wait for it, or give another --store."
    )
    with locked(root / LOCK, in_use) as confirm_lock:
        store = Store(root, workers, confirm_lock)
        try:
            yield store
        finally:
            with suppress(Exception):  # must not hide an error; the next run tidies up too
                store.discard_uncommitted()
