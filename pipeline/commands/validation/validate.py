"""`validate`: bias, dispersion and the ratio of accuracies by the LR method."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from canonblup.io.errors import InputError
from canonblup.io.location import Location, PathLike
from canonblup.io.model.file import ModelFile
from canonblup.io.model.reading import ModelSource, load_model
from canonblup.io.results import refuse_foreign, result_names
from canonblup.io.storage_errors import storage_errors
from canonblup.io.store.store import open_store
from canonblup.io.sudden_end import temporary_folder
from canonblup.job.job import Job, open_job
from canonblup.job.options import Options
from canonblup.job.release import adopt
from canonblup.stages.publish.outputs import file_names, publish

if TYPE_CHECKING:
    import polars as pl

_TABLES = ("validation", "validation_animals", "problems")
_OF_BULLS = ("sire_tests", "validation_sires")


@dataclass(frozen=True)
class Validation:
    """The tables and the summary of a validation."""

    statistics: "pl.DataFrame"
    animals: "pl.DataFrame"
    problems: "pl.DataFrame"
    summary: dict[str, Any]
    sire_tests: "pl.DataFrame | None" = None  # with a pedigree
    sires: "pl.DataFrame | None" = None  # likewise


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
    wait: float | None = None,
    chunk_rows: int | None = None,
    memory: str | int | None = None,
    csv: bool = False,
) -> Validation:
    """Evaluates `model` without the records from `cut` onwards and with all, and compares the
    breeding values of the animals whose first records were cut (Legarra & Reverter 2018). It also
    tests the proofs of the bulls whose offspring's records were all cut, and two trends.

    `cut` is a column of the records and a number or a date, such as "year=2018". The other
    keywords, and the errors, are those of `run`.
    """
    options = Options(
        tolerance=tolerance,
        max_passes=max_passes,
        workers=workers,
        scheduler=scheduler,
        wait=wait,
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
    with storage_errors(), temporary_folder() as temporary:
        return _validate(file, cut, options, temporary, None)


def _validate(
    model: ModelFile, cut: str, options: Options, store: Location, out: Location | None
) -> Validation:
    from canonblup.commands.validation import tables
    from canonblup.commands.validation.cut import Cut
    from canonblup.commands.validation.evaluations import Evaluations, partial_job
    from canonblup.solvers.lr import CONFIDENCE
    from canonblup.stages.partition import join_cluster
    from canonblup.stages.prepare.covariances import covariances

    if "pedigree" not in model.tables and not model.spec.genotypes:
        raise InputError(
            f"{model.name}: 'validate' predicts animals from their relatives, and the model has "
            "none. Add [pedigree] or [genotypes]."
        )
    parsed, given = Cut.parse(cut, model.spec.records.date_format), covariances(model, options)
    options = replace(options, details="pedigree" in model.tables)  # the bulls' tests need them
    # A store holds one evaluation, so each gets its own, apart from that of `run`.
    with (
        open_job(model, options, store / "validation" / "whole", out) as job,
        open_store(store / "validation" / "partial", options.threads) as early_store,
    ):
        adopt(early_store)
        if out:
            _check_folder(job, out)
        join_cluster(job)
        job.warn(*given.warnings)
        if model.spec.external:
            job.warn("validate leaves the external proofs out, since they hold later records.")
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
        frames = table, tables.animal_table(model, compared), problems
        of_bulls = []
        if bulls := compared.bulls:
            of_bulls = tables.sire_tables(model, bulls)
            summary["sire_tests"] = tables.sire_tests(model, bulls)
            summary["validation_sires"] = len(bulls.labels)
        if out:
            named = dict(zip((*_TABLES, *_OF_BULLS), (*frames, *of_bulls), strict=False))
            details = tables.report_details(model, compared)
            summary = publish(job, out, "validate", named, summary, details)
        else:
            summary |= job.provenance()
        return Validation(*frames, summary, *of_bulls)


def _check_folder(job: Job, out: Location) -> None:
    refuse_foreign(out, file_names(_TABLES + _OF_BULLS * job.options.details, job.options.csv))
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
