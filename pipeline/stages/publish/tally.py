"""The distribution, the trend and the extremes of one output column.

Each slice of the animals gives a `Range`, and then `Counts` within the range of all. Both add up.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints

_BINS, _TOP = 40, 10


@dataclass(frozen=True)
class Highest:
    """Of equal values, the earlier place wins."""

    places: Ints
    values: Floats
    most: int

    @classmethod
    def of(cls, places: Ints, values: Floats, most: int = _TOP) -> "Highest":
        least = np.partition(values, -most)[-most] if len(values) > most else -np.inf
        at = np.flatnonzero(values >= least)
        at = at[np.argsort(-values[at], kind="stable")[:most]]
        return cls(places[at], values[at], most)

    def __add__(self, later: "Highest") -> "Highest":
        places, values = np.append(self.places, later.places), np.append(self.values, later.values)
        return self.of(places, values, self.most)


@dataclass(frozen=True)
class Range:
    count: int
    total: float
    least: float
    most: float
    highest: Highest
    lowest: Highest

    @classmethod
    def of(cls, values: Floats, first: int, ranked: bool) -> "Range":
        """`first` is the slice's place among all animals. NaN is left out."""
        places = np.arange(first, first + len(values))
        if not np.isfinite(values.sum()):
            places, values = places[np.isfinite(values)], values[np.isfinite(values)]
        ends = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
        some = values[: len(values) * ranked]
        extremes = Highest.of(places, some), Highest.of(places, -some)
        return cls(len(values), float(values.sum()), *ends, *extremes)

    def __add__(self, later: "Range") -> "Range":
        ends = min(self.least, later.least), max(self.most, later.most)
        extremes = self.highest + later.highest, self.lowest + later.lowest
        return Range(self.count + later.count, self.total + later.total, *ends, *extremes)

    @property
    def mean(self) -> float:
        return self.total / max(self.count, 1)

    def extremes(self) -> dict[str, Ints]:
        """Places, from the most extreme on."""
        return {"highest": self.highest.places, "lowest": self.lowest.places}


@dataclass(frozen=True)
class Counts:
    squares: float  # about the mean
    bins: Ints  # the last holds only the maximum
    sums: Floats  # by cohort
    sizes: Ints

    @classmethod
    def of(cls, values: Floats, cohort: Ints, cohorts: int, within: Range) -> "Counts":
        if not np.isfinite(values.sum()):
            cohort, values = cohort[np.isfinite(values)], values[np.isfinite(values)]
        centred = values - within.mean
        squares = float(np.einsum("i,i", centred, centred))
        place = np.subtract(values, within.least, out=centred)
        place *= _BINS / max(within.most - within.least, 1e-300)
        bins = np.bincount(place.astype(np.intp), minlength=_BINS + 1)
        sums = np.bincount(cohort, values, cohorts).astype(float)
        return cls(squares, bins, sums, np.bincount(cohort, minlength=cohorts))

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def distribution(self, within: Range) -> dict[str, Any] | None:
        """`counts` are of equal classes from `least` to `most`."""
        if not within.count:
            return None
        return {
            "mean": within.mean,
            "deviation": (self.squares / within.count) ** 0.5,
            "least": within.least,
            "most": within.most,
            "counts": [*self.bins[:-2].tolist(), int(self.bins[-2:].sum())],
        }

    def trend(self) -> list[float | None]:
        """The mean by birth year."""
        cohorts = zip(self.sums.tolist(), self.sizes.tolist(), strict=True)
        return [total / size if size else None for total, size in cohorts][:-1]
