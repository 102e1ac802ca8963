"""Average-information REML for any model: sets the likelihood up, and reads the maximum."""

from dataclasses import dataclass, replace

import numpy as np

from canonblup.commands.estimation.budget import smaller
from canonblup.commands.estimation.findings import describe, refuse_collapse
from canonblup.commands.estimation.liabilities import (
    liability_variances,
    read_liabilities,
    small_levels,
)
from canonblup.commands.estimation.start import check_traits, component_units, starting_values
from canonblup.io.errors import InputError, listed
from canonblup.io.model.components import components
from canonblup.io.model.file import ModelFile
from canonblup.job.job import Job, log
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.passes.limited import ThreeLiabilitiesError
from canonblup.solvers.pedigree.genes import group_shares
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.solvers.reml.ai.fixed import least_squares
from canonblup.solvers.reml.ai.liabilities import Liabilities, NoModeError, climb_with_liabilities
from canonblup.solvers.reml.ai.likelihood import Likelihood
from canonblup.solvers.reml.ai.search import Maximum, climb
from canonblup.solvers.reml.fit import Fit, Iterate
from canonblup.solvers.reml.space import Space
from canonblup.solvers.sparse.equations import SparseEquations
from canonblup.solvers.sparse.terms import Incidence, Levels
from canonblup.stages.prepare.covariances import unit_covariances
from canonblup.stages.prepare.data import Data, sample_records
from canonblup.stages.prepare.sparse_terms import assembly_bytes, read_terms
from canonblup.stages.prepare.system import System

_USUAL_ITERATIONS = 8
_LIABILITY = 1.2  # a usual variance, over that of its residual


class TooLargeError(InputError):
    """The equations do not fit in the memory budget."""


@dataclass(frozen=True)
class Problem:
    """The likelihood of traits scaled to unit variance, with weights that average about 1."""

    likelihood: Likelihood
    units: list[Floats]  # by component: what takes its matrix to the user's units
    space: Space
    start: list[Floats]
    liabilities: Liabilities | None

    @property
    def seconds(self) -> float:
        equations = self.likelihood.equations
        return seconds(equations.size + equations.records.values.size, equations.pattern.operations)


def seconds(size: int, operations: float) -> float:
    """A rough cost, for so many equations and observations, and operations in a factorisation."""
    return _USUAL_ITERATIONS * (operations / 1e10 + 1e-6 * size)


def analyse(job: Job, data: Data) -> Problem:
    """Orders the equations and checks that their factor will fit, without computing it."""
    model, parts = job.model, components(job.model)
    assembly = assembly_bytes(job.model, data)
    _require(job, data, assembly, "at least ")
    system, (records, blocks, incidences) = read_terms(job, data, unit_covariances(model))
    random = _random_blocks(model, system, len(blocks))
    if system.pedigree.fixed_groups:
        blocks, incidences = _groups_as_regressions(system.pedigree, blocks, incidences)
    mean_weight = np.exp(np.log(records.weight).mean())
    records = replace(records, weight=records.weight / mean_weight)

    powers = {b: of.covariate for b, of in system.sources.items() if of.covariate}
    slopes = [*powers, *([len(blocks) - 1] if system.pedigree.fixed_groups else [])]
    plain = least_squares(records, blocks, incidences, slopes)
    kind, seen = records.kinds
    observations = np.bincount(kind) @ seen
    freedom = observations.copy()
    for b, dropped in plain.dropped.items():
        acts = np.any([term.loading for term in incidences if term.block == b], axis=0)
        freedom -= acts @ (~dropped).sum(axis=0)
    squares = (records.weight * plain.residuals.T) @ plain.residuals
    check_traits(
        model, observations, freedom, np.diag(squares), 1e-20 * records.weight @ records.values**2
    )
    deviation = np.sqrt(np.diag(squares) / freedom)
    for j, variance in liability_variances(model).items():
        deviation[j] = np.sqrt(_LIABILITY * variance / mean_weight)

    # What the scales of the traits and covariates, and log |A|, add to the log-likelihood.
    constant = -freedom @ np.log(deviation)
    for b, power in powers.items():
        leading = power.leading[system.sources[b].codes]
        constant += np.log(leading) @ np.count_nonzero(~plain.dropped[b], axis=1)
    constant += blocks[ANIMALS].width * blocks[ANIMALS].log_determinant / 2

    units, sizes = component_units(model, data, sample_records(job, data), deviation, mean_weight)
    size_of = dict(zip(random, sizes, strict=False))
    incidences = [
        replace(term, loading=term.loading / size_of.get(term.block, 1.0)) for term in incidences
    ]
    records, liabilities = replace(records, values=plain.residuals / deviation), None
    if model.limited:
        liabilities = read_liabilities(model, data, records)
        records = replace(records, added=np.zeros((len(kind), *squares.shape)))
    equations = SparseEquations(records, blocks, incidences)
    equations.dropped = np.zeros(equations.size, np.bool_)
    for b, dropped in plain.dropped.items():
        equations.dropped[equations.at(b)] = dropped
    likelihood = Likelihood(equations, random, len(parts) - len(random), float(constant))
    job.factor_bytes = assembly + likelihood.nbytes + (liabilities.nbytes if liabilities else 0)
    _require(job, data, job.factor_bytes, "about ")
    correlation = squares / np.sqrt(np.outer(np.diag(squares), np.diag(squares)))
    return Problem(likelihood, units, *starting_values(model, units, correlation), liabilities)


