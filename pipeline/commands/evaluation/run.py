"""`run`: breeding values from a model file."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from canonblup.commands.evaluation.rerun import (
    MOVERS,
    PUBLISHED,
    RECORDS,
    baseline,
    comparison,
    describe_inputs,
    in_words,
    keep_details,
    previous_tables,
    reasons,
)
from canonblup.io.genotypes.published import FOR_PREDICTION
from canonblup.io.location import Location, PathLike, digest
from canonblup.io.model.reading import ModelSource, load_model
from canonblup.io.results import refuse_foreign
from canonblup.io.store.manifest import Entry
from canonblup.job.combinations import refuse_combinations
from canonblup.job.demand import require_for_stated_rows
from canonblup.job.job import Job, log, open_job
from canonblup.job.options import APPROXIMATE_INSTEAD, Method, Options, Reliability, TraitModels
from canonblup.stages.publish.outputs import file_names, publish

if TYPE_CHECKING:
    import polars as pl

_KIND = "result"
_TABLES = ("breeding_values", "effects", "problems")


@dataclass(frozen=True)
class Evaluation:
    """The tables and the summary of a run."""

    breeding_values: "pl.DataFrame"
    effects: "pl.DataFrame"
    problems: "pl.DataFrame"
    summary: dict[str, Any]
    markers: "pl.DataFrame | None" = None  # with genotypes
    details: "pl.DataFrame | None" = None  # if they were asked for
    sires: "pl.DataFrame | None" = None  # likewise
    heterogeneity: "pl.DataFrame | None" = None
    _for_prediction: "dict[str, pl.DataFrame]" = field(default_factory=dict, repr=False)


def run(
    model: ModelSource,
    *,
    out: PathLike | None = None,
    store: PathLike | None = None,
    pedigree: Any = None,
    records: Any = None,
    tolerance: float | None = None,
    max_passes: int | None = None,
    method: Method = "pcg",
    trait_models: TraitModels = "constraints",
    reduced: bool = False,
    approximate: bool = False,
    reliability: Reliability | None = None,
    details: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    wait: float | None = None,
    chunk_rows: int | None = None,
    memory: str | int | None = None,
    csv: bool = False,
) -> Evaluation:
    """Solves the mixed model equations of `model`, a TOML file or a dictionary of the same form.

    `pedigree` and `records` are data frames or paths that replace those in the model. Results are
    also published in `out`, if it is given. The other keywords are the options of `canonblup run`.

    Raises `InputError` for bad input, and `NotConvergedError` if the iteration stops short.
    """
    import polars as pl

    options = Options(
        tolerance=tolerance,
        max_passes=max_passes,
        method=method,
        trait_models=trait_models,
        reduced=reduced,
        approximate=approximate,
        reliability=reliability,
        details=details,
        workers=workers,
        scheduler=scheduler,
        wait=wait,
        chunk_rows=chunk_rows,
        memory=memory,
        csv=csv,
    )
    file = load_model(model, pedigree=pedigree, records=records)
    folder = None if out is None else Location.of(out)
    with open_job(file, options, None if store is None else Location.of(store), folder) as job:
        result, summary = evaluate(job, folder)
        tables, further = (
            {of.role: pl.DataFrame(job.store.table(of)) for of in result.files if of.role in names}
            for names in (_tables(job), FOR_PREDICTION)
        )
    return Evaluation(summary=summary, **tables, _for_prediction=further)


def _tables(job: Job) -> list[str]:
    further = ["markers"] * bool(job.model.spec.genotypes)
    further += ["heterogeneity"] * bool(job.model.spec.heterogeneity)
    return [*_TABLES, *further, *["details", "sires"] * job.options.details]


def evaluate(job: Job, out: Location | None) -> tuple[Entry, dict[str, Any]]:
    """Does what the store's last result leaves to do, and publishes. Returns the summary too."""
    refuse_combinations(job.model, job.options)
    if job.options.method == "diagonal":
        from canonblup.stages.prepare.covariances import covariances

        covariances(job.model, job.options)  # refuses before any work
    if out:
        refuse_foreign(out, file_names(_tables(job), job.options.csv))
    job.gathers = job.options.reduced or job.model.spec.pedigree.group_variance == "fixed"
    if job.options.reliability == "exact":
        job.factored = "Exact reliabilities of", f"{APPROXIMATE_INSTEAD}, or raise --memory."
    if not job.store.get(_KIND, ""):
        require_for_stated_rows(job)  # before all input is read for its fingerprints
    with job.stage("fingerprint"):
        inputs = describe_inputs(job)
    result, last = job.store.get(_KIND, ""), job.store.get(PUBLISHED, "")
    why = reasons(inputs, last.facts["inputs"] if last else None, job.store.damaged)
    if not (why or result):
        why = ["the store no longer holds the last result"]
    for reason in why or ["nothing changed, so the stored result stands"]:
        log.info("Plan: %s", reason)

    if result and not why:
        summary = result.facts["summary"] | {"passes": 0, "start": "stored result"}
        job.chunks["reused"] = result.facts["chunks"]
        job.warn(*result.facts["warnings"])
        records = job.store.get(RECORDS, "")
    else:
        result, records = _compute(job, inputs)
        summary = result.facts["summary"]

    summary = summary | {"reasons": why}
    files = [file for file in result.files if file.role != MOVERS]
    if last:
        with job.stage("publish"):
            summary["comparison"], movers = comparison(job, last, result, records)
        files += movers
        for line in in_words(summary["comparison"]):
            log.info("Since the last result: %s", line)
    elif job.store.damaged:
        job.warn("The store holds no sound earlier result, so there is no comparison.")
    if out:
        by_role = {file.role: file for file in files}
        summary = publish(job, out, "run", by_role, summary, result.facts["overview"])
    else:
        summary |= job.provenance()
    # Only a published result may become the one that the next run is compared with.
    job.store.put(_KIND, "", result)
    job.store.put(PUBLISHED, "", baseline(job.model, result, inputs))
    keep_details(job.store, result)
    if records:
        job.store.put(RECORDS, "", records)
    job.store.commit()
    return Entry(files, result.facts), summary


def _compute(job: Job, inputs: dict[str, Any]) -> tuple[Entry, Entry]:
    # Imported here, so that a run with nothing to do loads no numerical library.
    from canonblup.commands.evaluation.compute import compute
    from canonblup.stages.partition import join_cluster
    from canonblup.stages.prepare.covariances import covariances
    from canonblup.stages.publish.comparison import NO_MOVERS

    join_cluster(job)
    passing = len(job.warnings)  # those so far are about the store, not the result
    computed, records = compute(job, covariances(job.model, job.options), digest(inputs))
    facts = {"warnings": job.warnings[passing:], "chunks": sum(job.chunks.values())}
    no_movers = job.store.write(MOVERS, [NO_MOVERS.to_arrow()])  # for a rerun with no change
    files = [*computed.files, *previous_tables(job.store, computed), no_movers]
    return Entry(files, computed.facts | facts), records
