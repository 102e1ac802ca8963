"""Covariance matrices as breeders read them: variances, heritabilities and correlations."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from canonblup.io.model_file import ModelFile
from canonblup.io.report.page import Cell, Table
from canonblup.io.report.wording import BLANK, fixed

Matrix = Sequence[Sequence[float]]


class Component(NamedTuple):
    name: str
    labels: list[str]  # of the rows and columns
    covariance: Matrix

    def variance(self, label: str) -> float | None:
        if label not in self.labels:
            return None
        at = self.labels.index(label)
        return max(self.covariance[at][at], 0.0)

    def correlation(self, i: int, j: int) -> float | None:
        scale = math.prod(math.sqrt(max(self.covariance[k][k], 0)) for k in (i, j))
        return self.covariance[i][j] / scale if scale else None


def labels_of(model: ModelFile) -> dict[str, list[str]]:
    """By component: genetic, the other random effects, residual."""
    others = {effect.name: [model.traits[j] for j in effect.traits] for effect in model.random}
    return {"genetic": model.genetic_outputs, **others, "residual": model.traits}


def given_components(model: ModelFile) -> list[Component]:
    matrices = {effect.name: effect.covariance for effect in model.random}
    matrices |= {"genetic": model.spec.genetic.covariance}
    matrices |= {"residual": model.spec.residual.covariance}
    return [Component(name, rows, matrices[name] or []) for name, rows in labels_of(model).items()]


def phenotypic_variance(model: ModelFile, components: list[Component], j: int) -> float:
    """The direct-maternal covariance counts once, as a dam shares half her offspring's genes."""
    total = sum(component.variance(model.traits[j]) or 0.0 for component in components)
    if j in model.maternal:
        genetic, m = components[0].covariance, len(model.traits) + model.maternal.index(j)
        total += genetic[m][m] + genetic[j][m]
    return total


def shaded(correlation: float | None, below: str = "") -> Cell:
    if correlation is None:
        return Cell(BLANK)
    style = "positive" if correlation > 0 else "negative"
    return Cell(fixed(correlation), style, below, shade=abs(correlation))


def correlation_table(component: Component) -> Table:
    """The lower triangle."""
    labels, last = component.labels, len(component.labels) - 1
    rows: list[list[str | Cell]] = [
        [label, *(shaded(component.correlation(i, j)) for j in range(i)), *[""] * (last - i)]
        for i, label in enumerate(labels[1:], 1)
    ]
    return Table(f"Correlations: {component.name}", ["", *labels[:-1]], rows, style="matrix")
