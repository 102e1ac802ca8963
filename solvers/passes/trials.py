"""Passes over records other than the real ones: simulated ones, or those that REML derives.

Nothing of them is stored. They are W t + v, for a vector t and values v that each chunk works out.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.partitions.partition import Partition
from canonblup.solvers.partitions.partitions import Lent
from canonblup.solvers.passes.chunk import Local
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.quantities import Vector

Values = Callable[[Partition, int], Floats]  # a chunk's canonical records, given its number


class Trial(NamedTuple):
    truth: Vector | None
    values: Values


def _real(partition: Partition, _: int) -> Floats:
    values: Floats = partition.values
    return values


REAL = Trial(None, _real)


def gradients(
    equations: Equations, trials: Sequence[Trial], xs: Sequence[Vector], outs: Sequence[Vector]
) -> None:
    """Each of `outs` becomes C x - r, for the right-hand side r of its trial."""
    with equations.scratch(len(xs)) as errors:
        express_errors(equations, trials, xs, errors)
        for x, out in zip(xs, outs, strict=True):
            equations.prior(x, out)
        equations.run(_gradients, errors, outs, lambda k: (k, [trial.values for trial in trials]))
        for x, out in zip(xs, outs, strict=True):
            equations.fold(x, out)


def project(
    equations: Equations,
    trials: Sequence[Trial],
    xs: Sequence[Vector],
    use: Callable[[Partition, Floats], Any],
) -> list[list[Any]]:
    """By chunk and trial: what `use` makes of the records' inv(R) (y - W x), on the traits' own
    scale. At the solutions that is REML's P y."""
    with equations.scratch(len(xs)) as errors:
        express_errors(equations, trials, xs, errors)
        return equations.run(_project, errors, [], lambda k: (k, [t.values for t in trials], use))


def express_errors(
    equations: Equations, trials: Sequence[Trial], xs: Sequence[Vector], outs: Sequence[Vector]
) -> None:
    """Each of `outs` becomes x less its trial's truth, as the records see it."""
    for trial, x, out in zip(trials, xs, outs, strict=True):
        equations.combine(0.0, out, 1.0, x)
        if trial.truth:
            equations.combine(1.0, out, -1.0, trial.truth)
        for block in equations.coupled.values():
            block.express(out, out)


def _gradients(partition: Partition, *given: Any) -> tuple[list[Local], None]:
    *fitted, k, values = given
    pairs = zip(fitted, values, strict=True)
    return [partition.observations.gradient(x, y(partition, k))[0] for x, y in pairs], None


def _project(partition: Partition, *given: Any) -> tuple[list[Local], list[Any]]:
    *fitted, k, values, use = given
    outcomes = []
    for x, y in zip(fitted, values, strict=True):
        each = np.empty(partition.values.shape)
        partition.observations.gradient(x, y(partition, k), each)
        outcomes.append(use(partition, each @ -partition.model.residual.transform))
    return [], outcomes


def simulated(equations: Equations, truth: Vector, key: tuple[int, int]) -> Trial:
    """Draws the random effects into `truth`. The same `key` gives the same numbers, whatever the
    covariances, and wherever the partitions are."""
    partitions = equations.partitions
    partitions.flush()
    _draw(partitions.trunk, truth, key, None, 0)
    of_trunk = partitions.trunk.model.part(partitions.trunk[truth], ANIMALS).copy()
    partitions.each(_draw, truth, key, Lent(of_trunk), own=lambda k: k + 1)
    for block in equations.coupled.values():
        block.draw(truth)
    return Trial(truth, partial(_noise, key))


def _draw(
    partition: Partition, out: Vector, key: tuple[int, int], borrowed: Floats | None, owner: int
) -> None:
    model, vector = partition.model, partition.blank(out)
    np.random.default_rng([*key, 0, owner]).standard_normal(out=vector)
    for b, block in enumerate(model.blocks):
        block.prior.draw(model.part(vector, b), borrowed)


def _noise(key: tuple[int, int], partition: Partition, k: int) -> Floats:
    return partition.observations.draw(partition.model, np.random.default_rng([*key, 1, k]))
