"""Joins the markers' effects to a pass; `single_step` has the symbols.

A vector holds r in the animals' block, and g in the markers'. Records see u = r + N W g. The
driver does the core's part of N, and each owner the rest for its own rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from canonblup.solvers.genomic.deflation import deflation
from canonblup.solvers.genomic.products import Columns, Words, compacted
from canonblup.solvers.genomic.single_step import SingleStep
from canonblup.solvers.genomic.tiles import Calls, Source
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.kernels.vectors import taken
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.model.priors import Factor, Independent
from canonblup.solvers.partitions.partition import Key, Partition, Sums
from canonblup.solvers.partitions.partitions import Lent
from canonblup.solvers.passes.coupled import Arrays
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.quantities import Vector
from canonblup.solvers.pedigree import relationship
from canonblup.solvers.pedigree.genes import bequeath, inherit

_TRUNK = -1  # as an owner


class _Roles(NamedTuple):
    """Of an owner's rows."""

    heirs: Flags  # its own, outside the core
    core: Ints
    genotyped: Ints


_ROLES = Key[_Roles]("roles")
_TILE = Key[tuple[Words, Floats]]("tile")  # its calls, and the values that they stand for


@dataclass(frozen=True, kw_only=True)
class Markers(Independent):
    """The prior of the markers' effects."""

    precision: float = 1.0
    step: SingleStep

    def place(self, equations: Equations, block: int) -> "Coupling":
        return Coupling(self.step, equations, block)


