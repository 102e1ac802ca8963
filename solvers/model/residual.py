"""The residual: from a record's class and its pattern of gaps to its precision."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.curves import Columns


@dataclass(frozen=True)
class Classes:
    """Tells each record's residual class from a column of codes, or from a covariate."""

    column: str
    of_code: Ints | None = None
    breaks: tuple[float, ...] = ()  # each belongs to the class above it

    def __call__(self, columns: Columns) -> Ints:
        if self.of_code is None:
            return np.searchsorted(self.breaks, columns[self.column], "right")
        return self.of_code.take(columns[self.column])


@dataclass(frozen=True)
class Residual:
    covariances: Floats  # by class
    transform: Floats  # Q, which takes the traits to the canonical scale
    # What the reduced model moves here: a fraction of the first matrix, and all of the second.
    genetic: Floats | None = None
    permanent: Floats | None = None

    @cached_property
    def covariance(self) -> Floats:
        """R: the mean of the classes, which sets the canonical scale."""
        mean: Floats = self.covariances.mean(axis=0)
        return mean

    @property
    def back(self) -> Floats:
        """inv(Q)."""
        return np.linalg.inv(self.transform).astype(float)

    @property
    def deviations(self) -> Floats:
        deviations: Floats = np.sqrt(np.diag(self.covariance))
        return deviations

    def precisions(
        self, patterns: Ints, classes: Ints, fractions: Floats, weights: Floats, scales: Floats
    ) -> Floats:
        """For each kind of record, before its weight. `fractions` and `weights` are those of an
        animal without equations, and 0 for any other."""
        covariance = unscaled(self.covariances[classes], scales)
        if self.genetic is not None and self.permanent is not None:
            moved = fractions[:, None, None] * self.genetic + self.permanent
            covariance = covariance + weights[:, None, None] * moved
        return observed_inverse(covariance, observed(patterns, len(self.covariance)))[0]


def unscaled(covariances: Floats, scales: Floats) -> Floats:
    """R_ij / (s_i s_j) for each row of `scales`, which are the roots of the traits' weights."""
    return covariances / (scales[:, :, None] * scales[:, None, :])


def observed(patterns: Ints, traits: int) -> Floats:
    """Kinds x traits: 1 where a pattern has the trait."""
    return (patterns.astype(np.int64)[:, None] >> np.arange(traits) & 1).astype(float)


def observed_inverse(covariance: Floats, seen: Floats) -> tuple[Floats, Floats]:
    """For each row of `seen`: the inverse covariance of those traits, with 0 for the others, and
    its log-determinant. There may be one covariance, or one for each row."""
    deviation = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    both = seen[:, :, None] * seen[:, None, :]
    units = deviation[..., :, None] * deviation[..., None, :]
    padded = np.where(both, covariance / units, np.eye(seen.shape[1]))
    inverse = np.linalg.inv(padded) * both / units
    log_determinant = np.linalg.slogdet(padded)[1] + 2 * (seen * np.log(deviation)).sum(axis=1)
    return (inverse + inverse.transpose(0, 2, 1)) / 2, log_determinant
