"""The mixed model equations C x = r, known only through passes over the chunks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, Protocol, cast

import numpy as np

from canonblup.solvers.kernels import vectors
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.kernels.threads import Threads
from canonblup.solvers.kernels.vectors import aligned, put_rows, taken
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.model.residual import Residual
from canonblup.solvers.partitions.layout import Layout, PartitionLayout
from canonblup.solvers.partitions.partition import Partition, Sums
from canonblup.solvers.partitions.partitions import Exchange, Lent, Partitions, Sites
from canonblup.solvers.passes import steps
from canonblup.solvers.passes.chunk import Extent, Local
from canonblup.solvers.passes.coupled import Coupled
from canonblup.solvers.passes.linearising import linearise
from canonblup.solvers.passes.quantities import Added, Read, Vector


@dataclass
class Eliminated:
    """What a gradient pass finds for the levels that have no equations, chunk by chunk."""

    absorbed: list[tuple[Ints, Floats]] = field(default_factory=list)  # codes, solutions
    reduced: list[tuple[Ints, Floats]] = field(default_factory=list)  # codes, inv(R) residuals


class CoupledPrior(Protocol):
    def place(self, equations: "Equations", block: int) -> Coupled: ...


class Equations:
    def __init__(
        self, layout: Layout, extents: list[Extent], sites: Sites, threads: Threads
    ) -> None:
        self.model, self.layout, self.threads = layout.model, layout, threads
        self.partitions, self.passes = Partitions(sites, len(layout)), 0
        self.from_trunk = list(threads.pool.map(layout.from_trunk, range(len(extents))))
        self._extents, self._names = extents, count()
        priors = {b: cast(CoupledPrior, self.model.blocks[b].prior) for b in self.model.coupled}
        self.coupled = {b: prior.place(self, b) for b, prior in priors.items()}

    def settle(self) -> None:
        """Gives each partition its animals and its records. All vectors are lost."""
        layout, partitions, fractions = self.layout, self.partitions, self.model.fractions

        def layout_of(k: int) -> tuple[PartitionLayout, steps.Source | None]:
            held = layout.of_partition(k)
            if k >= len(self._extents):
                return held, None
            footprint = layout.footprints[k]
            own = None if fractions is None else fractions[footprint.touched[ANIMALS]]
            return held, (self._extents[k], footprint, own)

        partitions.cancel()
        partitions.sites.open()
        partitions.trunk = Partition()
        partitions.trunk.model, partitions.trunk.size = layout.trunk, layout.trunk.size
        partitions.trunk.borrowed = np.empty(0, np.int32)
        partitions.visit(steps.settle, own=layout_of)
        for block in self.coupled.values():
            block.settle()

    def reweigh(self, loadings: list[Floats], residual: Residual) -> None:
        """Changes the covariances, and keeps the vectors. The canonical scale must stay."""
        whole, trunk = (
            of.with_numbers(loadings, residual) for of in (self.model, self.layout.trunk)
        )
        self.model, self.layout = whole, replace(self.layout, model=whole, trunk=trunk)
        self.partitions.each(steps.reweigh, loadings, residual)
        self.partitions.flush()
        self.partitions.trunk.model = trunk

    def vector(self, whole: Floats | None = None, copies: bool = True) -> Vector:
        """Of zeros, or of values in the order of the model. Solutions need `copies` in their
        borrowed rows, and right-hand sides must have none. Both are given in breeding values."""
        new = Vector(f"vector {next(self._names)}")
        if whole is None:
            self.partitions.everywhere(_clear, new)
            return new
        model, layout, trunk = self.model, self.layout, self.partitions.trunk
        animals = model.part(whole, ANIMALS)
        rows = taken(animals, layout.trunk_rows)
        trunk[new] = np.concatenate([rows.ravel(), whole[animals.size :]])

        self.partitions.visit(_fill, new, own=lambda k: taken(animals, layout.rows[k]))
        if copies:
            self.partitions.each(_copy_borrowed, new, Lent(rows))
        for block in self.coupled.values() if copies else ():
            block.express(new, new, -1.0)
        if not copies:
            self.fold(None, new)
        return new

    @contextmanager
    def scratch(self, number: int) -> Iterator[list[Vector]]:
        """Vectors of zeros, which last for the block."""
        made = [self.vector() for _ in range(number)]
        try:
            yield made
        finally:
            self.drop(*made)

    def drop(self, *dropped: Vector) -> None:
        self.partitions.everywhere(_drop, dropped)

    def whole(self, vector: Vector) -> Floats:
        """Solutions in the order of the model, as breeding values."""
        vector = self.express(vector)
        out, layout = aligned(self.model.size, cleared=False), self.layout
        animals = self.model.part(out, ANIMALS)

        def receive(k: int, rows: Floats) -> None:
            put_rows(rows, layout.rows[k], False, animals)

        self.partitions.visit(_own_rows, vector, receive=receive)
        of_trunk = self.partitions.trunk[vector]
        rows = layout.trunk.part(of_trunk, ANIMALS)
        put_rows(rows, layout.trunk_rows, False, animals)
        out[animals.size :] = of_trunk[rows.size :]
        return out

    def combine(self, keep: float, a: Vector, add: float, b: Vector) -> None:
        """a = keep a + add b."""
        self.partitions.everywhere(_combine, float(keep), a, float(add), b)

    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        """Of each pair, at least one must be a right-hand side."""
        parts = [self.partitions.everywhere(_dot, *pair) for pair in pairs]
        self.partitions.flush()
        return [sum(part) for part in parts]

    def run(
        self,
        work: steps.Work,
        reads: Sequence[Read],
        adds: Sequence[Added],
        arguments: Callable[[int], tuple[Any, ...]] = lambda _: (),
        take: Callable[[Any], None] | None = None,
    ) -> list[Any]:
        """One pass. Returns each chunk's outcome, unless those go to `take`. What it adds is whole
        at the next flush."""
        partitions, model, chunks = self.partitions, self.layout.trunk, self.from_trunk

        def given(k: int) -> tuple[list[Local], tuple[Any, ...]] | None:
            if k >= len(chunks):
                return None
            tails = [read.form(model).zeros(chunks[k].animals, chunks[k].others) for read in reads]
            for read, tail in zip(reads, tails, strict=True):
                read.gather(partitions.trunk, chunks[k], tail)
            return tails, arguments(k)

        def receive(k: int, answer: Any) -> None:
            if k < len(chunks):
                for added, tail in zip(adds, answer[0], strict=True):
                    added.scatter(partitions.trunk, chunks[k], tail)
                (take or outcomes.append)(answer[1])

        outcomes: list[Any] = []
        self.passes += 1
        partitions.each(steps.send_halos, reads)
        partitions.flush(Exchange([steps.buffer_name(*entry) for entry in enumerate(reads)], "out"))
        partitions.each(steps.on_chunk, work, reads, adds, own=given, receive=receive)
        partitions.flush(Exchange([steps.buffer_name(*entry) for entry in enumerate(adds)], "back"))
        partitions.each(steps.add_answers, adds)
        for vector in (added for added in adds if isinstance(added, Vector)):
            rows = model.part(partitions.trunk[vector], ANIMALS)
            partitions.add_to_trunk(rows, _take_borrowed, vector)
        return outcomes

    def prior(self, x: Vector, out: Vector) -> list[float]:
        """The start of a product, which a pass that adds to `out` must complete."""
        return self.partitions.everywhere(_prior, x, out)

    def express(self, x: Vector, place: int = 0) -> Vector:
        """Solutions as the records see them. With coupled blocks, they last until the next call
        for the same `place`."""
        out = self.expressed(x, place)
        for block in self.coupled.values():
            block.express(x, out)
            x = out
        return out

    def expressed(self, x: Vector, place: int = 0) -> Vector:
        """The same, for the vector of the last product or gradient."""
        return Vector(f"expressed {place}") if self.coupled else x

    def fold(self, x: Vector | None, out: Vector) -> float:
        """The end of a product: `out` has the `prior` of x, and a pass of `express`(x)."""
        return sum(block.fold(x, out) for block in reversed(self.coupled.values()))

    def product(self, x: Vector, out: Vector) -> float:
        """out = C x. Returns x'C x."""
        return self.products([x], [out])[0]

    def products(self, xs: Sequence[Vector], outs: Sequence[Vector]) -> list[float]:
        """Several in one pass."""
        seen, pairs = (
            [self.express(x, k) for k, x in enumerate(xs)],
            list(zip(xs, outs, strict=True)),
        )
        of_priors = [self.prior(*pair) for pair in pairs]
        of_records = np.sum(self.run(_products, seen, outs), axis=0)
        return [
            float(self.fold(*pair) + sum(of_prior) + of_pass)
            for pair, of_prior, of_pass in zip(pairs, of_priors, of_records, strict=True)
        ]

    def gradient(
        self, x: Vector, out: Vector, eliminated: Eliminated | None = None, anew: bool = False
    ) -> float:
        """out = C x - r, the residual of the equations with its sign changed. If they are made
        `anew` at x for a step of Newton's method, it returns what `linearise` does."""
        model, wanted = self.model, eliminated is not None
        seen = self.express(x)
        self.prior(x, out)
        outcomes = self.run(_gradient, [seen], [out], lambda _: (wanted, anew))
        self.fold(x, out)
        for footprint, (_, outcome) in zip(self.layout.footprints, outcomes, strict=True):
            if eliminated:
                codes, absorbed, reduced, weighted = outcome
                eliminated.absorbed.append((codes, absorbed @ model.residual.back.T))
                weighted = -weighted @ model.residual.transform
                eliminated.reduced.append((footprint.touched[ANIMALS][reduced], weighted))
        return float(max(move for move, _ in outcomes))


