"""An exact solve in the few directions that a sweep is slow in (additive deflation).

Records hardly tell these directions from one another or from the absorbed effect:

- for each genetic coordinate, polynomials in time and, if the groups are few, their contributions;
- for each large class effect, the same polynomials;
- every level of the small fixed effects.
"""

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints, Singles, Width, kernel, vector
from canonblup.solvers.kernels.rows import add_row, clear_row, row_of, set_row
from canonblup.solvers.model.effects import ANIMALS, Model, Term
from canonblup.solvers.partitions.partition import Partition
from canonblup.solvers.partitions.partitions import Lent
from canonblup.solvers.passes.directions import Directions
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.quantities import SMOOTH, Smooth, Vector
from canonblup.solvers.pedigree.genes import inherit

Times = dict[int, Singles]  # by block: when each level was, from -1 to 1

_MOST_SHARES = 12  # or more, in small data
# Groups follow the years, so with them quicker changes over time cost little too.
_DEGREE, _DEGREE_WITH_GROUPS = 3, 5
_CONFOUNDED = 1e-11  # an eigenvalue of the scaled matrix below this is rounding error


def room_for_levels(traits: int, records: int) -> int:
    """Of the fixed effects."""
    return 800 // traits if records < 100_000 else max(256 // traits, min(640 // traits, 64))


def small_fixed_blocks(model: Model) -> list[int]:
    room = room_for_levels(model.design.traits, model.records)
    fixed = [b for b, block in enumerate(model.blocks) if block.prior.fixed]
    fixed.sort(key=lambda b: model.blocks[b].levels)
    return fixed[: np.count_nonzero(np.cumsum([model.blocks[b].levels for b in fixed]) <= room)]


def all_fixed_are_small(model: Model) -> bool:
    return len(small_fixed_blocks(model)) == sum(block.prior.fixed for block in model.blocks)


def timed_terms(model: Model) -> list[Term]:
    """Those of the large class effects, whose levels need `Times` as the animals do."""
    slots, small = model.design.slots, small_fixed_blocks(model)
    return [
        term
        for term in model.terms
        if term.block not in (ANIMALS, *small) and model.blocks[term.block].prior.fixed
        if slots[term.slot].column and not slots[term.slot].covariate
    ]


