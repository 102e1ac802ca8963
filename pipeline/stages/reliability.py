"""The reliability stage: prediction error variances, as columns beside the breeding values.

Both methods work on the plain model, with equations for every animal and each record in one
piece, so that reliabilities do not depend on how the breeding values are solved. Its groups are
replaced by unknown parents.
"""

from dataclasses import replace

import numpy as np

from canonblup.io.errors import InputError, NotConvergedError, listed
from canonblup.io.model.file import ModelFile
from canonblup.job.job import Job, log
from canonblup.job.memory import format_size, release_freed
from canonblup.job.options import APPROXIMATE_INSTEAD
from canonblup.solvers.iteration.block_cg import VECTORS, StalledError
from canonblup.solvers.kernels.compiled import Floats, Ints, Singles
from canonblup.solvers.model.canonical import canonical
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.model.groups import HELD, Groups, ungrouped
from canonblup.solvers.pedigree.inbreeding import inbreeding
from canonblup.solvers.reliability.approximate import approximate_errors
from canonblup.solvers.reliability.genomic import add_genotypes
from canonblup.solvers.reliability.simulation import correct, mean_squares
from canonblup.stages.curvature import Curvature
from canonblup.stages.partition import Partitioned, partitioned
from canonblup.stages.prepare.covariances import Covariances
from canonblup.stages.prepare.data import Data, count_levels, sample_records
from canonblup.stages.prepare.frequencies import observed
from canonblup.stages.prepare.genotypes import single_step
from canonblup.stages.prepare.system import System, build_system
from canonblup.stages.publish.indexes import ranked_loading, ranked_names

_PROMISED, _MANY = 0.03, 1000  # the approximation's mean error, from so many animals on
_LARGE = 20_000  # animals
_ROUGH = 0.04  # a larger mean correction may leave more than that
_FILLED = 30  # records for each equation of the fixed effects, from which they cost little
_EXACT_INSTEAD = "Use --reliability exact, if memory allows."


def exact(
    job: Job, data: Data, given: Covariances, curvature: Curvature | None = None
) -> dict[str, Floats]:
    """Columns by row. Refuses before it allocates what the budget cannot hold. A model with limits
    needs its `curvature`."""
    from canonblup.solvers.reliability.exact import exact_errors
    from canonblup.solvers.sparse.equations import SparseEquations
    from canonblup.stages.prepare.sparse_terms import assembly_bytes, read_terms

    def require(needed: int, how: str) -> None:
        what = f"Exact reliabilities of {len(data.animals):,} animals"
        job.budget.require(
            needed, what, how=how, remedy=f"{APPROXIMATE_INSTEAD}, or raise --memory."
        )

    assembly = assembly_bytes(job.model, data)
    require(assembly, "at least ")
    data, given = without_groups(job, data, _unsplit(given))
    system, terms = read_terms(job, data, given, curvature.added if curvature else None)
    terms = (terms[0], *curvature.joined(*terms[1:])) if curvature else terms
    outputs = _outputs(job.model, system)
    if not outputs.any():
        return _columns(job.model, data, outputs, None)
    equations = SparseEquations(*terms)
    release_freed()
    needed = assembly + equations.nbytes + 16 * len(system.pedigree) * outputs.size
    require(needed, "")
    job.factor_bytes = needed
    log.info(
        "Inverting %s equations for the reliabilities, in %s",
        f"{equations.size:,}",
        format_size(needed),
    )
    try:
        errors = exact_errors(equations, given.residuals, outputs)
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"Exact reliabilities cannot be computed: {error}. Look for a residual variance or a "
            f"weight that is out of proportion. {APPROXIMATE_INSTEAD}."
        ) from error
    return _columns(job.model, data, outputs, errors)


def needs_exact(job: Job, data: Data) -> bool:
    """Whether exact figures are wanted, or serve to check the approximation."""
    method = job.options.reliability
    return method == "exact" or (method == "approximate" and len(data.animals) < _MANY)


def vectors_needed(job: Job, data: Data) -> int:
    """Beside the solve's, if its partitions are to serve the approximation."""
    return VECTORS * (shares_passes(job, data) and _simulates(job.model, data))


