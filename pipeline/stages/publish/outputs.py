"""What `run`, `reml` and `validate` all put in `--out`: tables, a report and a summary."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from canonblup.io.csv_export import write_csv
from canonblup.io.genotypes.published import FOR_PREDICTION
from canonblup.io.location import Location
from canonblup.io.model.file import ModelFile
from canonblup.io.report import write_report
from canonblup.io.results import PREVIOUS, Publication, publishing
from canonblup.io.store.manifest import File
from canonblup.job.job import Job

if TYPE_CHECKING:
    import polars as pl

    from canonblup.stages.prepare.data import Data

_REPORT = "report.html"


def file_names(tables: Iterable[str], csv: bool) -> list[str]:
    """The files that `publish` writes beside the summary."""
    formats = ("parquet", "csv") if csv else ("parquet",)
    return [_REPORT, *(f"{table}.{ending}" for table in tables for ending in formats)]


def data_counts(model: ModelFile, data: "Data") -> dict[str, Any]:
    """The summary's keys for the data that were used."""
    moments = data.census.moments
    return {
        "animals": len(data.animals.shown),
        "records": data.census.records,
        **({"records_excluded": data.census.excluded} if model.spec.records.where else {}),
        "observations": {t: moments[f"y{j}"].count for j, t in enumerate(model.traits)},
        **({"heterogeneity": data.heterogeneity.facts} if data.heterogeneity else {}),
    }


def publish(
    job: Job,
    out: Location,
    command: str,
    tables: "Mapping[str, File | pl.DataFrame]",
    summary: dict[str, Any],
    details: dict[str, Any],
    first: Callable[[Publication], None] | None = None,
) -> dict[str, Any]:
    """Returns the summary as written. A table is a file of the store, or a frame. `details` are
    for the report, and `first` stages any files that precede the tables."""
    with publishing(out) as publication:
        with job.stage("publish"):
            if first:
                first(publication)
            for name, table in tables.items():
                if isinstance(table, File):
                    parquet = job.store.locate(table)
                    publication.copy(f"{name}.parquet", parquet, table.checksum)
                else:
                    parquet = publication.stage(f"{name}.parquet")
                    with parquet.open("wb") as file:
                        table.write_parquet(file)
                if job.options.csv and name not in FOR_PREDICTION and not name.startswith(PREVIOUS):
                    write_csv(parquet, publication.stage(f"{name}.csv"))
            report = publication.stage(_REPORT)
            write_report(report, command, job.model, summary | job.provenance(), details)
        return publication.finish(summary | job.provenance())
