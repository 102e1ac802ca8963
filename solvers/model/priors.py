"""What is believed of an effect's levels before any record. Coordinates have unit variance, so a
prior is only the precision between levels."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from canonblup.solvers.kernels.compiled import Flags, Floats, Ints, Singles, Width, width_of
from canonblup.solvers.kernels.levels import ByLevel
from canonblup.solvers.kernels.vectors import dot
from canonblup.solvers.pedigree import relationship
from canonblup.solvers.pedigree.genes import inherit
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.solvers.pedigree.sweep import Sweep, TwoSweeps


class Factor(Protocol):
    """An approximate solve of one block, in two halves. Between them, what a partition has summed
    in its borrowed rows goes to the trunk, and the trunk's solutions come back."""

    def up(self, rows: Floats) -> float:
        """Takes right-hand sides r, and returns its part of r'z."""

    def down(self, rows: Floats) -> None:
        """Leaves the solutions z."""


class Owner(NamedTuple):
    """The trunk, or a partition."""

    pedigree: Pedigree
    rows: Ints  # its own, in the whole pedigree; in its pedigree they follow those it borrows
    is_trunk: bool


class Prior(Protocol):
    @property
    def fixed(self) -> bool: ...

    def held_by(self, owner: Owner, levels: int) -> tuple["Prior", int]:
        """Where the block lives: the prior of the levels that an owner holds, and their number."""

    def draw(self, rows: Floats, borrowed: Floats | None) -> None:
        """Turns standard normal numbers into a draw. Fixed levels become 0."""

    def multiply(self, width: Width, x: Floats, out: Floats) -> float:
        """out = precision x, for levels x width. Returns x'out."""

    def precondition(self, width: Width, information: Singles) -> Factor:
        """Of the precision plus the records' `information`, which it overwrites. Borrowed rows are
        left with what they pass to the trunk."""

    def energy(self, directions: Singles) -> Floats:
        """D' precision D, for levels x directions."""

    def sparse(self, levels: int) -> Any:
        """The precision as a sparse matrix; None if there is none."""

    @property
    def log_determinant(self) -> float:
        """Of the precision, for one coordinate."""


@dataclass(frozen=True)
class Independent:
    """Levels that are unrelated. Without any precision, they are fixed."""

    precision: float
    log_determinant: float = 0.0

    @property
    def fixed(self) -> bool:
        return not self.precision

    def held_by(self, owner: Owner, levels: int) -> tuple[Prior, int]:
        return Independent(self.precision), levels * owner.is_trunk

    def draw(self, rows: Floats, borrowed: Floats | None) -> None:
        rows *= self.precision and self.precision**-0.5

    def multiply(self, width: Width, x: Floats, out: Floats) -> float:
        np.multiply(x, self.precision, out=out)
        return dot(x.ravel(), out.ravel()) if self.precision else 0.0

    def precondition(self, width: Width, information: Singles) -> Factor:
        return ByLevel(width, self.precision, information)

    def energy(self, directions: Singles) -> Floats:
        wide = directions.astype(np.float64)
        return self.precision * wide.T @ wide

    def sparse(self, levels: int) -> Any:
        from scipy.sparse import eye_array

        return self.precision * eye_array(levels) if self.precision else None


FIXED, RANDOM = Independent(0.0), Independent(1.0)


@dataclass(frozen=True)
class Genetic:
    """inv(A) for the first coordinates. Any others are a permanent effect, with precision 1.

    With genotypes, it is of what the markers leave of the breeding values. Its precision then has a
    further term on the genotyped animals, which `genomic.coupling` adds.
    """

    pedigree: Pedigree
    inherited: int
    genotyped: Flags | None = None  # by row
    polygenic: float = 1.0
    fixed: bool = False

    @property
    def sweeps(self) -> int:
        """That precondition it. Their moves are added."""
        return 1 if self.genotyped is None else 2

    def held_by(self, owner: Owner, levels: int) -> tuple[Prior, int]:
        pedigree, genotyped = owner.pedigree, self.genotyped
        if genotyped is not None:
            genotyped = np.append(np.zeros(pedigree.borrowed, np.bool_), genotyped[owner.rows])
        return replace(self, pedigree=pedigree, genotyped=genotyped), len(pedigree)

    def draw(self, rows: Floats, borrowed: Floats | None) -> None:
        pedigree, inherited = self.pedigree, rows[:, : self.inherited]
        precision, groups = pedigree.precision, pedigree.groups
        deviation = np.power(precision, -0.5, out=np.zeros(len(rows)), where=precision > 0)
        if pedigree.between is not None:
            covariance = np.linalg.inv(pedigree.between + np.diag(precision[:groups]))
            inherited[:groups] = np.linalg.cholesky(covariance) @ inherited[:groups]
            deviation[:groups] = 1.0
        inherited *= deviation[:, None]
        if borrowed is not None:
            rows[: len(borrowed)] = borrowed
        inherit(pedigree, rows, None, self.inherited)

    def _inherited(self, width: Width) -> Width:
        return width_of(self.inherited, isinstance(width, tuple))

    def multiply(self, width: Width, x: Floats, out: Floats) -> float:
        return relationship.multiply(self.pedigree, width, self._inherited(width), x, out)

    def precondition(self, width: Width, information: Singles) -> Factor:
        widths = width, self._inherited(width)
        if self.genotyped is None:
            return Sweep(self.pedigree, *widths, information)
        return TwoSweeps(self.pedigree, self.genotyped, self.polygenic, widths, information)

    def energy(self, directions: Singles) -> Floats:
        return relationship.energy(self.pedigree, directions)

    def sparse(self, levels: int) -> Any:
        return relationship.sparse_inverse(self.pedigree)

    @property
    def log_determinant(self) -> float:
        """Fixed groups are left out."""
        precision, groups = self.pedigree.precision, self.pedigree.groups
        if (between := self.pedigree.between) is None:
            return float(np.log(precision[precision > 0]).sum())
        of_groups = np.linalg.slogdet(between + np.diag(precision[:groups]))[1]
        return float(of_groups + np.log(precision[groups:]).sum())
