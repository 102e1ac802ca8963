"""Gives every animal that the records or the genotypes name a row of the pedigree."""

from functools import partial

import numpy as np
import polars as pl

from canonblup.engine.large_arrays import hold
from canonblup.io.errors import listed
from canonblup.io.model.file import ModelFile
from canonblup.io.store.manifest import Entry
from canonblup.io.store.store import Store
from canonblup.io.tables.faults import EXAMPLES, Fault
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Flags, Ints
from canonblup.stages.ingest.codebook import ANIMAL_BOOK, Codebook, Codebooks
from canonblup.stages.ingest.inspection import report, report_message
from canonblup.stages.ingest.lookalikes import why_unmatched
from canonblup.stages.ingest.parts import Part
from canonblup.stages.ingest.problems import problems, store_problems
from canonblup.stages.ingest.records import FOSTER, GRANDSIRE
from canonblup.stages.prepare.census import Census
from canonblup.stages.prepare.pedigree import Animals

_ROLES = {"animal": "recorded animal", FOSTER: "named dam", GRANDSIRE: "named grandsire"}
_GENOTYPED = "genotyped animal"


def admit_recorded(
    job: Job, books: Codebooks, animals: Animals, parts: list[Part], census: Census
) -> tuple[Animals, Ints]:
    """Makes founders of those that the pedigree lacks. Also returns each animal code's row."""
    book, count, frames = books[ANIMAL_BOOK], len(census.counts["animal"]), []
    row_of = animals.rows_by_code(count)
    job.store.retain("outsiders", ())
    for column in (column for column in _ROLES if column in census.counts):
        # A group may stand for an unknown relative, and for the sire in a sire model.
        if column != "animal" or job.model.spec.genetic.sire_model:
            _admit_groups(job.model, book, census.order[column], row_of)
        outside = (census.counts[column] > 0) & (row_of < 0)
        if not outside.any():
            continue
        codes = census.order[column][outside[census.order[column]]]
        if "pedigree" in job.model.tables:
            frames.append(_rows_of(job.store, book, parts, column, outside, codes))
            total = len(census.order[column])
            _report(job, book, animals, frames[-1], codes, total, _ROLES[column], row_of >= 0)
        row_of[codes] = np.arange(len(animals.code), len(animals.code) + len(codes))
        animals = animals.with_founders(codes, bool(job.model.genetic), partial(hold, job))
    if frames:
        entry = Entry(store_problems(job.store, frames))
        job.problems += job.store.put("outsiders", "", entry).files
    return animals, row_of


def admit_genotyped(
    job: Job, book: Codebook, animals: Animals, row_of: Ints, samples: pl.DataFrame
) -> Animals:
    """The same for `samples`, which have a `code`, a `file` and a `row`. Completes `row_of`."""
    outside = samples.filter(row_of[samples["code"].to_numpy()] < len(animals.groups))
    if outside.is_empty():
        return animals
    codes = outside["code"].unique(maintain_order=True).to_numpy()
    if "pedigree" in job.model.tables:
        reason = f"{_GENOTYPED} is not in the pedigree: taken as a founder"
        rows = problems(
            outside["file"], outside["row"], book.shown(outside["code"].to_numpy()), reason
        )
        _report(
            job, book, animals, rows, codes, samples["code"].n_unique(), _GENOTYPED, row_of >= 0
        )
        job.problems += job.store.put(
            "outsiders", "genotyped", Entry(store_problems(job.store, [rows]))
        ).files
    elif len(codes) == samples["code"].n_unique():
        names = book.shown(codes)
        report_message(
            job,
            f"{samples['file'][0]}: no genotyped animal, such as {listed(names.to_list(), 3)}, has "
            f"a record. {why_unmatched(names, book.among(row_of >= 0))} Check that "
            "the records and the genotypes write IDs the same way.",
        )
    row_of[codes] = np.arange(len(animals.code), len(animals.code) + len(codes))
    return animals.with_founders(codes, True, partial(hold, job))


def _admit_groups(model: ModelFile, book: Codebook, codes: Ints, row_of: Ints) -> None:
    groups, codes = list(dict.fromkeys(model.spec.pedigree.groups)), codes[row_of[codes] < 0]
    if groups and len(codes):
        rows = book.take(codes).replace_strict(groups, range(len(groups)), default=-1)
        row_of[codes] = rows.cast(pl.Int32).to_numpy()


def _rows_of(
    store: Store, book: Codebook, parts: list[Part], column: str, outside: Flags, codes: Ints
) -> pl.DataFrame:
    strays, frames = book.shown(codes), []
    reason = f"{_ROLES[column]} is not in the pedigree: taken as a founder"
    for part in parts:
        columns = store.arrays(part.file, ["row", column])
        at = outside[columns[column]] & (columns[column] >= 0)
        names = pl.Series(columns[column][at]).replace_strict(codes, strays, return_dtype=pl.String)
        frames.append(problems(part.source, columns["row"][at], names, reason))
    return pl.concat(frames)


def _report(
    job: Job,
    book: Codebook,
    animals: Animals,
    rows: pl.DataFrame,
    codes: Ints,
    total: int,
    role: str,
    known: Flags,
) -> None:
    if len(as_group := rows.filter(pl.col("animal").is_in(job.model.spec.pedigree.groups))):
        what = "genotype" if role == _GENOTYPED else "record"
        places = [
            f"{file}, row {row}: {name!r} has a {what}, but is listed in pedigree.groups"
            for file, row, name, _ in as_group.head(EXAMPLES).iter_rows()
        ]
        remedy = f"Remove the {what}, or give the group another code."
        report(job, Fault(f"{what}(s) of groups", len(as_group), places, remedy))
    examples = listed(rows["animal"].head(100).unique(maintain_order=True).head(5).to_list())
    finding = f"{len(codes):,} of {total:,} {role}s are not in the pedigree, such as {examples}"
    some = book.shown(animals.code[animals.shown[:EXAMPLES]])
    cause = why_unmatched(book.shown(codes), book.among(known))
    if some.is_empty():
        source = job.partitions["pedigree"][0].name
        report_message(job, f"{source}: the pedigree is empty. Give it a row for each animal.")
    elif 2 * len(codes) > total and not role.startswith(
        "named"
    ):  # recipient dams often have no pedigree
        cause = cause or f"The pedigree has IDs such as {listed(some.to_list())}."
        report_message(
            job,
            f"{rows['file'][0]}, row {rows['row'][0]}: {finding}. "
            f"{cause} Check that both tables write IDs the same way.",
        )
    else:
        job.warn(f"{finding}. They are taken as founders. {cause}".strip())