def _clear(partition: Partition, vector: Vector) -> None:
    partition[vector] = aligned(partition.size)


def _fill(partition: Partition, vector: Vector, rows: Floats) -> None:
    _clear(partition, vector)
    partition.edit(vector)[partition.size - rows.size :] = rows.ravel()


def _copy_borrowed(partition: Partition, vector: Vector, rows: Floats) -> None:
    partition.edit(vector)[: rows.size] = rows.ravel()


def _drop(partition: Partition, dropped: Sequence[Vector]) -> None:
    for vector in dropped:
        partition.drop(vector)


def _own_rows(partition: Partition, vector: Vector) -> Floats:
    return partition.model.part(partition[vector], ANIMALS)[partition.model.pedigree.borrowed :]


def _take_borrowed(partition: Partition, vector: Vector) -> Sums:
    rows = partition.model.part(partition.edit(vector), ANIMALS)
    sums, rows[: len(partition.borrowed)] = partition.to_trunk(rows), 0.0
    return sums


def _combine(partition: Partition, keep: float, a: Vector, add: float, b: Vector) -> None:
    if keep:
        vectors.combine(keep, partition.edit(a), add, partition[b])
    else:
        np.multiply(partition[b], add, out=partition.blank(a))


def _dot(partition: Partition, a: Vector, b: Vector) -> float:
    return vectors.dot(partition[a], partition[b])


