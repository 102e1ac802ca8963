"""`--method monte-carlo`: sets the search up on the partitions, and stores its state."""

from dataclasses import replace

import numpy as np

from canonblup.commands.estimation.findings import describe, refuse_collapse
from canonblup.commands.estimation.start import check_traits, component_units, starting_values
from canonblup.commands.evaluation.rerun import describe_inputs
from canonblup.io.errors import NotConvergedError
from canonblup.io.location import digest
from canonblup.io.model.components import components
from canonblup.io.model.file import ModelFile
from canonblup.io.store.manifest import Entry
from canonblup.io.store.store import Store
from canonblup.job.job import Job, log
from canonblup.solvers.iteration.block_cg import VECTORS, Accuracy, StalledError
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.reml.ai.search import Maximum
from canonblup.solvers.reml.fit import Fit, Iterate, pack
from canonblup.solvers.reml.monte_carlo.scores import KEPT, Coordinates, Scores, Structure
from canonblup.solvers.reml.monte_carlo.search import FIRST_SAMPLES, SMALL, Root, Search, State
from canonblup.stages.partition import partitioned
from canonblup.stages.prepare.covariances import unit_covariances
from canonblup.stages.prepare.data import Data, sample_records
from canonblup.stages.prepare.system import System, build_system

_KIND = "estimation"
_SOLVES, _PASSES = 500, 12  # of a search, but for those of the information; and of each, about


