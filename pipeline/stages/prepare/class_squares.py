"""Sums the squares of the records' deviations for each class of [heterogeneity].

The model itself expects some records to vary more than others: by their weights, their residual
classes and their places on a curve. That is no difference between herds, so each square is first
divided by the mean of those in its *strata*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from canonblup.engine.reading import ChunkFile
from canonblup.job.tasks import Tasks
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.kernels.numbering import number
from canonblup.solvers.model.class_variances import FOLDS, Squares
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.model.residual import Classes
from canonblup.stages.prepare.deviations import FixedPart, over_chunks

SUMS = 2 * FOLDS + 2  # for each class and trait
_STRATA = 256  # of one kind, at most
_FEW = 20.0  # degrees of freedom, at which a stratum's own mean square counts half
_CAP = 36.0  # of a square: a gross error counts as 6 SD
_NO_FREEDOM = 1e-6


@dataclass(frozen=True)
class Tally:
    """The tasks. Their arrays are records x traits."""

    fixed: FixedPart
    column: str  # of the classes
    subject: str  # the column whose levels are dealt into folds
    fold_of: Any  # by its code
    strata: tuple[Classes, ...]  # besides those of the weights
    scales: tuple[Floats, ...] = ()  # for the kinds of strata so far: strata x traits

    @property
    def columns(self) -> list[str]:
        return [*self.fixed.columns, self.column, self.subject, *(of.column for of in self.strata)]

    @property
    def kinds(self) -> int:
        return 1 + len(self.strata) + self.fixed.weighted

    def _stratum(self, kind: int, columns: Columns) -> Ints:
        """The first kind is one stratum of all records. Weights are in steps of a fifth."""
        shape = len(columns["pattern"]), len(self.fixed.traits)
        if kind > len(self.strata):
            steps = np.rint(4 * np.log2(self.fixed.record_weights(columns)))
            return np.asarray(np.clip(steps, -100, 100) + 100, np.int64)
        found = self.strata[kind - 1](columns)[:, None] if kind else np.zeros(1, np.int64)
        return np.broadcast_to(found, shape)

    def _squares(self, columns: Columns) -> tuple[Floats, Floats, Floats]:
        """The standardised squares, their degrees of freedom, and 1 for each observation."""
        design = self.fixed.design(columns)
        seen = (design.weights > 0).astype(np.float64)
        freedom = seen - self.fixed.leverages(design)
        freedom[freedom < _NO_FREEDOM] = 0.0
        squares = design.weights * self.fixed.deviations(design) ** 2 * (freedom > 0)
        for kind, scale in enumerate(self.scales):
            squares /= np.take_along_axis(scale, self._stratum(kind, columns), axis=0)
        return np.minimum(squares, _CAP) if self.scales else squares, freedom, seen

    def by_stratum(self, columns: Columns) -> Floats:
        """For the next kind: squares and freedom x strata x traits."""
        squares, freedom, _ = self._squares(columns)
        stratum = self._stratum(len(self.scales), columns)
        return np.array([_sums(stratum, of, _STRATA) for of in (squares, freedom)])

    def by_class(self, columns: Columns) -> tuple[Ints, Floats]:
        """The codes of a chunk's classes, and classes x `SUMS` x traits."""
        squares, freedom, seen = self._squares(columns)
        codes, local = number(np.array(columns[self.column]), 1)
        cell = (FOLDS * local + np.asarray(self.fold_of)[columns[self.subject]])[:, None]
        sums, of_freedom, *others = (
            _sums(cell, of, FOLDS * (len(codes) + 1)).reshape(len(codes) + 1, FOLDS, -1)[1:]
            for of in (squares, freedom, np.maximum(2 * freedom - 1, 0.0), seen)
        )
        return codes, np.hstack([sums, of_freedom, *(of.sum(axis=1)[:, None] for of in others)])


def _sums(group: Ints, values: Floats, groups: int) -> Floats:
    pairs = zip(np.broadcast_to(group, values.shape).T, values.T, strict=True)
    return np.column_stack([np.bincount(*pair, groups) for pair in pairs])


def class_squares(
    tasks: Tasks, chunks: Sequence[ChunkFile], tally: Tally, classes: int
) -> list[Squares]:
    """For each trait, by the classes' codes."""
    scan = partial(over_chunks, tasks, "class-variances", chunks, tally.columns)
    for _ in range(tally.kinds):
        squares, freedom = np.sum(list(scan(tally.by_stratum)), axis=0)
        mean = squares.sum(axis=0) / np.maximum(freedom.sum(axis=0), _NO_FREEDOM)
        scale = (squares + _FEW * mean) / (freedom + _FEW)
        tally = replace(tally, scales=(*tally.scales, np.where(scale > 0, scale, 1.0)))
    total = np.zeros((classes, SUMS, len(tally.fixed.traits)))
    for codes, sums in over_chunks(tasks, "class-variances", chunks, tally.columns, tally.by_class):
        total[codes] += sums
    return [
        Squares(of[:, :FOLDS], of[:, FOLDS:-2], of[:, -2], of[:, -1])
        for of in total.transpose(2, 0, 1)
    ]
