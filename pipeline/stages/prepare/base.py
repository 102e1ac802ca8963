"""Finds the animals whose mean is the base of the breeding values."""

import numpy as np

from canonblup.io.errors import listed
from canonblup.io.tables.faults import EXAMPLES
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Flags
from canonblup.stages.ingest.codebook import Codebooks
from canonblup.stages.ingest.inspection import report_message
from canonblup.stages.ingest.pedigree import IN_BASE
from canonblup.stages.prepare.pedigree import Animals


def base_animals(
    job: Job, books: Codebooks, animals: Animals, attributes: dict[str, str]
) -> Flags | None:
    if not (base := job.model.spec.base):
        return None
    labels = books[attributes["base"]].shown()
    wanted = labels == (IN_BASE if base.where else base.value)
    chosen = np.append(wanted.to_numpy(), False)[animals.attributes["base"]]
    if base.where and not chosen.any():
        report_message(
            job,
            f"{job.model.name}: base.where holds for no animal of the pedigree. Correct it; text "
            "is compared with its case, and a comparison with a missing value does not hold.",
        )
    elif not chosen.any():
        examples = listed(labels.head(EXAMPLES).to_list())
        report_message(
            job,
            f"{job.model.name}: base.value: no animal has {base.value!r} in the pedigree's column "
            f"{base.column!r}. Use a value that occurs, such as {examples}.",
        )
    return chosen
