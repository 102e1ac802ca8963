"""A chunk's records, as every method sees them: a gradient and a precision at the fitted values.

Minus the records' log-likelihood has the gradient Z'W (f - y) and the Hessian Z'W Z, for fitted
values f and a precision W. The solver asks for nothing else, so it does not know which table a
chunk came from, nor which traits, weights and effects its records have. With categorical or
censored traits, y and W are those of the latest step of Newton's method.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.effects import Model
from canonblup.solvers.model.residual import observed, unscaled
from canonblup.solvers.passes import imputation
from canonblup.solvers.passes.absorption import Absorption, absorption_of
from canonblup.solvers.passes.chunk import Chunk, Local
from canonblup.solvers.passes.directions import Directions, coarse_information
from canonblup.solvers.passes.information import View, level_information
from canonblup.solvers.passes.limited import Widths
from canonblup.solvers.passes.precisions import Precisions, precisions_of


class Linearisation(NamedTuple):
    """Where the working values of a chunk with limits were taken, and what came with them."""

    fitted: Floats  # records x limits, in residual SD
    absorbed: Floats  # the levels' canonical solutions
    added: Floats  # as in `Working`
    widths: list[Widths]


@dataclass(frozen=True)
class Observations:
    chunk: Chunk
    precisions: Precisions
    absorption: Absorption
    at: Linearisation | None = None

    @classmethod
    def of(cls, chunk: Chunk, model: Model) -> "Observations":
        precisions = precisions_of(chunk, model)
        return cls(chunk, precisions, absorption_of(chunk, precisions, model))

    @property
    def _parts(self) -> tuple[Chunk, Precisions, Absorption]:
        return self.chunk, self.precisions, self.absorption

    def gradient(
        self, fitted: Local, values: Floats, each: Floats | None = None
    ) -> tuple[Local, Floats]:
        """Z'W (f - y) by local row, and the absorbed levels' solutions. `values` are the canonical
        y, with their gaps at the mean. `each`, of their shape, is given W (f - y)."""
        out, absorbed = imputation.gradient(*self._parts, fitted, values, each)
        for widths in self._widths:
            widths.add(widths.curvature * widths.of(fitted.others), out.others)
        return out, absorbed

    def real_gradient(self, fitted: Local, values: Floats) -> tuple[Local, Floats]:
        """The same for the chunk's own `values`, which also pull the thresholds apart."""
        out, absorbed = self.gradient(fitted, values)
        for widths in self._widths:
            widths.add(widths.slope, out.others)
        return out, absorbed

    @property
    def _widths(self) -> list[Widths]:
        return self.at.widths if self.at else []

    def residuals(self, model: Model, kinds: Ints) -> Floats:
        """Their covariances before the weight, in units of the residual SD."""
        own, deviations = self.chunk.kinds.at(kinds), model.residual.deviations
        standardised = model.residual.covariances / np.outer(deviations, deviations)
        covariances = unscaled(standardised[own.residual_class], own.scales)
        if self.at:
            limited = self.precisions.limited
            covariances[:, limited[:, None], limited] += self.at.added[kinds]
        return covariances

    def weights_alone(self, model: Model) -> Floats:
        """Records x traits: the precision of each trait by itself, in units of its residual SD."""
        kinds, records, residual = self.chunk.kinds, self.chunk.records, model.residual
        by_class = np.einsum("iaa->ia", residual.covariances) / residual.deviations**2
        variances = by_class[kinds.residual_class] / kinds.scales**2
        if self.at:
            variances[:, self.precisions.limited] += np.einsum("iaa->ia", self.at.added)
        weights: Floats = (observed(kinds.pattern, model.design.traits) / variances)[records.kind]
        return weights * records.weight[:, None] if len(records.weight) else weights

    def product(self, direction: Local) -> Local:
        """Z'W Z times a direction, by local row."""
        return self.gradient(direction, np.empty((0, direction.others.shape[1])))[0]

    def information(self, model: Model, view: View, animals: range, others: bool) -> Local:
        """The packed diagonal blocks of Z'W Z, for some `animals` and maybe for the `others`."""
        return level_information(*self._parts, model, view, animals, others)

    def coarse(self, model: Model, directions: Directions, smooth: Local) -> tuple[Floats, Floats]:
        """Z'W Z between the directions of the coarse solve, and what absorption takes from it."""
        whole, taken = coarse_information(*self._parts, model, directions, smooth)
        for widths in self._widths:
            columns = np.arange(widths.trait, len(whole), model.design.traits)
            upper, lower = (directions.single[rows, None] for rows in (widths.upper, widths.lower))
            signs = 1.0 * (upper == np.arange(len(columns))) - (lower == np.arange(len(columns)))
            whole[np.ix_(columns, columns)] += signs.T * widths.curvature @ signs
        return whole, taken

    def draw(self, model: Model, random: Generator) -> Floats:
        """Canonical residuals, with the absorbed effect if it is random."""
        chunk, records, residual = self.chunk, self.chunk.records, model.residual
        noise = random.standard_normal((len(records.kind), model.design.traits))
        roots = residual.transform @ np.linalg.cholesky(residual.covariances)
        if len(roots) == 1:
            noise = noise @ roots[0].T
        else:
            noise = np.einsum("iab,ib->ia", roots[chunk.kinds.residual_class[records.kind]], noise)
        if model.design.scaled:
            noise = noise @ residual.back.T / chunk.kinds.scales[records.kind]
            noise = noise @ residual.transform.T
        if self.at:
            values, vectors = np.linalg.eigh(self.at.added)
            draws = np.sqrt(np.maximum(values, 0.0)) * random.standard_normal(values.shape)
            noise += np.einsum("iab,ib->ia", vectors, draws) @ self.precisions.limited_columns
        if len(records.weight):
            noise /= np.sqrt(records.weight)[:, None]
        if len(chunk.absorbed) and not model.is_fixed(slot := model.design.absorbed or 0):
            loading = model.canonical(model.term_of(slot).loading)
            levels = random.standard_normal((len(chunk.absorbed), loading.shape[1])) @ loading.T
            noise += np.repeat(levels, np.diff(records.bounds), axis=0)
        return np.ascontiguousarray(noise)