def seconds(job: Job, data: Data) -> float:
    """A rough cost, on the scale of `ai.seconds`."""
    parts, step = components(job.model), data.genotypes.step if data.genotypes else None
    solves = _SOLVES + 5 * sum(len(part.labels) ** 2 / 2 for part in parts)
    size = len(data.animals) * len(parts[0].labels) + data.census.records * len(job.model.traits)
    calls = len(step.core.typed) * step.columns * -(-len(parts[0].labels) // 4) if step else 0
    slow = 3 if step or job.model.spec.curve else 1
    return slow * solves * _PASSES * (2e-3 + 1e-8 * size + 2e-10 * calls)


def fit(job: Job, data: Data, seed: int, most_rounds: int) -> Fit:
    model = job.model
    system = build_system(model, job.options, data, unit_covariances(model), _SOLVES)
    structure = _structure(job.model, data, system)
    classes = max(len(model.residual_classes), 1)
    # Without any random effect, the solutions are those of least squares.
    plain = (
        [np.zeros((place.columns.stop - place.columns.start,) * 2) for place in structure.places],
        np.tile(np.diag(structure.deviations**2), (classes, 1, 1)),
    )
    system = replace(system, model=system.model.with_numbers(*structure.numbers(*plain)))
    key = digest(describe_inputs(job), seed, data.chunk_rows)
    try:
        with partitioned(job, data, system, KEPT + VECTORS) as parts:
            scores = Scores(parts.equations, parts.times, structure, seed)
            deviation, correlation = parts.attempt(
                lambda: _least_squares(job.model, data, scores, structure, plain)
            )
            weight = data.census.mean_weight
            units = component_units(
                model, data, sample_records(job, data), deviation / weight**0.5, weight
            )[0]
            space, start = starting_values(model, units, correlation)
            state = _resumed(job.store, key) or State(start)
            search = Search(scores, space, units, parts.attempt)
            root = search.run(state, most_rounds, lambda now: _save(job.store, key, now))
            passes = parts.equations.passes
    except (StalledError, np.linalg.LinAlgError):
        raise NotConvergedError(
            "REML did not converge: the equations could not be solved accurately enough. Look for "
            "a weight or a starting value that is out of proportion. Nothing was published."
        ) from None
    steps = zip(state.gains, state.counts, strict=True)
    history = [Iterate(np.nan, "start"), *(Iterate(np.nan, f"ai, {n} samples") for _, n in steps)]
    maximum = Maximum(root.matrices, root.slope, history, root.converged, space)
    refuse_collapse(model, maximum)
    extras = {
        "seed": seed,
        "samples": state.samples,
        "passes": passes,
        "expected_gains": state.gains,
    }
    return _with_sampling_errors(describe(model, maximum, units), root, pack(units), extras)


def forget(store: Store) -> None:
    """A search's state is kept until its results are safe."""
    store.retain(_KIND, ())
    store.commit()


def _structure(file: ModelFile, data: Data, system: System) -> Structure:
    model = system.model
    places = [Coordinates(ANIMALS, slice(0, model.inherited))] * bool(file.genetic)
    for effect in file.random:
        b, first = (
            (ANIMALS, model.inherited) if effect is file.permanent else (system.block_of(effect), 0)
        )
        places.append(Coordinates(b, slice(first, model.blocks[b].width)))
    spreads = [data.census.moments[f"y{j}"].deviation or 1.0 for j in range(len(file.traits))]
    return Structure(model, places, np.array(spreads) * data.census.mean_weight**0.5)


def _least_squares(
    model: ModelFile,
    data: Data,
    scores: Scores,
    structure: Structure,
    plain: tuple[list[Floats], Floats],
) -> tuple[Floats, Floats]:
    """The SD of a record of weight 1 about the fixed effects, and the traits' correlations. The
    simulated records show how many degrees of freedom those effects leave."""
    accuracy, first, scale = Accuracy(0.0, 1e-14), len(structure.places), structure.deviations
    squares = sum(scores.move(*plain, accuracy)[first:], np.zeros(1)) * np.outer(scale, scale)
    samples = scores.samples(range(FIRST_SAMPLES), Accuracy(0.0, 1e-8))
    scores.forget()
    freedom = np.mean([np.diag(sum(of[first:], np.zeros(1))) for of in samples], axis=0) * scale**2
    counts = np.array([data.census.moments[f"y{j}"].count for j in range(len(scale))], float)
    check_traits(model, counts, np.ceil(freedom - 1e-2), np.diag(squares), 1e-10 * counts)
    spread = np.sqrt(np.diag(squares))
    return scale * spread / np.sqrt(freedom), squares / np.outer(spread, spread)


def _resumed(store: Store, key: str) -> State | None:
    if not (entry := store.get(_KIND, key)):
        return None
    facts = entry.facts
    log.info("Going on after round %d of an earlier attempt", len(facts["gains"]))
    matrices = [np.array(matrix) for matrix in facts["matrices"]]
    return State(matrices, facts["samples"], list(facts["gains"]), list(facts["counts"]))


def _save(store: Store, key: str, state: State) -> None:
    store.put(
        _KIND, key, Entry(facts=vars(state) | {"matrices": [m.tolist() for m in state.matrices]})
    )
    store.retain(_KIND, [key])
    store.commit()
    done = len(state.gains), state.counts[-1], state.gains[-1]
    log.info("Round %d, with %d samples: the log-likelihood should rise by %.3g", *done)


def _with_sampling_errors(found: Fit, root: Root, scale: Floats, extras: dict[str, object]) -> Fit:
    """An error of the gradient moves the estimates by their covariance times it."""
    unknown = np.isnan(np.diag(found.sampling))
    response = np.nan_to_num(found.sampling) / scale
    errors = np.sqrt(np.maximum(np.einsum("ia,ab,ib->i", response, root.spread, response), 0.0))
    errors[unknown], warnings = np.nan, found.warnings
    if (
        worst := np.max(errors[~unknown] / np.sqrt(np.diag(found.sampling)[~unknown]), initial=0)
    ) > 2 * SMALL:
        warnings += (
            f"A sampling error is {worst:.2g} times its standard error, even with the most "
            "samples. Compare the estimates from another --seed.",
        )
    return replace(found, sampling_error=errors, warnings=warnings, extras=found.extras | extras)