def shares_passes(job: Job, data: Data) -> bool:
    """Whether the approximation is wanted, and the solve's own system is the one that it needs."""
    options = job.options
    if options.reliability != "approximate" or options.reduced:
        return False
    regrouped = job.model.metafounders or (data.groups.count and _simulates(job.model, data))
    return options.trait_models == "constraints" and not regrouped


def _simulates(model: ModelFile, data: Data) -> bool:
    return bool(data.genotypes) or _is_checked(model, data)


def _is_checked(model: ModelFile, data: Data) -> bool:
    """The sweeps alone are trusted in a large population with only the animals' own genetic and
    permanent effects. Otherwise their error depends on how the herds and families lie."""
    levels = count_levels(model, data.columns, data.census)
    fixed = sum(levels[effect.name] for effect in model.fixed if effect is not data.absorbed)
    return len(data.animals) >= _MANY and bool(
        len(data.animals) < _LARGE
        or model.maternal
        or model.limited
        or model.spec.genetic.sire_model
        or any(effect is not model.permanent for effect in model.random)
        or fixed * _FILLED > data.census.records
    )


def approximate(job: Job, data: Data, system: System, parts: Partitioned) -> dict[str, Floats]:
    """Columns by row, for a plain system."""
    outputs = _outputs(job.model, system)
    if not outputs.any():
        return _columns(job.model, data, outputs, None)
    if job.model.spec.genetic.maternal_curve and len(data.animals) >= _MANY:
        job.warn(
            "With a maternal curve, approximate reliabilities can be off by more than "
            f"{_PROMISED} on average. {_EXACT_INSTEAD}"
        )
    sample, pedigree = sample_records(job, data), ungrouped(system.pedigree)
    inbred, sire_model = data.animals.inbreeding, job.model.spec.genetic.sire_model

    def require(needed: int) -> None:
        what = "The approximate reliabilities of this model's further random effects"
        job.budget.require(needed + job.budget.usable - data.room, what, how="at least ")

    def work() -> Singles:
        equations, left = parts.equations, np.arange(len(pedigree)) >= pedigree.groups
        errors = approximate_errors(
            equations, pedigree, inbred, outputs, sire_model, sample, require
        )
        if not _simulates(job.model, data):
            return errors
        squares = mean_squares(equations, parts.times, outputs)
        if (genotyped := system.model.genetic.genotyped) is not None:
            left &= add_genotypes(
                pedigree, genotyped, parts.times[ANIMALS], squares.errors.mean(axis=0), errors
            )
        if _is_checked(job.model, data):
            kinds = np.where(left, _kinds(data), -1)
            _warn_of_corrections(job, correct(kinds, 1.0 + inbred, squares, errors))
        return errors

    try:
        errors = parts.attempt(work)
    except StalledError:
        raise NotConvergedError(
            "The reliabilities' solves of simulated records did not converge. Nothing was "
            "published. Look for weights that are out of proportion, or leave --reliability out."
        ) from None
    return _columns(job.model, data, outputs, errors)


def _kinds(data: Data) -> Ints:
    """By row: whether it is a sire, a dam, and recorded, as bits."""
    kinds = np.zeros(len(data.animals.code) + 1, np.int32)  # the last is for an unknown parent
    recorded = data.row_of[np.flatnonzero(data.census.counts["animal"])]
    for bit, rows in enumerate((data.animals.sire, data.animals.dam, recorded)):
        kinds[rows] |= 1 << bit
    return kinds[:-1]


def _warn_of_corrections(job: Job, changes: Floats) -> None:
    names = [ranked_names(job.model)[k] for k in np.flatnonzero(changes > _ROUGH)]
    if names:
        job.warn(
            f"The approximate reliabilities of {listed(names)} suit these data poorly, and were "
            f"corrected by up to {changes.max():.2f} on average to agree with simulated records. "
            f"Single animals may still be off by more than {_PROMISED}. {_EXACT_INSTEAD}"
        )


