"""The relationships H of a single step, as markers' effects and what they leave.

With G = Z D Z' / (2 sum d p (1 - p)) for the markers' weights d (VanRaden 2008), tuned to a + b G
and blended to G* = (1 - w) (a + b G) + w A22, H is that of Aguilar et al. (2010) and Christensen &
Lund (2010). The same covariance is that of

    u = r + N W g,    precision of g = I,    precision of r = inv(A) + (1 / w - 1) inv(A22)

where the last term is on the genotyped animals, and W W' = (1 - w) (a + b G). So W is the scaled
calls, and a last column for the constant a. A negative constant has no such column, and adds a term
of rank one to the precision instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from canonblup.solvers.genomic.core import Core
from canonblup.solvers.genomic.products import Columns
from canonblup.solvers.genomic.tiles import Calls, Source
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.groups import Groups

LEAST_POLYGENIC = 1e-9  # stands in for 0, at which r would have no precision matrix


class ImproperError(Exception):
    """Tuning gives no covariance matrix."""


class Coding(NamedTuple):
    """W = the calls' `values` + the `offsets`. A missing call has the marker's mean, and so 0."""

    values: Floats  # markers x calls, around each marker's mean
    offsets: Floats  # by marker, and then for the constant

    @classmethod
    def of(cls, counts: Floats, frequencies: Floats, weights: Floats) -> "Coding":
        """For W W' = G. `counts` are markers x (0, 1, 2), and an unused one weighs 0."""
        mean = counts @ np.arange(3) / np.maximum(counts.sum(axis=1), 1)
        scale = np.sqrt(weights / (2 * np.sum(weights * frequencies * (1 - frequencies))))
        values = np.pad((np.arange(3) - mean[:, None]) * scale[:, None], [(0, 0), (0, 1)])
        return cls(values, np.append((mean - 2 * frequencies) * scale, 0.0))

    @property
    def per_copy(self) -> Floats:
        """By marker: what one more copy of the counted allele adds to its column of W."""
        return self.values[:, 1] - self.values[:, 0]

    def scaled(self, factor: float, constant: float) -> "Coding":
        """For factor W W' + constant."""
        offsets = np.append(self.offsets[:-1] * factor**0.5, constant**0.5)
        return Coding(self.values * factor**0.5, offsets)

    def times(self, calls: Calls, effects: Columns) -> Columns:
        product = calls.times(effects[:-1])
        product += self.offsets.astype(effects.dtype) @ effects
        return product

    def transposed(self, calls: Calls, weights: Columns) -> Columns:
        product = np.outer(self.offsets.astype(weights.dtype), weights.sum(axis=0))
        product[:-1] += calls.transposed(weights)
        return product


class RankOne(NamedTuple):
    """The precision gains v v', with these parts of v."""

    samples: Floats
    markers: Floats
    factor: float  # by which `samples` exceeds the q of `rank_one`


@dataclass(frozen=True)
class SingleStep:
    core: Core
    tiles: Sequence[Source]
    coding: Coding
    polygenic: float  # w
    constant: float  # (1 - w) a
    rank_one: RankOne | None

    @property
    def columns(self) -> int:
        """Of W."""
        return len(self.coding.offsets)


def tuning(
    core: Core, coding: Coding, counts: Floats, inbreeding: Floats, groups: Groups
) -> tuple[float, float]:
    """a and b, which give a + b G the mean diagonal and the mean of A22."""
    samples = len(core.typed)
    mean = float(coding.offsets @ coding.offsets)  # the centred calls add up to 0
    spread = float(np.sum(counts * coding.values[:, :3] ** 2)) / samples
    of_pedigree = (
        float(core.relationships(np.ones((samples, 1)), groups.covariance()).mean()) / samples
    )
    slope = (
        (float(core.diagonal(inbreeding, groups).mean()) - of_pedigree) / spread if spread else 0.0
    )
    return of_pedigree - slope * mean, slope


def rank_one(
    core: Core, coding: Coding, calls: Calls, polygenic: float, constant: float
) -> RankOne:
    """For a negative constant c. With B = w A22 + W W' and q = inv(B) 1, Sherman and Morrison's
    formula adds -c q q' / (1 + c 1'q) to inv(B). q is found through the markers' equations."""
    from scipy.sparse.linalg import LinearOperator, cg

    def weighed(values: Columns) -> Floats:
        return core.inverse(values.astype(float)) / polygenic

    def multiply(x: Floats) -> Columns:
        return x + coding.transposed(calls, weighed(coding.times(calls, x[:, None])))[:, 0]

    size, ones = len(coding.offsets), np.ones((len(core.typed), 1))
    right = coding.transposed(calls, weighed(ones))[:, 0]
    through, failed = cg(
        LinearOperator((size, size), multiply, dtype=float), right, rtol=1e-13, maxiter=20_000
    )
    q = weighed(ones - coding.times(calls, through[:, None]))
    if failed or (left := 1 + constant * q.sum()) <= 1e-9:
        raise ImproperError
    factor = np.sqrt(-constant / left)
    return RankOne(factor * q[:, 0], factor * through, float(factor))
