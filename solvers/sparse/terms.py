"""What the sparse equations are made from: records, blocks of levels, and incidence matrices."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.residual import observed, observed_inverse, unscaled


@dataclass(frozen=True)
class Levels:
    """A block of equations. A random one has a unit prior variance in each of its coordinates."""

    count: int
    width: int
    precision: Any = None  # between the levels, sparse; None for a fixed effect
    free: int = 0  # the first levels of a random block that have no prior: fixed groups
    log_determinant: float = 0.0  # of the precision, without those


@dataclass(frozen=True)
class Incidence:
    block: int
    matrix: Any  # records x levels, sparse
    loading: Floats  # traits x the block's width


@dataclass(frozen=True)
class Records:
    pattern: Ints  # a bit for each observed trait
    weight: Floats
    values: Floats  # records x traits, less the means, with 0 in the gaps
    classes: Ints | int = 0  # of the residual
    scales: Floats | None = None  # records x traits, if the traits have their own weights
    added: Floats | None = None  # records x traits x traits, to the weighted residual covariance

    @cached_property
    def _kinds(self) -> tuple[Ints, Ints, Ints]:
        patterns, kind = np.unique(self.pattern.astype(np.int64), return_inverse=True)
        keys, kind = np.unique(self.classes * np.int64(len(patterns)) + kind, return_inverse=True)
        if self.scales is not None or self.added is not None:  # each is then a kind of its own
            keys, kind = keys[kind], np.arange(len(kind))
        return kind, patterns[keys % len(patterns)], keys // len(patterns)

    @property
    def kinds(self) -> tuple[Ints, Floats]:
        """Each record's kind, and for each kind which traits it has."""
        return self._kinds[0], observed(self._kinds[1], self.values.shape[1])

    @property
    def class_of_kind(self) -> Ints:
        return self._kinds[2]

    def precisions(self, residual: Floats) -> tuple[Floats, Floats]:
        """By kind, before a record's weight: the inverse covariance of its traits, with 0 for the
        others, and its log |R|. `residual` is a matrix for each class, or one for all."""
        by_kind = residual[self.class_of_kind] if residual.ndim == 3 else residual
        by_kind = by_kind if self.scales is None else unscaled(by_kind, self.scales)
        if self.added is not None:
            by_kind = by_kind + self.weight[:, None, None] * self.added
        return observed_inverse(by_kind, self.kinds[1])
