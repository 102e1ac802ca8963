"""The records of `simulate --test-days`: daily yields in kg, at monthly tests of first lactations.

The figures are invented, at about the size of a Holstein's.
"""

import json

import numpy as np
from numpy.random import Generator

from canonblup.commands.simulation import draws
from canonblup.commands.simulation.breeding import FIRST_YEAR, YEARS, Cohort, Recorded, herd_labels
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.model.curves import Legendre

TRAITS = ("milk", "fat", "protein")

_FIRST_DAY, _LAST_DAY, _INTERVAL = 5, 305, 30
_DAYS = np.arange(_FIRST_DAY, _LAST_DAY + 1.0)
_AVERAGE, _OWN = (Legendre(("dim",), (_FIRST_DAY, _LAST_DAY), size) for size in (5, 3))
_PEAK, _LATE = 60, 280  # the days that persistency compares
_AGES = {"22-24": 0.94, "25-27": 1.0, "28-30": 1.05}  # months at calving, and the relative yield
_STAGES, _BREAKS = {"early": 6.0, "peak": 3.6, "late": 2.8}, (45, 150)  # milk's residual variance
_UNITS = np.array([1.0, 0.04, 0.03])
# a + b t + c exp(-0.05 t) on day t, for each trait
_SHAPES = np.array([[35.0, -0.04, -13.0], [1.28, -0.0009, 0.05], [1.06, -0.0007, -0.2]])

_MODEL = """\
traits = {traits}

[pedigree]
path = "pedigree"

[records]
path = "records"

[curve.average]
covariate = "dim"
degree = {average}
range = [{first}, {last}]

[curve.lactation]
covariate = "dim"
degree = {own}
range = [{first}, {last}]

[curve.lactation.sums]
305d = {{ first = {first}, last = {last} }}
persistency = [{{ at = {late} }}, {{ at = {peak}, weight = -1 }}]

[fixed.age]
curve = "average"

[fixed.herd_test_day]
columns = ["herd", "tested"]

[random.permanent]
columns = ["animal"]
curve = "lactation"
covariance = {permanent}

[genetic]
curve = "lactation"
covariance = {genetic}

[residual]
by = "stage"

[residual.covariance]
{residuals}
"""


def _covariance(deviations: Floats, correlations: tuple[float, float, float]) -> Floats:
    """Of the first of three variables, as many as there are `deviations`."""
    a, b, c = correlations
    whole, size = np.array([[1, a, b], [a, 1, c], [b, c, 1]]), len(deviations)
    return np.asarray(whole[:size, :size] * np.outer(deviations, deviations))


def _of_coefficients(terms: Floats, traits: Floats) -> Floats:
    """All traits for coefficient 0 come first."""
    return np.asarray(np.kron(terms, traits), np.float64)


def _written(matrix: Floats) -> str:
    rows = ["[" + ", ".join(f"{value:.10g}" for value in row) + "]" for row in matrix]
    return rows[0][1:-1] if len(rows) == 1 else "[\n    " + ",\n    ".join(rows) + ",\n]"


