"""The random draws that `simulate` and the benchmarks' populations have in common.

A seed must keep giving the same data, so none of these may change how it uses the generator.
"""

import numpy as np
from numpy.random import Generator

from canonblup.solvers.kernels.compiled import Flags, Floats, Ints


def normal(random: Generator, rows: int, covariance: Floats) -> Floats:
    """Rows x traits, each row from N(0, covariance)."""
    return random.normal(size=(rows, len(covariance))) @ np.linalg.cholesky(covariance).T


def inherited(sire: Floats, dam: Floats, draw: Floats, inbred: Floats | float = 0.0) -> Floats:
    """The parent average plus Mendelian sampling, (u_s + u_d) / 2 + sqrt((1 - F) / 2) z, where
    z is a `draw` with the genetic covariance and F the parents' mean inbreeding."""
    return (sire + dam) / 2 + np.sqrt((1 - inbred) / 2) * draw


def herds_of_calves(random: Generator, of_dam: Ints, elsewhere: Ints) -> Ints:
    """Nine calves in ten stay in their dam's herd."""
    return np.where(random.random(len(of_dam)) < 0.9, of_dam, elsewhere)


def gaps(random: Generator, rows: int, traits: int, most: float) -> Flags:
    """Which observations are missing: none of the first trait, rising to `most` of the last."""
    return random.random((rows, traits)) < np.linspace(0, most, traits)


def matings(
    random: Generator, candidates: Ints, male: Flags, merit: Floats, sires: int, count: int
) -> tuple[Ints, Ints]:
    """Sires and dams from the `candidates`. Sires are chosen on a rough guess at their `merit`, and
    the best are used the most. `male` and `merit` are by animal."""
    bulls, cows = candidates[male[candidates]], candidates[~male[candidates]]
    guess = merit[bulls] + 0.5 * random.normal(size=len(bulls))
    bulls = bulls[np.argsort(-guess)[:sires]]
    use = np.arange(1, len(bulls) + 1) ** -0.7
    return random.choice(bulls, count, p=use / use.sum()), random.choice(cows, count)


def as_recorded(random: Generator, sire: Ints, dam: Ints) -> tuple[Ints, Ints]:
    """A tenth of the sires and a twentieth of the dams become unknown, which is -1."""
    known = np.where(random.random(len(sire)) < 0.10, -1, sire)
    return known, np.where(random.random(len(dam)) < 0.05, -1, dam)
