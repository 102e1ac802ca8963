from collections.abc import Mapping
from typing import Any

from canonblup.job import Job
from canonblup.prepare.data import Data
from canonblup.publish.animals import AnimalValues
from canonblup.solvers.compiled import Floats


def overview(
    job: Job, data: Data, values: AnimalValues, further: Mapping[str, Floats]
) -> dict[str, Any]:
    return {}
