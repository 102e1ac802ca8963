"""Holds the genomic relationships of some samples against those of their pedigree."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from canonblup.solvers.genomic.likeness import spread_out
from canonblup.solvers.genomic.products import Words
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.pedigree.relationship import Pedigree

_RUNS, _RUN = 40, 8  # of neighbours in the order of the families
_GENERATIONS = 4
_FEWEST = 12  # samples
_CLEAR = 0.125  # the largest standard error of a slope that tells 0 from 1


class Agreement(NamedTuple):
    """Of G with A22, between different animals."""

    correlation: float
    slope: float  # 1 if the samples are of these animals, whatever else relates them; else 0


def agreement(
    panel: Words, frequencies: Floats, pedigree: Pedigree, rows: Ints, among: Ints
) -> Agreement | None:
    """For some families `among` the samples, whose `rows` of the pedigree are given. None if the
    pedigree has too few relatives among them to tell."""
    if len(among) < _FEWEST:
        return None
    among = among[np.lexsort([pedigree.dam[rows[among]], pedigree.sire[rows[among]]])]
    if len(among) > _RUNS * _RUN:
        firsts = np.linspace(0, len(among) - _RUN, _RUNS).astype(int)
        among = among[(firsts[:, None] + np.arange(_RUN)).ravel()]
    low, high = (spread_out(panel[among] >> k)[:, : len(frequencies)] for k in (0, 1))
    z = np.where(low & high, 0.0, low + 2.0 * high - 2 * frequencies)
    genomic = _between(z @ z.T / (2 * frequencies @ (1 - frequencies)))
    expected = _between(_near_relationships(pedigree, rows[among]))
    spread, noise = float(expected @ expected), float(genomic @ genomic)
    # Pairs share their animals, and twice the error of independent ones allows for that.
    if spread < 1e-9 or not noise or 2 * np.sqrt(noise / len(genomic) / spread) > _CLEAR:
        return None
    product = float(genomic @ expected)
    return Agreement(product / np.sqrt(spread * noise), product / spread)


def _between(matrix: Floats) -> Floats:
    """The elements above the diagonal, less what each animal has with all others."""
    off = matrix - np.diag(np.diag(matrix))
    own = (off.sum(axis=1) - off.sum() / (2 * len(off) - 2)) / (len(off) - 2)
    centred: Floats = (off - own[:, None] - own)[np.triu_indices(len(off), 1)]
    return centred


def _near_relationships(pedigree: Pedigree, rows: Ints) -> Floats:
    """A = T D T', through the last few generations, and without inbreeding in D."""
    members = np.unique(rows)
    for _ in range(_GENERATIONS):
        members = np.unique([members, pedigree.sire[members], pedigree.dam[members]])
        members = members[members >= pedigree.groups]
    parents = np.stack([pedigree.sire[members], pedigree.dam[members]])
    role, offspring = np.nonzero(np.isin(parents, members))
    places = offspring, np.searchsorted(members, parents[role, offspring])
    halves = sparse.csr_array((np.full(len(role), 0.5), places), shape=(len(members),) * 2)
    step: Any = sparse.eye_array(len(members), format="csr")[np.searchsorted(members, rows)]
    genes = step
    for _ in range(2 * _GENERATIONS):
        step = step @ halves
        genes = genes + step
    relationships: Floats = (genes * (1 - halves.sum(axis=1) / 2) @ genes.T).toarray()
    return relationships
