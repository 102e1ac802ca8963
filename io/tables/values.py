"""Turns columns of any type into labels and numbers."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.errors import InputError
from canonblup.io.tables.arrow_types import as_text, type_name
from canonblup.io.tables.dates import may_have_short_years, read_dates
from canonblup.io.tables.faults import EXAMPLES, Fault, quoted
from canonblup.io.tables.header import Request
from canonblup.io.tables.labels import (
    LONGEST_LABEL,
    PADDING,
    R_EXPONENT,
    SCIENTIFIC,
    SPELLINGS,
    from_r_exponent,
)
from canonblup.io.tables.numerals import Numerals

LARGEST_NUMBER = 1e50  # sums of squares must stay finite

Rows = NDArray[np.int64]


class Converter:
    """Converts the columns of one file, batch by batch."""

    def __init__(self, request: Request, decimal: str | None) -> None:
        self._request, self._numerals = request, Numerals(request, decimal)
        self._warned: set[str] = set()  # columns

    def labels(
        self, name: str, column: pl.Series, rows: Rows, codes: Sequence[str], ids: bool
    ) -> pl.Series:
        """Text, with a null for each of the `codes`."""
        if column.dtype.is_float():
            column = self._whole(name, column, rows, ids)
        if column.dtype.is_integer():
            whole = [int(code) for code in codes if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", code)]
            fitting = pl.Series(whole, dtype=pl.Int64).cast(column.dtype, strict=False)
            return _without(column, column.is_in(fitting.implode())).cast(pl.String)
        text = self._text(name, column)
        everything = text.str.join("").item()  # far quicker to search than the column
        if not everything.isascii():
            text = text.str.normalize("NFC")
        if any(space in everything for space in PADDING):
            text = text.str.strip_chars(PADDING)
        given = text
        for sign, pattern in SPELLINGS:
            if sign in everything:
                text = text.str.replace(pattern, "${1}")
        # Among 999 and 1.001, the label 1.000 is a thousand and must not merge with 1.
        if ".000" in everything and not (given.str.ends_with(".000") | text.is_in(codes)).all():
            text = given.zip_with(given.str.contains(r"^[1-9]\d{0,2}\.000$").fill_null(False), text)
        if "e+" in everything:
            text = self._without_r_exponents(name, text, rows)
        suspect = ids and "+" in everything and name not in self._warned
        if suspect and (odd := text.str.contains(SCIENTIFIC)).any():
            self._warned.add(name)
            self._request.warn(
                f"{self._places(name, text, rows, odd)[0]}: an ID in scientific notation, as a "
                "spreadsheet writes long numbers. Animals may be merged or fail to match. Export "
                "the column again as text.",
            )
        remedy = f"The limit for an ID or level is {LONGEST_LABEL:,} bytes. Check the quotes."
        self._report(name, text, rows, text.str.len_bytes() > LONGEST_LABEL, "is too long", remedy)
        return _without(text, text.is_in(list(codes)))

    def _without_r_exponents(self, name: str, text: pl.Series, rows: Rows) -> pl.Series:
        odd = text.filter(text.str.contains(R_EXPONENT)).unique()
        plain = {given: digits for given in odd if (digits := from_r_exponent(given)) != given}
        if not plain:
            return text
        where = text.is_in(list(plain))
        self._request.warn(
            f"{self._places(name, text, rows, where)[0]}, which is probably one and the same as "
            f"{plain[text.filter(where)[0]]!r}, and is read so. R writes round numbers this way; "
            "options(scipen = 999) prevents it."
        )
        return text.replace(plain)

    def date_parts(
        self,
        part: str,
        name: str,
        text: pl.Series,
        rows: Rows,
        form: str | None,
        order: bool | None,
    ) -> pl.Series:
        """The year, quarter or month of a column's labels. `order` is true if days come first."""
        distinct = text.unique().drop_nulls()
        dates = read_dates(distinct, form, None if part == "year" else order)
        values = dates["year" if part == "year" else "month"]
        if part == "quarter":
            values = (values + 2) // 3
        if not form and name not in self._warned and may_have_short_years(distinct):
            self._warned.add(name)
            self._request.warn(
                f"{self._places(name, text, rows, text.is_not_null())[0]}, which is read as a year "
                'and a month, but may be a day. Set date_format = "%Y%m" or "%y%m%d".'
            )
        example = 'such as date_format = "%d/%m/%Y" or "%m/%d/%Y"'
        faults = {
            "does not show whether the day or the month comes first, nor does its column": (
                dates["open"] & values.is_null(),
                f"Give its form in the table's section, {example}.",
            ),
            f"is no date with a {'year' if part == 'year' else 'month'}"
            + (f" in the form {form!r}" if form else ""): (
                ~dates["open"] & values.is_null(),
                f"Correct it, list it under 'missing', or give the form of the dates, {example}, "
                'or "spreadsheet" for serial numbers.',
            ),
        }
        for what, (bad, remedy) in faults.items():
            if bad.any():
                self._report(
                    name, text, rows, text.is_in(distinct.filter(bad).implode()), what, remedy
                )
        return text.replace_strict(distinct, values, default=None, return_dtype=pl.Int32)

    def _whole(self, name: str, column: pl.Series, rows: Rows, ids: bool) -> pl.Series:
        """Floats as integers, or as text if some are not whole."""
        column = column.fill_nan(None)
        if ids:
            exact = 2.0 ** (53 if column.dtype == pl.Float64 else 24)
            what = "is a floating-point number too large to hold all digits of an ID"
            self._report(
                name, column, rows, column.abs() >= exact, what, "Store the column as text."
            )
        integers = column.cast(pl.Int64, strict=False)
        return integers if integers.cast(column.dtype).eq_missing(column).all() else as_text(column)

    def _text(self, name: str, column: pl.Series) -> pl.Series:
        try:
            if not (column.dtype.is_nested() or column.dtype.is_object()):
                return as_text(column)
        except pl.exceptions.PolarsError:
            if column.dtype == pl.Binary:
                raise InputError(
                    f"{self._request.file}: the column {name!r} holds bytes that are not UTF-8 "
                    "text. Store it as text."
                ) from None
        raise InputError(
            f"{self._request.file}: the column {name!r} has the type {type_name(column)}. "
            "Store it as text, numbers or dates."
        )

    def numbers(
        self, columns: dict[str, pl.Series], rows: Rows, codes: Sequence[str], delimiter: str | None
    ) -> dict[str, NDArray[np.float64]]:
        """Floats, with NaN for each of the `codes`. The columns share their decimal mark."""
        texts = {
            name: self._numerals.observe(name, self._text(name, column), rows, codes)
            for name, column in columns.items()
            if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null))
        }
        self._numerals.settle(delimiter)
        coded = pl.Series(codes).str.replace(",", ".").cast(pl.Float64, strict=False).drop_nulls()
        result = {}
        for name, column in columns.items():
            given, values = texts.get(name, (column, None))
            if name not in texts:
                values = column.cast(pl.Float64)
            elif values is None or self._numerals.regroups(name):
                values = self._numerals.parse(name, given)
            unread = values.is_null() & given.is_not_null()
            if unread.any():
                unread &= ~given.str.to_lowercase().is_in(["na", "null"]).fill_null(True)
            array = values.to_numpy()
            for code in coded.drop_nans().cast(column.dtype if column.dtype.is_float() else float):
                array = np.where(array == code, np.nan, array)
            huge = pl.Series(np.abs(array) > LARGEST_NUMBER)
            if unread.any() or huge.any():
                other = f", or list it under 'missing' in [{self._request.section}]"
                remedy = f"Correct it{other if self._request.section else ''}."
                self._report(name, given, rows, unread, "is not a number", remedy)
                what = f"is not a finite number below {LARGEST_NUMBER:g}"
                self._report(name, given, rows, huge, what, remedy)
                array = np.where(huge.to_numpy(), np.nan, array)
            result[name] = array
        return result

    def _places(self, name: str, column: pl.Series, rows: Rows, where: pl.Series) -> list[str]:
        return [
            f"{self._request.file}, row {rows[k]}: {name!r} is {quoted(column[k])}"
            for k in where.arg_true().head(EXAMPLES)
        ]

    def _report(
        self, name: str, column: pl.Series, rows: Rows, bad: pl.Series, what: str, remedy: str
    ) -> None:
        if count := int(bad.sum()):
            examples = [f"{place}, which {what}" for place in self._places(name, column, rows, bad)]
            self._request.report(Fault(f"bad value(s) of {name!r}", count, examples, remedy))


def _without(column: pl.Series, where: pl.Series) -> pl.Series:
    return column.set(where.fill_null(False), None) if where.any() else column
