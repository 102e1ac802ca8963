"""Refuses a job that is too large for the memory budget, as soon as its size shows."""

from canonblup.job.job import Job
from canonblup.job.memory import animal_width, driver_bytes, pedigree_bytes, sparse_assembly_bytes

_REPEATED = 1.2  # a pedigree's rows may count some animals twice


def needed_bytes(job: Job, animals: int, levels: int, trunk: int = 0) -> tuple[int, int]:
    """On the driver: the most in any stage, and what the partitions cannot have."""
    most, staying = pedigree_bytes(job.budget, animals)
    others = driver_bytes(job.model, job.options, animals, levels, trunk)
    others += 8 * animal_width(job.model) * animals * job.gathers
    return max(most, staying + others), staying + others


def require_memory(
    job: Job, animals: int, levels: int, records: int, how: str = "", trunk: int = 0, more: int = 0
) -> int:
    """Returns the bytes left for partitions. `how` qualifies the figures in a refusal, and
    `more` is what genotypes need."""
    most, staying = needed_bytes(job, animals, levels, trunk)
    job.budget.require(most + more, f"The equations of {how}{animals:,} animals")
    if job.factored:
        job.budget.require(
            sparse_assembly_bytes(job.model, animals, records),
            f"{job.factored[0]} {how}{animals:,} animals",
            how="at least ",
            remedy=job.factored[1],
        )
    return job.budget.usable - staying - more


def require_for_stated_rows(job: Job) -> None:
    """Parquet files and lake tables say how many rows they have, so none need be read."""
    pedigree, records = (job.partitions[table] for table in ("pedigree", "records"))
    if {p.location for p in pedigree if p.location} & {p.location for p in records}:
        return  # the rows are records, of which an animal may have many
    rows = sum(partition.stated_rows() for partition in pedigree)
    needed = needed_bytes(job, rows, 0)[0]
    require_memory(
        job,
        rows if needed > _REPEATED * job.budget.usable else int(rows / _REPEATED),
        0,
        0,
        "about ",
    )
