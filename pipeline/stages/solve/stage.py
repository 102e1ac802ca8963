"""The solve stage: picks the start, iterates, and keeps checkpoints."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from canonblup.io.errors import InputError, NotConvergedError, listed
from canonblup.job.job import Job, log
from canonblup.job.memory import release_freed
from canonblup.job.options import MAX_PASSES, Options
from canonblup.solvers.iteration.driver import Ending, Round, Settings
from canonblup.solvers.iteration.newton import solve_model, start_solver, thresholds
from canonblup.solvers.iteration.rounds import Spectrum
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.effects import ANIMALS, Model
from canonblup.solvers.partitions.partitions import PartitionsLostError
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.limited import ThreeLiabilitiesError
from canonblup.solvers.passes.linearising import expected_shares
from canonblup.solvers.passes.quantities import Vector
from canonblup.stages.partition import Partitioned
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.system import System
from canonblup.stages.solve.prepared import kept_preconditioners
from canonblup.stages.solve.saved import Saved
from canonblup.stages.solve.solutions import Solutions
from canonblup.stages.solve.unbounded import separated, three_liabilities

_CHECKPOINT_SECONDS = 5.0  # between checkpoints, at least
_WORK_PER_SAVING = 40  # times as long as a checkpoint takes
_SAVING_SECONDS = 5e-8  # for each equation, until it has been measured
_CHEAP_SECONDS = 60.0  # of lost work; so much is repeated, which gives the same bits


class Categories(NamedTuple):
    """Of one trait."""

    thresholds: Floats
    expected: Floats  # the number of records in each, at their fitted values


@dataclass(frozen=True)
class Solved:
    solutions: Solutions
    ending: Ending
    passes: int
    start: str
    engine: dict[str, float]  # for the summary
    categories: dict[int, Categories]


def settings(options: Options) -> Settings:
    return Settings(options.method, options.trait_models == "blocks", options.tolerance)


def saved_solutions(
    job: Job, data: Data, system: System, parts: Partitioned, problem: str
) -> Saved:
    writes = job.tasks.remote or not job.cluster
    return Saved(
        job.store, job.tasks, parts.equations, system, data, job.model.traits, problem, writes
    )


def solve(job: Job, data: Data, system: System, parts: Partitioned, problem: str) -> Solved:
    work = _Solve(job, saved_solutions(job, data, system, parts, problem), parts).run
    try:
        solved = parts.attempt(work, solving=True)
    except ThreeLiabilitiesError as error:
        raise three_liabilities(job.model, error.args) from None
    if (ending := solved.ending).unbounded:
        raise separated(job.model, data, system, *ending.unbounded)
    if ending.failure:
        remedy = "Raise --max-passes or --tolerance; the next run goes on from here."
        if ending.stiff or ending.diverged:
            tolerance = " Or stop on the residual, with --tolerance." * (not ending.diverged)
            remedy = f"{_likely_cause(data, system.model)}{tolerance}"
        raise NotConvergedError(
            f"Did not converge in {solved.passes} passes: {ending.failure}, at a relative "
            f"residual of {ending.residual:.2g}. Nothing was published. {remedy}"
        )
    return solved


def _likely_cause(data: Data, model: Model) -> str:
    """Of the three things that make records outweigh their animals' prior, the most extreme."""
    residuals = model.residual.covariances
    variances = np.diagonal(residuals, axis1=1, axis2=2)
    least = np.linalg.eigvalsh(
        residuals / np.sqrt(variances[:, :, None] * variances[:, None])
    ).min()
    weights = data.census.moments.get("weight")
    heaviest = weights.mean + weights.deviation * weights.count**0.5 if weights else 0.0
    ratio = np.square(model.standardised(model.terms[ANIMALS].loading)).sum(axis=1).max()
    singular = (
        f"The residual covariance is nearly singular: its correlations have an eigenvalue of "
        f"{least:.1g}. Lower the highest of them, or leave out a trait that repeats another."
    )
    causes = {
        singular: 1 / least,
        "Some records' weights are extreme. Lower them.": heaviest,
        f"A genetic variance is {ratio:.1g} times the residual one. Check their units.": ratio,
    }
    cause = max(causes, key=causes.__getitem__)
    return cause if causes[cause] > 1e3 else "Look for covariances that are out of proportion."


def _warn_of_groups(job: Job, names: list[str], confounded: Ints | None) -> None:
    if confounded is None:
        job.warn(
            "Whether the data separate all fixed groups could not be checked within --max-passes. "
            "Some may have very few data: merge those, or give group_variance a number."
        )
    elif len(confounded):
        job.warn(
            "The data cannot separate some fixed groups from each other or from the fixed effects, "
            "so some differences between animals are not unique. Among them is "
            f"{listed([names[k] for k in confounded])}. Merge groups, or give group_variance a "
            "number."
        )


