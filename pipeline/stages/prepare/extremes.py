"""Sets a categorical or censored trait aside in the fixed classes that have no finite solution.

A class whose scores are all in the lowest category fits them better the lower its effect is, and
in the limit its records say nothing of any other effect. The same holds for the highest category,
and for a class of censored records.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from canonblup.io.errors import listed
from canonblup.io.location import digest
from canonblup.io.model.file import ModelFile
from canonblup.io.store.manifest import Entry
from canonblup.io.store.store import Files
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Flags, Ints
from canonblup.solvers.kernels.numbering import number
from canonblup.solvers.model.curves import Columns
from canonblup.stages.ingest import problems
from canonblup.stages.ingest.codebook import ANIMAL_BOOK, Codebook, Codebooks
from canonblup.stages.ingest.inspection import report_message
from canonblup.stages.ingest.limits import limit_column
from canonblup.stages.ingest.parts import ROLE, Part, scan
from canonblup.stages.ingest.records import RecordCleaner, summarise

_KIND = "without_extremes"
_FROM_BELOW, _FROM_ABOVE = 1, 2  # how a record bounds its class's effect


class Counts(NamedTuple):
    """Of the records in each category."""

    recorded: Ints
    used: Ints


@dataclass(frozen=True)
class _Classes:
    """One fixed effect on one trait."""

    effect: str
    column: str
    trait: int
    categories: int  # 0 for a censored trait
    extreme: Flags  # by code

    def within(self, columns: Columns) -> Flags:
        observed: Flags = columns["pattern"] >> self.trait & 1 == 1
        observed &= np.append(self.extreme, False)[columns[self.column]]
        return observed


def set_extremes_aside(
    job: Job, books: Codebooks, records: RecordCleaner, parts: list[Part]
) -> tuple[list[Part], dict[int, Counts]]:
    """The parts that are left, and the counts of each categorical trait."""
    model = job.model
    if not (model.limited and any(part.file.rows for part in parts)):
        job.store.retain(_KIND, ())
        return parts, {}
    sizes = {j: len(model.categories.get(j, ())) for j in model.limited}
    classes = [
        _Classes(effect.name, column, j, sizes[j], np.zeros(len(books[book]), np.bool_))
        for effect in model.fixed
        if (column := records.column(effect)) and model.has_constant(effect)
        for book in [records.book_of[column]]
        for j in effect.traits
        if j in sizes
    ]
    found, recorded, affected = _mark_extremes(job, parts, classes, sizes)
    used = recorded
    while found:  # what is left of another effect's class may now be extreme
        found, used, affected = _mark_extremes(job, parts, classes, sizes)
    for j in model.limited:
        _check_counts(job, j, recorded[j], used[j])
    for of in (of for of in classes if of.extreme.any()):
        _warn(job, of, books[records.book_of[of.column]])
    counts = {j: Counts(recorded[j], used[j]) for j in model.categories}
    return _rewritten(job, books[ANIMAL_BOOK], parts, classes, affected), counts


def _mark_extremes(
    job: Job, parts: list[Part], classes: list[_Classes], sizes: dict[int, int]
) -> tuple[bool, dict[int, Ints], list[list[list[int]]]]:
    """Marks the classes that are extreme without the records of those marked so far. Returns
    whether there were any, the counts of those records, and each part's earlier marked classes."""
    columns = ["pattern", *map(limit_column, sizes), *(of.column for of in classes)]
    bounded, affected = [np.zeros(len(of.extreme), np.int8) for of in classes], []
    counts = {j: np.zeros(size or 2, np.int64) for j, size in sizes.items()}
    for of_part in scan(job, "extremes", parts, columns, partial(_survey, classes, sizes)):
        for total, (codes, bits) in zip(bounded, of_part.bounds, strict=True):
            total[codes] |= bits
        counts = {j: total + of_part.counts[j] for j, total in counts.items()}
        affected.append(of_part.extreme)
    one_sided = [(bits == _FROM_BELOW) | (bits == _FROM_ABOVE) for bits in bounded]
    for of, flags in zip(classes, one_sided, strict=True):
        of.extreme[flags] = True
    return any(flags.any() for flags in one_sided), counts, affected


class _Survey(NamedTuple):
    bounds: list[tuple[Ints, Ints]]  # for each of the classes: codes, and how they are bounded
    counts: dict[int, Ints]  # by category; of a censored trait, the finished and the censored
    extreme: list[list[int]]  # for each of the classes: the marked codes that it has


