"""Counts the rows of stored parts that meet a condition, and names the first few."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.tables.faults import EXAMPLES, Fault
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Flags, Ints
from canonblup.stages.ingest.codebook import ANIMAL_BOOK, Codebooks
from canonblup.stages.ingest.parts import Part, scan

Columns = dict[str, Any]
Hashes = NDArray[np.uint64]


class Places:
    """Each search returns a list of one fault, or of none."""

    def __init__(self, job: Job, books: Codebooks, parts: list[Part]) -> None:
        self._job, self._store, self._animals = job, job.store, books[ANIMAL_BOOK]
        self._parts = [part for part in parts if part.file.rows]
        self._most = max(job.budget.usable // 64, 1 << 20)  # hashes in memory

    def _read(self, part: Part, names: list[str]) -> Columns:
        return self._store.arrays(part.file, list(dict.fromkeys(["row", "animal", *names])))

    def _describe(self, part: Part, columns: Columns, k: int, what: str) -> str:
        name = self._animals.shown(columns["animal"][k : k + 1])[0]
        return f"{part.source}, row {columns['row'][k]}: {_who(name)} {what}"

    def where(
        self,
        names: list[str],
        condition: Callable[[Columns], Flags],
        describe: Callable[[Columns, int], str],
        kind: str,
        remedy: str,
    ) -> list[Fault]:
        count = 0
        examples: list[str] = []
        for part in self._parts:
            columns = self._read(part, names)
            found = np.flatnonzero(condition(columns))
            count += len(found)
            for k in map(int, found[: EXAMPLES - len(examples)]):
                examples.append(self._describe(part, columns, k, describe(columns, k)))
        return [Fault(kind, count, examples, remedy)] if count else []

    def hashes(
        self, names: list[str], sources: set[str] | None = None
    ) -> Iterator[tuple[Part, Hashes]]:
        """For each row, or each of some files, a 64-bit hash of these columns."""
        parts = [part for part in self._parts if sources is None or part.source in sources]
        return zip(parts, scan(self._job, "hash-rows", parts, names, _hashes), strict=True)

    def tally(self, names: list[str]) -> tuple[Hashes, Ints]:
        """The hashes that several rows have, and how many. In rounds, to bound the memory."""
        rounds = sum(part.file.rows for part in self._parts) // self._most + 1
        extra = [np.empty(0, np.uint64)]
        for turn in range(rounds if self._parts else 0):
            pieces = [h[h % rounds == turn] if rounds > 1 else h for _, h in self.hashes(names)]
            ordered = np.concatenate(pieces)
            del pieces
            ordered.sort()
            extra.append(ordered[1:][ordered[1:] == ordered[:-1]])
        repeated, counts = np.unique_counts(np.concatenate(extra))
        return repeated, counts + 1

    def repeats(
        self, names: list[str], tally: tuple[Hashes, Ints], kind: str, remedy: str
    ) -> list[Fault]:
        """Rows that equal an earlier one in these columns."""
        repeated, counts = tally
        if not len(repeated):
            return []
        # Which rows are shown must not depend on the hashes, since those depend on the codes.
        frames, found = [], pl.DataFrame()
        for part, hashes in self.hashes(names):
            at = np.flatnonzero(pl.Series(hashes).is_in(pl.Series(repeated).implode()))
            rows = {name: column[at] for name, column in self._read(part, []).items()}
            frames.append(
                pl.DataFrame(rows | {"hash": hashes[at]}).with_columns(file=pl.lit(part.source))
            )
            first = pl.col("file", "row").first().over("hash").name.prefix("first_")
            found = (
                pl.concat(frames).with_columns(first).filter(~pl.col("hash").is_first_distinct())
            )
            if len(found) >= EXAMPLES:
                break
        found = found.head(EXAMPLES)
        examples = [
            f"{row['file']}, row {row['row']}: {_who(name)} has a duplicate of "
            f"{row['first_file']}, row {row['first_row']}"
            for row, name in zip(
                found.to_dicts(), self._animals.shown(found["animal"].to_numpy()), strict=True
            )
        ]
        return [Fault(kind, int((counts - 1).sum()), examples, remedy)]


def _hashes(columns: Mapping[str, Any]) -> Hashes:
    """Our own, since Polars' may differ between the workers' versions."""
    mixed = np.zeros(len(next(iter(columns.values()))), np.uint64)
    for column in columns.values():
        mixed ^= np.fmin(column + 0.0, np.inf).view(np.uint64)  # one 0, and no NaN
        for _ in range(2):
            mixed ^= mixed >> np.uint64(32)
            mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed += np.uint64(1)
    return mixed ^ mixed >> np.uint64(32)


def _who(animal: str) -> str:
    """A plain mixed model has no animals."""
    return f"animal {animal!r}" if animal else "the record"
