"""Estimates the relationships of metafounders by the pseudo-EM of Legarra et al. (2024).

Each round replaces them by their block of H, which is K G K' + inv(B11) in the symbols of `core`,
with K for the metafounders' rows of N. G is centred on frequencies of 0.5.
"""

from typing import NamedTuple

import numpy as np

from canonblup.solvers.genomic.core import Core, members
from canonblup.solvers.genomic.single_step import Coding
from canonblup.solvers.genomic.tiles import Calls
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.kernels.threads import Sharing
from canonblup.solvers.model.groups import Groups
from canonblup.solvers.pedigree.inbreeding import related, with_metafounders
from canonblup.solvers.pedigree.relationship import Pedigree

_MOST_ROUNDS, _SETTLED = 200, 1e-4
_LEAST = 0.5  # of information on a contrast; one genotyped founder gives about 1.4
_OWN = 0.1  # each metafounder's relationship with itself beyond the common one, at the start


class Estimate(NamedTuple):
    relationships: Floats
    settled: bool
    inseparable: (
        Flags  # by metafounder: the genotyped animals hardly tell it from others, or at all
    )


def estimate_relationships(
    descent: Pedigree, genotyped: Ints, coding: Coding, calls: Calls, tasks: Sharing
) -> Estimate:
    (pedigree, place), count = descent.subset(members(descent, genotyped)), descent.groups
    estimate = min(float(coding.offsets @ coding.offsets), 1.5) + _OWN * np.eye(count)
    for done in range(_MOST_ROUNDS):
        inbred = with_metafounders(pedigree, estimate, tasks)
        core = Core(related(pedigree, inbred, Groups(count, 1.0, estimate)), place[genotyped])
        units = np.eye(len(pedigree), count)
        through = coding.transposed(calls, core.factorise().restrict(units))
        unexplained = core.solve(units[core.others])[:count]
        if not done:
            information, contrasts = np.linalg.eigh(
                np.linalg.inv(unexplained) - np.linalg.inv(estimate)
            )
            inseparable = np.sum(contrasts[:, information < _LEAST] ** 2, axis=1) > 0.05
        before, estimate = estimate, through.T @ through + (unexplained + unexplained.T) / 2
        if np.abs(estimate - before).max() < _SETTLED:
            return Estimate(estimate, True, inseparable)
    return Estimate(estimate, False, inseparable)