class Coupling:
    """The markers' block, as `Coupled` describes it."""

    def __init__(self, step: SingleStep, equations: Equations, block: int) -> None:
        self.step, self._equations, self._block = step, equations, block
        self._partitions = equations.partitions
        self.prepared: Arrays | None = None
        self._compacted = [tile.place.compacted(step.coding.values) for tile in step.tiles]
        places = [place for place, _ in self._compacted]
        self.calls = Calls((len(step.core.typed), step.columns - 1), places, self._visit)
        # By owner, in the order of its `_Roles`: the places in the core, and among the samples.
        self._in_core: dict[int, Ints] = {}
        self._samples: dict[int, Ints] = {}

    def settle(self) -> None:
        layout, core, step = self._equations.layout, self.step.core, self.step
        place, sample = np.full((2, len(layout.model.pedigree)), -1, np.int32)
        place[core.rows], sample[core.genotyped] = range(len(core.rows)), range(len(core.typed))

        def roles(k: int) -> _Roles:
            rows = layout.trunk_rows if k == _TRUNK else layout.rows[k]
            inside, typed = np.flatnonzero(place[rows] >= 0), np.flatnonzero(sample[rows] >= 0)
            self._in_core[k], self._samples[k] = place[rows[inside]], sample[rows[typed]]
            return _Roles(place[rows] < 0, inside, typed)

        self._partitions.visit(_keep, own=roles)
        _keep(self._partitions.trunk, roles(_TRUNK))

        def tile(k: int) -> tuple[Source, Ints, Floats]:
            return (
                step.tiles[k],
                self._compacted[k][1],
                self._compacted[k][0].own(step.coding.values),
            )

        self._partitions.on_tiles(_load, tiles=len(step.tiles), own=tile)

    def _visit(
        self, product: Callable[..., Columns], own: Callable[[int], Columns], receive: Any
    ) -> None:
        tiles = len(self.step.tiles)
        self._partitions.on_tiles(_multiply, product, tiles=tiles, own=own, receive=receive)

    def _markers(self, vector: Vector) -> Floats:
        trunk = self._partitions.trunk
        return trunk.model.part(trunk[vector], self._block)

    def express(self, x: Vector, out: Vector, sign: float = 1.0) -> None:
        """out = x with `sign` N W g added to the animals' rows."""
        self._partitions.flush()
        self._add_extended(x, out, sign * self.step.coding.times(self.calls, self._markers(x)))

    def _add_extended(self, x: Vector, out: Vector, values: Columns) -> None:
        """out = x + N `values`."""
        partitions, extended = self._partitions, self.step.core.extend(values)
        of_trunk = _express(partitions.trunk, x, out, extended[:0], extended[self._in_core[_TRUNK]])
        partitions.each(
            _express_quietly,
            x,
            out,
            Lent(of_trunk),
            own=lambda k: taken(extended, self._in_core[k]),
        )

    def fold(self, x: Vector | None, out: Vector) -> float:
        """Completes `out`, which holds inv(A) r for x, g, and a pass's sums. Returns what the
        further precision on the genotyped animals adds to x'C x."""
        partitions, step, core = self._partitions, self.step, self.step.core
        sums = np.empty((len(core.rows), partitions.trunk.model.inherited))
        own, passed = np.zeros((len(core.typed), sums.shape[1])), self._trunk_rows()

        found = partitions.add_to_trunk(passed, _fold_own, x, out)
        partitions.flush()
        for k, of_owner in [
            *enumerate(found),
            (_TRUNK, _fold(partitions.trunk, x, out, passed)[1:]),
        ]:
            sums[self._in_core[k]], own[self._samples[k]] = of_owner
        # N' inv(A) r is inv(A22) r, and belongs to the prior, not to the records.
        inverse = core.inverse(own) if x else own
        folded = step.coding.transposed(self.calls, core.restrict(sums) - inverse)
        self._markers(out)[:] += folded
        if not x:
            return 0.0
        further = (1 / step.polygenic - 1) * inverse
        energy = float(np.vdot(further, own))
        if v := step.rank_one:
            along = v.samples @ own + v.markers @ self._markers(x)
            further += np.outer(v.samples, along)
            self._markers(out)[:] += np.outer(v.markers, along)
            energy += float(along @ along)
        self.add(out, further)
        return energy

    def precondition(self) -> Factor:
        factor, self.prepared = deflation(self._equations, self.step, self.calls, self.prepared)
        return factor

    def _trunk_rows(self) -> Floats:
        model = self._partitions.trunk.model
        return np.zeros((len(model.pedigree), model.inherited))

    def add(self, out: Vector, values: Floats) -> None:
        """Adds samples x coordinates to the genotyped animals' rows of a right-hand side."""
        self._partitions.each(_add, out, own=lambda k: taken(values, self._samples[k]))
        _add(self._partitions.trunk, out, values[self._samples[_TRUNK]])

    def admit(self, x: Vector, new: Flags) -> None:
        """Gives these samples the values that the markers predict, and moves their relatives with
        them. A value from before an animal was genotyped would be far from its new prior."""
        if new.any():
            left = self.of_samples(partial(_rows_of, x))
            self._add_extended(x, x, -left * new[:, None])

    def draw(self, x: Vector) -> None:
        """Turns a draw with the covariance A, and of the markers, into one from their prior."""
        step, own = self.step, self.of_samples(partial(_rows_of, x))
        change = (step.polygenic**0.5 - 1) * own
        if v := step.rank_one:
            # The covariance without this term, times v.
            spread = v.factor - step.coding.times(self.calls, v.markers[:, None])[:, 0]
            size = v.samples @ spread + v.markers @ v.markers
            along = v.samples @ (own + change) + v.markers @ self._markers(x)
            along *= (1 - (1 + size) ** -0.5) / size
            change -= np.outer(spread, along)
            self._markers(x)[:] -= np.outer(v.markers, along)
        self._add_extended(x, x, change)

    def between(self, x: Vector, y: Vector) -> Floats:
        """x' (the further precision) y, as coordinates x coordinates."""
        step, (left, right) = self.step, (self.of_samples(partial(_rows_of, of)) for of in (x, y))
        products: Floats = (1 / step.polygenic - 1) * left.T @ step.core.inverse(right)
        if v := step.rank_one:
            pairs = (left, x), (right, y)
            products += np.outer(
                *(v.samples @ own + v.markers @ self._markers(of) for own, of in pairs)
            )
        return products

    def of_samples(self, rows: Callable[[Partition], Any]) -> Floats:
        """Gathers the genotyped animals' rows of an array that each owner has."""
        found = self._partitions.everywhere(_genotyped_rows, rows)
        self._partitions.flush()
        out = np.empty((len(self.step.core.typed), found[-1].shape[1]))
        for k, of_owner in zip([*range(len(found) - 1), _TRUNK], found, strict=True):
            out[self._samples[k]] = of_owner
        return out

    def energy(self, directions: Callable[[Partition], Any]) -> Floats:
        step, rows = self.step, self.of_samples(directions)
        # As a sum of squares, so that rounding gives none to the directions of fixed groups.
        energy = relationship.energy(step.core.pedigree, step.core.extend(rows))
        energy *= 1 / step.polygenic - 1
        if step.rank_one:
            energy += np.outer(along := step.rank_one.samples @ rows, along)
        return energy


