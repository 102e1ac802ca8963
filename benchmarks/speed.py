"""Time and memory of whole commands."""

from functools import partial
from pathlib import Path
from statistics import median as middle
from typing import Any

import numpy as np
import polars as pl

from benchmarks import baseline
from benchmarks.bench import Bench, Run, alternating, apart, error, median, table, variant

HEADER = ["Run", "Seconds", "Peak GB", "Passes", "Seconds by stage"]


def row(name: str, run: Run) -> list[object]:
    return [name, f"{run.seconds:.1f}", f"{run.gigabytes:.2f}", run.passes, run.stages]


def speed(bench: Bench) -> None:
    model = bench.workload("dairy", 1_000_000)
    exact, run = bench.exact(model), bench.timed(model)
    rounds, seconds, gigabytes = apart(baseline.solve, model, exact, 1e-3)
    theirs = ["SciPy, iterations only", f"{seconds:.1f}", f"{gigabytes:.2f}", rounds, ""]
    table("Against the baseline", HEADER, [row("canonblup, whole run", run), theirs])
    print(f"\nRatio: {seconds / run.seconds:.1f}. Our error: {error(run, exact):.0e}.")


def workers(bench: Bench) -> None:
    rows = []
    for animals in (1_000_000, 2_000_000):
        model = bench.workload("dairy", animals)
        runs = alternating(
            bench.repeats, *(partial(bench.once, model, "--workers", n) for n in (1, 2))
        )
        one, two = (middle(run.solve for run in column) for column in runs)
        rows.append([f"{animals:,}", f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}"])
    table("Solve stage by workers", ["Animals", "One, s", "Two, s", "Ratio"], rows)


def memory(bench: Bench) -> None:
    small = bench.timed(bench.workload("dairy", 1_000_000))
    large = bench.once(bench.workload("dairy", 10_000_000), "--memory", "4GB")
    bench.once(bench.workload("repeated", 100_000))
    deep = bench.once(bench.workload("repeated", 1_000_000, lactations=60), "--memory", "2GB")
    rows = [
        row("`dairy` 1,000,000", small),
        row("`dairy` 10,000,000, `--memory 4GB`", large),
        row(f"`repeated` 1,000,000, {deep.summary['records']:,} records, `--memory 2GB`", deep),
    ]
    table("Size and memory", HEADER, rows)
    print(f"\nTen times the animals took {large.seconds / small.seconds:.1f} times as long.")


def budget(bench: Bench) -> None:
    _large(bench, "Within a budget", 30_000_000, "--memory", "4GB")


def national(bench: Bench) -> None:
    _large(bench, "National size", 100_000_000, "--memory", "8GB")


def _large(bench: Bench, title: str, animals: int, *options: str) -> None:
    bench.once(bench.workload("dairy", 100_000))  # compiles the kernels
    runs = {n: bench.once(bench.workload("dairy", n), *options) for n in (animals // 10, animals)}
    names = (f"`dairy` {count:,}, `{' '.join(options)}`" for count in runs)
    rows = ([*row(n, run), f"{run.disk:.1f}"] for n, run in zip(names, runs.values(), strict=True))
    table(title, [*HEADER, "Peak disk, GB"], rows)
    small, large = (run.summary["seconds"]["pedigree"] for run in runs.values())
    print(f"\nAt ten times the animals, the pedigree stage took {large / small:.1f} times as long.")


def _herd_book(bench: Bench) -> Path:
    """The size of a research data set, where starting up is most of the time."""
    return bench.workload("dairy", 6000, traits=5)


def small(bench: Bench) -> None:
    run = bench.timed(_herd_book(bench))
    table("A small case", HEADER, [row("`dairy` 6,000, five traits", run)])


def reliability(bench: Bench) -> None:
    model = bench.workload("dairy", 1_000_000)
    plain, full = bench.timed(model), bench.timed(model, "--reliability", "approximate")
    table("Reliabilities", HEADER, [row("Without", plain), row("Approximate", full)])
    print(f"\nThey add {full.seconds / plain.seconds - 1:.0%}.")


def details(bench: Bench) -> None:
    model, flags = bench.workload("dairy", 1_000_000), ("--reliability", "approximate")
    plain, full = alternating(
        bench.repeats,
        partial(bench.once, model, *flags),
        partial(bench.once, model, *flags, "--details"),
    )
    table("Details", HEADER, [row("Without", median(plain)), row("With", median(full))])
    added = middle(ours.seconds / base.seconds for ours, base in zip(full, plain, strict=True))
    print(f"\nThey add {added - 1:.0%}.")


def reml(bench: Bench) -> None:
    def only(*traits: str) -> Any:
        return lambda model: model.update(traits=list(traits), genetic={}, residual={})

    few = _herd_book(bench)
    models: dict[str, Path] = {
        "`dairy` 6,000, one trait": variant(few, "one", only("y1")),
        "`dairy` 6,000, five traits": variant(few, "five", only("y1", "y2", "y3", "y4", "y5")),
        "`dairy` 100,000, one trait": variant(bench.workload("dairy", 100_000), "one", only("y1")),
        "1,000,000 offspring of 1,000 parents": _families(
            bench.folder / "families", 1000, bench.scaled(1_000_000)
        ),
    }
    runs = ((name, bench.timed(model, command="reml")) for name, model in models.items())
    rows = (
        [name, run.summary["method"], f"{run.seconds:.1f}", f"{run.gigabytes:.2f}", run.stages]
        for name, run in runs
    )
    table("Variance components", ["Data", "Method", "Seconds", "Peak GB", "Seconds by stage"], rows)


def _families(folder: Path, parents: int, offspring: int) -> Path:
    random = np.random.default_rng(1)
    sire, dam = random.integers(1, parents // 2 + 1, (2, offspring)) + np.array(
        [[0], [parents // 2]]
    )
    value = random.normal(size=parents + 1)
    y = (value[sire] + value[dam]) / 2 + random.normal(0, np.sqrt(0.5 + 2), offspring)
    folder.mkdir(exist_ok=True)
    animal = parents + 1 + np.arange(offspring)
    pl.DataFrame({"animal": animal, "sire": sire, "dam": dam, "y": y}).write_parquet(
        folder / "all.parquet"
    )
    (folder / "model.toml").write_text(
        'traits = ["y"]\npedigree.path = "all.parquet"\nrecords.path = "all.parquet"\n'
    )
    return folder / "model.toml"
