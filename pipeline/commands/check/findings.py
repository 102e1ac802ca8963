"""Reads a model and its tables once, and gathers every fault, warning and figure."""

from dataclasses import dataclass, fields, replace
from typing import Any

import polars as pl

from canonblup.commands.check.figures import Figures, figures, genotype_figures, needed_memory
from canonblup.io.errors import InputError
from canonblup.io.model.components import components
from canonblup.io.model.file import ModelFile
from canonblup.io.model.reading import ModelSource, inspect_model
from canonblup.io.sources.table import Source
from canonblup.io.tables.faults import EXAMPLES, Fault
from canonblup.job.job import Job, inputs, open_job, table_source
from canonblup.job.options import Options
from canonblup.stages.findings.pedigree import remarks_on_pedigree, warn_of_pedigree
from canonblup.stages.findings.records import warn_of_records
from canonblup.stages.ingest.codebook import ANIMAL_BOOK, Codebooks
from canonblup.stages.ingest.external import read_external
from canonblup.stages.ingest.genotypes import ingest_genotypes
from canonblup.stages.ingest.inspection import Inspection, report_message
from canonblup.stages.ingest.parts import ingest
from canonblup.stages.ingest.pedigree import PedigreeCleaner
from canonblup.stages.ingest.records import RecordCleaner
from canonblup.stages.prepare.base import base_animals
from canonblup.stages.prepare.census import take_census
from canonblup.stages.prepare.curves import fix_curves, read_curves
from canonblup.stages.prepare.extremes import set_extremes_aside
from canonblup.stages.prepare.genotypes import control_genotypes, relate
from canonblup.stages.prepare.outsiders import admit_recorded
from canonblup.stages.prepare.pedigree import prepare_pedigree
from canonblup.stages.prepare.residual_classes import match_classes


@dataclass(frozen=True)
class Findings:
    """What `check` found."""

    errors: list[str]  # each would stop `run`
    warnings: list[str]
    figures: list[tuple[str, str]]  # the lines of the summary: a name, and its value as text


def check(
    model: ModelSource,
    *,
    pedigree: Any = None,
    records: Any = None,
    workers: int | None = None,
    memory: str | int | None = None,
) -> Findings:
    """Lists every problem in `model` and its data, without solving. The arguments are `run`'s.

    Raises `InputError` only if an option, or the model itself, keeps the tables from being read.
    """
    options = Options(workers=workers, memory=memory)
    file, errors = inspect_model(model, pedigree, records, estimating=True)
    if not file:
        raise InputError("\n".join([*errors, "The tables are checked once these are mended."]))
    return _inspect_data(file, options, errors)


def _inspect_data(model: ModelFile, options: Options, errors: list[str]) -> Findings:
    sources, absent = {}, set()
    for table in inputs(model):
        try:
            sources[table] = table_source(model, table, None)
        except InputError as error:
            errors.append(str(error))
            sources[table] = Source()
            absent.add(table)
    with open_job(model, options, None, None, sources) as opened:
        shared: dict[str, Any] = {f.name: getattr(opened, f.name) for f in fields(Job) if f.init}
        job = Inspection(**shared, unread=absent)
        job.estimating, job.gathers = not model.spec.residual.covariance, False
        summary, doubts = _inspect(job)
        errors += map(str, _merged(job.faults))
        warnings = [*job.warnings, *map(str, _listed_rows(job) + doubts)]
    for table in sorted(job.unread):
        warnings.append(
            f"Not all of the {table} could be read, so the checks that need them were left out."
        )
    if any(part.given is None for part in components(job.model)):
        warnings.append(
            "Some covariances are not given. 'run' needs them, and 'reml' estimates them."
        )
    return Findings(errors, warnings, summary)


def _inspect(job: Inspection) -> tuple[Figures, list[Fault]]:
    """The steps of `prepare`, as far as what could be read allows."""
    books, doubts = Codebooks(job), []
    pedigree, records = PedigreeCleaner(job.model), RecordCleaner(job.model)
    animals = census = passed = step = None
    with job.stage("ingest"):
        job.threads  # noqa: B018 - starts the notice of compilation
        pedigree_parts, parts = ingest(job, books, pedigree), ingest(job, books, records)
        batches = ingest_genotypes(job, books)
        books.commit()
    with job.stage("pedigree"):
        if pedigree_parts or "pedigree" not in job.model.tables:
            animals = prepare_pedigree(job, books, pedigree_parts, pedigree.attributes)
            warn_of_pedigree(job, books, pedigree_parts, animals, pedigree.attributes)
            doubts += remarks_on_pedigree(job, books, pedigree_parts)
    with job.stage("records"):
        if "records" not in job.unread or any(part.file.rows for part in parts):
            try:
                parts, _ = set_extremes_aside(job, books, records, parts)
                census = take_census(job, books, parts, records.book_of)
            except InputError as error:
                report_message(job, str(error))
        if animals is not None and "pedigree" not in job.unread:
            base_animals(job, books, animals, pedigree.attributes)
            if census:
                animals, row_of = admit_recorded(job, books, animals, parts, census)
                try:
                    read_external(job, books[ANIMAL_BOOK], row_of, len(animals.groups))
                except InputError as error:
                    report_message(job, str(error))
                try:
                    animals, passed = control_genotypes(job, books, batches, animals, row_of)
                    if passed or not job.model.spec.genotypes:
                        animals, _, genotypes = relate(job, animals, passed)
                        step = genotypes.step if genotypes else None
                except InputError as error:
                    report_message(job, str(error))
        if census:
            warn_of_records(job, books, records, parts, census)
            match_classes(job, books, records, census)
            fix_curves(job, books, records, parts, census, read_curves(job.model, records, census))
        summary = figures(job, animals, records, parts, census, step) + genotype_figures(passed)
        if animals is not None and census:
            try:
                needed = needed_memory(job, animals, records, census, step)
                job.budget.require(needed, f"The equations of {len(animals):,} animals")
            except InputError as error:
                report_message(job, str(error))
    return summary, doubts


def _merged(faults: list[Fault]) -> list[Fault]:
    """One fault of each kind, however many files and batches have it."""
    merged: dict[str, Fault] = {}
    for fault in faults:
        if earlier := merged.get(fault.kind):
            most = max(len(earlier.examples), 2 * EXAMPLES)
            examples = [*earlier.examples, *fault.examples][:most]
            fault = replace(earlier, count=earlier.count + fault.count, examples=examples)
        merged[fault.kind] = fault
    return list(merged.values())


def _listed_rows(job: Job) -> list[Fault]:
    """What `run` would write to its table of problems, by cause."""
    faults = []
    for file in job.problems:
        table = pl.DataFrame(job.store.table(file))
        causes = table.group_by(pl.col("reason").str.replace(": .*", ""), maintain_order=True)
        for (cause,), rows in causes:
            examples = [
                f"{name}{'' if row is None else f', row {row}'}"
                f"{f', animal {animal!r}' if animal else ''}: {reason}"
                for name, row, animal, reason in rows.head(EXAMPLES).iter_rows()
            ]
            faults.append(Fault(f"row(s), {cause}", rows.height, examples))
    return _merged(faults)
