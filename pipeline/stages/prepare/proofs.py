"""Describes the model as the details need it: on the rows of the genetic covariance, and trait by
trait."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from canonblup.io.model.file import Effect, ModelFile
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.proofs.roles import GeneticTrait, Proofs, find_roles
from canonblup.stages.prepare.contemporaries import GROUP_RECORDS
from canonblup.stages.prepare.covariances import unit_covariances
from canonblup.stages.prepare.curves import column_weights
from canonblup.stages.prepare.data import Data, count_levels, sample_records
from canonblup.stages.prepare.system import System, build_system


class _Variation(NamedTuple):
    """Of one effect on one trait, in units of the residual SD."""

    effect: Effect
    functions: Floats  # of its curve, in a sample of the records
    covariance: Floats

    @property
    def variance(self) -> float:
        return float(np.mean(np.sum(self.functions @ self.covariance * self.functions, axis=1)))


def describe_proofs(job: Job, data: Data, system: System) -> tuple[Proofs, list[Floats]]:
    """Also returns, by genetic trait, the functions of its curve in a sample of the records."""
    file, model, sample = job.model, system.model, sample_records(job, data)
    t, deviations = len(file.traits), model.residual.deviations
    labels = [name for effect in file.genetic for name in file.labels(effect)]
    units = deviations[[j for effect in file.genetic for j in effect.traits * effect.terms]]
    loading = model.blocks[ANIMALS].loading[: len(labels), : model.inherited] / units[:, None]
    count = len(sample["animal"]) if sample else 1

    def places(effect: Effect, j: int) -> list[int]:
        return [labels.index(name) for name in file.labels(effect, (j,))]

    def variation(effect: Effect, j: int) -> _Variation:
        if effect in file.genetic:
            own = loading[places(effect, j)]
        elif effect is file.permanent:
            own = system.lasting[j::t] / deviations[j]
        else:
            own = model.blocks[system.block_of(effect)].loading[j::t] / deviations[j]
        functions = data.curves[effect.curve](sample) if effect.curve else np.ones((count, 1))
        return _Variation(effect, functions, own @ own.T)

    traits, functions = [], []
    for effect in file.genetic:
        for j in effect.traits:
            group, own = _contemporary_groups(file, data, j), variation(effect, j)
            others = [e for e in (*file.genetic, *file.random) if j in e.traits and e is not effect]
            lasting, noise = _lasting(
                file, own, [variation(e, j) for e in others if e is not group]
            )
            variance = variation(group, j).variance if group and group in others else np.inf
            traits.append(
                GeneticTrait(
                    j,
                    np.array(places(effect, j)),
                    np.flatnonzero([(of.effect, of.trait) == (effect, j) for of in file.outputs]),
                    lasting,
                    noise,
                    data.columns.column(group) if group else None,
                    1 / max(variance, 1e-300),
                )
            )
            functions.append(own.functions)
    options = replace(job.options, reduced=False, trait_models="constraints")
    roles = find_roles(
        build_system(file, options, data, unit_covariances(file), 0).model, len(labels)
    )
    outputs = column_weights(file, data.curves)[: len(file.outputs)] * units
    sire_model = file.spec.genetic.sire_model
    return Proofs(roles, traits, loading, outputs, sire_model, bool(data.sources)), functions


def _contemporary_groups(file: ModelFile, data: Data, trait: int) -> Effect | None:
    """The class effect on the trait with the most levels. A random one must have large levels."""
    levels = count_levels(file, data.columns, data.census)
    most = data.census.records // GROUP_RECORDS
    large = [effect for effect in file.random if levels.get(effect.name, np.inf) <= most]
    classes = [e for e in (*file.fixed, *large) if e.columns and e.is_class and trait in e.traits]
    return max(classes, key=lambda effect: levels[effect.name], default=None)


def _lasting(file: ModelFile, own: _Variation, others: list[_Variation]) -> tuple[Floats, float]:
    """An animal's records are taken to share all other effects, as far as its own curve can stand
    for theirs. That is not so for a sire's records, nor for the direct effects of a dam's calves.
    Also returns the variance that is not shared."""
    lasting = np.zeros_like(own.covariance)
    of_calves = (file.genetic[0], file.permanent) if own.effect.suffix else ()
    for other in () if file.spec.genetic.sire_model else others:
        if other.effect not in of_calves:
            regression = np.linalg.lstsq(own.functions, other.functions)[0]
            lasting += regression @ other.covariance @ regression.T
    shared = own._replace(covariance=lasting).variance
    return lasting, max(sum(other.variance for other in others) - shared, 0.0)


def heritabilities(proofs: Proofs, functions: list[Floats]) -> tuple[Floats, Floats]:
    """By output: the heritability of an average record, and the ratio L by which EDC / (EDC + L) is
    the reliability that the offspring give."""
    found = np.zeros(len(proofs.outputs))
    for trait, values in zip(proofs.traits, functions, strict=True):
        genetic = proofs.loading[trait.labels] @ proofs.loading[trait.labels].T
        weights = proofs.outputs[np.ix_(trait.outputs, trait.labels)]
        variances = np.sum(weights @ genetic * weights, axis=1)
        whole = np.sum(values @ (genetic + trait.lasting) * values, axis=1) + trait.noise + 1
        explained = np.mean((values @ genetic @ weights.T) ** 2 / whole[:, None], axis=0)
        found[trait.outputs] = explained / np.where(variances > 0, variances, 1.0)
    found *= 4 if proofs.sire_model else 1
    return found, np.divide(4 - found, found, out=np.zeros(len(found)), where=found > 0)
