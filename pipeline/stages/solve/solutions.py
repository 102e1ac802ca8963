"""The solutions of a solve. Most animals' rows stay in the files that their partitions wrote."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from canonblup.io.store.manifest import File
from canonblup.io.store.store import Files
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.effects import ANIMALS, Model
from canonblup.solvers.passes.equations import Eliminated
from canonblup.stages.routing import Source


@dataclass(frozen=True)
class Solutions:
    blocks: list[Floats]  # each levels x width; of the animals, only the rows on the driver
    eliminated: Eliminated
    rows: Ints | None = None  # of those animals, rising; None for all that have equations
    stored: list[File] = field(default_factory=list)  # the other animals, by code

    @classmethod
    def of(cls, model: Model, x: Floats, eliminated: Eliminated, **others: Any) -> "Solutions":
        return cls([model.part(x, b) for b in range(len(model.blocks))], eliminated, **others)

    @property
    def width(self) -> int:
        return int(self.blocks[ANIMALS].shape[1])


def as_table(codes: Ints, rows: Floats) -> dict[str, Any]:
    """As the store keeps solutions."""
    return {"code": codes} | {f"x{j}": column for j, column in enumerate(rows.T)}


def stored_rows(
    files: Files, file: File, place_of: Any, change: Floats | None = None
) -> tuple[Source, int]:
    """`place_of` is by code, and ends with -1 for all others. `change` multiplies the rows."""
    return partial(_read, files, file, place_of, change), file.rows


def _read(files: Files, file: File, place_of: Any, change: Floats | None) -> tuple[Ints, Floats]:
    columns, place_of = files.arrays(file), np.asarray(place_of)
    places = place_of[np.minimum(columns.pop("code"), len(place_of) - 1)]
    rows = np.column_stack(list(columns.values())) if columns else np.empty((file.rows, 0))
    return places, rows if change is None else rows @ change.T