def _keep(partition: Partition, roles: _Roles) -> None:
    """They are given for its own rows, which follow the borrowed ones."""
    first = partition.model.pedigree.borrowed
    heirs = np.append(np.zeros(first, np.bool_), roles.heirs)
    partition[_ROLES] = _Roles(heirs, first + roles.core, first + roles.genotyped)


def _load(partition: Partition, given: tuple[Source, Ints, Floats]) -> None:
    source, markers, values = given
    partition[_TILE] = compacted(source.read(), markers), values


def _multiply(partition: Partition, product: Callable[..., Columns], given: Columns) -> Columns:
    return product(*partition[_TILE], given)


def _inherited(partition: Partition, vector: Floats) -> Floats:
    return partition.model.part(vector, ANIMALS)[:, : partition.model.inherited]


def _rows_of(vector: Vector, partition: Partition) -> Floats:
    return _inherited(partition, partition[vector])


def _express(
    partition: Partition, x: Vector, out: Vector, borrowed: Floats, of_core: Floats
) -> Floats:
    """Is given N W g for its borrowed rows and those of the core. Returns that for all rows."""
    roles, pedigree = partition[_ROLES], partition.model.pedigree
    extended = np.zeros((len(pedigree), of_core.shape[1]))
    extended[: len(borrowed)], extended[roles.core] = borrowed, of_core
    inherit(pedigree, extended, roles.heirs)
    source = partition[x]
    result = partition.blank(out)
    result[:] = source
    _inherited(partition, result)[:] += extended
    return extended


def _express_quietly(partition: Partition, x: Vector, out: Vector, *given: Floats) -> None:
    _express(partition, x, out, *given)


def _fold_own(partition: Partition, x: Vector | None, out: Vector) -> Sums:
    passed, *rest = _fold(partition, x, out)
    return Sums(partition.borrowed, passed, rest)


def _fold(
    partition: Partition, x: Vector | None, out: Vector, passed: Floats | float = 0.0
) -> tuple[Floats, Floats, Floats]:
    """The sums that reach its borrowed rows and the core's, and x for its genotyped animals."""
    roles, pedigree = partition[_ROLES], partition.model.pedigree
    sums = _inherited(partition, partition[out]) + passed
    bequeath(pedigree, sums, roles.heirs)
    own = _inherited(partition, partition[x])[roles.genotyped] if x else 0 * sums[roles.genotyped]
    return sums[: pedigree.borrowed].copy(), sums[roles.core], own


def _add(partition: Partition, out: Vector, values: Floats) -> None:
    _inherited(partition, partition.edit(out))[partition[_ROLES].genotyped] += values


def _genotyped_rows(partition: Partition, rows: Callable[[Partition], Any]) -> Any:
    return rows(partition)[partition[_ROLES].genotyped]
