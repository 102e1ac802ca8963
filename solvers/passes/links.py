"""Moves values between an owner's blocks and the local rows of a chunk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from canonblup.solvers.kernels.compiled import (
    AHEAD,
    Floats,
    Ints,
    Singles,
    Width,
    kernel,
    pointer,
    prefetch,
    prefetch_row,
    size,
    square,
    vector,
)
from canonblup.solvers.kernels.matrices import add_combination, add_packed, clear, product, squeeze
from canonblup.solvers.kernels.narrow import NARROW
from canonblup.solvers.kernels.rows import row_of, set_row
from canonblup.solvers.kernels.vectors import realigned
from canonblup.solvers.model.effects import ANIMALS, Model, Term
from canonblup.solvers.passes.chunk import Footprint, Local


@dataclass(frozen=True)
class Links:
    """For some of the animals' local rows, and either all of the others or none."""

    animals: int
    others: int
    # The number of a term, its first local row, and the block's row for each, or -1.
    entries: list[tuple[int, int, Ints]]

    @classmethod
    def of(
        cls,
        model: Model,
        footprint: Footprint,
        first: int,
        renumber: Callable[[int, Ints], Ints] = lambda _, rows: rows,
    ) -> "Links":
        """For the animals from `first` on, and all other levels. `renumber` takes a block's rows to
        the owner's."""
        entries, starts = [], footprint.starts
        for number, term in enumerate(model.terms):
            codes = footprint.touched[term.slot][first * (term.slot == ANIMALS) :]
            if len(codes):
                rows = renumber(term.block, codes if term.rows is None else term.rows[codes])
                entries.append((number, starts[term.slot], rows))
        return cls(len(footprint.touched[ANIMALS]) - first, starts[-1], entries)

    def of_animals(self, rows: range) -> "Links":
        """For some of them, if it has no other levels."""
        entries = [(term, 0, of[rows.start : rows.stop]) for term, _, of in self.entries]
        return Links(len(rows), 0, entries)

    def terms(self, model: Model) -> Iterator[tuple[Term, slice, Ints]]:
        for number, start, rows in self.entries:
            yield model.terms[number], slice(start, start + len(rows)), rows

    def gather(self, model: Model, x: Floats, local: Local) -> None:
        """The canonical contribution of each local row to a record's fitted values."""
        local.animals[:], local.others[:] = 0.0, 0.0
        for term, at, rows in self.terms(model):
            loading, block = term.share * model.canonical(term.loading), model.part(x, term.block)
            _gather(
                *_widths(model, term), realigned(loading.T), rows, block, local.of(term.slot)[at]
            )

    def scatter(self, model: Model, local: Local, out: Floats) -> None:
        """Adds the transpose of `gather` to `out`."""
        for term, at, rows in self.terms(model):
            loading, block = term.share * model.canonical(term.loading), model.part(out, term.block)
            _scatter(
                *_widths(model, term), realigned(loading), rows, local.of(term.slot)[at], block
            )

    def scatter_information(self, model: Model, local: Local, blocks: list[Singles]) -> None:
        """Of packed triangles, from units of the residual SD to the blocks' coordinates."""
        for term, at, rows in self.terms(model):
            loading, sums = term.share * model.standardised(term.loading), local.of(term.slot)[at]
            _project(*_widths(model, term), loading, rows, sums, blocks[term.block])


def _widths(model: Model, term: Term) -> tuple[Width, Width]:
    return model.design.width_of(term.slot), model.width(term.block)


@kernel
def _gather(
    traits: Width, width: Width, loading: Floats, rows: Ints, block: Floats, local: Floats
) -> None:
    """local[i] += L block[rows[i]], for the `loading` L' of width x traits."""
    total = vector(traits)
    for i in range(len(rows)):
        prefetch_row(block, rows[min(i + 2 * AHEAD, len(rows) - 1)], width)
        if rows[i] >= 0:
            set_row(traits, 1.0, row_of(local, i), total)
            add_combination(width, traits, row_of(block, rows[i]), pointer(loading, 0), total)
            set_row(traits, 1.0, total, row_of(local, i))


@kernel
def _scatter(
    traits: Width, width: Width, loading: Floats, rows: Ints, local: Floats, block: Floats
) -> None:
    """block[rows[i]] += L' local[i]."""
    total = vector(width)
    for i in range(len(rows)):
        prefetch_row(block, rows[min(i + 2 * AHEAD, len(rows) - 1)], width)
        if rows[i] >= 0:
            set_row(width, 1.0, row_of(block, rows[i]), total)
            add_combination(traits, width, row_of(local, i), pointer(loading, 0), total)
            set_row(width, 1.0, total, row_of(block, rows[i]))


@kernel
def _project(
    traits: Width, width: Width, loading: Floats, rows: Ints, local: Singles, blocks: Singles
) -> None:
    """blocks[rows[i]] += L' W L, for W = local[i]. Both are packed."""
    t, n, flat = size(traits), size(width), pointer(loading, 0)
    own, half, whole, last = square(traits), np.empty(t * n), square(width), -1
    for i in range(len(rows)):
        prefetch(blocks, rows[min(i + AHEAD, len(rows) - 1)] * blocks.shape[1])
        if rows[i] < 0:
            continue
        differs = t <= NARROW or last < 0  # herdmates follow each other, and are often alike
        for k in range(0 if differs else local.shape[1]):
            differs |= local[i, k] != local[last, k]
        if differs:
            clear(t * t, own)
            add_packed(t, 1.0, local, i, own, t)
            product(t, t, n, own, flat, half)
            product(n, t, n, flat, half, whole)
            squeeze(n, whole, whole)
        into, last = pointer(blocks, rows[i] * blocks.shape[1]), i
        for k in range(n * (n + 1) // 2):
            into[k] += whole[k]
