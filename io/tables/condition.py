"""An SQL condition on the rows of a table, as Polars reads it.

A text file does not say which of its columns are numbers, so each column takes the type that the
condition asks of it. The rows that it keeps are then the same in every format.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date
from itertools import product

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.errors import InputError
from canonblup.io.tables.dates import read_dates

_EXAMPLES = {"number": 1.0, "text": "1", "date": date(2020, 1, 1), "flag": True}
_FLAGS = {"true": "1", "false": "0"}
_A_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_OVER_ROWS = re.compile(
    r"\b(?:avg|sum|min|max|count|median|std\w*|var\w*|quantile\w*|first\w*|last\w*|over)\s*\(",
    re.IGNORECASE,
)


class Condition:
    def __init__(self, text: str, key: str = "records.where") -> None:
        """Raises `ValueError` with a remedy. `key` is its place in the model file."""
        self._key = key
        if _OVER_ROWS.search(re.sub(r"'[^']*'", "", text)):
            raise ValueError("compares a row with others. Write the limit as a number")
        try:
            self._expression = pl.sql_expr(text)
        except pl.exceptions.PolarsError as error:
            raise ValueError(f"is no SQL condition ({_first_line(error)}). Correct it") from None
        self._types = defaultdict[str, set[str]](lambda: {*_EXAMPLES})
        self._dated = set[str]()  # the columns that are compared with a date
        for part in _parts(self._expression):
            names, fitting = _columns(part), _fitting_types(part, part is self._expression)
            for k, name in enumerate(names):
                self._types[name] &= {types[k] for types in fitting}
            self._dated |= {*names} if _A_DATE.search(str(part)) else set()
        if not self._types or not all(self._types.values()):
            raise ValueError(
                "must be true or false for each row, and take each column as one type. Write a "
                "condition such as year >= 2005 AND breed = 'HOL'"
            )

    @property
    def columns(self) -> list[str]:
        return list(self._types)

    def holds(
        self, labels: Mapping[str, pl.Series], file: str, rows: NDArray[np.int64], form: str | None
    ) -> NDArray[np.bool_]:
        """As in SQL, a comparison with a missing value does not hold. `form` is that of dates."""
        return self.verdicts(labels, file, rows, form).fill_null(False).to_numpy()

    def verdicts(
        self, labels: Mapping[str, pl.Series], file: str, rows: NDArray[np.int64], form: str | None
    ) -> pl.Series:
        """True, false, or null where missing values leave it open."""
        typed = {}
        for name in self._types:
            typed[name], what = self._typed(name, labels[name], form)
            if len(bad := (typed[name].is_null() & labels[name].is_not_null()).arg_true()):
                value, remedy = labels[name][bad[:1]], "Correct it, or list it under 'missing'."
                if what == "a number" and read_dates(value, form)["year"][0]:
                    remedy = f"For the year of a date, write year({name})."
                raise InputError(
                    f"{file}, row {rows[bad[0]]}: {name!r} is {value[0]!r}, but "
                    f"{self._key} takes it for {what}. {remedy}"
                )
        try:
            found = pl.DataFrame(typed).select(self._expression).to_series()
        except pl.exceptions.PolarsError as error:
            raise InputError(
                f"{file}: {self._key} cannot be applied ({_first_line(error)}). Correct it."
            ) from None
        return found.cast(pl.Boolean)

    def _typed(self, name: str, text: pl.Series, form: str | None) -> tuple[pl.Series, str]:
        types = self._types[name]
        if name in self._dated or types == {"date"}:
            distinct = text.unique().drop_nulls()
            days = read_dates(distinct, form).select(pl.date("year", "month", "day")).to_series()
            days = text.replace_strict(distinct, days, default=None, return_dtype=pl.Date)
            what = "a date, which needs a 'date_format' unless the year is first"
            return days if "date" in types else days.cast(pl.String), what
        numbers = text.str.to_lowercase().replace(_FLAGS).str.replace(",", ".", literal=True)
        numbers = numbers.cast(pl.Float64, strict=False)
        if "text" in types and ("number" not in types or numbers.null_count() > text.null_count()):
            return text, "text"
        return (numbers, "a number") if "number" in types else (numbers != 0, "true or false")


def _columns(expression: pl.Expr) -> list[str]:
    return list(dict.fromkeys(expression.meta.root_names()))


def _parts(expression: pl.Expr) -> Iterator[pl.Expr]:
    """Its comparisons: the smallest parts that are true or false."""
    inner = [part for part in expression.meta.pop() if _columns(part) and not part.meta.is_column()]
    tests = [part for part in inner if len(_columns(part)) > 3 or _fitting_types(part, True)]
    if not tests:
        yield expression
        return
    for part in expression.meta.pop():
        yield from _parts(part) if any(part.meta.eq(test) for test in tests) else [part]


def _fitting_types(expression: pl.Expr, as_test: bool) -> list[tuple[str, ...]]:
    """Those of its columns with which it can be evaluated; `as_test`, to true or false."""
    names, fitting = _columns(expression), []
    if len(names) > 4:
        raise ValueError("has more than four columns in one comparison. Add a column that holds it")
    for types in product(_EXAMPLES, repeat=len(names)):
        example = pl.DataFrame(
            {name: [_EXAMPLES[of]] for name, of in zip(names, types, strict=True)}
        )
        with suppress(pl.exceptions.PolarsError):
            is_test = example.select(expression).dtypes == [pl.Boolean]
            fitting += [types] * (is_test or not (as_test or expression.meta.is_column()))
    return fitting


def _first_line(error: Exception) -> str:
    return str(error).splitlines()[0]
