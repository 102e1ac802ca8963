"""Turns columns of any type into labels and numbers."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.errors import InputError
from canonblup.io.tables.faults import EXAMPLES, Fault, quoted
from canonblup.io.tables.header import Request
from canonblup.io.tables.labels import LONGEST_LABEL, PADDING, SCIENTIFIC, SPELLINGS

LARGEST_NUMBER = 1e50  # sums of squares must stay finite

Rows = NDArray[np.int64]

_OTHER = {".": ",", ",": "."}
_EITHER = r"^[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$"  # 1.234: a decimal mark, or thousands?
_GROUPED = r"^[+-]?[1-9]\d{{0,2}}(?:[{mark} '\u2019\xa0\u202f]\d{{3}})+(?:[{other}]\d*)?$"

log = logging.getLogger("canonblup")


class Converter:
    """Converts the columns of one file, and remembers what they show of its decimal mark."""

    def __init__(self, request: Request, decimal: str | None) -> None:
        self._request, self._decimal = request, decimal
        self._marks: dict[str, set[str]] = defaultdict(set)  # by column: those beyond doubt
        self._grouping: set[str] = set()  # marks that have stood between thousands
        self._assumed: dict[tuple[str, str], str] = {}  # by column and mark: a doubtful value
        self._said: set[str] = set()

    def labels(self, column: pl.Series, rows: Rows, codes: Sequence[str], ids: bool) -> pl.Series:
        """Text, with a null for each of the `codes`."""
        if column.dtype.is_float():
            column = self._whole(column, rows, ids)
        if column.dtype.is_integer():
            whole = [int(code) for code in codes if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", code)]
            fitting = pl.Series(whole, dtype=pl.Int64).cast(column.dtype, strict=False)
            return _without(column, column.is_in(fitting.implode())).cast(pl.String)
        text = self._text(column)
        everything = text.str.join("").item()  # far quicker to search than the column
        if not everything.isascii():
            text = text.str.normalize("NFC")
        if any(space in everything for space in PADDING):
            text = text.str.strip_chars(PADDING)
        for sign, pattern in SPELLINGS:
            if sign in everything:
                text = text.str.replace(pattern, "${1}")
        if ids and "+" in everything and (odd := text.str.contains(SCIENTIFIC)).any():
            self._warn_once(
                column.name,
                f"{self._places(text, rows, odd)[0]}: an ID in scientific notation, as a "
                "spreadsheet writes long numbers. Animals may be merged or fail to match. Export "
                "the column again as text.",
            )
        remedy = f"The limit for an ID or level is {LONGEST_LABEL:,} bytes. Check the quotes."
        self._report(text, rows, text.str.len_bytes() > LONGEST_LABEL, "is too long", remedy)
        return _without(text, text.is_in(list(codes)))

    def _whole(self, column: pl.Series, rows: Rows, ids: bool) -> pl.Series:
        """Floats as integers, or as text if some are not whole."""
        column = column.fill_nan(None)
        if ids:
            exact = 2.0 ** (53 if column.dtype == pl.Float64 else 24)
            what = "is a floating-point number too large to hold all digits of an ID"
            self._report(column, rows, column.abs() >= exact, what, "Store the column as text.")
        integers = column.cast(pl.Int64, strict=False)
        is_whole = integers.cast(column.dtype).eq_missing(column)
        if is_whole.all():
            return integers
        return integers.cast(pl.String).zip_with(is_whole, column.cast(pl.String))

    def _text(self, column: pl.Series) -> pl.Series:
        try:
            if isinstance(column.dtype, pl.Datetime):
                return column.dt.to_string("%Y-%m-%d %H:%M:%S%.f")
            if isinstance(column.dtype, pl.Duration):
                return column.dt.to_string()
            if not (column.dtype.is_nested() or column.dtype.is_object()):
                return column.cast(pl.String)
        except pl.exceptions.PolarsError:
            pass
        raise InputError(
            f"{self._request.file}: the column {column.name!r} has the type {column.dtype}. "
            "Store it as text, numbers or dates."
        )

    def numbers(
        self, frame: pl.DataFrame, rows: Rows, codes: Sequence[str], delimiter: str | None
    ) -> dict[str, NDArray[np.float64]]:
        """Floats, with NaN for each of the `codes`. The columns share their decimal mark."""
        texts = {}
        for column in frame:
            if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null)):
                text = self._text(column).str.strip_chars(PADDING)
                texts[column.name] = text = _without(text, text.is_in(list(codes)))
                self._observe(text, rows)
        self._settle_doubts(delimiter)
        as_numbers = pl.Series(codes).str.replace(",", ".").cast(pl.Float64, strict=False)
        result = {}
        for column in frame:
            given = texts.get(column.name, column)
            values = self._parse(given) if column.name in texts else given.cast(pl.Float64)
            if (unread := values.is_null() & given.is_not_null()).any() and column.name in texts:
                unread &= given.str.to_lowercase() != "na"
            coded = as_numbers.drop_nulls().drop_nans()
            if column.dtype == pl.Float32:
                coded = coded.cast(pl.Float32).cast(pl.Float64)
            if len(coded):
                values = _without(values, values.is_in(coded.implode()))
            array = values.to_numpy()
            bad = unread | pl.Series(np.abs(array) > LARGEST_NUMBER)
            if bad.any():
                remedy = "Correct it, or list it under 'missing' in [records]."
                what = f"is not a finite number below {LARGEST_NUMBER:g}"
                self._report(given, rows, bad, "is not a number" if unread.any() else what, remedy)
                array = np.where(bad.to_numpy(), np.nan, array)
            result[column.name] = array
        return result

    def _observe(self, text: pl.Series, rows: Rows) -> None:
        """Notes the decimal marks that are beyond doubt, and the first values that are not."""
        if self._decimal:
            return
        marks = self._marks[text.name]
        for mark in {".", ","} - marks:
            if not (marked := text.str.contains(mark, literal=True)).any():
                continue
            doubtful = text.str.contains(_EITHER.format(mark=mark))
            if (marked & ~doubtful & text.str.contains(rf"[{mark}]\d+$")).any():
                grouped = text.str.contains(_GROUPED.format(mark=mark, other=_OTHER[mark]))
                if (marked & ~grouped).any():
                    marks.add(mark)
            if text.str.contains(rf"\d[{mark}]\d{{3}}[.,]\d").any():
                self._grouping.add(mark)
            if doubtful.any():
                self._assumed.setdefault((text.name, mark), self._places(text, rows, doubtful)[0])

    def _mark_of(self, name: str) -> set[str]:
        if self._decimal:
            return {self._decimal}
        return self._marks[name] or {mark for marks in self._marks.values() for mark in marks}

    def _settle_doubts(self, delimiter: str | None) -> None:
        """A doubtful mark is a decimal one only if the rest of the file, or custom, says so."""
        for (name, mark), place in list(self._assumed.items()):
            shown = self._mark_of(name)
            if mark in self._grouping and mark not in self._marks[name]:
                continue
            if mark in self._marks[name] or shown == {mark}:
                continue
            remedy = 'Set decimal = "." or decimal = "," in [records].'
            doubt = f"{place}, where {mark!r} may be the decimal mark or separate thousands"
            if shown or (mark == "," and delimiter != ";"):
                if f"doubt {name}" not in self._said:
                    self._said.add(f"doubt {name}")
                    self._request.report(Fault("ambiguous number(s)", 1, [doubt], remedy))
            elif delimiter == ";":
                self._warn_once("mark", f"{doubt}. It was read as the decimal mark. {remedy}")

    def _parse(self, text: pl.Series) -> pl.Series:
        values = text.cast(pl.Float64, strict=False)
        marks = self._marks[text.name]
        thousands = {_OTHER[self._decimal]} if self._decimal else self._grouping - marks
        if values.null_count() == text.null_count() and "." not in thousands:
            return values
        cell = pl.first().str.replace("\u2212", "-").str.replace(r"(\d)[dD]([+-]\d)", "${1}e${2}")
        plain = cell if self._decimal == "." else cell.str.replace(",", ".", literal=True)
        if self._decimal == ",":
            plain = pl.when(~cell.str.contains(r"^[^e]*\.[^e]*$")).then(plain)
        for mark, other in _OTHER.items():
            grouped = cell.str.contains(_GROUPED.format(mark=mark, other=other))
            if mark not in thousands:
                grouped &= ~cell.str.contains(rf"^[^{mark}]*[{mark}]\d{{3}}$")
            digits = cell.str.replace_all(rf"[^\d{other}+-]", "").str.replace(",", ".")
            if mark != self._decimal:
                plain = pl.when(grouped).then(digits).otherwise(plain)
        if "," in marks and "comma" not in self._said:
            self._said.add("comma")
            log.info("%s: numbers have a decimal comma", self._request.file)
        return text.to_frame().select(plain.cast(pl.Float64, strict=False)).to_series()

    def _places(self, column: pl.Series, rows: Rows, where: pl.Series) -> list[str]:
        return [
            f"{self._request.file}, row {rows[k]}: {column.name!r} is {quoted(column[k])}"
            for k in where.arg_true().head(EXAMPLES)
        ]

    def _report(
        self, column: pl.Series, rows: Rows, bad: pl.Series, what: str, remedy: str
    ) -> None:
        if count := int(bad.sum()):
            examples = [f"{place}, which {what}" for place in self._places(column, rows, bad)]
            self._request.report(Fault(f"bad value(s) of {column.name!r}", count, examples, remedy))

    def _warn_once(self, key: str, message: str) -> None:
        if f"warned {key}" not in self._said:
            self._said.add(f"warned {key}")
            self._request.warnings.append(message)


def _without(column: pl.Series, where: pl.Series) -> pl.Series:
    return column.set(where.fill_null(False), None) if where.any() else column
