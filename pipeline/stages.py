"""The stages of an evaluation, from the user's tables to result tables in the store."""

from dataclasses import asdict
from math import isfinite

from canonblup.io.store.manifest import Entry
from canonblup.job import Job
from canonblup.memory import release_freed
from canonblup.prepare.covariances import Covariances
from canonblup.prepare.data import prepare
from canonblup.prepare.system import build_system
from canonblup.publish.animals import animal_values, breeding_value_tables
from canonblup.publish.effects import effect_tables
from canonblup.publish.overview import overview
from canonblup.publish.problems import write_problems
from canonblup.solve.stage import open_passes, solve


def compute(job: Job, given: Covariances, problem: str) -> Entry:
    """The entry's files have the output tables' names as roles."""
    model, store = job.model, job.store
    job.warn(*given.warnings)
    data = prepare(job)
    with job.stage("solve"):
        system = build_system(model, job.options, data, given)
        with open_passes(job, data, system) as passes:
            solved = solve(job, data, system, passes, problem)
        del passes
        release_freed()
    with job.stage("publish"):
        values = animal_values(model.genetic_outputs, data, system, solved)
        effects = job.threads.pool.submit(
            store.write, "effects", effect_tables(model, data, system, solved, values)
        )
        breeding_values = store.write("breeding_values", breeding_value_tables(data, values, {}))
        files = [breeding_values, effects.result(), write_problems(job)]
        digest = overview(job, data, values, {})

    history = solved.ending.history
    facts = {
        "converged": True,
        "passes": solved.passes,
        "equations": system.equations,
        "animals": len(data.animals),
        "records": data.census.records,
        "records_without_traits": data.census.empty,
        "observations": {t: data.census.moments[f"y{j}"].count for j, t in enumerate(model.traits)},
        "problems": files[-1].rows,
        "relative_residual": solved.ending.residual,
        "start": solved.start,
        "options": job.options.deciding(),
        "history": [
            asdict(step) | {"error": step.error if isfinite(step.error) else None}
            for step in history[:: -(len(history) // 500 + 1)][::-1]
        ],
    }
    if data.base is not None:
        facts["base"] = dict(zip(values.outputs, values.base.tolist(), strict=True))
    return Entry(files, {"summary": facts, "overview": digest})
