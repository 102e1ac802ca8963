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
    history: list[Round] = field(default_factory=list)
    eliminated: Eliminated = field(default_factory=Eliminated)


class Solver:
    """One pass prepares it for any number of solves."""

    def __init__(
        self, equations: Equations, settings: Settings, times: Times, start: Vector | None = None
    ) -> None:
        """`start` is that of the solve for the records, if it is not zero."""
        self.equations, self._settings = equations, settings
        scheme = methods.scheme(equations.model, settings.method, settings.fixed_apart)
        self._first = survey(equations, start, scheme, times)
        self._gradient: Vector | None = self._first.gradient
        self._solver = self._first.preconditioner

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

    def _gradient_at(self, x: Vector) -> Vector:
        """The survey's serves the first solve."""
        gradient, self._gradient = self._gradient, None
        if gradient is None:
            self.equations.gradient(x, gradient := self.equations.vector())
        return gradient

    def solve_records(
        self, x: Vector, most_passes: int, known: Spectrum, watch: Callable[[Round], None]
    ) -> Ending:
        """The gradient that an iteration updates drifts from the true one, so only a fresh pass
        may end the solve. An outer loop may call it again."""
        equations, first, ending = self.equations, self._first, Ending()
        gradient, norm = self._gradient_at(x), first.right_norm or np.inf
        if not first.right_norm:
            equations.combine(0.0, x, 0.0, x)
        tolerance = self._settings.tolerance or (None if equations.model.inherited else 1e-9)
        rule: Rule = Tolerance(tolerance) if tolerance else Promise(self._solver.stiffness, norm)

        def note(latest: Round) -> None:
            ending.history.append(latest)
            watch(latest)

        ending.residual = self._residual(gradient, norm)
        while True:
            before, ending.eliminated = ending.residual, Eliminated()
            now, latest = self.solve(x, gradient, norm, rule, most_passes - 1, known, note)
            if equations.passes < most_passes:
                self._solver.coarse.pin(x)
                equations.gradient(x, gradient, ending.eliminated)
                ending.residual = self._residual(gradient, norm)
                drifted = ending.residual > 2 * now + min(_DRIFT, _HARMLESS / norm)
                if rule.met(ending.residual, _UNKNOWN if drifted else latest):
                    break
            if equations.passes + self._solver.passes + 2 > most_passes:
                ending.failure = "the limit on passes was reached"
                break
            if not ending.residual < before / 2:
                ending.failure = "rounding error keeps the residual from falling further"
                ending.stiff, ending.diverged = (
                    self._solver.stiffness > 1e6,
                    not ending.residual <= 1,
                )
                break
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
