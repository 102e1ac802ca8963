"""What genotypes add to approximate reliabilities.

Each class of like animals gets as much further information as makes its mean error variance agree
with that of the `simulation`.
"""

import numpy as np

from canonblup.solvers.kernels.compiled import Flags, Floats, Ints, Singles, kernel
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.solvers.reliability.simulation import root, split

_DISTANT = 0.02  # an animal of which the genotyped explain less keeps its figure


def add_genotypes(
    pedigree: Pedigree, genotyped: Flags, born: Singles, squares: Singles, errors: Singles
) -> Flags:
    """Changes the pedigree's `errors` to agree with the samples' `squares`, both outputs x rows.
    Returns the rows that it leaves as they are."""
    explained = _explained(pedigree, genotyped)
    classes = split(np.flatnonzero(genotyped), born, 6)
    classes += split(np.flatnonzero(~genotyped & (explained > _DISTANT)), explained, 8)
    for variances, found in zip(errors, squares, strict=True):
        for rows in (piece for of in classes for piece in split(of, variances, 3)):
            rows = rows[(variances[rows] > 0) & (variances[rows] < 4)]  # the others say nothing
            if len(rows):
                variances[rows] = _calibrated(variances[rows], explained[rows], found[rows].mean())
    return explained <= _DISTANT


def _explained(pedigree: Pedigree, genotyped: Flags) -> Singles:
    """Roughly the share of each animal's genetic variance that the genotyped ones explain."""
    share, offspring = genotyped.astype(np.float32), np.zeros(len(pedigree), np.float32)
    _pass_on(pedigree.sire, pedigree.dam, genotyped, offspring, share)
    return share


@kernel
def _pass_on(sire: Ints, dam: Ints, genotyped: Flags, offspring: Singles, share: Singles) -> None:
    """An offspring that is known exactly is worth a third of an effective record of its parent, and
    each parent explains a quarter of what is known of it. All arrays are (rows)."""
    for i in range(len(sire) - 1, -1, -1):
        known = 1.0 if genotyped[i] else offspring[i] / (1.0 + offspring[i])
        for parent in (sire[i], dam[i]):
            if parent >= 0:
                offspring[parent] += known / (4.0 - known)
    for i in range(len(sire)):
        above = 0.0
        for parent in (sire[i], dam[i]):
            above += 0.25 * share[parent] if parent >= 0 else 0.0
        records = offspring[i] + above / (1.0 - above)
        share[i] = 1.0 if genotyped[i] else records / (1.0 + records)


def _calibrated(variances: Singles, weights: Singles, mean: float) -> Floats:
    """1 / (1 / variance + t weight), with the t that gives this mean."""
    precisions = 1 / variances.astype(float)
    least = -0.5 * float(np.min(precisions / weights))
    t = root(lambda t: float(np.mean(1 / (precisions + t * weights))) - mean, least, 1e3)
    calibrated: Floats = 1 / (precisions + t * weights)
    return calibrated


def with_sample(by_pedigree: Floats, information: float, explained: Floats | float) -> Floats:
    """The reliabilities of animals whose samples add this `information` if they are dense, and
    whose calls have `explained` such a share of a dense sample's."""
    error = 1 - by_pedigree
    return by_pedigree + explained * (error - error / (1 + information * error))


def information_gained(by_pedigree: Floats, reliabilities: Floats) -> float:
    """That with which `with_sample` gives these animals their mean reliability."""
    mean = float(reliabilities.mean())
    return root(lambda t: mean - float(with_sample(by_pedigree, t, 1.0).mean()), 0.0, 1e3)
