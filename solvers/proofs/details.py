"""Has the partitions, and then the trunk, work out the details of their own animals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.partitions.partition import Key, Partition, Sums
from canonblup.solvers.partitions.partitions import Lent, Receive
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.quantities import Vector
from canonblup.solvers.proofs import split
from canonblup.solvers.proofs.own_records import SUMS, sum_own_records
from canonblup.solvers.proofs.roles import Proofs
from canonblup.solvers.proofs.split import Equation

_VALUES = Key[Floats]("from the origin")
_PROGENY = Key[Floats]("progeny")
_RELIABILITIES = Key[Floats]("own reliabilities")

Store = Callable[[Partition, Floats], Any]  # takes a partition's figures, with a row for an animal


class OfTrunk(NamedTuple):
    """All sires are in the trunk. But for the `figures`, the arrays are its rows x outputs."""

    figures: Floats  # rows x split.FIGURES x outputs
    offspring: Floats
    groups: Floats
    yield_deviation: Floats  # of the daughters
    # The odds R / (1 - R) of the reliability that a source gives by itself.
    of_offspring: Floats
    of_records: Floats  # an external proof among them


def find_details(
    equations: Equations, proofs: Proofs, x: Vector, origin: Floats, store: Store, receive: Receive
) -> OfTrunk:
    """Values are measured from the coordinates `origin`. What `store` returns goes to `receive`."""
    partitions, trunk, seen = equations.partitions, equations.partitions.trunk, equations.express(x)
    pedigree, genomic, by_trait = (
        trunk.model.pedigree,
        bool(equations.coupled),
        proofs.trait_of_output,
    )
    rows = len(pedigree)
    progeny = np.zeros((rows, trunk.model.inherited + 1))
    daughters = np.zeros((rows, proofs.equation + len(proofs.traits)))
    groups = sum_own_records(equations, proofs, seen)[:, by_trait]
    partitions.add_to_trunk(progeny, _progeny, seen, origin)
    partitions.add_to_trunk(daughters, _daughters, proofs)
    partitions.each(_split, proofs, genomic, store, receive=receive)
    partitions.flush()

    values, sums = _values(trunk, seen, origin), trunk[SUMS]
    trunk.drop(SUMS)
    progeny += split.progeny_sums(pedigree, values)
    figures = split.split(proofs, pedigree, values, sums, progeny, genomic)
    reliabilities = split.own_reliabilities(proofs, sums)
    own = reliabilities / np.maximum(1 - reliabilities, 1e-12)
    external = _external_odds(proofs, sums)
    if proofs.sire_model:  # a sire's records are those of his offspring
        offspring, deviation = figures[:, split.RECORDS], figures[:, split.DEVIATION]
        return OfTrunk(figures, offspring, groups, deviation, own, external)

    daughters += split.daughter_sums(proofs, pedigree, values, sums, rows)
    odds = split.daughter_information(pedigree, reliabilities, rows)
    partitions.add_to_trunk(odds, _daughter_information, Lent(reliabilities))
    partitions.flush()
    offspring = daughters[:, proofs.equation :][:, by_trait]
    deviation = _estimates(proofs, daughters[:, : proofs.equation])[0]
    deviation[offspring == 0] = np.nan
    return OfTrunk(figures, offspring, groups, deviation, odds, own + external)


def _estimates(proofs: Proofs, equations: Floats) -> Floats:
    """The estimates and their variances, each as rows x outputs."""
    found = np.empty((2, len(equations), len(proofs.outputs)))
    for at in split.slabs(range(len(equations)), proofs):
        found[:, at] = Equation.unpacked(equations[at], proofs.labels).estimates(proofs.outputs)
    return found


def _external_odds(proofs: Proofs, sums: Floats) -> Floats:
    if not proofs.has_external:
        return np.zeros((len(sums), len(proofs.outputs)))
    errors = _estimates(proofs, sums[:, proofs.columns.external])[1]
    odds: Floats = np.square(proofs.outputs @ proofs.loading).sum(axis=1) / errors
    return np.nan_to_num(odds)


def _values(partition: Partition, seen: Vector, origin: Floats) -> Floats:
    """The inherited coordinates, with a last row for an unknown parent."""
    rows = partition.model.part(partition[seen], ANIMALS)[:, : len(origin)]
    values: Floats = np.vstack([rows, np.zeros(len(origin))]) - origin
    return values


def _progeny(partition: Partition, seen: Vector, origin: Floats) -> Sums:
    partition[_VALUES] = _values(partition, seen, origin)
    partition[_PROGENY] = split.progeny_sums(partition.model.pedigree, partition[_VALUES])
    return partition.to_trunk(partition[_PROGENY])


def _daughters(partition: Partition, proofs: Proofs) -> Sums:
    pedigree, values = partition.model.pedigree, partition[_VALUES]
    sums = split.daughter_sums(proofs, pedigree, values, partition[SUMS], pedigree.borrowed)
    return partition.to_trunk(sums)


def _split(partition: Partition, proofs: Proofs, genomic: bool, store: Store) -> Any:
    sums, pedigree = partition[SUMS], partition.model.pedigree
    figures = split.split(proofs, pedigree, partition[_VALUES], sums, partition[_PROGENY], genomic)
    partition[_RELIABILITIES] = split.own_reliabilities(proofs, sums)
    for key in (SUMS, _VALUES, _PROGENY):
        partition.drop(key)
    return store(partition, figures.reshape(len(figures), np.prod(figures.shape[1:])))


def _daughter_information(partition: Partition, borrowed: Floats) -> Sums:
    reliabilities = np.vstack([borrowed, partition[_RELIABILITIES][len(borrowed) :]])
    partition.drop(_RELIABILITIES)
    pedigree = partition.model.pedigree
    return partition.to_trunk(split.daughter_information(pedigree, reliabilities, len(borrowed)))
