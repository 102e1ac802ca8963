"""Runs the stages from the user's tables to chunks. Every command starts with this."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from canonblup.engine.large_arrays import hold
from canonblup.job.demand import require_for_stated_rows, require_memory
from canonblup.job.job import Job
from canonblup.job.memory import RUNTIME, format_size, release_freed
from canonblup.stages.findings.pedigree import warn_of_pedigree
from canonblup.stages.findings.records import warn_of_records
from canonblup.stages.findings.values import warn_of_set_aside
from canonblup.stages.ingest.codebook import ANIMAL_BOOK, Codebooks
from canonblup.stages.ingest.genotypes import ingest_genotypes
from canonblup.stages.ingest.parts import ingest, try_first_rows
from canonblup.stages.ingest.pedigree import PedigreeCleaner
from canonblup.stages.ingest.records import RecordCleaner
from canonblup.stages.prepare.base import base_animals
from canonblup.stages.prepare.census import take_census
from canonblup.stages.prepare.chunks import Levels, cut_chunks, default_chunk_rows
from canonblup.stages.prepare.contemporaries import absorbed_effect, neighbours
from canonblup.stages.prepare.covariates import scale_covariates
from canonblup.stages.prepare.curves import fix_curves, read_curves
from canonblup.stages.prepare.data import Data, count_levels
from canonblup.stages.prepare.extremes import set_extremes_aside
from canonblup.stages.prepare.genotypes import control_genotypes, relate
from canonblup.stages.prepare.heterogeneity import equalise
from canonblup.stages.prepare.outsiders import admit_recorded
from canonblup.stages.prepare.pedigree import prepare_pedigree
from canonblup.stages.prepare.residual_classes import match_classes


def prepare(job: Job, records: RecordCleaner | None = None) -> Data:
    """`records` stands in for the model's own way of reading them."""
    model = job.model
    pedigree, records = PedigreeCleaner(model), records or RecordCleaner(model)
    for cleaner in (pedigree, records) if job.cluster and not job.cluster.threads else ():
        try_first_rows(job, cleaner)
    books = Codebooks(job)
    with job.stage("ingest"):
        job.threads  # noqa: B018 - starts the notice of compilation
        require_for_stated_rows(job)

        # The book of animals also holds those of earlier runs, and rows may be repeated.
        def watch(rows: int, records: int = 0) -> None:
            require_memory(job, min(len(books[ANIMAL_BOOK]), rows), 0, records, "at least ")

        pedigree_parts = ingest(job, books, pedigree, watch)
        watch(rows := sum(part.file.rows for part in pedigree_parts))
        parts = ingest(job, books, records, partial(watch, rows))
        warn_of_set_aside(job)
        batches = ingest_genotypes(job, books)
        books.commit()
        release_freed()
    with job.stage("pedigree"):
        animals = prepare_pedigree(job, books, pedigree_parts, pedigree.attributes)
        books.commit()
        release_freed()
        warn_of_pedigree(job, books, pedigree_parts, animals, pedigree.attributes)
        release_freed()
        parts, categories = set_extremes_aside(job, books, records, parts)
        census = take_census(job, books, parts, records.book_of)
        animals, row_of = admit_recorded(job, books, animals, parts, census)
        row_of = hold(job, row_of)
        release_freed()
    with job.stage("genotypes") if batches else nullcontext(), threadpool_limits(1):
        animals, passed = control_genotypes(job, books, batches, animals, row_of)
        animals, groups, genotypes = relate(job, animals, passed)
    with job.stage("chunks"):
        warn_of_records(job, books, records, parts, census)
        regressions = scale_covariates(job, records, parts, census)
        curves, classes = (
            read_curves(model, records, census),
            match_classes(job, books, records, census),
        )
        fixed_curves = fix_curves(job, books, records, parts, census, curves)
        levels = count_levels(job.model, records, census)
        duplicated = census.records * (job.options.trait_models == "duplication")
        others = sum(levels.values()) + duplicated
        room = require_memory(job, len(animals), others, census.records)
        if job.budget.limit < 2 * RUNTIME:
            job.warn(
                f"The program itself takes up to {format_size(RUNTIME)}, so a budget of "
                f"{format_size(job.budget.limit)} may be exceeded."
            )
        absorbed = absorbed_effect(job, records, parts, census, levels)
        column = records.column(absorbed) if absorbed else None
        counts = census.counts[column] if column else np.zeros(0, np.int32)
        chunk_rows, keys = job.options.chunk_rows or default_chunk_rows(job, census.records), None
        if column and column != "animal" and census.records > chunk_rows:
            keys = neighbours(job, parts, column, books[records.book_of[column]], animals)
        chunks = cut_chunks(job, parts, Levels(column, counts, keys), chunk_rows)
        related = animals.relationships(model.spec.pedigree.inbreeding, groups)
        related = replace(related, precision=hold(job, related.precision))
        base = base_animals(job, books, animals, pedigree.attributes)
        books.commit()
        release_freed()
    data = Data(
        books,
        records,
        pedigree.attributes,
        animals,
        groups,
        related,
        genotypes,
        row_of,
        base,
        parts,
        census,
        categories,
        regressions,
        curves,
        fixed_curves,
        classes,
        absorbed,
        chunk_rows,
        chunks,
        room,
    )
    return equalise(job, data)
