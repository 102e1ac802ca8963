"""The stages of an evaluation, from the user's tables to result tables in the store."""

from contextlib import ExitStack
from dataclasses import asdict
from math import isfinite

from canonblup.io.model.file import ModelFile
from canonblup.io.store.manifest import Entry
from canonblup.job.job import Job
from canonblup.job.memory import release_freed
from canonblup.solvers.kernels.compiled import Floats
from canonblup.stages import reliability
from canonblup.stages.curvature import gather_curvature
from canonblup.stages.details import Details, detail_tables, sire_table, work_out_details
from canonblup.stages.ingest.codebook import ANIMAL_BOOK
from canonblup.stages.partition import partitioned
from canonblup.stages.prepare.covariances import Covariances
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.external import with_external
from canonblup.stages.prepare.stages import prepare
from canonblup.stages.prepare.system import System, build_system
from canonblup.stages.publish.animals import animal_values
from canonblup.stages.publish.categories import category_facts, incidence_facts
from canonblup.stages.publish.effects import effect_tables
from canonblup.stages.publish.fixed import fixed_estimates
from canonblup.stages.publish.listing import list_animals
from canonblup.stages.publish.markers import (
    chip_column,
    genotype_facts,
    genotype_overview,
    marker_table,
)
from canonblup.stages.publish.outputs import data_counts
from canonblup.stages.publish.overview import overview
from canonblup.stages.publish.prediction import for_prediction
from canonblup.stages.publish.problems import write_problems
from canonblup.stages.sample_reliability import follow_chips
from canonblup.stages.solve.nonlinear import nonlinear_weights, with_weights
from canonblup.stages.solve.stage import Solved, saved_solutions, solve


def compute(job: Job, given: Covariances, problem: str) -> tuple[Entry, Entry]:
    """The result, whose files have the output tables' names as roles, and the records it used."""
    model, store = job.model, job.store
    job.warn(*given.warnings)
    data = with_external(job, prepare(job), given)
    data = with_weights(job, data, nonlinear_weights(job, data, given, problem))
    system, solved, reliabilities, details = _evaluate(job, data, given, problem)
    gains = follow_chips(job, data, given, reliabilities)
    with job.stage("publish"):
        solutions = solved.solutions
        values = animal_values(job, data, system, solutions)
        fixed = fixed_estimates(model, data, system, solutions, values.scale.pinned)
        effects = job.threads.pool.submit(
            store.write, "effects", effect_tables(model, data, system, solutions, values, fixed)
        )
        incidences, genotypes = incidence_facts(job, data, system, values), data.genotypes
        listing = list_animals(job, data, values, incidences, reliabilities, chip_column(data))
        files = [listing.file, effects.result(), write_problems(job)]
        files += data.heterogeneity.files if data.heterogeneity else []
        release_freed()
        markers = marker_table(genotypes, system, solutions, values) if genotypes else None
        files += [] if markers is None else [store.write("markers", [markers.to_arrow()])]
        tables, prediction = for_prediction(
            job, data, system, solutions, values, listing.file, gains
        )
        files += tables
        if details:
            sires = sire_table(data, details, model.genetic_outputs)
            files += [store.write("details", detail_tables(job, data, details, values.scale))]
            files += [store.write("sires", [sires])]
        digest = overview(job, data, values, listing, fixed) | genotype_overview(job, data, markers)
        of_genotypes = genotype_facts(data, values) | prediction
        job.scratch.clear()

    history = solved.ending.history
    facts = {
        "converged": True,
        "passes": solved.passes,
        "equations": system.equations,
        **data_counts(job.model, data),
        "records_without_traits": data.census.empty,
        "problems": files[2].rows,
        "relative_residual": solved.ending.residual,
        "genetic_sd": values.scale.deviations,
        **of_genotypes,
        **category_facts(model, data, solved.categories),
        **({"heritabilities": details.heritabilities} if details else {}),
        "start": solved.start,
        "engine": solved.engine,
        "options": job.options.deciding(),
        "history": [
            asdict(step) | {"error": step.error if isfinite(step.error) else None}
            for step in history[:: -(len(history) // 500 + 1)][::-1]
        ],
    }
    facts |= listing.columns.facts
    if data.base is not None:
        facts["base"] = dict(zip(values.scale.columns, values.scale.base.tolist(), strict=True))
        facts["base_animals"] = int(data.base.sum())
    return Entry(files, {"summary": facts, "overview": digest}), _records_used(job.model, data)


def _records_used(model: ModelFile, data: Data) -> Entry:
    """As `record_changes` takes them. Codes mean the same as long as their book has its lineage."""
    columns = data.columns
    codes = {
        data.books[book].lineage + stored * (book == ANIMAL_BOOK): stored
        for stored, book in columns.book_of.items()
    }
    traits = {name: columns.numeric[name] for name in model.traits}
    facts = {"design": codes | columns.covariates, "traits": traits}
    return Entry([part.file for part in data.parts], facts)


def _evaluate(
    job: Job, data: Data, given: Covariances, problem: str
) -> tuple[System, Solved, dict[str, Floats], Details | None]:
    """The solutions, and the reliabilities and the details if they are wanted."""
    method, columns, details, curvature = job.options.reliability, {}, None, None
    if method == "exact" and not job.model.limited:
        # First, so that a refusal costs no solve, and the factor has all the memory.
        with job.stage("reliability"):
            columns = reliability.exact(job, data, given)
            release_freed()
    with ExitStack() as reading:
        with job.stage("partition"):
            system = build_system(job.model, job.options, data, given)
            vectors = reliability.vectors_needed(job, data)
            parts = reading.enter_context(partitioned(job, data, system, vectors))
        with job.stage("solve"):
            solved = solve(job, data, system, parts, problem)
        if job.options.details:
            with job.stage("details"):
                saved = saved_solutions(job, data, system, parts, problem)
                details = work_out_details(job, data, system, parts, saved)
        if job.model.limited and reliability.needs_exact(job, data):
            with job.stage("reliability"):
                curvature = gather_curvature(parts)
        if reliability.shares_passes(job, data):
            with job.stage("reliability"):
                release_freed()
                columns = reliability.approximate(job, data, system, parts)
    del parts
    release_freed()
    if method == "exact" and curvature:
        with job.stage("reliability"):
            columns = reliability.exact(job, data, given, curvature)
    if method == "approximate":
        with job.stage("reliability"):
            columns = columns or reliability.approximate_apart(job, data, given)
            reliability.check_against_exact(job, data, given, columns, curvature)
            release_freed()
    return system, solved, columns, details
