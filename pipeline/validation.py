"""`validate`: bias, dispersion and the ratio of accuracies by the LR method."""

from dataclasses import dataclass
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from canonblup.evaluation import PathLike
from canonblup.io.location import Location
from canonblup.io.model_file import ModelFile, ModelSource, load_model
from canonblup.io.results import publishing, refuse_foreign, result_names
from canonblup.io.store.store import open_store
from canonblup.job import Job, open_job, storage_errors
from canonblup.options import Options
from canonblup.release import adopt

if TYPE_CHECKING:
    import polars as pl

_TABLES = ("validation", "validation_animals", "problems")


@dataclass(frozen=True)
class Validation:
    """The tables and the summary of a validation."""

    statistics: "pl.DataFrame"
    animals: "pl.DataFrame"
    problems: "pl.DataFrame"
    summary: dict[str, Any]


def validate(
    model: ModelSource,
    *,
    cut: str,
    out: PathLike | None = None,
    store: PathLike | None = None,
    pedigree: Any = None,
    records: Any = None,
    tolerance: float | None = None,
    max_passes: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    chunk_rows: int | None = None,
    memory: str | int | None = None,
    csv: bool = False,
) -> Validation:
    """Evaluates `model` without the records from `cut` onwards and with all, and compares the
    breeding values of the animals whose first records were cut (Legarra & Reverter 2018).

    `cut` is a column of the records and a number or a date, such as "year=2018". The other
    keywords, and the errors, are those of `run`.
    """
    options = Options(
        tolerance=tolerance,
        max_passes=max_passes,
        workers=workers,
        scheduler=scheduler,
        chunk_rows=chunk_rows,
        memory=memory,
        csv=csv,
    )
    file = load_model(model, pedigree=pedigree, records=records)
    folder = None if out is None else Location.of(out)
    if store is not None:
        return _validate(file, cut, options, Location.of(store), folder)
    if folder:
        return _validate(file, cut, options, folder / "store", folder)
    with storage_errors(), TemporaryDirectory() as temporary:
        return _validate(file, cut, options, Location.of(temporary), None)


def _validate(
    model: ModelFile, cut: str, options: Options, store: Location, out: Location | None
) -> Validation:
    from canonblup.lr import tables
    from canonblup.lr.cut import Cut
    from canonblup.lr.evaluations import Evaluations, partial_job
    from canonblup.prepare.covariances import covariances
    from canonblup.solve.stage import check_cluster
    from canonblup.solvers.lr import CONFIDENCE

    parsed, given = Cut.parse(cut), covariances(model, options)
    # A store holds one evaluation, so each gets its own, apart from that of `run`.
    with (
        open_job(model, options, store / "validation" / "whole", out) as job,
        open_store(store / "validation" / "partial", options.threads) as early_store,
    ):
        adopt(early_store)
        if out:
            _check_folder(job, out)
        check_cluster(job)
        job.warn(*given.warnings)
        early = partial_job(job, early_store)
        compared = Evaluations(job, early, parsed, given).compare()
        statistics = tables.statistics_by_trait(model, compared)
        table, problems = tables.statistics_table(statistics), tables.problem_table(job, early)
        _warn_of_gaps(job, table)
        whole = compared.facts["whole"]
        summary = (
            {"converged": True, "confidence": CONFIDENCE, "statistics": statistics}
            | whole
            | compared.facts
            | {"problems": problems.height}
        )
        result = Validation(table, tables.animal_table(model, compared), problems, summary)
        if out:
            summary |= _publish(job, result, tables.report_details(model, compared), out)
        summary |= job.provenance()
        return result


def _check_folder(job: Job, out: Location) -> None:
    formats = ("parquet", "csv") if job.options.csv else ("parquet",)
    refuse_foreign(out, ["report.html", *(f"{t}.{f}" for t in _TABLES for f in formats)])
    if "breeding_values.parquet" in result_names(out):
        job.warn(f"The validation replaces the summary, report and problems of the run in {out}.")


def _warn_of_gaps(job: Job, table: "pl.DataFrame") -> None:
    for trait, statistic, estimate, error, *_ in table.iter_rows():
        if estimate is None:
            job.warn(
                f"{trait!r}: the validation animals' partial breeding values are all the same, so "
                "there is no dispersion and no ratio of accuracies."
            )
        elif error is None:
            job.warn(
                f"{trait!r}: the {statistic.replace('_', ' ')} has no interval. The cut records "
                "add nothing, or the earlier ones cannot tell a fixed group from the fixed effects."
            )


def _publish(
    job: Job, result: Validation, details: dict[str, Any], out: Location
) -> dict[str, Any]:
    from canonblup.io.csv_export import write_csv
    from canonblup.io.report import write_report

    frames = result.statistics, result.animals, result.problems
    with publishing(out) as publication:
        with job.stage("publish"):
            for name, frame in zip(_TABLES, frames, strict=True):
                parquet = publication.stage(f"{name}.parquet")
                with parquet.open("wb") as file:
                    frame.write_parquet(file)
                if job.options.csv:
                    write_csv(parquet, publication.stage(f"{name}.csv"))
            summary = result.summary | job.provenance()
            write_report(publication.stage("report.html"), "validate", job.model, summary, details)
        return publication.finish(result.summary | job.provenance())
