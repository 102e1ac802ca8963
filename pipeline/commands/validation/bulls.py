"""The validation on bulls: their proofs against their earlier values, and two trends."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from canonblup.io.errors import NotConvergedError
from canonblup.job.job import Job, log
from canonblup.solvers.iteration.block_cg import StalledError
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.lr import Estimate
from canonblup.solvers.proofs.split import DEVIATION, FIGURES, VARIANCE
from canonblup.solvers.reliability.simulation import simulated_solutions
from canonblup.solvers.sire_tests import (
    FEWEST_FAMILIES,
    FEWEST_YEARS,
    UNDEFINED,
    Daughters,
    Trend,
    regression,
    trend_of_variance,
    trend_within_bull,
)
from canonblup.stages.details import Details
from canonblup.stages.ingest.codebook import ANIMAL_BOOK
from canonblup.stages.partition import Partitioned
from canonblup.stages.prepare.birth_years import birth_years
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.system import System
from canonblup.stages.publish.animals import Coordinates

_FEWEST_BULLS = 3
_POINTS = 500  # of each trait, for the report's plot
_NO_YEARS = "The trends need birth years: give the pedigree a column “born” of years or dates."


class Finding(NamedTuple):
    """Of one test on one output, in its units."""

    slope: Estimate = UNDEFINED
    basis: int = 0  # the number of animals
    r_squared: float = np.nan
    note: str | None = None  # why it has no estimate, or no interval
    drawn: tuple[list[float], list[float]] | None = None


@dataclass(frozen=True)
class Bulls:
    """Those whose recorded offspring all came after the cut."""

    labels: Any  # as an Arrow array
    figures: dict[str, Floats]  # by the ending of a column: bulls x outputs
    findings: list[dict[str, Finding]]  # by output


@dataclass(frozen=True)
class SireTests:
    """On the whole evaluation. Both its `whole` and its `partial` values are outputs x rows on the
    common base, with a last row for an unknown parent. The partial one lacks those with NaN."""

    job: Job
    data: Data
    system: System
    details: Details
    whole: Floats
    partial: Floats
    unproven: Flags  # by row: predicted before the cut, but without recorded offspring
    recorded: Flags  # before the cut

    def run(self, parts: Partitioned) -> Bulls:
        log.info("Testing the bulls' proofs")
        chosen, figures = self._figures()
        findings = [self._regressions(chosen, figures, j) for j in range(len(self.whole))]
        years, place = birth_years(self.data, self.job.model.spec.pedigree.date_format)
        born = np.array([*years, 0], np.int16)[place(slice(None))]
        dyd = mendelian = [Finding(note=_NO_YEARS)] * len(findings)
        if years:
            dyd, mendelian = list(self._dyd_trends(born)), list(self._variance_trends(born, parts))
        for found, *trends in zip(findings, dyd, mendelian, strict=True):
            found["dyd_trend"], found["mendelian_variance_trend"] = trends
        codes = self.data.animals.code[chosen]
        return Bulls(self.data.books[ANIMAL_BOOK].take(codes).to_arrow(), figures, findings)

    @property
    def _deviations(self) -> Floats:
        found: Floats = np.linalg.norm(self.system.values[: len(self.whole)], axis=1)
        return np.where(found > 0, found, 1.0)

    def _figures(self) -> tuple[Ints, dict[str, Floats]]:
        """Only the change since the cut is deregressed. Otherwise all that was known before it, as
        from genotypes or his dam, would be inflated as if his daughters had shown it."""
        details, pedigree = self.details, self.data.pedigree
        partial, whole = (of[:, details.sires].T for of in (self.partial, self.whole))
        every = details.deregression.odds
        odds = np.where(self.recorded[details.sires, None], details.of_offspring, every)
        odds[details.of_sires["offspring"] == 0] = np.nan
        odds[odds <= 0] = np.nan  # as when a contemporary group has only his daughters
        proofs = partial + details.deregression(whole - partial) * every / odds
        chosen = self.unproven[details.sires] & details.of_sires["offspring"].any(axis=1)
        rows = details.sires[chosen]
        parents = self.partial[:, pedigree.sire[rows]] + self.partial[:, pedigree.dam[rows]]
        return rows, {
            "partial": partial[chosen],
            "parent_average": parents.T / 2,
            "whole": whole[chosen],
            "deregressed": proofs[chosen],
            "reliability": (odds / (1 + odds))[chosen],
        }

    def _regressions(self, rows: Ints, figures: dict[str, Floats], j: int) -> dict[str, Finding]:
        used = np.isfinite(figures["deregressed"][:, j] + figures["parent_average"][:, j])
        of = {name: column[used, j] for name, column in figures.items()}
        sire, unit = self.data.pedigree.sire[rows[used]], self._deviations[j]
        family = np.where(sire >= self.data.groups.count, sire, -1 - np.arange(len(sire)))

        def on(name: str) -> Finding:
            if len(sire) < _FEWEST_BULLS:
                return Finding(
                    note=f"Fewer than {_FEWEST_BULLS} bulls have all their recorded offspring "
                    "after the cut, so there is no regression. Try an earlier cut."
                )
            x, y = of[name], of["deregressed"]
            slope, explained = regression(x / unit, y / unit, of["reliability"], family)
            note = None
            if np.isnan(slope.estimate):
                note = "The bulls had the same values before the cut, so there is no regression."
            elif np.isnan(slope.lower):
                note = f"A regression's interval needs the sons of {FEWEST_FAMILIES} sires or more."
            some = np.random.default_rng(0).permutation(len(x))[:_POINTS]
            return Finding(slope, len(x), explained, note, (x[some].tolist(), y[some].tolist()))

        return {f"slope_on_{name}": on(name) for name in ("partial", "parent_average")}

    def _dyd_trends(self, born: Any) -> Iterator[Finding]:
        job, pedigree, outputs = self.job, self.data.pedigree, len(self.whole)
        if job.model.spec.genetic.sire_model:
            note = "In a sire model the daughters have no birth years, so DYD has no trend."
            yield from [Finding(note=note)] * outputs
            return
        rows = np.flatnonzero((born > 0) & (pedigree.sire >= pedigree.groups))
        figures = Coordinates(job.tasks, job.store.files, self.data, self.details.figures)
        pieces: list[list[Daughters]] = [[] for _ in range(outputs)]
        for piece in figures.routed(figures.places(rows)):
            own = piece.numbers(len(FIGURES) * outputs).reshape(-1, len(FIGURES), outputs)
            for j, unit in enumerate(self._deviations):
                seen = np.isfinite(own[:, DEVIATION, j])
                at = rows[piece.start : piece.stop][seen]
                dyd = 2 * own[seen, DEVIATION, j] - self.whole[j, pedigree.dam[at]]
                weights = 1 / (own[seen, VARIANCE, j] + unit**2 / pedigree.precision[at])
                pieces[j].append(Daughters.of(pedigree.sire[at], born[at], dyd, weights))
        job.scratch.clear()
        needs = f"{FEWEST_FAMILIES} bulls with recorded offspring of several birth years"
        yield from (_of_trend(trend_within_bull(of), f"DYD needs {needs}") for of in pieces)

    def _variance_trends(self, born: Any, parts: Partitioned) -> Iterator[Finding]:
        pedigree, loading = self.data.pedigree, self.system.values[: len(self.whole)]
        rows = np.flatnonzero(
            (born > 0) & (np.minimum(pedigree.sire, pedigree.dam) >= pedigree.groups)
        )

        def squares(values: Floats) -> Floats:
            mean = (values[:, pedigree.sire[rows]] + values[:, pedigree.dam[rows]]) / 2
            scaled: Floats = (values[:, rows] - mean) / self._deviations[:, None]
            return scaled**2 * pedigree.precision[rows]

        def expected() -> Floats:
            total, count = np.zeros((len(loading), len(rows))), 0
            for values in simulated_solutions(parts.equations, parts.times, loading):
                total, count = total + squares(values), count + 1
            return total / count

        try:
            by_model = parts.attempt(expected) if len(rows) else squares(self.whole)
        except StalledError:
            raise NotConvergedError(
                "The solves of simulated records did not converge. Nothing was published. Look for "
                "weights that are out of proportion."
            ) from None
        needs = f"{FEWEST_YEARS} birth years, each with many animals that have data and parents"
        for of in zip(squares(self.whole), by_model, strict=True):
            yield _of_trend(trend_of_variance(born[rows], *of), f"the variance needs {needs}")


def _of_trend(trend: Trend, lack: str) -> Finding:
    note = f"The trend of {lack}." if np.isnan(trend.slope.lower) else None
    return Finding(
        trend.slope, trend.basis, np.nan, note, (trend.years.tolist(), trend.means.tolist())
    )
