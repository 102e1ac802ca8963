"""Values of traits and covariates that lie far from the others."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from canonblup.io.tables.faults import Fault
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Floats
from canonblup.stages.findings.places import Columns, Places
from canonblup.stages.ingest.parts import Part, scan
from canonblup.stages.ingest.records import RecordCleaner
from canonblup.stages.prepare.census import Census

OUTLYING, GROSS = 5.0, 8.0  # robust standard deviations
_SAMPLE, _FEWEST = 100_000, 5


@dataclass(frozen=True)
class _Bulk:
    median: float
    spread: float

    @classmethod
    def of(cls, sample: Floats) -> "_Bulk":
        """From quantiles, since a gross error inflates the ordinary SD and so hides itself."""
        ordered, tenth = np.sort(sample), -(-(len(sample) - 1) // 10)
        median = float(ordered[(len(ordered) - 1) // 2])
        spread = float(ordered[-1 - tenth] - ordered[tenth]) / 2.563
        if spread <= 0:  # nearly all alike, as in a rare disease: only a third value can be odd
            others = sample[sample != median]
            spread = float(np.median(np.abs(others - median))) if len(others) else np.inf
        return cls(median, spread)

    def bounds(self, deviations: float) -> tuple[float, float]:
        return self.median - deviations * self.spread, self.median + deviations * self.spread


def outliers(
    job: Job, places: Places, records: RecordCleaner, parts: list[Part], census: Census, mild: bool
) -> list[Fault]:
    """The gross ones and, if asked, the `mild` ones that large and skewed data always have."""
    steps = {of: census.moments[of].count // _SAMPLE + 1 for of in records.numeric.values()}
    faults, samples = [], list(scan(job, "sample", parts, [*steps], partial(_sample, steps)))
    for name, column in records.numeric.items():
        sample = np.concatenate([of_part.pop(column) for of_part in samples])
        if len(sample) < _FEWEST or name not in records.wanted.numbers:
            continue
        bulk = _Bulk.of(sample)
        gross = _gross_bounds(sample, bulk)
        searches = {"gross outlier": (gross, (-np.inf, np.inf))}
        if mild:
            searches["outlier"] = bulk.bounds(OUTLYING), gross
        ranges = np.array([part.facts["ranges"][column] for part in parts], float)
        for kind, (inner, outer) in searches.items():
            if np.nanmin(ranges) < inner[0] or np.nanmax(ranges) > inner[1]:
                faults += _between(places, name, column, bulk, kind, inner, outer)
    return faults


def _sample(steps: dict[str, int], columns: Mapping[str, Floats]) -> dict[str, Floats]:
    pieces = {name: columns[name][::step] for name, step in steps.items()}
    return {name: piece[~np.isnan(piece)] for name, piece in pieces.items()}


def _gross_bounds(sample: Floats, bulk: _Bulk) -> tuple[float, float]:
    """Wider for few values, whose spread is uncertain, and for heavy tails. Counts are skewed,
    so a high value must be outlying on the scale of logarithms too."""
    few = 1 + 10 / len(sample)
    tail = np.quantile(np.abs(sample - bulk.median), 0.995, method="lower") / bulk.spread
    heavy = min(3 * float(tail), 2 * GROSS) if len(sample) >= 1000 else 0.0
    low, high = bulk.bounds(max(GROSS * few, heavy))
    positive = sample[sample > 0]
    if len(positive) >= _FEWEST and np.count_nonzero(sample < 0) < 0.1 * len(sample):
        highest = _Bulk.of(np.log(positive)).bounds(OUTLYING * few)[1]
        high = max(high, float(np.exp(min(highest, 200.0)))) if np.isfinite(highest) else high
    return low, high


def _between(
    places: Places,
    name: str,
    column: str,
    bulk: _Bulk,
    kind: str,
    inner: tuple[float, float],
    outer: tuple[float, float],
) -> list[Fault]:
    def beyond(values: Floats, bounds: tuple[float, float]) -> np.ndarray:
        return (values < bounds[0]) | (values > bounds[1])

    def describe(columns: Columns, k: int) -> str:
        value = columns[column][k]
        return (
            f"has the {kind} {value:.10g} for {name!r}, "
            f"{abs(value - bulk.median) / bulk.spread:,.1f} SD from the median {bulk.median:g}"
        )

    return places.where(
        [column],
        lambda columns: beyond(columns[column], inner) & ~beyond(columns[column], outer),
        describe,
        f"{kind}(s) of {name!r}",
        "Outliers are used as they are: correct those that are errors.",
    )
