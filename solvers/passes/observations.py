"""A chunk's records, as every method sees them: a gradient and a precision at the fitted values.

Minus the records' log-likelihood has the gradient Z'W (f - y) and the Hessian Z'W Z, for fitted
values f and a precision W. The solver asks for nothing else, so it does not know which table a
chunk came from, nor which traits, weights and effects its records have.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.effects import Model
from canonblup.solvers.passes import imputation
from canonblup.solvers.passes.absorption import Absorption, absorption_of
from canonblup.solvers.passes.chunk import Chunk, Local
from canonblup.solvers.passes.directions import Directions, coarse_information
from canonblup.solvers.passes.information import View, level_information
from canonblup.solvers.passes.precisions import Precisions, precisions_of


@dataclass(frozen=True)
class Observations:
    chunk: Chunk
    precisions: Precisions
    absorption: Absorption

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
        return imputation.gradient(*self._parts, fitted, values, each)

    def product(self, direction: Local) -> Local:
        """Z'W Z times a direction, by local row."""
        return self.gradient(direction, np.empty((0, direction.others.shape[1])))[0]

    def information(self, model: Model, view: View, animals: range, others: bool) -> Local:
        """The packed diagonal blocks of Z'W Z, for some `animals` and maybe for the `others`."""
        return level_information(*self._parts, model, view, animals, others)

    def coarse(self, model: Model, directions: Directions, smooth: Local) -> tuple[Floats, Floats]:
        """Z'W Z between the directions of the coarse solve, and what absorption takes from it."""
        return coarse_information(*self._parts, model, directions, smooth)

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
        if len(records.weight):
            noise /= np.sqrt(records.weight)[:, None]
        if len(chunk.absorbed) and not model.is_fixed(slot := model.design.absorbed or 0):
            loading = model.canonical(model.term_of(slot).loading)
            levels = random.standard_normal((len(chunk.absorbed), loading.shape[1])) @ loading.T
            noise += np.repeat(levels, np.diff(records.bounds), axis=0)
        return np.ascontiguousarray(noise)
