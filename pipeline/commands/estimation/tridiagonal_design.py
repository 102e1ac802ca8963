"""Turns the store's chunks into the cross-products of the reduced animal model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from canonblup.io.model.file import Effect, ModelFile
from canonblup.io.store.parquet import read_arrays
from canonblup.job.options import Options
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.covariates import Combination, Power
from canonblup.solvers.model.effects import Slot
from canonblup.solvers.passes.chunk import incidence
from canonblup.solvers.reml.tridiagonal.absorption import Absorber, Columns
from canonblup.solvers.reml.tridiagonal.layout import lay_out
from canonblup.solvers.reml.tridiagonal.products import Accumulator
from canonblup.solvers.sparse.assembly import indicators
from canonblup.stages.prepare.covariances import unit_covariances
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.system import build_system

Chunk = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class _Factor:
    """A class effect, one power of a covariate, or the litters."""

    slot: Slot
    column_of: Ints  # by code; the last is for a record without a level
    levels: int

    def incidence(self, chunk: Chunk) -> sparse.csr_array:
        codes, entries = incidence(self.slot, chunk)
        return indicators(self.column_of[codes], self.levels, 1.0 if entries is None else entries)


def _factor(slot: Slot, used: NDArray[np.bool_]) -> _Factor:
    return _Factor(slot, np.append(np.where(used, np.cumsum(used) - 1, -1), -1), int(used.sum()))


class ReducedDesign:
    """The columns are the fixed effects, the litters, the fixed groups, the animals, the traits."""

    def __init__(self, model: ModelFile, data: Data) -> None:
        self._data, self._weighted = data, bool(model.spec.records.weight)
        self._traits = [f"y{j}" for j in range(len(model.traits))]
        system = build_system(model, Options(), data, unit_covariances(model), solves=0)

        def factor(effect: Effect, slot: Slot) -> _Factor:
            return _factor(slot, data.census.in_use(slot.column, effect))

        slots = system.model.design.slots
        fixed = [
            factor(system.sources[term.block].effect, slots[term.slot])
            for term in system.model.terms
            if system.model.is_fixed(term.slot)
        ]
        # Classes come first, so that of dependent columns it is the covariate that is left out.
        self._fixed = sorted(fixed, key=lambda f: (1, 0) if f.slot.covariate else (0, -f.levels))
        self._litters = [factor(e, Slot(data.columns.column(e))) for e in model.random]
        pedigree = system.pedigree
        self._groups = pedigree.groups * bool(pedigree.fixed_groups)

        levels = [f.levels for f in (*self._fixed, *self._litters)]
        others = sum(levels) + self._groups + len(self._traits)
        recorded = np.flatnonzero(data.census.counts["animal"])
        records = np.zeros(len(pedigree), np.int32)
        records[data.row_of[recorded]] = data.census.counts["animal"][recorded]
        weights, self.mean_weight = self._weights(len(pedigree))
        self.layout = lay_out(pedigree, records, weights, others)
        # What cannot be absorbed as a diagonal block.
        self.dense_levels = others - max(levels[0], *(f.levels for f in self._litters), 0)

    def _weights(self, rows: int) -> tuple[Floats | float, float]:
        """By row, over their geometric mean; and that mean, rounded so that dividing is exact."""
        if not self._weighted:
            return 1.0, 1.0
        weights, logs = np.ones(rows), 0.0
        for file in self._data.chunks:
            chunk = read_arrays(file.location, ["animal", "weight"])
            weights[self._data.row_of[chunk["animal"]]] = chunk["weight"]
            logs += np.log2(chunk["weight"]).sum()
        mean = 2.0 ** round(logs / self._data.census.records)
        return weights / mean, mean

    def accumulate(self) -> tuple[Absorber, float]:
        """Reads the chunks once. Also returns the deviance's term for weights and scales."""
        data, layout, factors = self._data, self.layout, [*self._fixed, *self._litters]
        widths = [*(f.levels for f in factors), self._groups, len(layout.members)]
        *blocks, groups, animals, traits = np.split(
            np.arange(sum(widths) + len(self._traits)), np.cumsum(widths)
        )
        fixed, litters = blocks[: len(self._fixed)], blocks[len(self._fixed) :] or [groups[:0]]
        names = {"animal", "pattern", *self._traits, *(["weight"] if self._weighted else [])}
        names |= {f.slot.column for f in factors if f.slot.column}
        names |= {name for f in factors if f.slot.covariate for name in f.slot.covariate.columns}
        means = np.array([data.census.moments[name].mean for name in self._traits])

        accumulator, shares = Accumulator(layout, traits[-1] + 1), layout.group_shares()
        constant = 0.0
        for file in data.chunks:
            chunk = read_arrays(file.location, sorted(names))
            rows = data.row_of[chunk["animal"]]
            parents = layout.incidence(rows)
            values = sparse.csr_array(np.column_stack([chunk[n] for n in self._traits]) - means)
            parts = [*(f.incidence(chunk) for f in factors), parents @ shares, parents, values]
            design = sparse.hstack(parts, format="csr")
            if self._weighted:
                weights = chunk["weight"] / self.mean_weight
                design = sparse.diags_array(np.sqrt(weights)) @ design
                constant -= np.log(weights).sum()
            accumulator.add(design, rows)

        columns = Columns([*fixed, groups], litters[0], animals, traits)
        absorber = Absorber(layout, accumulator.products(), columns)
        for factor, block in zip(self._fixed, fixed, strict=True):
            if isinstance(power := factor.slot.covariate, Power | Combination):
                leading = power.leading[factor.column_of[:-1] >= 0]
                kept = np.isin(block, absorber.independent) | (block is fixed[0])
                constant -= 2 * np.log(leading[kept]).sum()
        return absorber, float(len(self._traits) * constant)
