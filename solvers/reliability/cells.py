"""Which effects are `recurring`, and which cell each record of a chunk belongs to."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.kernels.numbering import number
from canonblup.solvers.model.covariates import Coefficient, Covariate
from canonblup.solvers.model.effects import ANIMALS, Model, Term
from canonblup.solvers.passes.chunk import Chunk
from canonblup.solvers.reliability.recurring import Recurring

_REPEATED = 1.2  # records in a level, on average


@dataclass(frozen=True)
class CellDesign:
    """A cell's information spans the traits for each of its *functions*: the animals' basis, and
    then the other covariates of the recurring effects."""

    effects: tuple[Recurring, ...]  # in the order of their absorption
    further: tuple[int, ...]  # a slot with each of those covariates
    # A function of the pedigree's dam, with the slot that has it for a dam whom the record names.
    fostered: tuple[tuple[int, int], ...]
    wide: int  # functions x traits
    lasting: Floats  # the loading of the effects whose levels lie within an animal
    curved: bool

    def widened(self, loading: Floats) -> Floats:
        """A loading on the animals' basis, with zeros for the further functions."""
        return np.pad(loading, [(0, self.wide - len(loading)), (0, 0)])


class Rows(NamedTuple):
    """The blocks' rows for a chunk's local ones, or -1."""

    animals: Ints
    dams: Ints
    others: Ints


def design_cells(model: Model, sole: dict[int, Floats]) -> CellDesign:
    """`sole` has, by block, the shares of its levels with one animal, one sire and one dam."""
    design, t = model.design, model.design.traits
    basis = design.basis or (Coefficient(),)
    curved, by_effect = any(c.curve for c in basis), dict[tuple[int, str | None], list[Term]]()
    for term in model.terms:
        if term.slot != ANIMALS and not model.is_fixed(term.slot) and term.loading.any():
            by_effect.setdefault((term.block, design.slots[term.slot].column), []).append(term)

    def covariate(term: Term) -> Covariate:
        return design.slots[term.slot].covariate or Coefficient()

    def within_animals(b: int) -> bool:
        return b in sole and sole[b][0] > 0.5 and model.records > _REPEATED * model.blocks[b].levels

    def recurs(terms: list[Term]) -> bool:
        b = terms[0].block
        within_dams = curved and b in sole and sole[b][2] > 0.5
        has_curve = covariate(terms[0]) != Coefficient()
        return b == ANIMALS or has_curve or within_animals(b) or within_dams

    chosen = sorted(
        filter(recurs, by_effect.values()), key=lambda terms: -model.blocks[terms[0].block].levels
    )
    slot_of = {covariate(term): term.slot for terms in chosen for term in terms}
    functions = list(dict.fromkeys([*basis, *slot_of]))
    effects, lasting = [], [np.zeros((len(functions) * t, 0))]
    for terms in chosen:
        named = terms[0].block == ANIMALS
        width = model.inherited if named else terms[0].loading.shape[1]
        loading = np.zeros((len(functions), t, width))
        for term in terms:
            loading[functions.index(covariate(term))] = model.standardised(term.loading)[:, :width]
        effects.append(Recurring(tuple(of.slot for of in terms), np.vstack(list(loading)), named))
        if within_animals(terms[0].block):
            lasting.append(effects[-1].loading)
            curved |= covariate(terms[0]) != Coefficient()
    fostered = [
        (k, term.slot)
        for k, c in enumerate(basis)
        for terms in chosen
        for term in terms
        if c.unless == design.slots[term.slot].column and replace(c, unless=None) == covariate(term)
    ]
    further = tuple(slot_of[function] for function in functions[len(basis) :])
    return CellDesign(
        tuple(effects), further, tuple(fostered), len(functions) * t, np.hstack(lasting), curved
    )


def find_cells(design: CellDesign, chunk: Chunk, rows: Rows) -> tuple[Ints, Ints, Floats]:
    """Each record's cell, the cells' keys, and records x functions, which is empty for just 1."""
    codes, covariates, basis = chunk.records.codes, chunk.records.covariates, chunk.records.basis
    cell = np.ascontiguousarray(codes[:, ANIMALS])
    if not design.effects:
        return cell, rows.animals[:, None], basis

    def level(slot: int) -> Ints:
        return rows.others.take(codes[:, chunk.slots.index(slot)])

    def factor(slot: int) -> Floats:
        at = chunk.slots.index(slot) - codes.shape[1] + covariates.shape[1]
        return covariates[:, at] if at >= 0 else np.ones(len(codes))

    own = basis if len(basis) else np.ones((len(codes), 1))
    functions = np.column_stack([own, *map(factor, design.further)])
    keys = [rows.animals[cell], *(level(effect.slots[0]) for effect in design.effects)]
    for function, slot in design.fostered:  # a named dam who is the pedigree's stays in the family
        natural = (level(slot) == rows.dams[cell]) & (rows.dams[cell] >= 0)
        functions[natural, function] = factor(slot)[natural]
        keys[1 + [slot in effect.slots for effect in design.effects].index(True)][natural] = -1
    for key in keys[1:]:
        distinct, code = number(key.astype(np.int64) + 1, 0)
        cell = number(cell.astype(np.int64) * len(distinct) + code, 0)[1]
    example = np.empty(cell.max() + 1, np.int64)
    example[cell] = np.arange(len(cell))
    return cell, np.column_stack(keys)[example], functions
