"""Counts what the record parts hold, level by level."""

from dataclasses import dataclass

import numpy as np

from canonblup.ingest.codebook import Codebooks
from canonblup.ingest.parts import Part
from canonblup.io.errors import InputError
from canonblup.io.model_file import Effect
from canonblup.job import Job
from canonblup.solvers.compiled import Flags, Ints, kernel


@dataclass(frozen=True)
class Moments:
    count: int
    mean: float
    deviation: float


@dataclass(frozen=True)
class Census:
    records: int
    empty: int  # records without any trait
    moments: dict[str, Moments]  # of the stored columns of traits and covariates
    counts: dict[str, Ints]  # by stored column and code: the number of records
    seen: dict[str, Ints]  # likewise: a bit for each trait that was observed

    def in_use(self, column: str | None, effect: Effect) -> Flags:
        """By code: whether the level has an observation of one of the effect's traits."""
        return self.seen[column] & effect.mask != 0 if column else np.ones(1, np.bool_)


def take_census(job: Job, books: Codebooks, parts: list[Part], book_of: dict[str, str]) -> Census:
    records, empty = sum(p.file.rows for p in parts), sum(p.facts["empty"] for p in parts)
    if not records:
        aside = sum(file.rows for file in job.problems)
        if not (empty or aside):
            raise InputError(
                f"{job.partitions['records'][0].name}: there is no usable record, since the table "
                "is empty. Check the path and the export."
            )
        example = f" ({job.store.table(job.problems[-1])['reason'][0]})" if aside else ""
        raise InputError(
            f"{job.partitions['records'][0].name}: there is no usable record; {empty:,} row(s) "
            f"have no value for any trait and {aside:,} were set aside{example}. "
            "Check 'traits', 'missing' and the fixed effects' columns."
        )
    bits = np.min_scalar_type(-(1 << len(job.model.traits)))
    counts = {column: np.zeros(len(books[book]), np.int32) for column, book in book_of.items()}
    seen = {column: np.zeros(len(count), bits) for column, count in counts.items()}
    for part in parts:
        columns = job.store.arrays(part.file, ["pattern", *book_of])
        pattern = np.array(columns["pattern"])
        for column in book_of:
            _tally(np.array(columns[column]), pattern, counts[column], seen[column])
    moments = {
        name: _pooled([part.facts["moments"][name] for part in parts])
        for name in parts[0].facts["moments"]
    }
    return Census(records, empty, moments, counts, seen)


def _pooled(pieces: list[tuple[int, float, float]]) -> Moments:
    counts, means, squares = np.array(pieces).T
    total = max(counts.sum(), 1)
    mean = counts @ means / total
    variance = (squares.sum() + counts @ (means - mean) ** 2) / total
    return Moments(int(counts.sum()), float(mean), float(np.sqrt(variance)))


@kernel
def _tally(codes: Ints, pattern: Ints, counts: Ints, seen: Ints) -> None:
    for i in range(len(codes)):
        if codes[i] >= 0:
            counts[codes[i]] += 1
            seen[codes[i]] |= pattern[i]
