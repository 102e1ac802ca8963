"""Doubts about records that are used as they are."""

from functools import partial

import numpy as np

from canonblup.io.model.file import Effect
from canonblup.io.store.store import Store
from canonblup.io.tables.faults import Fault
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Flags, Ints
from canonblup.stages.findings.duplicates import duplicate_records, refuse_copied_files
from canonblup.stages.findings.heterogeneity import warn_of_classes
from canonblup.stages.findings.outliers import outliers
from canonblup.stages.findings.places import Columns, Places
from canonblup.stages.findings.split_rows import warn_of_split_rows
from canonblup.stages.findings.values import warn_of_values
from canonblup.stages.ingest.codebook import Codebooks
from canonblup.stages.ingest.inspection import Inspection
from canonblup.stages.ingest.parts import Part
from canonblup.stages.ingest.records import RecordCleaner
from canonblup.stages.prepare.census import Census
from canonblup.stages.prepare.contemporaries import nested


def warn_of_records(
    job: Job, books: Codebooks, records: RecordCleaner, parts: list[Part], census: Census
) -> None:
    """Of all that can spoil a result. An inspection adds what is odd but usual in sound data."""
    places, model, doubts = Places(job, books, parts), job.model, list[Fault]()
    thorough = isinstance(job, Inspection)
    warn_of_values(job, books, records, parts, census)
    warn_of_classes(job, records, census)
    if census.counts["animal"].max() > 1:
        refuse_copied_files(job, places, records, parts)
        doubts += duplicate_records(job, places, records, parts, thorough)
        if model.genetic and not model.spec.genetic.sire_model:
            effects = (*model.random, *model.fixed)
            on_animal = [
                e for e in effects if _is_the_animal(job.store, parts, census, records.column(e))
            ]
            bare = sorted({*range(len(model.traits))}.difference(*(e.traits for e in on_animal)))
            doubts += _repeated(job, places, parts, census, bare)
            warn_of_split_rows(job, parts, census)
    doubts += outliers(job, places, records, parts, census, thorough)
    for effect in model.fixed if thorough else ():
        if (stored := records.column(effect)) and effect.is_class:
            doubts += _alone(job.store, books, places, records, parts, effect, stored)
    job.warn(*map(str, doubts))


def _is_the_animal(store: Store, parts: list[Part], census: Census, column: str | None) -> bool:
    """Whether a stored column tells the animals apart and nothing else, under whatever name."""
    if column in (None, "animal"):
        return bool(column)
    assert column
    levels, animals = (int(np.count_nonzero(census.counts[name])) for name in (column, "animal"))
    pairs = (column, "animal"), ("animal", column)
    return abs(levels - animals) <= animals / 10 and all(
        nested(store, parts, census, *p) for p in pairs
    )


def _observed(store: Store, parts: list[Part], column: str, codes: int, mask: int) -> np.ndarray:
    """By code: the records that have one of the traits in `mask`."""
    counts = np.zeros(codes, np.int32)
    for part in parts:
        columns = store.arrays(part.file, [column, "pattern"])
        np.add.at(counts, columns[column][columns["pattern"] & mask != 0], np.int32(1))
    return counts


def _repeated(
    job: Job, places: Places, parts: list[Part], census: Census, traits: list[int]
) -> list[Fault]:
    """Of traits without a permanent effect. An animal may have each on a row of its own."""
    seen, found = census.seen["animal"], []
    for j in traits:
        if census.moments[f"y{j}"].count == np.count_nonzero(seen & (1 << j)):
            continue
        counts, trait = (
            _observed(job.store, parts, "animal", len(seen), 1 << j),
            job.model.traits[j],
        )
        found += places.where(
            ["pattern"],
            partial(_is_repeated, counts, j),
            partial(_records_of, counts, trait),
            f"repeated records of {trait!r}, which has no permanent effect",
            "Remove duplicates, or add [random.permanent] with the animal as its column; without "
            "it, breeding values take up what only lasts for the animal's life.",
        )
    return found


def _is_repeated(counts: Ints, j: int, columns: Columns) -> Flags:
    return np.asarray((counts[columns["animal"]] > 1) & (columns["pattern"] >> j & 1 == 1))


def _records_of(counts: Ints, trait: str, columns: Columns, k: int) -> str:
    return f"has {counts[columns['animal'][k]]} records of {trait!r}"


def _alone(
    store: Store,
    books: Codebooks,
    places: Places,
    records: RecordCleaner,
    parts: list[Part],
    effect: Effect,
    column: str,
) -> list[Fault]:
    book = books[records.book_of[column]]
    single = np.append(_observed(store, parts, column, len(book), effect.mask) == 1, False)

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