class Coarse:
    def __init__(self, equations: Equations, times: Times) -> None:
        self._equations, self._trunk = equations, equations.partitions.trunk
        model, groups = equations.model, equations.model.pedigree.groups
        # Forming the matrix costs a record the square of its columns, so large data get fewer.
        rows = max(model.records, len(model.pedigree))
        affordable = min(
            int(np.sqrt(4e8 / rows) / model.design.span), 600 // max(model.inherited, 1)
        )
        self._shares = groups if groups <= max(affordable, _MOST_SHARES) else 0
        self._degree = _DEGREE_WITH_GROUPS if groups > self._shares else _DEGREE
        self.smooth = Smooth(self._degree + 1 + self._shares)
        self._coordinates = {ANIMALS: model.inherited}  # that each block's smooth directions move
        self._first = {ANIMALS: 0}  # each block's first column
        self._sets, self._loadings = _genetic_sets(model, self.smooth.count)
        self.columns = self.smooth.count * len(self._loadings)
        self.small = small_fixed_blocks(model)
        for b in (*sorted(times.keys() - {ANIMALS, *self.small}), *self.small):
            self._first[b] = self.columns
            self.columns += model.blocks[b].levels if b in self.small else self._degree + 1
            self._coordinates |= {} if b in self.small else {b: model.blocks[b].width}
        self._spread(times)
        self._inverse = self._pin = np.empty((0, 0))
        # Whether it shows that the data separate all fixed groups, or that they do not.
        self.groups_confounded: bool | None = False

    def _spread(self, times: Times) -> None:
        equations, trunk, layout = self._equations, self._trunk, self._equations.layout
        shares = np.eye(len(layout.trunk_rows), self._shares, dtype=np.float32)
        inherit(trunk.model.pedigree, shares)
        smooth = {b: _polynomials(times[b], self._degree) for b in self._coordinates if b}
        of_trunk = _polynomials(times[ANIMALS][layout.trunk_rows], self._degree)
        trunk[SMOOTH] = {ANIMALS: np.hstack([of_trunk, shares])} | smooth

        lent, time = Lent(trunk[SMOOTH][ANIMALS]), times[ANIMALS]
        equations.partitions.each(_borrow_smooth, lent)
        equations.partitions.visit(_make_smooth, self._degree, own=lambda k: time[layout.rows[k]])
        self._moments = equations.partitions.everywhere(_moments)
        for block in equations.coupled.values():
            further = block.energy(_of_animals)  # it flushes, which fills the list
            self._moments[-1][0][ANIMALS] += further

    def directions(self, k: int) -> Directions:
        """For a chunk."""
        model, links, each = self._trunk.model, self._equations.from_trunk[k], self.smooth.count
        first, count = np.zeros((2, len(model.design.slots)), np.int64)
        named = [term.slot for term in model.terms if term.whose == "named"]
        first[named] = each * (len(self._sets) + np.arange(len(named)))
        count[[ANIMALS, *named]] = each
        for term in model.terms:
            if term.block != ANIMALS and term.block in self._coordinates:
                first[term.slot], count[term.slot] = self._first[term.block], self._degree + 1
        single = np.full(links.others, -1, np.int32)
        for term, at, rows in links.terms(model):
            if term.block in self.small:
                single[at] = np.where(rows < 0, -1, self._first[term.block] + rows)
        return Directions(self.columns, self._sets, first, count, single)

    def factor(self, whole: Floats, absorbed: Floats) -> None:
        """From the sums of the chunks' `coarse_information`."""
        from scipy.linalg import block_diag

        model, count = self._equations.model, self.smooth.count
        loadings = {term.block: model.standardised(term.loading) for term in model.terms}
        sizes = dict(zip(self._first, np.diff([*self._first.values(), self.columns]), strict=True))
        basis = block_diag(
            np.vstack([np.kron(np.eye(count), model.standardised(of)) for of in self._loadings]),
            *(np.kron(np.eye(sizes[b]), loadings[b]) for b in self._first if b),
        )
        whole, absorbed = (basis.T @ matrix @ basis for matrix in (whole, absorbed))
        prior = block_diag(
            *(
                np.kron(
                    sum(energies[b] for energies, _ in self._moments if b in energies), np.eye(n)
                )
                for b, n in self._coordinates.items()
            )
        )
        genetic, smooth = count * model.inherited, len(prior)
        whole[:smooth, :smooth] += prior

        diagonal = np.diag(whole).copy()
        # A fixed group may be unseen in some coordinate, where its diagonal is rounding error.
        diagonal[:genetic] = np.maximum(diagonal[:genetic], 1e-4)
        scale = np.divide(1.0, np.sqrt(diagonal), out=np.zeros(len(whole)), where=diagonal > 0)
        scaled = (whole - absorbed) * np.outer(scale, scale)
        values, vectors = np.linalg.eigh(scaled[smooth:, smooth:])
        determined = vectors[:, values > _CONFOUNDED / 100]
        self._pin = scale[smooth:, None] * determined @ determined.T * np.sqrt(diagonal[smooth:])
        values, vectors = np.linalg.eigh(scaled)
        vectors *= scale[:, None]
        self._inverse = vectors / np.where(values > _CONFOUNDED, values, 1.0) @ vectors.T
        if genetic and model.pedigree.fixed_groups:
            free = vectors[:genetic, values <= _CONFOUNDED]
            sees_all = self._shares and all_fixed_are_small(model)
            self.groups_confounded = self._separates_animals(free, scale[:genetic]) or (
                False if sees_all else None
            )

    def _separates_animals(self, free: Floats, scale: Floats) -> bool:
        """Whether directions that no equation pins do more than shift all animals alike."""
        squares = np.sum([products for _, products in self._moments], axis=0)
        mean = squares[0] / squares[0, 0]  # the first direction is 1
        covariance = squares / squares[0, 0] - np.outer(mean, mean)
        spread = np.kron(covariance, np.eye(self._equations.model.inherited))
        return bool(np.sum(free * (spread @ free)) > 1e-8 * scale[0] ** 2)

    def pin(self, x: Vector) -> None:
        """Of the equal solutions for confounded fixed effects, takes the shortest, so that neither
        the start nor the method shows in them."""

        def shorten() -> None:
            parts = self._small_parts(x)
            pinned = self._pin @ np.concatenate([np.empty(0), *(part.ravel() for part in parts)])
            for part in parts:
                part[:], pinned = pinned[: part.size].reshape(part.shape), pinned[part.size :]

        self._equations.partitions.then(shorten)

    def _small_parts(self, vector: Vector) -> list[Floats]:
        return [self._trunk.model.part(self._trunk[vector], b) for b in self.small]

    def restrict(self, right: Vector) -> list[dict[int, Floats]]:
        """The first half of a solve. The list is filled at the next flush."""
        return self._equations.partitions.everywhere(_restrict_step, right)

    def extend(self, sums: list[dict[int, Floats]], right: Vector, out: Vector) -> float:
        """Adds its correction z to `out`, and returns right'z."""
        parts = [sum(of[b] for of in sums if b in of) for b in self._coordinates]
        parts += self._small_parts(right)
        restricted = np.concatenate([np.ravel(part) for part in parts])
        solved = self._inverse @ restricted
        pieces = np.split(solved, np.cumsum([np.size(part) for part in parts[:-1]], dtype=int))
        shaped = [piece.reshape(np.shape(part)) for piece, part in zip(pieces, parts, strict=True)]

        def add_small() -> None:
            for part, piece in zip(
                self._small_parts(out), shaped[len(self._coordinates) :], strict=True
            ):
                part += piece

        partitions = self._equations.partitions
        partitions.everywhere(_extend_step, out, dict(zip(self._coordinates, shaped, strict=False)))
        partitions.then(add_small)
        return float(restricted @ solved)


