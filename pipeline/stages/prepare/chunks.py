"""Cuts the records into the chunks that passes read.

A chunk holds whole levels of the absorbed effect, sorted. The cuts halve the range of the levels'
keys until each piece is small enough; since keys last, an update moves few cuts, and only chunks
with changed records are written again. Records of larger levels, or of none, go into plain chunks.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from canonblup.engine.reading import ChunkFile
from canonblup.io.location import digest
from canonblup.io.store.manifest import Entry, File
from canonblup.io.store.scratch import Kept, Scratch, load
from canonblup.io.store.store import Files, Store
from canonblup.job.job import Job
from canonblup.job.memory import animal_span, has_own_precisions, record_bytes
from canonblup.job.tasks import Tasks
from canonblup.solvers.kernels.compiled import Flags, Ints
from canonblup.solvers.passes.chunk import Extent
from canonblup.stages.ingest.parts import Part
from canonblup.stages.prepare.contemporaries import Keys

KIND, ROLE = "chunks", "chunk"
_PLAIN = -1

Columns = dict[str, NDArray[Any]]


class Levels(NamedTuple):
    """Of the absorbed effect. The arrays are by code."""

    column: str | None
    counts: Ints  # of records
    keys: Keys | None  # below 2 ** 63; None if the codes serve as keys


def default_chunk_rows(job: Job, records: int) -> int:
    """Enough chunks to share out, but few enough for a dam line to stay within one, and a first
    pass within the budget. Neither threads nor workers play a part, so they change no result."""
    model, fitting = job.model, (1 << 23) // len(job.model.traits) ** 2
    if not has_own_precisions(model, job.options):  # each partition has copies of most sires
        fitting = max(fitting, min(records // (12 * animal_span(model)), 8 * fitting))
    wanted = min(max(records // 4, 1 << 15), 1 << 18, fitting)
    room = job.budget.usable // (24 * record_bytes(model, job.options))
    return 1 << (min(max(room, 1024), wanted).bit_length() - 1)


def cut_chunks(job: Job, parts: list[Part], levels: Levels, chunk_rows: int) -> list[ChunkFile]:
    cutter = _Cutter(job.store, job.tasks, [part.file for part in parts], levels, chunk_rows)
    keys = cutter.whole_keys | cutter.plain_keys
    job.store.retain(KIND, keys.values())
    stored = set(job.store.entries(KIND))
    cutter.write_whole([k for k, key in cutter.whole_keys.items() if key not in stored])
    cutter.write_plain([part for part, key in cutter.plain_keys.items() if key not in stored])
    job.scratch.clear()

    chunks, first = [], 0
    for which, key in keys.items():
        for file in job.store.entries(KIND)[key].files:
            job.chunks["reused" if key in stored else "written"] += 1
            chunks.append(
                ChunkFile(job.store.locate(file), Extent(file.rows, isinstance(which, int), first))
            )
            first += file.rows
    return chunks


def _ranges(keys: Keys, before: Ints, start: int, stop: int, most: int) -> Iterator[slice]:
    """Of the sorted `keys`; `before` counts the records before each. A cut falls where the highest
    bit changes, and between equal keys in the middle."""
    if before[stop] - before[start] <= most:
        yield from [slice(start, stop)] * (stop > start)
        return
    last = int(keys[stop - 1])
    low_bits = (int(keys[start]) ^ last).bit_length() - 1
    middle = (start + stop) // 2
    if low_bits >= 0:
        middle = int(np.searchsorted(keys, np.uint64(last >> low_bits << low_bits)))
    yield from _ranges(keys, before, start, middle, most)
    yield from _ranges(keys, before, middle, stop, most)


class _Cutter:
    def __init__(
        self, store: Store, tasks: Tasks, parts: list[File], levels: Levels, chunk_rows: int
    ) -> None:
        column, counts, keys = levels
        self._store, self._tasks, self._chunk_rows = store, tasks, chunk_rows
        fitting = np.flatnonzero((counts > 0) & (counts <= chunk_rows))
        if keys is not None:
            fitting = fitting[np.argsort(keys[fitting], kind="stable")]
        keys = fitting.astype(np.uint64) if keys is None else keys[fitting]
        before = np.concatenate([[0], np.cumsum(counts[fitting])])
        ranges = list(_ranges(keys, before, 0, len(keys), chunk_rows))
        chunk_of = np.full(len(counts) + 1, _PLAIN, np.int32)  # the last is for code -1
        for k, at in enumerate(ranges):
            chunk_of[fitting[at]] = k
        self._reader = _Reader(store.files, column, tasks.keep(chunk_of)[0])

        self._parts = [part for part in parts if part.rows]
        self._sources: list[list[File]] = [[] for _ in ranges]
        self.plain_keys: dict[int | File, str] = {}
        for part, (chunks, plain) in self._each("find-chunks", self._reader.targets, self._parts):
            for k in chunks:
                self._sources[k].append(part)
            if plain:
                self.plain_keys[part] = digest(part.name, column, plain, chunk_rows)
        self.whole_keys: dict[int | File, str] = {
            k: digest(
                [part.name for part in self._sources[k]],
                column,
                np.sort(fitting[at]).tolist(),
            )
            for k, at in enumerate(ranges)
        }

    def _each(self, name: str, task: Callable[[File], Any], parts: list[File]) -> Iterator[Any]:
        found = self._tasks.in_groups(name, task, parts, [part.rows for part in parts])
        return zip(parts, found, strict=True)

    def write_plain(self, parts: list[Any]) -> None:
        task = partial(self._reader.write_plain, self._chunk_rows)
        for part, files in self._each("write-chunks", task, parts):
            self._store.put(KIND, self.plain_keys[part], Entry(files))

    def write_whole(self, chunks: list[Any]) -> None:
        """Each part is sorted by chunk, and each chunk then takes its piece of every part."""
        needed = {part for k in chunks for part in self._sources[k]}
        wanted = np.zeros(len(self._sources) + 1, np.bool_)
        wanted[chunks] = True
        task = partial(self._reader.by_chunk, self._tasks.scratch, wanted)
        picked = dict(self._each("sort-records", task, [p for p in self._parts if p in needed]))
        pieces = (
            [rows[at[k] : at[k + 1]] for rows, at in map(picked.__getitem__, self._sources[k])]
            for k in chunks
        )
        written = self._tasks.map("write-chunks", self._reader.write_whole, pieces)
        for k, file in zip(chunks, written, strict=True):
            self._store.put(KIND, self.whole_keys[k], Entry([file]))


@dataclass(frozen=True)
class _Reader:
    """The tasks."""

    files: Files
    column: str | None  # of the absorbed effect
    chunk_of: Any  # by its code

    def _codes(self, columns: Columns, rows: int) -> tuple[Ints, Ints]:
        """Also returns the chunk of each row."""
        codes = columns[self.column] if self.column else np.full(rows, -1)
        return codes, np.asarray(self.chunk_of)[codes]

    def _read(self, part: File) -> tuple[Columns, Ints]:
        columns = self.files.arrays(part)
        del columns["row"]
        return columns, self._codes(columns, part.rows)[1]

    def targets(self, part: File) -> tuple[list[int], list[int]]:
        """The chunks that it has records of, and its levels that none can hold."""
        codes, target = self._codes(
            self.files.arrays(part, [self.column] if self.column else []), part.rows
        )
        chunks = np.flatnonzero(np.bincount(target + 1)[1:])
        return chunks.tolist(), np.unique(codes[target == _PLAIN]).tolist()

    def write_plain(self, chunk_rows: int, part: File) -> list[File]:
        columns, target = self._read(part)
        plain = np.flatnonzero(target == _PLAIN)
        return [
            self.files.write(ROLE, [{name: column[rows] for name, column in columns.items()}])
            for rows in np.array_split(plain, -(-len(plain) // chunk_rows))
        ]

    def by_chunk(self, scratch: Scratch, wanted: Flags, part: File) -> tuple[Kept, Ints]:
        """Its records of the `wanted` chunks, each in one piece of memory, and their bounds."""
        columns, target = self._read(part)
        rows = np.flatnonzero(wanted[target])
        rows = rows[_order(target[rows])]
        records = np.empty(len(rows), [(name, column.dtype) for name, column in columns.items()])
        for name, column in columns.items():
            records[name] = column.take(rows)
        return scratch.keep(records)[0], np.searchsorted(target[rows], np.arange(len(wanted)))

    def write_whole(self, pieces: list[Kept]) -> File:
        loaded = [load(piece) for piece in pieces]

        def joined(name: str) -> Any:
            return np.concatenate([records[name] for records in loaded])

        order = _order(joined(self.column or ""))
        return self.files.write(ROLE, [{n: joined(n).take(order) for n in loaded[0].dtype.names}])


def _order(codes: Ints) -> Ints:
    """A stable argsort, by way of NumPy's vectorised sort of plain integers."""
    return np.sort(codes.astype(np.int64) << 32 | np.arange(len(codes))) & 0xFFFFFFFF
