"""Runs benchmarks by name, and prints their tables as Markdown."""

import argparse
import platform
from pathlib import Path

import psutil

from benchmarks import anatomy, convergence, speed
from benchmarks.bench import Bench

_ALL = (
    convergence.passes,
    convergence.hard,
    convergence.methods,
    speed.speed,
    speed.workers,
    speed.small,
    speed.rerun,
    speed.reliability,
    speed.reml,
    speed.memory,
    anatomy.anatomy,
    speed.national,
)


def main() -> None:
    known = {benchmark.__name__: benchmark for benchmark in _ALL}
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(known)}; default: all but the last"
    )
    parser.add_argument(
        "--work", type=Path, default="build/bench", help="for workloads and results"
    )
    parser.add_argument(
        "--reference", type=Path, default="../shared", help="holds bench/population.py and cases/"
    )
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    generator = given.reference.resolve() / "bench/population.py"
    if not generator.exists():
        parser.error(f"{generator} is missing. Name the reference material with --reference.")
    if unknown := set(given.names) - set(known):
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    given.work.mkdir(parents=True, exist_ok=True)
    bench = Bench(
        given.work.resolve(), generator, given.reference.resolve() / "cases", given.repeats
    )
    memory = psutil.virtual_memory().total / 2**30
    print(f"{platform.machine()}, {psutil.cpu_count()} cores, {memory:.0f} GiB")
    for name in given.names or list(known)[:-1]:
        known[name](bench)


if __name__ == "__main__":
    main()
