"""The records of all chunks, and the model's terms as sparse incidence matrices."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.model.effects import ANIMALS, Model, Term
from canonblup.solvers.passes.chunk import (
    basis_values,
    incidence,
    observations,
    residual_classes,
    trait_scales,
)
from canonblup.solvers.sparse.terms import Incidence, Levels, Records


def assemble(
    model: Model, chunks: Iterable[Columns]
) -> tuple[Records, list[Levels], list[Incidence]]:
    """Blocks keep the model's numbers. A permanent effect leaves the animals' block for a last
    block of its own, which keeps it out of the dense part of the factor.

    The model must be a plain one: no absorbed effect, no reduction and no copies of records.
    """
    design, pieces = model.design, list(chunks)
    assert (design.absorbed, model.fractions, design.copies) == (None, None, ())
    columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    count = len(columns["pattern"])
    weight = np.array(columns.get("weight", np.ones(count)), float)
    blocks = [Levels(b.levels, b.width, b.prior.sparse(b.levels)) for b in model.blocks]
    pedigree, inherited = model.pedigree, model.inherited
    free = pedigree.groups * pedigree.fixed_groups
    blocks[ANIMALS] = replace(
        blocks[ANIMALS], width=inherited, free=free, log_determinant=model.genetic.log_determinant
    )
    basis, terms = basis_values(design, columns), []

    def add(block: int, matrix: Any, loading: Floats) -> None:
        """A term in the animals' slot becomes one for each coefficient that it loads on."""
        for c, of_coefficient in enumerate(np.split(loading, design.span)):
            if of_coefficient.any() or design.span == 1:
                terms.append(Incidence(block, _scaled(matrix, basis[:, c]), of_coefficient))

    for term in model.terms:
        matrix = _design_matrix(model, term, columns)
        loading = term.loading[:, : blocks[term.block].width]
        if term.slot == ANIMALS:
            add(ANIMALS, matrix, loading)
        else:
            terms.append(Incidence(term.block, matrix, loading))
    if (lasting := model.terms[ANIMALS].loading[:, inherited:]).size:
        animals, rows = np.unique(columns["animal"], return_inverse=True)
        add(len(blocks), indicators(rows, len(animals)), lasting)
        blocks.append(Levels(len(animals), lasting.shape[1], sparse.eye_array(len(animals))))
    values, classes = observations(design, columns).copy(), residual_classes(design, columns)
    scales = trait_scales(design, columns) if design.scaled else None
    return Records(columns["pattern"], weight, values, classes, scales), blocks, terms


def _scaled(matrix: Any, factors: Floats) -> Any:
    return sparse.csr_array(sparse.diags_array(factors) @ matrix)


def _design_matrix(model: Model, term: Term, columns: Columns) -> Any:
    """Records x the levels of the term's block."""
    codes, entries = incidence(model.design.slots[term.slot], columns)
    rows = codes.copy()
    if term.rows is not None:
        rows[codes >= 0] = term.rows[codes[codes >= 0]]
    return indicators(rows, model.blocks[term.block].levels, 1.0 if entries is None else entries)


def indicators(rows: Ints, levels: int, factor: Floats | float = 1.0) -> Any:
    """A matrix with `factor` in the column that `rows` names, or nothing where that is -1."""
    at = np.flatnonzero(rows >= 0)
    entries = np.broadcast_to(factor, rows.shape)[at]
    return sparse.csr_array((entries, (at, rows[at])), shape=(len(rows), levels))
