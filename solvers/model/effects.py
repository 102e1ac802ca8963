"""The one description of a model, y = Xb + Zu + e, that every method works from.

A *block* holds the equations of one effect, level by level, and has a prior. The effect is a list
of *terms*, each of which says whose level a record takes, by which covariate it is multiplied, and
how the block's coordinates load on the traits:

- A fixed effect on some traits loads on those only, which is the paper's constraint.
- A random effect with covariance L L' loads by L, so its coordinates have unit prior variance
  and a singular covariance just has fewer of them.
- The genetic effect has a term for the animal itself and, if it is maternal, one for its dam. In
  the reduced model, half of each parent stands in for an animal that has no equations.
- A curve has a term for each of its coefficients.

Terms with the same column of codes and the same covariate share a *slot*, so that a record reads
their sum at once. The animals' slot has several covariates, its *basis*, and its terms load on all
traits for each of them. A record's work thus follows traits x coefficients, however many effects
the animal has. The `Design` is structure alone: no covariance changes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Literal, NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints, Width, width_of
from canonblup.solvers.model.covariates import Bound, Coefficient, Covariate
from canonblup.solvers.model.priors import Genetic, Owner, Prior
from canonblup.solvers.model.residual import Classes, Residual
from canonblup.solvers.pedigree.relationship import Pedigree

ANIMALS = 0  # the number of the animals' slot, and of their block
_UNROLLED_FROM = 50_000  # animals

# A term of the animals' block in another slot is of the animal that the record has "named" there.
Whose = Literal["own", "dam", "parents", "named"]


@dataclass(frozen=True)
class Slot:
    column: str | None  # the chunks' column of codes; None for a single level
    covariate: Covariate | None = None
    per_record: bool = False  # a level for each record, scaled by 1 / sqrt(weight)
    external: bool = False  # whether external proofs have a level in it


@dataclass(frozen=True)
class Block:
    name: str
    prior: Prior
    levels: int
    outputs: tuple[str, ...]  # what the rows of `loading` stand for
    loading: Floats  # coordinates to the user's units

    @property
    def width(self) -> int:
        return int(self.loading.shape[1])


@dataclass(frozen=True)
class Term:
    slot: int
    block: int
    loading: Floats  # traits x the block's width; in the animals' slot, for each of its basis
    rows: Ints | None  # the block's row for each code, or -1; None where the code is the row
    whose: Whose = "own"

    @property
    def share(self) -> float:
        return 0.5 if self.whose == "parents" else 1.0


class Limit(NamedTuple):
    """A trait of which a record may tell only limits."""

    trait: int
    column: str  # of its category, or of 0 where it is censored; -1 where it has no limits
    # Of the categories, less the trait's mean. The solutions are added to all but the first.
    thresholds: Floats | None


@dataclass(frozen=True)
class Design:
    """All that it takes to turn a chunk's columns into arrays for the pass."""

    means: Floats  # subtracted from the traits
    slots: tuple[Slot, ...]
    absorbed: int | None  # the slot that chunks of whole levels eliminate
    weighted: bool
    unrolled: bool
    copies: tuple[int, ...] = ()  # record duplication: each copy's traits, as bits
    basis: tuple[Coefficient, ...] = ()  # of the animals' slot; empty for just 1
    classes: Classes | None = None  # of the residual
    scaled: bool = False  # whether a record's weight differs between its traits
    limits: tuple[Limit, ...] = ()

    @property
    def traits(self) -> int:
        return len(self.means)

    @property
    def span(self) -> int:
        return len(self.basis) or 1

    def span_of(self, slot: int) -> int:
        return self.span if slot == ANIMALS else 1

    def width_of(self, slot: int) -> Width:
        """The number of values that a level of the slot gives its records."""
        return width_of(self.span_of(slot) * self.traits, self.unrolled)

    @property
    def width(self) -> Width:
        return width_of(self.traits, self.unrolled)


