"""The fixed effects as the model file states them, with all centring and scaling undone.

The steps are linear, and are listed apart from their use, so that standard errors can follow them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from canonblup.io.model.file import Effect, ModelFile
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.model.covariates import Power
from canonblup.solvers.model.curves import Given
from canonblup.stages.ingest.records import GRANDSIRE
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.system import System
from canonblup.stages.solve.solutions import Solutions

Estimates = dict[str, Floats]  # by effect: terms x codes x traits


class Contribution(NamedTuple):
    """Of a block's solutions to one term of an effect."""

    effect: str
    term: int
    traits: tuple[int, ...]
    codes: Ints  # the block's, for each code of the effect
    factor: Floats  # by the block's code


class Shift(NamedTuple):
    """A direction in which all levels of an effect can move together, for one trait."""

    effect: str
    trait: int
    step: Floats  # by term: what adds 1 to every record
    mean: Floats  # by term: the weights that give a level's mean


def observed_levels(data: Data, effect: Effect, traits: int) -> Flags:
    """Codes x traits."""
    column = data.columns.column(effect)
    observed = sum(1 << j for j in range(traits) if data.census.moments[f"y{j}"].count)
    seen = data.census.seen[column] if column else np.int64(observed)
    bits: Flags = (np.atleast_1d(seen)[:, None] & effect.mask) >> np.arange(traits) & 1 == 1
    return bits


def by_code(data: Data, system: System, solved: Solutions, b: int) -> Floats:
    """A block's solutions, with those of its absorbed levels, as codes x its outputs."""
    source, loading = system.sources[b], system.model.blocks[b].loading
    estimates = np.zeros((len(data.census.in_use(source.column, source.effect)), len(loading)))
    estimates[source.codes] = solved.blocks[b] @ loading.T
    if source.effect is data.absorbed:
        for absorbed, solutions in solved.eliminated.absorbed:
            estimates[absorbed] = solutions
    return estimates


def contributions(data: Data, system: System, b: int) -> Iterator[Contribution]:
    source = system.sources[b]
    effect, covariate = source.effect, source.covariate
    count = len(data.census.in_use(data.columns.column(effect), effect))
    codes = np.arange(count) * bool(source.column)
    factors = covariate.coefficients() if covariate else np.ones((1, count))
    if isinstance(covariate, Power):
        hosts = next(part.hosts for part in data.regressions[effect.name] if part.effect is effect)
        for j, (host, level) in hosts.items():
            yield Contribution(host.name, 0, (j,), level, factors[0])
        factors = factors[1:]
    for term, factor in enumerate(factors):
        yield Contribution(effect.name, term, effect.traits, codes, factor)


def source_means(
    file: ModelFile, data: Data, system: System, solved: Solutions, taken: Floats
) -> Floats:
    """Sources x traits: how far external proofs lie above our values, once `taken` is taken from
    the genetic columns."""
    assert data.sources
    means: Floats = by_code(data, system, solved, system.block_of(data.sources))
    return means + system.model.design.means + taken[: len(file.traits)]


def shifts(file: ModelFile, data: Data, trait: int) -> list[Shift]:
    """Of the effects that have a constant, and so are confounded. The first carries the trait's
    level, and the others are made to average 0."""
    found = []
    for effect in file.fixed:
        if trait in effect.traits and file.has_constant(effect):
            curve, one = data.curves.get(effect.curve or ""), np.ones(1)
            assert not isinstance(curve, Given)
            form = (curve.constant, curve.mean) if curve else (one, one)
            found.append(Shift(effect.name, trait, *form))
    return found


def debts(file: ModelFile, data: Data) -> Iterator[tuple[int, Shift]]:
    """Where an amount goes that is taken from a genetic column for all animals: to a fixed effect
    with the same curve. Without one only its mean has a place, and the rest is `unpaid`."""
    for effect, j, columns, host in _genetic_curves(file):
        times = 1.5 if GRANDSIRE in data.columns.relatives and j not in file.maternal else 1.0
        curve, level = data.curves.get(effect.curve or ""), shifts(file, data, j)[0]
        for k, (column, unit) in enumerate(zip(columns, np.eye(effect.terms), strict=True)):
            if host:
                yield column, Shift(host.name, j, times * unit, unit)
            elif not isinstance(curve, Given):
                yield (
                    column,
                    level._replace(step=times * level.step * (curve.mean[k] if curve else 1)),
                )


def unpaid(file: ModelFile, data: Data, pinned: Floats) -> Floats:
    """By genetic column; NaN where nothing is left."""
    left = np.full(len(pinned), np.nan)
    for effect, _, columns, host in _genetic_curves(file):
        if effect.curve and not host and pinned[columns].any():
            curve, left[columns] = data.curves[effect.curve], pinned[columns]
            if not isinstance(curve, Given):
                left[columns] -= curve.mean @ pinned[columns] * curve.constant
    return left


def _genetic_curves(file: ModelFile) -> Iterator[tuple[Effect, int, list[int], Effect | None]]:
    """Each genetic effect and trait, its coefficients' columns, and a fixed effect of its curve."""
    for effect in file.genetic:
        for j in effect.traits:
            hosts = (e for e in file.fixed if e.curve and e.curve == effect.curve and j in e.traits)
            columns = [file.genetic_columns.index(label) for label in file.labels(effect, (j,))]
            yield effect, j, columns, next(hosts, None)


def fixed_estimates(
    file: ModelFile, data: Data, system: System, solved: Solutions, pinned: Floats
) -> Estimates:
    observed = {e.name: observed_levels(data, e, len(file.traits)) for e in file.fixed}
    result = {e.name: np.zeros((e.terms, *observed[e.name].shape)) for e in file.fixed}

    def move(shift: Shift, amount: float) -> None:
        result[shift.effect][:, :, shift.trait] += amount * shift.step[:, None]

    for b in (b for b, source in system.sources.items() if source.effect.name in result):
        estimates = by_code(data, system, solved, b)
        for effect, term, traits, codes, factor in contributions(data, system, b):
            for j in traits:
                result[effect][term, :, j] += (factor * estimates[:, j])[codes]
    for column, owed in debts(file, data):
        move(owed, pinned[column])
    for j, centre in enumerate(system.model.design.means):
        first, *others = shifts(file, data, j)
        move(first, centre)
        for shift in others:
            if (used := observed[shift.effect][:, j]).any():
                mean = shift.mean @ result[shift.effect][:, used, j].mean(axis=1)
                move(shift, -mean)
                move(first, mean)
    return result
