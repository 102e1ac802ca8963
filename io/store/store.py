"""The store remembers pieces of work by a digest of their inputs.

Files are written once, under a new name, and count only when the manifest lists them. So nothing
is renamed, and a crash leaves at worst some files that the next run removes.
"""

import re
import uuid
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from canonblup.io.location import Location
from canonblup.io.store.lock import locked
from canonblup.io.store.manifest import Entry, File, read_manifest, write_manifest

_OURS = re.compile(r"canonblup-[a-z_]+-[0-9a-f]{32}\.parquet")


class Store:
    def __init__(self, root: Location, workers: int) -> None:
        self.root, self._data = root, root / "data"
        entries = read_manifest(root)
        self.damaged = [] if entries is not None else ["manifest.json"]
        self._entries = entries or {}
        self._drop_damaged(workers)
        self._data.make_folder()
        self._listed = {name for name in self._data.names() if _OURS.fullmatch(name)}
        self.commit()

    def _drop_damaged(self, workers: int) -> None:
        def intact(file: File) -> bool:
            try:
                return self.locate(file).checksum() == file.checksum
            except FileNotFoundError:
                return False

        files = self._files()
        with ThreadPoolExecutor(workers) as pool:
            lost = {f.name for f, ok in zip(files, pool.map(intact, files), strict=True) if not ok}
        self.damaged += sorted(lost)
        for kind, entries in self._entries.items():
            self.retain(
                kind, [k for k, e in entries.items() if not lost & {f.name for f in e.files}]
            )

    def _files(self) -> list[File]:
        return [file for of in self._entries.values() for e in of.values() for file in e.files]

    def locate(self, file: File) -> Location:
        return self._data / file.name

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

    def write(self, role: str, tables: Iterable[Any]) -> File:
        """Writes Arrow tables, or mappings of arrays, as one file. Threads may share this."""
        from canonblup.io.store.parquet import write_tables

        location = self._data / f"canonblup-{role}-{uuid.uuid4().hex}.parquet"
        try:
            rows = write_tables(location, tables, compress=not location.is_local)
            return File(location.name, role, rows, location.checksum())
        except BaseException:
            location.remove()
            raise

    def arrays(self, file: File, columns: Sequence[str] | None = None) -> dict[str, Any]:
        from canonblup.io.store.parquet import read_arrays

        return read_arrays(self.locate(file), columns)

    def table(self, file: File, columns: Sequence[str] | None = None) -> Any:
        from canonblup.io.store.parquet import read_table

        return read_table(self.locate(file), columns)

    def commit(self) -> None:
        """Writes the manifest, then removes the files that it no longer lists."""
        write_manifest(self.root, self._entries)
        listed = {file.name for file in self._files()}
        for name in self._listed - listed:
            (self._data / name).remove()
        self._listed = listed

    def discard_uncommitted(self) -> None:
        for name in self._data.names():
            if _OURS.fullmatch(name) and name not in self._listed:
                (self._data / name).remove()


@contextmanager
def open_store(root: Location, workers: int) -> Iterator[Store]:
    root.make_folder()
    with locked(root):
        store = Store(root, workers)
        try:
            yield store
        finally:
            store.discard_uncommitted()
