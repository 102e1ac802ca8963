"""Conjugate gradients for several trials at once, which share each pass."""

from collections.abc import Sequence
from typing import NamedTuple

from canonblup.solvers.iteration import methods
from canonblup.solvers.iteration.coarse import Times
from canonblup.solvers.iteration.conjugate import conjugate_gradients
from canonblup.solvers.iteration.problem import mixed_model_problem
from canonblup.solvers.iteration.survey import survey
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.quantities import Vector
from canonblup.solvers.passes.trials import Trial, gradients

AT_ONCE = 4
VECTORS = 6 * AT_ONCE  # that so many trials take
_SLOWEST = 10.0  # about how far g' inv(C) g exceeds what the preconditioner makes of it
_MOST_ROUNDS = 3000


class StalledError(Exception):
    """A solve did not reach its accuracy."""


class Accuracy(NamedTuple):
    """Of (x - solution)' C (x - solution). Either is enough."""

    absolute: float = 0.0
    relative: float = 1e-24  # to that at the start


class BlockCG:
    """For the equations' present covariances."""

    def __init__(self, equations: Equations, times: Times) -> None:
        first = survey(equations, None, methods.scheme(equations.model, "pcg", False), times, False)
        equations.drop(first.gradient)
        self.equations, self._solver = equations, first.preconditioner

    def solve(self, trials: Sequence[Trial], xs: Sequence[Vector], accuracy: Accuracy) -> None:
        """Each of `xs` is its start, too."""
        with self.equations.scratch(len(xs)) as slopes:
            gradients(self.equations, trials, xs, slopes)
            self._descend(xs, slopes, accuracy)

    def inverse_times(self, right: Floats, accuracy: Accuracy) -> Floats:
        """inv(C) times a vector, both in the order of the model."""
        equations, slope = self.equations, self.equations.vector(-right, copies=False)
        with equations.scratch(1) as xs:
            self._descend(xs, [slope], accuracy)
            equations.drop(slope)
            return equations.whole(xs[0])

    def _descend(self, xs: Sequence[Vector], slopes: list[Vector], accuracy: Accuracy) -> None:
        limits = accuracy.absolute / _SLOWEST, accuracy.relative
        with mixed_model_problem(self.equations, self._solver, xs, slopes) as problem:
            for done, _ in enumerate(conjugate_gradients(problem, len(xs), *limits)):
                if done >= _MOST_ROUNDS:
                    raise StalledError