def fit(job: Job, data: Data, problem: Problem, most_iterations: int) -> Fit:
    try:
        maximum = _search(job.model, problem, most_iterations)
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"{job.model.name}: the likelihood cannot be computed ({error}). Look for a weight, a "
            "covariate or a starting value that is out of proportion."
        ) from error
    refuse_collapse(job.model, maximum)
    found = describe(job.model, maximum, problem.units)
    equations = problem.likelihood.equations
    size = {"equations": equations.size, "factor_elements": int(equations.pattern.starts[-1])}
    found = replace(found, extras=found.extras | size)
    if not problem.liabilities:
        return found
    warnings = (*found.warnings, *small_levels(job.model, data))
    return replace(found, warnings=warnings, extras=found.extras | {"liabilities": "fitted"})


def _search(model: ModelFile, problem: Problem, most: int) -> Maximum:
    def report(number: int, iterate: Iterate) -> None:
        height = "" if problem.liabilities else f": log-likelihood {iterate.log_likelihood:.6f}"
        log.info("Iteration %d (%s)%s", number, iterate.step, height)

    likelihood, space, start = problem.likelihood, problem.space, problem.start
    if not problem.liabilities:
        return climb(likelihood, space, start, most, report)
    try:
        return climb_with_liabilities(likelihood, problem.liabilities, space, start, most, report)
    except ThreeLiabilitiesError as error:
        names = [model.traits[j] for j in error.args]
        raise InputError(
            f"{model.name}: residual.hold: a record has the liabilities of {listed(names)}, and "
            f"only two can be correlated. Hold all residual covariances of {names[-1]!r} at 0, or "
            "estimate two of these traits at a time."
        ) from None
    except NoModeError:
        covariates = [effect.name for effect in model.fixed if not effect.is_class]
        suspects = listed(covariates or [effect.name for effect in model.fixed])
        raise InputError(
            f"{model.name}: a fixed effect has no finite solution, since it separates the "
            f"categories, or the censored records from the others. Look among {suspects}, and "
            "remove that effect from the trait or merge its levels."
        ) from None


def _random_blocks(model: ModelFile, system: System, blocks: int) -> list[int]:
    """Of the components, in their order. The permanent effect has the last block."""
    others = [blocks - 1 if e is model.permanent else system.block_of(e) for e in model.random]
    return [ANIMALS] * bool(model.genetic) + others


def _groups_as_regressions(
    pedigree: Pedigree, blocks: list[Levels], terms: list[Incidence]
) -> tuple[list[Levels], list[Incidence]]:
    """Fixed groups become a last block of regressions on Q, so that X does not depend on G."""
    shares, animals = group_shares(pedigree), slice(pedigree.groups, None)
    genetic = [term for term in terms if term.block == ANIMALS]
    terms = [
        *(replace(term, matrix=term.matrix[:, animals]) for term in genetic),
        *(term for term in terms if term.block != ANIMALS),
        *(Incidence(len(blocks), term.matrix @ shares, term.loading) for term in genetic),
    ]
    width, precision = blocks[ANIMALS].width, blocks[ANIMALS].precision[animals, animals]
    return [
        replace(blocks[ANIMALS], count=precision.shape[0], precision=precision, free=0),
        *blocks[1:],
        Levels(pedigree.groups, width),
    ], terms


def _require(job: Job, data: Data, needed: int, how: str) -> None:
    what = (
        f"The equations of AI-REML for {len(data.animals):,} animals, {data.census.records:,} "
        f"records and {len(job.model.traits)} trait(s)"
    )
    try:
        job.budget.require(needed, what, how=how, remedy=smaller(job.model))
    except InputError as error:
        raise TooLargeError(str(error)) from None
