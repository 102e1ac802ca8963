"""Counts the rows of stored parts that meet a condition, and names the first few."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from canonblup.ingest.codebook import ANIMAL_BOOK, Codebooks
from canonblup.ingest.parts import Part
from canonblup.io.tables.faults import EXAMPLES, Fault
from canonblup.job import Job
from canonblup.solvers.compiled import Flags

Columns = dict[str, Any]


class Places:
    """Each search returns a list of one fault, or of none."""

    def __init__(self, job: Job, books: Codebooks, parts: list[Part]) -> None:
        self._store, self._animals = job.store, books[ANIMAL_BOOK]
        self._parts = [part for part in parts if part.file.rows]

    def _read(self, part: Part, names: list[str]) -> Columns:
        return self._store.arrays(part.file, list(dict.fromkeys(["row", "animal", *names])))

    def _describe(self, part: Part, columns: Columns, k: int, what: str) -> str:
        name = self._animals.shown(columns["animal"][k : k + 1])[0]
        return f"{part.source}, row {columns['row'][k]}: animal {name!r} {what}"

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

    def repeats(self, names: list[str], kind: str, remedy: str) -> list[Fault]:
        """Rows that equal an earlier one in these columns, judged by a 64-bit hash."""
        if not self._parts:
            return []
        frames = (pl.DataFrame(self._store.arrays(part.file, names)) for part in self._parts)
        hashes = pl.concat([frame.hash_rows() for frame in frames])
        repeated = (~hashes.is_first_distinct()).arg_true()
        starts = np.cumsum([0, *(part.file.rows for part in self._parts)])

        def locate(position: int) -> tuple[Part, Columns, int]:
            number = int(np.searchsorted(starts, position, "right")) - 1
            part = self._parts[number]
            return part, self._read(part, []), int(position - starts[number])

        examples = []
        for position in repeated.head(EXAMPLES):
            part, columns, k = locate((hashes == hashes[position]).arg_true()[0])
            what = f"has a duplicate of {part.source}, row {columns['row'][k]}"
            examples.append(self._describe(*locate(position), what))
        return [Fault(kind, len(repeated), examples, remedy)] if examples else []
