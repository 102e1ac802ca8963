"""Runs benchmarks by name, and prints their tables as Markdown."""

import argparse
import platform
from pathlib import Path

import psutil

from benchmarks import (
    against,
    arrivals,
    categories,
    cluster,
    convergence,
    exact,
    genomic,
    heterogeneity,
    reruns,
    sampling,
    speed,
    testday,
    wide,
)
from benchmarks.bench import Bench


def anatomy(bench: Bench) -> None:
    # It alone imports the solver, whose state must not keep the others from running.
    from benchmarks.anatomy import anatomy

    anatomy(bench)


_USUAL = (
    convergence.passes,
    convergence.hard,
    convergence.methods,
    speed.speed,
    speed.workers,
    cluster.cluster,
    speed.small,
    reruns.rerun,
    speed.reliability,
    speed.reml,
    speed.memory,
    anatomy,
)
_BY_NAME_ONLY = (
    against.against,
    testday.testday,
    genomic.kernels,
    genomic.genomic,
    genomic.dense,
    sampling.agreement,
    sampling.sampling,
    exact.exact,
    arrivals.imputation,
    arrivals.imputation_time,
    arrivals.weekly,
    arrivals.reports,
    categories.categories,
    heterogeneity.heterogeneity,
    speed.details,
    wide.wide,
    wide.lactations,
    wide.wide_baseline,
    wide.wide_national,
    speed.budget,
    speed.national,
)


def main() -> None:
    known = {benchmark.__name__: benchmark for benchmark in (*_USUAL, *_BY_NAME_ONLY)}
    usual = [benchmark.__name__ for benchmark in _USUAL]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(known)}; default: those up to {usual[-1]}"
    )
    parser.add_argument(
        "--work", type=Path, default="build/bench", help="for workloads and results"
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--scale", type=float, default=1.0, help="multiplies every population's size, for a trial"
    )
    parser.add_argument("--revision", default="d20ce94", help="the git revision for `against`")
    given = parser.parse_args()
    if unknown := set(given.names) - set(known):
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    if given.repeats < 1 or not given.scale > 0:
        parser.error("--repeats and --scale must be positive")
    given.work.mkdir(parents=True, exist_ok=True)
    bench = Bench(given.work.resolve(), given.repeats, given.scale, given.revision)
    memory = psutil.virtual_memory().total / 2**30
    print(f"{platform.machine()}, {psutil.cpu_count()} cores, {memory:.0f} GiB")
    if given.scale != 1:
        print(f"\nPopulations are scaled by {given.scale:g}. The tables name their full sizes.")
    for name in given.names or usual:
        known[name](bench)


if __name__ == "__main__":
    main()
