"""Brings the linear model at the posterior mode to the driver, for the sparse equations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.effects import Model
from canonblup.solvers.partitions.partition import Partition
from canonblup.solvers.sparse.terms import Incidence, Levels
from canonblup.stages.partition import Partitioned


@dataclass(frozen=True)
class Curvature:
    added: Floats  # records x traits x traits: to the residual's covariance, in the user's units
    thresholds: list[tuple[Levels, Any, Floats]]  # each trait's free ones, their matrix and loading

    def joined(self, blocks: list[Levels], terms: list[Incidence]) -> tuple[Any, Any]:
        """The blocks and terms of a model, with the thresholds after them."""
        numbered = enumerate(self.thresholds, len(blocks))
        further = [Incidence(b, matrix, loading) for b, (_, matrix, loading) in numbered]
        return [*blocks, *(levels for levels, _, _ in self.thresholds)], [*terms, *further]


def gather_curvature(parts: Partitioned) -> Curvature:
    from scipy.sparse import csr_array

    equations = parts.equations
    model, chunks = equations.model, len(equations.layout.footprints)

    def work() -> list[Any]:
        found: list[Any] = []
        equations.partitions.visit(_of_chunk, receive=lambda _, of: found.append(of), count=chunks)
        return found

    added, by_trait = zip(*parts.attempt(work), strict=True)
    thresholds = []
    for b, pieces in zip(model.thresholds.values(), zip(*by_trait, strict=True), strict=True):
        covariates, curvatures = zip(*pieces, strict=True)
        free = model.blocks[b].levels
        widths = np.eye(free) - np.eye(free, k=-1)
        precision = widths.T * np.sum(curvatures, axis=0) @ widths
        levels = Levels(free, 1, csr_array(precision))
        thresholds.append((levels, csr_array(np.vstack(covariates)), model.blocks[b].loading))
    return Curvature(np.concatenate(added), thresholds)


def _of_chunk(partition: Partition) -> tuple[Floats, list[tuple[Floats, Floats]]]:
    """By trait with free thresholds: records x those, and the curvature of the widths."""
    model, observations, records = partition.model, partition.observations, partition.chunk.records
    assert observations.at
    found = []
    for widths in observations.at.widths:
        rows = np.where(widths.upper[1:-1] > 0, widths.upper[1:-1], -1)  # of the free thresholds
        lower = np.where(widths.lower[2:] > 0, widths.lower[2:], -1)
        plain = records.codes.shape[1] - records.covariates.shape[1]
        codes = records.codes[:, plain:, None]
        own = (codes == rows) | (codes == lower)
        found.append((np.einsum("is,isk->ik", records.covariates, own), widths.curvature[1:-1]))
    return _in_units(model, observations.at.added, records.weight), found


def _in_units(model: Model, added: Floats, weight: Floats) -> Floats:
    t, traits = model.design.traits, [limit.trait for limit in model.design.limits]
    whole, deviations = np.zeros((len(added), t, t)), model.residual.deviations[traits]
    rows, columns = np.ix_(traits, traits)
    whole[:, rows, columns] = added * np.outer(deviations, deviations)
    return whole / weight[:, None, None] if len(weight) else whole
