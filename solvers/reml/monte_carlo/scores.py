"""REML's gradient and average information, from solves alone.

For a covariance matrix, let M(a, b) be the matrix with a'P dV P b = tr(dG M). It is
inv(L)' v_a' inv(A) v_b inv(L) for a random effect with the solutions L v, and the sum of products
of P a and P b for the residual. Then

    gradient = (M(y, y) - E M(y*, y*)) / 2        information on two parameters = tr(dG M(y, f)) / 2

The expectation is over records y* that are simulated from the model (Garcia-Cortes et al. 1992;
Matilainen et al. 2012, 2013), and f is the other parameter's dV P y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from canonblup.solvers.iteration.block_cg import AT_ONCE, Accuracy, BlockCG
from canonblup.solvers.iteration.coarse import Times
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.effects import ANIMALS, Model
from canonblup.solvers.model.residual import Residual
from canonblup.solvers.partitions.partition import Key, Partition
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.quantities import Vector
from canonblup.solvers.passes.trials import REAL, Trial, project, simulated

_PROJECTED = Key[Floats]("projected")  # a chunk's P y
KEPT = 64  # samples whose solutions start their next solves


class Coordinates(NamedTuple):
    """Where a random effect's coordinates are."""

    block: int
    columns: slice


@dataclass(frozen=True)
class Structure:
    """A model whose loadings only select rows of the covariance matrices."""

    model: Model
    places: list[Coordinates]  # of the random components; the residual's classes follow them
    deviations: Floats  # of the traits, roughly

    def turns(self, matrices: Sequence[Floats]) -> dict[int, Floats]:
        """By block: the matrices of the random components, each in its place."""
        blocks = self.model.blocks
        turns = {b: np.zeros((of.width,) * 2) for b, of in enumerate(blocks) if not of.prior.fixed}
        for (block, columns), matrix in zip(self.places, matrices, strict=True):
            turns[block][columns, columns] = matrix
        for b in self.model.coupled:
            turns[b][:] = matrices[0]
        return turns

    def numbers(self, roots: Sequence[Floats], residuals: Floats) -> tuple[list[Floats], Residual]:
        turns = self.turns(roots)
        loadings = [
            term.loading @ turns[term.block]
            if term.block in turns
            else self.deviations[:, None] * term.loading
            for term in self.model.terms
        ]
        return loadings, Residual(residuals, np.diag(1 / self.deviations))


class Scores:
    """Keeps the solutions of the real and the simulated records, which start their next solves."""

    def __init__(self, equations: Equations, times: Times, structure: Structure, seed: int) -> None:
        self._equations, self._times = equations, times
        self._structure, self._seed = structure, seed
        self._solutions: dict[int, Vector] = {}  # by sample, and -1 for the real records
        self._trunk: Partition | None = None
        absorbed = structure.model.design.absorbed
        term = structure.model.term_of(absorbed) if absorbed else None
        blocks = [place.block for place in structure.places]
        # The component that chunks absorb, if any, and the traits that it acts on.
        self._absorbed = blocks.index(term.block) if term and term.block in blocks else None
        self._acts = term.loading if term and self._absorbed is not None else None

    def move(self, roots: Sequence[Floats], residuals: Floats, accuracy: Accuracy) -> list[Floats]:
        """Takes other covariances, with a root L of each random one. Returns each M(y, y)."""
        equations = self._equations
        if self._trunk is not equations.partitions.trunk:  # the partitions were built anew
            self._solutions, self._trunk = {}, equations.partitions.trunk
        equations.reweigh(*self._structure.numbers(roots, residuals))
        self._solver = BlockCG(equations, self._times)
        self._inverses = [np.linalg.pinv(root, 1e-12) for root in roots]
        self._real = self._solution(-1)
        self._solver.solve([REAL], [self._real], accuracy)
        project(equations, [REAL], [self._real], _keep)
        return self._products([REAL], [self._real], with_real=False)[0]

    def forget(self) -> None:
        """After covariances that are no guide to the next."""
        self._equations.drop(*self._solutions.values())
        self._solutions = {}

    def _solution(self, sample: int) -> Vector:
        if sample not in self._solutions:
            self._solutions[sample] = self._equations.vector()
        return self._solutions[sample]

    def samples(self, numbers: range, accuracy: Accuracy) -> list[list[Floats]]:
        """By sample: each M(y*, y*)."""
        equations, found = self._equations, []
        for first in range(0, len(numbers), AT_ONCE):
            some = numbers[first : first + AT_ONCE]
            with equations.scratch(len(some)) as truths:
                trials = [
                    simulated(equations, t, (self._seed, k))
                    for t, k in zip(truths, some, strict=True)
                ]
                xs = [self._solution(k) for k in some]
                self._solver.solve(trials, xs, accuracy)
                found += self._products(trials, xs, with_real=False)
            equations.drop(*(self._solutions.pop(k) for k in some if k >= KEPT))
        return found

    def variates(self, changes: list[list[Floats]], accuracy: Accuracy) -> list[list[Floats]]:
        """For each change of all the matrices: each M(y, f)."""
        equations, found = self._equations, []
        for first in range(0, len(changes), AT_ONCE):
            some = changes[first : first + AT_ONCE]
            with equations.scratch(len(some)) as truths, equations.scratch(len(some)) as xs:
                trials = [self._variate(*pair) for pair in zip(some, truths, strict=True)]
                self._solver.solve(trials, xs, accuracy)
                found += self._products(trials, xs, with_real=True)
        return found

    def _variate(self, change: list[Floats], truth: Vector) -> Trial:
        """Z u inv(G) dG for the random effects' solutions u, and dR P y / weight."""
        count, acts = len(self._inverses), self._acts
        turns = [
            inverse @ of @ inverse.T for inverse, of in zip(self._inverses, change, strict=False)
        ]
        self._equations.partitions.everywhere(
            _turn, self._real, self._structure.turns(turns), truth
        )
        of_levels = None if acts is None else acts @ change[self._absorbed or 0] @ acts.T
        return Trial(truth, partial(_variate_values, np.array(change[count:]), of_levels))

    def _products(
        self, trials: list[Trial], xs: list[Vector], with_real: bool
    ) -> list[list[Floats]]:
        equations, places, found = self._equations, self._structure.places, []
        by_chunk = project(equations, trials, xs, partial(_record_products, with_real, self._acts))
        for k, x in enumerate(xs):
            other = self._real if with_real else x
            with equations.scratch(1) as (weighted,):
                equations.prior(x, weighted)
                by_owner = equations.partitions.everywhere(_block_products, other, weighted)
            equations.partitions.flush()
            sums = [
                np.sum([of[place.block] for of in by_owner], axis=0)[place.columns, place.columns]
                for place in places
            ]
            for b, block in equations.coupled.items():
                sums[0] += by_owner[-1][b] + block.between(other, x)
            matrices = [
                inverse.T @ of @ inverse for inverse, of in zip(self._inverses, sums, strict=True)
            ]
            if self._absorbed is not None:
                matrices[self._absorbed] += sum(of[k][1] for of in by_chunk)
            matrices += list(np.sum([of[k][0] for of in by_chunk], axis=0))
            found.append([(matrix + matrix.T) / 2 for matrix in matrices])
        return found


