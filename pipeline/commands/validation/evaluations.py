"""The partial and the whole evaluation, one in memory at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from canonblup.commands.evaluation.rerun import describe_inputs
from canonblup.commands.validation.bulls import Bulls, SireTests
from canonblup.commands.validation.cut import Cut, EarlyRecords, count_sides
from canonblup.io.errors import InputError, listed
from canonblup.io.location import digest
from canonblup.io.model.components import components
from canonblup.io.store.store import Store
from canonblup.job.job import Job, log
from canonblup.job.memory import release_freed
from canonblup.solvers.iteration.block_cg import VECTORS
from canonblup.solvers.iteration.driver import Solver
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.lr import Comparison, ErrorVariances, Estimate
from canonblup.solvers.model.curves import Curve
from canonblup.solvers.pedigree.genes import inherit, mark_ancestors
from canonblup.stages.details import Details, work_out_details
from canonblup.stages.ingest.codebook import ANIMAL_BOOK
from canonblup.stages.partition import Partitioned, partitioned
from canonblup.stages.prepare.covariances import Covariances
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.stages import prepare
from canonblup.stages.prepare.system import System, build_system
from canonblup.stages.publish.animals import animal_values
from canonblup.stages.publish.markers import genotype_facts
from canonblup.stages.publish.outputs import data_counts
from canonblup.stages.publish.overview import data_overview, model_overview
from canonblup.stages.solve.nonlinear import nonlinear_weights, with_weights
from canonblup.stages.solve.stage import saved_solutions, settings, solve

_FEWEST, _FEW = 3, 50  # validation animals


class _Quiet(Job):
    def warn(self, *messages: str) -> None:
        """The whole evaluation finds the same faults in the data, with the right counts."""


def partial_job(whole: Job, store: Store) -> Job:
    job = _Quiet(whole.model, whole.options, store, whole.sources, whole.resources)
    job.seconds, job.threads, job.fingerprints = whole.seconds, whole.threads, whole.fingerprints
    job.cluster = whole.cluster
    return job


@dataclass(frozen=True)
class _Side:
    """One evaluation's equations."""

    job: Job
    data: Data
    system: System
    parts: Partitioned

    def solve(self, problem: str) -> tuple[Floats, dict[str, Any]]:
        """The breeding values as outputs x rows, with a last one for an unknown parent. Also
        returns the facts for the summary."""
        job, data, system = self.job, self.data, self.system
        with job.stage("solve"):
            solved = solve(job, data, system, self.parts, problem)
        values, count = animal_values(job, data, system, solved.solutions), len(job.model.outputs)
        unknown = values.scale.genetic(np.zeros((1, solved.solutions.width)), count)
        return np.hstack([values.genetic(slice(None), count), unknown]), {
            "passes": solved.passes,
            "equations": system.equations,
            **data_counts(job.model, data),
            "relative_residual": solved.ending.residual,
        }

    def recorded(self) -> Flags:
        """By row."""
        flags = np.zeros(len(self.data.animals.code), np.bool_)
        flags[self.data.row_of[np.flatnonzero(self.data.census.counts["animal"])]] = True
        flags[: len(self.data.animals.groups)] = False
        return flags

    def predicted(self) -> Flags:
        """By row: the animals that descend from no fixed group without recorded descendants."""
        pedigree = self.system.pedigree
        groups = pedigree.groups
        flags = np.arange(len(pedigree)) >= groups
        if not pedigree.fixed_groups:
            return flags
        informed = self.recorded()
        mark_ancestors(pedigree, informed)
        share = (~flags & ~informed).astype(np.float64)[:, None]
        inherit(pedigree, share, flags, 1)
        flags[share[:, 0] > 0] = False
        return flags

    def details(self, problem: str) -> Details:
        job, data, system, parts = self.job, self.data, self.system, self.parts
        saved = saved_solutions(job, data, system, parts, problem)
        return work_out_details(job, data, system, parts, saved)

    def error_variances(self, comparisons: list[Comparison], animals: Ints, base: Ints) -> Floats:
        found: list[Floats] = []

        def finish() -> None:
            variances = ErrorVariances(Solver(parts.equations, settings(job.options), parts.times))
            for j, name in list(enumerate(job.model.genetic_outputs))[len(found) :]:
                log.info("Prediction errors of %s", name)
                of_sum = partial(variances.of, self.system.values[j])
                found.append(comparisons[j].error_variances(of_sum, animals, base))

        job, parts = self.job, self.parts
        with job.stage("intervals"):
            parts.attempt(finish)
        return np.array(found)


