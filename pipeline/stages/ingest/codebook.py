"""Codes for IDs and levels. A label keeps its code for the life of the store, which is what lets
a rerun keep the parts that it wrote before."""

import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from canonblup.io.store.manifest import Entry, File
from canonblup.io.store.store import Files
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Flags, Ints
from canonblup.stages.ingest.coding import Listed, NewCodes, Numbered, list_labels, number_labels

KIND = "codes"
ANIMAL_BOOK = "animal"
JOINT = "\x1f"  # between the columns of a combined level; shown as ":"
HIDDEN = "\x1e"  # begins the label of an animal that stands in for one without a name


class Codebook:
    def __init__(self, job: Job, name: str) -> None:
        self._job, self._store, self.name = job, job.store, name
        new = Entry(facts={"lineage": uuid.uuid4().hex})
        self._entry = self._store.get(KIND, name) or self._store.put(KIND, name, new)

    @property
    def lineage(self) -> str:
        """Changes if the book is ever started anew, which voids all that was coded by it."""
        return str(self._entry.facts["lineage"])

    @property
    def files(self) -> list[File]:
        """The labels, in the order of their codes. Further files count from the next commit."""
        return self._entry.files

    def __len__(self) -> int:
        return sum(file.rows for file in self.files)

    def number(self, batches: list[Listed]) -> tuple[list[Numbered], NewCodes]:
        """The new labels must be added to the `files` before the book is used again."""
        job = self._job
        return number_labels(job.tasks, job.store.files, job.scratch, self.files, batches)

    def encode(self, labels: pl.Series) -> Ints:
        """-1 for a null. It goes through the whole book, so it is best given all labels at once."""
        listed, (places,) = list_labels([labels], self.name == ANIMAL_BOOK, self._job.scratch)
        (numbered,), new_codes = self.number([listed])
        codes, new = new_codes.of(numbered)
        self.files.extend(write_labels(self._store, [new]))
        self._job.scratch.clear()
        return codes[places]

    def labels(self) -> Any:
        """An Arrow array, indexed by code."""
        flat = [piece for file in self.files for piece in self._store.table(file)["label"].chunks]
        return pa.chunked_array(flat, pa.large_string()).combine_chunks()

    def segments(self) -> Iterator[tuple[int, pl.Series]]:
        """All labels, file by file, each piece with its first code."""
        first = 0
        for file in self.files:
            yield first, pl.Series(self._store.table(file)["label"])
            first += file.rows

    def among(self, chosen: Flags) -> Iterator[pl.Series]:
        """The labels of the codes that are flagged, piece by piece."""
        for first, labels in self.segments():
            flags = chosen[first : first + len(labels)]
            yield labels.head(len(flags)).filter(flags)

    def take(self, codes: Ints) -> pl.Series:
        return pl.Series(self._take(codes))

    def _take(self, codes: Ints) -> Any:
        """Reads only the segments that hold these codes."""
        if len(self.files) < 2:
            return self.labels().take(codes)
        starts = np.cumsum([0, *(file.rows for file in self.files)])
        segment, place = np.searchsorted(starts, codes, "right") - 1, np.empty(len(codes), np.int32)
        pieces, done = [pa.array([], pa.large_string())], 0
        for k in np.flatnonzero(np.bincount(segment)):
            at, labels = np.flatnonzero(segment == k), self._store.table(self.files[k])
            pieces += labels["label"].take(codes[at] - starts[k]).chunks
            place[at], done = np.arange(done, done + len(at)), done + len(at)
        return pa.concat_arrays(pieces).take(place)

    def shown(self, codes: Ints | None = None) -> pl.Series:
        """The labels of some codes, or of all, as users see them."""
        return as_shown(pl.Series(self.labels()) if codes is None else self.take(codes))


class Codebooks:
    """The books of one job, by name."""

    def __init__(self, job: Job) -> None:
        self._job, self._books = job, dict[str, Codebook]()

    def __getitem__(self, name: str) -> Codebook:
        if name not in self._books:
            self._books[name] = Codebook(self._job, name)
        return self._books[name]

    def commit(self) -> None:
        """Commits the store, without the books that this job did not use."""
        self._job.store.retain(KIND, self._books)
        self._job.store.commit()


def write_labels(files: Files, pieces: list[Any]) -> list[File]:
    """A file for a book, unless all the pieces are empty."""
    labels = pa.chunked_array(pieces, pa.large_string())
    return [files.write(KIND, [pa.table({"label": labels})])] if len(labels) else []


def as_shown(labels: pl.Series) -> pl.Series:
    return labels.str.replace_all(JOINT, ":", literal=True).str.strip_prefix(HIDDEN)


def book_name(table: str, columns: Sequence[str]) -> str:
    return JOINT.join([table, *columns])


def combined(columns: Sequence[pl.Series]) -> pl.Series:
    """One label for each combination; null if any column is."""
    if len(columns) == 1:
        return columns[0]
    frame = pl.DataFrame({str(k): column for k, column in enumerate(columns)})
    return frame.select(pl.concat_str(pl.all(), separator=JOINT)).to_series()