def _survey(classes: list[_Classes], sizes: dict[int, int], columns: Columns) -> _Survey:
    pattern, extreme = np.array(columns["pattern"]), []
    for of in classes:
        pattern[within := of.within(columns)] &= ~(1 << of.trait)
        extreme.append(np.unique(columns[of.column][within]).tolist())
    observed = {j: pattern >> j & 1 == 1 for j in sizes}
    limits = {j: columns[limit_column(j)][observed[j]] for j in sizes}
    bounds = []
    for of in classes:
        codes, local = number(np.array(columns[of.column][observed[of.trait]]), 0)
        limit, bits = limits[of.trait], np.zeros(len(codes), np.int8)
        bits[local[limit > 0 if of.categories else slice(None)]] |= _FROM_BELOW
        bits[local[limit < of.categories - 1 if of.categories else limit < 0]] |= _FROM_ABOVE
        bounds.append((codes, bits))
    counts = {j: np.bincount(limits[j] + (not n), minlength=n or 2) for j, n in sizes.items()}
    return _Survey(bounds, counts, extreme)


def _check_counts(job: Job, j: int, recorded: Ints, used: Ints) -> None:
    model, name = job.model, job.model.traits[j]
    outside = " outside the extreme classes" * bool(recorded.all())
    if j not in model.categories:
        if recorded[1] and not used[0]:
            report_message(
                job,
                f"{model.name}: trait.{name}.censored: all records of {name!r}{outside} are "
                f"censored. Check that {model.censoring[j]!r} is 1 only for the unfinished ones.",
            )
    elif len(unused := np.flatnonzero(used == 0)):
        remedy = "Remove it from the list, or merge it with its neighbour in the records."
        if outside:
            remedy = (
                "Merge it with its neighbour, merge small classes, or make their effect random."
            )
        report_message(
            job,
            f"{model.name}: trait.{name}.categories: no record{outside} has the category "
            f"{listed([model.categories[j][k] for k in unused])}, so its threshold cannot be "
            f"estimated. {remedy}",
        )


def _how(categories: int) -> str:
    return "all in the lowest or all in the highest category" if categories else "all censored"


def _warn(job: Job, of: _Classes, book: Codebook) -> None:
    codes = np.flatnonzero(of.extreme)
    job.warn(
        f"In {len(codes):,} level(s) of {of.effect!r}, such as "
        f"{listed(book.shown(codes[:5]).to_list())}, the records of {job.model.traits[of.trait]!r} "
        f"are {_how(of.categories)}. Such a class has no finite solution, so the trait is set "
        "aside there; see the problems. To use those records, merge classes or make the effect "
        "random."
    )


def _rewritten(
    job: Job, animals: Codebook, parts: list[Part], classes: list[_Classes], affected: list[Any]
) -> list[Part]:
    store, named = job.store, [(of.effect, of.column, of.trait) for of in classes]
    keys = {
        k: digest(part.file.name, part.source, named, codes)
        for k, (part, codes) in enumerate(zip(parts, affected, strict=True))
        if any(codes)
    }
    store.retain(_KIND, keys.values())
    new = [k for k, key in keys.items() if not store.get(_KIND, key)]
    task = partial(_rewrite, store.files, job.model, classes)
    for k, (entry, rows) in zip(
        new, job.tasks.map("set-aside", task, [parts[k] for k in new]), strict=True
    ):
        names = animals.shown(rows["animal"].to_numpy())
        listing = problems.problems(parts[k].source, rows["row"], names, rows["reason"])
        entry.files.extend(problems.store_problems(store, [listing]))
        store.put(_KIND, keys[k], entry)
    left = list(parts)
    for k, key in keys.items():
        entry = store.entries(_KIND)[key]
        left[k] = Part(parts[k].source, entry.of(ROLE)[0], parts[k].facts | entry.facts)
        job.problems += entry.of(problems.ROLE)
    return left


def _rewrite(
    files: Files, model: ModelFile, classes: list[_Classes], part: Part
) -> tuple[Entry, pl.DataFrame]:
    """Also returns the rows that lose a trait."""
    columns, lost = {name: np.array(of) for name, of in files.arrays(part.file).items()}, []
    for of in classes:
        at = of.within(columns)
        columns["pattern"][at] &= ~(1 << of.trait)
        columns[f"y{of.trait}"][at], columns[limit_column(of.trait)][at] = np.nan, -1
        reason = f"its level of {of.effect!r} is {_how(of.categories)}"
        rows = pl.DataFrame({name: columns[name][at] for name in ("row", "animal")})
        lost.append(
            rows.with_columns(reason=pl.lit(f"{reason}: {model.traits[of.trait]} set aside"))
        )
    kept = {name: column[columns["pattern"] != 0] for name, column in columns.items()}
    entry = Entry([files.write(ROLE, [kept])], summarise(kept))
    return entry, pl.concat(lost).sort("row", maintain_order=True)