@dataclass(frozen=True)
class _Known:
    """What outlives the partial evaluation."""

    labels: Any  # of all its animals, as an Arrow array
    rows: Ints  # of those labels; the other arrays are indexed by row
    values: Floats
    recorded: Flags
    predicted: Flags
    base: Flags
    groups: list[str]
    proven: Flags  # by its offspring's records


@dataclass(frozen=True)
class _Pairs:
    """The validation animals in both evaluations. Rows are those of the partial one."""

    animals: Any
    rows: Ints
    base: Ints
    partial: Floats
    whole: Floats
    comparisons: list[Comparison]
    bulls: Bulls | None


@dataclass(frozen=True)
class Compared:
    animals: Any  # the validation animals' IDs, as an Arrow array
    partial: Floats  # outputs x animals, on the common base
    whole: Floats
    deviations: Floats  # genetic, by output
    statistics: list[dict[str, Estimate]]  # by output
    facts: dict[str, Any]
    overview: dict[str, Any]  # of the whole data, for the report
    bulls: Bulls | None  # with a pedigree


class Evaluations:
    """The partial equations are opened twice: the intervals need both results."""

    def __init__(self, whole: Job, early: Job, cut: Cut, given: Covariances) -> None:
        self._whole, self._early, self._cut, self._given = whole, early, cut, given
        self._facts: dict[str, Any] = {"passes": 0}
        self._overview: dict[str, Any] = {}
        self._curves: dict[str, Curve] = {}
        self._deviations = np.empty(0)
        self._early_weights: Floats | None = None  # of the markers

    @contextmanager
    def _open(self, job: Job, data: Data, vectors: int = 0) -> Iterator[_Side]:
        system = build_system(job.model, job.options, data, self._given)
        with partitioned(job, data, system, vectors) as parts:
            yield _Side(job, data, system, parts)
            self._facts["passes"] += parts.equations.passes

    def _early_data(self) -> Data:
        job, cut = self._early, self._cut
        job.problems.clear()
        try:
            data = prepare(job, EarlyRecords(job.model, cut))
        except InputError:
            # With nothing before the cut, "no usable record" would hide the cause.
            entries = job.store.entries("records_parts").values()
            facts = [part for entry in entries for part in entry.facts["parts"]]
            read = len(entries) == len(job.partitions["records"])
            if read and all(part["cut"]["at"] == str(cut) for part in facts):
                count_sides(cut, facts)
            raise
        counts = count_sides(cut, [part.facts for part in data.parts])
        self._facts["cut"] = {"column": cut.column, "value": cut.value} | counts
        return replace(data, curves=self._curves or data.curves)

    def compare(self) -> Compared:
        inputs, model = describe_inputs(self._whole), self._whole.model
        if any(effect.curve and not model.has_constant(effect) for effect in model.genetic):
            # Such a curve's mean is over the records, and must be the same on both sides.
            self._curves = prepare(self._whole).curves
            self._whole.problems.clear()
        known = self._solve_partial(digest(inputs, str(self._cut)))
        release_freed()
        pairs, in_whole = self._solve_whole(digest(inputs), known)
        del known
        release_freed()
        data = with_weights(self._early, self._early_data(), self._early_weights)
        with self._open(self._early, data) as side:
            in_partial = side.error_variances(pairs.comparisons, pairs.rows, pairs.base)
        statistics = [
            comparison.statistics(*variances)
            for comparison, *variances in zip(pairs.comparisons, in_partial, in_whole, strict=True)
        ]
        return Compared(
            pairs.animals,
            pairs.partial,
            pairs.whole,
            self._deviations,
            statistics,
            self._facts,
            self._overview,
            pairs.bulls,
        )

    def _solve_partial(self, problem: str) -> _Known:
        log.info("Evaluating the records before %s", self._cut)
        job, data = self._early, self._early_data()
        self._early_weights = nonlinear_weights(job, data, self._given, problem)
        with self._open(job, data := with_weights(job, data, self._early_weights)) as side:
            values, self._facts["partial"] = side.solve(problem)
        rows = data.animals.shown
        labels = data.books[ANIMAL_BOOK].labels().take(data.animals.code[rows])
        recorded = side.recorded()
        base = recorded if data.base is None else data.base
        proven = np.zeros(len(recorded) + 1, np.bool_)
        sires = (
            np.arange(len(recorded)) if job.model.spec.genetic.sire_model else data.pedigree.sire
        )
        proven[sires[recorded]] = True
        groups = data.animals.groups
        return _Known(labels, rows, values, recorded, side.predicted(), base, groups, proven[:-1])

    def _solve_whole(self, problem: str, known: _Known) -> tuple[_Pairs, Floats]:
        log.info("Evaluating all records")
        job, data = self._whole, prepare(self._whole)
        data = with_weights(job, data, nonlinear_weights(job, data, self._given, problem))
        given = {part.name: np.array(part.given) for part in components(job.model)}
        self._facts |= genotype_facts(data)
        self._overview = data_overview(job, data) | model_overview(job, data, given, None)
        # Each store has its own codes, so the IDs are the link.
        codes = data.books[ANIMAL_BOOK].encode(pl.Series(known.labels))
        row = np.full(len(known.base), -1, np.int32)
        row[known.rows] = data.row_of[codes]
        with self._open(job, data, VECTORS * job.options.details) as side:
            recorded = side.recorded()
            chosen = (recorded[row] & ~known.recorded & known.predicted)[known.rows]
            rows, base = known.rows[chosen], np.flatnonzero(known.base)
            self._count(len(rows), int(recorded.sum() - known.recorded.sum()), len(base))
            values, self._facts["whole"] = side.solve(problem)
            early = _on_base(known.values, rows, base)
            whole = _on_base(values, row[rows], row[base])
            bulls = None
            if job.options.details:
                with job.stage("bulls"):
                    bulls = _test_bulls(side, problem, values, known, row)
            del values
            self._deviations = np.linalg.norm(side.system.values[: len(whole)], axis=1)
            comparisons = [
                Comparison(*trait) for trait in zip(early, whole, self._deviations, strict=True)
            ]
            variances = side.error_variances(comparisons, row[rows], row[base])
        labels = known.labels.filter(chosen)
        return _Pairs(labels, rows, base, early, whole, comparisons, bulls), variances

    def _count(self, chosen: int, newly_recorded: int, base: int) -> None:
        job, cut, spec = self._whole, self._cut, self._whole.model.spec
        left_out = (
            f"{newly_recorded - chosen:,} animal(s) whose first records were cut are left out, "
            "since the earlier records predict nothing for them: they are not in the pedigree, or "
            "descend from a fixed group that has no earlier record."
        )
        if chosen < _FEWEST:
            raise InputError(
                f"--cut {cut}: {chosen} animal(s) can be validated, and at least {_FEWEST} are "
                "needed. Choose a cut after which more animals have their first record."
                + (f" {left_out}" if newly_recorded > chosen else "")
            )
        if newly_recorded > chosen:
            job.warn(left_out)
        if chosen < _FEW:
            job.warn(f"Only {chosen} animals had their first records cut, so the result is rough.")
        observed = self._facts["partial"]["observations"]
        if unseen := [name for name, count in observed.items() if not count]:
            job.warn(f"There is no observation of {listed(unseen)} before the cut.")
        if undated := self._facts["cut"]["without_value"]:
            job.warn(
                f"{undated:,} record(s) have no value in {cut.column!r}. They count as cut, "
                "so only the whole evaluation uses them; see the problems."
            )
        self._facts["validation_animals"] = chosen
        self._facts["common_base"] = {
            "animals": base,
            "definition": spec.base.definition if spec.base else "recorded before the cut",
        }


