"""Runs the sweeps of `families` on the partitions and the trunk.

A family must be in one place. Only those with a dam in the trunk can be spread over several owners,
so where such a family has more than one member, the trunk handles them all. A partition's *outer*
rows are those members and its borrowed rows. It tells the trunk what their descendants say of them,
and is told what is known of them.
"""

from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Flags, Floats, Ints, Singles
from canonblup.solvers.kernels.vectors import put_rows, taken
from canonblup.solvers.partitions.partition import Key, Partition
from canonblup.solvers.partitions.partitions import Lent
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.solvers.pedigree.walk import Walk
from canonblup.solvers.reliability.families import Families, Loadings
from canonblup.solvers.reliability.level import RESPONSE, UNGROUPED
from canonblup.solvers.reliability.records import OWN

_ROUNDS = 2  # upwards; the second knows how well each mate is proven


class _Held(NamedTuple):
    families: Families
    outer: Ints


_HELD = Key[_Held]("families")


def error_variances(
    equations: Equations, pedigree: Pedigree, inbreeding: Floats, level: Floats, loadings: Loadings
) -> Singles:
    """Outputs x rows. `pedigree` is the whole one, and `level` is what `common_level` returned."""
    layout, partitions, trunk = equations.layout, equations.partitions, equations.partitions.trunk
    central = _central(pedigree, layout.trunk_rows)
    of_trunk, place = pedigree.subset(central)
    partitions.flush()
    own, response = (
        np.empty((len(of_trunk), trunk[key].shape[1]), np.float32) for key in (OWN, RESPONSE)
    )
    own[at := place[layout.trunk_rows]], response[at] = trunk[OWN], trunk[RESPONSE]
    outer: list[Ints] = []  # by partition, as rows of this trunk

    def receive(k: int, found: tuple[Ints, Singles, Singles]) -> None:
        members = place[layout.rows[k][central[layout.rows[k]]]]
        own[members], response[members] = found[1:]
        outer.append(np.append(at[found[0]], members))

    def given(k: int) -> tuple[Floats, Flags]:
        return inbreeding[layout.rows[k]], central[layout.rows[k]]

    of_borrowed = Lent(inbreeding[layout.trunk_rows, None])
    partitions.visit(_begin, of_borrowed, level, loadings, own=given, receive=receive)
    walk = Walk(of_trunk, equations.threads)
    families = Families(of_trunk, inbreeding[central], own, response, level, loadings, True)

    def add(k: int, told: Singles) -> None:
        put_rows(told, outer[k], True, families.elsewhere)

    def known(k: int) -> Singles:
        return taken(families.known, outer[k])

    for _ in range(_ROUNDS):
        families.start(walk)
        families.elsewhere[:] = 0.0
        partitions.visit(_upwards, own=known, receive=add)
        families.upwards(walk)
    variances = np.empty((len(loadings.outputs), len(pedigree)), np.float32)

    def enter(k: int, found: Singles) -> None:
        variances[:, layout.rows[k]] = found

    of_central = families.downwards(walk)
    partitions.visit(_downwards, own=known, receive=enter)
    variances[:, central] = of_central
    _finish(trunk)
    return variances


def _central(pedigree: Pedigree, trunk_rows: Ints) -> Flags:
    """The trunk, and all who have a dam in it and a full sib."""
    central = np.zeros(len(pedigree) + 1, np.bool_)  # the last is for an unknown parent
    central[trunk_rows] = True
    rows = np.flatnonzero(central[pedigree.dam] & (pedigree.sire >= 0))
    pairs = pedigree.dam[rows].astype(np.int64) << 32 | pedigree.sire[rows]
    _, family, sizes = np.unique(pairs, return_inverse=True, return_counts=True)
    central[rows[sizes[family] > 1]] = True
    return central[:-1]


def _begin(
    partition: Partition,
    of_borrowed: Floats,
    level: Floats,
    loadings: Loadings,
    given: tuple[Floats, Flags],
) -> tuple[Ints, Singles, Singles]:
    """Is given the inbreeding of its rows, and which of its own are central. Returns its borrowed
    rows, and what the trunk needs of the central ones."""
    first, own, response = len(of_borrowed), partition[OWN], partition[RESPONSE]
    members, inbreeding = first + np.flatnonzero(given[1]), np.append(of_borrowed, given[0])
    families = Families(partition[UNGROUPED], inbreeding, own, response, level, loadings, False)
    outer = np.append(np.arange(first), members)
    families.leave_out(outer)
    _finish(partition)
    partition[_HELD] = _Held(families, outer)
    return partition.borrowed, own[members], response[members]


def _upwards(partition: Partition, known: Singles) -> Singles:
    families, outer = partition.edit(_HELD)
    families.start()
    families.known[outer] = known
    families.upwards()
    return families.told(outer)


def _downwards(partition: Partition, known: Singles) -> Singles:
    families, outer = partition.edit(_HELD)
    families.known[outer] = known
    partition.drop(_HELD)
    return families.downwards()[:, len(partition.borrowed) :]


def _finish(partition: Partition) -> None:
    for key in (OWN, RESPONSE, UNGROUPED):
        partition.drop(key)
