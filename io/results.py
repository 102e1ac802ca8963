"""Publishes a folder of results so that no reader can take a part for the whole.

Every file is first staged beside its place. Only then is the old `summary.json` removed, the files
are moved in, and the new summary is written. A folder with a summary is therefore always complete.
"""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from canonblup.io.location import Location

SUMMARY = "summary.json"
_STAGED = ".canonblup-staged"


class Publication:
    def __init__(self, folder: Location) -> None:
        self.folder = folder
        self._names: list[str] = []

    def stage(self, name: str) -> Location:
        """Where to write the file that will be published as `name`."""
        self._names.append(name)
        return self._staged(name)

    def _staged(self, name: str) -> Location:
        return self.folder / f".{name}{_STAGED}"

    def copy(self, name: str, source: Location) -> None:
        target = self.stage(name)
        if source.is_local and target.is_local:
            shutil.copyfile(source.url, target.url)
            return
        with source.open() as reader, target.open("wb") as writer:
            shutil.copyfileobj(reader, writer, 1 << 23)

    def finish(self, summary: dict[str, Any]) -> dict[str, Any]:
        summary = summary | {"files": self._names}
        with self._staged(SUMMARY).open("wb") as file:
            file.write(json.dumps(summary, indent=2, allow_nan=False).encode() + b"\n")
        outdated = set(self._earlier_files()) - set(self._names)
        (self.folder / SUMMARY).remove()
        for name in outdated & set(self.folder.names()):
            (self.folder / name).remove()
        for name in (*self._names, SUMMARY):
            self._staged(name).move(self.folder / name)
        return summary

    def _earlier_files(self) -> list[str]:
        try:
            earlier = json.loads((self.folder / SUMMARY).read_bytes())
            return list(earlier["files"]) if "canonblup" in earlier["versions"] else []
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return []

    def clear_staged(self) -> None:
        for name in self.folder.names():
            if name.startswith(".") and name.endswith(_STAGED):
                (self.folder / name).remove()


@contextmanager
def publishing(folder: Location) -> Iterator[Publication]:
    folder.make_folder()
    publication = Publication(folder)
    try:
        yield publication
    finally:
        publication.clear_staged()