def _test_bulls(side: _Side, problem: str, values: Floats, known: _Known, row: Ints) -> Bulls:
    """`row` is each of the partial evaluation's in the whole one, or -1. Changes the `values`."""
    data, base = side.data, np.flatnonzero(known.base)
    values -= values[:, row[base]].mean(axis=1, keepdims=True)
    origin = known.values[:, base].mean(axis=1, keepdims=True)
    groups = pl.Series(data.animals.groups, dtype=pl.String)
    of_groups = pl.Series(known.groups, dtype=pl.String).replace_strict(
        groups, np.arange(len(groups)), default=-1, return_dtype=pl.Int64
    )
    # Later ones overrule earlier ones, so the last row ends as that of an unknown parent.
    there = np.concatenate([np.arange(len(of_groups)), known.rows, [-1]])
    here = np.concatenate([of_groups.to_numpy(), row[known.rows], [-1]])
    early = np.full(values.shape, np.nan)
    early[:, here] = known.values[:, there] - origin
    # An unnamed dam has no ID to be found by, and no data but through her offspring.
    unnamed = np.flatnonzero(np.isnan(early[0, :-1]))
    early[:, unnamed] = (
        early[:, data.pedigree.sire[unnamed]] + early[:, data.pedigree.dam[unnamed]]
    ) / 2
    unproven, recorded = np.zeros((2, len(data.animals.code)), np.bool_)
    unproven[row[known.rows]] = (known.predicted & ~known.proven)[known.rows]
    recorded[row[known.rows]] = known.recorded[known.rows]
    details = side.details(problem)
    tests = SireTests(side.job, data, side.system, details, values, early, unproven, recorded)
    return tests.run(side.parts)


def _on_base(values: Floats, rows: Ints, base: Ints) -> Floats:
    return np.array([trait[rows] - trait[base].mean() for trait in values])
