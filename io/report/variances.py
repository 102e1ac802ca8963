"""Covariance matrices as breeders read them: variances, heritabilities and correlations."""

import math
from collections.abc import Sequence
from itertools import groupby

from canonblup.io.model.components import Component
from canonblup.io.model.file import ModelFile
from canonblup.io.report.page import Block, Cell, Grid, Table
from canonblup.io.report.wording import BLANK, fixed, number

Partial = Sequence[Sequence[float | None]]  # None where a figure is not defined

_MOST_SIDE_BY_SIDE = 5  # columns of a table


def effect_title(model: ModelFile, name: str) -> str:
    """Of a random effect or the residual, as the overview names it."""
    if any(effect.name == name for effect in model.random):
        return name
    direct = "Sire" if model.spec.genetic.sire_model else "Genetic"
    return {"genetic": direct, "maternal genetic": "Maternal", "residual": "Residual"}[name]


def variance_notes(model: ModelFile) -> list[str]:
    """What a reader needs in order to add up a trait's variances."""
    genetic, notes = model.spec.genetic, []
    if model.residual_classes or any(e.curve for e in (*model.genetic, *model.random)):
        notes.append("Variances differ between records; these are their means.")
    if genetic.sire_model:
        notes.append("The heritability is four times the sires' share.")
    if genetic.maternal_grandsire and len(model.maternal) < len(model.traits):
        notes.append("A known maternal grandsire adds a quarter of the sire variance.")
    if model.maternal and genetic.sire_model:
        notes.append("A maternal effect is that of the maternal grandsire.")
    elif model.maternal:
        notes.append("The direct-maternal covariance is part of the phenotypic variance.")
    return notes


def with_error(value: float | None, error: float | None, decimals: int | None = None) -> Cell:
    """Without `decimals`, the error decides how many digits mean something."""
    scale = 10 * error if error and error > 1e-6 * abs(value or 0) else value
    shown = [number(v, scale) if decimals is None else fixed(v, decimals) for v in (value, error)]
    return Cell(shown[0], below="" if error is None else f"± {shown[1]}")


def laid_out(tables: list[Table]) -> list[Block]:
    """Wide tables get the whole width, and runs of narrow ones share it."""
    blocks: list[Block] = []
    for wide, run in groupby(tables, lambda table: len(table.head) > _MOST_SIDE_BY_SIDE):
        together = list(run)
        blocks += together if wide else [Grid(together, "tables")]
    return blocks


def given_correlations(part: Component) -> Partial:
    covariance = part.given or []
    deviations = [math.sqrt(max(row[k], 0)) for k, row in enumerate(covariance)]
    return [
        [value / (a * b) if a * b else None for value, b in zip(row, deviations, strict=True)]
        for row, a in zip(covariance, deviations, strict=True)
    ]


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
