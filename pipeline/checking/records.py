"""Doubts about records that `run` would use as they are."""

import numpy as np

from canonblup.checking.places import Columns, Places
from canonblup.ingest.codebook import Codebooks
from canonblup.ingest.parts import Part
from canonblup.ingest.records import RecordCleaner
from canonblup.io.model_file import Effect
from canonblup.io.tables.faults import Fault
from canonblup.job import Job
from canonblup.prepare.census import Census
from canonblup.solvers.compiled import Flags

OUTLYING = 5.0  # robust standard deviations
_SAMPLE = 1_000_000


def record_doubts(
    job: Job, books: Codebooks, records: RecordCleaner, parts: list[Part], census: Census
) -> list[Fault]:
    places, model = Places(job, books, parts), job.model
    doubts = places.repeats(
        [*records.book_of, *records.numeric.values()],
        "duplicate record(s), equal in every column of the model",
        "Each is used: remove those that were entered twice.",
    )
    if not any(records.column(effect) == "animal" for effect in (*model.random, *model.fixed)):
        for j, trait in enumerate(model.traits):
            doubts += _repeated(job, places, parts, census, j, trait)
    for name, column in records.numeric.items():
        doubts += _outliers(job, places, parts, census, name, column)
    for effect in model.fixed:
        if (stored := records.column(effect)) and not effect.covariate:
            doubts += _alone(job, books, places, records, parts, effect, stored)
    return doubts


def _observed(job: Job, parts: list[Part], column: str, codes: int, mask: int) -> np.ndarray:
    """By code: the records that have one of the traits in `mask`."""
    counts = np.zeros(codes, np.int32)
    for part in parts:
        columns = job.store.arrays(part.file, [column, "pattern"])
        np.add.at(counts, columns[column][columns["pattern"] & mask != 0], np.int32(1))
    return counts


def _repeated(
    job: Job, places: Places, parts: list[Part], census: Census, j: int, trait: str
) -> list[Fault]:
    if census.counts["animal"].max() < 2:
        return []
    counts = _observed(job, parts, "animal", len(census.counts["animal"]), 1 << j)
    return places.where(
        ["pattern"],
        lambda columns: (counts[columns["animal"]] > 1) & (columns["pattern"] >> j & 1 == 1),
        lambda columns, k: f"has {counts[columns['animal'][k]]} records of {trait!r}",
        f"records of animals that have more than one of {trait!r}",
        "Remove duplicates, or add a permanent effect for repeated records.",
    )


def _outliers(
    job: Job, places: Places, parts: list[Part], census: Census, name: str, column: str
) -> list[Fault]:
    if census.moments[column].count < 5:
        return []
    step = census.moments[column].count // _SAMPLE + 1
    pieces = (job.store.arrays(part.file, [column])[column] for part in parts)
    sample = np.concatenate([piece[~np.isnan(piece)][::step].copy() for piece in pieces])
    # Quantiles, since a gross error inflates the ordinary SD and so hides itself.
    low, median, high = np.quantile(sample, [0.1, 0.5, 0.9], method="nearest")
    spread = (high - low) / 2.563
    if not spread:  # nearly all alike, as in a rare disease: only a third value can be odd
        others = sample[sample != median]
        spread = float(np.median(np.abs(others - median))) if len(others) else np.inf

    def deviation(columns: Columns) -> np.ndarray:
        return np.asarray(np.abs(columns[column] - median) / spread)

    return places.where(
        [column],
        lambda columns: deviation(columns) > OUTLYING,
        lambda columns, k: (
            f"has the outlier {columns[column][k]:.10g} for {name!r}, "
            f"{deviation(columns)[k]:,.1f} SD from the median {median:g}"
        ),
        f"outlier(s) of {name!r}",
        "Outliers are used as they are: correct those that are errors.",
    )


def _alone(
    job: Job,
    books: Codebooks,
    places: Places,
    records: RecordCleaner,
    parts: list[Part],
    effect: Effect,
    column: str,
) -> list[Fault]:
    book = books[records.book_of[column]]
    single = np.append(_observed(job, parts, column, len(book), effect.mask) == 1, False)

    def alone(columns: Columns) -> Flags:
        return np.asarray(single[columns[column]] & (columns["pattern"] & effect.mask != 0))

    return places.where(
        [column, "pattern"],
        alone,
        lambda columns, k: (
            f"has the only record in the level {book.shown(columns[column][k : k + 1])[0]!r} "
            f"of {effect.name!r}"
        ),
        f"contemporary groups of one in {effect.name!r}",
        "A contemporary group of one says nothing about its animal: merge it with another.",
    )
