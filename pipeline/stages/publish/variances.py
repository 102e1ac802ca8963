"""What each covariance matrix adds to the variance of a record, on average over some records."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from canonblup.io.model.components import Component, components
from canonblup.io.model.file import Effect, ModelFile
from canonblup.solvers.kernels.compiled import Flags, Floats
from canonblup.solvers.model.curves import Columns
from canonblup.stages.ingest.records import GRANDSIRE
from canonblup.stages.prepare.data import Data


class Portion(NamedTuple):
    """A variance is the sum of the `weights` times the elements of a component's matrix. Those of a
    trait add up to its phenotypic variance."""

    component: Component
    effect: Effect | None  # None for what only counts in the phenotypic variance
    trait: int
    weights: Floats
    heritable: Floats | None = None  # other weights for the heritability, before its factor


def portions(model: ModelFile, data: Data, sample: Columns) -> Iterator[Portion]:
    """For each trait, over the records of the `sample_records` that have it."""
    parts = components(model)
    residuals = [part for part in parts if part.kind == "residual"]
    for j in range(len(model.traits)):
        has = sample["pattern"] >> j & 1 == 1 if sample else np.ones(1, np.bool_)
        records = {name: column[has] if has.any() else column for name, column in sample.items()}
        count = len(records["pattern"]) if records else 1
        classes = data.classes(records) if data.classes else np.zeros(1, np.int64)
        for part in parts:
            share = np.mean(classes == residuals.index(part)) if part in residuals else 1.0
            design = [
                (effect, _covariates(model, data, part, effect, j, records, count))
                for effect in part.effects
                if j in effect.traits
            ]
            if part.kind == "genetic" and GRANDSIRE in records:
                yield from _with_grandsire(part, j, design, records[GRANDSIRE] >= 0)
                continue
            for effect, x in design:
                yield Portion(part, effect, j, share * x.T @ x / count)
            if len(design) == 2:  # a dam has half of her offspring's genes
                both = design[0][1].T @ design[1][1] / count
                yield Portion(part, None, j, (both + both.T) / 2)


def _with_grandsire(
    part: Component, trait: int, design: list[tuple[Effect, Floats]], known: Flags
) -> Iterator[Portion]:
    """He is taken to be unrelated to the sire. An effect of his own is half of his direct effect as
    a sire, plus half of his maternal breeding value."""
    (direct, of_sire), *others = design
    yield Portion(part, direct, trait, of_sire.T @ of_sire / len(known))
    effect, x = others[0] if others else (None, of_sire / 2)
    maternal = x - of_sire / 2
    heritable = maternal.T @ maternal / len(known) if effect else None
    yield Portion(part, effect, trait, x[known].T @ x[known] / len(known), heritable)


def _covariates(
    model: ModelFile,
    data: Data,
    part: Component,
    effect: Effect,
    trait: int,
    records: Columns,
    count: int,
) -> Floats:
    """Records x the rows of the component."""
    x = np.zeros((count, len(part.labels)))
    rows = [part.labels.index(label) for label in model.labels(effect, (trait,))]
    x[:, rows] = data.curves[effect.curve](records) if effect.curve else 1.0
    return x


def heritability_factor(model: ModelFile) -> float:
    """A sire passes on half of his breeding value, which has a quarter of its variance."""
    return 4.0 if model.spec.genetic.sire_model else 1.0


def variances(
    model: ModelFile, data: Data, sample: Columns, matrices: dict[str, Floats]
) -> dict[str, dict[str, Any]]:
    """By trait: each effect's variance, the phenotypic variance and the heritability."""
    found: dict[str, dict[str, float]] = {trait: {} for trait in model.traits}
    totals = dict.fromkeys(model.traits, 0.0)
    for portion in portions(model, data, sample):
        trait, matrix = model.traits[portion.trait], matrices[portion.component.name]
        totals[trait] += (variance := float(np.sum(portion.weights * matrix)))
        if portion.effect:
            name = portion.effect.name
            found[trait][name] = found[trait].get(name, 0.0) + max(variance, 0.0)
    factor = heritability_factor(model)
    return {
        trait: {
            "effects": of,
            "phenotypic": totals[trait],
            "heritability": factor * of["genetic"] / totals[trait] if model.genetic else None,
        }
        for trait, of in found.items()
    }
