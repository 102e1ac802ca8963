"""The records' deviations from their fixed effects, by least squares, chunk by chunk."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from canonblup.engine.reading import ChunkFile
from canonblup.io.store.parquet import read_arrays
from canonblup.io.store.scratch import discard
from canonblup.job.tasks import ROWS, Tasks
from canonblup.solvers.iteration.conjugate import conjugate_gradients
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.kernels.numbering import number
from canonblup.solvers.model.covariates import Covariate
from canonblup.solvers.model.curves import Columns

Outcome = TypeVar("Outcome")

VECTORS = 7  # with a value for each equation and trait, that the driver holds during a fit
_ENOUGH = 1e-8  # of the sum of squares that the effects explain, what may be left unexplained
_MOST_ROUNDS = 100


class Regressor(NamedTuple):
    """One column of X for each level of an effect."""

    column: str | None  # of the level codes; None for a single level
    levels: int
    traits: int  # as bits
    covariate: Covariate | None = None


class ChunkDesign(NamedTuple):
    """Of a chunk. The dense arrays are records x traits, with 0 in the gaps."""

    x: Any  # records x the equations that it touches, sparse, with an entry for each regressor
    equations: Ints
    values: Floats  # less the traits' means
    weights: Floats


@dataclass(frozen=True)
class FixedPart:
    """Each regressor's equations are one for "no level", which stays 0, and then its levels'."""

    regressors: tuple[Regressor, ...]
    traits: tuple[int, ...]
    means: tuple[float, ...]
    weighted: bool
    weights_differ: bool
    solution: Any = None  # equations x traits, as tasks are given it
    inverse_diagonal: Any = None  # of X'WX, likewise; 0 where an effect does not act

    @property
    def starts(self) -> list[int]:
        return [0, *accumulate(regressor.levels + 1 for regressor in self.regressors)]

    @property
    def columns(self) -> list[str]:
        """Those that it reads."""
        names = ["pattern", *(f"y{j}" for j in self.traits), *["weight"] * self.weighted]
        names += [f"s{j}" for j in self.traits if self.weights_differ]
        for regressor in self.regressors:
            names += [regressor.column] if regressor.column else []
            names += regressor.covariate.columns if regressor.covariate else ()
        return list(dict.fromkeys(names))

    def record_weights(self, columns: Columns) -> Floats:
        """Records x traits, as the model has them."""
        weights = np.ones((len(columns["pattern"]), len(self.traits)))
        if self.weighted:
            weights *= columns["weight"][:, None]
        if self.weights_differ:
            weights *= np.column_stack([columns[f"s{j}"] for j in self.traits]) ** 2
        return weights

    def design(self, columns: Columns) -> ChunkDesign:
        rows, width = len(columns["pattern"]), len(self.regressors)
        codes = {
            name: np.array(columns[name], np.int32) if name else np.zeros(rows, np.int32)
            for name in {regressor.column for regressor in self.regressors}
        }
        numbered = {name: number(of, 1) for name, of in codes.items()}
        places, entries = np.empty((rows, width), np.int32), np.ones((rows, width))
        equations: list[Ints] = []
        for k, (regressor, start) in enumerate(zip(self.regressors, self.starts, strict=False)):
            distinct, local = numbered[regressor.column]
            places[:, k] = sum(map(len, equations)) + local
            equations.append(start + np.append(0, distinct + np.int64(1)))
            if regressor.covariate:
                entries[:, k] = regressor.covariate(columns, codes[regressor.column])
        x = sparse.csr_array(
            (entries.ravel(), places.ravel(), width * np.arange(rows + 1, dtype=np.int32)),
            shape=(rows, sum(map(len, equations))),
        )
        values = np.column_stack([columns[f"y{j}"] for j in self.traits]) - self.means
        seen = columns["pattern"][:, None] & (1 << np.array(self.traits)) != 0
        weights = seen.astype(np.float64)
        if self.weighted:  # a weight divides only the residual: say half of the variance
            weights *= 2 / (1 + 1 / self.record_weights(columns))
        return ChunkDesign(x, np.concatenate(equations), np.where(seen, values, 0.0), weights)

    def deviations(self, design: ChunkDesign) -> Floats:
        fitted = design.x @ np.asarray(self.solution)[design.equations]
        return np.where(design.weights > 0, design.values - fitted, 0.0)

    def leverages(self, design: ChunkDesign) -> Floats:
        """Those in the effect that takes most from each record. They are exact if the other effects
        contain it, as herds contain herd-years, and close if they have few levels."""
        inverse = np.asarray(self.inverse_diagonal)[design.equations]
        places, entries = (
            of.reshape(len(design.values), -1) for of in (design.x.indices, design.x.data)
        )
        by_column: dict[str | None, Any] = {}
        for k, regressor in enumerate(self.regressors):
            own = entries[:, [k]] ** 2 * inverse[places[:, k]]
            by_column[regressor.column] = by_column.get(regressor.column, 0.0) + own
        leverages: Floats = np.minimum(design.weights * np.max([*by_column.values()], axis=0), 1.0)
        return leverages


def over_chunks(
    tasks: Tasks,
    name: str,
    chunks: Sequence[ChunkFile],
    columns: list[str] | None,
    work: Callable[[Columns], Outcome],
) -> Iterator[Outcome]:
    rows = [chunk.extent.rows for chunk in chunks]
    return tasks.in_groups(name, partial(_on_chunk, columns, work), chunks, rows, ROWS)


def _on_chunk(
    columns: list[str] | None, work: Callable[[Columns], Outcome], chunk: ChunkFile
) -> Outcome:
    return work(read_arrays(chunk.location, columns and list(dict.fromkeys(columns))))


def fit_fixed_part(tasks: Tasks, chunks: Sequence[ChunkFile], part: FixedPart) -> FixedPart:
    """Each trait on its own, in the same passes."""
    equations = _NormalEquations(tasks, chunks, part)
    for _ in islice(
        conjugate_gradients(equations, len(part.traits), relative=_ENOUGH), _MOST_ROUNDS
    ):
        pass
    solution, inverse_diagonal = tasks.keep(equations.x, equations.inverse_diagonal)
    return replace(part, solution=solution, inverse_diagonal=inverse_diagonal)


class _NormalEquations:
    """X'WX x = X'Wy, as `conjugate_gradients` takes them."""

    def __init__(self, tasks: Tasks, chunks: Sequence[ChunkFile], part: FixedPart) -> None:
        self._tasks, self._chunks, self._part = tasks, chunks, part
        self._g, diagonal = np.hsplit(self._summed(partial(_start, part), 2), 2)
        for regressor, start in zip(part.regressors, part.starts, strict=False):
            idle = [not regressor.traits >> j & 1 for j in part.traits]
            diagonal[start] = diagonal[start : start + regressor.levels + 1, idle] = 0.0
        self.inverse_diagonal = np.divide(1.0, diagonal, out=diagonal, where=diagonal > 0)
        self.x, self._p = np.zeros_like(diagonal), np.zeros_like(diagonal)

    def _summed(self, work: Callable[[Columns], tuple[Ints, Floats]], sets: int = 1) -> Floats:
        part = self._part
        total = np.zeros((part.starts[-1], sets * len(part.traits)))
        for at, sums in over_chunks(self._tasks, "deviations", self._chunks, part.columns, work):
            total[at] += sums
        return total

    def precondition(self, active: Flags) -> Floats:
        self._z = self.inverse_diagonal * self._g
        return _dots(self._g, self._z)

    def multiply(self, active: Flags, beta: Floats) -> Floats:
        self._p = self._z + beta * self._p
        (direction,) = self._tasks.keep(self._p)
        self._q = self._summed(partial(_product, self._part, direction))
        discard(direction)
        return _dots(self._p, self._q)

    def advance(self, active: Flags, alpha: Floats) -> None:
        self.x -= alpha * self._p
        self._g -= alpha * self._q


def _dots(left: Floats, right: Floats) -> Floats:
    dots: Floats = np.einsum("ij,ij->j", left, right)
    return dots


def _start(part: FixedPart, columns: Columns) -> tuple[Ints, Floats]:
    """The gradient at 0, and beside it the diagonal."""
    x, equations, values, weights = part.design(columns)
    squared = sparse.csr_array((x.data**2, x.indices, x.indptr), x.shape)
    return equations, np.hstack([-(x.T @ (weights * values)), squared.T @ weights])


def _product(part: FixedPart, direction: Any, columns: Columns) -> tuple[Ints, Floats]:
    x, equations, _, weights = part.design(columns)
    return equations, x.T @ (weights * (x @ np.asarray(direction)[equations]))
