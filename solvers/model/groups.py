"""Unknown-parent groups, and metafounders (Legarra et al. 2015), which are related groups."""

from dataclasses import dataclass, replace

import numpy as np

from canonblup.solvers.kernels.compiled import Flags, Floats
from canonblup.solvers.pedigree.genes import mark_ancestors
from canonblup.solvers.pedigree.relationship import Pedigree

HELD = 1e-12  # a variance that holds a group at 0


@dataclass(frozen=True)
class Groups:
    count: int
    variance: float  # as a multiple of the genetic covariance; infinite for fixed groups
    relationships: Floats | None = None  # of metafounders, in place of the variance

    @property
    def fixed(self) -> bool:
        return self.count > 0 and self.variance == np.inf

    def precision(self) -> tuple[Floats, Floats | None]:
        """The diagonal of their precision matrix, and the rest of it if that is not 0."""
        if self.relationships is None:
            return np.full(self.count, 1 / self.variance), None
        inverse = np.linalg.inv(self.relationships)
        return np.diag(inverse), (inverse + inverse.T) / 2 * (1 - np.eye(self.count))

    def covariance(self) -> Floats:
        """Their block of A. Fixed groups count for nothing in it."""
        if self.relationships is not None:
            return self.relationships
        return np.eye(self.count) * (0.0 if self.fixed else self.variance)

    def origin(self, pedigree: Pedigree, expressed: Flags) -> Floats | None:
        """What breeding values are measured from, if fixed groups leave their common level free.

        `expressed` is outputs x rows: whether an observation shows that value of that animal. The
        result is outputs x groups, with equal weights on the groups whose genes are so expressed,
        and none for an output that also expresses genes of no group.
        """
        if not self.fixed:
            return None
        for flags in expressed:
            mark_ancestors(pedigree, flags)
        ungrouped = np.minimum(pedigree.sire, pedigree.dam)[self.count :] < 0
        free = ~(expressed[:, self.count :] & ungrouped).any(axis=1, keepdims=True)
        if not (reached := expressed[:, : self.count] & free).any():
            return None
        weights: Floats = reached / np.maximum(reached.sum(axis=1, keepdims=True), 1)
        return weights


def ungrouped(pedigree: Pedigree, groups: int | None = None) -> Pedigree:
    """With unknown parents in place of the groups, which keep their rows. A partition's pedigree
    does not know how many of its rows are `groups`."""
    if not (groups := groups or pedigree.groups):
        return pedigree
    sire, dam = (np.where(of < groups, np.int32(-1), of) for of in (pedigree.sire, pedigree.dam))
    precision = np.concatenate([np.full(groups, 1 / HELD), pedigree.precision[groups:]])
    return replace(pedigree, sire=sire, dam=dam, precision=precision, between=None)