@dataclass(frozen=True)
class Model:
    design: Design
    blocks: tuple[Block, ...]
    terms: tuple[Term, ...]
    residual: Residual
    records: int
    # The reduced model: by animal code, the Mendelian fraction of an animal without equations.
    fractions: Floats | None = None

    @property
    def genetic(self) -> Genetic:
        prior = self.blocks[ANIMALS].prior
        assert isinstance(prior, Genetic)
        return prior

    @property
    def pedigree(self) -> Pedigree:
        """Of the rows in the animals' block."""
        return self.genetic.pedigree

    @property
    def inherited(self) -> int:
        return self.genetic.inherited

    @property
    def relatives(self) -> dict[Whose, Floats]:
        """The loading of the animals' block, for each relative whose row a record takes."""
        terms = (term for term in self.terms if term.slot == ANIMALS)
        return {term.whose: term.loading for term in terms if term.whose != "parents"}

    def canonical(self, loading: Floats) -> Floats:
        """A term's loading, on the canonical traits."""
        t, width = self.design.traits, loading.shape[1]
        by_coefficient = loading.reshape(len(loading) // t, t, width)
        return (self.residual.transform @ by_coefficient).reshape(loading.shape)

    def standardised(self, loading: Floats) -> Floats:
        """A term's loading, in units of the residual SD."""
        units = np.tile(self.residual.deviations, len(loading) // self.design.traits)
        return np.ascontiguousarray(loading / units[:, None])

    @property
    def coupled(self) -> list[int]:
        """The blocks that have no term, and reach the records through the animals' rows."""
        return sorted({*range(len(self.blocks))} - {term.block for term in self.terms})

    def held_by(self, owner: Owner) -> "Model":
        """Links hold the rows of an owner's terms, so its model has none."""
        blocks = tuple(
            replace(block, prior=prior, levels=levels)
            for block in self.blocks
            for prior, levels in [block.prior.held_by(owner, block.levels)]
        )
        terms = tuple(replace(term, rows=None) for term in self.terms)
        return replace(self, blocks=blocks, terms=terms, fractions=None)

    def with_numbers(self, loadings: Sequence[Floats], residual: Residual) -> "Model":
        """The same structure for other covariances. There is a loading for each term."""
        terms = (replace(term, loading=of) for term, of in zip(self.terms, loadings, strict=True))
        return replace(self, terms=tuple(terms), residual=residual)

    @property
    def thresholds(self) -> dict[int, int]:
        """By trait, the block of its free thresholds."""
        bounds = ((self.design.slots[term.slot].covariate, term.block) for term in self.terms)
        return {of.trait: block for of, block in bounds if isinstance(of, Bound)}

    def term_of(self, slot: int) -> Term:
        return next(term for term in self.terms if term.slot == slot)

    def is_fixed(self, slot: int) -> bool:
        return self.blocks[self.term_of(slot).block].prior.fixed

    @cached_property
    def _offsets(self) -> list[int]:
        return [0, *accumulate(block.levels * block.width for block in self.blocks)]

    @property
    def size(self) -> int:
        return self._offsets[-1]

    def part(self, vector: Floats, block: int) -> Floats:
        """One block of a solution vector, as a levels x width view."""
        shape = self.blocks[block].levels, self.blocks[block].width
        return vector[self._offsets[block] : self._offsets[block + 1]].reshape(shape)

    def width(self, block: int) -> Width:
        """Only the shapes that hold most equations are worth a kernel of their own."""
        count = self.blocks[block].width
        common = block == ANIMALS or count == self.design.traits
        return width_of(count, self.design.unrolled and common)

    @property
    def inherited_width(self) -> Width:
        return width_of(self.inherited, self.design.unrolled)


def worth_unrolling(animals: int, records: int, solves: int) -> bool:
    """Kernels for the model's own shape halve the time of a solve, but take 10 to 30 s to compile.
    A small model is often changed, and would never win that back."""
    return max(animals, records // 10) * solves >= _UNROLLED_FROM
