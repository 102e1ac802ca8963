"""The points from which the report draws curves. A curve of the user's own columns has no
covariate to be drawn along."""

from typing import Any

import numpy as np

from canonblup.io.model.file import ModelFile
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.curves import Columns, Given, Legendre, Spline
from canonblup.stages.prepare.data import Data
from canonblup.stages.publish.effects import level_labels
from canonblup.stages.publish.fixed import Estimates, observed_levels
from canonblup.stages.publish.variances import variances

_POINTS = 41
_MOST_LEVELS, _MOST_ANIMALS, _MOST_TRAITS = 8, 5, 12
_NEAR = 400  # records, whose other covariates and residual classes stand for a point


def _drawn(data: Data) -> dict[str, tuple[Legendre | Spline, Floats]]:
    return {
        name: (curve, np.union1d(np.linspace(*curve.bounds, _POINTS), getattr(curve, "knots", ())))
        for name, curve in data.curves.items()
        if not isinstance(curve, Given)
    }


def _lines(model: ModelFile, curve: str, x: Floats, lines: dict[str, Any]) -> dict[str, Any]:
    covariate = model.spec.curve[curve].covariate
    return {"covariate": covariate, "x": x.tolist(), "lines": lines}


def fixed_curves(model: ModelFile, data: Data, fixed: Estimates) -> list[dict[str, Any]]:
    """For each effect and trait, the levels with the most records."""
    found, drawn = [], _drawn(data)
    for effect in (effect for effect in model.fixed if effect.curve in drawn):
        (curve, x), column = drawn[effect.curve or ""], data.columns.column(effect)
        observed = observed_levels(data, effect, len(model.traits))
        codes = data.census.levels(column, effect)
        if column:
            codes = codes[np.argsort(-data.census.counts[column][codes], kind="stable")]
        for j in effect.traits[:_MOST_TRAITS]:
            some = codes[observed[codes, j]][:_MOST_LEVELS]
            heights = (curve.at(x) @ fixed[effect.name][:, some, j]).T.tolist()
            lines = dict(sorted(zip(level_labels(data, effect, some), heights, strict=True)))
            about = {
                "effect": effect.name,
                "trait": model.traits[j],
                "levels": int(observed[:, j].sum()),
            }
            found.append(about | _lines(model, effect.curve or "", x, lines))
    return found


def variance_curves(
    model: ModelFile, data: Data, sample: Columns, matrices: dict[str, Floats]
) -> list[dict[str, Any]]:
    """For each covariate of a random curve and each trait: the `variances` at each point."""
    found, drawn = [], _drawn(data)
    names = [e.curve for e in (*model.genetic, *model.random) if e.curve in drawn]
    for name in {model.spec.curve[name].covariate: name for name in names[::-1] if name}.values():
        (curve, x), points = drawn[name], []
        (column,) = curve.columns
        order = np.argsort(sample[column], kind="stable")
        places = np.searchsorted(sample[column][order], x)
        for point, place in zip(x, places.tolist(), strict=True):
            half = min(_NEAR, len(order) // 10) // 2 + 1
            near = order[max(place - half, 0) : place + half]
            records = {key: values[near] for key, values in sample.items()}
            records[column] = np.full(len(near), point)
            points.append(variances(model, data, records, matrices))
        for trait in model.traits[:_MOST_TRAITS]:
            lines = {
                of: [p[trait]["effects"][of] for p in points] for of in points[0][trait]["effects"]
            }
            about = {key: [p[trait][key] for p in points] for key in ("phenotypic", "heritability")}
            found.append({"trait": trait} | about | _lines(model, name, x, lines))
    return found


def animal_curves(
    model: ModelFile, data: Data, best: dict[str, tuple[list[str], dict[str, Floats]]]
) -> list[dict[str, Any]]:
    """For each genetic effect and trait. `best` has each output's top IDs, and their columns."""
    found, drawn = [], _drawn(data)
    for name, effect, trait, total in model.outputs:
        if effect.curve in drawn and not total and trait < _MOST_TRAITS:
            (curve, x), (animals, columns) = drawn[effect.curve], best[name]
            labels = model.labels(effect, (trait,))
            heights = curve.at(x) @ np.array([columns[of][:_MOST_ANIMALS] for of in labels])
            lines = dict(zip(animals, heights.T.tolist(), strict=False))
            found.append({"trait": name} | _lines(model, effect.curve, x, lines))
    return found
