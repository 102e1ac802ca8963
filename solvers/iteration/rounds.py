"""The two iterations. Each updates the solutions and their gradient in place, and after every
round yields what a stopping rule needs to know."""

from collections.abc import Generator
from dataclasses import dataclass
from itertools import count

import numpy as np

from canonblup.solvers.iteration.conjugate import conjugate_gradients
from canonblup.solvers.iteration.preconditioner import Preconditioner
from canonblup.solvers.iteration.problem import longest, mixed_model_problem, norm_and_longest
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.kernels.vectors import dot
from canonblup.solvers.partitions.partition import Partition
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.quantities import Vector

_TELLING = 12  # rounds of CG that show the spectrum as well as they do in a first run
_WINDOW = 4  # rounds over which steps are compared; single steps of CG vary severalfold


@dataclass(frozen=True)
class Progress:
    norm: float  # of the gradient
    error: float  # an estimate of the largest in a breeding value, in genetic SD; may be infinite
    step: float  # the largest change of a breeding value in this round
    condition: float = 1.0
    gain: float = 0.0  # the fall in (x - solution)' C (x - solution), where it is known


Rounds = Generator[Progress, None, None]


@dataclass
class Spectrum:
    """What is known of the preconditioned equations. The first rounds of a restart or a rerun
    would not show the slow directions, so the last run's figure serves until they have."""

    earlier: float = 1.0
    seen: float = 1.0
    trusted: bool = False  # whether enough rounds have passed for `seen` to stand alone

    @property
    def condition(self) -> float:
        return self.seen if self.trusted else max(self.seen, self.earlier)

    def see(self, condition: float, trusted: bool) -> None:
        self.seen, self.trusted = max(self.seen, condition), self.trusted or trusted


def pcg(
    equations: Equations, solver: Preconditioner, x: Vector, gradient: Vector, known: Spectrum
) -> Rounds:
    """The error is the sum of all steps to come. They are taken to shrink from the recent ones
    at the worst rate that the condition number allows, which the Lanczos matrix estimates."""
    alphas, betas, steps = list[float](), list[float](), list[float]()
    with mixed_model_problem(equations, solver, [x], [gradient]) as problem:
        for (alpha,), (beta,), (gain,) in conjugate_gradients(problem):
            norm, row = problem.last_move()
            alphas.append(alpha)
            betas.append(beta)
            steps.append(alpha * row)
            if len(steps) < 100 or len(steps) % 20 == 0:
                known.see(_condition(np.array(alphas), np.array(betas)), len(steps) >= _TELLING)
            rate = 1 - 2 / (np.sqrt(known.condition) + 1)
            step = max(s * rate**age for age, s in enumerate(steps[: -_WINDOW - 1 : -1]))
            error = step / (1 - rate) if len(steps) >= _WINDOW else np.inf
            yield Progress(norm, error, step, known.condition, gain)


def jacobi(
    equations: Equations, solver: Preconditioner, x: Vector, gradient: Vector, known: Spectrum
) -> Rounds:
    """Second-order Jacobi: each pass imputes at the current solutions, and the relaxed update
    gains a growing part of the last move (Nesterov), which is dropped when it does harm.

    A run between two such restarts lasts about 4 sqrt(condition) rounds, which is also about
    the ratio of the error to a move. Moves vary much within a run, hence the wide margin.
    """
    relaxation = 0.5  # the stages and the coarse solve each have eigenvalues up to 1
    run, slope = 0, 0.0
    with equations.scratch(2) as (move, update):
        for done in count(1):
            solver.solve(gradient, update)
            run = 0 if slope > 0 else run + 1
            momentum = run / (run + 3)
            equations.combine(momentum, move, -relaxation, update)
            equations.combine(-relaxation, update, momentum, move)
            equations.combine(1.0, x, 1.0, update)
            equations.gradient(x, gradient)
            moved = equations.partitions.everywhere(_measure, update, gradient)
            (slope,) = equations.dots((gradient, move))
            known.see(max((run / 4) ** 2, 100.0), done >= _TELLING**2)
            norm, step = norm_and_longest(moved)
            yield Progress(norm, 500 * np.sqrt(known.condition) * step, step, known.condition)


def _condition(alphas: Floats, betas: Floats) -> float:
    from scipy.linalg import eigvalsh_tridiagonal

    diagonal = 1 / alphas
    diagonal[1:] += betas[1:] / alphas[:-1]
    values = eigvalsh_tridiagonal(diagonal, np.sqrt(betas[1:]) / alphas[:-1])
    return float(values[-1] / max(values[0], 1e-14 * values[-1]))


def _measure(partition: Partition, change: Vector, gradient: Vector) -> tuple[float, float]:
    return dot(partition[gradient], partition[gradient]), longest(partition, change)
