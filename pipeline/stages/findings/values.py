"""Warnings on data that can be used, but may not be what was meant."""

import polars as pl

from canonblup.io.errors import listed
from canonblup.job.job import Job
from canonblup.stages.ingest.codebook import JOINT, Codebooks
from canonblup.stages.ingest.lookalikes import doubts_about_levels
from canonblup.stages.ingest.parts import Part
from canonblup.stages.ingest.records import RecordCleaner
from canonblup.stages.prepare.census import Census


def warn_of_values(
    job: Job, books: Codebooks, records: RecordCleaner, parts: list[Part], census: Census
) -> None:
    """Traits without values, and values or levels that may not be what was meant."""
    for j, trait in enumerate(job.model.traits):
        if not (census.moments[f"y{j}"].count or job.model.spec.external):
            job.warn(f"{trait!r} has no observation; its values rest on the other traits alone.")
    codes: dict[tuple[str, float], tuple[int, str]] = {}
    for part in parts:
        for name, code, count, row in part.facts["codes"]:
            total, place = codes.get((name, code), (0, f"{part.source}, row {row}"))
            codes[name, code] = total + count, place
    for (name, code), (total, place) in codes.items():
        # The key `missing` holds for all columns, so it would take the others' values too.
        others = [n for n in _having(books, records, parts, code) if (n, code) not in codes]
        remedy = f'set missing = ["{code:g}"] in [records]'
        if others:
            remedy = f"leave those cells empty; 'missing' would also act on {listed(others, 3)}"
        job.warn(
            f"{name!r} is {'zero' if code == 0 else f'{code:g}'} in {total:,} record(s), first in "
            f"{place}. This is used as a value, but looks like a code for a missing one. If it is, "
            f"{remedy}."
        )
    effects = {records.column(e): e.name for e in (*job.model.random, *job.model.fixed)}
    for column, name in effects.items():
        if not column or column == "animal":
            continue
        counts = census.counts[column][census.order[column]]
        labels = books[records.book_of[column]].take(census.order[column])
        job.warn(*doubts_about_levels(name, labels))
        if len(labels) and labels[int(counts.argmax())] == "0" and counts.max() > 3 * counts.mean():
            job.warn(
                *(
                    f"'0' is by far the commonest level of {effect.name!r}, and is fitted as one. "
                    "If it stands for an unknown dam or the like, leave those cells empty."
                    for effect in job.model.random
                    if records.column(effect) == column
                )
            )


def _having(books: Codebooks, records: RecordCleaner, parts: list[Part], value: float) -> list[str]:
    """The covariates and traits whose range holds the value, and the classes that have it."""
    names = [
        name
        for name, stored in records.numeric.items()
        for low, high in (part.facts["ranges"][stored] for part in parts)
        if low is not None and low <= value <= high
    ]
    for columns, stored in records.classes.items():
        labels = books[records.book_of[stored]].labels() if stored != "animal" else []
        levels = pl.Series(labels, dtype=pl.String).str.split(JOINT)
        names += [n for k, n in enumerate(columns) if (levels.list.get(k) == f"{value:g}").any()]
    return list(dict.fromkeys(names))


def warn_of_set_aside(job: Job) -> None:
    """Right after the ingest. What later stages list may well be used, and they say so."""
    if count := sum(file.rows for file in job.problems):
        job.warn(f"{count:,} row(s) were set aside in whole or part; see the problems.")
