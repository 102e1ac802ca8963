"""The results of a run, from its folder or as it returned them."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from canonblup.io.errors import InputError
from canonblup.io.location import Location
from canonblup.io.results import SUMMARY
from canonblup.io.storage_errors import storage_errors
from canonblup.solvers.kernels.compiled import Ints

_REMEDY = "Give the folder that 'canonblup run' wrote as its --out."
_ROWS = 250_000  # at a time


@dataclass(frozen=True)
class Results:
    name: str
    summary: dict[str, Any]
    tables: Mapping[str, pl.DataFrame | Location]

    @classmethod
    def in_folder(cls, folder: Location) -> "Results":
        with storage_errors(folder):
            if not (folder / SUMMARY).exists():
                raise InputError(
                    f"{folder}: there is no {SUMMARY}, and so no whole result. {_REMEDY}"
                )
            try:
                summary = json.loads((folder / SUMMARY).read_bytes())
                files = [name for name in summary["files"] if name.endswith(".parquet")]
            except (ValueError, KeyError, TypeError, AttributeError):
                raise InputError(
                    f"{folder}: {SUMMARY} is not as canonblup wrote it. {_REMEDY}"
                ) from None
        return cls(str(folder), summary, {n.removesuffix(".parquet"): folder / n for n in files})

    def require_unchanged(self) -> None:
        """A run removes the summary before it replaces any table."""
        if isinstance(table := self.tables["markers"], Location):
            with storage_errors(table):
                file = table.parent / SUMMARY
                if not file.exists() or json.loads(file.read_bytes()) != self.summary:
                    raise InputError(f"{self.name}: a run is replacing these results. Try again.")

    @cached_property
    def markers(self) -> pl.DataFrame:
        return self.table("markers").rename({"allele": "counted", "other_allele": "other"})

    @property
    def facts(self) -> dict[str, Any] | None:
        """What the run left for `predict`. The first releases left nothing."""
        return self.summary.get("prediction")

    @contextmanager
    def _opened(self, table: Location) -> Iterator[Any]:
        with storage_errors(table):
            try:
                with pa.OSFile(table.url) if table.is_local else table.open() as file:
                    yield pq.ParquetFile(file, pre_buffer=False)
            except (FileNotFoundError, pa.ArrowInvalid):
                raise InputError(
                    f"{self.name}: {table.name} is missing, or not as canonblup wrote it. "
                    f"{_REMEDY} A copy of it needs all the files that {SUMMARY} lists."
                ) from None

    def table(self, name: str) -> pl.DataFrame:
        if isinstance(table := self.tables[name], pl.DataFrame):
            return table
        with self._opened(table) as file:
            return pl.DataFrame(file.read())

    def pieces(
        self, name: str, columns: list[str] | None = None, rows: int = _ROWS
    ) -> Iterator[pl.DataFrame]:
        if isinstance(table := self.tables[name], pl.DataFrame):
            yield from table.select(columns or pl.all()).iter_slices(rows)
        else:
            with self._opened(table) as file:
                yield from map(pl.DataFrame, file.iter_batches(rows, columns=columns))

    def places(self, animals: pl.Series) -> Ints:
        """Their rows in the table of breeding values, or -1."""
        places, first = np.full(len(animals), -1), 0
        wanted = animals.to_frame("animal").with_row_index("at")
        for piece in self.pieces("breeding_values", ["animal"]):
            found = piece.with_row_index("row").join(wanted, "animal")
            places[found["at"].to_numpy()] = first + found["row"].to_numpy().astype(np.int64)
            first += piece.height
        return places

    def rows(self, name: str, places: Ints, columns: list[str] | None = None) -> pl.DataFrame:
        """With nulls for a place of -1."""
        wanted, found, first = np.unique(places[places >= 0]), [], 0
        for piece in self.pieces(name, columns):
            at = slice(*np.searchsorted(wanted, [first, first + piece.height]))
            found.append(piece[wanted[at] - first])
            first += piece.height
        order = pl.Series(np.searchsorted(wanted, places)).set(pl.Series(places < 0), None)
        return pl.concat(found).select(pl.all().gather(order))
