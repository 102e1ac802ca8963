"""Approximate solves of the equations: in one stage, or in several that are taken in turn."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from canonblup.solvers.iteration.coarse import Coarse
from canonblup.solvers.kernels.compiled import Floats, Singles
from canonblup.solvers.kernels.triangles import packed, packed_diagonal
from canonblup.solvers.model.effects import ANIMALS, Model
from canonblup.solvers.model.priors import Factor
from canonblup.solvers.partitions.partition import Key, Partition, Sums
from canonblup.solvers.partitions.partitions import Lent
from canonblup.solvers.passes.coupled import TRACES
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.information import View
from canonblup.solvers.passes.quantities import Information, Vector

_AT_ONCE = 1 << 21  # numbers of information by local row
_IN_BASIS = Key[Floats]("in basis")


class AnimalSolve(Protocol):
    """How a stage solves the animals' equations. Each owner follows it for its own rows."""

    @property
    def basis(self) -> Floats | None:
        """The coordinates that it moves, as columns; None for all."""

    def information(self, model: Model, blocks: Singles) -> Singles:
        """What it uses of the records' information, in the `basis`. It may overwrite `blocks` if
        it is the only one to use them."""

    def factor(self, model: Model, information: Singles) -> Factor: ...


@dataclass(frozen=True)
class Stage:
    """Some equations, solved with all others held still."""

    animals: AnimalSolve | None
    others: tuple[int, ...]  # blocks that their priors precondition


@dataclass(frozen=True)
class Scheme:
    view: View
    stages: list[Stage]
    relaxation: float


class Preconditioner:
    """The stages, forwards and then back (symmetric block Gauss-Seidel), plus the coarse solve."""

    def __init__(self, equations: Equations, scheme: Scheme, coarse: Coarse) -> None:
        """Right after the pass that adds the `Information`, with no flush between them."""
        self._equations, self._stages, self.coarse = equations, scheme.stages, coarse
        self._relaxation = scheme.relaxation
        self.passes = 2 * (len(self._stages) - 1)  # for each solve
        partitions, trunk = equations.partitions, equations.partitions.trunk
        model, information = trunk.model, Information().of(trunk)
        of_trunk = _complete(trunk, None)
        stiffnesses = partitions.each(_complete, scheme.view)
        solves = {k: stage.animals for k, stage in enumerate(self._stages) if stage.animals}
        blocks = {k: solve.information(model, information[ANIMALS]) for k, solve in solves.items()}
        for k, solve in solves.items():
            partitions.add_to_trunk(blocks[k], _factor, k, solve)
        partitions.everywhere(Information().drop)
        partitions.flush()
        # The most that an animal's own records outweigh its prior.
        self.stiffness: float = max(of_trunk, *stiffnesses)
        for k, solve in solves.items():
            trunk[_key(k)] = solve.factor(model, blocks.pop(k))
        self._factors = {
            b: equations.coupled[b].precondition()
            if b in equations.coupled
            else model.blocks[b].prior.precondition(model.width(b), information[b])
            for stage in self._stages
            for b in stage.others
        }

    def solve(self, right: Vector, out: Vector) -> float:
        """Returns right'out. `out` is whole at the next flush."""
        equations = self._equations
        sums = self.coarse.restrict(right)
        if len(self._stages) == 1:
            energy = self._take(0, right, out)
        else:
            self._alternate(right, out)
            energy = equations.dots((right, out))[0]
        if self._relaxation != 1.0:
            equations.combine(0.0, out, self._relaxation, out)
        return self._relaxation * energy + self.coarse.extend(sums, right, out)

    def _take(self, k: int, right: Vector, out: Vector) -> float:
        """The partitions sweep up, the trunk up and down, and the partitions down."""
        stage, partitions = self._stages[k], self._equations.partitions
        basis = stage.animals.basis if stage.animals else None
        trunk, model, energy = partitions.trunk, partitions.trunk.model, 0.0
        width = model.blocks[ANIMALS].width if basis is None else basis.shape[1]
        passed, energies = np.zeros((len(model.pedigree), width)), list[float]()

        if stage.animals:
            energies = partitions.add_to_trunk(passed, _up, k, basis, right, out)
        else:
            partitions.each(_clear, out)
        partitions.flush()
        given, solved = trunk[right], trunk.blank(out)
        solved[:] = 0.0
        for b in stage.others:
            model.part(solved, b)[:] = model.part(given, b)
            energy += self._factors[b].up(model.part(solved, b))
            self._factors[b].down(model.part(solved, b))
        if not stage.animals:
            return energy
        rows = _in_basis(trunk, basis, right, out)
        rows += passed
        energy += trunk[_key(k)].up(rows) + sum(energies)
        trunk[_key(k)].down(rows)
        _from_basis(trunk, basis, rows, out)
        # Trunk steps that are queued from now on may change `rows`, but only after these are taken.
        partitions.each(_down, k, basis, out, Lent(rows))
        return float(energy)

    def _alternate(self, right: Vector, out: Vector) -> None:
        equations = self._equations
        with equations.scratch(len(self._stages) + 1) as (explained, *moves):
            self._take(0, right, moves[0])
            equations.combine(0.0, out, 1.0, moves[0])
            for k in range(1, len(moves)):
                equations.product(out, explained)
                equations.combine(-1.0, explained, 1.0, right)
                self._take(k, explained, moves[k])
                equations.combine(float(k < len(moves) - 1), out, 1.0, moves[k])
            for k in range(len(moves) - 2, -1, -1):
                equations.product(out, explained)
                equations.combine(1.0, out, 1.0, moves[k])
                self._take(k, explained, moves[k])
                equations.combine(1.0, out, -1.0, moves[k])


