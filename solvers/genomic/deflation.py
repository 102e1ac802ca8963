"""Preconditions the markers' equations, I + W'N' E N W, by their leading eigenvectors.

E is the records' information less the means of the contemporary groups. One number for each animal
stands for it, so one basis serves all coordinates, each scaled by its mean information. The basis
is a randomised Nystrom approximation after a power step (Frangella, Tropp & Udell 2023).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from canonblup.solvers.genomic.products import Columns
from canonblup.solvers.genomic.single_step import SingleStep
from canonblup.solvers.genomic.tiles import Calls
from canonblup.solvers.kernels.compiled import Floats, Ints, Singles
from canonblup.solvers.kernels.triangles import packed
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.partitions.partition import Partition
from canonblup.solvers.passes.coupled import TRACES, Arrays
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.pedigree.genes import bequeath, inherit

SLAB, _LANES = 64, 8  # columns at a time: through the tiles, and through the pedigree
# Both were tuned on the `genomic` workload. What markers leave takes up much of a move of theirs.
_USABLE = 0.4
_STALE = 0.1  # the relative growth of the data from which a sketch is made anew
_REST = 2.0  # times the last eigenvalue, which the sketch finds too small: for all that follow


def sketch_rank(samples: int, columns: int) -> int:
    """The sketch costs as much as a round for every four, and the rounds that it saves grow with
    the genotyped animals."""
    wanted = _LANES * int(np.clip(1.8 * np.sqrt(samples) / _LANES, 8, 48))
    return min(wanted, samples, columns)


@dataclass(frozen=True)
class Deflation:
    basis: Singles  # markers x rank, orthonormal
    rotation: Floats  # to coordinates that the records inform apart
    outside: Floats  # by such coordinate: the inverse of the equations beyond the basis
    within: Floats  # rank x coordinates: how much the inverse differs from that

    def up(self, rows: Floats) -> float:
        right = rows @ self.rotation
        along = (self.basis.T @ right.astype(np.float32)) * self.within
        solved = right * self.outside + self.basis @ along.astype(np.float32)
        np.matmul(solved, self.rotation.T, out=rows)
        return float(np.vdot(right, solved))

    def down(self, rows: Floats) -> None:
        return


def deflation(
    equations: Equations, step: SingleStep, calls: Calls, earlier: Arrays | None
) -> tuple[Deflation, Arrays]:
    """While the owners hold their `TRACES`. Also returns the sketch, which is the `earlier`
    one if the genotypes and the records have grown little since that was made."""
    weights, mean = _information(equations)
    rank = sketch_rank(len(step.core.typed), step.columns)
    extent = np.array([len(step.core.typed), weights.sum(dtype=float), rank])
    sketch = earlier
    if not (sketch and np.allclose(sketch["extent"], extent, _STALE)):
        basis, values = _sketch(_Operator(equations, step, calls, weights), step.columns, rank)
        sketch = {"basis": basis, "values": values, "extent": extent}
    basis, values, rank = sketch["basis"], sketch["values"], sketch["extent"][-1]
    scales, rotation = np.linalg.eigh(mean)
    scales = _USABLE * np.maximum(scales, 0.0)
    outside = 1 / (1 + scales * _REST * (values[0] if len(values) == rank else 0.0))
    # Single precision bounds how far the basis may be scaled down.
    within = np.maximum(1 / (1 + np.outer(values, scales)), 1e-5 * outside) - outside
    return Deflation(basis, rotation, outside, within), sketch


def _sketch(operator: "_Operator", columns: int, rank: int) -> tuple[Singles, Floats]:
    """The leading eigenvectors, and their values in rising order."""
    start = np.random.default_rng(0).standard_normal((columns, rank), np.float32)
    basis = _orthonormal(operator.times(start))[0]
    del start
    image = operator.times(basis)
    values, vectors = np.linalg.eigh(_products(basis, image))
    kept = values > 1e-6 * values.max(initial=0.0)
    return _orthonormal(image @ (vectors[:, kept] / np.sqrt(values[kept])).astype(np.float32))


def _products(left: Singles, right: Singles) -> Floats:
    """left' right, in double precision and a slice at a time."""
    pieces = (slice(start, start + 4096) for start in range(0, len(left), 4096))
    return sum((left[at].T.astype(float) @ right[at].astype(float) for at in pieces), np.zeros(1))


