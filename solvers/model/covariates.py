"""What a level's value is multiplied by in a record: the columns of regressions and of curves."""

from dataclasses import dataclass
from math import comb

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.curves import Columns, Curve

EXTERNAL = "external"  # the column with the source of a record that stands for an external proof


@dataclass(frozen=True)
class Power:
    """One column of a polynomial in x: z ** power, or x / scale * z ** (power - 1) if the model
    has no constant to take up a shift. z is x, standardised within its level."""

    column: str
    power: int
    traits: int  # as bits; the column is 0 for a record that has none of them
    mean: Floats  # by level code
    deviation: Floats
    centred: bool

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    def __call__(self, columns: Columns, codes: Ints) -> Floats:
        mean, deviation = self.mean[codes], self.deviation[codes]
        used = columns["pattern"] & self.traits != 0
        x = np.where(used, columns[self.column], mean)
        z = (x - mean) / deviation
        first = z if self.centred else used * x / np.hypot(mean, deviation)
        values: Floats = first * z ** (self.power - 1)
        return values

    def coefficients(self) -> Floats:
        """Of 1, x, x ** 2, ..., for each level code."""
        n = self.power - (not self.centred)
        rows = [comb(n, k) * (-self.mean) ** (n - k) / self.deviation**n for k in range(n + 1)]
        if self.centred:
            return np.array(rows)
        shifted: Floats = np.array([0 * self.mean, *rows]) / np.hypot(self.mean, self.deviation)
        return shifted

    @property
    def leading(self) -> Floats:
        """By level code: its factor on the last of the user's own columns that it holds."""
        leading: Floats = self.coefficients()[-1]
        return leading


@dataclass(frozen=True)
class Combination:
    """One column of a fixed curve: the curve's functions, made orthonormal within each level."""

    curve: Curve
    number: int
    traits: int  # as bits; the column is 0 for a record that has none of them
    weights: Floats  # level codes x the curve's functions; 0 if a level cannot have this column

    @property
    def columns(self) -> tuple[str, ...]:
        return self.curve.columns

    def __call__(self, columns: Columns, codes: Ints) -> Floats:
        values: Floats = np.einsum("ij,ij->i", self.curve(columns), self.weights.take(codes, 0))
        values[columns["pattern"] & self.traits == 0] = 0.0
        return values

    def coefficients(self) -> Floats:
        """Of the curve's functions, for each level code."""
        return self.weights.T

    @property
    def leading(self) -> Floats:
        own = self.weights[:, self.number]
        return np.where(own > 0, own, 1.0)


@dataclass(frozen=True)
class Coefficient:
    """One function of a random curve, or 1 if there is no curve."""

    curve: Curve | None = None
    number: int = 0
    unless: str | None = None  # it is 0 in the records that have a level in this column
    external: float | None = None  # its value in external proofs, where that is another

    @property
    def columns(self) -> tuple[str, ...]:
        others = self.unless, None if self.external is None else EXTERNAL
        return (*(self.curve.columns if self.curve else ()), *filter(None, others))

    def __call__(self, columns: Columns, codes: Ints) -> Floats:
        values = self.curve(columns)[:, self.number] if self.curve else np.ones(len(codes))
        values = values * (columns[self.unless] < 0) if self.unless else values
        if self.external is None:
            return values
        return np.where(columns[EXTERNAL] < 0, values, self.external)


@dataclass(frozen=True)
class Bound:
    """The lower or the upper threshold of a record's category. Its covariate depends on the fitted
    values, so each step of Newton's method sets it anew."""

    trait: int
    upper: bool
    columns: tuple[str, ...] = ()

    def __call__(self, columns: Columns, codes: Ints) -> Floats:
        return np.zeros(len(codes))


Covariate = Power | Combination | Coefficient | Bound