def _key(stage: int) -> Key[Factor]:
    return Key(f"factor {stage}")


def _complete(partition: Partition, view: View | None) -> float:
    """Adds the information of its own chunk, if there is a `view`. Returns its stiffness."""
    model, information = partition.model, Information()
    if view and partition.has_records:
        links, step = partition.local, _AT_ONCE // information.form(model).animal + 1
        for start in range(0, links.animals, step):
            rows = range(start, min(start + step, links.animals))
            own = partition.observations.information(model, view, rows, others=False)
            information.scatter(partition, links.of_animals(rows), own)
    blocks = information.of(partition)[ANIMALS][model.pedigree.borrowed :]
    diagonals = blocks[:, packed_diagonal(model.inherited)]
    if model.coupled:
        total = blocks[:, : packed(model.inherited)].sum(axis=0, dtype=float)
        partition[TRACES] = np.maximum(diagonals.sum(axis=1), 0), total
    return float(diagonals[model.pedigree.groups :].max(initial=0))


def _factor(partition: Partition, stage: int, solve: AnimalSolve) -> Sums:
    """Returns what it passes to the trunk."""
    blocks = solve.information(partition.model, Information().of(partition)[ANIMALS])
    partition[_key(stage)] = solve.factor(partition.model, blocks)
    return partition.to_trunk(blocks)


def _clear(partition: Partition, out: Vector) -> None:
    partition.blank(out)[:] = 0.0


def _in_basis(partition: Partition, basis: Floats | None, right: Vector, out: Vector) -> Floats:
    """The animals' right-hand sides, where a sweep may overwrite them."""
    given = partition.model.part(partition[right], ANIMALS)
    if basis is not None:
        partition[_IN_BASIS] = rows = given @ basis
    else:
        rows = partition.model.part(partition.blank(out), ANIMALS)
        rows[:] = given
    return rows


def _from_basis(partition: Partition, basis: Floats | None, rows: Floats, out: Vector) -> None:
    if basis is not None:
        np.matmul(rows, basis.T, out=partition.model.part(partition.blank(out), ANIMALS))
        partition.drop(_IN_BASIS)


def _up(partition: Partition, stage: int, basis: Floats | None, right: Vector, out: Vector) -> Sums:
    rows = _in_basis(partition, basis, right, out)
    energy = partition[_key(stage)].up(rows)
    return partition.to_trunk(rows, energy)


def _down(
    partition: Partition, stage: int, basis: Floats | None, out: Vector, borrowed: Floats
) -> None:
    model = partition.model
    rows = model.part(partition.edit(out), ANIMALS) if basis is None else partition[_IN_BASIS]
    rows[: len(borrowed)] = borrowed
    partition[_key(stage)].down(rows)
    _from_basis(partition, basis, rows, out)
