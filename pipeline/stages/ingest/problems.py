"""Rows that were set aside, repaired or doubted."""

import polars as pl

from canonblup.io.store.manifest import File
from canonblup.io.store.store import Files
from canonblup.solvers.kernels.compiled import Ints

ROLE = "problems"
SCHEMA = pl.Schema({"file": pl.String, "row": pl.Int64, "animal": pl.String, "reason": pl.String})


def problems(
    file: str | pl.Series, rows: Ints | pl.Series, animals: pl.Series, reason: str | pl.Series
) -> pl.DataFrame:
    frame = pl.DataFrame({"row": rows, "animal": animals})
    return frame.select(file=pl.lit(file), row="row", animal="animal", reason=pl.lit(reason)).cast(
        SCHEMA
    )


def store_problems(store: Files, frames: list[pl.DataFrame]) -> list[File]:
    tables = [frame.to_arrow() for frame in frames if frame.height]
    return [store.write(ROLE, tables)] if tables else []
