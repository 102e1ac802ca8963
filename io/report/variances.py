"""Covariance matrices as breeders read them: variances, heritabilities and correlations."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from canonblup.io.model_file import ModelFile
from canonblup.io.report.page import Cell, Table
from canonblup.io.report.wording import BLANK, fixed

Matrix = Sequence[Sequence[float]]
Partial = Sequence[Sequence[float | None]]  # None where a figure is not defined


class Component(NamedTuple):
    name: str
    labels: list[str]  # of the rows and columns
    covariance: Matrix

    def variance(self, label: str) -> float | None:
        if label not in self.labels:
            return None
        at = self.labels.index(label)
        return max(self.covariance[at][at], 0.0)

    def correlations(self) -> Partial:
        deviations = [math.sqrt(max(row[k], 0)) for k, row in enumerate(self.covariance)]
        return [
            [value / (a * b) if a * b else None for value, b in zip(row, deviations, strict=True)]
            for row, a in zip(self.covariance, deviations, strict=True)
        ]


def given_components(model: ModelFile) -> list[Component]:
    """The model file's own: genetic, the other random effects, residual."""
    return [
        Component("genetic", model.genetic_outputs, model.spec.genetic.covariance or []),
        *(
            Component(
                effect.name, [model.traits[j] for j in effect.traits], effect.covariance or []
            )
            for effect in model.random
        ),
        Component("residual", model.traits, model.spec.residual.covariance or []),
    ]


def phenotypic_variance(model: ModelFile, components: list[Component], j: int) -> float:
    """The direct-maternal covariance counts once, as a dam shares half her offspring's genes."""
    total = sum(component.variance(model.traits[j]) or 0.0 for component in components)
    if j in model.maternal:
        genetic, m = components[0].covariance, len(model.traits) + model.maternal.index(j)
        total += genetic[m][m] + genetic[j][m]
    return total


def correlation_table(
    name: str, labels: list[str], values: Partial, errors: Partial | None = None
) -> Table:
    """The lower triangle, shaded by size and sign."""

    def cell(i: int, j: int) -> str | Cell:
        if j >= i:
            return ""
        if (value := values[i][j]) is None:
            return BLANK
        error = errors[i][j] if errors else None
        below = "" if error is None else f"± {fixed(error)}"
        return Cell(fixed(value), "positive" if value > 0 else "negative", below, abs(value))

    last = len(labels) - 1
    rows = [[labels[i], *(cell(i, j) for j in range(last))] for i in range(1, last + 1)]
    return Table(f"Correlations: {name}", ["", *labels[:-1]], rows, style="matrix")