class MonthlyTests:
    maturity = 2

    def __init__(self, traits: int) -> None:
        self._names, units = list(TRAITS[:traits]), _UNITS[:traits]
        self.genetic = _of_coefficients(
            _covariance(np.array([3.0, 1.0, 0.6]), (0.2, -0.35, -0.1)),
            _covariance(units, (0.55, 0.85, 0.7)),
        )
        self._permanent = _of_coefficients(
            _covariance(np.array([3.5, 1.4, 0.8]), (-0.05, -0.1, -0.05)),
            _covariance(units, (0.8, 0.92, 0.85)),
        )
        self._noise = _covariance(units * [1.0, 1.4, 1.1][:traits], (0.65, 0.9, 0.7))
        # The average curve is the polynomial nearest to the shape, so that the model is true.
        shapes = np.column_stack([_DAYS**0, _DAYS, np.exp(-0.05 * _DAYS)]) @ _SHAPES[:traits].T
        self._average = np.linalg.lstsq(_AVERAGE.at(_DAYS), shapes, rcond=None)[0]
        self._test_days = np.zeros((0, 0, traits))  # herds x tests x traits

    def model(self) -> str:
        residuals = (f"{name} = {_written(v * self._noise)}" for name, v in _STAGES.items())
        return _MODEL.format(
            traits=json.dumps(self._names),
            average=_AVERAGE.size - 1,
            own=_OWN.size - 1,
            first=_FIRST_DAY,
            last=_LAST_DAY,
            peak=_PEAK,
            late=_LATE,
            permanent=_written(self._permanent),
            genetic=_written(self.genetic),
            residuals="\n".join(residuals),
        )

    def males(self, number: Ints) -> Flags:
        """Few bull calves enter the herd book."""
        return np.asarray((number - number[0]) % 8 == 0)

    def record(self, random: Generator, cohort: Cohort) -> Recorded:
        """A bull has no records, and is judged by his dam's milk."""
        if cohort.year == FIRST_YEAR:
            self._draw_test_days(random, cohort.herds)
        cows, traits = cohort.animals[~cohort.male], len(self._names)
        count = len(cows.number)
        months = random.integers(22, 31, count)
        born = 365 * (cohort.year - FIRST_YEAR) + random.integers(3, 365, count)
        calved = born + months * 61 // 2 + 15
        # One cow in five leaves the herd before her tenth test.
        tests = np.where(random.random(count) < 0.8, 10, random.integers(1, 10, count))
        cow, later = np.nonzero(np.arange(10) < tests[:, None])
        herd, age = cows.herd[cow], (months[cow] - 22) // 3
        visit = herd % _INTERVAL  # each herd has its own day in the round of tests
        test = later - (visit - calved[cow] - _FIRST_DAY) // _INTERVAL
        dim = _INTERVAL * test + visit - calved[cow]
        stage, day = np.digitize(dim, _BREAKS), dim.astype(np.float64)

        own: Floats = cows.value + draws.normal(random, count, self._permanent)
        spread = np.sqrt(list(_STAGES.values()))[stage, None]
        yields = np.einsum("ik,ikj->ij", _OWN.at(day), own.reshape(count, -1, traits)[cow])
        yields += spread * draws.normal(random, len(cow), self._noise)
        merit = cohort.animals.merit.copy()
        merit[~cohort.male] = np.bincount(cow, yields[:, 0]) / tests
        yields += np.array(list(_AGES.values()))[age, None] * (_AVERAGE.at(day) @ self._average)
        yields += self._test_days[herd, test]
        yields = np.maximum(yields, _UNITS[:traits])  # far out in the tail; no yield is negative
        yields[random.random(len(cow)) < 0.05, 1:] = np.nan  # no sample reached the laboratory

        who, calving = (
            np.flatnonzero(~cohort.male)[cow],
            np.datetime64(f"{FIRST_YEAR}-01-01") + calved,
        )
        columns = {
            "herd": herd_labels(cohort)[who],
            "calved": calving[cow],
            "age": np.array(list(_AGES))[age],
            "tested": calving[cow] + dim,
            "dim": dim,
            "stage": np.array(list(_STAGES))[stage],
        }
        for name, column in zip(self._names, yields.T, strict=True):
            columns[name] = column.round(1 if name == "milk" else 3)
        return Recorded(who, columns, merit)

    def _draw_test_days(self, random: Generator, herds: int) -> None:
        """Once for a region, since cows of several cohorts meet on a test day."""
        tests = 366 * (YEARS + 4) // _INTERVAL
        season = np.sin(2 * np.pi * _INTERVAL * np.arange(tests) / 365.25)[:, None]
        level = 2.5 * random.normal(size=(herds, 1, 1)) + 0.8 * season
        day = draws.normal(random, herds * tests, self._noise).reshape(herds, tests, -1)
        self._test_days = level * _UNITS[: len(self._names)] + day

    def true_values(self, value: Floats) -> dict[str, Floats]:
        """The columns of the breeding values: means, sums and coefficients."""
        late, peak = _OWN.at(np.array([_LATE, _PEAK], float))
        weights = {"": _OWN.mean, "_305d": _OWN.at(_DAYS).sum(axis=0), "_persistency": late - peak}
        weights |= {f"_{k}": unit for k, unit in enumerate(np.eye(_OWN.size))}
        curves = value.reshape(len(value), _OWN.size, -1)
        return {
            name + ending: curves[:, :, j] @ of
            for ending, of in weights.items()
            for j, name in enumerate(self._names)
        }
