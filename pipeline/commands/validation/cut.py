"""The cut, and the reading of the records that come before it."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from canonblup.io.errors import InputError
from canonblup.io.model.file import ModelFile
from canonblup.io.tables.dates import day_numbers, read_dates
from canonblup.io.tables.labels import date_part
from canonblup.io.tables.reader import Batch
from canonblup.solvers.kernels.compiled import Floats
from canonblup.stages.ingest.problems import problems
from canonblup.stages.ingest.reading import Clean, dated_columns
from canonblup.stages.ingest.records import RecordCleaner

UNDATED = "no value in the column of the cut: used in the whole evaluation only"


def _days(text: pl.Series, date_format: str | None = None, day_first: bool | None = None) -> Floats:
    """Dates as numbers such as 20180301; NaN for anything else. With dots, as in 1.7.2018, the day
    is first unless the column shows otherwise."""
    days = day_numbers(read_dates(text, date_format, day_first))
    dotted = text.str.contains(r"^\d+\.\d+\.") & days.is_null()
    if day_first is None and dotted.any():
        days = day_numbers(read_dates(text, day_first=True)).zip_with(dotted, days)
    return days.cast(pl.Float64).to_numpy()


@dataclass(frozen=True)
class Cut:
    column: str
    value: str  # as typed
    number: float  # NaN if the value is a date
    day: float  # NaN if it is neither a date nor a year

    @classmethod
    def parse(cls, text: Any, date_format: str | None = None) -> "Cut":
        column, _, value = (part.strip() for part in str(text).rpartition("="))
        one = pl.Series([value])
        number = one.cast(pl.Float64, strict=False).to_numpy()[0]
        start = pl.Series([f"{value}-01"]) if re.fullmatch(r"\d{4}", value) else one
        day = _days(start, date_format)[0]
        if not column or ":" in value or not (math.isfinite(number) or math.isfinite(day)):
            raise InputError(
                f"--cut is {text!r}. Give a column of the records and a number or a date, "
                "such as year=2018 or weighed=2018-07-01."
            )
        return cls(column, value, float(number), float(day))

    def __str__(self) -> str:
        return f"{self.column}={self.value}"

    def offsets(self, values: pl.Series, date_format: str | None, day_first: bool | None) -> Floats:
        """Negative before the cut; NaN for what cannot be compared with it."""
        offset: Floats = values.cast(pl.Float64, strict=False).to_numpy() - self.number
        if len(rest := np.flatnonzero(~np.isfinite(offset))):
            text = values.gather(rest)
            days = _days(distinct := text.unique().drop_nulls(), date_format, day_first)
            found = text.replace_strict(distinct, days, default=None, return_dtype=pl.Float64)
            offset[rest] = found.to_numpy() - self.day
        return offset


class EarlyRecords(RecordCleaner):
    """Reads the records from the cut onwards as if they had no trait."""

    def __init__(self, model: ModelFile, cut: Cut) -> None:
        super().__init__(model)
        self._cut = cut
        classes = tuple(dict.fromkeys([*self.wanted.classes, cut.column]))
        self.wanted = replace(self.wanted, classes=classes)
        self.dated = dated_columns(self.wanted)
        if math.isfinite(cut.day) and not date_part(cut.column):
            self.dated.append(cut.column)

    @property
    def recipe(self) -> Any:
        return super().recipe, str(self._cut)

    def clean(self, batch: Batch, file: str) -> Clean:
        cut = self._cut
        values = batch.classes[cut.column]
        offset = cut.offsets(values, self._spec.date_format, self.wanted.day_first.get(cut.column))
        blank = values.is_null().to_numpy()
        observed = ~np.isnan(self._limits.read(batch, file, [])[0]).all(axis=0)
        if len(bad := np.flatnonzero(observed & ~blank & np.isnan(offset))):
            raise InputError(
                f"{file}, row {batch.rows[bad[0]]}: {cut.column!r} is {values[int(bad[0])]!r}, "
                f"which cannot be compared with the cut {cut.value!r}. Use numbers in both, or "
                "dates such as 2018-07-01 in both; for other dates, set 'date_format' in [records]."
            )
        early = offset < 0
        measured = batch.numbers.keys() & set(self._model.traits)
        numbers = batch.numbers | {
            of: np.where(early, batch.numbers[of], np.nan) for of in measured
        }
        late = pl.Series(~early)
        classes = batch.classes | {
            of: batch.classes[of].set(late, None) for of in self._limits.columns
        }
        clean = super().clean(replace(batch, numbers=numbers, classes=classes), file)
        undated = observed & blank
        animals = batch.ids[self._spec.animal].filter(undated)
        # Whatever else is wrong with a record, the whole evaluation lists it.
        clean.problems = [problems(file, batch.rows[undated], animals, UNDATED)]
        clean.facts["cut"] = {
            "at": str(cut),
            "before": int(np.count_nonzero(observed & early)),
            "after": int(np.count_nonzero(observed & (offset >= 0))),
            "without_value": len(animals),
            "example": next(iter(values.drop_nulls().head(1)), None),
        }
        return clean


def count_sides(cut: Cut, facts: list[dict[str, Any]]) -> dict[str, int]:
    """The records on each side, from the facts of all parts. Refuses a cut that divides nothing."""
    found = [part["cut"] for part in facts]
    counts = {key: sum(f[key] for f in found) for key in ("before", "after", "without_value")}
    if any(counts.values()) and not (counts["before"] and counts["after"]):
        example = next((f["example"] for f in found if f["example"]), None)
        held = f"values such as {example!r}" if example else "no values"
        raise InputError(
            f"--cut {cut} leaves {counts['before']:,} records before the cut and "
            f"{counts['after']:,} from it onwards; the column holds {held}. "
            "Choose a cut with records on both sides."
        )
    return counts
