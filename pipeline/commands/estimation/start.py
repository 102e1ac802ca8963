"""Where a search starts, and what it must hold."""

import numpy as np

from canonblup.io.errors import InputError
from canonblup.io.model.components import Component, components
from canonblup.io.model.file import ModelFile
from canonblup.solvers.kernels.compiled import Flags, Floats
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.reml.space import Space, inside
from canonblup.stages.prepare.data import Data


def component_units(
    model: ModelFile, data: Data, sample: Columns, deviation: Floats, mean_weight: float
) -> tuple[list[Floats], list[Floats]]:
    """By component: what takes its matrix to the user's units, for traits of unit variance; and
    the root mean square of each row's covariate, by which the search divides it."""
    units, sizes = [], []
    for part in components(model):
        size = np.concatenate(
            [
                np.repeat(_size(data, sample, effect.curve), len(effect.traits))
                for effect in part.effects
            ]
        )
        scale = deviation[part.traits] / size
        units.append(np.outer(scale, scale) * (mean_weight if part.kind == "residual" else 1.0))
        sizes.append(size)
    return units, sizes


def _size(data: Data, sample: Columns, curve: str | None) -> Floats:
    if curve is None:
        return np.ones(1)
    size = np.sqrt(np.mean(data.curves[curve](sample) ** 2, axis=0))
    return np.where(size > 0, size, 1.0)


def starting_values(
    model: ModelFile, units: list[Floats], correlation: Floats
) -> tuple[Space, list[Floats]]:
    """The model's own where it has them. Else the residual gets half of the covariance about the
    fixed effects, and the other components share the rest."""
    parts = components(model)
    others = sum(part.kind != "residual" for part in parts)
    correlation = 0.9 * correlation + 0.1 * np.eye(len(correlation))
    given = [
        _default(part, correlation, others) if part.given is None else np.array(part.given) / unit
        for part, unit in zip(parts, units, strict=True)
    ]
    holds, scored = list(map(held_elements, parts)), list(model.categories)
    for k in range(others, len(parts)):  # a liability's residual variance sets its scale
        holds[k][scored, scored] = True
        if parts[k].given is None:
            given[k][scored, scored] = 1 / units[k][scored, scored]
    space, start = Space.of(given, holds, len(parts) - others), []
    for part, matrix, held, moving in zip(parts, given, space.held, space.moving, strict=True):
        if (found := inside((matrix + matrix.T) / 2, held, moving)) is None:
            raise InputError(
                f"{model.name}: {part.key}: the held elements leave only singular matrices, so "
                "the others cannot be estimated. Hold the whole matrix, or fewer elements."
            )
        start.append(found)
    return space, start


def held_elements(part: Component) -> Flags:
    held = np.full((len(part.labels),) * 2, part.hold is True)
    for pair in part.hold if isinstance(part.hold, list) else ():
        i, j = map(part.labels.index, pair)
        held[i, j] = held[j, i] = True
    return held


def _default(part: Component, correlation: Floats, others: int) -> Floats:
    from scipy.linalg import block_diag

    share = (0.5 if others else 1.0) if part.kind == "residual" else 0.5 / others
    blocks = [
        share / effect.terms / (1 + k) * correlation[np.ix_(effect.traits, effect.traits)]
        for k, effect in enumerate(part.effects)
        for _ in range(effect.terms)
    ]
    matrix: Floats = block_diag(*blocks)
    return matrix


def check_traits(
    model: ModelFile, observations: Floats, freedom: Floats, left: Floats, rounding: Floats
) -> None:
    """`left` is each trait's sum of squares about the fixed effects."""
    for j, trait in enumerate(model.traits):
        if not observations[j]:
            fault = "has no observation. Remove it from 'traits'"
        elif freedom[j] < 1:
            fault = (
                f"has {observations[j]:,.0f} observation(s) and as many fixed effects, so no "
                "variance can be estimated. Fit fewer fixed levels, or add records"
            )
        elif not left[j] > rounding[j]:
            fault = "does not vary once the fixed effects are fitted. Check its column and them"
        else:
            continue
        raise InputError(f"{model.name}: traits: {trait!r} {fault}.")
