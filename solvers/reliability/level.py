"""The error that all animals share: records cannot tell a common shift from the fixed effects.

The sweeps take records as measured from a known zero. If that zero is estimated, an animal's error
variance grows by h^2 / s, where h is the breeding value that it would get if every record were 1,
and s = 1' inv(V) 1 is the information on the zero. With few founders or sires this is a large part
of the error. It is worked out for each genetic coordinate alone, without reading the records.

This is step 4 of the approximate method in docs/reliability.md.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from canonblup.solvers.iteration.conjugate import conjugate_gradients
from canonblup.solvers.kernels.compiled import Flags, Floats, Singles
from canonblup.solvers.kernels.triangles import packed, packed_diagonal
from canonblup.solvers.partitions.partition import Key, Partition, Sums
from canonblup.solvers.partitions.partitions import Lent, Partitions
from canonblup.solvers.pedigree.relationship import Pedigree, multiply
from canonblup.solvers.pedigree.sweep import Sweep

_MOST_ROUNDS = 20
_SETTLED = 0.03  # relative change in s

UNGROUPED = Key[Pedigree]("ungrouped")  # an owner's pedigree, with unknown parents for its groups
BY_COORDINATE = Key[Singles]("by coordinate")  # each animal's own information, D
RESPONSE = Key[Singles]("response")  # h


@dataclass(frozen=True)
class _State:
    """The residual is the gradient with its sign changed."""

    sweep: Sweep
    residual: Floats
    direction: Floats
    work: Floats


_STATE = Key[_State]("level")


def common_level(partitions: Partitions) -> Floats:
    """1 / s, by coordinate. Each owner has the first two keys above, and is left with the third."""
    totals = partitions.everywhere(_total)
    response, s = _Response(partitions), np.sum(totals, axis=0)
    for step in islice(conjugate_gradients(response, len(s), 1e-30), _MOST_ROUNDS):
        s = s - step.gain  # its error is quadratic in that of h
        if np.all(step.gain <= _SETTLED * s):
            break
    partitions.everywhere(_finish)
    variance: Floats = np.divide(1.0, s, out=np.zeros(len(s)), where=s > 1e-30)
    return variance


class _Response:
    """(inv(A) + D) h = D 1 as a `conjugate.Problem`, with a right-hand side for each coordinate."""

    def __init__(self, partitions: Partitions) -> None:
        self._partitions, self._trunk = partitions, partitions.trunk
        partitions.flush()
        blocks = _blocks(self._trunk)
        partitions.add_to_trunk(blocks, _begin)
        partitions.flush()
        _begin(self._trunk, blocks)

    def precondition(self, active: Flags) -> Floats:
        partitions, state = self._partitions, self._trunk[_STATE]
        partitions.flush()
        state.work[:] = state.residual
        partitions.add_to_trunk(state.work, _up)
        partitions.flush()
        state.sweep.up(state.work)
        of_trunk = _down(self._trunk, state.work[:0])
        energies = partitions.each(_down, Lent(state.work))
        partitions.flush()
        energy: Floats = np.sum([*energies, of_trunk], axis=0)
        return energy

    def multiply(self, active: Flags, beta: Floats) -> Floats:
        of_trunk = _multiply(self._trunk, beta)
        curvatures = self._partitions.add_to_trunk(self._trunk[_STATE].work, _multiply_own, beta)
        self._partitions.flush()
        curvature: Floats = np.sum([*curvatures, of_trunk], axis=0)
        return curvature

    def advance(self, active: Flags, alpha: Floats) -> None:
        self._partitions.everywhere(_advance, alpha)


def _total(partition: Partition) -> Floats:
    total: Floats = np.einsum("ij->j", partition[BY_COORDINATE], dtype=float)
    return total


def _blocks(partition: Partition) -> Singles:
    rows, n = partition[BY_COORDINATE].shape
    blocks = np.zeros((rows, packed(n)), np.float32)
    blocks[:, packed_diagonal(n)] = partition[BY_COORDINATE]
    return blocks


def _begin(partition: Partition, blocks: Singles | None = None) -> Sums:
    pedigree, own = partition[UNGROUPED], partition[BY_COORDINATE]
    width, blocks = (
        partition.model.inherited_width,
        _blocks(partition) if blocks is None else blocks,
    )
    sweep = Sweep(pedigree, width, width, blocks)
    partition[_STATE] = _State(sweep, own.astype(float), *np.zeros((2, *own.shape)))
    partition[RESPONSE] = np.zeros_like(own)
    return partition.to_trunk(blocks)


def _up(partition: Partition) -> Sums:
    state = partition.edit(_STATE)
    state.work[:] = state.residual
    state.sweep.up(state.work)
    return partition.to_trunk(state.work)


def _down(partition: Partition, borrowed: Floats) -> Floats:
    state = partition.edit(_STATE)
    state.work[: len(borrowed)] = borrowed
    state.sweep.down(state.work)
    energy: Floats = np.einsum("ij,ij->j", state.residual, state.work)
    return energy


def _multiply(partition: Partition, beta: Floats) -> Floats:
    state, width = partition.edit(_STATE), partition.model.inherited_width
    direction, work = state.direction, state.work
    direction *= beta
    direction += work
    multiply(partition[UNGROUPED], width, width, direction, work)
    work += partition[BY_COORDINATE] * direction
    curvature: Floats = np.einsum("ij,ij->j", direction, work)
    return curvature


def _multiply_own(partition: Partition, beta: Floats) -> Sums:
    curvature, work = _multiply(partition, beta), partition.edit(_STATE).work
    sums, work[: len(partition.borrowed)] = partition.to_trunk(work, curvature), 0.0
    return sums


def _advance(partition: Partition, alpha: Floats) -> None:
    state = partition.edit(_STATE)
    partition.edit(RESPONSE)[:] += alpha * state.direction
    state.residual[:] -= alpha * state.work


def _finish(partition: Partition) -> None:
    partition.drop(_STATE)
    partition.drop(BY_COORDINATE)