def check_against_exact(
    job: Job, data: Data, given: Covariances, found: dict[str, Floats], curvature: Curvature | None
) -> None:
    """Where there are too few animals for the approximation's promise, exact figures are cheap."""
    if len(data.animals) >= _MANY:
        return
    try:
        right, job.factor_bytes = exact(job, data, given, curvature), None
    except InputError:
        job.warn(
            f"Approximate reliabilities of fewer than {_MANY:,} animals can be poor, and these "
            "could not be checked against exact ones. Try --reliability exact, which says why."
        )
        return
    shown = data.animals.shown
    errors = {name: np.abs(found[name] - right[name])[shown].mean() for name in found}
    if errors[worst := max(errors, key=errors.__getitem__)] > _PROMISED:
        job.warn(
            f"With so few animals the approximate reliabilities are poor: {worst!r} is off by "
            f"{errors[worst]:.2f} on average. {_EXACT_INSTEAD}"
        )


def approximate_apart(job: Job, data: Data, given: Covariances) -> dict[str, Floats]:
    """The same, after a solve whose system was another."""
    options = replace(job.options, reduced=False, trait_models="constraints")
    data, given = without_groups(job, data, _unsplit(given))
    system = build_system(job.model, options, data, given)
    with partitioned(job, data, system, VECTORS * _simulates(job.model, data)) as parts:
        return approximate(job, data, system, parts)


def without_groups(job: Job, data: Data, given: Covariances) -> tuple[Data, Covariances]:
    """The same model with unknown parents in place of its groups, whose rows are held at 0.

    Under metafounders the genetic covariance is that of a more distant base, so it is cut to what
    is left once their values are known. G is then centred and tuned as it is without them.
    """
    if not data.groups.count:
        return data, given
    related, groups = data.groups.relationships is not None, Groups(data.groups.count, HELD)
    descent = ungrouped(data.animals.descent)
    animals = replace(data.animals, sire=descent.sire, dam=descent.dam)
    if related:
        inbred = inbreeding(descent, job.tasks)
        animals = replace(animals, inbreeding=inbred)
        mendelian = [
            np.sum(1 / of.relationships(True, among).precision[groups.count :])
            for of, among in ((data.animals, data.groups), (animals, groups))
        ]
        given = replace(given, genetic=given.genetic * mendelian[0] / mendelian[1])
    if genotypes := data.genotypes:
        centre = observed(genotypes.markers) if related else genotypes.centre
        tuned = related or genotypes.facts["tuning"] is not None
        genotypes = single_step(job, animals, groups, genotypes.passed, centre, tuned)
    pedigree = animals.relationships(job.model.spec.pedigree.inbreeding, groups)
    return replace(
        data, animals=animals, groups=groups, pedigree=pedigree, genotypes=genotypes
    ), given


def _unsplit(given: Covariances) -> Covariances:
    """The covariances that record duplication amounts to."""
    if not given.copies:
        return given
    residuals = given.residuals + (0.0 if given.shared is None else given.shared)
    t = residuals.shape[1]
    transform = canonical(given.genetic[:t, :t], residuals[0])[0]
    return Covariances(given.genetic, given.random, residuals, transform)


def _outputs(model: ModelFile, system: System) -> Floats:
    """From the genetic coordinates to the outputs and the indexes, each in its genetic SD."""
    loading = ranked_loading(model, system.values[:, : system.model.inherited])
    deviation = np.linalg.norm(loading, axis=1, keepdims=True)
    outputs: Floats = loading / np.where(deviation > 0, deviation, 1.0)
    return outputs


def _columns(
    model: ModelFile, data: Data, outputs: Floats, errors: Floats | Singles | None
) -> dict[str, Floats]:
    """An output without genetic variance has a reliability of 0."""
    columns, prior = {}, 1.0 + data.animals.inbreeding
    for k, name in enumerate(ranked_names(model)):
        column = np.zeros(len(prior))
        if errors is not None and outputs[k].any():
            np.clip(1.0 - errors[k] / prior, 0.0, 1.0, out=column)
        columns[f"{name}_reliability"] = column
    return columns
