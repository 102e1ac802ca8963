"""Doubts about the classes of [heterogeneity], which need no estimate."""

from canonblup.job.job import Job
from canonblup.stages.ingest.records import RecordCleaner
from canonblup.stages.prepare.census import Census


def warn_of_classes(job: Job, records: RecordCleaner, census: Census) -> None:
    if not (spec := job.model.spec.heterogeneity):
        return
    column, names = records.classes[tuple(spec.columns)], " or ".join(map(repr, spec.columns))
    classed, classes = int(census.counts[column].sum()), len(census.order[column])
    if classed < census.records:
        job.warn(
            f"{census.records - classed:,} record(s) have no value in {names}, and so no class of "
            "[heterogeneity]. They are used unscaled. Fill those cells to have them scaled."
        )
    if classes < 2 or classed < 2 * classes:
        job.warn(
            f"heterogeneity.columns makes {classes:,} class(es) of {classed:,} records, so their "
            "variances can hardly be compared. Name columns such as the herd and the year."
        )