def _keep(partition: Partition, projected: Floats) -> None:
    partition[_PROJECTED] = projected


def _turn(partition: Partition, x: Vector, turns: dict[int, Floats], out: Vector) -> None:
    model, result = partition.model, partition.edit(out)
    for b, turn in turns.items():
        np.matmul(model.part(partition[x], b), turn, out=model.part(result, b))


def _block_products(partition: Partition, x: Vector, weighted: Vector) -> dict[int, Floats]:
    model, blocks = partition.model, enumerate(partition.model.blocks)
    return {
        b: model.part(partition[x], b).T @ model.part(partition[weighted], b)
        for b, block in blocks
        if b == ANIMALS or not block.prior.fixed
    }


def _by_level(partition: Partition, rows: Floats) -> Floats:
    """Sums over the records of each absorbed level."""
    chunk = partition.chunk
    sums: Floats = np.add.reduceat(rows, chunk.records.bounds[:-1])[: len(chunk.absorbed)]
    return sums


def _per_root_weight(partition: Partition, rows: Floats) -> Floats:
    """Records x traits, each over the root of its weight."""
    records, scales = partition.chunk.records, partition.chunk.kinds.scales
    if partition.model.design.scaled:
        rows = rows / scales[records.kind]
    return rows / np.sqrt(records.weight)[:, None] if len(records.weight) else rows


def _record_products(
    with_real: bool, acts: Floats | None, partition: Partition, projected: Floats
) -> tuple[Floats, Floats | None]:
    """M for each residual class, and for the absorbed levels."""
    chunk, other = partition.chunk, partition[_PROJECTED] if with_real else projected
    count = len(partition.model.residual.covariances)
    left, right = (_per_root_weight(partition, of) for of in (other, projected))
    classes = chunk.kinds.residual_class[chunk.records.kind]
    rows = [classes == c for c in range(count)] if count > 1 else [slice(None)]
    of_levels = None
    if acts is not None:
        of_levels = acts.T @ _by_level(partition, other).T @ _by_level(partition, projected) @ acts
    return np.array([left[at].T @ right[at] for at in rows]), of_levels


def _variate_values(
    residuals: Floats, of_levels: Floats | None, partition: Partition, _: int
) -> Floats:
    chunk, projected = partition.chunk, partition[_PROJECTED]
    values, classes = np.zeros(projected.shape), chunk.kinds.residual_class[chunk.records.kind]
    for c in np.flatnonzero(residuals.any(axis=(1, 2))):
        values += (classes == c)[:, None] * _per_root_weight(partition, projected) @ residuals[c]
    values = _per_root_weight(partition, values)
    if of_levels is not None and len(chunk.absorbed):
        values += np.repeat(
            _by_level(partition, projected) @ of_levels, np.diff(chunk.records.bounds), 0
        )
    return values @ partition.model.residual.transform.T