def solve_unsaved(options: Options, parts: Partitioned) -> Solutions:
    """From zero. The solutions in the store are those of the last evaluation, and stay so."""
    solver = start_solver(parts.equations, settings(options), parts.times, None)
    x = parts.equations.vector()
    ending = solve_model(solver, x, MAX_PASSES, Spectrum(), lambda _: None)
    if ending.failure:
        raise NotConvergedError(ending.failure)
    return Solutions.of(parts.equations.model, parts.gather(x), ending.eliminated)


def _categories(equations: Equations, x: Vector) -> dict[int, Categories]:
    partitions, means = equations.partitions, equations.model.design.means
    partitions.flush()
    if not (found := thresholds(partitions.trunk.model, partitions.trunk[x])):
        return {}
    sums = partitions.each(expected_shares, {j: of - means[j] for j, of in found.items()})
    partitions.flush()
    return {j: Categories(of, np.sum([own[j] for own in sums], axis=0)) for j, of in found.items()}


class _Solve:
    def __init__(self, job: Job, saved: Saved, parts: Partitioned) -> None:
        self._job, self._saved, self._parts = job, saved, parts
        self._start, self._passes_before = saved.latest(), 0
        self._origin, self._began = "", time.monotonic()

    def run(self) -> Solved:
        """It is called again after the loss of a worker."""
        job, equations = self._job, self._parts.equations
        self._saved.tell_codes()
        self._x, start = self._saved.start(self._start)
        release_freed()
        equations.passes, self._origin = self._passes_before, self._origin or start.origin
        count = self._saved.system.equations
        log.info("Solving %s equations, starting from: %s", f"{count:,}", start.origin)
        self._spectrum = Spectrum(start.condition)
        # What a cluster holds can be lost, so there the first checkpoint is not put off.
        least = 0.0 if job.cluster else _CHECKPOINT_SECONDS
        self._due = time.monotonic() + max(_WORK_PER_SAVING * _SAVING_SECONDS * count, least)
        warm = self._x if start.origin != "zero" else None
        try:
            with kept_preconditioners(job.store, self._saved.data, equations):
                solver = start_solver(equations, settings(job.options), self._parts.times, warm)
            self._parts.sites.rest()
            before, passes = self._usage(), equations.passes
            limit = job.options.max_passes or MAX_PASSES
            ending = solve_model(solver, self._x, limit, self._spectrum, self._watch)
        except KeyboardInterrupt:
            if equations.passes > 2:
                equations.partitions.cancel()
                self._parts.sites.hurry()
                with suppress(PartitionsLostError, InputError):
                    self._checkpoint()
            raise
        engine = {name: round(value - before[name], 3) for name, value in self._usage().items()}
        engine |= {
            "rounds": equations.passes - passes,
            "partitions": len(equations.layout),
            "trunk": len(equations.layout.trunk_rows),
            "spilled_bytes": self._usage()["spilled_bytes"],
        }
        if not ending.failure and equations.model.pedigree.fixed_groups:
            self._parts.sites.rest()
            _warn_of_groups(job, self._saved.data.animals.groups, solver.confounded_groups(limit))
        categories = _categories(equations, self._x)
        # First, since a worker that is lost after the saving would leave nothing to start from.
        whole = self._parts.gather(self._x) if job.gathers else None
        solutions = Solutions([], ending.eliminated)
        if ending.diverged:
            self._saved.forget()
        elif ending.residual < float("inf"):
            saved = self._saved.save(self._x, self._spectrum.condition, not ending.failure)
            solutions = replace(saved, eliminated=ending.eliminated)
        if whole is not None:
            solutions = Solutions.of(equations.model, whole, ending.eliminated)
        equations.drop(self._x)
        return Solved(solutions, ending, equations.passes, self._origin, engine, categories)

    def _usage(self) -> dict[str, float]:
        return self._parts.sites.usage() | {"driver_seconds": time.process_time()}

    def _checkpoint(self) -> None:
        self._saved.save(self._x, self._spectrum.condition, finished=False)

    def _watch(self, latest: Round) -> None:
        log.info("Pass %d: residual %.1e", latest.passes, latest.residual, extra={"round": latest})
        if (now := time.monotonic()) > self._due and latest.passes > 2:
            self._checkpoint()
            log.info("Checkpoint written after pass %d", latest.passes)
            self._due = time.monotonic() + max(
                _CHECKPOINT_SECONDS, _WORK_PER_SAVING * (time.monotonic() - now)
            )
            # It has replaced any solutions that the run started from.
            if self._start or now - self._began > _CHEAP_SECONDS:
                self._start, self._passes_before = self._saved.latest(), latest.passes
