"""Nonlinear weights of the markers, which come from a first solve without any."""

from dataclasses import replace

import numpy as np

from canonblup.job.job import Job, log
from canonblup.job.memory import release_freed
from canonblup.solvers.kernels.compiled import Floats
from canonblup.stages.partition import partitioned
from canonblup.stages.prepare.covariances import Covariances
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.genotypes import single_step
from canonblup.stages.prepare.system import build_system
from canonblup.stages.prepare.weights import weights_of_effects
from canonblup.stages.publish.animals import animal_values
from canonblup.stages.publish.markers import marker_effects
from canonblup.stages.solve.stage import solve, solve_unsaved


def nonlinear_weights(
    job: Job, data: Data, given: Covariances, problem: str | None
) -> Floats | None:
    """If the model asks for them. With a `problem` to name them, the solutions are stored, and the
    next solve starts there."""
    spec, genotypes = job.model.spec.genotypes, data.genotypes
    if not (spec and spec.nonlinear and genotypes):
        return None
    log.info("Solving without weights, to find the markers' weights")
    with job.stage("weights"):
        system = build_system(job.model, job.options, data, given)
        with partitioned(job, data, system) as parts:
            if problem:
                solutions = solve(job, data, system, parts, f"{problem} unweighted").solutions
            else:
                solutions = parts.attempt(lambda: solve_unsaved(job.options, parts))
        values = animal_values(job, data, system, solutions)
        effects = marker_effects(genotypes, system, solutions, values).per_copy
        chosen = next(iter(job.model.spec.index_weights.values()), {values.scale.columns[0]: 1.0})
        combined = effects @ np.array([chosen.get(name, 0.0) for name in values.scale.columns])
        job.scratch.clear()
    return weights_of_effects(combined, genotypes.markers["used"].to_numpy())


def with_weights(job: Job, data: Data, weights: Floats | None) -> Data:
    if weights is None or not (genotypes := data.genotypes):
        return data
    with job.stage("weights"):
        passed, tuned = replace(genotypes.passed, weights=weights), bool(genotypes.facts["tuning"])
        genotypes = single_step(job, data.animals, data.groups, passed, genotypes.centre, tuned)
        release_freed()
    return replace(data, genotypes=genotypes)
