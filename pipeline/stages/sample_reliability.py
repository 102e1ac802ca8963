"""What an animal's own sample adds to its reliability, for imputed chips and for `predict`.

A dense sample adds about the same information t to every young animal, so that
1 / (1 - R) = 1 / (1 - P) + t, where P is its reliability by the pedigree alone. An imputed sample
gives the share of R - P that its calls explain of the true ones.
"""

from dataclasses import dataclass, replace

import numpy as np

from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Floats, Ints, Singles
from canonblup.solvers.pedigree.genes import inherit
from canonblup.solvers.reliability.genomic import information_gained, with_sample
from canonblup.stages import reliability
from canonblup.stages.prepare.covariances import Covariances
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.genotypes import Genotypes

_DENSE = 0.99  # of what the best chip explains
_FEWEST = 20  # animals that t is found from


@dataclass(frozen=True)
class Gains:
    """By column of reliabilities."""

    by_pedigree: dict[str, Singles]  # P, by row
    information: dict[str, float]  # t
    inbreeding: float  # the mean of the animals that t is found from


def follow_chips(
    job: Job, data: Data, given: Covariances, columns: dict[str, Floats]
) -> Gains | None:
    """Lowers the imputed animals' reliabilities in the `columns`. The equations take their calls
    for true, and so trust them the more, the less they vary."""
    if not (columns and (genotypes := data.genotypes)):
        return None
    method = (
        reliability.exact if job.options.reliability == "exact" else reliability.approximate_apart
    )
    with job.stage("reliability"):
        factor_bytes = job.factor_bytes
        plain_data, given = reliability.without_groups(job, replace(data, genotypes=None), given)
        plain = method(job, plain_data, given)
        job.factor_bytes = factor_bytes
    rows, explained = genotypes.passed.rows, _explained(genotypes)
    young = _like_calves(data, rows[explained >= _DENSE * explained.max()])
    inbred = float(plain_data.animals.inbreeding[young].mean())
    imputed, gains = rows[explained < _DENSE], Gains({}, {}, inbred)
    for name, column in columns.items():
        gains.by_pedigree[name] = (alone := plain.pop(name)).astype(np.float32)
        gains.information[name] = gain = information_gained(alone[young], column[young])
        dense = np.minimum(column[imputed], with_sample(alone[imputed], gain, 1.0))
        lost = (1 - explained[explained < _DENSE]) * np.maximum(dense - alone[imputed], 0.0)
        column[imputed] = dense - lost
    return gains


def _explained(genotypes: Genotypes) -> Floats:
    """By sample."""
    if (chip_of := genotypes.passed.chip_of) is None:
        return np.ones(len(genotypes.passed.rows))
    explained: Floats = np.array([chip["explained"] for chip in genotypes.facts["chips"]])[chip_of]
    return explained


def _like_calves(data: Data, rows: Ints) -> Ints:
    """As far as there are such: the younger half of those without offspring and records."""
    animals = data.animals
    parent, recorded = np.zeros((2, len(animals.code) + 1), np.bool_)
    parent[animals.sire] = parent[animals.dam] = True
    recorded[data.row_of[np.flatnonzero(data.census.counts["animal"])]] = True
    generations = np.ones((len(animals.code), 1), np.float32)
    inherit(animals.descent, generations)
    for unlike in (parent, recorded):
        rows = rows[~unlike[rows]] if np.sum(~unlike[rows]) >= min(_FEWEST, len(rows) / 4) else rows
    oldest_first = rows[np.argsort(generations[rows, 0], kind="stable")]
    return oldest_first[-max(len(rows) // 2, _FEWEST) :]
