"""Categorical and censored traits in `reml`: what can be fitted, and on which scale."""

import numpy as np
from numpy.typing import NDArray

from canonblup.commands.estimation.options import Choice
from canonblup.commands.estimation.start import held_elements
from canonblup.io.errors import InputError, listed
from canonblup.io.model.components import components
from canonblup.io.model.file import ModelFile
from canonblup.io.store.parquet import read_arrays
from canonblup.job.combinations import CLASSES, CURVES, features
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.reml.ai.liabilities import Liabilities
from canonblup.solvers.sparse.terms import Records
from canonblup.stages.ingest.limits import limit_column
from canonblup.stages.prepare.data import Data

SIRE_MODEL = "Fit a sire model, whose genetic covariances are a quarter of the animal model's"
_FEW = 8  # records for each level of a random effect


def is_converted(model: ModelFile) -> bool:
    """Whether scores are fitted as linear. An animal has too few records for the other way."""
    return bool(model.limited and model.genetic and not model.spec.genetic.sire_model)


def refuse_unfit(model: ModelFile, choice: Choice) -> None:
    if not model.limited:
        return
    if not is_converted(model):
        if choice.method not in (None, "ai"):
            raise InputError(
                f"{model.name}: --method {choice.method} cannot fit categorical or censored traits "
                "on the liability's scale, as this model needs. Use --method ai."
            )
        return
    for j in model.censoring:
        raise InputError(
            f"{model.name}: trait.{model.traits[j]}.censored: reml cannot fit a censored trait in "
            f"an animal model, where the estimates would be far too low. {SIRE_MODEL}."
        )
    beyond = sorted(features(model) & {CURVES, CLASSES})
    beyond += ["weights on the scores"] * any(model.weights[j] for j in model.categories)
    if beyond:
        raise InputError(
            f"{model.name}: in an animal model, reml fits the scores as linear and converts the "
            f"estimates, which it cannot do with {beyond[0]}. {SIRE_MODEL}."
        )
    for part in components(model):
        for i, k in zip(
            *np.nonzero(held_elements(part) * np.array(part.given or 0.0)), strict=True
        ):
            is_scale = part.kind == "residual" and i == k
            if {part.traits[i], part.traits[k]} & model.categories.keys() and not is_scale:
                raise InputError(
                    f"{model.name}: {'.'.join(part.section)}.hold: in an animal model, reml fits "
                    f"the scores as linear, so it can hold ({part.labels[i]}, {part.labels[k]}) "
                    "only at 0. Leave it free, or fit a sire model."
                )


def liability_variances(model: ModelFile) -> dict[int, float]:
    """Of each categorical trait's residual, which sets its scale; of classes, their mean."""
    given = [part.given for part in components(model) if part.kind == "residual"]
    return {j: float(np.mean([of[j][j] if of else 1.0 for of in given])) for j in model.categories}


def quantiles(counts: NDArray[np.integer]) -> Floats:
    """The thresholds that give a standard normal liability these categories' shares."""
    from scipy.special import ndtri

    found: Floats = ndtri(np.cumsum(counts[:-1]) / counts.sum())
    return found


def read_liabilities(model: ModelFile, data: Data, records: Records) -> Liabilities:
    """For records in the order of the chunks, whose traits have variances of about 1."""
    codes = np.full(records.values.shape, -1, np.int8)
    for j, name in ((j, limit_column(j)) for j in model.limited):
        codes[:, j] = np.concatenate([read_arrays(of.location, [name])[name] for of in data.chunks])
    thresholds = {j: quantiles(counts.used) for j, counts in data.categories.items()}
    return Liabilities(records, codes, thresholds, np.zeros(codes.shape))


def small_levels(model: ModelFile, data: Data) -> tuple[str, ...]:
    """A warning for each random effect whose variance on the liability's scale will be too low."""
    warnings = []
    for effect in (*model.genetic[:1], *model.random):
        column = data.columns.column(effect) or ""
        counts = data.census.counts[column][data.census.in_use(column, effect)].astype(float)
        typical = counts @ counts / max(counts.sum(), 1)  # the size of a record's level
        if typical < _FEW and (
            names := [model.traits[j] for j in effect.traits if j in model.limited]
        ):
            warnings.append(
                f"The levels of {effect.name!r} have only about {typical:.0f} record(s) each, so "
                f"its variance for {listed(names)} comes out too low, and the others somewhat too. "
                "Merge its levels, or hold it at a known value."
            )
    return tuple(warnings)