def _orthonormal(columns: Singles) -> tuple[Singles, Floats]:
    """The left singular vectors that are not rounding error, and the squares of their values."""
    values, vectors = np.linalg.eigh(_products(columns, columns))
    kept = values > 1e-9 * values.max(initial=0.0)
    return columns @ (vectors[:, kept] / np.sqrt(values[kept])).astype(np.float32), values[kept]


class _Operator:
    """W'N' E N W, in single precision."""

    def __init__(
        self, equations: Equations, step: SingleStep, calls: Calls, weights: Singles
    ) -> None:
        from scipy.sparse import csr_array

        self._step, self._calls, self._weights = step, calls, weights[:, None]
        self._pedigree, self._pool = equations.model.pedigree, equations.threads.pool
        self._heirs = np.ones(len(weights), np.bool_)
        self._heirs[self._step.core.rows] = False
        group = _contemporaries(equations)
        rows = np.flatnonzero((group >= 0) & (weights > 0))
        totals = np.bincount(group[rows], weights[rows], 1)
        shares = (weights[rows] / np.sqrt(totals[group[rows]])).astype(np.float32)
        self._means = csr_array((shares, (group[rows], rows)), (len(totals), len(weights)))

    def _restricted(self, rows: Singles) -> Floats:
        """N' E rows."""
        weighted = self._weights * rows
        weighted -= self._means.T @ (self._means @ rows)
        bequeath(self._pedigree, weighted, self._heirs)
        return self._step.core.restrict(weighted[self._step.core.rows].astype(float))

    def _through_pedigree(self, values: Columns) -> Floats:
        rows = np.zeros((len(self._heirs), values.shape[1]), np.float32)
        rows[self._step.core.rows] = self._step.core.extend(values.astype(float))
        inherit(self._pedigree, rows, self._heirs)
        return self._restricted(rows)

    def _back(self, pieces: Any) -> Columns:
        return self._step.coding.transposed(self._calls, np.hstack(list(pieces), dtype=np.float32))

    def times(self, columns: Singles) -> Singles:
        out = np.empty_like(columns)
        for start in range(0, columns.shape[1], SLAB):
            values = self._step.coding.times(self._calls, columns[:, start : start + SLAB])
            pieces = np.hsplit(values, range(_LANES, values.shape[1], _LANES))
            out[:, start : start + SLAB] = self._back(
                self._pool.map(self._through_pedigree, pieces)
            )
        return out


def _information(equations: Equations) -> tuple[Singles, Floats]:
    """By row, the trace of the information on the inherited coordinates; and the matrix that it is
    on average a multiple of."""
    layout, partitions, n = equations.layout, equations.partitions, equations.model.inherited
    weights, total = np.zeros(len(equations.model.pedigree), np.float32), np.zeros(packed(n))

    def receive(k: int | None, found: tuple[Singles, Floats]) -> None:
        weights[layout.trunk_rows if k is None else layout.rows[k]] = found[0]
        total[:] += found[1]

    partitions.visit(_traces, receive=receive)
    receive(None, _traces(partitions.trunk))
    mean = np.zeros((n, n))
    mean[np.tril_indices(n)] = mean.T[np.tril_indices(n)] = total
    # Weights near 1 keep the sketch within the range of single precision.
    unit = float(weights.max(initial=0.0)) or 1.0
    return weights / np.float32(unit), mean * unit / (np.trace(mean) or 1.0)


def _traces(partition: Partition) -> tuple[Singles, Floats]:
    traces = partition[TRACES]
    partition.drop(TRACES)
    return traces


def _contemporaries(equations: Equations) -> Ints:
    """By row: the absorbed level of one of its records, or -1."""
    layout, rows = equations.layout, equations.model.terms[ANIMALS].rows
    assert rows is not None
    group, first = np.full(len(equations.model.pedigree), -1, np.int32), 0

    def receive(k: int, levels: Ints) -> None:
        nonlocal first
        group[rows[layout.footprints[k].touched[ANIMALS]]] = first + levels
        first += int(levels.max()) + 1

    equations.partitions.visit(_levels, receive=receive, count=len(layout.footprints))
    return group


def _levels(partition: Partition) -> Ints:
    chunk = partition.chunk
    sizes, levels = np.diff(chunk.records.bounds), np.empty(chunk.rows[0], np.int32)
    levels[chunk.records.codes[:, ANIMALS]] = np.repeat(np.arange(len(sizes)), sizes)
    return levels