def _genetic_sets(model: Model, each: int) -> tuple[Ints, list[Floats]]:
    """The animals' directions reach a record in several ways, each with a set of columns. Returns
    the `Directions.sets` of the animals' slot, and the loadings of all."""
    t, inherited = model.design.traits, model.inherited
    sets = {
        (r * each, c): loading[c * t : (c + 1) * t, :inherited]
        for r, loading in enumerate(model.relatives.values())
        for c in range(model.design.span)
    }
    sets = {key: loading for key, loading in sets.items() if loading.any() or key == (0, 0)}
    named = [term.loading[:, :inherited] for term in model.terms if term.whose == "named"]
    return np.array(list(sets), np.int64), [*sets.values(), *named]


def _polynomials(time: Singles, degree: int) -> Singles:
    return np.ascontiguousarray(np.polynomial.legendre.legvander(time, degree), np.float32)


def _borrow_smooth(partition: Partition, borrowed: Singles) -> None:
    partition[SMOOTH] = {ANIMALS: borrowed}


def _make_smooth(partition: Partition, degree: int, time: Singles) -> None:
    borrowed = partition[SMOOTH][ANIMALS]
    smooth = np.zeros((len(borrowed) + len(time), borrowed.shape[1]), np.float32)
    smooth[: len(borrowed)] = borrowed
    if borrowed.shape[1] > degree + 1:
        inherit(partition.model.pedigree, smooth)
    smooth[len(borrowed) :, : degree + 1] = _polynomials(time, degree)
    partition[SMOOTH] = {ANIMALS: smooth}


def _of_animals(partition: Partition) -> Singles:
    smooth: Singles = partition[SMOOTH][ANIMALS]
    return smooth


def _moments(partition: Partition) -> tuple[dict[int, Floats], Floats]:
    """The directions' products under each prior and, for fixed groups, over the animals."""
    model, smooth = partition.model, partition[SMOOTH]
    animals = smooth[ANIMALS][model.pedigree.borrowed + model.pedigree.groups :]
    sample = animals[:: len(animals) // 20_000 + 1].astype(np.float64)
    return {b: model.blocks[b].prior.energy(rows) for b, rows in smooth.items()}, sample.T @ sample


def _coordinates(model: Model, block: int) -> tuple[int, Width]:
    if block == ANIMALS:
        return model.inherited, model.inherited_width
    return model.blocks[block].width, model.width(block)


def _restrict_step(partition: Partition, right: Vector) -> dict[int, Floats]:
    model, sums = partition.model, {}
    for b, smooth in partition[SMOOTH].items():
        count, width = _coordinates(model, b)
        sums[b] = np.zeros((smooth.shape[1], count))
        _restrict(width, smooth, model.part(partition[right], b), sums[b])
    return sums


def _extend_step(partition: Partition, out: Vector, shifts: dict[int, Floats]) -> None:
    model = partition.model
    for b, smooth in partition[SMOOTH].items():
        _extend(_coordinates(model, b)[1], smooth, shifts[b], model.part(partition.edit(out), b))


@kernel
def _restrict(columns: Width, smooth: Singles, right: Floats, sums: Floats) -> None:
    """sums = D' right, for D of rows x directions and the first `columns` of `right`. Four
    directions at a time keep their sums in registers."""
    last = smooth.shape[1] - 1
    first, second = vector(columns), vector(columns)
    third, fourth = vector(columns), vector(columns)
    for k in range(0, last + 1, 4):
        k1, k2, k3 = min(k + 1, last), min(k + 2, last), min(k + 3, last)
        clear_row(columns, first)
        clear_row(columns, second)
        clear_row(columns, third)
        clear_row(columns, fourth)
        for i in range(len(smooth)):
            row = row_of(right, i)
            add_row(columns, smooth[i, k], row, first)
            add_row(columns, smooth[i, k1], row, second)
            add_row(columns, smooth[i, k2], row, third)
            add_row(columns, smooth[i, k3], row, fourth)
        set_row(columns, 1.0, fourth, row_of(sums, k3))
        set_row(columns, 1.0, third, row_of(sums, k2))
        set_row(columns, 1.0, second, row_of(sums, k1))
        set_row(columns, 1.0, first, row_of(sums, k))


@kernel
def _extend(columns: Width, smooth: Singles, shift: Floats, out: Floats) -> None:
    """out += D shift, for a shift of directions x `columns`."""
    total = vector(columns)
    for i in range(len(smooth)):
        set_row(columns, 1.0, row_of(out, i), total)
        for k in range(smooth.shape[1]):
            add_row(columns, smooth[i, k], row_of(shift, k), total)
        set_row(columns, 1.0, total, row_of(out, i))
