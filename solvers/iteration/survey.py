"""The first pass of a solve: the right-hand side, the first gradient, and the information that
preconditioners are made from, all in one reading of the chunks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from canonblup.solvers.iteration.coarse import Coarse, Times
from canonblup.solvers.iteration.preconditioner import Preconditioner, Scheme
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.partitions.partition import Partition
from canonblup.solvers.passes.chunk import Local
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.linearising import linearise
from canonblup.solvers.passes.quantities import Information, Vector

_POOR = 0.9
_NOISE = 1e-12  # of the records' norm: a right-hand side below this is rounding error


@dataclass(frozen=True)
class Survey:
    right_norm: float  # 0 if the absorbed effect explains the records
    gradient: Vector  # at the starting solutions
    preconditioner: Preconditioner
    move: float  # as `Equations.gradient` returns it


def survey(
    equations: Equations, start: Vector | None, scheme: Scheme, times: Times, anew: bool
) -> Survey:
    """A `start` of None is zero. `anew` is as for `Equations.gradient`."""
    coarse, sums, moves = Coarse(equations, times), list[Any]([0.0, 0.0, 0.0]), list[float]()

    def add(outcome: tuple[Floats, Floats, float, float]) -> None:
        sums[:] = (total + part for total, part in zip(sums, outcome[:3], strict=True))
        moves.append(outcome[3])

    at_zero = equations.vector()
    gradient = equations.vector() if start else at_zero
    if start:
        equations.prior(start, gradient)
    equations.run(
        _work,
        [equations.express(start), coarse.smooth] if start else [coarse.smooth],
        [gradient, at_zero, Information()] if start else [at_zero, Information()],
        lambda k: (scheme.view, coarse.directions(k), anew),
        add,
    )
    preconditioner = Preconditioner(equations, scheme, coarse)
    equations.fold(None, at_zero)
    if start:
        equations.fold(start, gradient)
    whole, absorbed, squares = sums
    coarse.factor(whole, absorbed)
    norm = np.sqrt(equations.dots((at_zero, at_zero))[0])
    if start:
        if not anew:  # such equations hold only near the start
            _shrink_if_poor(equations, start, gradient, at_zero)
        equations.drop(at_zero)
    return Survey(norm * (norm > _NOISE * np.sqrt(squares)), gradient, preconditioner, max(moves))


def _shrink_if_poor(equations: Equations, start: Vector, gradient: Vector, at_zero: Vector) -> None:
    """Solutions for other data may be further from the answer than zero is. Their best multiple,
    x'b / x'Cx, never is."""
    along_zero, along = equations.dots((start, at_zero), (start, gradient))
    if along > along_zero and (factor := along_zero / (along_zero - along)) < _POOR:
        equations.combine(factor, gradient, 1 - factor, at_zero)
        equations.combine(0.0, start, factor, start)


def _work(partition: Partition, *given: Any) -> tuple[list[Local], tuple[Any, ...]]:
    *start, smooth, view, directions, anew = given
    model = partition.model
    zero = Vector("").form(model).zeros(*partition.chunk.rows)
    move = linearise(partition, start[0] if start else zero) if anew else 0.0
    observations, chunk, values = partition.observations, partition.chunk, partition.values
    gradients = [observations.real_gradient(x, values)[0] for x in (*start, zero)]
    weight = chunk.records.weight
    squares = np.einsum("ij,ij->i", values, values) * (weight**2 if len(weight) else 1.0)
    partition.forget_values()
    foreign = range(partition.local.animals, chunk.rows[0])
    return [*gradients, observations.information(model, view, foreign, others=True)], (
        *observations.coarse(model, directions, smooth),
        float(squares.sum()),
        move,
    )
