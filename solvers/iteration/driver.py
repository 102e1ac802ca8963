"""Solves the equations, for the records or for any other right-hand side."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np

from canonblup.solvers.iteration import methods, rounds
from canonblup.solvers.iteration.coarse import Times
from canonblup.solvers.iteration.confounding import free_groups
from canonblup.solvers.iteration.rounds import Progress, Spectrum
from canonblup.solvers.iteration.stopping import Promise, Rule, Tolerance
from canonblup.solvers.iteration.survey import survey
from canonblup.solvers.kernels.compiled import Ints
from canonblup.solvers.passes.equations import Eliminated, Equations
from canonblup.solvers.passes.quantities import Vector

_UNKNOWN = Progress(np.inf, np.inf, np.inf)
# How far a fresh gradient may exceed the updated one: relative, and in units of the prior.
_DRIFT, _HARMLESS = 1e-6, 1e-4


@dataclass(frozen=True)
class Settings:
    method: methods.Method = "pcg"
    fixed_apart: bool = False
    tolerance: float | None = None  # None: stop on the estimate of the error


@dataclass(frozen=True)
class Round:
    passes: int
    residual: float  # relative
    error: float  # estimated, in genetic SD; infinite until there is an estimate


@dataclass
class Ending:
    """How an iteration ended. `failure` is empty if it converged."""

    failure: str = ""
    residual: float = 0.0
    stiff: bool = False  # whether some records outweigh their animals' prior by far
    diverged: bool = False  # whether the solutions are worse than zero
    unbounded: tuple[int, int] | None = None  # the block and the row of a level without a solution
    history: list[Round] = field(default_factory=list)
    eliminated: Eliminated = field(default_factory=Eliminated)


class Solver:
    """One pass prepares it for any number of solves."""

    def __init__(
        self,
        equations: Equations,
        settings: Settings,
        times: Times,
        start: Vector | None = None,
        anew: bool = False,
    ) -> None:
        """`start` is that of the solve for the records, if it is not zero. `anew` is as for
        `Equations.gradient`."""
        self.equations, self._settings, self._times = equations, settings, times
        self.survey(start, anew)

    def survey(self, start: Vector | None, anew: bool) -> float:
        """That pass. An outer loop may repeat it. Returns what `Equations.gradient` does."""
        model, settings = self.equations.model, self._settings
        scheme = methods.scheme(model, settings.method, settings.fixed_apart)
        found = survey(self.equations, start, scheme, self._times, anew)
        self._gradient: Vector | None = found.gradient
        self._solver, self.passes = found.preconditioner, found.preconditioner.passes
        self.norm = found.right_norm or np.inf  # of the records' right-hand side
        return found.move

    def solve(
        self,
        x: Vector,
        gradient: Vector,
        norm: float,
        rule: Rule,
        most_passes: int,
        known: Spectrum,
        watch: Callable[[Round], None] = lambda _: None,
    ) -> tuple[float, Progress]:
        """Iterates until the rule is met, or `Equations.passes` would exceed `most_passes`.
        `gradient` is C x - r, and `norm` that of r. Returns the residual and the last round."""
        equations, method = self.equations, self._settings.method
        iteration = rounds.jacobi if method == "jacobi" else rounds.pcg
        residual, latest = self._residual(gradient, norm), _UNKNOWN
        with closing(iteration(equations, self._solver, x, gradient, known)) as progress:
            while not rule.met(residual, latest) and residual > rule.floor:
                room = equations.passes + self._solver.passes < most_passes
                if not room or (found := next(progress, None)) is None:
                    break
                residual, latest = found.norm / norm, found
                watch(Round(equations.passes, residual, latest.error))
        # A small system can be solved outright, before its steps shrink.
        return residual, replace(latest, error=0.0, step=0.0) if residual <= rule.floor else latest

    def _residual(self, gradient: Vector, norm: float) -> float:
        return float(np.sqrt(self.equations.dots((gradient, gradient))[0]) / norm)

    def residual(self, gradient: Vector) -> float:
        """Relative, for the records."""
        return self._residual(gradient, self.norm)

    def gradient_at(self, x: Vector) -> Vector:
        """The survey's serves the first solve."""
        gradient, self._gradient = self._gradient, None
        if gradient is None:
            self.equations.gradient(x, gradient := self.equations.vector())
        return gradient

    def rule(self) -> Rule:
        """For the records."""
        tolerance = self._settings.tolerance or (None if self.equations.model.inherited else 1e-9)
        return Tolerance(tolerance) if tolerance else Promise(self._solver.stiffness, self.norm)

    def has_ended(self, rule: Rule, updated: float, fresh: float, latest: Progress) -> bool:
        """The residual that an iteration updates drifts from the true one, so only a fresh pass
        may end the solve."""
        drifted = fresh > 2 * updated + min(_DRIFT, _HARMLESS / self.norm)
        return rule.met(fresh, _UNKNOWN if drifted else latest)

    def stalled(self, ending: Ending) -> None:
        ending.failure = "rounding error keeps the residual from falling further"
        ending.stiff, ending.diverged = self._solver.stiffness > 1e6, not ending.residual <= 1

    def pin(self, x: Vector) -> None:
        """As `Coarse.pin`."""
        self._solver.coarse.pin(x)

    def solve_records(
        self, x: Vector, most_passes: int, known: Spectrum, watch: Callable[[Round], None]
    ) -> Ending:
        """Of a linear model."""
        equations, ending, gradient, rule = (
            self.equations,
            Ending(),
            self.gradient_at(x),
            self.rule(),
        )
        if self.norm == np.inf:  # the absorbed effect explains the records
            equations.combine(0.0, x, 0.0, x)

        def note(latest: Round) -> None:
            ending.history.append(latest)
            watch(latest)

        ending.residual = self.residual(gradient)
        while not ending.failure:
            before, ending.eliminated = ending.residual, Eliminated()
            now, latest = self.solve(x, gradient, self.norm, rule, most_passes - 1, known, note)
            if equations.passes < most_passes:
                self.pin(x)
                equations.gradient(x, gradient, ending.eliminated)
                ending.residual = self.residual(gradient)
                if self.has_ended(rule, now, ending.residual, latest):
                    break
            if equations.passes + self.passes + 2 > most_passes:
                ending.failure = "the limit on passes was reached"
            elif not ending.residual < before / 2:
                self.stalled(ending)
        equations.drop(gradient)
        return ending

    def confounded_groups(self, most_rounds: int) -> Ints | None:
        """The fixed groups that the data cannot separate, beyond a shift of all. It may take as
        long as a solve, but those passes are not counted. None if the rounds do not suffice."""
        equations = self.equations
        if self._solver.coarse.groups_confounded is False:
            return np.empty(0, np.int64)
        passes = equations.passes
        free = free_groups(equations, self._solver, self._solver.stiffness, most_rounds)
        equations.passes = passes
        return None if free is None else np.flatnonzero(free)
