"""Reads numbers with a decimal point or comma, and with or without thousands separators.

Most values show which mark is which. `1.234` and `1,234` do not: they follow the other values of
their column or file, and are refused where those leave it open.
"""

import logging
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.tables.faults import Fault
from canonblup.io.tables.header import Request
from canonblup.io.tables.labels import PADDING

_OTHER = {".": ",", ",": "."}
_DOUBTFUL = {mark: rf"^[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$" for mark in _OTHER}
_GROUPED = {
    mark: rf"^[+-]?[1-9]\d{{0,2}}(?:[{mark} '\u2019\xa0\u202f]\d{{3}})+(?:[{other}]\d*)?$"
    for mark, other in _OTHER.items()
}

log = logging.getLogger("canonblup")


class Numerals:
    """For each batch of a file: `observe` all columns, `settle`, then `parse` them."""

    def __init__(self, request: Request, decimal: str | None) -> None:
        self._request, self._decimal = request, decimal
        self._decimals: dict[str, set[str]] = defaultdict(set)  # by column: marks beyond doubt
        self._grouping: set[str] = set()  # marks that have stood between thousands
        self._bare: set[str] = set()  # undecided columns that also hold values such as 987
        self._doubts: dict[tuple[str, str], str] = {}  # by column and mark: the first such value
        self._as_thousands: dict[tuple[str, str], bool] = {}  # how it was read
        self._said: set[str] = set()
        self._remedy = (
            f'Set decimal = "." or decimal = "," in [{request.section}].'
            if request.section
            else "Write the table with commas between the columns, and with decimal points."
        )

    def observe(
        self, name: str, text: pl.Series, rows: NDArray[np.int64], codes: Sequence[str]
    ) -> tuple[pl.Series, pl.Series | None]:
        """The text with nulls for the `codes`, and its numbers if all are plain ones."""
        values = text.cast(pl.Float64, strict=False)
        if plain := text.filter(values.is_null()).is_in(list(codes)).all():
            gaps = values.is_null()
        else:
            text = text.str.strip_chars(PADDING)
            gaps = text.is_in(list(codes)).fill_null(False)
        text = text.set(gaps, None) if gaps.any() else text
        if not self._decimal:
            self._note_marks(name, text, rows, {"."} if plain else {".", ","})
        return text, values if plain else None

    def regroups(self, name: str) -> bool:
        """Whether even a plain number, such as 1.234, must be parsed."""
        return "." in self._thousands(name)

    def _note_marks(
        self, name: str, text: pl.Series, rows: NDArray[np.int64], marks: set[str]
    ) -> None:
        decimals = self._decimals[name]
        for mark in sorted(marks - decimals):
            if not text.str.contains(mark, literal=True).any():
                continue
            if (text.str.contains(rf"[{mark}]\d+$") & ~text.str.contains(_GROUPED[mark])).any():
                decimals.add(mark)
                if mark == "," and self._first_time("comma"):
                    log.info("%s: numbers have a decimal comma", self._request.file)
            if text.str.contains(rf"\d[{mark}]\d{{3}}[.,]\d").any():
                self._grouping.add(mark)
            for k in text.str.contains(_DOUBTFUL[mark]).arg_true().head(1):
                self._doubts.setdefault(
                    (name, mark),
                    f"{self._request.file}, row {rows[k]}: {name!r} is {text[k]!r}, where "
                    f"{mark!r} may be the decimal mark or separate thousands",
                )
            if not decimals and text.str.contains(r"^[+-]?\d{3}$").any():
                self._bare.add(name)

    def settle(self, delimiter: str | None) -> None:
        for (name, mark), doubt in self._doubts.items():
            own, thousands = self._decimals[name], mark in self._thousands(name)
            shown = own or set().union(*self._decimals.values())
            if self._as_thousands.setdefault((name, mark), thousands) != thousands:
                settled = False  # an earlier batch was read the other way
            elif thousands or mark in own or shown == {mark}:
                continue
            elif delimiter == ";":  # which goes with decimal commas
                settled = not shown and (mark == "," or name not in self._bare)
            else:
                settled = not shown and mark == "."
            if not settled and self._first_time(f"fault {name}"):
                self._request.report(Fault("ambiguous number(s)", 1, [doubt], self._remedy))
            elif settled and (delimiter == ";" or name in self._bare) and self._first_time("doubt"):
                self._request.warn(f"{doubt}. It was read as the former. {self._remedy}")

    def parse(self, name: str, text: pl.Series) -> pl.Series:
        """Null for what is not a number."""
        thousands = self._thousands(name)
        if not any(text.str.contains(mark, literal=True).any() for mark in thousands):
            values = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
            if values.null_count() == text.null_count():
                return values
        cell = pl.first().str.replace("\u2212", "-").str.replace(r"(\d)[dD]([+-]\d)", "${1}e${2}")
        plain = cell if self._decimal == "." else cell.str.replace(",", ".", literal=True)
        if self._decimal == ",":  # a workbook's numbers come with a point and an exponent
            plain = pl.when(~cell.str.contains(r"^[^e]*\.[^e]*$")).then(plain)
        for mark, other in _OTHER.items():
            grouped = cell.str.contains(_GROUPED[mark])
            if mark not in thousands:
                grouped &= ~cell.str.contains(rf"^[^{mark}]*[{mark}]\d{{3}}$")
            digits = cell.str.replace_all(rf"[^\d{other}+-]", "").str.replace(",", ".")
            if mark != self._decimal:
                plain = pl.when(grouped).then(digits).otherwise(plain)
        return text.to_frame().select(plain.cast(pl.Float64, strict=False)).to_series()

    def _thousands(self, name: str) -> set[str]:
        return {_OTHER[self._decimal]} if self._decimal else self._grouping - self._decimals[name]

    def _first_time(self, key: str) -> bool:
        first = key not in self._said
        self._said.add(key)
        return first
