"""Birth years from a pedigree's column of years or dates."""

from collections.abc import Callable

import numpy as np
import polars as pl

from canonblup.prepare.data import Data
from canonblup.solvers.compiled import Ints

_YEAR = "((?:1[89]|2[01])[0-9]{2})"
_FORMS = (
    f"(?:^|[^0-9]){_YEAR}(?:$|[^0-9])",  # 2018, 2018-03-01, 1.3.2018, 01MAR2018
    f"^{_YEAR}(?:0[0-9]|1[0-2])(?:[0-3][0-9])?(?:[.]0*)?$",  # 201803, 20180301
    f"^[0-9]{{3,4}}{_YEAR}(?:[.]0*)?$",  # 01032018
)
_WIDEST_GAP = 20


def birth_years(data: Data) -> tuple[list[int], Callable[[Ints | slice], Ints]]:
    """The years that occur, and a function from rows to places among them.

    An animal without a year gets the place after the last.
    """
    codes = data.animals.attributes.get("born")
    if codes is None:
        codes = np.broadcast_to(np.int32(-1), len(data.animals.code))
    labels = data.books[data.attributes["born"]].shown()
    used = np.zeros(len(labels) + 1, np.bool_)  # a book also keeps the labels of earlier runs
    used[codes] = True
    found = _years(labels.filter(used[:-1]))
    years = found.drop_nulls().unique().sort().to_numpy()
    place = np.full(len(used), len(years), np.intp)
    place[:-1][used[:-1]] = np.searchsorted(years, found.fill_null(9999).to_numpy())
    return years.tolist(), lambda rows: place.take(codes[rows])


def _years(labels: pl.Series) -> pl.Series:
    years = labels.str.extract(_FORMS[0])
    for form in _FORMS[1:]:
        if years.has_nulls():
            years = years.fill_null(labels.str.extract(form))
    if years.count():
        return years.cast(pl.Int64)
    # Without any calendar year, small numbers count the years from some start.
    counted = labels.str.extract("^([0-9]{1,2})(?:[.]0*)?$").cast(pl.Int64)
    if not (counted == 1).any():
        counted = counted.replace(0, None)
    # A wide gap means two-digit years from two centuries, which would be drawn in the wrong order.
    return (years if (counted.sort().diff() > _WIDEST_GAP).any() else counted).cast(pl.Int64)
