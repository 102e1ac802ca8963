"""`reml`: variance components from a model file."""

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from canonblup.commands.estimation.options import Choice, Method, Search
from canonblup.io.location import Location, PathLike
from canonblup.io.model.reading import ModelSource, load_model
from canonblup.io.results import refuse_foreign
from canonblup.io.storage_errors import storage_errors
from canonblup.job.job import Job, open_job
from canonblup.job.options import Options
from canonblup.stages.publish.outputs import data_counts, file_names, publish

if TYPE_CHECKING:
    import polars as pl

    from canonblup.solvers.reml.fit import Fit
    from canonblup.stages.prepare.data import Data

_TABLES = ("components", "heritabilities", "history", "problems", "effects")


def _no_table() -> "pl.DataFrame":
    import polars as pl

    return pl.DataFrame()


@dataclass(frozen=True)
class Estimation:
    """The tables and the summary of a REML fit, and its `model`, which `run` takes as it is."""

    components: "pl.DataFrame"
    heritabilities: "pl.DataFrame"
    history: "pl.DataFrame"
    problems: "pl.DataFrame"
    profile: "pl.DataFrame | None"  # from the tridiagonal method
    model: dict[str, Any]
    summary: dict[str, Any]
    effects: "pl.DataFrame" = field(default_factory=_no_table)
    heterogeneity: "pl.DataFrame | None" = None


def reml(
    model: ModelSource,
    *,
    out: PathLike | None = None,
    store: PathLike | None = None,
    pedigree: Any = None,
    records: Any = None,
    method: Method | None = None,
    search: Search | None = None,
    max_iterations: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    wait: float | None = None,
    chunk_rows: int | None = None,
    memory: str | int | None = None,
    csv: bool = False,
) -> Estimation:
    """Estimates the covariances of `model`, a TOML file or a dictionary of the same form. Any that
    it gives are starting values.

    `pedigree` and `records` are data frames or paths that replace those in the model. Results are
    also published in `out`, if it is given. The other keywords are the options of `canonblup reml`.

    Raises `InputError` for bad input, and `NotConvergedError` if the search stops short.
    """
    options = Options(
        workers=workers,
        scheduler=scheduler,
        wait=wait,
        chunk_rows=chunk_rows,
        memory=memory,
        csv=csv,
    )
    choice = Choice(method, search, max_iterations, seed)
    file = load_model(model, pedigree=pedigree, records=records, estimating=True)

    from canonblup.commands.estimation.choice import check_reach  # loads the numerical libraries

    check_reach(file, None, choice)
    folder = None if out is None else Location.of(out)
    if folder:
        with storage_errors(folder):
            names = [*_TABLES, *["heterogeneity"] * bool(file.spec.heterogeneity)]
            refuse_foreign(folder, ["model.toml", *file_names(names, csv)])
    with open_job(file, options, None if store is None else Location.of(store), folder) as job:
        return _conduct(job, choice, folder)


def _fit(job: Job, data: "Data", choice: Choice) -> tuple[Method, str, "Fit", "Data"]:
    """Nonlinear weights of the markers come from a first fit without any."""
    from canonblup.commands.estimation.choice import estimate
    from canonblup.commands.estimation.liabilities import is_converted
    from canonblup.commands.estimation.scores import estimate_as_linear
    from canonblup.stages.prepare.covariances import from_matrices
    from canonblup.stages.solve.nonlinear import nonlinear_weights, with_weights

    def once(data: "Data") -> tuple[Method, str, "Fit", "Data"]:
        if is_converted(job.model):
            return estimate_as_linear(job, data, choice)
        return *estimate(job, data, choice), data

    method, reason, fit, data = once(data)
    given = from_matrices(job.model, list(fit.covariances.values()))
    if (weights := nonlinear_weights(job, data, given, None)) is None:
        return method, reason, fit, data
    return once(with_weights(job, data, weights))


def _conduct(job: Job, choice: Choice, out: Location | None) -> Estimation:
    import polars as pl
    from threadpoolctl import threadpool_limits

    from canonblup.commands.estimation.budget import EstimationBudget, smaller
    from canonblup.commands.estimation.effects import estimated_effects
    from canonblup.commands.estimation.estimated_model import stage_model, with_estimates
    from canonblup.commands.estimation.monte_carlo import forget
    from canonblup.commands.estimation.summary import summarise, tables, weight_warnings
    from canonblup.stages.partition import join_cluster
    from canonblup.stages.prepare.covariances import order_warnings
    from canonblup.stages.prepare.data import sample_records
    from canonblup.stages.prepare.stages import prepare
    from canonblup.stages.publish.markers import genotype_facts, genotype_overview
    from canonblup.stages.publish.overview import data_overview, model_overview, small_effects
    from canonblup.stages.publish.problems import write_problems
    from canonblup.stages.publish.variances import portions

    job.budget, job.estimating = EstimationBudget(job.options.memory), True
    if choice.method == "ai":
        job.factored = "The equations of AI-REML for", smaller(job.model)
    join_cluster(job)
    job.warn(*order_warnings(job.model))
    if job.model.spec.external:
        job.warn("reml leaves the external proofs out. They stay in the model that it writes.")
    data = prepare(job)
    job.store.commit()  # the chunks serve the next attempt, whatever becomes of this one
    method, reason, fit, data = _fit(job, data, choice)
    job.warn(*fit.boundary.values(), *fit.warnings)
    problems = pl.DataFrame(job.store.table(write_problems(job)))
    weight = (
        data.census.mean_weight if all(job.model.weights) and not job.model.weights_differ else None
    )
    with (
        job.stage("effects"),
        threadpool_limits(1 if job.seconds["fit"] < 1 else job.options.threads),
    ):
        effects, fixed = estimated_effects(job, data, fit, method)
    shares = list(portions(job.model, data, sample_records(job, data)))
    summary = (
        {"method": method, "method_reason": reason}
        | summarise(job.model, fit, shares, weight)
        | data_counts(job.model, data)
    )
    job.warn(*weight_warnings(summary))
    summary |= {
        "records_without_traits": data.census.empty,
        "problems": len(problems),
    } | genotype_facts(data)
    frames = tables(summary, fit) | {"problems": problems, "effects": effects}
    if data.heterogeneity:
        frames["heterogeneity"] = pl.DataFrame(job.store.table(data.heterogeneity.files[0]))
    model = with_estimates(job, summary)
    if out:
        details = data_overview(job, data) | model_overview(job, data, fit.covariances, fixed)
        details |= small_effects(job.model, effects) | genotype_overview(job, data, None)
        model_first = partial(stage_model, job, model)
        summary = publish(job, out, "reml", frames, summary, details, model_first)
    else:
        summary |= job.provenance()
    if method == "monte-carlo":
        forget(job.store)
    return Estimation(
        **{name: frames[name] for name in _TABLES},
        profile=frames.get("profile"),
        heterogeneity=frames.get("heterogeneity"),
        model=model,
        summary=summary,
    )
