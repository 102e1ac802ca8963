"""Counts what the record parts hold, level by level."""

from dataclasses import dataclass

import numpy as np

from canonblup.engine.large_arrays import hold
from canonblup.io.errors import InputError
from canonblup.io.model.file import Effect
from canonblup.job.job import Job, log
from canonblup.solvers.kernels.compiled import Flags, Ints, kernel
from canonblup.solvers.kernels.numbering import number
from canonblup.solvers.model.curves import Columns
from canonblup.stages.ingest.codebook import Codebooks
from canonblup.stages.ingest.parts import Part, scan


@dataclass(frozen=True)
class Moments:
    count: int
    mean: float
    deviation: float


@dataclass(frozen=True)
class Census:
    records: int
    empty: int  # records without any trait
    excluded: int  # by `where`
    moments: dict[str, Moments]  # of the stored columns of traits and covariates
    counts: dict[str, Ints]  # by stored column and code: the number of records
    seen: dict[str, Ints]  # likewise: a bit for each trait that was observed
    order: dict[str, Ints]  # the codes in use, as they first appear; codes depend on earlier runs

    @property
    def mean_weight(self) -> float:
        return self.moments["weight"].mean if "weight" in self.moments else 1.0

    def in_use(self, column: str | None, effect: Effect) -> Flags:
        """By code: whether the level has an observation of one of the effect's traits."""
        return self.seen[column] & effect.mask != 0 if column else np.ones(1, np.bool_)

    def levels(self, column: str | None, effect: Effect) -> Ints:
        """The codes that are `in_use`, in the order of the records."""
        codes = self.order[column] if column else np.zeros(1, np.int32)
        return codes[self.in_use(column, effect)[codes]]


def take_census(job: Job, books: Codebooks, parts: list[Part], book_of: dict[str, str]) -> Census:
    records, empty = sum(p.file.rows for p in parts), sum(p.facts["empty"] for p in parts)
    if excluded := sum(part.facts["excluded"] for part in parts):
        log.info("records.where leaves out %s row(s)", f"{excluded:,}")
    if excluded and not records:
        raise InputError(
            f"{job.model.name}: records.where holds for none of the usable records, and leaves "
            f"out {excluded:,} row(s). Correct it; text is compared with its case."
        )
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
    order: dict[str, list[Ints]] = {column: [] for column in book_of}
    for of_part in scan(job, "census", parts, ["pattern", *book_of], _levels):
        for column, (codes, records_of, traits_of) in of_part.items():
            order[column].append(codes[counts[column][codes] == 0])
            _tally(codes, records_of, traits_of, counts[column], seen[column])
    moments = {
        name: _pooled([part.facts["moments"][name] for part in parts])
        for name in parts[0].facts["moments"]
    }
    first = {column: np.concatenate(pieces) for column, pieces in order.items()}
    for arrays in (counts, seen, first):
        arrays["animal"] = hold(job, arrays["animal"])
    return Census(records, empty, excluded, moments, counts, seen, first)


def _pooled(pieces: list[tuple[int, float, float]]) -> Moments:
    counts, means, squares = np.array(pieces).T
    total = max(counts.sum(), 1)
    mean = counts @ means / total
    variance = (squares.sum() + counts @ (means - mean) ** 2) / total
    return Moments(int(counts.sum()), float(mean), float(np.sqrt(variance)))


def _levels(columns: Columns) -> dict[str, tuple[Ints, Ints, Ints]]:
    """By column of one part: its codes as they appear, their records, and their traits as bits."""
    found, pattern = {}, np.array(columns["pattern"])
    for column in columns.keys() - {"pattern"}:
        codes, local = number(np.array(columns[column]), 1)
        counts, seen = np.zeros(len(codes) + 1, np.int32), np.zeros(len(codes) + 1, np.int64)
        _tally(local, np.ones(len(local), np.int32), pattern, counts, seen)
        found[column] = codes, counts[1:], seen[1:]
    return found


@kernel
def _tally(codes: Ints, records: Ints, traits: Ints, counts: Ints, seen: Ints) -> None:
    for i, code in enumerate(codes):
        counts[code] += records[i]
        seen[code] |= traits[i]
