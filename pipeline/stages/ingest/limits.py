"""Reads the traits of a batch of records, with the categories and the flags of censoring."""

import numpy as np
import polars as pl

from canonblup.io.errors import listed
from canonblup.io.model.file import ModelFile
from canonblup.io.tables.faults import EXAMPLES, Fault
from canonblup.io.tables.reader import Batch
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints

_FLAGS = {"0": 0, "false": 0, "1": 1, "true": 1}
_NONE, _UNKNOWN = -1, -2


def limit_column(trait: int) -> str:
    return f"k{trait}"


class Limits:
    def __init__(self, model: ModelFile) -> None:
        self._traits, self._categories = model.traits, model.categories
        self._censoring = model.censoring
        self.columns = {*(model.traits[j] for j in self._categories), *self._censoring.values()}

    def read(
        self, batch: Batch, file: str, faults: list[Fault]
    ) -> tuple[list[Floats], dict[int, Ints]]:
        """Each trait's values, where a category counts from 0, and the codes of the limits."""
        values = {j: batch.numbers.get(name) for j, name in enumerate(self._traits)}
        limits = {}
        for j, categories in self._categories.items():
            name = self._traits[j]
            codes = _coded(batch.classes[name], {of: k for k, of in enumerate(categories)})
            faults += _fault(
                batch,
                file,
                name,
                codes == _UNKNOWN,
                f"value(s) of {name!r} that are no category",
                f"Its categories are {listed(categories, 12)}. Correct the value, put it in its "
                f"place in trait.{name}.categories, or add it to 'missing' in [records].",
            )
            limits[j] = np.maximum(codes, _NONE)
            values[j] = np.where(codes >= 0, codes, np.nan)
        for j, column in self._censoring.items():
            name = self._traits[j]
            flags = _coded(batch.classes[column].str.to_lowercase(), _FLAGS)
            faults += _fault(
                batch,
                file,
                column,
                flags == _UNKNOWN,
                f"flag(s) in {column!r} that are neither true nor false",
                "Write 1 or true where the record is censored, and else 0, false or nothing.",
            )
            faults += _fault(
                batch,
                file,
                column,
                (flags == 1) & np.isnan(batch.numbers[name]),
                f"censored record(s) without a value of {name!r}",
                f"A censored record needs the value that {name!r} had reached so far. Give it, or "
                "clear the flag.",
            )
            limits[j] = np.where(flags == 1, 0, _NONE).astype(np.int32)
        return [np.asarray(of) for of in values.values()], limits


def _coded(labels: pl.Series, codes: dict[str, int]) -> Ints:
    """A number may be written in any way, such as 2.0 for 2."""
    known = pl.Series(list(codes), dtype=pl.String)
    of_number = dict(zip(_as_numbers(known), codes.values(), strict=True))
    distinct = labels.drop_nulls().unique()
    places = [
        codes.get(label, _UNKNOWN if number is None else of_number.get(number, _UNKNOWN))
        for label, number in zip(distinct, _as_numbers(distinct), strict=True)
    ]
    coded = labels.replace_strict(distinct, places, default=_NONE, return_dtype=pl.Int32)
    return coded.cast(pl.Int32).fill_null(_NONE).to_numpy()


def _as_numbers(labels: pl.Series) -> pl.Series:
    return labels.str.replace(r",(0+)$", ".$1").cast(pl.Float64, strict=False)


def _fault(batch: Batch, file: str, column: str, bad: Flags, kind: str, remedy: str) -> list[Fault]:
    at, labels = np.flatnonzero(bad), batch.classes[column]
    examples = [
        f"{file}, row {batch.rows[k]}: {column!r} is {labels[k]!r}" for k in at[:EXAMPLES].tolist()
    ]
    return [Fault(kind, len(at), examples, remedy)] * bool(len(at))