def _prior(partition: Partition, x: Vector, out: Vector) -> float:
    model, given, result = partition.model, partition[x], partition.blank(out)
    return sum(
        block.prior.multiply(model.width(b), model.part(given, b), model.part(result, b))
        for b, block in enumerate(model.blocks)
        if block.levels
    )


def _products(partition: Partition, *fitted: Local) -> tuple[list[Local], list[float]]:
    outs = [partition.observations.product(of) for of in fitted]
    return outs, [
        sum(vectors.dot(a.ravel(), b.ravel()) for a, b in zip(*pair, strict=True))
        for pair in zip(fitted, outs, strict=True)
    ]


def _gradient(
    partition: Partition, fitted: Local, eliminated: bool, anew: bool
) -> tuple[list[Local], Any]:
    move = linearise(partition, fitted) if anew else 0.0
    chunk = partition.chunk
    out, absorbed = partition.observations.real_gradient(fitted, partition.values)
    if not eliminated:
        return [out], (move, None)
    partition.forget_values()
    rows, traits = np.empty(0, np.int32), absorbed.shape[1]
    if chunk.kinds.fraction.any():
        rows = chunk.records.codes[chunk.kinds.fraction[chunk.records.kind] > 0, ANIMALS]
    found = chunk.absorbed, absorbed[: len(chunk.absorbed)], rows, out.animals[rows, :traits]
    return [out], (move, found)
