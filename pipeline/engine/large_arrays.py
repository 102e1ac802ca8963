"""Keeps the driver's arrays by animal on its disk, if they would crowd the memory budget.

They remain ordinary arrays. The system reads their pages as they are used and `release_freed` gives
them back, so each stage holds only the arrays that it works on.
"""

import mmap
import tempfile
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from canonblup.engine.spill import spill_errors, spill_folder
from canonblup.job.job import Job
from canonblup.job.memory import MAPPED, release_freed

Array = TypeVar("Array", bound=NDArray[Any])


def hold(job: Job, array: Array) -> Array:
    """The array itself, or a copy in a file. That has no name, so it goes with the process."""
    if not job.budget.is_crowded_by(len(array)):
        return array
    folder = spill_folder(job.store.root)
    with spill_errors(folder), tempfile.TemporaryFile(dir=folder) as file:
        file.write(np.ascontiguousarray(array).data)
        file.flush()
        MAPPED.add(pages := mmap.mmap(file.fileno(), array.nbytes))
    release_freed()
    return cast(Array, np.frombuffer(pages, array.dtype).reshape(array.shape))
