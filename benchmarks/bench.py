"""Workloads, and commands measured as a user would run them."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
import tomllib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl
import tomli_w

from benchmarks.workloads import genomic, population, routine, testday

Outcome = TypeVar("Outcome")

_FEWEST = 4000  # animals; with fewer, the first cohort may have no bull

# A child inherits its parent's peak memory, so a small process must start the one that is measured.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_maxrss, used.ru_utime + used.ru_stime)
sys.exit(status)
"""


class NotConverged(SystemExit):
    """Ends the benchmarks, except those that measure convergence."""


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float  # peak resident memory
    disk: float  # GB: the largest fall in free space, so other writers to the disk count too
    summary: dict[str, Any]
    out: Path
    processor: float  # seconds, of the command's own process

    @property
    def passes(self) -> int:
        return int(self.summary["passes"])

    @property
    def solve(self) -> float:
        return float(self.summary["seconds"]["solve"])

    @property
    def stages(self) -> str:
        return ", ".join(f"{k} {v:.1f}" for k, v in self.summary["seconds"].items() if v >= 0.05)


@dataclass(frozen=True)
class Bench:
    folder: Path
    repeats: int
    scale: float  # of every population's size
    revision: str  # the one that `against` compares with
    installed: Path | None = None  # a folder with another canonblup, to run in place of this one

    def scaled(self, animals: int) -> int:
        return max(round(animals * self.scale), min(animals, _FEWEST))

    def workload(self, kind: str, animals: int, **options: Any) -> Path:
        """The model file of a population, which is written on first use."""
        animals = self.scaled(animals)
        name = "-".join([kind, str(animals), *(f"{key}{value}" for key, value in options.items())])
        model = self.folder / name / "model.toml"
        if not model.exists():
            writers = {"testday": testday.write, "genomic": genomic.write, **routine.WRITERS}
            write = writers.get(kind) or partial(population.write, kind)
            apart(partial(write, animals, folder=model.parent, **options))
        return model

    def environment(self) -> dict[str, str]:
        # Temporary files go to the disk that is watched, and bytecode is kept as when installed.
        changes = {"TMPDIR": str(self.folder), "PYTHONDONTWRITEBYTECODE": ""}
        if self.installed:
            changes["PYTHONPATH"] = str(self.installed)
        return os.environ | changes

    def once(
        self,
        model: Path,
        *options: object,
        command: str = "run",
        out: str = "out",
        cold: bool = True,
    ) -> Run:
        target = self.folder / out
        if cold:
            shutil.rmtree(target, ignore_errors=True)
        os.sync()  # earlier runs' writing must not be charged to this one
        words = [sys.executable, "-m", "canonblup", command, model, "--out", target, *options]
        with _free_space(self.folder) as free:
            done = subprocess.run(
                [sys.executable, "-c", _MEASURE, *map(str, words)],
                capture_output=True,
                text=True,
                check=False,
                env=self.environment(),
            )
        if done.returncode:
            failure = NotConverged if "Did not converge" in done.stderr else SystemExit
            raise failure(done.stderr[-2000:])
        seconds, peak, processor = map(float, done.stdout.split())
        peak *= 1 if sys.platform == "darwin" else 1024
        summary = json.loads((target / "summary.json").read_text())
        return Run(seconds, peak / 1e9, (free[0] - min(free)) / 1e9, summary, target, processor)

    def timed(self, model: Path, *options: object, command: str = "run") -> Run:
        """The median of some cold runs, after one that compiles the kernels."""
        runs = [self.once(model, *options, command=command) for _ in range(self.repeats + 1)]
        return median(runs[1:])

    def exact(self, model: Path) -> Path:
        return self.once(model, "--tolerance", 1e-10, out="exact").out


@contextmanager
def _free_space(folder: Path) -> Iterator[list[int]]:
    """Samples of the disk's free bytes: before, five times a second, and after."""
    samples, done = [shutil.disk_usage(folder).free], threading.Event()

    def watch() -> None:
        while not done.is_set():
            done.wait(0.2)
            samples.append(shutil.disk_usage(folder).free)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()


def alternating(repeats: int, *actions: Callable[[], Run]) -> list[list[Run]]:
    """Each action's runs, taken in turns so that a drift in the machine's speed hits all alike.
    A first turn compiles the kernels, and is left out."""
    turns = [[action() for action in actions] for _ in range(repeats + 1)]
    return [list(runs) for runs in zip(*turns[1:], strict=True)]


def median(runs: list[Run]) -> Run:
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def apart(function: Callable[..., Outcome], *arguments: Any) -> Outcome:
    """In a process of its own, which gives all of its memory back."""
    from multiprocessing import get_context

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def variant(model: Path, name: str, change: Callable[[dict[str, Any]], object]) -> Path:
    """Another model for the same data."""
    content = tomllib.loads(model.read_text())
    change(content)
    model.with_name(f"{name}.toml").write_text(tomli_w.dumps(content))
    return model.with_name(f"{name}.toml")


def first_trait(model: dict[str, Any]) -> None:
    """A `variant` of a `dairy` model."""
    model["traits"] = ["y1"]
    for name in ("genetic", "residual"):
        model[name]["covariance"] = model[name]["covariance"][0][0]


def error(run: Run, exact: Path) -> float:
    """The largest error of a breeding value or a coefficient, in genetic SD."""
    ours, theirs = (pl.read_parquet(at / "breeding_values.parquet") for at in (run.out, exact))
    deviations = run.summary["genetic_sd"].items()
    return max(
        float(np.abs((ours[name] - theirs[name]).to_numpy()).max()) / sd for name, sd in deviations
    )


def table(title: str, header: list[str], rows: Iterable[Iterable[object]]) -> None:
    """Prints Markdown, a row as soon as it is measured."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def best_of(count: int, action: Callable[[], object]) -> float:
    times = []
    for _ in range(count):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)
