"""The section that describes the model: its effects, and the covariances that it gives."""

from collections.abc import Mapping, Sequence

from canonblup.io.model.components import components
from canonblup.io.model.file import Effect, ModelFile
from canonblup.io.report.page import Block, Cell, Facts, Fold, Section, Table, Text
from canonblup.io.report.relationships import metafounder_table, relationship_notes
from canonblup.io.report.variances import (
    correlation_table,
    effect_title,
    given_correlations,
    laid_out,
    variance_notes,
)
from canonblup.io.report.wording import BLANK, TIMES, counted, fixed, number, some

_MOST_UNFOLDED_ROWS, _MOST_UNFOLDED_MATRICES = 8, 6


def model_section(
    model: ModelFile, summary: Facts, details: Facts, deviations: Mapping[str, float] | None = None
) -> Section:
    """`deviations` are the genetic SDs. Without them, the covariances are only starting values."""
    levels = details.get("levels", {})

    def row(effect: Effect, name: str, kind: str, counts: Sequence[str]) -> list[str]:
        among = [model.traits[j] for j in effect.traits]
        return [name, kind, "all" if among == model.traits else some(among), *counts]

    rows = []
    for role, effects in (("Fixed", model.fixed), ("Random", model.random)):
        for effect in effects:
            counts = [f"{n:,}" for n in levels.get(effect.name, {}).values()] or [BLANK] * 2
            rows.append(row(effect, effect.name, f"{role}{_form(effect)}", counts))
    counts = [fixed(details.get("pedigree", {}).get("animals"), 0), BLANK]
    for effect in model.genetic:
        name = "maternal" if effect.suffix else "genetic"
        rows.append(row(effect, name, _genetic_form(model, effect), counts))
    head = ["Effect", "Kind", "Traits", "Levels", "Levels with one record"][: 5 if levels else 3]
    blocks: list[Block] = [Table("Effects", head, [row[: len(head)] for row in rows], words=3)]
    blocks.append(Text(" ".join([*relationship_notes(model, summary), *_notes(model)]), "note"))
    blocks += metafounder_table(model, summary)
    if deviations is not None:
        blocks += [*_variances(model, details["variances"], deviations), *_correlations(model)]
    return Section("Model", blocks)


def _form(effect: Effect) -> str:
    columns = TIMES.join(effect.columns)
    within = f" within {columns}" if columns else ""
    if effect.curve:
        return f", the curve “{effect.curve}”{within}"
    if not effect.covariate:
        return f", by {columns}" if columns else ", a mean"
    degree = f" of degree {effect.terms}" if effect.terms > 1 else ""
    return f", a regression{degree} on {effect.covariate}{within}"


def _genetic_form(model: ModelFile, effect: Effect) -> str:
    spec = model.spec.genetic
    kind = "related by the pedigree" if "pedigree" in model.tables else "of unrelated animals"
    if model.spec.genotypes:
        kind = f"related by {'the pedigree and ' * ('pedigree' in model.tables)}the markers"
    if effect.suffix:
        kind = "genetic, of the dam" + f" in the column “{spec.dam}”" * bool(spec.dam)
    elif spec.sire_model:
        half = f" and half of the grandsire in the column “{spec.maternal_grandsire}”"
        kind = f"of the sire{half * bool(spec.maternal_grandsire)}"
    return f"Random, {kind}" + f", the curve “{effect.curve}”" * bool(effect.curve)


def _notes(model: ModelFile) -> list[str]:
    spec, notes = model.spec, []
    for name, curve in spec.curve.items():
        form = f"is a weighted sum of the columns {some(curve.read)}"
        if curve.knots:
            knots = ", ".join(f"{knot:g}" for knot in curve.knots)
            form = f"is a linear spline in {curve.covariate}, with knots at {knots}"
        elif curve.bounds:
            form = f"is a Legendre polynomial of degree {curve.degree} in {curve.covariate}, "
            form += "from {:g} to {:g}".format(*curve.bounds)
        notes.append(f"The curve “{name}” {form}.")
    if spec.residual.by:
        classes = counted(len(model.residual_classes), "class", "classes")
        notes.append(f"The residual has {classes}, by the column “{spec.residual.by}”.")
    if model.weights_differ:
        weights = (f"{trait} by “{column}”" for trait, column in spec.records.weight.items())
        notes.append(f"Traits have their own weights: {', '.join(weights)}.")
    elif spec.records.weight:
        notes.append(f"Records are weighted by the column “{model.weights[0]}”.")
    if spec.records.where:
        notes.append(f"Only the records for which “{spec.records.where}” holds are used.")
    for index, by_name in spec.index_weights.items():
        terms = [f"{weight:g}{TIMES}{name}" for name, weight in by_name.items()]
        title = f"The index “{index}”" if index in spec.indexes else "The index"
        notes.append(f"{title} is {' + '.join(terms).replace('+ -', '- ')}.")
    return notes


def _variances(model: ModelFile, variances: Facts, deviations: Mapping[str, float]) -> list[Block]:
    names = [*(effect.name for effect in (*model.genetic, *model.random)), "residual"]
    head = ["Trait", *(effect_title(model, name) for name in names), "Phenotypic"]
    rows: list[list[str | Cell]] = [
        [trait, *(number(of["effects"].get(name)) for name in names), number(of["phenotypic"])]
        for trait, of in variances.items()
    ]
    # The mean of a curve varies less than its points, so its SD would not match this row.
    curved = any(effect.curve for effect in model.genetic)
    if model.genetic:
        head[1:] = ["Heritability", *head[1:], *["Genetic SD"] * (not curved)]
        for row, (trait, of) in zip(rows, variances.items(), strict=True):
            row.insert(1, Cell(fixed(of["heritability"]), "strong"))
            row += [number(deviations[trait])] * (not curved)
    note = " ".join(variance_notes(model))
    blocks: list[Block] = [Table("Variances, as given", head, rows, note=note)]

    tables = []
    if curved:
        spreads = [[name, number(deviations[name])] for name in model.genetic_outputs]
        tables.append(Table("Spread of the breeding values", ["Column", "Genetic SD"], spreads))
    if classes := model.residual_classes:
        given = [part.given or [] for part in components(model)[-len(classes) :]]
        own = [
            [level, *(number(row[k]) for k, row in enumerate(matrix))]
            for level, matrix in zip(classes, given, strict=True)
        ]
        tables.append(
            Table("Residual variances", [f"{model.spec.residual.by}", *model.traits], own)
        )
    return blocks + laid_out(tables)


def _correlations(model: ModelFile) -> list[Block]:
    several = [part for part in components(model) if len(part.labels) > 1]
    tables = [correlation_table(c.name, c.labels, given_correlations(c)) for c in several]
    largest = max((len(part.labels) for part in several), default=0)
    few = largest <= _MOST_UNFOLDED_ROWS and len(tables) <= _MOST_UNFOLDED_MATRICES
    return laid_out(tables) if few else [Fold("Correlations", laid_out(tables))]
