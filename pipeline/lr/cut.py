"""The cut, and the reading of the records that come before it."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from canonblup.ingest.parts import Clean
from canonblup.ingest.problems import problems
from canonblup.ingest.records import RecordCleaner
from canonblup.io.errors import InputError
from canonblup.io.model_file import ModelFile
from canonblup.io.tables.reader import Batch
from canonblup.solvers.compiled import Floats

UNDATED = "no value in the column of the cut: used in the whole evaluation only"

_TIME = r"(?:[ T]\d.*)?$"
# 01/02/2018 is not among these, since its day and month cannot be told apart.
_DATES = (
    r"^(?P<year>\d{4})[-/](?P<month>\d{1,2})(?:[-/](?P<day>\d{1,2}))?" + _TIME,
    r"^(?P<day>\d{1,2})\.(?P<month>\d{1,2})\.(?P<year>\d{4})" + _TIME,
)
_PACKED = r"^(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)$"


def _days(text: pl.Series, forms: tuple[str, ...]) -> Floats:
    """Dates as numbers such as 20180301; NaN for anything else."""

    def read(form: str) -> pl.Expr:
        part = pl.col("text").str.extract_groups(form).struct.field
        date = pl.concat_str(part("year"), part("month"), part("day").fill_null("1"), separator="-")
        return date.str.to_date("%Y-%m-%d", strict=False).dt.strftime("%Y%m%d").cast(pl.Float64)

    return text.to_frame("text").select(pl.coalesce(map(read, forms))).to_series().to_numpy()


@dataclass(frozen=True)
class Cut:
    column: str
    value: str  # as typed
    number: float  # NaN if the value is a date
    day: float  # NaN if it is neither a date nor a year

    @classmethod
    def parse(cls, text: Any) -> "Cut":
        column, _, value = (part.strip() for part in str(text).rpartition("="))
        one = pl.Series([value])
        number = one.cast(pl.Float64, strict=False).to_numpy()[0]
        start = pl.Series([f"{value}-01"]) if re.fullmatch(r"\d{4}", value) else one
        day = _days(start, (*_DATES, _PACKED))[0]
        if not column or ":" in value or not (math.isfinite(number) or math.isfinite(day)):
            raise InputError(
                f"--cut is {text!r}. Give a column of the records and a number or a date, "
                "such as year=2018 or weighed=2018-07-01."
            )
        return cls(column, value, float(number), float(day))

    def __str__(self) -> str:
        return f"{self.column}={self.value}"

    def offsets(self, values: pl.Series) -> Floats:
        """Negative before the cut; NaN for what cannot be compared with it."""
        offset: Floats = values.cast(pl.Float64, strict=False).to_numpy() - self.number
        if len(rest := np.flatnonzero(~np.isfinite(offset))):
            offset[rest] = _days(values.gather(rest), (*_DATES, _PACKED)) - self.day
        return offset


class EarlyRecords(RecordCleaner):
    """Reads the records from the cut onwards as if they had no trait."""

    def __init__(self, model: ModelFile, cut: Cut) -> None:
        super().__init__(model)
        self._cut = cut
        classes = tuple(dict.fromkeys([*self.wanted.classes, cut.column]))
        self.wanted = replace(self.wanted, classes=classes)

    @property
    def recipe(self) -> Any:
        return super().recipe, str(self._cut)

    def clean(self, batch: Batch, file: str) -> Clean:
        cut, traits = self._cut, self._model.traits
        values = batch.classes[cut.column]
        offset, blank = cut.offsets(values), values.is_null().to_numpy()
        observed = np.any([~np.isnan(batch.numbers[name]) for name in traits], axis=0)
        if len(bad := np.flatnonzero(observed & ~blank & np.isnan(offset))):
            raise InputError(
                f"{file}, row {batch.rows[bad[0]]}: {cut.column!r} is {values[int(bad[0])]!r}, "
                f"which cannot be compared with the cut {cut.value!r}. Use numbers in both, or "
                "dates such as 2018-07-01 in both."
            )
        early = offset < 0
        numbers = {name: np.where(early, batch.numbers[name], np.nan) for name in traits}
        clean = super().clean(replace(batch, numbers=batch.numbers | numbers), file)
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
