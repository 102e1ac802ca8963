"""The estimates as users read them: covariances, correlations and shares of the phenotypic
variance, each with its standard error by the delta method."""

from typing import Any

import numpy as np
import polars as pl

from canonblup.io.model.components import components
from canonblup.io.model.file import ModelFile
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.reml.fit import Fit, pack, unpack
from canonblup.stages.publish.variances import Portion, heritability_factor

_USUAL_WEIGHT = 4.0  # a mean weight within this factor of 1 needs no warning
_HISTORY = pl.Schema({"iteration": pl.Int64, "step": pl.String, "log_likelihood": pl.Float64})
_MATRICES = ("covariance", "standard_error", "correlation", "correlation_standard_error")


def summarise(
    model: ModelFile, fit: Fit, shares: list[Portion], mean_weight: float | None
) -> dict[str, Any]:
    parts = components(model)
    values = pack(fit.covariances[part.name] for part in parts)
    numbers = unpack(np.arange(len(values)), [len(part.labels) for part in parts])
    each = np.eye(len(values))

    def error(slopes: Floats) -> float | None:
        """A parameter that is held, or 0 on the boundary, adds no error. One that is left open
        leaves none."""
        unknown = np.isnan(np.diag(fit.sampling))
        used = (slopes != 0) & ~(unknown & (values == 0)) & ~fit.held
        variance = slopes[used] @ fit.sampling[np.ix_(used, used)] @ slopes[used]
        return float(np.sqrt(max(variance, 0.0))) if used.any() and np.isfinite(variance) else None

    def correlation(between: int, first: int, second: int) -> tuple[float | None, float | None]:
        if not min(values[first], values[second]) > 0:
            return None, None
        if first == second:
            return 1.0, 0.0
        scale = np.sqrt(values[first]) * np.sqrt(values[second])
        r = float(np.clip(values[between] / scale, -1.0, 1.0))
        slopes = each[between] / scale - r / 2 * (
            each[first] / values[first] + each[second] / values[second]
        )
        return r, error(slopes)

    # Each variance as a linear function of the parameters.
    at_of, linear = dict(zip((part.name for part in parts), numbers, strict=True)), []

    def of_parameters(name: str, weights: Floats) -> Floats:
        return np.bincount(at_of[name].ravel(), weights.ravel(), len(values)).astype(float)

    phenotypic, residual = np.zeros((2, len(model.traits), len(values)))
    for portion in shares:
        linear.append(of_parameters(portion.component.name, portion.weights))
        phenotypic[portion.trait] += linear[-1]
        residual[portion.trait] += linear[-1] * (portion.component.kind == "residual")

    def shares_of(name: str, weight: float = 1.0, heritability: bool = False) -> dict[str, Any]:
        found, factor = {}, heritability_factor(model) if heritability else 1.0
        for (part, effect, j, _, heritable), own in zip(shares, linear, strict=True):
            if effect and part.name == name:
                if heritability and heritable is not None:
                    own = of_parameters(name, heritable)
                whole = phenotypic[j] + (1 / weight - 1) * residual[j]
                ratio = float(factor * own @ values / (whole @ values))
                slopes = (factor * own - ratio * whole) / (whole @ values)
                known = error(own) or (error(whole) and fit.held[own != 0].all())
                estimate = {"estimate": ratio, "standard_error": error(slopes) if known else None}
                found[bool(effect.suffix), j] = model.traits[j] + effect.suffix, estimate
        return dict(found[key] for key in sorted(found))

    described = {}
    for part, at in zip(parts, numbers, strict=True):
        rows = range(len(at))
        pairs = [[correlation(at[i, j], at[i, i], at[j, j]) for j in rows] for i in rows]
        described[part.name] = {
            "labels": part.labels,
            "covariance": values[at].tolist(),
            "standard_error": [[error(each[k]) for k in row] for row in at],
            "correlation": [[pair[0] for pair in row] for row in pairs],
            "correlation_standard_error": [[pair[1] for pair in row] for row in pairs],
            "share": shares_of(part.name),
            "held": fit.held[at].tolist(),
            "boundary": fit.boundary.get(part.name),
        }
        if fit.sampling_error is not None:
            rows_of = fit.sampling_error[at].tolist()
            described[part.name]["sampling_error"] = [list(map(_known, row)) for row in rows_of]
    weighted: dict[str, Any] = {}
    if mean_weight:
        at_mean = shares_of("genetic", mean_weight, heritability=True)
        weighted = {"mean_weight": mean_weight, "heritability_at_mean_weight": at_mean}
    return {
        "converged": fit.converged,
        "log_likelihood": _known(fit.log_likelihood),
        "components": described,
        "heritability": shares_of("genetic", heritability=True),
        **weighted,
        "phenotypic_variance": {
            trait: {"estimate": float(row @ values), "standard_error": error(row)}
            for trait, row in zip(model.traits, phenotypic, strict=True)
        },
        "not_identified": [],
        "iterations": len(fit.history) - 1,
        "history": [
            {"log_likelihood": _known(of.log_likelihood), "step": of.step} for of in fit.history
        ],
        **fit.extras,
        **{name: dict(table) for name, table in fit.tables.items()},
    }


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def weight_warnings(summary: dict[str, Any]) -> list[str]:
    if (
        1 / _USUAL_WEIGHT < summary.get("mean_weight", 1.0) < _USUAL_WEIGHT
        or not summary["heritability"]
    ):
        return []
    shares = summary["heritability_at_mean_weight"].items()
    return [
        f"The heritabilities are those of a record of weight 1, but the mean weight is "
        f"{summary['mean_weight']:.3g}. At that weight they are: "
        + ", ".join(f"{label} {share['estimate']:.3f}" for label, share in shares)
        + "."
    ]


def tables(summary: dict[str, Any], fit: Fit) -> dict[str, pl.DataFrame]:
    described = summary["components"].items()
    matrices = [*_MATRICES, *["sampling_error"] * (fit.sampling_error is not None)]
    covariances = [
        (name, of["labels"][i], of["labels"][j], *(of[key][i][j] for key in matrices))
        for name, of in described
        for i in range(len(of["labels"]))
        for j in range(i, len(of["labels"]))
    ]
    heritabilities = [(label, *of.values()) for label, of in summary["heritability"].items()]
    history = [(k, step.step, _known(step.log_likelihood)) for k, step in enumerate(fit.history)]
    return {
        "components": _frame(covariances, ["component", "first", "second"], matrices),
        "heritabilities": _frame(heritabilities, ["trait"], ["heritability", "standard_error"]),
        "history": pl.DataFrame(history, _HISTORY, orient="row"),
        **{name: pl.DataFrame(dict(table)) for name, table in fit.tables.items()},
    }


def _frame(rows: list[tuple[Any, ...]], texts: list[str], numbers: list[str]) -> pl.DataFrame:
    schema = [*((name, pl.String) for name in texts), *((name, pl.Float64) for name in numbers)]
    return pl.DataFrame(rows, schema, orient="row")
