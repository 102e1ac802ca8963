"""The effects at the estimated covariances: from a sparse factor, which gives standard errors,
or from an ordinary solve where a factor would cost far more than the estimation did."""

import numpy as np
import polars as pl
import pyarrow as pa

from canonblup.commands.estimation import ai
from canonblup.commands.estimation.options import Method
from canonblup.commands.estimation.standard_errors import standard_errors
from canonblup.io.errors import InputError, NotConvergedError
from canonblup.job.job import Job
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.passes.equations import Eliminated
from canonblup.solvers.reml.fit import Fit
from canonblup.solvers.sparse.equations import SparseEquations
from canonblup.stages.partition import partitioned
from canonblup.stages.prepare.covariances import Covariances, from_matrices
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.sparse_terms import assembly_bytes, read_terms
from canonblup.stages.prepare.system import System, build_system
from canonblup.stages.publish.animals import animal_values
from canonblup.stages.publish.effects import effect_tables, fixed_tables
from canonblup.stages.publish.fixed import Estimates, fixed_estimates
from canonblup.stages.solve.solutions import Solutions
from canonblup.stages.solve.stage import solve_unsaved

_PATIENCE = 60.0  # seconds, as `ai.seconds` counts them for a whole search


def estimated_effects(
    job: Job, data: Data, fit: Fit, method: Method
) -> tuple[pl.DataFrame, Estimates | None]:
    """The table, and the fixed effects in it. Their loss does not cost the estimates."""
    model, given = job.model, from_matrices(job.model, list(fit.covariances.values()))
    try:
        patience = np.inf if method == "ai" else max(_PATIENCE, 2 * job.seconds["fit"])
        iterates = method == "monte-carlo" or model.limited
        exact = None if iterates else _factored(job, data, given, patience)
        system, solved, errors = exact or _iterated(job, data, given)
    except (NotConvergedError, np.linalg.LinAlgError, InputError) as error:
        lost = "The equations at the estimates could not be solved, so there are no effects."
        job.warn(f"{lost} {error}" if isinstance(error, InputError) else lost)
        schema = dict.fromkeys(("effect", "level", "trait"), pl.String)
        return pl.DataFrame(
            schema=schema | dict.fromkeys(("estimate", "standard_error"), float)
        ), None
    values = animal_values(job, data, system, solved)
    fixed = fixed_estimates(model, data, system, solved, values.scale.pinned)
    table = pl.DataFrame(
        pa.concat_tables(effect_tables(model, data, system, solved, values, fixed))
    )
    column = np.full(table.height, np.nan)
    if errors:
        known = pa.concat_tables(fixed_tables(model, data, errors))["estimate"].to_numpy()
        column[: len(known)] = known
    return table.with_columns(standard_error=pl.Series(column, nan_to_null=True)), fixed


def _factored(
    job: Job, data: Data, given: Covariances, patience: float
) -> tuple[System, Solutions, Estimates] | None:
    assembly = assembly_bytes(job.model, data)
    size = len(job.model.traits) * (len(data.animals) + data.census.records)
    if assembly > job.budget.usable or ai.seconds(size, 0) > patience:
        return None
    system, terms = read_terms(job, data, given)
    equations, model = SparseEquations(*terms), system.model
    dear = ai.seconds(size, equations.pattern.operations) > patience
    if dear or assembly + equations.nbytes > job.budget.usable:
        return None
    equations.factorise(given.residuals)
    solution = equations.solve(equations.right_side(given.residuals, equations.records.values))
    x = np.zeros(model.size)
    for b in range(len(model.blocks)):
        model.part(x, b)[:, : equations.blocks[b].width] = solution[equations.at(b)]
    if len(equations.blocks) > len(model.blocks):  # the permanent effect, by rising code
        rows = data.row_of[np.flatnonzero(data.census.counts["animal"])]
        model.part(x, ANIMALS)[rows, model.inherited :] = solution[equations.at(len(model.blocks))]
    errors = standard_errors(job.model, data, system, equations)
    return system, Solutions.of(model, x, Eliminated()), errors


def _iterated(job: Job, data: Data, given: Covariances) -> tuple[System, Solutions, None]:
    system = build_system(job.model, job.options, data, given)
    with partitioned(job, data, system) as parts:
        return system, parts.attempt(lambda: solve_unsaved(job.options, parts)), None
