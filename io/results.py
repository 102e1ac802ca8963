"""Publishes a folder of results so that no reader can take a part for the whole.

Every file is first staged beside its place. Only then is the old `summary.json` removed, the files
are moved in, and the new summary is written. A folder with a summary is therefore always complete.
A ledger says which files are ours, even when a crash has left no summary. Others are never touched.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from canonblup.io.errors import InputError, listed
from canonblup.io.location import DRAFT, Location
from canonblup.io.store.lock import locked
from canonblup.io.sudden_end import unbroken

SUMMARY = "summary.json"
PREVIOUS = "previous_"  # begins the name of a table of the run before
_LEDGER, _LOCK, _STAGED = ".canonblup-files", ".canonblup-lock", ".canonblup-staged"
_PATIENCE_SECONDS = 600.0
_MULTIPART = 5 << 20  # bytes from which an object may be uploaded in parts

# For each kind of result, named after its first file: the checksums that its files may have.
# A result supersedes only its own kind, so `run` leaves the model that `reml` wrote there.
Ledger = dict[str, dict[str, list[str]]]


class Publication:
    def __init__(self, folder: Location, confirm_lock: Callable[[], None]) -> None:
        self.folder, self._confirm_lock = folder, confirm_lock
        self._names: list[str] = []
        self._known: dict[str, str] = {}  # checksums that need not be computed
        self._standing: set[str] = set()

    def stage(self, name: str) -> Location:
        """Where to write the file that will be published as `name`."""
        self._names.append(name)
        return self._staged(name)

    def _staged(self, name: str) -> Location:
        return self.folder / f".{name}{_STAGED}"

    def copy(self, name: str, source: Location, checksum: str | None = None) -> None:
        """Given the `checksum` of the content, a file that is already in place is left there."""
        target, staged = self.folder / name, self.stage(name)
        if checksum and target.is_local:
            self._known[name] = checksum
            if target.exists() and target.checksum() == checksum:
                self._standing.add(name)
                return
        source.copy(staged)

    def finish(self, summary: dict[str, Any]) -> dict[str, Any]:
        summary = summary | {"files": self._names}
        with self._staged(SUMMARY).open("wb") as file:
            file.write(json.dumps(summary, indent=2, allow_nan=False).encode() + b"\n")
        names = [*self._names, SUMMARY]
        waiting = [name for name in names if name not in self._standing]
        refuse_foreign(self.folder, waiting)
        for name in waiting:
            self._staged(name).flush()
        ledger, kind, present = _read_ledger(self.folder), names[0], set(self.folder.names())
        old = {name: sums for name, sums in ledger.get(kind, {}).items() if name in present}
        new = {name: [self._checksum(name)] for name in names}
        outdated = [name for name in old if name not in new and self._is_unaltered(name, old[name])]
        self._confirm_lock()
        either = old | {name: old.get(name, []) + sums for name, sums in new.items()}
        self._write_ledger(ledger | {kind: either})
        with unbroken:
            try:
                self._swap(outdated, waiting)
            except KeyboardInterrupt:
                # The earlier result is gone by now, so the new one must be completed.
                self._swap(outdated, [name for name in waiting if self._staged(name).exists()])
                raise
        with suppress(OSError):  # the result is out, and the fuller ledger does no harm
            # On S3 a large object gets another tag when it is copied into place.
            now = self.folder.checksums()
            self._write_ledger(ledger | {kind: {n: [now.get(n, new[n][0])] for n in new}})
        return summary

    def is_edited(self, name: str) -> bool:
        """Whether a file that we published has been changed since."""
        ours = [of[name] for of in _read_ledger(self.folder).values() if name in of]
        return (self.folder / name).exists() and not any(self._is_unaltered(name, s) for s in ours)

    def _is_unaltered(self, name: str, checksums: list[str]) -> bool:
        file = self.folder / name
        if file.checksum() in checksums:
            return True
        if not (file.is_s3 and (self.folder / SUMMARY).exists()):
            return False
        # The ledger may still have the tag from before that copy; the summary came after it.
        own, summary = file.fs.info(file.url), file.fs.info((self.folder / SUMMARY).url)
        return bool(own["size"] >= _MULTIPART and own["LastModified"] <= summary["LastModified"])

    def _checksum(self, name: str) -> str:
        return self._known.get(name) or self._staged(name).checksum()

    def _swap(self, outdated: list[str], waiting: list[str]) -> None:
        for name in (SUMMARY, *outdated) if waiting else ():
            (self.folder / name).remove()
        for name in waiting:
            self._staged(name).move(self.folder / name)

    def _write_ledger(self, ledger: Ledger) -> None:
        (self.folder / _LEDGER).write_whole(json.dumps(ledger).encode())

    def clear_staged(self) -> None:
        left = [n for n in self.folder.names() if n[:1] == "." and n.endswith((_STAGED, DRAFT))]
        # A draft of the manifest belongs to a store that shares this folder.
        if left := [name for name in left if _STAGED in name or _LEDGER in name]:
            self._confirm_lock()
        for name in left:
            (self.folder / name).remove()


def _read_ledger(folder: Location) -> Ledger:
    unreadable = OSError, ValueError, KeyError, TypeError, AttributeError
    with suppress(*unreadable):
        kinds = json.loads((folder / _LEDGER).read_bytes()).items()
        return {kind: {name: list(sums) for name, sums in of.items()} for kind, of in kinds}
    with suppress(*unreadable):  # a copy of the folder may lack its hidden files
        summary = json.loads((folder / SUMMARY).read_bytes())
        if "canonblup" in summary["versions"]:
            names = [*summary["files"], SUMMARY]
            there = set(names) & set(folder.names())
            return {names[0]: {name: [(folder / name).checksum()] for name in there}}
    return {}


def result_names(folder: Location) -> set[str]:
    """The files that we published in a folder."""
    return {name for files in _read_ledger(folder).values() for name in files}


def refuse_foreign(folder: Location, names: Iterable[str]) -> None:
    """Raises if publishing these names, and a summary, would replace a file that is not ours."""
    present = {*names, SUMMARY} & set(folder.names())
    if present and (foreign := sorted(present - result_names(folder))):
        raise InputError(
            f"{folder} holds {listed(foreign)}, which canonblup did not write and will not "
            "replace. Move it away, or give another --out."
        )


@contextmanager
def publishing(folder: Location) -> Iterator[Publication]:
    """Runs that publish into one folder take turns."""
    folder.make_folder()
    busy = InputError(f"{folder}: another run is publishing here. Wait, or give another --out.")
    with locked(folder / _LOCK, busy, _PATIENCE_SECONDS) as confirm_lock:
        publication = Publication(folder, confirm_lock)
        publication.clear_staged()  # a killed run's, which may be what fills the disk
        try:
            yield publication
        finally:
            with suppress(Exception):  # must not hide an error; the next run tidies up too
                publication.clear_staged()
