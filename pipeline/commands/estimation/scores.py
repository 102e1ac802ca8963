"""An animal model's categorical traits: their scores are fitted as linear, and the estimates are
converted to the liability's scale."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from canonblup.commands.estimation.choice import estimate
from canonblup.commands.estimation.liabilities import SIRE_MODEL, liability_variances, quantiles
from canonblup.commands.estimation.options import Choice, Method
from canonblup.commands.estimation.start import held_elements
from canonblup.io.errors import InputError, listed
from canonblup.io.model.components import Component, components
from canonblup.io.model.file import ModelFile
from canonblup.io.model.heterogeneity import scaled_traits
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.reml.conversion import Conversion, Part
from canonblup.solvers.reml.fit import Fit, pack, unpack
from canonblup.stages.ingest.parts import scan
from canonblup.stages.ingest.records import RecordCleaner
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.stages import prepare
from canonblup.stages.solve.nonlinear import with_weights

_LEAST = 0.02  # of a liability's variance, that the residual must keep, also given the other traits
_STEP = 1e-3  # of a standard error, for the conversion's derivatives


def estimate_as_linear(job: Job, data: Data, choice: Choice) -> tuple[Method, str, Fit, Data]:
    """Also returns the data again, since the store may have had to hold other chunks meanwhile."""
    model, linear = job.model, copy(job)
    thresholds = {j: quantiles(counts.recorded) for j, counts in data.categories.items()}
    linear.model = _as_linear(model, thresholds)
    # Without its extreme classes, a trait would seem more heritable than it is.
    whole = all((counts.used == counts.recorded).all() for counts in data.categories.values())
    weights = data.genotypes.passed.weights if data.genotypes else None
    if not whole:
        aside = copy(linear)
        aside.warnings, aside.problems = list(job.warnings), []
        data = with_weights(aside, prepare(aside, RecordCleaner(model)), weights)
    method, reason, fit = estimate(linear, data, choice)
    job.factor_bytes = linear.factor_bytes
    parts = [_part(model, part) for part in components(model)[:-1]]
    fit = _converted(model, fit, Conversion(thresholds, _total_covariance(job, data), parts))
    if not whole:
        job.problems.clear()
        data = with_weights(job, prepare(job), weights)
    return method, reason, fit, data


def _as_linear(model: ModelFile, thresholds: dict[int, Floats]) -> ModelFile:
    """Starting values are brought to about the scores' scale, and no score's variance is held."""
    spec, slopes = model.spec, np.ones(len(model.traits))
    for j, variance in liability_variances(model).items():
        slopes[j] = np.exp(-(thresholds[j] ** 2) / 2).sum() / np.sqrt(np.pi * variance * 2)

    def section(part: Component, given: Any) -> Any:
        if part.given is None:
            return given
        held = held_elements(part)
        for j in thresholds if part.kind == "residual" else ():
            held[j, j] = False
        matrix = np.outer(slopes[part.traits], slopes[part.traits]) * part.given
        pairs = [[part.labels[i], part.labels[k]] for i, k in np.argwhere(held)]
        return given.model_copy(update={"covariance": matrix.tolist(), "hold": pairs or False})

    genetic, *random, residual = components(model)
    changes = {
        "trait": {},
        "genetic": section(genetic, spec.genetic),
        "random": {part.name: section(part, spec.random[part.name]) for part in random},
        "residual": section(residual, spec.residual),
    }
    if spec.heterogeneity:
        names = [model.traits[j] for j in scaled_traits(model)]
        changes["heterogeneity"] = spec.heterogeneity.model_copy(update={"traits": names})
    return replace(model, spec=spec.model_copy(update=changes))


def _part(model: ModelFile, component: Component) -> Part:
    traits = np.array(component.traits)
    effect_of = np.repeat(
        np.arange(len(component.effects)), [len(e.traits) for e in component.effects]
    )
    loadings = [
        np.eye(len(model.traits))[:, traits] * (effect_of == k) for k in np.unique(effect_of)
    ]
    # A dam has half of her offspring's genes.
    terms = [
        (1.0 if left is right else 0.5, left, right) for left in loadings for right in loadings
    ]
    return Part(traits, terms, component.effects[0] is model.permanent)


def _total_covariance(job: Job, data: Data) -> Floats:
    """Of each two traits, over the records that have both."""
    means = {f"y{j}": data.census.moments[f"y{j}"].mean for j in range(len(job.model.traits))}
    sums = scan(job, "scores", data.parts, list(means), partial(_products, means))
    counts, firsts, products = np.sum(list(sums), axis=0)
    counts = np.maximum(counts, 1)
    total: Floats = (products - firsts * firsts.T / counts) / counts
    return total


def _products(means: dict[str, float], columns: Columns) -> Floats:
    values = np.column_stack([columns[name] - mean for name, mean in means.items()])
    seen, values = 1.0 * ~np.isnan(values), np.nan_to_num(values)
    return np.array([seen.T @ seen, values.T @ seen, values.T @ values])


def _converted(model: ModelFile, fit: Fit, conversion: Conversion) -> Fit:
    parts, variances = components(model), liability_variances(model)
    sizes, observed = [len(part.labels) for part in parts], pack(fit.covariances.values())
    first = conversion(list(fit.covariances.values()))[-1]
    for j in (j for j in variances if not first[j, j] > _LEAST):
        raise InputError(
            f"{model.name}: trait.{model.traits[j]}: fitted as linear, its scores give random "
            "effects that leave the liability no residual variance. The conversion fails so for "
            f"very rare categories, or with few records. {SIRE_MODEL}."
        )

    def convert(parameters: Floats) -> Floats:
        matrices, scale = conversion(unpack(parameters, sizes)), np.ones(len(model.traits))
        for j, variance in variances.items():
            scale[j] = np.sqrt(variance / matrices[-1][j, j])
        pairs = zip(parts, matrices, strict=True)
        return pack(np.outer(scale[part.traits], scale[part.traits]) * of for part, of in pairs)

    unknown, sampling = np.isnan(np.diag(fit.sampling)), np.nan_to_num(fit.sampling)
    errors, slopes = np.sqrt(np.diag(sampling)), np.zeros(sampling.shape)
    estimates = convert(observed)
    for k in np.flatnonzero(errors):
        step = _STEP * errors[k]
        slopes[:, k] = (convert(observed + step * (np.arange(len(errors)) == k)) - estimates) / step
    sampling = slopes @ sampling @ slopes.T

    matrices, held = unpack(estimates, sizes), unpack(fit.held, sizes)
    for j, variance in variances.items():
        matrices[-1][j, j], held[-1][j, j] = variance, True
    warnings = _make_definite(matrices[-1], list(variances))
    unknown |= pack(held)
    sampling[unknown] = sampling[:, unknown] = np.nan
    stretch = np.sqrt(np.diag(sampling)) / np.where(unknown, 1.0, errors)
    names = [model.traits[j] for j in variances]
    said = (
        f"In an animal model, reml fits the scores of {listed(names)} as linear, and converts the "
        "estimates to the liability's scale. That is an approximation, and the log-likelihood is "
        "that of the scores. A sire model is fitted on the liability's scale itself."
    )
    extras = {key: of for key, of in fit.extras.items() if key != "heritability_interval"}
    of_scores = {name: matrix.tolist() for name, matrix in fit.covariances.items()}
    return replace(
        fit,
        covariances=dict(zip(fit.covariances, matrices, strict=True)),
        sampling=sampling,
        held=pack(held),
        sampling_error=None if fit.sampling_error is None else stretch * fit.sampling_error,
        warnings=(said, *fit.warnings, *warnings),
        extras=extras | {"liabilities": "converted", "covariances_of_scores": of_scores},
        tables={},
    )


def _make_definite(residual: Floats, traits: list[int]) -> list[str]:
    """Shrinks the liabilities' covariances in place, if the matrix needs that."""
    own = np.isin(np.arange(len(residual)), traits)
    between, factor = (own | own[:, None]) & ~np.eye(len(own), dtype=np.bool_), 1.0
    units = np.sqrt(np.outer(np.diag(residual), np.diag(residual)))
    least = min(_LEAST, np.linalg.eigvalsh(residual / units * ~between)[0] / 2)
    while np.linalg.eigvalsh(residual / units)[0] < least:
        residual[between] *= 0.99
        factor *= 0.99
    return [
        f"The converted residual covariances of the liabilities were multiplied by {factor:.2f}, "
        "since they made a correlation of about 1 or more. Check them with a sire model."
    ] * (factor < 1)
