"""The mixed model equations as conjugate gradients take them, with vectors on the partitions."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from canonblup.solvers.iteration.preconditioner import Preconditioner
from canonblup.solvers.kernels.compiled import Flags, Floats, kernel
from canonblup.solvers.kernels.vectors import longest_row
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.partitions.partition import Partition
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.quantities import Vector


class MixedModelProblem:
    """A `conjugate.Problem`. Its z and q take turns in one vector."""

    def __init__(
        self,
        equations: Equations,
        solver: Preconditioner,
        xs: Sequence[Vector],
        gradients: Sequence[Vector],
        scratch: Sequence[Vector],
    ) -> None:
        self._equations, self._solver = equations, solver
        self._xs, self._gradients = xs, gradients
        self._directions, self._work = scratch[: len(xs)], scratch[len(xs) :]
        self._energies: Floats | None = None
        self._places: dict[int, int] = {}  # of each right-hand side, in the last product
        self._moves: list[list[tuple[float, float]]] = []

    def precondition(self, active: Flags) -> Floats:
        energies, self._energies = self._energies, None
        if energies is None:
            energies = np.zeros(len(active))
            for k in np.flatnonzero(active).tolist():
                energies[k] = self._solver.solve(self._gradients[k], self._work[k])
        return energies

    def multiply(self, active: Flags, beta: Floats) -> Floats:
        among, curvatures = np.flatnonzero(active).tolist(), np.zeros(len(active))
        directions, work = ([of[k] for k in among] for of in (self._directions, self._work))
        for keep, direction, solved in zip(beta[among], directions, work, strict=True):
            self._equations.combine(keep, direction, 1.0, solved)
        curvatures[among] = self._equations.products(directions, work)
        self._places = dict(zip(among, range(len(among)), strict=True))
        return curvatures

    def advance(self, active: Flags, alpha: Floats) -> None:
        equations, self._moves = self._equations, []
        for k in np.flatnonzero(active).tolist():
            direction = self._directions[k]
            seen = equations.expressed(direction, self._places[k])
            vectors = direction, seen, self._work[k], self._xs[k], self._gradients[k]
            self._moves.append(equations.partitions.everywhere(_advance, float(alpha[k]), *vectors))
        # The next solve saves an exchange if it goes with this step, unless it costs passes.
        if self._solver.passes:
            equations.partitions.flush()
        else:
            self._energies = self.precondition(active)

    def last_move(self) -> tuple[float, float]:
        """For the first right-hand side: its gradient's norm, and its direction's longest row."""
        return norm_and_longest(self._moves[0])


@contextmanager
def mixed_model_problem(
    equations: Equations, solver: Preconditioner, xs: Sequence[Vector], gradients: Sequence[Vector]
) -> Iterator[MixedModelProblem]:
    """Each of `xs` is a start, with its gradient. Both change in place."""
    with equations.scratch(2 * len(xs)) as scratch:
        yield MixedModelProblem(equations, solver, xs, gradients, scratch)


def norm_and_longest(squares: list[tuple[float, float]]) -> tuple[float, float]:
    """From each partition's squares of the two."""
    norms, rows = zip(*squares, strict=True)
    return float(np.sqrt(sum(norms))), float(np.sqrt(max(rows)))


def longest(partition: Partition, change: Vector) -> float:
    """Coordinates have unit variance, so a row's length bounds every trait's change in SD."""
    model = partition.model
    return longest_row(model.inherited_width, model.part(partition[change], ANIMALS))


def _advance(
    partition: Partition,
    alpha: float,
    direction: Vector,
    seen: Vector,
    product: Vector,
    x: Vector,
    gradient: Vector,
) -> tuple[float, float]:
    moved = partition.edit(x), partition.edit(gradient)
    squares = _descend(alpha, partition[direction], partition[product], *moved)
    return squares, longest(partition, seen)


@kernel
def _descend(
    alpha: float, direction: Floats, product: Floats, x: Floats, gradient: Floats
) -> float:
    """x -= alpha p, and gradient -= alpha C p. Returns the gradient's squared norm."""
    squares = 0.0
    for i in range(len(x)):
        x[i] -= alpha * direction[i]
        gradient[i] -= alpha * product[i]
        squares += gradient[i] ** 2
    return squares
