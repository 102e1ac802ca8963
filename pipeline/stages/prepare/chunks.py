"""Cuts the records into the chunks that passes read.

A chunk holds whole levels of the absorbed effect, sorted. The cuts halve the range of the levels'
keys until each piece is small enough; since keys last, an update moves few cuts, and only chunks
with changed records are written again. Records of larger levels, or of none, go into plain chunks.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from canonblup.engine.reading import ChunkFile
from canonblup.io.location import digest
from canonblup.io.store.manifest import Entry, File
from canonblup.job.job import Job
from canonblup.job.memory import animal_span, working_bytes
from canonblup.solvers.kernels.compiled import Ints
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
    traits = len(job.model.traits)
    wanted = min(max(records // 4, 1 << 15), 1 << 18, (1 << 23) // traits**2)
    each = working_bytes(traits, animal_span(job.model), job.model.weights_differ)
    room = job.budget.usable // (24 * each)
    return 1 << (min(max(room, 1024), wanted).bit_length() - 1)


def cut_chunks(
    job: Job, parts: list[Part], levels: Levels, chunk_rows: int, room: int
) -> list[ChunkFile]:
    """`room` is the free memory."""
    cutter = _Cutter(job, [part.file for part in parts], levels, chunk_rows)
    keys = cutter.whole_keys | cutter.plain_keys
    job.store.retain(KIND, keys.values())
    stored = set(job.store.entries(KIND))
    cutter.write_whole([k for k, key in cutter.whole_keys.items() if key not in stored], room)
    cutter.write_plain([part for part, key in cutter.plain_keys.items() if key not in stored])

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
    def __init__(self, job: Job, parts: list[File], levels: Levels, chunk_rows: int) -> None:
        column, counts, keys = levels
        self._job, self._column, self._chunk_rows = job, column, chunk_rows
        fitting = np.flatnonzero((counts > 0) & (counts <= chunk_rows))
        if keys is not None:
            fitting = fitting[np.argsort(keys[fitting], kind="stable")]
        keys = fitting.astype(np.uint64) if keys is None else keys[fitting]
        before = np.concatenate([[0], np.cumsum(counts[fitting])])
        ranges = list(_ranges(keys, before, 0, len(keys), chunk_rows))
        self._sizes = [int(before[at.stop] - before[at.start]) for at in ranges]
        self._chunk_of = np.full(len(counts) + 1, _PLAIN, np.int32)  # the last is for code -1
        for k, at in enumerate(ranges):
            self._chunk_of[fitting[at]] = k

        self._sources: list[list[File]] = [[] for _ in ranges]
        self.plain_keys: dict[int | File, str] = {}
        for part in (part for part in parts if part.rows):
            codes = job.store.arrays(part, [column])[column] if column else np.array([-1])
            target = self._chunk_of[codes]
            for k in np.flatnonzero(np.bincount(target + 1)[1:]).tolist():
                self._sources[k].append(part)
            if plain := np.unique(codes[target == _PLAIN]).tolist():
                self.plain_keys[part] = digest(part.name, column, plain, chunk_rows)
        self.whole_keys: dict[int | File, str] = {
            k: digest(
                [part.name for part in self._sources[k]],
                column,
                np.sort(fitting[at]).tolist(),
            )
            for k, at in enumerate(ranges)
        }
        self._parts = parts

    def _read(self, part: File) -> tuple[Columns, Ints]:
        """A part's columns, and the chunk of each row."""
        columns = self._job.store.arrays(part)
        del columns["row"]
        codes = columns[self._column] if self._column else np.full(part.rows, -1)
        return columns, self._chunk_of[codes]

    def write_plain(self, parts: list[Any]) -> None:
        for part in parts:
            columns, target = self._read(part)
            plain = np.flatnonzero(target == _PLAIN)
            files = [
                self._job.store.write(ROLE, [{name: c[rows] for name, c in columns.items()}])
                for rows in np.array_split(plain, -(-len(plain) // self._chunk_rows))
            ]
            self._job.store.put(KIND, self.plain_keys[part], Entry(files))

    def write_whole(self, chunks: list[Any], room: int) -> None:
        """In rounds of as many chunks as fit in memory, each reading the parts that it needs."""
        if not chunks:
            return
        model = self._job.model
        covariates = sum(len(curve.read) for curve in model.spec.curve.values())
        row_bytes = 8 * (
            len(model.traits) * (1 + model.weights_differ) + 2 * len(model.fixed) + covariates + 4
        )
        round_rows = max(min(room // 2, 1 << 29) // row_bytes, self._chunk_rows)
        rounds = np.cumsum([self._sizes[k] for k in chunks]) // round_rows
        for group in np.split(np.array(chunks), np.flatnonzero(np.diff(rounds)) + 1):
            self._write_round(group.tolist())

    def _write_round(self, chunks: list[int]) -> None:
        pool, needed = self._job.threads.pool, {part for k in chunks for part in self._sources[k]}
        wanted = np.zeros(len(self._sizes) + 1, np.bool_)
        wanted[chunks] = True

        def pick(part: File) -> tuple[Columns, Ints]:
            columns, target = self._read(part)
            rows = np.flatnonzero(wanted[target])
            rows = rows[_order(target[rows])]
            bounds = np.searchsorted(target[rows], np.arange(len(self._sizes) + 1))
            return {name: column.take(rows) for name, column in columns.items()}, bounds

        sources = [part for part in self._parts if part in needed]
        picked = dict(zip(sources, pool.map(pick, sources), strict=True))

        def write(k: int) -> File:
            pieces = [picked[part] for part in self._sources[k]]
            columns = {
                name: np.concatenate([piece[name][at[k] : at[k + 1]] for piece, at in pieces])
                for name in pieces[0][0]
            }
            order = _order(columns[self._column or ""])
            return self._job.store.write(ROLE, [{n: c.take(order) for n, c in columns.items()}])

        for k, file in zip(chunks, pool.map(write, chunks), strict=True):
            self._job.store.put(KIND, self.whole_keys[k], Entry([file]))


def _order(codes: Ints) -> Ints:
    """A stable argsort, by way of NumPy's vectorised sort of plain integers."""
    return np.sort(codes.astype(np.int64) << 32 | np.arange(len(codes))) & 0xFFFFFFFF
