"""Traits that stand on rows of their own, though their residuals are to be correlated."""

from functools import partial

import numpy as np

from canonblup.io.model.components import components
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.kernels.numbering import number
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.model.residual import observed
from canonblup.stages.ingest.parts import Part, scan
from canonblup.stages.prepare.census import Census

_SELDOM = 0.1  # of the animals that have both traits have them in one record


def warn_of_split_rows(job: Job, parts: list[Part], census: Census) -> None:
    traits, given = (
        job.model.traits,
        [c.given for c in components(job.model) if c.kind == "residual"],
    )
    if len(traits) < 2:
        return
    unknown = np.ones((len(traits),) * 2)
    correlated = np.any([np.array(unknown if of is None else of) for of in given], axis=0)
    together = partial(_together, len(traits))
    records = np.sum(list(scan(job, "patterns", parts, ["pattern"], together)), axis=0)
    animals = together({"pattern": census.seen["animal"]})
    first, second = np.nonzero(np.triu(correlated & (records < _SELDOM * animals), 1))
    if len(first):
        i, j = first[0], second[0]
        others = f" The same holds for {len(first) - 1:,} more pair(s) of traits." * (
            len(first) > 1
        )
        job.warn(
            f"{animals[i, j]:,.0f} animal(s) have both {traits[i]!r} and {traits[j]!r}, but "
            f"{records[i, j]:,.0f} record(s) do, and the residual covariance acts only within a "
            f"record.{others} If each trait has a row of its own, join the rows with "
            f'merge_by = ["{job.model.spec.records.animal}"] in [records], adding any column that '
            "tells an animal's repeated records apart. Otherwise set that covariance to 0."
        )


def _together(traits: int, columns: Columns) -> Floats:
    """Traits x traits: how many of the patterns have both."""
    distinct, kind = number(columns["pattern"].astype(np.int64), 0)
    seen = observed(distinct, traits)
    counts: Floats = seen.T * np.bincount(kind, minlength=len(distinct)) @ seen
    return counts
