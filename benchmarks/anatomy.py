"""Where the time of one round goes. This one benchmark uses canonblup's internals."""

import time
from collections import defaultdict
from typing import Any

from benchmarks.bench import Bench, table
from canonblup.io.model.reading import load_model
from canonblup.job.job import open_job
from canonblup.job.options import Options
from canonblup.solvers.iteration.driver import Settings, Solver
from canonblup.solvers.iteration.rounds import Spectrum
from canonblup.solvers.partitions.partitions import Step
from canonblup.stages.partition import partitioned
from canonblup.stages.prepare.covariances import covariances
from canonblup.stages.prepare.stages import prepare
from canonblup.stages.prepare.system import build_system

_PARTS = {
    "Imputing and accumulating": ["on_chunk"],
    "Sending halos, and adding the answers": ["send_halos", "add_answers"],
    "Product with inv(A)": ["_prior", "_take_borrowed"],
    "Sweep": ["_up", "_down"],
    "Coarse solve": ["_restrict_step", "_extend_step"],
}


def anatomy(bench: Bench) -> None:
    file, options = load_model(bench.workload("dairy", 10_000_000)), Options(workers=1)
    seconds: dict[str, float] = defaultdict(float)

    def timed(step: Step) -> Step:
        part = next((p for p, of in _PARTS.items() if step.function.__name__ in of), "Vectors")

        def function(*arguments: Any) -> Any:
            start = time.perf_counter()
            outcome = step.function(*arguments)
            seconds[part] += time.perf_counter() - start
            return outcome

        return step._replace(function=function)

    with open_job(file, options, None, None) as job:
        data = prepare(job)
        system = build_system(file, options, data, covariances(file, options))
        with partitioned(job, data, system) as parts:
            equations, run, begun = parts.equations, parts.sites.run, time.perf_counter()
            equations.settle()
            solver, set_up = Solver(equations, Settings(), parts.times), time.perf_counter()

            def timed_run(steps: list[Step], *rest: Any) -> None:
                run([timed(step) for step in steps], *rest)

            parts.sites.run = timed_run
            solver.solve_records(equations.vector(), 1000, Spectrum(), lambda _: None)
            seconds["The trunk, and all else"] = (
                time.perf_counter() - set_up - sum(seconds.values())
            )

    animals, rounds, counts = len(data.animals), equations.passes - 1, equations.layout.counts
    rows = [[part, f"{1e9 * total / rounds / animals:.1f}"] for part, total in seconds.items()]
    rows.append(["Set-up, once", f"{1e9 * (set_up - begun) / animals:.0f}"])
    table("One round of `dairy` 10,000,000, on one thread", ["Part", "ns per animal"], rows)
    shares = [
        len(equations.layout.trunk_rows),
        sum(len(equations.layout.of_partition(k).borrowed) for k in range(len(counts))),
        counts.sum() - counts.trace(),
    ]
    header = ["Partitions", "Trunk", "Borrowed", "In halos"]
    table("Rows per animal", header, [[len(counts), *(f"{n / animals:.3f}" for n in shares)]])
