"""How an animal's genetic effects reach the records, and what is summed of those for it.

The sums are on the rows of the genetic covariance, its *labels*, in units of the residual SD. An
animal's coordinates would not do, since a singular covariance has fewer of them.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.kernels.triangles import packed
from canonblup.solvers.model.effects import ANIMALS, Model
from canonblup.solvers.passes.chunk import Chunk


class Entries(NamedTuple):
    """A record's entries for an animal's labels, in the order of the labels."""

    label: Ints
    trait: Ints
    covariate: Ints  # the column of `Role.covariates`
    factor: Floats


@dataclass(frozen=True)
class Role:
    """The recorded animal itself, its dam, or a relative that the record names."""

    term: int  # the first of its terms, which says whose row a record takes
    slots: tuple[int, ...]
    entries: Entries

    @property
    def is_named(self) -> bool:
        return self.slots[0] != ANIMALS

    def rows(self, chunk: Chunk) -> Ints:
        """Each record's local row."""
        return np.ascontiguousarray(chunk.records.codes[:, chunk.slots.index(self.slots[0])])

    def covariates(self, chunk: Chunk) -> Floats:
        records = chunk.records
        ones = np.ones((len(records.kind), 1))
        if not self.is_named:
            return records.basis if len(records.basis) else ones
        plain = len(chunk.slots) - records.covariates.shape[1]
        places = (chunk.slots.index(slot) - plain for slot in self.slots)
        return np.hstack([ones if k < 0 else records.covariates[:, [k]] for k in places])

    def columns_of(self, labels: Ints) -> Ints | None:
        """Of its `covariates`, if the records carry these labels' effects in full."""
        chosen = np.isin(self.entries.label, labels) & (self.entries.factor == 1.0)
        return self.entries.covariate[chosen] if chosen.any() else None


def find_roles(unit: Model, labels: int) -> list[Role]:
    """From a model whose genetic coordinates are the labels."""
    by_relative: dict[object, list[int]] = {}
    for number, term in enumerate(unit.terms):
        if term.block == ANIMALS:
            relative = term.whose, unit.design.slots[term.slot].column
            by_relative.setdefault(relative, []).append(number)
    roles = []
    for numbers in by_relative.values():
        terms = [unit.terms[number] for number in numbers]
        loading = np.vstack([term.loading[:, :labels] for term in terms])
        label, place = np.nonzero(loading.T)
        covariate, trait = np.divmod(place, unit.design.traits)
        entries = Entries(label.copy(), trait, covariate, loading[place, label])
        roles.append(Role(numbers[0], tuple(term.slot for term in terms), entries))
    return roles


@dataclass(frozen=True)
class GeneticTrait:
    """The direct or the maternal effect on one trait, as a single-trait model would have it."""

    trait: int
    labels: Ints  # of its coefficients
    outputs: Ints  # the published values that are sums of them
    lasting: Floats  # the covariance that an animal's other effects add to its coefficients
    noise: float  # the variance that other effects add to each record
    group: str | None  # the column of its contemporary groups
    group_precision: float  # 0 if they are fixed


@dataclass(frozen=True)
class Proofs:
    """All that the owners need to work out the details."""

    roles: list[Role]
    traits: list[GeneticTrait]
    loading: Floats  # labels x the inherited coordinates
    outputs: Floats  # in the user's units, x labels
    sire_model: bool
    has_external: bool

    @property
    def labels(self) -> int:
        return len(self.loading)

    @cached_property
    def trait_of_output(self) -> Ints:
        """The place in `traits`."""
        places = np.zeros(len(self.outputs), np.int64)
        for k, trait in enumerate(self.traits):
            places[trait.outputs] = k
        return places

    @property
    def equation(self) -> int:
        """The length of a packed matrix on the labels, with a vector after it."""
        return packed(self.labels) + self.labels

    @cached_property
    def columns(self) -> "Columns":
        lengths = [self.equation, self.equation * self.has_external, *[len(self.traits)] * 3]
        lengths += [packed(len(trait.labels)) for trait in self.traits]
        ends = list(accumulate(lengths))
        own, external, counts, weights, left, *alone = map(slice, [0, *ends], ends)
        return Columns(own, external, counts, weights, left, alone, ends[-1])


class Columns(NamedTuple):
    """Of the sums over an animal's records."""

    own: slice  # the information w, and the gradient
    external: slice  # the same of external proofs
    counts: slice  # of records, by genetic trait
    weights: slice  # likewise
    left: slice  # likewise: the weights that the contemporary groups leave
    alone: list[slice]  # for each genetic trait: the packed information of that trait by itself
    width: int
